"""A small problem for every method, for the tests that drive them from outside."""

import numpy as np

import torchgrf as grf
from tests.reference import draw, sites

X, NEW = sites(90), sites(9, seed=2)
ONE = draw(X, 12, lengthscale=[0.15, 0.5])
TWO = np.stack([ONE, ONE / 2 + draw(X, 12, seed=5, lengthscale=[0.15, 0.5])], -1)
GAPS = np.where(np.random.default_rng(0).random((3, 90, 2)) < 0.2, np.nan, TWO[:3])
MANY = np.stack([(k - 1.5) * ONE[0] + ONE[k + 1] for k in range(5)], -1)
WHOLE = np.outer(draw(X, noise=0.0, lengthscale=[0.15, 0.5]), np.arange(5) - 1.5) + ONE[1:6].T  # No noise is shared.
SPARSE = np.where(np.random.default_rng(0).random((90, 5)) < 0.4, np.nan, MANY)
FAR = "ignore:The predictions are about"  # For a test whose few neighbours are rightly called too few.
FEW = "ignore:There are only", "ignore:The values say so little"  # The same for values that are too few.
UNCOMPILED = [grf.Vecchia(neighbors=8, compiled=False), grf.Vecchia(neighbors=60, compiled=False)]
CASES = {
    "exact": lambda: (grf.Separable(grf.Matern(), 2), GAPS, grf.Exact()),
    "vecchia": lambda: (grf.Matern(metric="full"), ONE[0], grf.Vecchia(8)),
    "vecchia, outputs": lambda: (grf.Separable(grf.Matern(), 2), GAPS, grf.Vecchia(6)),
    "inducing": lambda: (grf.Matern(metric="diagonal"), ONE[0], grf.Vecchia(4, inducing=12)),
    "automatic": lambda: (grf.Separable(grf.Matern(2.5), 2), GAPS, grf.Vecchia(3, inducing="auto")),
    "tasks": lambda: (grf.Separable(grf.Matern(), 5, rank=1), SPARSE, grf.Vecchia(12, prediction_neighbors=40)),
    "mixed tasks": lambda: (grf.Separable(grf.Matern(), 5, rank=1), WHOLE, grf.Vecchia(8)),
    "em": lambda: (grf.Matern(0.5), ONE[:2], grf.EMVecchia(8, probes=16)),
    "composite": lambda: (grf.Matern(metric="diagonal"), ONE[0], grf.Composite(block_size=12, max_blocks=2)),
    "sps": lambda: (grf.Matern(), ONE, grf.SPS(30, stationary=False)),
    "gsps": lambda: (grf.Separable(grf.Matern(), 2), TWO, grf.GSPS(30)),
    "fixed rank": lambda: (grf.BasisKernel(4), ONE, grf.FixedRank(bases=[grf.BisquareBasis.from_data(X, 4)])),
}


def case(name):
    """A new field, the values and the method."""
    kernel, y, method = CASES[name]()
    return grf.RandomField(kernel, "linear"), y, method
