"""Amounts that are often exactly zero."""

import numpy as np
import torch
from gpytorch.constraints import Interval
from scipy import special
from torch import Tensor

from torchgrf.model.likelihoods.built_in import BuiltIn, positive_property
from torchgrf.model.likelihoods.discrete import lognormal_moments
from torchgrf.model.likelihoods.family import refuse_rows

_POWERS = 1.02, 1.98  # Nearer to 1 the density is a comb, and nearer to 2 its series is long.
_TERMS, _REACH = 40, 8.0  # Of the series, and how many standard deviations of its terms' index they span each way
_MOST_EVENTS = 1e12


class Tweedie(BuiltIn):
    """An amount with the mean m = exp(f) and the variance `dispersion` times m to the `power`.

    It is the sum of a Poisson number of gamma amounts. See Dunn and Smyth, Series Evaluation of Tweedie Exponential
    Dispersion Model Densities.
    """

    name, parameter_names, is_positive = "tweedie", ("power", "dispersion"), True
    power = positive_property("power", "Between 1, which is like a count, and 2, which is like a gamma amount.")
    dispersion = positive_property("dispersion", "The variance of an amount whose mean is 1.")

    def _constraint(self, name: str) -> Interval:
        return Interval(*_POWERS) if name == "power" else super()._constraint(name)

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        refuse_rows(y < 0, y, "y", "Tweedie amounts cannot be negative. Drop or repair those rows")
        return y

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        return _log_series(y, *own) + _exponent(y, f, torch.zeros_like(y), *own)[0]

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level, slope, curvature = _exponent(y, mean, variance, *own)
        return level + _log_series(y, *own), slope, curvature

    def derivatives(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        _, slope, curvature = _exponent(y, mean, variance, *own)
        return slope, curvature

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        amounts = y[y > 0]  # A zero is taken for a small amount, in whatever unit.
        return y.where(y > 0, amounts.median() / 10 if len(amounts) else 1.0).log()

    def start_from_values(self, y: Tensor, output: Tensor) -> None:
        """Start the dispersion where a constant mean would give about as many zeros as `y` has."""
        if len(y):
            self._start_at("power", torch.full_like(self.raw_power.flatten(), 1.5))
            counts = output.bincount()
            level, zeros = (output.bincount(part).clamp_min(1e-3 * part.mean()) for part in (y, (y == 0).double()))
            events = -((zeros + 0.5) / (counts + 1)).log()
            dispersion = (level / counts.clamp_min(1)).clamp_min(1e-100) ** (2 - self.power) / (2 - self.power) / events
            self._start_at("dispersion", dispersion.detach())

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        (power, dispersion), (level, spread, _) = own, lognormal_moments(mean, variance)
        return level, spread + dispersion * (power * mean + power.square() * variance / 2).exp()

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        power, dispersion = own
        single = (dispersion * (2 - power)).log() / (2 - power)  # The f at which one event is expected
        return y.log().maximum(single - 2), (dispersion * y ** (power - 2)).sqrt().clamp_max(1.0)

    def _bracket(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        is_positive = self._predictive_cdf(0 * mean, mean, variance, *own) < share
        lower, upper = super()._bracket(share, mean, variance, *own)
        return lower * is_positive, upper * is_positive

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        rate, shape, scale = _compound(f, *own)
        if not y.any():
            return np.exp(-rate)
        first, stride = map(np.asarray, _counts(torch.from_numpy(rate), torch.from_numpy(np.sqrt(rate))))
        below, total = np.exp(-rate), np.exp(-rate)
        for term in range(_TERMS):
            count = first + term * stride
            chance = stride * np.exp(special.xlogy(count, rate) - rate - special.gammaln(count + 1))
            matters, total = chance > 1e-10, total + chance
            below[matters] += chance[matters] * special.gammainc((count * shape)[matters], (y / scale)[matters])
        return below / total

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        rate, shape, scale = _compound(f, *own)
        return generator.gamma(generator.poisson(rate) * shape, scale)


def _compound(f: np.ndarray, power: np.ndarray, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the expected number of events, and the shape and the scale of each one's amount."""
    f = f.clip(-300, 300)
    rate, shape = np.minimum(np.exp((2 - power) * f) / (dispersion * (2 - power)), _MOST_EVENTS), 1 / (power - 1) - 1
    return rate, shape, np.exp(f) / (rate * shape)


def _exponent(y: Tensor, mean: Tensor, variance: Tensor, power: Tensor, dispersion: Tensor) -> tuple[Tensor, ...]:
    """Return the `expectations` of the part of the log density that depends on f."""
    fall, rise = ((rate * mean + rate.square() * variance / 2).exp() / dispersion for rate in (1 - power, 2 - power))
    fall = y * fall.where(y > 0, 0.0)
    return fall / (1 - power) - rise / (2 - power), fall - rise, (power - 1) * fall + (2 - power) * rise


def _counts(center: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first count and the stride with which `_TERMS` counts cover a bell of this `center` and `spread`."""
    return (center - _REACH * spread).floor().clamp_min(1), (2 * _REACH * spread / _TERMS).ceil().clamp_min(1)


def _log_series(y: Tensor, power: Tensor, dispersion: Tensor) -> Tensor:
    """Return the rest of the log density, which is a sum over the number of events."""
    amount, shape = y.where(y > 0, 1.0)[..., None], (1 / (power - 1) - 1)[..., None]
    power, dispersion = power[..., None], dispersion[..., None]
    likeliest = (amount ** (2 - power) / (dispersion * (2 - power))).detach()
    first, stride = _counts(likeliest, (likeliest * (power.detach() - 1)).sqrt())
    counts = first + stride * torch.arange(_TERMS).to(first)
    each = shape * (amount / (power - 1)).log() - (1 + shape) * dispersion.log() - (2 - power).log()
    terms = counts * each - (counts + 1).lgamma() - (counts * shape).lgamma() + (stride / amount).log()
    return terms.logsumexp(-1) * (y > 0)
