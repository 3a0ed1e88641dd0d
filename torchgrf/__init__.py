"""Gaussian random fields for large data, as PyTorch modules. The names exported here are the public API."""

from torchgrf import plots
from torchgrf.designs import sliced_latin_hypercube
from torchgrf.errors import GRFWarning, NumericalError
from torchgrf.exact_gp import MarginalLogLikelihood
from torchgrf.field import RandomField
from torchgrf.fitting import condition, fit
from torchgrf.kernels.bases import BisquareBasis, BSplineBasis, ThinPlateBasis
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.multivariate_matern import MultivariateMatern
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.warped import Warped
from torchgrf.knots import KnotWeights
from torchgrf.methods.composite.method import Composite
from torchgrf.methods.em.method import EMVecchia
from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank
from torchgrf.methods.sps.method import GSPS, SPS
from torchgrf.methods.sps.precision import sparse_precision
from torchgrf.methods.vecchia.method import Vecchia
from torchgrf.noise import Nugget
from torchgrf.posterior import Posterior, load
from torchgrf.prediction import Prediction, scores
from torchgrf.simulation import simulate
from torchgrf.trace import hutchinson
from torchgrf.validation import cross_validate

__all__ = [
    "GSPS",
    "SPS",
    "BSplineBasis",
    "BasisKernel",
    "BisquareBasis",
    "Composite",
    "EMVecchia",
    "Exact",
    "FixedRank",
    "GRFWarning",
    "KnotWeights",
    "MarginalLogLikelihood",
    "Matern",
    "Modulated",
    "MultivariateMatern",
    "Nugget",
    "NumericalError",
    "Posterior",
    "Prediction",
    "RandomField",
    "Separable",
    "SquaredExponential",
    "ThinPlateBasis",
    "Vecchia",
    "Warped",
    "condition",
    "cross_validate",
    "fit",
    "hutchinson",
    "load",
    "plots",
    "scores",
    "simulate",
    "sliced_latin_hypercube",
    "sparse_precision",
]
