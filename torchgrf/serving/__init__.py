"""Predictions as plain PyTorch modules, which can be exported since they have no compiled loops and check no values."""
