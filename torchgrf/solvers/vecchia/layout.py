"""Terms that each condition on a few listed points."""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.numerics.jitter import LEAST_PIVOT
from torchgrf.protocol.objective import Layout, StoredFactor
from torchgrf.solvers.vecchia.conditionals import conditionals, fused_deviance
from torchgrf.solvers.vecchia.graph import compact, sample_terms
from torchgrf.solvers.vecchia.sparse import innovations


class SparseFactor(StoredFactor):
    """The rows of the sparse inverse Cholesky factor, as weights `(t, m)` and variances `(t,)`."""

    def __init__(self, index: np.ndarray, weights: Tensor, variance: Tensor, compiled: bool) -> None:
        self.index, self.weights, self.variance, self.compiled = index, weights, variance, compiled

    def innovations(self, values: Tensor) -> Tensor:
        return innovations(self.index, self.weights, values, compiled=self.compiled)


class SparseLayout(Layout):
    """Terms that each condition on a row of `index` `(t, m + 1)`, which points into `rows`."""

    def __init__(self, rows: Tensor, index: np.ndarray, ranks: np.ndarray, compiled: bool) -> None:
        self.rows, self.index, self.ranks, self.compiled = rows, index, ranks, compiled
        self.terms = rows[index[:, -1]]

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> SparseFactor:
        rows = conditionals(kernel, x, noise, self.index, compiled=self.compiled, least_pivot=LEAST_PIVOT)
        return SparseFactor(self.index, *rows, self.compiled)

    def deviance(self, kernel: Kernel, x: Tensor, noise: Tensor, values: Tensor) -> Tensor:
        fused = fused_deviance(kernel, x, noise, self.index, values, LEAST_PIVOT) if self.compiled else None
        return super().deviance(kernel, x, noise, values) if fused is None else fused

    def select(self, positions: Tensor) -> "SparseLayout":
        chosen = positions.cpu().numpy()
        used, index = compact(self._index_of(chosen), len(self.rows))
        return SparseLayout(self.rows[used], index, self.ranks[chosen], self.compiled)

    def _index_of(self, terms: np.ndarray) -> np.ndarray:
        return self.index[terms]

    def with_rows(self, rows: Tensor) -> "SparseLayout":
        """Return the same terms, with their points known as these `rows`."""
        return SparseLayout(rows, self.index, self.ranks, self.compiled)

    def sample(self, size: int) -> tuple["SparseLayout", Tensor | float]:
        chosen, weights = sample_terms(self.ranks, size)
        if len(chosen) == len(self.terms):
            return self, 1.0
        return self.select(torch.from_numpy(chosen)), torch.from_numpy(weights[:, None]).to(self.rows.device)
