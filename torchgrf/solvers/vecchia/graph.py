"""Who conditions on whom: orderings, neighbour sets, and a storage order that keeps neighbours close."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchgrf.base.compiling import compiled
from torchgrf.data.sites import sorted_rows
from torchgrf.numerics.kd_tree import (
    Tree,
    build_tree,
    maxmin_order,
    nearest,
    nearest_earlier,
    only,
    spatial_order,
    with_order,
    with_points,
)

_TIE_BREAK = 1e-9  # Of the extent: far above rounding, so that a change of units breaks ties the same way.
Blocks = tuple[np.ndarray, np.ndarray]  # Runs of terms that share a factor: the last term of each, and its length.


@dataclass(frozen=True)
class Graph:
    """Points stored so that each comes after its neighbours."""

    rows: np.ndarray  # (n,), each stored point's row in the input
    index: np.ndarray  # (n, m + 1) int32, as in `conditionals`; given points are numbered first
    ranks: np.ndarray  # (n,), each stored point's place in the ordering


@dataclass(frozen=True)
class Cloud:
    """Points prepared for searching in a way that does not depend on the order of the rows."""

    rows: np.ndarray  # (n,), the input row of each point in the tree
    tree: Tree

    @classmethod
    def build(cls, coordinates: np.ndarray, labels: np.ndarray, seed: int | tuple[int, int]) -> "Cloud":
        """From search `coordinates` `(n, d)`; `labels` `(n, c)` tell the rows apart, as far as anything does."""
        if not len(coordinates):
            return cls(np.empty(0, np.int64), build_tree(coordinates))
        rows = sorted_rows(labels)
        size = max(*map(np.ptp, coordinates.T), 1e-3 * np.abs(coordinates).max()) or 1.0
        points = coordinates.take(rows, axis=0)
        points += _TIE_BREAK * size * np.random.default_rng(seed).random(coordinates.shape)
        order = spatial_order(points)
        return cls(rows[order], build_tree(points.take(order, axis=0)))

    def graph(
        self,
        neighbors: int,
        ordering: str | np.ndarray = "maxmin",
        seed: int = 0,
        given: "Cloud | None" = None,
        own_share: float = 0.0,
    ) -> Graph:
        """Connect each point to its nearest earlier ones; all of `given` count as earlier.

        `ordering` is `"maxmin"`, `"random"`, or a sort key `(n,)` for the input rows. `own_share` of the neighbours
        are this cloud's own points, if it has so many earlier ones, however near those of `given` are.
        """
        earlier = build_tree(self.tree.points[:0]) if given is None else given.tree
        tree = ranked(self.tree, ordering if isinstance(ordering, str) else ordering[self.rows], seed, earlier)
        index = earlier_neighbors(earlier, tree, min(neighbors, len(earlier.points) + len(self.rows) - 1), own_share)
        stored, index = storage_order(index, len(earlier.points))
        return Graph(self.rows[stored], index, tree.ranks[stored])

    def nearest(self, queries: np.ndarray, neighbors: int) -> np.ndarray:
        """Return the index that connects each of `queries` `(k, d)` to its nearest points here, and to no others."""
        return nearest(self.tree, queries, min(neighbors, len(self.rows)))

    def joined(self, other: Self) -> "Cloud":
        """Return one cloud of both. Its `rows` count through the stored points of this one and then of `other`."""
        tree, sources = with_points(self.tree, other.tree.points)
        return Cloud(sources, tree)

    def touches(self, other: "Cloud") -> bool:
        """Say whether some point of `other` lies at the place of one of these."""
        closest = self.tree.points[nearest(self.tree, other.tree.points, 1)[:, 0]]
        size = max(np.ptp(self.tree.boxes[1], axis=0).max(), 1e-3 * np.abs(self.tree.boxes[1]).max()) or 1.0
        return bool((np.abs(closest - other.tree.points).max(1) <= 4 * _TIE_BREAK * size).any())

    def only(self, kept: np.ndarray) -> "Cloud":
        """Return the cloud with the points of its tree that are not `kept` hidden from `nearest`."""
        return replace(self, tree=only(self.tree, kept))


def ranked(tree: Tree, ordering: str | np.ndarray, seed: int, given: Tree) -> Tree:
    """Return `tree` with the ranks of a named `ordering`, or of a sort key `(n,)` for its points."""
    if not isinstance(ordering, str):
        return with_order(tree, np.argsort(ordering))
    if ordering == "random":
        return with_order(tree, np.random.default_rng((seed, 1)).permutation(len(tree.points)))
    return with_order(tree, maxmin_order(tree, given))


def earlier_neighbors(
    given: Tree, tree: Tree, count: int, own_share: float, kept: np.ndarray | None = None
) -> np.ndarray:
    """Return `nearest_earlier`, where the farthest `given` points yield until `tree` has its share of each row."""
    index, offset = nearest_earlier(given, tree, count, kept), len(given.points)
    if least := int(own_share * count):
        own, found = nearest_earlier(build_tree(tree.points[:0]), tree, least, kept), index[:, :-1]
        is_given = (found >= 0) & (found < offset)
        # The own points that a row has are the nearest ones, so the next nearest follow them in `own`.
        place = (found >= offset).sum(1, keepdims=True) + is_given[:, ::-1].cumsum(1)[:, ::-1] - 1
        rivals = np.take_along_axis(own, place.clip(0, least - 1), axis=1)
        np.copyto(found, rivals + offset, where=is_given & (place < least) & (rivals >= 0))
    return index


def listed_graph(neighbor_sets: np.ndarray, rows: np.ndarray) -> Graph:
    """Return the graph of a user's `neighbor_sets` `(n, m)`, restricted to `rows`, in which it numbers the points."""
    position = np.full(len(neighbor_sets) + 1, -1, np.int32)  # The spare entry maps padding to itself.
    position[rows] = np.arange(len(rows))
    stored, index = storage_order(position[np.column_stack([neighbor_sets[rows], rows])], 0, rows)
    return Graph(stored, index, np.arange(len(rows)))


def side_by_side(graphs: list[Graph], given: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `rows` and the `index` of one graph that holds all `graphs`, which share their `given` points."""
    starts = np.cumsum([0, *(len(graph.rows) for graph in graphs)])
    index = np.full((starts[-1], max(graph.index.shape[1] for graph in graphs)), -1, np.int32)
    for graph, start in zip(graphs, starts, strict=False):
        index[start : start + len(graph.rows), -graph.index.shape[1] :] = graph.index + start * (graph.index >= given)
    return np.concatenate([graph.rows + start for graph, start in zip(graphs, starts, strict=False)]), index


def after_points(graph: Graph, rows: np.ndarray, leading: np.ndarray) -> Graph:
    """Return the `graph` of some `rows`, whose points also condition on the `leading` rows, as those do in turn."""
    count, width = len(leading), graph.index.shape[1]
    numbers, index = np.arange(count), np.full((count + len(rows), count + width), -1, np.int32)
    index[:, :count] = np.where(numbers < np.arange(len(index))[:, None], numbers, -1)
    index[:count, -1] = numbers
    index[count:, count:] = np.where(graph.index < 0, -1, graph.index + count)
    return Graph(np.r_[leading, rows[graph.rows]], index, np.r_[numbers, graph.ranks + count])


def sample_terms(ranks: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `size` of the terms with these `ranks` `(t,)`, and the weights that make their sum unbiased."""
    count = len(ranks)
    if count <= 1.5 * size:
        return np.arange(count), np.ones(count)
    # Early terms span long distances, and hold nearly all that is known of variance and range apart.
    chance = np.minimum(1.0, size / (2 * np.log(count)) / (1.0 + ranks) + size / (2 * count))
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0))
    return chosen, 1 / chance[chosen]


def compact(index: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `points` `index` mentions, in increasing order, and `index` renumbered to those."""
    if 16 * index.size < points:  # A minibatch must not cost a pass over all points.
        used = np.unique(index[index >= 0])
        return used, np.where(index >= 0, np.searchsorted(used, index), -1).astype(np.int32)
    mentioned = np.zeros(points + 1, bool)
    mentioned[index] = True
    position = np.cumsum(mentioned, dtype=np.int32) - 1
    position[-1] = -1
    return np.flatnonzero(mentioned[:-1]), position[index]


def storage_order(index: np.ndarray, given: int, names: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return an order `(n,)` in which each row of `index` follows its neighbours, and `index` renumbered to it."""
    stored, renumbered = np.empty(len(index), np.int64), np.empty(index.shape, np.int32)
    if (looped := _depth_first(np.ascontiguousarray(index), given, stored, renumbered)) >= 0:
        raise ValueError(
            f"neighbor_sets has a cycle through row {looped if names is None else names[looped]}. "
            "Each row may list only rows that come before it in some ordering, and never itself."
        )
    return stored, renumbered


@compiled
def _depth_first(index: np.ndarray, given: int, stored: np.ndarray, renumbered: np.ndarray) -> int:
    """Store the points in their present order, but each after its ancestors. Returns a point on a cycle, or -1."""
    size, count = index.shape[0], index.shape[1] - 1
    unseen, waiting = -1, -2
    place, stack, progress = np.full(size, unseen), np.empty(size, np.int64), np.empty(size, np.int64)
    done = 0
    for root in range(size):
        if place[root] != unseen:
            continue
        stack[0], progress[0], place[root], depth = root, 0, waiting, 0
        while depth >= 0:
            point, j = stack[depth], progress[depth]
            while j < count and (index[point, j] < given or place[index[point, j] - given] >= 0):
                j += 1
            if j < count:
                parent = index[point, j] - given
                if place[parent] == waiting:
                    return parent
                progress[depth] = j + 1
                depth += 1
                stack[depth], progress[depth], place[parent] = parent, 0, waiting
                continue
            stored[done], place[point] = point, done
            for j in range(count + 1):
                site = index[point, j]
                renumbered[done, j] = site if site < given else given + place[site - given]
            done += 1
            depth -= 1
    return -1
