"""What the library's own likelihoods share: parameters for each output, and quantiles from a distribution function."""

from abc import abstractmethod
from typing import Any, ClassVar

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Interval
from scipy.special import ndtri
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.compiling import as_array
from torchgrf.base.parameters import (
    LogScaled,
    get_positive,
    log_constraint,
    one_per_output,
    set_positive,
    try_setting,
    unset,
    waits,
)
from torchgrf.model.likelihoods.family import Family
from torchgrf.numerics.quadrature import clustered_rule

_CDF_NODES = 65
_MOST_STEPS = 200
_HUGE = 1e300
_CLOSE = 1e-7  # In standard normal quantiles.


def positive_property(name: str, meaning: str) -> Any:
    """Return a property for the parameter `raw_<name>`, which is documented as having this `meaning`."""
    text = f"{meaning} It has shape `()`, or `(p,)` for p outputs. Assign a number to set it."
    return property(
        lambda self: get_positive(self, name), lambda self, value: set_positive(self, name, value), doc=text
    )


class BuiltIn(gpytorch.Module, Family, LogScaled):
    """A likelihood that `RandomField` knows by name."""

    parameter_names: ClassVar[tuple[str, ...]] = ()
    is_discrete = False
    is_positive = False

    def __init__(self) -> None:
        super().__init__()
        for name in self.parameter_names:
            self.register_parameter(f"raw_{name}", unset())
            self.register_constraint(f"raw_{name}", self._constraint(name))
        self.double()

    def _constraint(self, name: str) -> Interval:
        return log_constraint()

    def bind(self, outputs: int) -> None:
        """Give each of these `outputs` parameters of its own."""
        for name in self.parameter_names:
            one_per_output(f"The likelihood's {name}", getattr(self, f"raw_{name}"), outputs)

    def _start_at(self, name: str, values: Tensor) -> None:
        if waits(self, name):
            try_setting(self, name, values.log().mean().exp() if getattr(self, name).numel() == 1 else values)

    def row_parameters(self, output: Tensor, trials: Tensor | None) -> tuple[Tensor, ...]:
        values = (get_positive(self, name).flatten() for name in self.parameter_names)
        return tuple((value[output] if len(value) > 1 else value.expand(len(output)))[:, None] for value in values)

    def log_prob(self, y: Any, f: Any) -> Tensor:
        """Return the log probability, or log density, of `y` given `f`. Their shapes broadcast, with outputs last."""
        return self.log_density(as_tensor("y", y), as_tensor("f", f), *(getattr(self, n) for n in self.parameter_names))

    @abstractmethod
    def _step(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        """Return about where in f the probability of a value above `y` rises, and over what width."""

    @abstractmethod
    def _cdf(self, y: np.ndarray, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        """Return the probability `(n, c)` of a value that is at most `y`, given `f`."""

    def _predictive_cdf(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        stddev = variance.sqrt().maximum(1e-9 * mean.abs() + 1e-100)
        center, width = self._step(y, *own)
        center, width = center.clamp(mean - 8 * stddev, mean + 8 * stddev), width.clamp(1e-4 * stddev, stddev)
        nodes, log_weights = clustered_rule(mean, stddev, center, width, _CDF_NODES)
        with np.errstate(over="ignore", divide="ignore"):
            shares = torch.from_numpy(self._cdf(*map(as_array, (y, nodes, *own)))).to(mean)
        return (shares * log_weights.exp()).sum(1, keepdim=True).clamp(0, 1)

    def shares_below(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        def at_most(values: Tensor) -> Tensor:
            if not (self.is_discrete or self.is_positive):
                return self._predictive_cdf(values, mean, variance, *own)
            return self._predictive_cdf(values.clamp_min(0), mean, variance, *own) * (values >= 0)

        if self.is_discrete:
            return at_most(y.ceil() - 1), at_most(y.floor())
        found = at_most(y)
        return found * (y > 0) if self.is_positive else found, found

    def _bracket(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        """Return a value below the quantile and one that is not, by Cantelli's inequality."""
        center, spread = self.moments(mean, variance, *own)
        # Behind a very wide latent value the moments overflow, although the quantiles need not.
        lower = (center - (spread * (1 - share) / share).sqrt()).nan_to_num(-_HUGE, _HUGE, -_HUGE)
        upper = (center + (spread * share / (1 - share)).sqrt()).nan_to_num(_HUGE, _HUGE)
        if self.is_discrete:
            return (lower.ceil() - 1).clamp_min(-1), upper.ceil()
        return lower.maximum((1e-100 * upper).clamp_max(1e-100)) if self.is_positive else lower, upper

    @torch.no_grad()
    def quantile(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        # False position, on scales on which the distribution function is nearly straight.
        lower, upper = self._bracket(share, mean, variance, *own)
        below, above = torch.full_like(lower, -torch.inf), torch.full_like(lower, torch.inf)
        rows, moved_upper = torch.arange(len(mean), device=mean.device), torch.zeros_like(lower, dtype=torch.bool)
        for _ in range(_MOST_STEPS):
            gap = upper[rows] - lower[rows]
            rows = rows[((gap > 1e-13 * upper[rows].abs()) & (gap > self.is_discrete))[:, 0]]
            if not len(rows):
                break
            place = (below[rows] / (below[rows] - above[rows])).where((above - below)[rows].isfinite(), 0.5)
            y = self._between(lower[rows], upper[rows], place)
            found = self._predictive_cdf(y, mean[rows], variance[rows], *(column[rows] for column in own))
            excess = torch.special.ndtri(found) - ndtri(share)
            high = excess >= 0
            kept = torch.where(high == moved_upper[rows], 0.5, 1.0)  # An end that keeps staying counts for less.
            hit = (excess.abs() < _CLOSE) & (not self.is_discrete)
            lower[rows], below[rows] = y.where(~high | hit, lower[rows]), excess.where(~high, kept * below[rows])
            upper[rows], above[rows] = y.where(high | hit, upper[rows]), excess.where(high, kept * above[rows])
            moved_upper[rows] = high
        return upper + 0.0  # Not a negative zero.

    def _between(self, lower: Tensor, upper: Tensor, place: Tensor) -> Tensor:
        """Return the possible value at this `place`, from 0 to 1, between two others."""
        if self.is_discrete:
            return ((lower + 2).log().lerp((upper + 2).log(), place).exp() - 2).round().clamp(lower + 1, upper - 1)
        return lower.log().lerp(upper.log(), place).exp() if self.is_positive else lower.lerp(upper, place)

    def draw(self, generator: np.random.Generator, f: Tensor, *own: Tensor) -> Tensor:
        return torch.from_numpy(self._draw(generator, *map(as_array, (f, *own)))).to(f)

    @abstractmethod
    def _draw(self, generator: np.random.Generator, f: np.ndarray, *own: np.ndarray) -> np.ndarray:
        """Return `draw` for arrays."""
