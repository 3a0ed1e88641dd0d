"""The likelihood with inducing points.

The values are L u plus a Vecchia process, where u is standard normal. With B'B the precision of that process, u has the
precision M = I + (B L)'(B L) given the values, and M is a sum over the terms.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.recompute import recomputed
from torchgrf.base.sharding import is_own, rank_count, separately, sharded, summed
from torchgrf.numerics.jitter import LEAST_PIVOT, checked_cholesky
from torchgrf.protocol.objective import Factor, Layout
from torchgrf.solvers.inducing.features import InducingFeatures, Piece, divide_terms
from torchgrf.solvers.vecchia.layout import SparseFactor, SparseLayout
from torchgrf.solvers.vecchia.sparse import transposed_product

NO_INDUCING_BATCHES = (
    "With inducing points the likelihood is not a sum of terms, so it has no minibatches. Use all the data in each "
    "step, or use inducing=0."
)
_CHEAP = 1 << 27  # Points times inducing points squared, up to which a sample keeps the inducing points.
_ENOUGH_NEIGHBORS = 10  # For their terms alone to steer the optimiser.
_BLOCK = 256  # Terms that `evaluate` takes at once.


class InducingLayout(Layout):
    """The terms of `sparse`, whose rows count among `rows`, with inducing points.

    Args:
        inducing: The points `(k, d)` themselves, or their rows `(k,)` in the data.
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
        return self.inducing if self.inducing.is_floating_point() else x[self.inducing]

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
        """Each term given all the earlier ones, as a Kalman filter for u finds it."""
        sparse, width, results = self.sparse, self.features.width, []
        white = sparse.whiten(values[self.layout.sparse.rows])
        precision, pulled = torch.eye(width).to(white), white.new_zeros(width, white.shape[1])
        for piece in self.layout.pieces:
            local = self.features.at(self.x[piece.used]) if self._whole is None else self._whole
            rows = SparseFactor(piece.index, sparse.weights[piece.terms], sparse.variance[piece.terms], sparse.compiled)
            for loadings, block in zip(rows.whiten(local).split(_BLOCK), white[piece.terms].split(_BLOCK), strict=True):
                root = checked_cholesky(precision, 0.0)
                spread, known = (torch.linalg.solve_triangular(root, m, upper=False) for m in (loadings.T, pulled))
                lower = checked_cholesky(spread.T @ spread + torch.eye(len(block)).to(block), 0.0)
                left = torch.linalg.solve_triangular(lower, block - spread.T @ known, upper=False)
                results.append((left, lower.diagonal()))
                precision, pulled = precision + loadings.T @ loadings, pulled + loadings.T @ block
        left, scale = map(torch.cat, zip(*results, strict=True))
        scale = scale * sparse.variance.sqrt()
        return left * scale[:, None], scale.square()


class _Products(torch.autograd.Function):
    """W'W, whose gradient takes one product rather than two."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(matrix)
        return matrix.T @ matrix

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> Tensor:
        return ctx.saved_tensors[0] @ (by_result + by_result.T)
