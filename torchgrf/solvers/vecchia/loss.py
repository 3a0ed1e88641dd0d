"""Vecchia's likelihood."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.data.observations import Pattern, count_sites, read_sites
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import LEAST_PIVOT
from torchgrf.protocol.neighbor_objective import NeighborObjective
from torchgrf.protocol.objective import Layout, StoredFactor
from torchgrf.solvers.kronecker import exact_layout
from torchgrf.solvers.vecchia.conditionals import conditionals, fused_deviance
from torchgrf.solvers.vecchia.graph import compact
from torchgrf.solvers.vecchia.settings import Neighborhoods
from torchgrf.solvers.vecchia.sparse import innovations

_MOST_COMPLETE = 100  # Beyond this many sites, one factorisation beats conditioning each on all the others.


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
        used, index = compact(self.index[chosen], len(self.rows))
        return SparseLayout(self.rows[used], index, self.ranks[chosen], self.compiled)

    def sample(self, size: int) -> tuple["SparseLayout", Tensor | float]:
        count = len(self.index)
        if count <= 1.5 * size:
            return self, 1.0
        # Early terms span long distances, and hold nearly all that is known of variance and range apart.
        chance = np.minimum(1.0, size / (2 * np.log(count)) / (1.0 + self.ranks) + size / (2 * count))
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0))
        weights = torch.from_numpy(1 / chance[chosen, None]).to(self.rows.device)
        return self.select(torch.from_numpy(chosen)), weights


class VecchiaObjective(NeighborObjective):
    """Each term conditions on its nearest earlier neighbours."""

    def __init__(
        self, settings: Neighborhoods, field: RandomField, x: Any, covariates: Any = None, noise_variance: Any = None
    ) -> None:
        settings.check_rows(len(read_sites(x)))
        super().__init__(field, x, covariates, noise_variance)
        self.settings = settings

    def _searches(self) -> bool:
        return self.settings.neighbor_sets is None and 0 < self.settings.neighbors < len(self.x) - 1

    def _layout(self, pattern: Pattern) -> Layout:
        settings, rows, x, outputs = self.settings, pattern.rows, self._points(), self.field.outputs
        sites = count_sites(rows, outputs)
        if settings.neighbor_sets is None and settings.neighbors + 1 >= sites > _MOST_COMPLETE:
            return exact_layout(pattern, x, self.restricted)
        return self._approximate_layout(pattern, x)

    def _approximate_layout(self, pattern: Pattern, x: Tensor) -> Layout:
        rows = pattern.rows
        graph = self.settings.graph(self.search_coordinates[rows], pattern.labels(x), rows, self.field.outputs)
        return SparseLayout(rows[graph.rows], graph.index, graph.ranks, self.settings.compiled)
