"""What drives a method: fitting, conditioning, simulation and cross-validation."""

from torchgrf.fitting.fit import condition, fit

__all__ = ["condition", "fit"]  # Pickles and configs may refer to them here.
