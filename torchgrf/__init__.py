"""Gaussian random fields for large data, as PyTorch modules. The names exported here are the public API."""

from torchgrf.errors import GRFWarning, NumericalError
from torchgrf.field import RandomField
from torchgrf.fitting import condition, fit
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.methods.exact import Exact
from torchgrf.methods.vecchia.method import Vecchia
from torchgrf.noise import Nugget
from torchgrf.posterior import Posterior
from torchgrf.prediction import Prediction, scores
from torchgrf.simulation import simulate

__all__ = [
    "Exact",
    "GRFWarning",
    "Matern",
    "Nugget",
    "NumericalError",
    "Posterior",
    "Prediction",
    "RandomField",
    "SquaredExponential",
    "Vecchia",
    "condition",
    "fit",
    "scores",
    "simulate",
]
