"""Graphs for a few outputs: sites are ordered, and each takes its nearest earlier values of every output.

A point conditions on those and on the earlier outputs at its own site, so a site's terms share one factorisation.
Choosing output by output keeps a rare output from being crowded out by a common one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torchgrf.data.sites import by_site
from torchgrf.numerics.kd_tree import build_tree, nearest, only, with_points
from torchgrf.solvers.vecchia.graph import Cloud, Graph, earlier_neighbors, listed_graph, ranked, storage_order

_LEAST_SHARE = 0.5  # Of `neighbors`, for an output that most sites lack.


def site_cloud(
    coordinates: np.ndarray, labels: np.ndarray, seed: int | tuple[int, int], rows: np.ndarray, outputs: int
) -> Cloud:
    """Return `Cloud.build` for points with this many `outputs`, whose `rows` `(n,)` are those of `Pattern.slots`."""
    table, labels = by_site(rows, labels, outputs)
    sites = Cloud.build(coordinates[table.max(1)], labels, seed)
    table = table[sites.rows]
    return _SiteCloud(table[table >= 0], sites.tree, table)


def neighbors_by_output(neighbors: int, shares: np.ndarray) -> np.ndarray:
    """Return how many values `(p,)` of each output a site conditions on, if these `shares` `(p,)` of the sites have it.

    They are as many as `neighbors` sites have on average, so that missing ones make the terms cheaper.
    """
    return np.ceil(min(neighbors, 2**30) * np.maximum(shares, _LEAST_SHARE) - 1e-9).astype(np.int64)


def listed_site_graph(neighbor_sets: np.ndarray, rows: np.ndarray, outputs: int) -> Graph:
    """Return `listed_graph` where the sets name sites, each of which brings all its values."""
    table = by_site(rows, np.empty((len(rows), 0)), outputs)[0]
    sites = listed_graph(neighbor_sets, rows[table.max(1)] // outputs)
    columns = np.tile(np.arange(outputs), neighbor_sets.shape[1])
    return _expand(sites.index[:, :-1].repeat(outputs, axis=1), columns, table[:0], table[sites.rows], sites.ranks)


@dataclass(frozen=True)
class _SiteCloud(Cloud):
    """Its tree holds sites, and its rows their points, site by site."""

    table: np.ndarray  # (u, p), each site's input rows, or -1

    def graph(
        self,
        neighbors: int,
        ordering: str | np.ndarray = "maxmin",
        seed: int = 0,
        given: Cloud | None = None,
        own_share: float = 0.0,
    ) -> Graph:
        if not isinstance(given, _SiteCloud):
            given = _SiteCloud(self.rows[:0], build_tree(self.tree.points[:0]), self.table[:0])
        tree = ranked(
            self.tree, ordering if isinstance(ordering, str) else ordering[self.table.max(1)], seed, given.tree
        )
        has, given_has = self.table >= 0, given.table >= 0
        wanted = neighbors_by_output(neighbors, has.mean(0))
        counts = np.minimum(wanted, given_has.sum(0) + np.minimum(has.sum(0), len(has) - 1))
        lists = []
        for output, count in enumerate(counts):
            earlier = only(given.tree, given_has[:, output])
            lists.append(earlier_neighbors(earlier, tree, int(count), own_share, has[:, output])[:, :-1])
        own = len(given_has) + np.arange(len(has), dtype=np.int32)
        stored, index = storage_order(np.column_stack([*lists, own]), len(given_has))
        columns = np.arange(len(counts)).repeat(counts)
        return _expand(index[:, :-1], columns, given.table, self.table[stored], tree.ranks[stored])

    def joined(self, other: Self) -> Cloud:
        tree, sources = with_points(self.tree, other.tree.points)
        has = np.concatenate([self.table, other.table]) >= 0
        table = np.where(has, has.cumsum().reshape(has.shape) - 1, -1).take(sources, axis=0)
        return _SiteCloud(table[table >= 0], tree, table)

    def nearest(self, queries: np.ndarray, neighbors: int) -> np.ndarray:
        has, outputs = self.table >= 0, self.table.shape[1]
        counts = np.minimum(min(neighbors, len(has)), has.sum(0))
        lists = [
            nearest(only(self.tree, has[:, output]), queries[::outputs], int(count))[:, :-1]
            for output, count in enumerate(counts)
        ]
        new = np.arange(len(queries)).reshape(-1, outputs)
        return _expand(np.hstack(lists), np.arange(outputs).repeat(counts), self.table, new, new[:, 0]).index


def _expand(sites: np.ndarray, columns: np.ndarray, given: np.ndarray, table: np.ndarray, ranks: np.ndarray) -> Graph:
    """From a graph of sites to that of their points.

    Args:
        sites: Each stored site's neighbours `(u, c)`, where the given sites are numbered first.
        columns: The output `(c,)` that each column of `sites` stands for.
        given, table: The input rows `(g, p)` and `(u, p)` of the given and the stored sites, or -1.
        ranks: Each stored site's place `(u,)` in the ordering.
    """
    has = np.concatenate([given, table, np.full((1, table.shape[1]), -1)]) >= 0  # The spare row is for padding.
    numbers = np.where(has, np.cumsum(has).reshape(has.shape) - 1, -1).astype(np.int32)
    blocks = np.hstack([numbers[sites, columns], numbers[len(given) : -1]])
    blocks = np.take_along_axis(blocks, np.argsort(blocks >= 0, axis=1, kind="stable"), axis=1)
    blocks = blocks[:, int((blocks < 0).all(0).sum()) :]
    depths = (table >= 0).sum(1)
    ends, index = np.cumsum(depths) - 1, np.full((depths.sum(), blocks.shape[1]), -1, np.int32)
    for back in range(depths.max()):
        index[ends[depths > back] - back, back:] = blocks[depths > back, : blocks.shape[1] - back]
    return Graph(table[table >= 0], index, (ranks * depths.mean()).repeat(depths))
