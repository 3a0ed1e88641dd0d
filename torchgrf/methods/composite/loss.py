"""The composite likelihoods: which terms make each kind, and how they are evaluated in batches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array
from torchgrf.base.partition import check_labels
from torchgrf.data.observations import Pattern, count_rows
from torchgrf.data.sites import packed_sites
from torchgrf.kernels.evaluate import in_chunks
from torchgrf.methods.composite.blocks import BATCH_ENTRIES, Blocks, CompositeSettings, Division, batches
from torchgrf.methods.composite.experts import WEIGHT_ENTRIES, Covariances, consult
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import LEAST_PIVOT, check_pivots
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.layout import Factor, Layout
from torchgrf.protocol.objective import NeighborObjective
from torchgrf.solvers.vecchia.graph import Cloud
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.layout import SparseLayout

_LEAST_SAMPLED_BLOCKS = 4


@dataclass(frozen=True)
class BlockLayout(Layout):
    """Terms that are a point of a block given other blocks, and perhaps the earlier points of its own.

    The first `exact` terms condition exactly on their own block and at most one other, in the first column of `given`.
    The rest condition on the best combination of the kriging predictors from each block.
    """

    rows: Tensor  # (k,), block by block
    blocks: Blocks
    points: np.ndarray  # (t,), each term's position in `rows`
    given: np.ndarray  # (t, m), other blocks or -1
    exact: int
    within_block: bool
    compiled: bool

    @property
    def terms(self) -> Tensor:  # type: ignore[override]
        return self.rows[self.points]

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        return _BlockFactor(self, kernel, x, noise)

    def select(self, positions: Tensor) -> "BlockLayout":
        kept, layout = self.part(np.sort(as_array(positions)))
        return replace(layout, rows=self.rows[kept])

    def part(self, positions: np.ndarray) -> tuple[np.ndarray, "BlockLayout"]:
        """Return the places in `rows` that the terms at increasing `positions` use, and a layout of those alone."""
        own = self.blocks.of(self.points[positions])
        blocks, kept, numbers = self.blocks.subset(np.column_stack([self.given[positions], own]))
        points = self.points[positions] - self.blocks.starts[own] + blocks.starts[numbers[:, -1]]
        exact = int((positions < self.exact).sum())
        return kept, replace(self, blocks=blocks, points=points, given=numbers[:, :-1], exact=exact)

    def sample(self, size: int) -> tuple["BlockLayout", Tensor | float]:
        count = max(_LEAST_SAMPLED_BLOCKS, len(self.blocks) * size // len(self.points))
        if len(self.blocks) <= 1.5 * count:
            return self, 1.0
        chosen = ((np.arange(count) + 0.5) * len(self.blocks) / count).astype(np.int64)
        positions = np.flatnonzero(np.isin(self.blocks.of(self.points), chosen))
        return self.select(torch.from_numpy(positions)), len(self.points) / len(positions)

    def chunks(self) -> list[Tensor]:
        """Return the terms in runs that are all exact or all combined, and small enough to evaluate at once."""
        width, experts = max(1, int(self.blocks.sizes.max())), self.given.shape[1] + 1
        exact, combined = torch.arange(len(self.points), device="cpu").tensor_split([self.exact])
        sizes = BATCH_ENTRIES // width**2 * width, WEIGHT_ENTRIES // (experts * (width + 8 * experts))
        sizes = max(width, sizes[0]), sizes[1] // width * width or max(1, sizes[1])  # Whole blocks, if they are even.
        return [
            run for terms, size in zip((exact, combined), sizes, strict=True) for run in terms.split(size) if len(run)
        ]


@dataclass(frozen=True)
class _BlockFactor(Factor):
    layout: BlockLayout
    kernel: Kernel
    x: Tensor
    noise: Tensor

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        def run(positions: Tensor) -> Tensor:
            kept, part = self.layout.part(positions.numpy())
            source = Covariances(self.kernel, self.x[kept], self.noise[kept], part.compiled)
            return (_exact_terms if part.exact else _combined_terms)(part, source, values[kept])

        chunks = self.layout.chunks()
        if not chunks:
            return values[:0], self.noise[:0]
        # The few exact terms of a small problem are not worth a second evaluation.
        columns = (
            torch.cat([run(chunk) for chunk in chunks]) if len(chunks) == 2 else in_chunks(run, chunks, self.kernel)
        )
        return columns[:, :-1], columns[:, -1]


def _exact_terms(layout: BlockLayout, source: Covariances, values: Tensor) -> Tensor:
    """Innovations and then the variance, `(t, r + 1)`, from one factorisation for each pair of blocks."""
    blocks, points, given = layout.blocks, layout.points, layout.given[:, 0]
    own, padded = blocks.of(points), pad(values, (0, 0, 0, 1))
    keys, classes = (given + 1) * len(blocks) + own, blocks.classes[given] * 64 + blocks.classes[own]
    results, order = [], []
    for terms in batches(keys, classes, blocks.sizes[given] + blocks.sizes[own]):
        first = blocks.table(given[terms[:, 0]])
        table = np.column_stack([first, blocks.table(own[terms[:, 0]])])
        matrix, lower = source.factorize(table)
        lower = torch.linalg.cholesky(matrix) if matrix.requires_grad else lower
        scale = lower.diagonal(dim1=1, dim2=2)[..., None]
        columns = torch.cat([torch.linalg.solve_triangular(lower, padded[table], upper=False), scale], dim=2) * scale
        group, terms = np.nonzero(terms >= 0)[0], terms[terms >= 0]
        results.append(columns[group, first.shape[1] + points[terms] - blocks.starts[own[terms]]])
        order.append(terms)
    return torch.cat(results)[np.argsort(np.concatenate(order))]


def _combined_terms(layout: BlockLayout, source: Covariances, values: Tensor) -> Tensor:
    """The same for the paper's best composite conditional distributions."""
    blocks, points = layout.blocks, layout.points
    experts = layout.given[:, (layout.given >= 0).any(0)]
    lengths = blocks.sizes[experts]
    if layout.within_block:
        own = blocks.of(points)
        experts, lengths = np.column_stack([experts, own]), np.column_stack([lengths, points - blocks.starts[own]])
    opinions, prior = consult(source, blocks, values, points[:, None], experts, lengths), source.variance(points)
    shares = opinions.best_shares(prior[:, None, None])
    variance = opinions.error_covariance(prior[:, None, None], shares)[:, 0]
    check_pivots((variance[:, 0] / prior).min().item(), LEAST_PIVOT)
    return torch.cat([values[points] - (opinions.means[:, :, 0] * shares).sum(1), variance], dim=1)


class CompositeObjective(NeighborObjective):
    """Equations (4), (5) and (6) of the paper. A term belongs to the site whose value it is the density of."""

    guide = staticmethod(guide_terms)
    is_density = False

    def __init__(self, settings: CompositeSettings, field: RandomField, x: Any, **design: Any) -> None:
        check_labels(settings.partition, count_rows(x))
        super().__init__(field, x, **design)
        self.settings = settings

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
    """Return the terms of one of the block kinds, for the `rows` `(n,)` that `division` divides."""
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
