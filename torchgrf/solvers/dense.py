"""Likelihood terms and kriging by one dense Cholesky factorisation."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.randomness import normal_draws
from torchgrf.base.sharding import is_own
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, covariance_matrix, in_chunks, marginal_variance
from torchgrf.kernels.stacked import outputs_of, site_covariance
from torchgrf.numerics.jitter import LEAST_PIVOT, PREDICTION_FLOOR, checked_cholesky, warn_of_jitter, with_jitter
from torchgrf.numerics.memory import check_dense, new_empty
from torchgrf.protocol.layout import Factor, Layout, StoredFactor
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor, split_moments
from torchgrf.solvers.clusters import are_many, clustered_moments
from torchgrf.solvers.cross import covariance_times, dense_covariance, rows_at_once

MATRICES = 8  # Alive at the peak of one value and gradient.
_LEAST_HALVED = 512
USE_VECCHIA = "Use Vecchia(neighbors=30), whose cost is linear in the number of points."


class DenseLayout(Layout):
    """Each term conditions on all earlier `rows`."""

    def __init__(self, rows: Tensor, positions: Tensor | None = None) -> None:
        self.rows, self.positions = rows, positions
        self.terms = rows if positions is None else rows[positions]

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        check_dense("An exact likelihood", len(x), MATRICES, USE_VECCHIA)
        return DenseFactor(_with_noise(kernel, x, noise), self.positions)

    def select(self, positions: Tensor) -> Layout:
        return DenseLayout(self.rows, positions)

    def share(self, number: int) -> Layout | None:
        return self if is_own(number) else None  # Some terms cost as much as all.


def _with_noise(kernel: Kernel, x: Tensor, noise: Tensor) -> Tensor:
    return _PlusDiagonal.apply(dense_covariance(kernel, x), noise)


class _PlusDiagonal(torch.autograd.Function):
    """Its backward pass copies nothing, where that of `diagonal_scatter` makes three matrices."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, diagonal: Tensor) -> Tensor:
        result = new_empty(matrix, *matrix.shape).copy_(matrix)
        result.diagonal().add_(diagonal)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor, Tensor]:
        return by_result, by_result.diagonal().clone()


class DenseFactor(StoredFactor):
    """The terms of a covariance `matrix`, or those at some `positions`."""

    def __init__(self, matrix: Tensor, positions: Tensor | None) -> None:
        self.matrix, self.lower = matrix, checked_cholesky(matrix, LEAST_PIVOT)
        self.positions = slice(None) if positions is None else positions
        self.variance = self.lower.diagonal()[self.positions].square()

    def innovations(self, values: Tensor) -> Tensor:
        whitened = torch.linalg.solve_triangular(self.lower, values, upper=False)
        return (whitened * self.lower.diagonal()[:, None])[self.positions]

    def deviance(self, values: Tensor) -> Tensor:
        if isinstance(self.positions, slice):
            return _Deviance.apply(self.matrix, self.lower.detach(), values)
        return super().deviance(values)


class _Deviance(torch.autograd.Function):
    """r log det K + tr(V' K^-1 V). Its adjoint takes a fraction of the work of the Cholesky factor's."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, lower: Tensor, values: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, lower, values)
        whitened = torch.linalg.solve_triangular(lower, values, upper=False)
        return 2 * values.shape[1] * lower.diagonal().log().sum() + whitened.square().sum()

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        matrix, lower, values = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative must see how the factor depends on the matrix.
            lower = torch.linalg.cholesky(matrix)
            inverse = torch.cholesky_inverse(lower).clone()
        else:
            inverse = _invert(lower, new_empty(lower, *lower.shape))
        whitened = torch.linalg.solve_triangular(lower, values, upper=False)
        solved = torch.linalg.solve_triangular(lower.T, whitened, upper=True)
        by_matrix = inverse.addmm_(solved, solved.T, beta=values.shape[1], alpha=-1)
        return by_matrix.mul_(by_result), None, 2 * by_result * solved


def _invert(lower: Tensor, out: Tensor) -> Tensor:
    """Write `cholesky_inverse` to `out` by halves, which leaves most of the work to quick matrix products."""
    if len(lower) <= _LEAST_HALVED:
        return out.copy_(torch.cholesky_inverse(lower).T)  # It is symmetric, and stored by columns.
    half = len(lower) // 2
    first, second = _invert(lower[:half, :half], out[:half, :half]), _invert(lower[half:, half:], out[half:, half:])
    weights = torch.linalg.solve_triangular(lower[:half, :half], lower[half:, :half], upper=False, left=False)
    between = out[half:, :half].addmm_(second, weights, beta=0, alpha=-1)
    first.addmm_(weights.T, between, alpha=-1)
    out[:half, half:] = between.T
    return out


class DensePredictor(Predictor):
    """Exact kriging."""

    def __init__(self, problem: KrigingProblem, jitter: float, with_noise: Callable[..., Tensor] = _with_noise) -> None:
        self.kernel, self.x = problem.kernel, problem.x
        check_dense("Exact prediction", len(self.x), 4, USE_VECCHIA)
        self.lower = self.x.new_empty(0, 0)
        if len(self.x):
            prior = marginal_variance(self.kernel, self.x)
            self.lower, self.jitter = with_jitter(
                lambda extra: checked_cholesky(
                    with_noise(self.kernel, self.x, problem.noise + extra * prior), LEAST_PIVOT
                ),
                jitter,
            )
        self.whitened = torch.linalg.solve_triangular(self.lower, problem.residuals, upper=False)

    def with_data(self, more: KrigingProblem) -> Predictor | None:
        check_dense("Exact prediction", len(self.x) + len(more.x), 4, USE_VECCHIA)
        loadings = self._loadings(more.x).T
        whole = _with_noise(self.kernel, more.x, more.noise + self.jitter * marginal_variance(self.kernel, more.x))
        corner, failed = torch.linalg.cholesky_ex(whole - loadings @ loadings.T)
        if failed or (corner.diagonal().square() <= LEAST_PIVOT * whole.diagonal()).any():
            return None  # More jitter is needed, on the old data too.
        whitened = torch.linalg.solve_triangular(corner, more.residuals - loadings @ self.whitened, upper=False)
        larger, old = copy.copy(self), len(self.x)
        larger.x = torch.cat([self.x, more.x])
        larger.whitened = torch.cat([self.whitened, whitened])
        larger.lower = self.lower.new_zeros(len(larger.x), len(larger.x)).T  # By columns, as LAPACK takes it.
        larger.lower[:old, :old] = self.lower
        larger.lower[old:] = torch.cat([loadings, corner], dim=1)
        return larger

    def _loadings(self, x: Tensor) -> Tensor:
        if not len(self.x):
            return x.new_zeros(0, len(x))
        return torch.linalg.solve_triangular(self.lower, dense_covariance(self.kernel, x, self.x).T, upper=False)

    def _moments(self, x: Tensor, joint: bool, together: int) -> MeanAndSpread:
        if are_many(x, self.x) and outputs_of(self.kernel) == 1:
            return split_moments(clustered_moments(self.kernel, self.x, self.lower, self._weights(), x), 1)

        def both(chunk: Tensor) -> Tensor:
            loadings = self._loadings(chunk).T
            sites = loadings.unflatten(0, (len(chunk) // together, together))
            explained = torch.stack([(sites * sites[:, output, None]).sum(2) for output in range(together)], dim=2)
            spread = site_covariance(self.kernel, chunk, together) - explained
            return torch.cat([loadings @ self.whitened, spread.flatten(0, 1)], dim=1)

        size = together * max(64, rows_at_once(self.kernel, self.x) // together)
        return split_moments(in_chunks(both, x.split(size), self.kernel), together)

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        if not len(self.x):
            return super().means(x, joint, together)
        return covariance_times(self.kernel, x, self.x, self._weights()).T

    def _weights(self) -> Tensor:
        """Return K^-1 times the residuals, `(n, r)`."""
        return torch.linalg.solve_triangular(self.lower.T, self.whitened, upper=True)

    def _joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples with Vecchia().")
        loadings = self._loadings(x)
        return self.whitened.T @ loadings, covariance_matrix(self.kernel, x) - loadings.T @ loadings

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        return self._joint(x)[1].expand(self.whitened.shape[1], -1, -1)

    def batch_covariance(self, x: Tensor, size: int, together: int = 1) -> Tensor:
        def within(chunk: Tensor) -> Tensor:
            loadings = self._loadings(chunk).T.unflatten(0, (-1, size))
            return (covariance(self.kernel, chunk.unflatten(0, (-1, size))) - loadings @ loadings.mT).flatten(0, 1)

        chunks = x.split(size * max(1, 4 * CHUNK_ENTRIES // (size * max(size, len(self.x)))))
        matrices = in_chunks(within, chunks, self.kernel).unflatten(0, (-1, size))
        return matrices.expand(self.whitened.shape[1], -1, -1, -1)

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        return dense_draws(*self._joint(x), marginal_variance(self.kernel, x), count, generator, self.jitter)


def dense_draws(
    mean: Tensor, matrix: Tensor, prior: Tensor, count: int, generator: torch.Generator, reported: float
) -> Tensor:
    """Return draws `(count, r, k)` about `mean` `(r, k)`. Warn of jitter (times `prior`) beyond the `reported`."""
    prior = prior.clamp_min(torch.finfo(prior.dtype).tiny)
    lower, jitter = with_jitter(
        lambda extra: checked_cholesky(
            matrix.diagonal_scatter(matrix.diagonal() + max(extra, PREDICTION_FLOOR) * prior), 0.0
        )
    )
    warn_of_jitter(jitter, reported)
    return mean + normal_draws(generator, mean, count, *mean.shape) @ lower.T
