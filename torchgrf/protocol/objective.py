"""The negative log-likelihood as a module, which arranges the terms of any values that it is called with."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.arrays import matched_by_name, read_matrix
from torchgrf.base.frames import column_names
from torchgrf.base.modules import HoldsData, restored_on_error
from torchgrf.base.tasks import Tasks, in_order_of
from torchgrf.base.transforms import as_one_operation, refuse_transforms
from torchgrf.data.extras import RawData, read_covariates, read_noise_variance
from torchgrf.data.groups import Effects, read_groups
from torchgrf.data.inputs import encoded, encoded_like_training, in_known_order
from torchgrf.data.observations import CompleteData, Observations, Pattern, points_of, read_sites, without_exact_repeats
from torchgrf.data.sites import site_labels
from torchgrf.kernels.description import places, search_coordinates
from torchgrf.kernels.radial import distortion
from torchgrf.kernels.stacked import count_outputs
from torchgrf.model.field import RandomField, check_field, refuse_likelihood
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.grouped import GroupedLayout
from torchgrf.protocol.layout import Factor, GuideTerms, Layout, Owners, TermGroup, negative_log_likelihood
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.reml import Restriction

_SPARE_LAYOUTS = 4  # Kept beyond those of the last call, so that alternating data sets cost nothing.
NO_RESTRICTED_BATCHES = "A restricted likelihood is not a sum of terms, so it has no minibatches. Use reml=False."


class Objective(HoldsData, ABC):
    """The negative log-likelihood of `field` at the sites `x`, as a function of the values there."""

    x: Tensor
    covariates: Tensor | None
    noise_variance: Tensor | None
    task: Tensor | None = None  # (n,), each row's output in long format
    group_codes: Tensor | None = None  # (n, c), see `data.groups`
    data_names = (*HoldsData.data_names, "task", "group_codes")
    _fixed: frozenset[str] = frozenset()  # The parameters that were last seen to be held fixed
    _columns: tuple[str, ...] | None = None
    # Returns about so many terms of some data whose information on the parameters of many tasks is like that of all.
    guide: Callable[[RandomField, Observations, int], list[GuideTerms]] | None = None
    takes_any_likelihood = False
    is_density = True  # Otherwise it has no value to report, and a sandwich gives its standard errors.
    restricted = False  # Whether it is the restricted likelihood wherever the mean is at its optimum.

    def __init__(
        self,
        field: RandomField,
        x: Any,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        groups: Any = None,
    ) -> None:
        super().__init__()
        check_field(field)
        field.check_decided()
        if not self.takes_any_likelihood:
            refuse_likelihood(field, "This loss")
        refuse_transforms("Building a loss")
        given = in_known_order(field, RawData(x, covariates=covariates, groups=groups))
        self._columns, given = column_names(given.x), encoded(field, given)
        x, covariates, groups = given.x, given.covariates, given.groups
        sites = read_sites(x, field)
        tasks = field.read_tasks(task, sites)
        outputs = 1 if tasks else count_outputs(field.kernel, sites.shape[1])
        noise_variance = in_order_of("noise_variance", noise_variance, field.output_order)
        inputs = {
            "x": (x, sites),
            "covariates": (covariates, read_covariates(covariates, sites)),
            "noise_variance": (noise_variance, read_noise_variance(noise_variance, sites, outputs)),
        }
        for name, (given, checked) in inputs.items():
            # A tensor that is being trained is kept as it is, so that its updates are seen.
            trained = isinstance(given, Tensor) and given.requires_grad
            vars(self)[name] = given if trained or checked is None else checked.clone()
        self.group_codes = read_groups(groups, sites)
        with restored_on_error(field):
            field.bind(sites, inputs["covariates"][1])
            field.bind_groups(self.group_codes)
        if tasks:
            self.task, field.tasks = tasks.numbers, tasks.labels
        self.field = field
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

    def at_own_points(self, pattern: Pattern) -> Pattern:
        """Return `pattern` at the locations that the loss was built for, which decide what its terms condition on."""
        return Pattern(replace(pattern.data, x=self._points()), pattern.replicates, pattern.rows.clone())

    def steering(self, pattern: Pattern, layout: Layout) -> Layout:
        """Return the layout whose sample is to judge starting values and curvature for the `layout` of `pattern`."""
        return layout

    def is_slow_to_arrange(self, data: Observations) -> bool:
        """Say whether `arrange` takes so long that starting values had better be judged by its `guide`."""
        return False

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

    def chosen_settings(self) -> dict[str, Any]:
        """Return the values that it has chosen for any settings of its method that were left to it."""
        return {}

    def forward(self, y: Any, terms: Any = None, x: Any = None, *, noise_variance: Any = None) -> Tensor:
        """Return the summed negative log-likelihood, 2 pi term included, less the log density of any priors.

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
        x = encoded_like_training(self.field, RawData(matched_by_name("x", x, self._columns)), {}).x
        if x is not None and len(x := read_matrix("x", x, self.x.device)) != len(self.x):
            raise ValueError(f"x must have the {len(self.x)} rows that the loss was built for; got {len(x)}.")
        known = self.noise_variance if noise_variance is None else noise_variance
        extras: dict[str, Any] = {"covariates": self.covariates, "noise_variance": known, "groups": self.group_codes}
        self._expect(known, same_sites=x is None)
        return self._evaluate(self._read(self.x if x is None else x, y, **extras), terms, same_sites=x is None)

    def _read(self, x: Any, y: Any, **extras: Any) -> Observations:
        return Observations.read(x, y, self.field, self._tasks(), **extras)

    def _evaluate(self, data: Observations, terms: Any, same_sites: bool) -> Tensor:
        batch = None
        if terms is not None and self.restricted:
            raise ValueError(NO_RESTRICTED_BATCHES)
        if terms is not None:  # A site brings the terms of all its outputs.
            within = torch.arange(data.per_row, device=data.x.device)
            batch = (read_terms(terms, data.sites)[:, None] * data.per_row + within).flatten()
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
        """Return all the terms of `data`."""
        return [TermGroup.of(layout, pattern) for pattern, layout, _ in self.arrange(data)]

    def whiteners(
        self, data: Observations, jitter: float
    ) -> tuple[list[CompleteData], list[Callable[[Tensor], Tensor]]]:
        """Return what `LeastSquares.moments` takes for `data`, at the present parameters and with at least `jitter`."""
        groups = self.groups(data)
        factors = with_jitter(lambda extra: [group.factor(self.field, extra) for group in groups], jitter)[0]
        return [group.data for group in groups], [factor.whiten for factor in factors]

    def arrange(self, data: Observations, same_sites: bool = True) -> list[tuple[Pattern, Layout, Owners]]:
        """Return each pattern of gaps in `data`, with its layout and each row's terms in that."""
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
            layout = self._layout(self.at_own_points(pattern))
            if (groups := pattern.data.groups) is not None:
                rows = layout.rows
                layout = GroupedLayout(layout, Effects.of(self.field, pattern.data.x[rows], groups[rows]))
            return layout, Owners(layout.terms, len(pattern.data.x))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_layouts": {}}  # They are found again when they are needed.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_layouts": {}})  # Older pickles hold them.

    def _apply(self, fn: Any, recurse: bool = True) -> "Objective":
        if fn(torch.empty(0, device=self.x.device)).device != self.x.device:
            self._layouts.clear()
        return super()._apply(fn, recurse)


def read_terms(terms: Any, x: Tensor) -> Tensor:
    """Return the row numbers `(b,)` of a minibatch among the sites `x` `(n, d)`."""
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


class NeighborObjective(Objective):
    """It searches in the metric as it stands now, and keeps what it found until `refresh`."""

    search_coordinates: Tensor
    data_names = (*Objective.data_names, "search_coordinates")
    saved_names: ClassVar[tuple[str, ...]] = ("search_coordinates",)

    def __init__(self, field: RandomField, x: Any, **design: Any) -> None:
        super().__init__(field, x, **design)
        # Every layout follows from these, so they are all that a checkpoint needs.
        self.search_coordinates = self._coordinates()

    @abstractmethod
    def _searches(self) -> bool:
        """Say whether the metric has any say in the terms."""

    def _coordinates(self) -> Tensor:
        x = self._points()
        return search_coordinates(self.field.point_kernel, x, x.amin(0))

    def refresh(self, distortion: float = 1.0) -> bool:
        if not self._searches():
            return False
        coordinates = self._coordinates()
        if self._distortion(coordinates) <= distortion + 1e-9:
            return False
        self.search_coordinates = coordinates
        self._layouts.clear()
        return True

    def _distortion(self, coordinates: Tensor) -> float:
        """Return how far the metric has moved from that of the last search, as a ratio of at least 1."""
        return distortion(self.search_coordinates, coordinates)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self._layouts.clear()
        saved = state_dict.get(prefix + "search_coordinates")
        if saved is not None and len(saved) == len(self.search_coordinates):  # It may have been found in other columns.
            self.search_coordinates = self.search_coordinates.new_empty(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
