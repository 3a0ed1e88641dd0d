"""Very many terms, whose neighbours are found a region at a time by the rank that needs them."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.sharding import own_part, sharded
from torchgrf.numerics.kd_tree import Tree, build_tree, search, with_order
from torchgrf.numerics.maxmin import regional_maxmin_order
from torchgrf.numerics.memory import MANY_POINTS
from torchgrf.protocol.objective import Layout
from torchgrf.solvers.vecchia.graph import ranked
from torchgrf.solvers.vecchia.layout import SparseLayout

MOST_WHOLE = MANY_POINTS  # Terms, up to which all are found and evaluated at once.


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
