"""Exact means by conjugate gradients on the true covariance K, with an approximation as the preconditioner.

For any weights w, the exact mean at x is k(x)' w plus the exact mean given the leftover values y - K w. Conjugate
gradients make those all but zero, and the approximation predicts from what remains. A product with K takes n^2 values
of the kernel, but no memory.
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
from torchgrf.solvers.cross import covariance_times, dense_covariance

_PROBES = 15  # Points at which the exact variance is found as well.
_TOLERANCE = 1e-2  # The size of the leftover values, relative to that of the data, once both are whitened.
_VARIANCE_TOLERANCE = 0.03  # The relative error of a probe's variance.
_MOST_ITERATIONS = 60
_TILE = 1024  # Rows and columns of K that are held at once.

Operator = Callable[[Tensor], Tensor]  # On columns `(n, c)`


@dataclass(frozen=True)
class Refinement:
    """What is slow to find. A report keeps it, so that a posterior that is loaded need not iterate."""

    weights: Tensor  # (n, r)
    power: float  # Exact variances are the approximate ones times this power of their ratio to the prior's.


class RefinedPredictor(Predictor):
    """The exact means of a `problem`, with the approximate spread narrowed to suit them.

    Args:
        precondition: Multiplies by the inverse of an approximation to the data's covariance.
        approximate: Gives that approximation's predictor for a problem.
        probes: Points like those that will be predicted, of which it takes the first few.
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
        self.kernel, self.x = kernel, x = problem.kernel, problem.x
        values, probes = problem.residuals, probes[:_PROBES]
        prior = marginal_variance(kernel, probes)

        def times(columns: Tensor) -> Tensor:
            return _symmetric_product(kernel, x, columns) + problem.noise[:, None] * columns

        with separately():
            whole = _dots(values, precondition(values)).clamp(1e-290, len(x))  # Outliers must not loosen it.
            weights, left = torch.zeros_like(values), values
            if start is not None and start.weights.shape == values.shape:
                rest = values - times(start.weights.to(x))
                if (_dots(rest, precondition(rest)) < whole).all():
                    weights, left = start.weights.to(x), rest
            # A margin keeps rounding from setting a finished solve going again.
            if start is None or (_dots(left, precondition(left)) > 2 * _TOLERANCE**2 * whole).any():
                step, left, exact = _solve(times, precondition, left, whole, dense_covariance(kernel, x, probes), prior)
                weights, start = weights + step, None
            self.share_left = (_dots(left, precondition(left)) / whole).max().sqrt().item()
        self.rest = approximate(replace(problem, residuals=left))
        if start is None:
            ratio = self._ratio(probes, self.rest.moments(probes, False)[1][0].flatten()).log()
            gain = (self._ratio(probes, exact).log() - ratio) @ ratio / (ratio @ ratio).clamp_min(1e-290)
            start = Refinement(weights, max(gain.item(), 0.0))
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


def _symmetric_product(kernel: Kernel, x: Tensor, columns: Tensor) -> Tensor:
    """Return the covariance of `x` `(n, d)` times `columns` `(n, c)`. Each tile serves its mirror image too."""
    product, tiles = torch.zeros_like(columns), [slice(start, start + _TILE) for start in range(0, len(x), _TILE)]
    for number, rows in enumerate(tiles):
        for others in tiles[: number + 1]:
            tile = dense_covariance(kernel, x[rows], x[others])
            product[rows].addmm_(tile, columns[others])
            if others is not rows:
                product[others].addmm_(tile.T, columns[rows])
    return product


def _solve(
    times: Operator, precondition: Operator, values: Tensor, whole: Tensor, cross: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weights for `values` `(n, r)`, the leftover values, and the variances `(t,)` of the probes.

    Args:
        whole: The whitened sums of squares `(r,)` that the tolerance is relative to.
        cross: The covariances `(n, t)` of the data with the probes, which have these `prior` variances.
    """
    left, own = torch.cat([values, cross], dim=1), values.shape[1]
    solved, direction, previous = torch.zeros_like(left), torch.zeros_like(left), left.new_ones(())
    for _ in range(_MOST_ITERATIONS):
        eased = precondition(left)
        error, variance = _dots(left, eased), prior - _dots(cross + left[:, own:], solved[:, own:])
        if (error <= torch.cat([_TOLERANCE**2 * whole, _VARIANCE_TOLERANCE * variance + 1e-8 * prior])).all():
            break
        direction, previous = eased + error / previous * direction, error.clamp_min(1e-290)
        product = times(direction)
        curvature = _dots(direction, product)
        length = torch.where(curvature > 0, error / curvature, 0.0)
        solved, left = solved + length * direction, left - length * product
    return solved[:, :own].contiguous(), left[:, :own], variance
