"""Terms that each condition on a few listed points. Very many of them are found a region at a time."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.sharding import own_part, sharded
from torchgrf.numerics.jitter import LEAST_PIVOT
from torchgrf.numerics.kd_tree import Tree, build_tree, regional_maxmin_order, search, with_order
from torchgrf.numerics.memory import MANY_POINTS
from torchgrf.protocol.layout import Layout, StoredFactor
from torchgrf.solvers.vecchia.conditionals import conditionals, fused_deviance
from torchgrf.solvers.vecchia.graph import compact, ranked, sample_terms
from torchgrf.solvers.vecchia.sparse import innovations

MOST_WHOLE = MANY_POINTS  # Terms, up to which all are found and evaluated at once.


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


class RegionalLayout(SparseLayout):
    """Each of `rows`, which are the points of `tree`, conditions on its nearest ones of a lower rank.

    The tree keeps near points together, so a run of terms is a region. Its layout holds that region's rows and the
    halo of their neighbours. The terms are not stored after their neighbours, which a likelihood does not need.
    """

    def __init__(self, rows: Tensor, tree: Tree, neighbors: int, compiled: bool) -> None:
        self.rows = self.terms = rows
        self.tree, self.ranks, self.neighbors, self.compiled = tree, tree.ranks, neighbors, compiled

    @cached_property
    def index(self) -> np.ndarray:  # type: ignore[override]
        """The neighbours of all terms, for those who need them in one piece."""
        return self._index_of(np.arange(len(self.rows)))

    @sharded(False)
    def _index_of(self, terms: np.ndarray) -> np.ndarray:
        if "index" in vars(self):
            return self.index[terms]
        tree = self.tree
        index = search(build_tree(tree.points[:0]), tree, tree.points[terms], tree.ranks[terms], self.neighbors)
        index[:, -1] = terms
        return index

    def with_rows(self, rows: Tensor) -> SparseLayout:
        return RegionalLayout(rows, self.tree, self.neighbors, self.compiled)

    def with_neighbors(self, count: int) -> "RegionalLayout":
        """Return the layout with another number of neighbours."""
        return RegionalLayout(self.rows, self.tree, count, self.compiled)

    def regions(self, number: int) -> list[Layout]:
        own = range(len(self.rows))[own_part(len(self.rows))]
        count = -(-2 * len(own) // MOST_WHOLE)
        edges = np.linspace(own.start, own.stop, count + 1).astype(np.int64)
        return [self.select(torch.arange(*ends, device="cpu")) for ends in pairwise(edges)]


def ranked_by_region(tree: Tree, ordering: str | np.ndarray, seed: int) -> Tree:
    """Return `ranked` for a large `tree`, where the max-min ordering is the regional one."""
    if isinstance(ordering, str) and ordering == "maxmin":
        return with_order(tree, regional_maxmin_order(tree))
    return ranked(tree, ordering, seed, build_tree(tree.points[:0]))
