"""Graphs for a sum of kernels whose parts disagree on what is near, as one in space and one in time do.

Each part offers the points that are nearest in its own metric, and so does a blend of the metrics. Among those
candidates, each point takes the neighbours that say most about it. A kernel on many columns is treated as a sum of one
part, since its nearest points repeat each other.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.summands import summands
from torchgrf.numerics.kd_tree import search, with_ranks
from torchgrf.solvers.vecchia.graph import Cloud, Graph, ranked, storage_order
from torchgrf.solvers.vecchia.selection import MOST_GREEDY, QUERIES, Guess, choose, profile_for

_BLENDED, _OWN = 2, 6  # Candidates for each neighbour: from the blend, and from all the parts together.
_ALONE = 4  # The same, if there is one part.
_LEAST_SHARE = 1e-4  # Of the variance, that a part counts as having.


def sum_coordinates(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    """Return the coordinates `(n, d')` of `x` `(n, d)` in the metric of each part of `kernel`, side by side."""
    return torch.cat([part.coordinates for part in summands(kernel, x, origin)], dim=1)


def blended_coordinates(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    """Return the `sum_coordinates` with each part's shrunk by its share of the variance."""
    parts = summands(kernel, x, origin)
    shares = x.new_tensor([part.variance + 1e-290 for part in parts])
    scales = (shares / shares.sum()).sqrt().float()  # Rounded, as in `shares_of`.
    return torch.cat([scale * part.coordinates for scale, part in zip(scales, parts, strict=True)], dim=1)


def shares_of(kernel: Kernel, x: Tensor, noise: Tensor) -> Tensor:
    """Return a simple model `(s, 4)` of the s parts of `kernel` at the points `x` `(n, d)` with `noise` `(n,)`.

    A part's row holds where its `sum_coordinates` end, its share of the variance, its profile, and the noise over the
    signal. It is one tensor so that a `state_dict` can hold it.
    """
    x = x if len(x) else x.new_zeros(1, x.shape[1])
    parts = summands(kernel, x, x.amin(0))
    total = sum(part.variance for part in parts) + 1e-290
    ends = np.cumsum([part.coordinates.shape[1] for part in parts])
    ratio = min(noise.mean().item() / total, 1e6) if len(noise) else 0.0
    rows = [
        [end, max(part.variance / total, _LEAST_SHARE), profile_for(part.smoothness), ratio]
        for end, part in zip(ends.tolist(), parts, strict=True)
    ]
    # Rounded, so that the last digits of the parameters, which depend on the order of the rows, choose nothing.
    return x.new_tensor(rows).float().double()


def noise_free(shares: Tensor) -> Tensor:
    """Return the `shares` of the same parts without noise."""
    return torch.cat([shares[:, :-1], 0 * shares[:, -1:]], dim=1)


def change_of_shares(old: Tensor, new: Tensor, stretch: float) -> float:
    """Return how much the choice of neighbours would change, on the scale of a metric's distortion.

    All distances have also been multiplied by `stretch`.
    """
    variances = ((new[:, 1::2] + 1e-3) / (old[:, 1::2] + 1e-3)).log().abs().max().item()
    return 1 + max(abs(math.log(stretch)) / 3, variances / 7)


@dataclass(frozen=True)
class SumCloud(Cloud):
    """Its `tree` has the blended metric, in which each part counts by its share of the variance."""

    coordinates: np.ndarray  # (n, d'), the `sum_coordinates` of each point in `tree`
    by_part: tuple[Cloud, ...]  # The same points in each part's metric. Their `rows` are places in `tree`.
    shares: np.ndarray  # See `shares_of`

    @classmethod
    def of(cls, coordinates: np.ndarray, labels: np.ndarray, seed: int | tuple[int, int], shares: np.ndarray) -> Self:
        """Like `Cloud.build`."""
        blend = Cloud.build(_views(coordinates, shares)[0], labels, seed)
        coordinates, places = coordinates[blend.rows], np.arange(len(coordinates))[:, None]
        by_part = tuple(Cloud.build(view, places, seed) for view in _views(coordinates, shares)[1:])
        return cls(blend.rows, blend.tree, coordinates, by_part, shares)

    def graph(
        self,
        neighbors: int,
        ordering: str | np.ndarray = "maxmin",
        seed: int = 0,
        given: Cloud | None = None,
        own_share: float = 0.0,
    ) -> Graph:
        """With `given` data, this cloud's points are new ones, without noise."""
        earlier = given if isinstance(given, SumCloud) else self._empty()
        tree = ranked(self.tree, ordering if isinstance(ordering, str) else ordering[self.rows], seed, earlier.tree)
        by_part = tuple(replace(part, tree=with_ranks(part.tree, tree.ranks[part.rows])) for part in self.by_part)
        count = min(neighbors, len(earlier.rows) + len(self.rows) - 1)
        cloud = replace(self, tree=tree, by_part=by_part)
        index = _connect(earlier, cloud, self.coordinates, tree.ranks, count, noisy=given is None)
        stored, index = storage_order(index, len(earlier.rows))
        return Graph(self.rows[stored], index, tree.ranks[stored])

    def nearest(self, queries: np.ndarray, neighbors: int) -> np.ndarray:
        ranks = np.zeros(len(queries), np.int32)
        return _connect(self, self._empty(), queries, ranks, min(neighbors, len(self.rows)), noisy=False)

    def joined(self, other: Self) -> Cloud:
        blend = Cloud.joined(self, other)
        moved_to, by_part = np.argsort(blend.rows), []
        for own, more in zip(self.by_part, other.by_part, strict=True):
            both = own.joined(more)
            by_part.append(replace(both, rows=moved_to[np.r_[own.rows, len(self.rows) + more.rows][both.rows]]))
        coordinates = np.concatenate([self.coordinates, other.coordinates])[blend.rows]
        return SumCloud(blend.rows, blend.tree, coordinates, tuple(by_part), self.shares)

    def only(self, kept: np.ndarray) -> Self:
        by_part = tuple(part.only(kept[part.rows]) for part in self.by_part)
        return replace(self, tree=Cloud.only(self, kept).tree, by_part=by_part)

    def _empty(self) -> Self:
        return self.of(self.coordinates[:0], self.coordinates[:0], 0, self.shares)

    def _pools(self) -> list[Cloud]:
        return [Cloud(np.arange(len(self.rows)), self.tree), *self.by_part]


def _views(coordinates: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Return the `coordinates` `(n, d')` in the blended metric, and then in each part's if there are several."""
    if len(shares) == 1:
        return [np.ascontiguousarray(coordinates)]
    parts = np.split(coordinates, shares[:-1, 0].astype(np.int64), axis=1)
    blend = np.hstack([math.sqrt(share) * part for share, part in zip(shares[:, 1], parts, strict=True)])
    return [np.ascontiguousarray(view) for view in (blend, *parts)]


def _connect(
    given: SumCloud, cloud: SumCloud, queries: np.ndarray, ranks: np.ndarray, count: int, noisy: bool
) -> np.ndarray:
    """Return the index of `queries` `(k, d')` among all of `given` and the points of `cloud` below their `ranks`."""
    offset, shares = len(given.rows), given.shares
    index = np.full((len(queries), count + 1), -1, np.int32)
    index[:, -1] = offset + np.arange(len(queries))
    noise = shares[0, -1] * np.r_[np.ones(offset), np.full(len(queries), noisy)]
    tasks = np.zeros(len(noise), np.int64)
    guess = Guess(np.concatenate([given.coordinates, queries]), tasks, noise, np.ones((1, 1)), shares[:, :3].copy())
    sizes = [_BLENDED * count, *[math.ceil(_OWN * count / len(shares))] * len(shares)]
    if len(shares) == 1:
        sizes = [_ALONE * count if count <= MOST_GREEDY else count]
    for start in range(0, len(queries) if count else 0, QUERIES):
        some, pools = slice(start, start + QUERIES), []
        for earlier, own, view, size in zip(
            given._pools(), cloud._pools(), _views(queries[some], shares), sizes, strict=True
        ):
            found = search(earlier.tree, own.tree, view, ranks[some], size)[:, :-1]
            pools.append(np.r_[earlier.rows, offset + own.rows, -1].astype(np.int32)[found])
        # Without a choice, the neighbours are the first of these, so the pools take turns.
        turns = np.argsort(np.concatenate([np.arange(size) / size for size in sizes]), kind="stable")
        choose(guess, np.hstack(pools).take(turns, axis=1), count if count <= MOST_GREEDY else 0, index[some])
    return index
