"""Minimising <S, P> - log det P + <weights, |P|> for a batch of problems, by ADMM.

The steps are those of the SPS paper (Lemmas 13 and 14). Its growing penalty stalls, and with few replicates the problem
is badly conditioned, so three things are added: variables are scaled to give P a unit diagonal, the step size balances
the two residuals, and Anderson's method extrapolates. None affects the certificate, which is the duality gap.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_MEMORY, _RELAXATION = 10, 1.8
_FIRST_STEP, _BALANCE = 1 / 12, 0.6
_RESCALE_AT, _CHECK_EVERY = (5, 15, 40, 100, 200, 400, 800), 5
MATRICES = 2 * _MEMORY + 20  # Alive at the peak.

Bounds = tuple[float, float] | None


class Solution(NamedTuple):
    """The matrices are `(b, n, n)`, and the rest `(b,)`."""

    precision: Tensor
    covariance: Tensor
    objective: Tensor
    gap: Tensor
    iterations: Tensor


@torch.no_grad()
def solve(
    sample: Tensor,
    weights: Tensor,
    bounds: Bounds,
    tolerance: float,
    max_iterations: int,
    start: Sequence[Tensor] | None = None,
) -> Solution:
    """Iterate on each problem `(b, n, n)` until its gap is at most `tolerance`, from a precision and a covariance."""
    state, history = _State(sample, weights, bounds, start), _Anderson(sample)
    result = Solution(
        sample * 0, sample * 0, sample[:, 0, 0] * 0, sample[:, 0, 0] * 0, torch.zeros(len(sample), device="cpu").long()
    )
    active, balance_at = torch.arange(len(sample), device="cpu"), 20
    for iteration in range(max_iterations + 1):
        if iteration % _CHECK_EVERY == 0 or iteration == max_iterations:
            found = state.certify(last_resort=iteration == max_iterations)
            done = (found[-1] <= tolerance).cpu() | (iteration == max_iterations)
            for whole, part in zip(result, found, strict=False):
                whole[active[done]] = part[done]
            result.iterations[active[done]] = iteration
            if done.all():
                break
            if done.any():
                active = active[~done]
                for each in (state, history):
                    vars(each).update({k: v[~done] for k, v in vars(each).items() if isinstance(v, Tensor)})
        before, residual = state.point, state.advance()
        if iteration + 1 in _RESCALE_AT:
            state.rescale()
            history.forget(slice(None))
        elif iteration >= balance_at:
            history.forget(state.balance(before))
            balance_at = iteration + max(20, iteration // 5)  # Ever more rarely, since each change costs the history.
        else:
            state.point = history.extrapolate(state.point, residual)
    return result


class _State:
    """In scaled variables P * scale, with `sample` and `weights` multiplied by the step 1 / rho.

    One matrix holds the iterate: `point` is the sparse precision Z plus the dual variable U, which is its clipped part.
    """

    def __init__(self, sample: Tensor, weights: Tensor, bounds: Bounds, start: Sequence[Tensor] | None) -> None:
        self.bounds, self.step = bounds, sample.new_full((len(sample), 1, 1), _FIRST_STEP)
        self.sample, self.weights, self.scale = sample * self.step, weights * self.step, torch.ones_like(sample)
        precision, covariance = start or _first_guess(sample, weights, bounds)
        self.dense = precision  # The last iterate of the other step, which is always positive definite.
        self.point = precision + (covariance - sample).clamp(-weights, weights) * self.step
        self._change(precision, self.point - precision)

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        dual = point.clamp(-self.weights, self.weights)
        return point - dual, dual

    def rescale(self) -> None:
        """Give the latest precision a unit diagonal."""
        self._change(*self._split(self.point))

    def _change(self, sparse: Tensor, dual: Tensor) -> None:
        diagonal = self.dense.diagonal(dim1=1, dim2=2)
        if self.bounds is not None:  # Bounds on eigenvalues survive only a common factor.
            diagonal = diagonal.log().mean(1, keepdim=True).exp().expand_as(diagonal)
        change = diagonal.rsqrt()[:, :, None] * diagonal.rsqrt()[:, None]
        self.sample, self.weights, self.scale = self.sample / change, self.weights / change, self.scale * change
        self.point, self.dense = sparse * change + dual / change, self.dense * change

    def advance(self) -> Tensor:
        """Take one step, and return the change in `point`."""
        sparse, dual = self._split(self.point)
        values, vectors = torch.linalg.eigh(sparse - dual - self.sample)
        step = self.step[:, 0]
        root = (values.square() + 4 * step).sqrt()
        values = torch.where(values > 0, (values + root) / 2, 2 * step / (root - values))  # Neither form cancels.
        if self.bounds is not None:
            values = values.clamp(*(bound * self.scale[:, :1, 0] for bound in self.bounds))
        half = vectors * values.sqrt()[:, None]
        self.dense = half @ half.mT
        residual = (self.dense - sparse).mul_(_RELAXATION)
        self.point = self.point + residual
        return residual

    def balance(self, before: Tensor) -> Tensor:
        """Shorten the step where the last move, from `before`, was mostly dual. Returns where it changed `(b,)`."""
        (sparse, dual), (old_sparse, old_dual) = self._split(self.point), self._split(before)
        moves = [torch.linalg.matrix_norm(move, keepdim=True) for move in (dual - old_dual, sparse - old_sparse)]
        ratio = (moves[1] * _BALANCE / moves[0]).nan_to_num(1.0)
        factor = ratio.sqrt().clamp(0.25, 4).where((ratio < 0.5) | (ratio > 2), 1.0)
        factor = (self.step * factor).clamp(1e-6, 1e2) / self.step
        self.step, self.sample, self.weights = self.step * factor, self.sample * factor, self.weights * factor
        self.point = sparse + dual * factor
        return factor.flatten() != 1

    def certify(self, last_resort: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A feasible precision, the covariance of the dual variable, the objective, and the gap between the two."""
        sparse, dual = self._split((self.point + self.point.mT) / 2)
        covariance = (self.sample + dual) / self.step
        if self.bounds is None:
            least = _log_det(covariance) + covariance.shape[-1]
        else:
            low, high = (bound * self.scale[:, :1, 0] for bound in self.bounds)
            values, vectors = torch.linalg.eigh(covariance)
            best = (1 / values.clamp_min(0)).clamp(low, high)
            least = (values * best - best.log()).sum(1).nan_to_num(-math.inf, -math.inf, -math.inf)
            covariance, sparse = (vectors / best[:, None]) @ vectors.mT, _squeezed(sparse, low, high)
        log_det = _log_det(sparse)
        if last_resort:
            sparse = sparse.where(log_det.isfinite()[:, None, None], self.dense)
            log_det = _log_det(sparse)
        value = (self.sample * sparse + self.weights * sparse.abs()).sum((1, 2)) / self.step.flatten() - log_det
        unscaled = value + self.scale.diagonal(dim1=1, dim2=2).log().sum(1)
        return sparse / self.scale, covariance * self.scale, unscaled, (value - least).clamp_min(0)


def _first_guess(sample: Tensor, weights: Tensor, bounds: Bounds) -> tuple[Tensor, Tensor]:
    """A diagonal precision, from the covariance that shrinks all correlations alike as far as `weights` allow."""
    diagonal = torch.eye(sample.shape[-1], dtype=torch.bool, device=sample.device)
    room = (weights / sample.abs()).nan_to_num(1.0).masked_fill(diagonal, 1.0).amin((1, 2), keepdim=True)
    covariance = torch.where(diagonal, sample + weights, (1 - room) * sample)
    variance = covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-300)
    lower, failed = torch.linalg.cholesky_ex(covariance + 1e-9 * variance.diag_embed())
    lower = lower.where(failed[:, None, None] == 0, variance.sqrt().diag_embed())
    precision = torch.cholesky_inverse(lower).diagonal(dim1=1, dim2=2)
    return (precision if bounds is None else precision.clamp(*bounds)).diag_embed(), covariance


def _log_det(matrix: Tensor) -> Tensor:
    lower, failed = torch.linalg.cholesky_ex(matrix)
    return (2 * lower.diagonal(dim1=1, dim2=2).log().sum(1)).where(failed == 0, -math.inf)


def _squeezed(matrix: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`matrix` with its spectrum mapped linearly into [low, high], which keeps its zeros."""
    ends = torch.linalg.eigvalsh(matrix)[:, [0, -1]]
    inside = ends.clamp(low, high)
    slope = (inside.diff() / ends.diff()).nan_to_num(1.0)
    return slope[:, :, None] * matrix + (inside[:, :1] - slope * ends[:, :1]).expand(-1, matrix.shape[-1]).diag_embed()


class _Anderson:
    """Combines the last few iterates so that their residuals cancel as far as they can."""

    def __init__(self, like: Tensor) -> None:
        count, size = len(like), like[0].numel()
        self.moves, self.changes = like.new_zeros(count, _MEMORY, size), like.new_zeros(count, _MEMORY, size)
        self.gram, self.slot = like.new_zeros(count, _MEMORY, _MEMORY), 0
        self.point, self.residual = like.new_zeros(2, count, size)
        self.size = like.new_full((count,), math.inf)  # Of the last residual; infinite where there is none.

    def forget(self, members: Tensor | slice) -> None:
        """Start afresh for these `members`, whose iteration has changed."""
        self.changes[members], self.gram[members], self.size[members] = 0.0, 0.0, math.inf

    def extrapolate(self, point: Tensor, residual: Tensor) -> Tensor:
        """A better next iterate than `point` `(b, n, n)`, to which a plain step of `residual` has just led."""
        shape, point, residual = point.shape, point.flatten(1), residual.flatten(1)
        size = residual.norm(dim=1)
        if (worse := size > 3 * self.size).any():  # Plain steps never raise the residual, so go back to the last.
            point = torch.where(worse[:, None], self.point, point)
            self.forget(worse)
        self.slot = slot = (self.slot + 1) % _MEMORY
        torch.sub(point, self.point, out=self.moves[:, slot])
        torch.mul(residual - self.residual, self.size.isfinite()[:, None], out=self.changes[:, slot])
        products = torch.stack([self.changes[:, slot], residual], dim=1) @ self.changes.mT
        self.gram[:, slot] = self.gram[:, :, slot] = products[:, 0]
        ridge = 1e-8 * self.gram.diagonal(dim1=1, dim2=2) + 1e-12 * size[:, None].square() + 1e-200
        shares = torch.linalg.solve(self.gram + ridge.diag_embed(), products[:, 1])
        self.point, self.residual, self.size = point, residual, size.masked_fill(worse, math.inf)
        return torch.baddbmm(point[:, None], shares[:, None], self.moves, alpha=-1).reshape(shape)
