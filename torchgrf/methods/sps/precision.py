"""Stage I for any covariance matrix: the graphical lasso with a weight for each entry.

The steps are those of the SPS paper (Lemmas 13 and 14). Its growing penalty stalls, and with few replicates the problem
is badly conditioned, so three things are added: variables are scaled to give P a unit diagonal, the step size balances
the two residuals, and Anderson's method extrapolates. None affects the certificate, which is the duality gap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import NumericalError, check_count, check_positive, warn
from torchgrf.kernels.radial import is_symmetric
from torchgrf.numerics.memory import check_dense

_MEMORY, _RELAXATION = 10, 1.8
_FIRST_STEP, _BALANCE = 1 / 12, 0.6
_RESCALE_AT, _CHECK_EVERY = (5, 15, 40, 100, 200, 400, 800), 5
MATRICES = 2 * _MEMORY + 20  # Alive at the peak.

Bounds = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class SparsePrecision:
    """The result of `sparse_precision`.

    Attributes:
        precision: The estimate, `(..., n, n)`, as a dense tensor that has exact zeros.
        covariance: Its inverse, `(..., n, n)`, to within the gap. It comes from the solver's dual solution, and is more
            accurate than what you would get by inverting `precision`.
        gap: The duality gap, which means that the objective at `precision` is at most this far above its minimum. For a
            batch it is a tensor with the batch's shape.
        iterations: The number of steps that were taken. For a batch it is a tensor with the batch's shape.
        converged: Whether every gap met the tolerance.
    """

    precision: Tensor
    covariance: Tensor
    gap: Any
    iterations: Any
    converged: bool


def sparse_precision(
    covariance: Any,
    penalty: Any,
    *,
    bounds: tuple[float, float] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 10_000,
    start: SparsePrecision | None = None,
) -> SparsePrecision:
    r"""Estimate a sparse inverse of a covariance matrix, by the graphical lasso with a weight for each entry.

    For the sample covariance $S$ and the penalties $W$, it finds

    $$
    \hat P = \arg\min_P\; \operatorname{tr}(S P) - \log \det P + \sum_{ij} W_{ij} \lvert P_{ij} \rvert.
    $$

    A zero in $\hat P$ says that two variables are independent given all the others. The solver is the alternating
    direction method of multipliers (ADMM), and the result is not differentiable. This is stage I of `SPS`. See Davanloo
    Tajbakhsh, Aybat and del Castillo, *On the Theoretical Guarantees for Parameter Estimation of Gaussian Random Field
    Models*.

    Args:
        covariance: A sample covariance, `(n, n)`, or a batch of them, `(..., n, n)`. It may be singular.
        penalty: One number for every entry, or symmetric weights, `(..., n, n)`. One number penalises the diagonal too,
            unlike in scikit-learn. Pass a matrix with a zero diagonal to leave that free.
        bounds: A lower and an upper limit on the eigenvalues of the result. The lower may be 0, and the upper infinite.
        tolerance: The solver stops when the objective is certain to be within this of its minimum.
        max_iterations: The largest number of steps to take. Reaching it gives a warning.
        start: An earlier result of the same shape to start from, such as that for a similar penalty.

    Returns:
        A `SparsePrecision`, with the `precision`, its inverse `covariance`, and how the solver ended.

    Examples:
        >>> covariance = [[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]]
        >>> grf.sparse_precision(covariance, penalty=0.15).precision != 0
        tensor([[ True,  True, False],
                [ True,  True,  True],
                [False,  True,  True]])
    """
    sample = as_tensor("covariance", covariance).detach()
    weights, bounds = as_tensor("penalty", penalty, sample.device).detach(), read_bounds(bounds)
    check_positive("tolerance", tolerance)
    check_count("max_iterations", max_iterations, 1)
    if not sample.numel() or not is_symmetric(sample) or (sample.diagonal(dim1=-2, dim2=-1) < 0).any():
        raise ValueError(
            f"covariance must be finite and symmetric, (n, n) or (..., n, n), with no negative variance; the one of "
            f"shape {tuple(sample.shape)} is not. From data (N, n), compute it as data.T @ data / N."
        )
    fits = not weights.ndim or (
        weights.shape[-2:] == sample.shape[-2:] and weights.shape[:-2] in ((), sample.shape[:-2])
    )
    if not fits or not is_symmetric(weights := weights.expand_as(sample)) or (weights < 0).any():
        raise ValueError(
            f"penalty must be one number or symmetric weights {tuple(sample.shape)}, finite and not negative; got "
            f"shape {tuple(weights.shape)} with least entry {weights.min():g}."
        )
    if start is not None and not (isinstance(start, SparsePrecision) and start.precision.shape == sample.shape):
        raise ValueError(f"start must be an earlier result of sparse_precision, with shape {tuple(sample.shape)}.")
    shape, size = sample.shape, sample.shape[-1]
    check_dense("sparse_precision", size, MATRICES * shape[:-2].numel(), "Solve fewer or smaller blocks at once.")
    sample, weights = ((matrix + matrix.mT).reshape(-1, size, size) / 2 for matrix in (sample, weights))
    if bounds is None or bounds[1] == math.inf:
        _check_solvable(sample, weights)
    warm = None if start is None else [each.reshape(sample.shape) for each in (start.precision, start.covariance)]
    found = solve(sample, weights, bounds, tolerance, max_iterations, warm)
    if not found.gap.isfinite().all():
        raise NumericalError(
            f"No solution was certified in max_iterations={max_iterations}. There is none if covariance is indefinite "
            "by more than the penalty can make up; raise the penalty or max_iterations, or give an upper bound."
        )
    if not (converged := bool((found.gap <= tolerance).all())):
        warn(
            f"sparse_precision reached max_iterations={max_iterations} at a duality gap of {found.gap.max():.3g}. "
            "Raise that or tolerance, or pass the result as start to go on."
        )
    gap, iterations = (each.reshape(shape[:-2]) if len(shape) > 2 else each.item() for each in found[-2:])
    return SparsePrecision(found.precision.reshape(shape), found.covariance.reshape(shape), gap, iterations, converged)


def read_bounds(bounds: Any) -> Bounds:
    """Return the checked limits on eigenvalues, or `None` if they limit nothing."""
    if bounds is None:
        return None
    values = as_tensor("bounds", bounds)
    if values.shape != (2,) or not (0 <= values[0] <= values[1] and values[0] < math.inf and values[1] > 0):
        raise ValueError(f"bounds must be (a, b) with 0 <= a <= b; use 0 or math.inf for no limit. Got {bounds!r}.")
    low, high = values.tolist()
    return None if (low, high) == (0, math.inf) else (low, high)


def _check_solvable(sample: Tensor, weights: Tensor) -> None:
    """Refuse the plain cases in which the objective has no minimum."""
    variance, unpenalised = (sample + weights).diagonal(dim1=1, dim2=2), ~weights.flatten(1).any(1)
    scale = variance[unpenalised].rsqrt()
    if (
        not variance.all()
        or (torch.linalg.eigvalsh(sample[unpenalised] * scale[:, :, None] * scale[:, None]) < 1e-13).any()
    ):
        raise ValueError(
            "covariance is singular where the penalty is zero, so the precision would be infinite. Give a positive "
            "penalty, on the diagonal too, or an upper bound."
        )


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
        """Return a feasible precision, the dual variable's covariance, the objective, and the duality gap."""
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
        """Return a better next iterate than `point` `(b, n, n)`, to which a plain step of `residual` has just led."""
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
