"""Which terms make each kind of composite likelihood."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.partition import check_labels
from torchgrf.data.observations import Observations, Pattern, read_sites
from torchgrf.data.sites import packed_sites
from torchgrf.methods.composite.blocks import Division
from torchgrf.methods.composite.layout import BlockLayout
from torchgrf.methods.composite.settings import CompositeSettings
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.neighbor_objective import NeighborObjective
from torchgrf.protocol.objective import GuideTerms, Layout
from torchgrf.solvers.vecchia.graph import Cloud
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.layout import SparseLayout


class CompositeObjective(NeighborObjective):
    """Equations (4), (5) and (6) of the paper. A term belongs to the site whose value it is the density of."""

    def __init__(
        self, settings: CompositeSettings, field: RandomField, x: Any, covariates: Any, noise_variance: Any, task: Any
    ) -> None:
        check_labels(settings.partition, len(read_sites(x)))
        super().__init__(field, x, covariates, noise_variance, task)
        self.settings = settings

    def guide(self, data: Observations, size: int) -> list[GuideTerms]:
        return guide_terms(self.field, data, size)

    def _searches(self) -> bool:
        settings, points = self.settings, len(self.search_coordinates)
        if settings.kind.startswith("pairwise"):
            return settings.neighbors < len(self.x) - 1
        blocks = -(-len(self.x) // settings.block_size)
        blocks = blocks if isinstance(settings.partition, str) else settings.partition.max() + 1
        limited = settings.kind != "marginal" and settings.blocks_to_fit(points, blocks) < blocks - 1
        return limited or (settings.spatial and blocks > (1 if settings.kind == "marginal" else 2))

    def _layout(self, pattern: Pattern) -> Layout:
        settings, rows = self.settings, pattern.rows
        slots = pattern.slots(grouped=isinstance(settings.partition, str))
        arguments = self.search_coordinates[rows], pattern.labels(), slots, self.field.outputs
        if settings.kind.startswith("pairwise"):
            return _pairwise(settings, rows, *arguments)
        division = Division.build(settings, *arguments)
        check_blocks(division)
        return block_layout(settings, settings.kind, division, rows)


CompositeLikelihood = CompositeObjective  # Its name in the first pickles


def check_blocks(division: Division) -> None:
    """Refuse blocks too large to factorise."""
    remedy = "Lower block_size, or give the partition more labels."
    check_dense("A block of Composite()", int(division.blocks.sizes.max()), 32, remedy)


def block_layout(settings: CompositeSettings, kind: str, division: Division, rows: Tensor) -> BlockLayout:
    """The terms of one of the block kinds, for the `rows` `(n,)` that `division` divides."""
    blocks, points = division.blocks, np.arange(len(rows))
    own, count = blocks.of(points), min(settings.blocks_to_fit(len(rows), len(blocks)), len(blocks) - 1)
    given, exact = np.full((len(rows), 1), -1), len(rows)
    copies = {"marginal": 0, "optimal": 2, "conditional": 16}[kind] * count / len(rows)
    check_dense(f"Listing {count:,} blocks for each term", len(rows), copies, "Lower max_blocks, or raise block_size.")
    if kind == "optimal" and count:
        given, exact = division.nearest(division.coordinates, own, count), int(blocks.starts[2])
    if kind == "conditional" and count:
        centers = np.add.reduceat(division.coordinates, blocks.starts[:-1]) / blocks.sizes[:-1, None]
        given = _nearest_others(centers, count)[own].reshape(-1, 1)
        points = points.repeat(count)
        order = np.lexsort((given[:, 0], own[points]))
        points, given, exact = points[order], given[order], len(points)
    within_block = settings.spatial if settings.within_block is None else settings.within_block
    return BlockLayout(rows[division.order], blocks, points, given, exact, within_block, settings.compiled)


def _nearest_others(points: np.ndarray, count: int) -> np.ndarray:
    """For each of `points` `(k, d)`, the `count` nearest of the others."""
    found = cKDTree(points).query(points, list(range(1, count + 2)))[1]
    return np.take_along_axis(found, np.argsort(found == np.arange(len(points))[:, None], 1, "stable")[:, :-1], 1)


def _pairwise(
    settings: CompositeSettings, rows: Tensor, coordinates: Tensor, labels: np.ndarray, slots: Tensor, outputs: int
) -> Layout:
    """Each site given each of its nearest sites, whose own density the marginal kind adds."""
    table, site_labels = packed_sites(as_array(slots), labels, outputs)
    width = table.shape[1]
    cloud = Cloud.build(as_array(coordinates)[table.max(1)], site_labels, settings.seed)
    table, count = table[cloud.rows].astype(np.int32), min(settings.neighbors, len(table) - 1)
    others = table[_nearest_others(cloud.tree.points, count).ravel()] if count else np.full_like(table, -1)
    pairs = np.column_stack([np.full_like(others, -1), others, table.repeat(max(1, count), axis=0)])
    ends = range(width if settings.kind == "pairwise" else 2 * width, 3 * width)
    index = np.concatenate([pairs[:, np.maximum(np.arange(end - 2 * width, end) + 1, 0)] for end in ends])
    index = np.ascontiguousarray(index[index[:, -1] >= 0])
    return SparseLayout(rows, index, np.full(len(index), np.inf), settings.compiled)
