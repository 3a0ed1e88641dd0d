"""The max-min ordering, in which each point is the one farthest from all earlier ones."""

import numpy as np
import torch

from torchgrf.base.compiling import compiled, in_threads
from torchgrf.base.sharding import own_part, summed
from torchgrf.numerics.kd_tree import Tree, nearest, per_node, to_box, to_point

_REGION = 1 << 15  # The most points in a region. They then fit in a processor's cache.
_COARSE = 64  # One in this many points is ordered before the regions part.


def maxmin_order(tree: Tree, given: Tree) -> np.ndarray:
    """Return the order `(n,)` in which each point is the farthest from the earlier ones and from all of `given`."""
    if len(given.points):
        closest = given.points[nearest(given, tree.points, 1)[:, 0]]
        squared = np.square(tree.points - closest).sum(1)
    else:
        squared = _from_the_center(tree.points)
    order = np.empty(len(squared), np.int64)
    _choose(tree, 1, squared, per_node(np.maximum, squared, tree.edges), order, np.empty(len(order)))
    return order


def regional_maxmin_order(tree: Tree) -> np.ndarray:
    """Return nearly the `maxmin_order`, by work that threads and ranks can share.

    The first points, which lie far apart, are ordered exactly. Each region then orders the rest of its own points
    without regard to those that the other regions choose. The regions do not depend on how many share the work.
    """
    count, leaves = len(tree.points), len(tree.edges) - 1
    squared = _from_the_center(tree.points)
    farthest = per_node(np.maximum, squared, tree.edges)
    coarse, gaps = np.empty(count // _COARSE + 1, np.int64), np.zeros(count)
    _choose(tree, 1, squared, farthest, coarse, gaps)
    regions = min(leaves, 1 << ((count - 1) // _REGION).bit_length())
    edges, own = tree.edges[:: leaves // regions], range(regions)[own_part(regions)]

    def finish(start: int, stop: int) -> None:
        for region in own[start:stop]:
            left = np.count_nonzero(squared[edges[region] : edges[region + 1]] >= 0)
            _choose(tree, regions + region, squared, farthest, np.empty(left, np.int64), gaps)

    in_threads(finish, len(own), 1000 * _REGION)
    gaps = summed(torch.from_numpy(gaps)).numpy()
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
    tree: Tree, root: int, squared: np.ndarray, farthest: np.ndarray, order: np.ndarray, gaps: np.ndarray
) -> None:
    """Fill `order` with the next points under the node `root`.

    `squared` is each point's squared distance to the chosen ones, and `farthest` each node's largest. When a point is
    chosen, its entry moves to `gaps` and becomes -1.
    """
    points, edges, boxes = tree.points, tree.edges, tree.boxes
    leaves = len(edges) - 1
    visited = np.empty(2 * leaves, np.int64)
    for rank in range(len(order)):
        node = root
        while node < leaves:
            node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
        chosen = edges[node - leaves]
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
                    count += to_box(boxes, child, points, chosen) <= farthest[child]
                continue
            largest = -1.0
            for point in range(edges[node - leaves], edges[node - leaves + 1]):
                squared[point] = min(squared[point], to_point(points, point, points, chosen))
                largest = max(largest, squared[point])
            farthest[node] = largest
        for k in range(count - 1, -1, -1):
            node = visited[k]
            if node < leaves:
                farthest[node] = max(farthest[2 * node], farthest[2 * node + 1])
