"""What `torchgrf.lightning` and `torchgrf.pytorch_lightning` share. It imports neither package."""
