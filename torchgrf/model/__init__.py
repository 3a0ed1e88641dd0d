"""The model that users build: a random field with its mean and its noise."""
