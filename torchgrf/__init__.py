"""Gaussian random fields for large data, as PyTorch modules.

Describe a model with `RandomField`, train it with `fit`, and predict with the `Posterior` that you get back. The names
exported here are the public API. The examples in their docstrings assume `import torch` and `import torchgrf as grf`.

In shapes, n is the number of observed rows, k the number of new rows, d the number of columns of the locations `x`, and
p the number of outputs. A site is one location, and a replicate is one independent draw of the whole field.
"""

from torchgrf import _moved, plots
from torchgrf.adapters.exact_gp import MarginalLogLikelihood
from torchgrf.adapters.head import GPHead
from torchgrf.base.errors import GRFWarning, NumericalError
from torchgrf.data.designs import sliced_latin_hypercube
from torchgrf.fitting.cross_validation import cross_validate
from torchgrf.fitting.fit import condition, fit
from torchgrf.fitting.simulation import simulate
from torchgrf.kernels.bases import BisquareBasis, BSplineBasis, ThinPlateBasis
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.kernels.independent import Independent
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.modulated import KnotWeights, Modulated
from torchgrf.kernels.multivariate_matern import MultivariateMatern
from torchgrf.kernels.periodic import Periodic
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.structure import Structure
from torchgrf.kernels.warped import Warped
from torchgrf.methods.composite.method import Composite
from torchgrf.methods.em.method import EMVecchia
from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank
from torchgrf.methods.indicators import IndicatorKriging
from torchgrf.methods.sps.method import GSPS, SPS
from torchgrf.methods.sps.precision import sparse_precision
from torchgrf.methods.variational.method import VariationalVecchia
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.numerics.hutchinson import hutchinson
from torchgrf.results.posterior import Posterior, load
from torchgrf.results.prediction import Prediction, scores
from torchgrf.storage.registry import register

__version__ = "0.1.0"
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
    "GPHead",
    "GRFWarning",
    "Independent",
    "IndicatorKriging",
    "KnotWeights",
    "MarginalLogLikelihood",
    "Matern",
    "Modulated",
    "MultivariateMatern",
    "Nugget",
    "NumericalError",
    "Periodic",
    "Posterior",
    "Prediction",
    "RandomField",
    "Separable",
    "SquaredExponential",
    "Structure",
    "ThinPlateBasis",
    "VariationalVecchia",
    "Vecchia",
    "Warped",
    "condition",
    "cross_validate",
    "fit",
    "hutchinson",
    "load",
    "plots",
    "register",
    "scores",
    "simulate",
    "sliced_latin_hypercube",
    "sparse_precision",
]


_moved.install()
