"""The likelihood with inducing points, which never holds all of the low-rank part L L' of the covariance.

The values are L u plus a Vecchia process, where u is standard normal. With B'B the precision of that process, u has the
precision M = I + (B L)'(B L) given the values, and M is a sum over the terms.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.sharding import is_own, rank_count, separately, sharded, summed
from torchgrf.base.transforms import recomputed
from torchgrf.kernels.evaluate import in_chunks
from torchgrf.numerics.jitter import LEAST_PIVOT, SingularError, checked_cholesky
from torchgrf.protocol.grouped import BLOCK, conditioned_in_turn
from torchgrf.protocol.layout import Factor, Layout
from torchgrf.solvers.cross import cross_covariance
from torchgrf.solvers.vecchia.conditionals import residual_conditionals
from torchgrf.solvers.vecchia.graph import compact
from torchgrf.solvers.vecchia.layout import SparseFactor, SparseLayout
from torchgrf.solvers.vecchia.sparse import transposed_product

FEW_ENTRIES = 1 << 22  # Of L, that are usually held at once.
_MOST_ENTRIES = 1 << 25  # Where neighbourhoods reach so far that small pieces would all need the same rows.
# The inducing values get a trace of noise, relative to their variance. That moves a trace from L L' into the rest, and
# so approximates nothing.
TRACES = (1e-9, 1e-7, 1e-5)
NO_INDUCING_BATCHES = (
    "With inducing points the likelihood is not a sum of terms, so it has no minibatches. Use all the data in each "
    "step, or use inducing=0."
)
_CHEAP = 1 << 27  # Points times inducing points squared, up to which a sample keeps the inducing points.
_ENOUGH_NEIGHBORS = 10  # For their terms alone to steer the optimiser.


def points_at(x: Tensor, rows: Tensor | np.ndarray) -> Tensor:
    """Return the points `(k, d)` at some `rows` `(k,)` of `x` `(n, d)`, or the means of some `rows` `(k, c)`."""
    return x[rows] if rows.ndim == 1 else x[rows].mean(1)


class InducingFeatures:
    """L(x) = K(x, points) K(points, points)^-1/2. Columns of zeros pad it to `width`, which fills whole vectors."""

    def __init__(self, kernel: Kernel, points: Tensor, compiled: bool) -> None:
        self.kernel, self.points, self.compiled = kernel, points, compiled
        matrix = self._cross(points)
        self.width = matrix.shape[1]
        matrix = pad(matrix, (0, 0, 0, self.width - len(points)))
        variance = matrix.diagonal()
        for trace in TRACES:
            diagonal = torch.where(variance > 0, variance * (1 + trace), 1.0)
            with suppress(SingularError):
                self.root = checked_cholesky(matrix.diagonal_scatter(diagonal), trace / 2)
                return
        raise SingularError("The covariance of the inducing points is not positive definite.")

    def _cross(self, x: Tensor) -> Tensor:
        return cross_covariance(self.kernel, x, self.points, self.compiled)

    def at(self, x: Tensor) -> Tensor:
        """Return L `(n, width)` at the points `x` `(n, d)`."""
        return torch.linalg.solve_triangular(self.root, self._cross(x).T, upper=False).T

    def times(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """Return L times `coefficients` `(width, r)`, which is `(n, r)`."""
        weights = torch.linalg.solve_triangular(self.root.T, coefficients, upper=True)
        return in_chunks(lambda some: self._cross(some) @ weights, x.split(self._rows()), self.kernel)

    def transposed_times(self, x: Tensor, values: Tensor) -> Tensor:
        """Return L' times `values` `(n, r)`, which is `(width, r)`."""
        total = values.new_zeros(self.width, values.shape[1])
        for pair in zip(x.split(self._rows()), values.split(self._rows()), strict=True):
            total = total + recomputed(lambda pair: self._cross(pair[0]).T @ pair[1], pair, self.kernel)
        return torch.linalg.solve_triangular(self.root, total, upper=False)

    def _rows(self) -> int:
        return max(1, FEW_ENTRIES // 2 // self.width)


@dataclass(frozen=True)
class Piece:
    """Some consecutive terms, with the points that they involve."""

    terms: slice
    used: np.ndarray  # (u,)
    index: np.ndarray  # (t, m + 1), into those

    def conditionals(
        self, features: InducingFeatures, x: Tensor, noise: Tensor, least_pivot: float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the `residual_conditionals` of these terms, and L `(u, k)`, from all points `x` and their `noise`."""
        local = features.at(x := x[self.used])
        options: dict[str, Any] = {"compiled": features.compiled, "least_pivot": least_pivot}
        return *residual_conditionals(features.kernel, x, noise[self.used], self.index, local, **options), local


def divide_terms(index: np.ndarray, points: int, width: int) -> list[Piece]:
    """Divide the terms of `index` `(t, m + 1)` into pieces that each need a bounded part of L `(points, width)`."""

    def divided(count: int) -> list[Piece]:
        runs = (slice(*ends) for ends in pairwise(len(index) * part // count for part in range(count + 1)))
        return [Piece(run, *compact(index[run], points)) for run in runs]

    def rows(pieces: list[Piece]) -> list[int]:
        return [len(piece.used) for piece in pieces]

    count = min(max(1, -(-len(index) * width // FEW_ENTRIES)), max(1, len(index)))
    while max(rows(pieces := divided(count))) * width > _MOST_ENTRIES and count < len(index):
        count = min(2 * count, len(index))
    while count > 1 and sum(rows(pieces)) > 1.25 * points:
        if max(rows(larger := divided(count := count // 2))) * width > _MOST_ENTRIES:
            break
        pieces = larger
    return pieces


class InducingLayout(Layout):
    """The terms of `sparse`, whose rows count among `rows`, with inducing points.

    Args:
        inducing: The points `(k, d)` themselves, or their rows in the data, as `points_at` takes them.
        shared: Whether the other ranks have the rest of the terms.
    """

    def __init__(self, rows: Tensor, sparse: SparseLayout, inducing: Tensor, shared: bool = False) -> None:
        self.rows, self.sparse, self.inducing, self.shared = rows, sparse, inducing, shared
        self.terms = rows[sparse.terms]

    @classmethod
    def around(cls, sparse: SparseLayout, inducing: Tensor) -> "InducingLayout":
        """Return the layout that adds `inducing` points to the terms of `sparse`."""
        positions = torch.arange(len(sparse.rows), device=sparse.rows.device)
        return cls(sparse.rows, sparse.with_rows(positions), inducing)

    @cached_property
    def pieces(self) -> list[Piece]:
        """The terms, divided so as to bound the memory."""
        return divide_terms(self.sparse.index, len(self.sparse.rows), len(self.inducing))

    def extra_points(self, x: Tensor) -> Tensor:
        return self.inducing if self.inducing.is_floating_point() else points_at(x, self.inducing)

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> "InducingFactor":
        features = InducingFeatures(kernel, x[len(noise) :], self.sparse.compiled)
        return InducingFactor(self, features, x[self.sparse.rows], noise[self.sparse.rows])

    def select(self, positions: Tensor) -> Layout:
        raise ValueError(NO_INDUCING_BATCHES)

    def sample(self, size: int) -> tuple[Layout, Tensor | float]:
        some, weight = self.sparse.sample(size)
        # The early terms are all in the sample. Taken first, they pin the inducing values down before the others count.
        order = np.argsort(some.ranks, kind="stable") if isinstance(weight, Tensor) else slice(None)
        some = SparseLayout(self.rows[some.rows], some.index[order], some.ranks[order], some.compiled)
        weight = weight[order] if isinstance(weight, Tensor) else weight
        if len(some.rows) * len(self.inducing) ** 2 > _CHEAP and some.index.shape[1] > _ENOUGH_NEIGHBORS:
            return some, weight
        return self.around(some, self.inducing), weight

    def share(self, number: int) -> Layout | None:
        if rank_count() == 1 or len(self.terms) < rank_count():
            return self if is_own(number) else None
        own = self.sparse.share(number)
        assert isinstance(own, SparseLayout)
        # Every rank keeps all the rows, so that a fault in the noise or the mean shows on all of them alike.
        return InducingLayout(self.rows, own, self.inducing, shared=True)


class InducingFactor(Factor):
    """For the points `x` and the `noise` at the rows of `layout.sparse`. The ranks' results add up to the whole."""

    def __init__(self, layout: InducingLayout, features: InducingFeatures, x: Tensor, noise: Tensor) -> None:
        self.layout, self.features, self.x = layout, features, x
        self._whole: Tensor | None = None  # L, if it is small enough to keep

        def solve(piece: Piece) -> tuple[Tensor, Tensor, Tensor]:
            weights, variance, left, local = piece.conditionals(features, x, noise, LEAST_PIVOT)
            self._whole = local if len(layout.pieces) == 1 else None
            return weights, variance, _Products.apply(left * variance.rsqrt()[:, None])

        with sharded(layout.shared):
            self.ranks = rank_count()
            with separately():
                parts, products = [], x.new_zeros(features.width, features.width)
                for piece in layout.pieces:
                    *rows, own = solve(piece) if len(layout.pieces) == 1 else recomputed(solve, piece, features.kernel)
                    parts.append(rows)
                    products = products + own
            self.root = checked_cholesky(summed(products) + torch.eye(features.width).to(x), 0.0)  # Of M
        weights, variance = map(torch.cat, zip(*parts, strict=True))
        self.sparse = SparseFactor(layout.sparse.index, weights, variance, features.compiled)

    def coefficients(self, values: Tensor) -> Tensor:
        """Return the mean `(k, r)` of u, given centred `values` `(n, r)` at the layout's rows."""
        sparse, rows = self.sparse, self.layout.sparse.rows
        scaled = sparse.innovations(values[rows]) / sparse.variance[:, None]
        with sharded(self.layout.shared):
            with separately():
                pulled = transposed_product(sparse.index, sparse.weights, scaled, len(rows))
                own = self.features.transposed_times(self.x, pulled) if self._whole is None else self._whole.T @ pulled
            return torch.cholesky_solve(summed(own), self.root)

    def whiten(self, values: Tensor) -> Tensor:
        # The squares are least at this u, so only second derivatives need to know how it moves.
        first_only = self.features.compiled and self.x.device.type == "cpu"
        with torch.set_grad_enabled(torch.is_grad_enabled() and not first_only):
            u = self.coefficients(values)
        explained = self.features.times(self.x, u) if self._whole is None else self._whole @ u
        return torch.cat([self.sparse.whiten(values[self.layout.sparse.rows] - explained), u / self.ranks**0.5])

    def deviance(self, values: Tensor) -> Tensor:
        logs = self.sparse.variance.log().sum() + 2 * self.root.diagonal().log().sum() / self.ranks
        return self.whiten(values).square().sum() + values.shape[1] * logs

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Condition each term on all the earlier ones, as a Kalman filter for u does."""
        sparse = self.sparse
        white = sparse.whiten(values[self.layout.sparse.rows])

        def blocks(piece: Piece) -> Iterable[tuple[Tensor, Tensor]]:
            local = self.features.at(self.x[piece.used]) if self._whole is None else self._whole
            rows = SparseFactor(piece.index, sparse.weights[piece.terms], sparse.variance[piece.terms], sparse.compiled)
            return zip(rows.whiten(local).split(BLOCK), white[piece.terms].split(BLOCK), strict=True)

        return conditioned_in_turn(chain.from_iterable(map(blocks, self.layout.pieces)), sparse.variance)


class _Products(torch.autograd.Function):
    """W'W, whose gradient takes one product rather than two."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(matrix)
        return matrix.T @ matrix

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> Tensor:
        return ctx.saved_tensors[0] @ (by_result + by_result.T)
