"""A Gaussian log-likelihood as a sum of terms, which belong to observed points. Methods differ in their `Layout`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgrf.base.arrays import check_column_names, read_matrix
from torchgrf.base.devices import HoldsData, device_of
from torchgrf.base.errors import NumericalError
from torchgrf.base.frames import column_names
from torchgrf.base.modules import restored_on_error
from torchgrf.base.sharding import own_part, rank_count, summed
from torchgrf.base.tasks import Tasks
from torchgrf.base.transforms import as_one_operation, refuse_transforms
from torchgrf.data.extras import read_covariates, read_noise_variance
from torchgrf.data.observations import CompleteData, Observations, Pattern, points_of, read_sites, without_exact_repeats
from torchgrf.data.sites import site_labels
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.geometry import places
from torchgrf.kernels.outputs import count_outputs
from torchgrf.kernels.stacked import unwarped
from torchgrf.model.field import RandomField, check_field, refuse_likelihood
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.reml import Restriction

_SPARE_LAYOUTS = 4  # Kept beyond those of the last call, so that alternating data sets cost nothing.
NO_RESTRICTED_BATCHES = "A restricted likelihood is not a sum of terms, so it has no minibatches. Use reml=False."


class Factor(ABC):
    """Each term's distribution given the values that it conditions on."""

    @abstractmethod
    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """For centred `values` `(k, r)`: each term's value less its conditional mean `(t, r)`; its variance `(t,)`."""

    def deviance(self, values: Tensor) -> Tensor:
        """Twice the negative log density of all terms together, bar the constant."""
        return deviance(*self.evaluate(values))

    def whiten(self, values: Tensor) -> Tensor:
        """From centred `values` V `(k, r)`, columns whose products with each other are V' K^-1 V."""
        innovations, variance = self.evaluate(values)
        return innovations * variance.rsqrt()[:, None]


class StoredFactor(Factor):
    """A factor small enough to keep, so that it is computed once for any number of values."""

    variance: Tensor  # (t,)

    @abstractmethod
    def innovations(self, values: Tensor) -> Tensor:
        """The first part of `evaluate`."""

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return self.innovations(values), self.variance


def deviance(innovations: Tensor, variance: Tensor) -> Tensor:
    """Twice the negative log density of `innovations` `(t, r)` with `variance` `(t,)`, bar the constant."""
    return (innovations.square().sum(1) / variance + innovations.shape[1] * variance.log()).sum()


class Layout(ABC):
    """Which values each term conditions on. It depends on no parameter."""

    rows: Tensor  # (k,), the rows of the data that the terms involve
    terms: Tensor  # (t,), the row that each term belongs to

    @abstractmethod
    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        """The factor for `noise` variances `(k,)` at `rows`. `x` holds those points, and then any `extra_points`."""

    def extra_points(self, x: Tensor) -> Tensor | None:
        """Return the points without values that the terms also involve, given all the data's points `x` `(n, d)`."""
        return None

    def deviance(self, kernel: Kernel, x: Tensor, noise: Tensor, values: Tensor) -> Tensor:
        """That of centred `values` `(k, r)` under a factor that nothing else needs."""
        return self.factor(kernel, x, noise).deviance(values)

    @abstractmethod
    def select(self, positions: Tensor) -> "Layout":
        """The layout of some of the terms."""

    def sample(self, size: int) -> tuple["Layout", Tensor | float]:
        """About `size` terms that are cheaper than all, with weights `(t, 1)` that make their sum unbiased."""
        return self, 1.0

    def share(self, number: int) -> "Layout | None":
        """The terms that fall to this rank, if any do, of the layout with this `number`."""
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
        """The factor at the field's present parameters."""
        return self.layout.factor(*self._arguments(field, jitter))

    def _arguments(self, field: RandomField, jitter: float) -> tuple[Kernel, Tensor, Tensor]:
        x = self.data.x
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
        """That of the group's own values under its `factor`."""
        return factor.deviance(self.data.residuals(field))

    def deviance_alone(self, field: RandomField, jitter: float) -> Tensor:
        """The same when the factor is not needed, which can be quicker."""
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
        """The positions of all terms of `rows` `(b,)`."""
        counts = self.starts[rows + 1] - self.starts[rows]
        offsets = (self.starts[rows + 1] - counts.cumsum(0)).repeat_interleave(counts)
        return self.order[offsets + torch.arange(len(offsets), device=rows.device)]


def negative_log_likelihood(
    field: RandomField, groups: list[TermGroup], deviances: list[Tensor], scale: float = 1.0
) -> Tensor:
    """`scale` times the summed terms of all ranks' `groups`, given their `deviances`, less the field's log prior."""
    constant = sum(group.count for group in groups) * math.log(2 * math.pi)
    own = torch.stack(deviances).sum() if deviances else torch.zeros((), dtype=torch.float64, device=device_of(field))
    value = summed(own + constant) * (scale / 2) - field.log_prior()
    if not value.isfinite():
        raise NumericalError(
            f"The negative log-likelihood is {value.item()}. Check that the variances suit the scale of y, "
            "and that each parameter lies where its prior has density."
        )
    return value


class Objective(HoldsData, ABC):
    """The negative log-likelihood of `field` at the sites `x`, as a function of the values there."""

    x: Tensor
    covariates: Tensor | None
    noise_variance: Tensor | None
    task: Tensor | None = None  # (n,), each row's output in long format
    data_names = (*HoldsData.data_names, "task")
    _fixed: frozenset[str] = frozenset()  # The parameters that were last seen to be held fixed
    _columns: tuple[str, ...] | None = None
    restricted = False  # Whether it is the restricted likelihood wherever the mean is at its optimum.

    def __init__(
        self, field: RandomField, x: Any, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> None:
        super().__init__()
        check_field(field)
        refuse_likelihood(field, "A loss")
        refuse_transforms("Building a loss")
        sites = read_sites(x, field)
        tasks = field.read_tasks(task, sites)
        outputs = 1 if tasks else count_outputs(field.kernel, sites.shape[1])
        inputs = {
            "x": (x, sites),
            "covariates": (covariates, read_covariates(covariates, sites)),
            "noise_variance": (noise_variance, read_noise_variance(noise_variance, sites, outputs)),
        }
        for name, (given, checked) in inputs.items():
            # A tensor that is being trained is kept as it is, so that its updates are seen.
            trained = isinstance(given, Tensor) and given.requires_grad
            vars(self)[name] = given if trained or checked is None else checked.clone()
        with restored_on_error(field):
            field.bind(sites, inputs["covariates"][1])
        if tasks:
            self.task, field.tasks = tasks.numbers, tasks.labels
        self.field, self._columns = field, column_names(x)
        self._fixed = frozenset(name for name, parameter in field.named_parameters() if not parameter.requires_grad)
        self._labels: np.ndarray | None = None
        self._layouts: dict[bytes, tuple[Layout, Owners]] = {}

    @abstractmethod
    def _layout(self, pattern: Pattern) -> Layout:
        """The layout of all terms of `pattern`, which has at least one row."""

    def _points(self) -> Tensor:
        return points_of(read_sites(self.x).detach(), self.field.outputs, self._tasks())

    def _tasks(self) -> Tasks | None:
        return None if self.task is None else Tasks(self.task, self.field.tasks)

    def _at_own_points(self, pattern: Pattern) -> Pattern:
        """Return `pattern` at the locations that the loss was built for, which decide what its terms condition on."""
        return Pattern(replace(pattern.data, x=self._points()), pattern.replicates, pattern.rows.clone())

    def steering(self, pattern: Pattern, layout: Layout) -> Layout:
        """Return the layout whose sample is to judge starting values and curvature for the `layout` of `pattern`."""
        return layout

    def guide(self, data: Observations, size: int) -> list[GuideTerms]:
        """Return about `size` terms whose information on the parameters of many tasks is like that of all."""
        return []

    def is_slow_to_arrange(self, data: Observations) -> bool:
        """Say whether `arrange` takes so long that starting values had better be judged by its `guide`."""
        return False

    @property
    def can_guide(self) -> bool:
        """Whether it has a `guide`."""
        return type(self).guide is not Objective.guide

    def move_sites(self, x: Tensor) -> None:
        """Take `x` `(n, d)` as the locations of the same rows. The conditioning sets follow at the next `refresh`."""
        self.x = x.detach()

    def refresh(self, distortion: float = 1.0) -> bool:
        """Choose again what the terms condition on, if the kernel's metric has changed by over `distortion`.

        Returns whether anything changed. Call it now and then while an anisotropy is being learned.
        """
        return False

    def defer(self) -> None:
        """Put off any choice that is dear, or that needs good parameters, until `decide` is called."""

    def decide(self, data: Observations, distortion: float) -> bool:
        """Near the optimum, make or review any deferred choices, and say whether the terms of `data` have changed."""
        return False

    def values_for_tolerance(self, values: int) -> int:
        """Return what a method's tolerance is multiplied by, for data with this many `values`."""
        return values

    def values_per_parameter(self) -> int:
        """Return how many values one of many tasks needs for each parameter of its own, to do without a prior."""
        return 8

    def decided(self) -> dict[str, Any]:
        """Return the values that it has chosen for any settings of its method that were left to it."""
        return {}

    def forward(self, y: Any, terms: Any = None, x: Any = None, *, noise_variance: Any = None) -> Tensor:
        """The summed negative log-likelihood, 2 pi term included, less the log density of any priors.

        Args:
            y: Values `(n,)` or `(replicates, n)`, with any outputs in a last axis unless the loss has a `task`. NaN
                is missing.
            terms: Row numbers `(b,)` of a minibatch. Their terms are scaled by n / b, which is unbiased
                for a uniformly drawn batch. `y` is still given whole.
            x: Locations `(n, d)` to use in place of the loss's own, with the same conditioning sets.
            noise_variance: Known error variances to use in place of the loss's own.
        """
        return as_one_operation(lambda *given: (self._value(*given),), self, y, terms, x, noise_variance)[0]

    def _mean(self, data: Observations) -> LeastSquares:
        """Tensors that `functional_call` puts in the parameters' place do not say which of those are held fixed."""
        named = dict(self.field.named_parameters())
        self._fixed = frozenset(
            name
            for name, p in named.items()
            if (not p.requires_grad if isinstance(p, nn.Parameter) else name in self._fixed)
        )
        return LeastSquares(self.field, data, [named[name] for name in self._fixed])

    def _value(self, y: Any, terms: Any, x: Any, noise_variance: Any) -> Tensor:
        check_column_names("x", x, self._columns)
        if x is not None and len(x := read_matrix("x", x, self.x.device)) != len(self.x):
            raise ValueError(f"x must have the {len(self.x)} rows that the loss was built for; got {len(x)}.")
        known = self.noise_variance if noise_variance is None else noise_variance
        extras = {"covariates": self.covariates, "noise_variance": known}
        self._expect(known, same_sites=x is None)
        data = Observations.read(self.x if x is None else x, y, self.field, self._tasks(), **extras)
        return self._evaluate(data, terms, same_sites=x is None)

    def _evaluate(self, data: Observations, terms: Any, same_sites: bool) -> Tensor:
        batch = None
        if terms is not None and self.restricted:
            raise ValueError(NO_RESTRICTED_BATCHES)
        if terms is not None:  # A site brings the terms of all its outputs.
            within = torch.arange(data.per_row, device=data.x.device)
            batch = (_read_terms(terms, data.sites)[:, None] * data.per_row + within).flatten()
        groups = []
        for pattern, layout, owners in self.arrange(data, same_sites):
            if batch is not None:
                layout = layout.select(owners.positions(batch))
            groups.append(TermGroup.of(layout, pattern))
        field = self.field

        def attempt(jitter: float) -> tuple[list[Tensor], list[Factor]]:
            if not self.restricted:
                return [group.deviance_alone(field, jitter) for group in groups], []
            factors = [group.factor(field, jitter) for group in groups]
            return [group.deviance(field, factor) for group, factor in zip(groups, factors, strict=True)], factors

        (deviances, factors), jitter = with_jitter(attempt)
        warn_of_jitter(jitter)
        value = negative_log_likelihood(field, groups, deviances, 1.0 if batch is None else len(data.x) / len(batch))
        if not self.restricted:
            return value
        blocks = [group.data for group in groups]
        return value + Restriction(self._mean(data), blocks)(blocks, [factor.whiten for factor in factors])

    def _expect(self, noise_variance: Any, same_sites: bool) -> None:
        """Take note of a call's known variances as they were given, and of whether it uses the loss's own sites."""

    def groups(self, data: Observations) -> list[TermGroup]:
        """All the terms of `data`."""
        return [TermGroup.of(layout, pattern) for pattern, layout, _ in self.arrange(data)]

    def arrange(self, data: Observations, same_sites: bool = True) -> list[tuple[Pattern, Layout, Owners]]:
        """Each pattern of gaps in `data`, with its layout and each row's terms in that."""
        if self.field.noise is None:
            if self._labels is None:
                self._labels = site_labels(places(self.field.point_kernel, self._points()))
            if same_sites or self._labels.max() + 1 < len(data.x):
                data = without_exact_repeats(data, self.field, self._labels if same_sites else None)
        arranged = []
        for pattern in data.observed_patterns():
            key = pattern.key
            self._layouts[key] = self._layouts.pop(key) if key in self._layouts else self._indexed_layout(pattern)
            arranged.append((pattern, *self._layouts[key]))
        for key in list(self._layouts)[: -len(arranged) - _SPARE_LAYOUTS]:
            del self._layouts[key]
        return arranged

    def forget_layouts(self) -> None:
        """Free the layouts. They are found again if they are needed."""
        self._layouts.clear()

    def _indexed_layout(self, pattern: Pattern) -> tuple[Layout, Owners]:
        with torch.inference_mode(False), torch.no_grad():  # It may be used for training later.
            layout = self._layout(self._at_own_points(pattern))
            return layout, Owners(layout.terms, len(pattern.data.x))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_layouts": {}}  # They are found again when they are needed.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_layouts": {}})  # Older pickles hold them.

    def _apply(self, fn: Any, recurse: bool = True) -> "Objective":
        if fn(torch.empty(0, device=self.x.device)).device != self.x.device:
            self._layouts.clear()
        return super()._apply(fn, recurse)


def _read_terms(terms: Any, x: Tensor) -> Tensor:
    if isinstance(terms, slice):
        terms = torch.arange(len(x))[terms]
    batch = (terms if isinstance(terms, Tensor) else torch.from_numpy(np.array(terms))).to(x.device)
    if batch.dtype == torch.bool and batch.shape == (len(x),):
        batch = batch.nonzero().flatten()
    if batch.ndim != 1 or not len(batch) or batch.is_floating_point() or batch.dtype == torch.bool:
        raise ValueError(f"terms must hold one or more row numbers; got shape {tuple(batch.shape)} of {batch.dtype}.")
    if batch.min() < 0 or batch.max() >= len(x):
        raise ValueError(f"terms must lie in 0 to {len(x) - 1}; got {int(batch.min())} to {int(batch.max())}.")
    return batch.long()
