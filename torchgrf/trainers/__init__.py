"""What moves a field's parameters: starting values, optimisers, and the trainers that methods share."""
