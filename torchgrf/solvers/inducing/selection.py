"""Choosing inducing points among the data, by a pivoted Cholesky factorisation."""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.geometry import places
from torchgrf.kernels.stacked import unwarped
from torchgrf.solvers.inducing.features import TRACES

_CANDIDATES = 4096
_CHANCE = 0.5  # How much chance has to say. Without it, the outliers of a table would be all that is chosen.


class Pivots:
    """Picks, one by one, points of `x` `(n, d)` whose variance the earlier ones leave unexplained.

    The choice depends on neither the order of the rows nor the units. Asking for more keeps the earlier ones.
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel, x: Tensor, most: int, seed: int) -> None:
        generator = np.random.default_rng((seed, 12))
        distinct = distinct_rows(places(kernel, x))[0]
        self.rows = generator.permutation(distinct)[: max(_CANDIDATES, 4 * most)]
        self.kernel, self.x = unwarped(kernel, x[self.rows])
        self.variance = marginal_variance(self.kernel, self.x).clamp_min(1e-290)
        self.left = self.variance.clone()
        self.luck = torch.from_numpy(generator.exponential(size=len(self.rows)) ** -_CHANCE).to(x) / self.variance
        self.factor = x.new_empty(min(most, len(self.rows)), len(self.rows))
        self.chosen: list[int] = []

    @torch.no_grad()
    def first(self, count: int) -> np.ndarray:
        """Return the rows of the first `count` points, or of all the distinct ones if those are fewer."""
        trace = TRACES[0] * self.variance
        for step in range(len(self.chosen), min(count, len(self.factor))):
            pivot = int(((self.left.clamp_min(0) + trace) * self.luck).argmax())
            column = covariance(self.kernel, self.x[pivot, None], self.x)[0]
            column = column - self.factor[:step, pivot] @ self.factor[:step]
            self.factor[step] = column * (column[pivot].clamp_min(0) + trace[pivot]).rsqrt()
            self.left -= self.factor[step].square()
            self.luck[pivot] = -1.0
            self.chosen.append(pivot)
        return self.rows[self.chosen[:count]]
