"""The parts of the `torchgrf` command."""
