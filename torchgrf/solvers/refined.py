"""Exact means by conjugate gradients on the true covariance K, with an approximation as the preconditioner.

For any weights w, the exact mean at x is k(x)' w plus the exact mean given the leftover values y - K w. Conjugate
gradients make those all but zero, and the approximation predicts from what remains. A product with K takes n^2 values
of the kernel, but need not store them.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.sharding import separately
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor
from torchgrf.solvers.cross import covariance_times, dense_covariance, is_fused, symmetric_times

_PROBES = 11  # Points at which the exact variance is found as well.
_TOLERANCE = 0.03  # The size of the leftover values, relative to that of the data, once both are whitened.
_LEAST_GAIN = 0.01  # The share by which a step must lower a probe's variance for another to follow.
_ZERO = 1e-10  # A share of the prior's variance that rounding can explain.
_LOCAL = 500  # The data that a probe is first predicted from.
_MOST_STORED, _TILE = 22_000, 1024  # Points, which take 2 GB, and those whose covariances are found at once
_MOST_ITERATIONS = 60
_LEAST_POWER = -0.5  # A negative one widens the intervals.

Operator = Callable[[Tensor], Tensor]  # On columns `(n, c)`


@dataclass(frozen=True)
class Refinement:
    """What is slow to find. A report keeps it, so that a posterior that is loaded need not iterate."""

    weights: Tensor  # (n, r)
    power: float  # Exact variances are the approximate ones times this power of their ratio to the prior's.


class RefinedPredictor(Predictor):
    """The exact means of a `problem`, with the approximate spread rescaled to suit them.

    Args:
        precondition: Multiplies by the inverse of an approximation to the data's covariance.
        approximate: Gives that approximation's predictor for a problem.
        probes: Points like those that will be predicted, of which it takes the last few.
        start: An earlier result, if there is one. It need not be right.
    """

    def __init__(
        self,
        problem: KrigingProblem,
        precondition: Operator,
        approximate: Callable[[KrigingProblem], Predictor],
        probes: Tensor,
        start: Refinement | None = None,
    ) -> None:
        self.kernel, self.x = problem.kernel, (x := problem.x)
        values, probes = problem.residuals, probes[-_PROBES:]

        times = _multiplying(problem)
        with separately():
            whole = _dots(values, precondition(values)).clamp(1e-290, len(x))  # Outliers must not loosen it.
            weights, left = torch.zeros_like(values), values
            if start is not None and start.weights.shape == values.shape:
                rest = values - times(start.weights.to(x))
                if (_dots(rest, precondition(rest)) < whole).all():
                    weights, left = start.weights.to(x), rest
            # A margin keeps rounding from setting a finished solve going again.
            if start is None or (_dots(left, precondition(left)) > 2 * _TOLERANCE**2 * whole).any():
                cross, rough = _after_local_kriging(problem, probes)
                step, left, exact = _solve(times, precondition, left, whole, cross, rough)
                weights, start = weights + step, None
            self.share_left = (_dots(left, precondition(left)) / whole).max().sqrt().item()
        self.rest = approximate(replace(problem, residuals=left))
        if start is None:
            rough = self._ratio(probes, self.rest.moments(probes, False)[1][0].flatten())
            start = Refinement(weights, _power(rough, self._ratio(probes, exact)))
        self.refinement, self.jitter = Refinement(weights, start.power), self.rest.jitter

    def _ratio(self, x: Tensor, variance: Tensor) -> Tensor:
        """Return the `variance` `(k,)` of the points `x` as a share of the prior's."""
        return (variance / marginal_variance(self.kernel, x).clamp_min(1e-290)).clamp(1e-12, 1.0)

    def _narrowing(self, x: Tensor, matrices: Tensor) -> Tensor:
        """Return the factors `(b, s)` of the standard deviations in the covariances `(r, b, s, s)` of runs of `x`."""
        variance = matrices[0].diagonal(dim1=1, dim2=2)
        return self._ratio(x, variance.flatten()).reshape(variance.shape) ** (self.refinement.power / 2)

    def _narrowed(self, x: Tensor, matrices: Tensor) -> Tensor:
        factors = self._narrowing(x, matrices)
        return matrices * factors[:, :, None] * factors[:, None, :]

    def _known(self, x: Tensor) -> Tensor:
        return covariance_times(self.kernel, x, self.x, self.refinement.weights).T

    def is_pointwise(self) -> bool:
        return self.rest.is_pointwise()

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        mean, spread = self.rest.moments(x, joint, together)
        return self._known(x) + mean, self._narrowed(x, spread)

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        return self._known(x) + self.rest.means(x, joint, together)

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        return self._narrowed(x, self.rest.covariance(x, together)[:, None])[:, 0]

    def batch_covariance(self, x: Tensor, size: int, together: int = 1) -> Tensor:
        return self._narrowed(x, self.rest.batch_covariance(x, size, together))

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        mean, spread = self.rest.moments(x, True, together)
        deviations = self.rest.sample(x, count, generator, together) - mean
        return self._known(x) + mean + self._narrowing(x, spread).flatten() * deviations

    def with_data(self, more: KrigingProblem) -> Predictor | None:
        """What is surprising in the new values is passed on by the approximation alone."""
        rest = self.rest.with_data(replace(more, residuals=more.residuals - self._known(more.x).T))
        if rest is None:
            return None
        larger = copy.copy(self)
        larger.rest = rest
        return larger


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(0)


def _multiplying(problem: KrigingProblem) -> Operator:
    """Return the product with K. A kernel that is slow to evaluate is evaluated once, if there is room."""
    kernel, x, noise = problem.kernel, problem.x, problem.noise[:, None]
    if not is_stored(kernel, x):
        return lambda columns: symmetric_times(kernel, x, columns) + noise * columns
    runs = [slice(start, start + _TILE) for start in range(0, len(x), _TILE)]
    tiles = [(a, b, dense_covariance(kernel, x[a], x[b])) for k, a in enumerate(runs) for b in runs[: k + 1]]

    def times(columns: Tensor) -> Tensor:
        product = noise * columns
        for rows, others, tile in tiles:
            product[rows] += tile @ columns[others]
            if rows != others:
                product[others] += tile.T @ columns[rows]
        return product

    return times


def is_stored(kernel: Kernel, x: Tensor) -> bool:
    """Say whether the covariances of `x` `(n, d)` are held in memory while the means are found."""
    return len(x) <= _MOST_STORED and not is_fused(kernel, x)


def _power(rough: Tensor, exact: Tensor) -> float:
    """Return that of a `Refinement`, from some variances `(t,)` as shares of the prior's."""
    rough, exact = (shares[exact > 100 * _ZERO].log() for shares in (rough, exact))
    return max(((exact - rough) @ rough / (rough @ rough).clamp_min(1e-290)).item(), _LEAST_POWER)


def _after_local_kriging(problem: KrigingProblem, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the covariances `(n, t)` of the data with the errors of kriging from a few, and those errors' variances.

    Conjugate gradients would take long to get that far from the prior.
    """
    kernel, x = problem.kernel, problem.x
    cross, variance = dense_covariance(kernel, x, probes).clone(), marginal_variance(kernel, probes).clone()
    for number, near in enumerate(cross.abs().topk(min(_LOCAL, len(x)), dim=0).indices.T):
        own, ridge = cross[near, number], problem.noise[near] + _ZERO * variance[number]
        weights = torch.linalg.solve_ex(dense_covariance(kernel, x[near]) + ridge.diag(), own).result.nan_to_num(
            0, 0, 0
        )
        cross[:, number] -= covariance_times(kernel, x, x[near], weights[:, None])[:, 0]
        cross[near, number] -= problem.noise[near] * weights
        variance[number] -= weights @ (own + cross[near, number])
    return cross, variance.clamp_min(0)


def _solve(
    times: Operator, precondition: Operator, values: Tensor, whole: Tensor, cross: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights for `values` `(n, r)`, the leftover values, and the variances `(t,)` of the probes.

    Args:
        whole: The whitened sums of squares `(r,)` that the tolerance is relative to.
        cross: The covariances `(n, t)` of the data with the probes' errors, which have this `variance`.
    """
    left, own = torch.cat([values, cross], dim=1), values.shape[1]
    solved, direction, previous = torch.zeros_like(left), torch.zeros_like(left), left.new_ones(())
    gain = variance
    for _ in range(_MOST_ITERATIONS):
        eased = precondition(left)
        error = _dots(left, eased)
        is_open = torch.cat([error[:own] > _TOLERANCE**2 * whole, gain > _LEAST_GAIN * variance.abs()])
        if not is_open[:own].any() and 4 * is_open.sum() <= len(gain):  # A few slow probes are not worth the wait.
            break
        direction, previous = (eased + error / previous * direction) * is_open, error.clamp_min(1e-290)
        product = torch.zeros_like(direction)
        product[:, is_open] = times(direction[:, is_open])
        curvature = _dots(direction, product)
        length = torch.where(curvature > 0, error / curvature, 0.0)
        solved, left = solved + length * direction, left - length * product
        gain = (length * error)[own:]
        variance = variance - gain
    return solved[:, :own].contiguous(), left[:, :own], variance
