"""Real numbers, with or without outliers, and positive amounts."""

import math

import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Interval
from scipy import special
from torch import Tensor

from torchgrf.model.likelihoods.built_in import BuiltIn, positive_property
from torchgrf.model.likelihoods.discrete import lognormal_moments
from torchgrf.model.likelihoods.family import refuse_rows

_LEAST_DF = 2.1  # At 2 the variance has no bound.


class Gaussian(BuiltIn):
    """The value f plus normal noise, for an output beside others that are not Gaussian."""

    name, parameter_names = "gaussian", ("variance",)
    variance = positive_property("variance", "The variance of the noise.")

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        return -((2 * math.pi * own[0]).log() + (y - f).square() / own[0]) / 2

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.log_density(y, mean, *own) - variance / own[0] / 2, (y - mean) / own[0], 1 / own[0]

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return y

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return y, own[0].sqrt()

    def start(self, noise: Tensor) -> None:
        self._start_at("variance", noise)

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return mean, variance + own[0]

    def predictive_log_density(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        return self.log_density(y, mean, variance + own[0])

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return special.ndtr((y - f) / np.sqrt(own[0]))

    def quantile(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        return mean + special.ndtri(share) * (variance + own[0]).sqrt()

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return generator.normal(f, np.sqrt(own[0]))


class Gamma(BuiltIn):
    """A positive amount with the mean m = exp(f) and the variance m^2 / `concentration`."""

    name, parameter_names, is_positive = "gamma", ("concentration",), True
    concentration = positive_property("concentration", "The gamma distribution's shape.")

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        expected = "gamma values must be positive. For amounts with zeros, use likelihood='tweedie'"
        refuse_rows(y <= 0, y, "y", expected)
        return y

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        return self.expectations(y, f, torch.zeros_like(y), *own)[0]

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (shape,), excess = own, y.log() - mean
        ratio = shape * (excess + variance / 2).exp()
        return shape * (shape.log() + excess) - ratio - y.log() - shape.lgamma(), ratio - shape, ratio

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return y.log()

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return y.log(), own[0].rsqrt()

    def start(self, noise: Tensor) -> None:
        self._start_at("concentration", (1 / noise + 1 / noise.sqrt()).clamp(0.01, 1e6))

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        level, spread, square = lognormal_moments(mean, variance)
        return level, spread + square / own[0]

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return special.gammainc(own[0], own[0] * np.exp(np.log(y) - f))

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return np.maximum(generator.gamma(own[0], np.exp(f) / own[0]), np.finfo(float).tiny)


class StudentT(BuiltIn):
    """The value f plus `scale` times noise from Student's t distribution, whose heavy tails allow for outliers."""

    name, parameter_names = "student_t", ("scale", "df")
    scale = positive_property("scale", "The size of the noise, outliers aside.")
    df = positive_property("df", f"The degrees of freedom, above {_LEAST_DF}. The fewer, the heavier the tails.")

    def _constraint(self, name: str) -> Interval:
        if name == "df":
            return GreaterThan(_LEAST_DF, transform=torch.exp, inv_transform=torch.log)
        return super()._constraint(name)

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        scale, df = own
        constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - scale.log()
        return torch.addcmul(constant, (df + 1) / -2, ((y - f) / (scale * df.sqrt())).square().log1p())

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return super().expectations(0 * y, mean - y, variance, *own)  # A large level then costs no digits.

    def _bend(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return y, own[0]

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return y

    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return y, own[0]

    def start(self, noise: Tensor) -> None:
        self._start_at("scale", (noise / 2).sqrt())
        self._start_at("df", torch.full_like(noise, 4.0))

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        scale, df = own
        return mean, variance + scale.square() * df / (df - 2)

    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return special.stdtr(own[1], (y - f) / own[0])

    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        return f + own[0] * generator.standard_t(own[1], f.shape)
