"""The posterior of each latent value by itself, and a safe way from one guess at it to the next."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.methods.variational.values import Values

_FIRST_SPREAD = 0.3  # In units.
_REACH = 2.0  # Of one step, in the logarithm of a variance, and in a mean's scale together with its unit.
_SATURATED = 0.1  # The share of its distance from the working value that counts towards a mean's scale.
_MOST_GROWTH = 20.0  # Of the likelihood's curvature in one step, once that outweighs the rest of the posterior.
_NEAR = 1.0  # The `distance` below which a step is extrapolated.
_CONVEX = 1e-6  # A negative curvature, over the slope squared, that is more than rounding.
_MOST_CUTS = 30
_MEMORY = 5
_WORSE = 1.5  # The growth of the residual at which the past is forgotten, and steps are damped.
_LEAST_DAMPING = 1 / 16


@dataclass(frozen=True)
class Marginals:
    """The posterior of the latent value behind each of k observations, offset and nugget included."""

    mean: Tensor  # (k,)
    variance: Tensor  # (k,)
    correction: Tensor  # (k,), the field's variance over that under the incomplete factor, as the probes last saw it

    @classmethod
    def first(cls, values: Values) -> "Marginals":
        """Return a guess from the data alone."""
        return cls(values.working + values.offset, (_FIRST_SPREAD * values.unit).square(), torch.ones_like(values.y))

    def to(self, device: torch.device | str) -> "Marginals":
        """Return a copy on `device`."""
        return Marginals(*(part.to(device) for part in vars(self).values()))


class Guesses:
    """The present `guess`, with the `slope` and the `curvature` `(k,)` that the likelihood has there."""

    def __init__(self, values: Values, guess: Marginals) -> None:
        self.values, self.guess, self.anderson = values, guess, Anderson()
        self.slope, self.curvature = values.derivatives(guess.mean, guess.variance)
        values.check_finite(self.slope + self.curvature, guess.mean)
        self._working = values.working + values.offset

    def _scale(self, found: Marginals) -> np.ndarray:
        """Return a change `(k,)` in each mean that matters. Far out on a flat side of the likelihood, it is large."""
        away = (self.guess.mean - self._working).abs().minimum((found.mean - self._working).abs())
        return np.sqrt(as_array(self.guess.variance.maximum(found.variance) + (_SATURATED * away).square()))

    def _residual(self, found: Marginals) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes `(2 k,)` in the means and the log variances, and weights that make them comparable."""
        changes = as_array(found.mean - self.guess.mean), np.log(as_array(found.variance / self.guess.variance))
        return np.concatenate(changes), np.concatenate([1 / self._scale(found), np.full(len(found.mean), 0.5)])

    def distance(self, found: Marginals) -> float:
        """Return the root mean square change in the means and the standard deviations, relative to their scale."""
        residual, weights = self._residual(found)
        return math.sqrt(np.square(weights * residual).sum() / len(found.mean))

    def advance(self, found: Marginals) -> None:
        """Move on to the next guess, given what a sweep `found` from this one."""
        guess, (residual, weights), count = self.guess, self._residual(found), len(found.mean)
        away = 2 * _SATURATED * (guess.mean - self._working)
        up = (
            _REACH
            * np.r_[np.sqrt(as_array(guess.variance + self.values.unit.square() + away.square())), np.ones(count)]
        )
        # Where the likelihood curves upwards, as at an outlier, nothing limits a step to where its slope still holds.
        is_convex = as_array(self.curvature < -_CONVEX * self.slope.square())
        up[:count][is_convex] = 2 * _REACH * np.sqrt(as_array(guess.variance))[is_convex]
        down = -np.r_[up[:count], 5 * up[count:]]  # A smaller variance does no harm.
        point = np.r_[as_array(guess.mean), np.log(as_array(guess.variance))]
        step = self.anderson.step(point, residual.clip(down, up), weights, self.distance(found) < _NEAR).clip(down, up)
        steps = torch.from_numpy(step).to(guess.mean).reshape(2, count)
        # A mean that is still moving is not known that well, and a heavy-tailed likelihood would lose sight of it.
        growth = torch.from_numpy(is_convex).to(steps)
        steps[1] = steps[1].maximum((steps[0].square() / guess.variance).log().minimum(growth))
        most = _MOST_GROWTH * self.curvature.maximum(1 / guess.variance.minimum(found.variance))
        for _ in range(_MOST_CUTS):
            self.guess = Marginals(guess.mean + steps[0], guess.variance * steps[1].exp(), found.correction)
            self.slope, self.curvature = self.values.derivatives(self.guess.mean, self.guess.variance)
            too_far = ~((self.curvature < most) & self.slope.isfinite())
            if not too_far.any():
                break
            steps = steps.where(~too_far, steps / 2)
        self.values.check_finite(self.slope + self.curvature, self.guess.mean)


class Anderson:
    """Extrapolates from the last few points and their residuals.

    See Walker and Ni, Anderson Acceleration for Fixed-Point Iterations. It avoids BLAS, whose idle threads spin.
    """

    def __init__(self) -> None:
        self.past: list[tuple[np.ndarray, np.ndarray]] = []
        self.damping = 1.0

    def step(self, point: np.ndarray, residual: np.ndarray, weights: np.ndarray, is_near: bool) -> np.ndarray:
        """Return the step to take from `point`, where the plain one is `residual`. All are `(n,)`.

        The `weights` put the entries of a residual on one scale. Unless the point `is_near` the fixed one, the
        iteration is too far from linear to extrapolate.
        """
        scaled = weights * residual
        if self.past and np.square(scaled).sum() > _WORSE**2 * np.square(weights * self.past[-1][1]).sum():
            self.past, self.damping = [], max(self.damping / 2, _LEAST_DAMPING)
        else:
            self.damping = min(1.0, 1.2 * self.damping)
        step = self.damping * residual
        self.past = self.past if is_near else []
        if self.past:
            changes = np.stack([weights * (residual - old) for _, old in self.past])
            products = np.einsum("in,jn->ij", changes, changes)
            shares = np.linalg.lstsq(products, np.einsum("in,n->i", changes, scaled), rcond=1e-10)[0]
            for share, (old_point, old) in zip(shares, self.past, strict=True):
                step -= share * (point - old_point + self.damping * (residual - old))
        # While residuals grow, as on the way to a distant point, extrapolation leads back to where they were small.
        if (weights * step * scaled).sum() <= 0:
            self.past, step = [], self.damping * residual
        self.past = [*self.past, (point, residual)][-_MEMORY:]
        return step
