"""A Gaussian log-likelihood as a sum of terms, which belong to observed points. Methods differ in their `Layout`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.errors import NumericalError
from torchgrf.base.modules import device_of
from torchgrf.base.sharding import own_part, rank_count, summed
from torchgrf.data.observations import CompleteData, Pattern
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.stacked import unwarped
from torchgrf.model.field import RandomField
from torchgrf.model.noise import CORRELATED


class Factor(ABC):
    """Each term's distribution given the values that it conditions on."""

    @abstractmethod
    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each term's centred `values` `(k, r)` less its conditional mean, `(t, r)`, and its variance `(t,)`."""

    def deviance(self, values: Tensor) -> Tensor:
        """Return twice the negative log density of all terms together, bar the constant."""
        return deviance(*self.evaluate(values))

    def whiten(self, values: Tensor) -> Tensor:
        """Return columns whose products with each other, for centred `values` V `(k, r)`, are V' K^-1 V."""
        innovations, variance = self.evaluate(values)
        return innovations * variance.rsqrt()[:, None]


class StoredFactor(Factor):
    """A factor small enough to keep, so that it is computed once for any number of values."""

    variance: Tensor  # (t,)

    @abstractmethod
    def innovations(self, values: Tensor) -> Tensor:
        """Return the first part of `evaluate`."""

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return self.innovations(values), self.variance


def deviance(innovations: Tensor, variance: Tensor) -> Tensor:
    """Return twice the negative log density of `innovations` `(t, r)` with `variance` `(t,)`, bar the constant."""
    return (innovations.square().sum(1) / variance + innovations.shape[1] * variance.log()).sum()


class Layout(ABC):
    """Which values each term conditions on. It depends on no parameter."""

    rows: Tensor  # (k,), the rows of the data that the terms involve
    terms: Tensor  # (t,), the row that each term belongs to
    takes_correlated_noise = False

    @abstractmethod
    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        """Return the factor for `noise` `(k,)` at `rows`. `x` holds those points, and then any `extra_points`."""

    def extra_points(self, x: Tensor) -> Tensor | None:
        """Return the points without values that the terms also involve, given all the data's points `x` `(n, d)`."""
        return None

    def with_groups(self, factor: Factor, field: RandomField) -> Factor:
        """Return its `factor` with the random intercepts of `field` added, if the rows have groups."""
        return factor

    def deviance(self, kernel: Kernel, x: Tensor, noise: Tensor, values: Tensor) -> Tensor:
        """Return the deviance of centred `values` `(k, r)` under a factor that nothing else needs."""
        return self.factor(kernel, x, noise).deviance(values)

    @abstractmethod
    def select(self, positions: Tensor) -> "Layout":
        """Return the layout of some of the terms."""

    def sample(self, size: int) -> tuple["Layout", Tensor | float]:
        """Return about `size` terms that are cheaper than all, with weights `(t, 1)` that make their sum unbiased."""
        return self, 1.0

    def share(self, number: int) -> "Layout | None":
        """Return the terms that fall to this rank, if any do, of the layout with this `number`."""
        if rank_count() == 1:
            return self
        positions = torch.arange(len(self.terms), device="cpu")[own_part(len(self.terms))]
        return self.select(positions) if len(positions) else None

    def regions(self, number: int) -> list["Layout"]:
        """Return the `share` in parts that are evaluated one by one, so as to bound the memory."""
        own = self.share(number)
        return [] if own is None else [own]


@dataclass(frozen=True)
class TermGroup:
    """A layout with its data: all that is needed to evaluate some terms."""

    layout: Layout
    data: CompleteData
    weight: Tensor | float = 1.0
    extra_points: Tensor | None = None

    @classmethod
    def of(cls, layout: Layout, pattern: Pattern, weight: Tensor | float = 1.0) -> "TermGroup":
        """Return `layout` with the data of `pattern`."""
        return cls(layout, pattern.at(layout.rows), weight, layout.extra_points(pattern.data.x))

    def factor(self, field: RandomField, jitter: float) -> Factor:
        """Return the factor at the field's present parameters."""
        return self.layout.with_groups(self.layout.factor(*self._arguments(field, jitter)), field)

    def _arguments(self, field: RandomField, jitter: float) -> tuple[Kernel, Tensor, Tensor]:
        x = self.data.x
        if field.noise_correlation is not None and not (
            self.layout.takes_correlated_noise and not isinstance(self.data.known_noise, Tensor)
        ):
            raise ValueError(CORRELATED)
        noise = field.noise_at(x) + self.data.known_noise
        kernel, x = unwarped(field.point_kernel, x if self.extra_points is None else torch.cat([x, self.extra_points]))
        if jitter:
            noise = noise + jitter * marginal_variance(kernel, x[: len(noise)])
        return kernel, x, noise

    @property
    def count(self) -> int:
        """The number of terms in all replicates."""
        return len(self.layout.terms) * self.data.values.shape[1]

    def deviance(self, field: RandomField, factor: Factor) -> Tensor:
        """Return the deviance of the group's own values under its `factor`."""
        return factor.deviance(self.data.residuals(field))

    def deviance_alone(self, field: RandomField, jitter: float) -> Tensor:
        """Return the `deviance` without its factor, which can be quicker."""
        if field.group_variance is not None:
            return self.deviance(field, self.factor(field, jitter))
        return self.layout.deviance(*self._arguments(field, jitter), self.data.residuals(field))


@dataclass(frozen=True)
class GuideTerms:
    """A sample of terms that each condition on a few points, by which an optimiser judges the curvature."""

    group: TermGroup
    index: np.ndarray  # (t, m + 1), into the group's points: the neighbours, padded with -1, and then the term's own


@dataclass(frozen=True)
class Owners:
    """The terms of a layout, by the row that they belong to."""

    terms: Tensor  # (t,), the row of each term
    rows: int

    @cached_property
    def order(self) -> Tensor:
        """The terms' positions `(t,)`, row by row."""
        return self.terms.argsort(stable=True)

    @cached_property
    def starts(self) -> Tensor:
        """Where each row's terms begin in `order`, `(n + 1,)`."""
        return pad(self.terms.bincount(minlength=self.rows).cumsum(0), (1, 0))

    def positions(self, rows: Tensor) -> Tensor:
        """Return the positions of all terms of `rows` `(b,)`."""
        counts = self.starts[rows + 1] - self.starts[rows]
        offsets = (self.starts[rows + 1] - counts.cumsum(0)).repeat_interleave(counts)
        return self.order[offsets + torch.arange(len(offsets), device=rows.device)]


def negative_log_likelihood(
    field: RandomField, groups: list[TermGroup], deviances: list[Tensor], scale: float = 1.0
) -> Tensor:
    """Return `scale` times the terms of all ranks' `groups`, given their `deviances`, less the log prior."""
    constant = sum(group.count for group in groups) * math.log(2 * math.pi)
    own = torch.stack(deviances).sum() if deviances else torch.zeros((), dtype=torch.float64, device=device_of(field))
    value = summed(own + constant) * (scale / 2) - field.log_prior()
    if not value.isfinite():
        raise NumericalError(
            f"The negative log-likelihood is {value.item()}. Check that the variances suit the scale of y, "
            "and that each parameter lies where its prior has density."
        )
    return value
