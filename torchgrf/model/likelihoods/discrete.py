"""Classes and counts."""

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import softplus

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import Advice
from torchgrf.model.likelihoods.built_in import BuiltIn, positive_property
from torchgrf.model.likelihoods.family import read_classes, refuse_rows
from torchgrf.numerics.quadrature import clustered_rule, sigmoid_expectations

_MOMENT_NODES = 97
_LINEAR = 40  # From here on, softplus equals its argument to working precision.
_ROUNDING = 3e-7  # The relative error of a count that was worked out in float32, as from a proportion.
_MOST_RATE = 1e18  # That NumPy can draw from.


def read_counts(name: str, values: Tensor, remedy: str) -> Tensor:
    """Return `values` `(replicates, n, outputs)` as whole numbers. Refuse any that is negative or truly fractional."""
    whole = values.round() + 0.0  # Not a negative zero.
    bad = (whole < 0) | ((values - whole).abs() > (_ROUNDING * whole).clamp_max(1e-3))
    refuse_rows(bad, values, name, "counts must be whole numbers from 0. " + remedy)
    return whole


def lognormal_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, the variance and the mean square of exp(f) for a normal f."""
    level = (mean + variance / 2).exp()
    return level, level.square() * variance.expm1(), level.square() * variance.exp()


class Binomial(BuiltIn):
    """The number of successes in some `trials`, each of which has the probability sigmoid(f)."""

    name, takes_trials, is_discrete = "binomial", True, True

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        y = read_counts("y", y, "If y is a proportion, multiply it by trials and round it")
        expected = Advice("there cannot be more successes than trials. Check <trials|trials=> for those rows")
        refuse_rows(y > own[0], y, "y", expected)
        return y

    def row_parameters(self, output: Tensor, trials: Tensor | None) -> tuple[Tensor, ...]:
        return ((torch.ones_like(output, dtype=torch.float64) if trials is None else trials)[:, None],)

    def has_two_classes(self, *own: Tensor) -> bool:
        return bool((own[0] == 1).all())

    def log_prob(self, y: Any, f: Any, trials: Any = 1) -> Tensor:
        """Return the log probability of `y` successes in `trials` given `f`. Their shapes broadcast."""
        return self.log_density(as_tensor("y", y), as_tensor("f", f), as_tensor("trials", trials))

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        (trials,) = own
        ways = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        return torch.addcmul(ways, y, f) - trials * softplus(f, threshold=_LINEAR)

    def derivatives(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        chance, slope = sigmoid_expectations(mean, variance)
        slope, curvature = self._mended((y - own[0] * chance, own[0] * slope), y, mean, variance, *own)
        return slope, curvature

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return (y + 0.5).log() - ((own[0] - y).clamp_min(0) + 0.5).log()

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return self.working_values(y, *own), (1 / (y + 0.5) + 1 / ((own[0] - y).clamp_min(0) + 0.5)).sqrt()

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        (trials,), stddev = own, variance.clamp_min(1e-18).sqrt()
        nodes, log_weights = clustered_rule(mean, stddev, 0 * mean, stddev.clamp_max(2.0), _MOMENT_NODES)
        weights, chances = log_weights.exp(), nodes.sigmoid()
        success, failure = ((weights * part).sum(1, keepdim=True) for part in (chances, (-nodes).sigmoid()))
        spread = (weights * (chances - success).square()).sum(1, keepdim=True)
        return trials * success.clamp_max(1.0), trials * success * failure + trials * (trials - 1) * spread

    def mean_given(self, f: Tensor, *own: Tensor) -> Tensor:
        return own[0] * f.sigmoid()

    def predictive_log_density(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        if not self.has_two_classes(*own):
            return super().predictive_log_density(y, mean, variance, *own)
        return self.moments((2 * y - 1) * mean, variance, *own)[0].clamp_min(1e-300).log()

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return np.where(y < own[0], special.betainc(np.maximum(own[0] - y, 1), y + 1, special.expit(-f)), 1.0)

    def _bracket(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        if self.has_two_classes(*own):
            answer = (self.moments(mean, variance, *own)[0] > 1 - share).to(mean)
            return answer - 1, answer
        lower, upper = super()._bracket(share, mean, variance, *own)
        return lower, upper.minimum(own[0])

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return generator.binomial(own[0].astype(np.int64), special.expit(f))


class Bernoulli(Binomial):
    """One of two classes. Class 1 has the probability sigmoid(f)."""

    name, takes_trials = "bernoulli", False

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        return read_classes(y)


class WeightedBernoulli(Binomial):
    """One of two classes, which counts as often as its `trials` say. Its y is 0, or else the `trials`."""

    name = "weighted_bernoulli"

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        return y


class Poisson(BuiltIn):
    """A count whose mean and variance are exp(f)."""

    name, is_discrete = "poisson", True

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        return read_counts(
            "y", y, Advice("For a rate, pass the count as <y> and the logarithm of the exposure as <offset|offset=>")
        )

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        return y * f - f.exp() - (y + 1).lgamma()

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = (mean + variance / 2).exp()
        return y * mean - rate - (y + 1).lgamma(), y - rate, rate

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return (y + 0.5).log()

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return self.working_values(y), (y + 0.5).rsqrt()

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        level, spread, _ = lognormal_moments(mean, variance)
        return level, level + spread

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return special.gammaincc(y + 1, np.exp(f))

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return generator.poisson(np.exp(np.minimum(f, np.log(_MOST_RATE))))


class NegativeBinomial(Poisson):
    """A count with the mean m = exp(f) and the variance m + m^2 / `concentration`."""

    name, parameter_names = "negative_binomial", ("concentration",)
    concentration = positive_property("concentration", "The larger it is, the closer the counts are to Poisson's.")
    expectations = BuiltIn.expectations

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        (size,) = own
        ways, odds = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma(), f - size.log()
        return torch.addcmul(ways, y, odds) - (y + size) * softplus(odds, threshold=_LINEAR)

    def derivatives(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        odds, both = mean - own[0].log(), y + own[0]
        lesser, rise = sigmoid_expectations(-odds.abs(), variance)  # The chance that is near 1 would lose its digits.
        found = torch.where(odds < 0, y - both * lesser, both * lesser - own[0]), both * rise
        slope, curvature = self._mended(found, y, mean, variance, *own)
        return slope, curvature

    def _bend(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return own[0].log(), torch.full_like(y, 2.0)

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return self.working_values(y), (1 / (y + 0.5) + 1 / own[0]).sqrt()

    def start(self, noise: Tensor) -> None:
        self._start_at("concentration", (1 / noise).clamp(0.1, 1e4))

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        level, spread, square = lognormal_moments(mean, variance)
        return level, level + spread + square / own[0]

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return special.betainc(own[0], y + 1, special.expit(np.log(own[0]) - f))

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        factors = generator.gamma(np.broadcast_to(own[0], f.shape)) / own[0]
        return super()._draw(generator, f + np.log(np.maximum(factors, 1e-300)))
