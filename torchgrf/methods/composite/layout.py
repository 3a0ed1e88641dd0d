"""Likelihood terms that condition on blocks. They are evaluated a chunk at a time, and nothing is stored."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array
from torchgrf.kernels.evaluate import in_chunks
from torchgrf.methods.composite.blocks import BATCH_ENTRIES, Blocks, batches
from torchgrf.methods.composite.covariances import Covariances
from torchgrf.methods.composite.experts import WEIGHT_ENTRIES, consult
from torchgrf.numerics.jitter import LEAST_PIVOT, check_pivots
from torchgrf.protocol.objective import Factor, Layout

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
        """The positions in `rows` that the terms at increasing `positions` involve, and a layout that numbers those."""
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
        """The terms in consecutive runs that are all exact or all combined, and small enough to evaluate at once."""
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
