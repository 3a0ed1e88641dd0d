"""A k-d tree that finds nearest neighbours among earlier points, and the max-min ordering that rests on it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree

from torchgrf.base.compiling import compiled, helper, in_threads
from torchgrf.base.sharding import exchange_rows, own_part, summed

_LEAF_SIZE = 24
_REGION = 1 << 15  # The most points in a region. They then fit in a processor's cache.
_MOST_SEARCHED, _MOST_PAIRS = 40, 1 << 23  # Columns that a tree helps with, and distances that are held at once
_COARSE = 64  # One in this many points is ordered before the regions part.


class Tree(NamedTuple):
    """Node 1 is the root and node i has children 2i and 2i + 1; the second half of the nodes are leaves."""

    points: np.ndarray  # (n, d), leaf by leaf
    edges: np.ndarray  # (leaves + 1,), where each leaf's points start
    boxes: np.ndarray  # (2 leaves, 2, d), each node's lower and upper corner
    ranks: np.ndarray  # (n,), each point's place in the ordering
    earliest: np.ndarray  # (2 leaves,), each node's smallest rank


class Penalties(NamedTuple):
    """What a search adds to a squared distance: the query's scale times an entry of `table`."""

    table: np.ndarray  # (p, p), by the kind of the query and the kind of the point; none is negative
    points: np.ndarray  # (n,), the kind of each point, those that are given first
    queries: np.ndarray  # (k,), that of each query
    scales: np.ndarray  # (k,)


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Return the order `(n,)` in which repeated median splits leave `points` `(n, d)`."""
    return cKDTree(points, leafsize=_LEAF_SIZE // 2).indices


def build_tree(points: np.ndarray) -> Tree:
    """Return the tree of `points` `(n, d)`, which should be in `spatial_order`. Every rank starts at 0."""
    count, dims = points.shape
    edges = np.array([0, count])
    for _ in range(math.ceil(math.log2(max(1, count / _LEAF_SIZE)))):
        edges = np.append(np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) // 2]), count)
    boxes = np.zeros((2, 2, dims))
    if count:
        boxes = np.stack([per_node(extreme, points, edges) for extreme in (np.minimum, np.maximum)], axis=1)
    return Tree(np.ascontiguousarray(points), edges, boxes, np.zeros(count, np.int32), np.zeros(len(boxes), np.int32))


def with_points(tree: Tree, points: np.ndarray) -> tuple[Tree, np.ndarray]:
    """Put each of `points` `(k, d)` into the leaf of its nearest point in `tree`, whose ranks must all be 0.

    Returns the new tree, and for each of its points the place `(n + k,)` among the old points and then the new ones.
    """
    closest, count, leaves = nearest(tree, points, 1)[:, 0], len(tree.points), len(tree.edges) - 1
    sources = np.insert(np.arange(count), closest, count + np.arange(len(points)))
    leaf = np.searchsorted(tree.edges, closest, side="right") - 1
    edges = tree.edges + np.r_[0, np.bincount(leaf, minlength=leaves).cumsum()]
    boxes, nodes = tree.boxes.copy(), leaf + leaves
    while nodes.any():
        np.minimum.at(boxes[:, 0], nodes, points)
        np.maximum.at(boxes[:, 1], nodes, points)
        nodes //= 2
    joined = np.concatenate([tree.points, points]).take(sources, axis=0)
    return Tree(joined, edges, boxes, np.zeros(len(joined), np.int32), tree.earliest), sources


def with_order(tree: Tree, order: np.ndarray) -> Tree:
    """Return `tree` with its points ranked by the permutation `order` `(n,)`."""
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return with_ranks(tree, ranks)


def with_ranks(tree: Tree, ranks: np.ndarray) -> Tree:
    """Return `tree` with these `ranks` `(n,)`, which points may share."""
    ranks = ranks.astype(np.int32, copy=False)
    return tree._replace(ranks=ranks, earliest=per_node(np.minimum, ranks, tree.edges))


def only(tree: Tree, kept: np.ndarray) -> Tree:
    """Return `tree` with the points that are not `kept` `(n,)` hidden from searches."""
    return tree if kept.all() else with_ranks(tree, np.where(kept, tree.ranks, np.iinfo(np.int32).max))


def nearest(given: Tree, queries: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` points of `given` nearest to each query `(k, d)`, as the rows of an index `(k, count + 1)`.

    The last column numbers the queries, after the points of `given`. Too few points leave -1.
    """
    nothing = build_tree(queries[:0])
    return search(given, nothing, np.ascontiguousarray(queries), np.zeros(len(queries), np.int32), count)


def nearest_earlier(given: Tree, tree: Tree, count: int, kept: np.ndarray | None = None) -> np.ndarray:
    """Like `nearest` for the points of `tree`, which may also choose its `kept` points of a lower rank."""
    return search(given, tree if kept is None else only(tree, kept), tree.points, tree.ranks, count)


def nearest_ranks(tree: Tree, queries: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` different ranks below its limit `(k,)` that come nearest to each query `(k, d)`, or -1."""
    queries, limits = np.ascontiguousarray(queries), limits.astype(np.int32)
    points = search(build_tree(queries[:0]), tree, queries, limits, count, distinct=True)[:, :-1]
    return np.where(points >= 0, tree.ranks[points], -1)


def search(
    given: Tree,
    tree: Tree,
    queries: np.ndarray,
    ranks: np.ndarray,
    count: int,
    distinct: bool = False,
    penalties: Penalties | None = None,
) -> np.ndarray:
    """Like `nearest`, where a query may also choose the points of `tree` below its own of the `ranks` `(k,)`."""
    index = np.full((len(queries), count + 1), -1, np.int32)
    index[:, -1] = len(given.points) + np.arange(len(queries))

    own = own_part(len(queries))

    def task(start: int, stop: int) -> None:
        rows = slice(own.start + start, own.start + stop)
        some = penalties and penalties._replace(queries=penalties.queries[rows], scales=penalties.scales[rows])
        _query(given, tree, queries[rows], ranks[rows], index[rows], distinct, some)

    if count and queries.shape[1] > _MOST_SEARCHED and not (distinct or penalties):
        _compare_all(given, tree, queries[own], ranks[own], index[own])
        exchange_rows(index)
    elif count:
        in_threads(task, own.stop - own.start, 200 * count)
        exchange_rows(index)
    return index


def _compare_all(given: Tree, tree: Tree, queries: np.ndarray, ranks: np.ndarray, index: np.ndarray) -> None:
    """Do what `_query` does by matrix products. In many columns a tree rules nothing out."""
    own_ranks = np.r_[np.where(given.ranks < 1, -1, np.iinfo(np.int32).max), tree.ranks]
    order, asked = np.argsort(own_ranks, kind="stable"), np.argsort(ranks, kind="stable")
    points, own_ranks = torch.from_numpy(np.concatenate([given.points, tree.points])[order]), own_ranks[order]
    center = points.mean(0)
    norms = points.sub_(center).square().sum(1)
    for rows in np.array_split(asked, len(asked) * len(points) // _MOST_PAIRS + 1) if len(asked) else ():
        limits = torch.from_numpy(np.searchsorted(own_ranks, ranks[rows]))
        first, last = int(limits.min()), int(limits.max())
        squared = torch.addmm(norms[:last], torch.from_numpy(queries[rows]) - center, points[:last].T, alpha=-2)
        squared[:, first:].masked_fill_(torch.arange(first, last, device="cpu") >= limits[:, None], torch.inf)
        least, places = squared.topk(min(index.shape[1] - 1, last), largest=False)
        index[rows, : places.shape[1]] = np.where(least.isinf(), -1, order[places.numpy()])


def per_node(extreme: np.ufunc, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the `extreme` of the points' `values` `(n, ...)` in each node of the tree with these leaf `edges`."""
    levels = [extreme.reduceat(values, edges[:-1])]
    while len(levels[-1]) > 1:
        levels.append(extreme(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *reversed(levels)])


@helper
def to_box(boxes: np.ndarray, node: int, queries: np.ndarray, query: int) -> float:
    """Return the squared distance from a query to the box of a node."""
    squared = 0.0
    for axis in range(queries.shape[1]):
        here = queries[query, axis]
        gap = max(max(boxes[node, 0, axis] - here, here - boxes[node, 1, axis]), 0.0)
        squared += gap * gap
    return squared


@helper
def to_point(points: np.ndarray, point: int, queries: np.ndarray, query: int) -> float:
    """Return the squared distance from a query to a point."""
    squared, axis = 0.0, 0
    while axis < queries.shape[1]:  # Not a range, which would be vectorised at a loss for few columns.
        gap = points[point, axis] - queries[query, axis]
        squared += gap * gap
        axis += 1
    return squared


@compiled
def _query(
    given: Tree, tree: Tree, queries: np.ndarray, ranks: np.ndarray, index: np.ndarray, distinct: bool, penalties: Any
) -> None:
    count = index.shape[1] - 1
    best, stack, bounds = np.empty(count), np.empty(128, np.int64), np.empty(128)
    for query in range(len(queries)):
        best[:] = np.inf
        filled = 0
        for second in range(2):
            points, edges, boxes, point_ranks, earliest = tree if second else given
            limit, offset = (ranks[query], len(given.points)) if second else (np.int32(1), 0)
            leaves = len(edges) - 1
            stack[0], bounds[0], depth = 1, 0.0, 1
            while depth:
                depth -= 1
                node = stack[depth]
                if bounds[depth] >= best[count - 1] or earliest[node] >= limit:
                    continue
                if node < leaves:
                    left, right = to_box(boxes, 2 * node, queries, query), to_box(boxes, 2 * node + 1, queries, query)
                    stack[depth], bounds[depth] = 2 * node + (left <= right), max(left, right)
                    stack[depth + 1], bounds[depth + 1] = 2 * node + (left > right), min(left, right)
                    depth += 2
                    continue
                for point in range(edges[node - leaves], edges[node - leaves + 1]):
                    if point_ranks[point] >= limit:
                        continue
                    squared = to_point(points, point, queries, query)
                    if penalties is not None:
                        kinds = penalties.queries[query], penalties.points[offset + point]
                        squared += penalties.scales[query] * penalties.table[kinds]
                    if squared < best[count - 1]:
                        place = min(filled, count - 1)
                        for rival in range(min(filled, count) if distinct else 0):
                            if point_ranks[index[query, rival]] == point_ranks[point]:
                                place = rival
                        if best[place] <= squared:
                            continue
                        filled += place == filled
                        while place > 0 and best[place - 1] > squared:
                            best[place], index[query, place] = best[place - 1], index[query, place - 1]
                            place -= 1
                        best[place], index[query, place] = squared, offset + point


def maxmin_order(tree: Tree, given: Tree) -> np.ndarray:
    """Return the order `(n,)` in which each point is the farthest from the earlier ones and from all of `given`."""
    if len(given.points):
        closest = given.points[nearest(given, tree.points, 1)[:, 0]]
        squared = np.square(tree.points - closest).sum(1)
    else:
        squared = _from_the_center(tree.points)
    return Farthest(tree, squared).choose(len(squared))


class Farthest:
    """A max-min ordering of the points of `tree` that is under way.

    Attributes:
        squared: Each point's squared distance `(n,)` to the chosen ones, or -1 once it is chosen itself.
        gaps: The same `(n,)` at the moment when it was chosen.
    """

    def __init__(self, tree: Tree, squared: np.ndarray) -> None:
        self.tree, self.squared, self.gaps = tree, np.ascontiguousarray(squared), np.zeros(len(squared))
        self.farthest = per_node(np.maximum, self.squared, tree.edges)

    def choose(self, count: int, root: int = 1) -> np.ndarray:
        """Return the next `count` points under the node `root`."""
        order = np.empty(count, np.int64)
        _choose(self.tree, root, self.squared, self.farthest, self.tree.points[:0], order, self.gaps)
        return order

    def add(self, points: np.ndarray, own: np.ndarray, gaps: np.ndarray) -> None:
        """Take note of `points` `(k, d)` that were chosen elsewhere. Its `own` among them `(j,)` had these `gaps`."""
        self.squared[own], self.gaps[own] = -1.0, gaps
        _choose(self.tree, 1, self.squared, self.farthest, points, np.empty(0, np.int64), self.gaps)


def regional_maxmin_order(tree: Tree) -> np.ndarray:
    """Return nearly the `maxmin_order`, by work that threads and ranks can share.

    The first points, which lie far apart, are ordered exactly. Each region then orders the rest of its own points
    without regard to those that the other regions choose. The regions do not depend on how many share the work.
    """
    count, leaves = len(tree.points), len(tree.edges) - 1
    state = Farthest(tree, _from_the_center(tree.points))
    coarse = state.choose(count // _COARSE + 1)
    regions = min(leaves, 1 << ((count - 1) // _REGION).bit_length())
    edges, own = tree.edges[:: leaves // regions], range(regions)[own_part(regions)]

    def finish(start: int, stop: int) -> None:
        for region in own[start:stop]:
            left = np.count_nonzero(state.squared[edges[region] : edges[region + 1]] >= 0)
            state.choose(int(left), regions + region)

    in_threads(finish, len(own), 1000 * _REGION)
    gaps = summed(torch.from_numpy(state.gaps)).numpy()
    gaps[coarse] = np.inf
    order = np.argsort(-gaps)
    order[: len(coarse)] = coarse
    return order


def _from_the_center(points: np.ndarray) -> np.ndarray:
    """Return the squared distances `(n,)` from the most central point. Its own is infinite, so that it comes first."""
    central = np.square(points - points.mean(0)).sum(1).argmin()
    squared = np.square(points - points[central]).sum(1)
    squared[central] = np.inf
    return squared


@compiled
def _choose(
    tree: Tree,
    root: int,
    squared: np.ndarray,
    farthest: np.ndarray,
    others: np.ndarray,
    order: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Count the points `others` as chosen, and fill `order` with the next points under the node `root`.

    `squared` is each point's squared distance to the chosen ones, and `farthest` each node's largest. When a point is
    chosen, its entry moves to `gaps` and becomes -1.
    """
    points, edges, boxes = tree.points, tree.edges, tree.boxes
    leaves = len(edges) - 1
    visited = np.empty(2 * leaves, np.int64)
    for rank in range(-len(others), len(order)):
        source, chosen = others, rank + len(others)
        if rank >= 0:
            node = root
            while node < leaves:
                node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
            source, chosen = points, edges[node - leaves]
            while squared[chosen] != farthest[node]:
                chosen += 1
            order[rank], gaps[chosen], squared[chosen] = chosen, squared[chosen], -1.0
        visited[0], done, count = root, 0, 1
        while done < count:
            node = visited[done]
            done += 1
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    visited[count] = child
                    count += to_box(boxes, child, source, chosen) <= farthest[child]
                continue
            largest = -1.0
            for point in range(edges[node - leaves], edges[node - leaves + 1]):
                squared[point] = min(squared[point], to_point(points, point, source, chosen))
                largest = max(largest, squared[point])
            farthest[node] = largest
        for k in range(count - 1, -1, -1):
            node = visited[k]
            if node < leaves:
                farthest[node] = max(farthest[2 * node], farthest[2 * node + 1])
