"""Vecchia's likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Observations, Pattern, count_rows, read_sites
from torchgrf.data.sites import count_sites
from torchgrf.kernels.radial import distortion
from torchgrf.kernels.stacked import stack
from torchgrf.model.field import RandomField
from torchgrf.protocol.layout import GuideTerms, Layout, Owners
from torchgrf.protocol.objective import NeighborObjective
from torchgrf.solvers.kronecker import exact_layout
from torchgrf.solvers.mixing import MixedLayout
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.settings import Neighborhoods, as_stored
from torchgrf.solvers.vecchia.sums import change_of_shares
from torchgrf.solvers.vecchia.tasks import change_between, similarity_of, with_noise

_MOST_COMPLETE = 100  # Beyond this many sites, one factorisation beats conditioning each on all the others.
_MANY_VALUES = 20_000  # Of many tasks, from which choosing their neighbours takes seconds.
_ASSUMED_NOISE = 0.01  # Over the signal, until a call has brought the noise.


@dataclass(frozen=True)
class Points:
    """What the terms of k points are made from."""

    plan: Plan
    x: Tensor  # (k, d)
    coordinates: Tensor  # (k, d'), of the search
    labels: np.ndarray  # (k, c), see `Pattern.labels`
    slots: Tensor  # (k,), see `Pattern.slots`
    rows: Tensor  # (k,), by which the layout is to know them


class VecchiaObjective(NeighborObjective):
    """Each term conditions on its nearest earlier neighbours."""

    similarity: Tensor | None = None  # That of the last search, if its neighbours are single values of many tasks
    shares: Tensor | None = None  # The same, if each part of a sum offers candidates
    data_names = (*NeighborObjective.data_names, "similarity", "shares")
    saved_names = (*NeighborObjective.saved_names, "similarity", "shares")
    _known_noise = 0.0  # The mean of the last call's known variances
    _may_mix = True  # Whether the last call allows the outputs at a site to be treated as one
    _mixed = _merges = False  # Whether the layouts do so, and whether they merge repeats
    _last_mixed: tuple[list[bytes], bool] = [], False

    def __init__(self, settings: Neighborhoods, field: RandomField, x: Any, **design: Any) -> None:
        settings.check_rows(count_rows(x))
        vars(self)["settings"] = settings  # The first search needs them.
        super().__init__(field, x, **design)
        self.settings = settings
        if self.noise_variance is not None:
            self._known_noise = self.noise_variance.nanmean().item()
        self.similarity, self.shares = self._similarity(), self._shares()

    @property
    def plan(self) -> Plan:
        """The plan behind the layouts as they stand."""
        like = stack(read_sites(self.x[:1]), self.field.outputs)
        plan = Plan.of(self.settings, self.field.point_kernel, like)
        return replace(plan, merged=self._merges, mixed=self._mixed, similarity=self.similarity, shares=self.shares)

    def guide(self, field: RandomField, data: Observations, size: int) -> list[GuideTerms]:
        return guide_terms(field, data, size, self.settings.treats_outputs_alike())

    def _searches(self) -> bool:
        rows = len(self.x if self.similarity is None else self.search_coordinates)
        return self.settings.neighbor_sets is None and 0 < self.settings.neighbors < rows - 1

    def _coordinates(self) -> Tensor:
        x = self._points()
        return self.plan.coordinates(x, x.amin(0))

    @torch.no_grad()
    def _similarity(self) -> Tensor | None:
        if not (plan := self.plan).by_value:
            return None
        x = self._points()
        found = similarity_of(plan.description, x, self.field.noise_at(x) + self._known_noise)
        return with_noise(found, _ASSUMED_NOISE) if self.field.noise is None and not self._known_noise else found

    @torch.no_grad()
    def _shares(self) -> Tensor | None:
        if not (plan := self.plan).by_part:
            return None
        x = self._points()
        return plan.measured(x, self.field.noise_at(x) + self._known_noise).shares

    def _distortion(self, coordinates: Tensor) -> float:
        if self.shares is not None and (shares := self._shares()) is not None:
            old = self.search_coordinates
            return max(distortion(old, coordinates), change_of_shares(self.shares, shares, _stretch(old, coordinates)))
        if self.similarity is None:
            return super()._distortion(coordinates)
        old, new = self.search_coordinates[:, :-1], coordinates[:, :-1]
        if self._mixed or (similarity := self._similarity()) is None:
            return distortion(old, new)
        return max(distortion(old, new), change_between(self.similarity, similarity, _stretch(old, new)))

    def refresh(self, distortion: float = 1.0) -> bool:
        if changed := super().refresh(distortion):
            self.similarity, self.shares = self._similarity(), self._shares()
        return changed

    def _chooses_values(self) -> bool:
        """Say whether the neighbours of its terms are single values of many tasks."""
        return self.similarity is not None and not self._mixed

    def values_per_parameter(self) -> int:
        # A term sees only a few of the tasks, so it is easily pleased by parameters that the whole data would refuse.
        return 30 if self._chooses_values() else super().values_per_parameter()

    def is_slow_to_arrange(self, data: Observations) -> bool:
        self._look_at(data)
        return self._chooses_values() and self._searches() and len(data.x) > _MANY_VALUES

    def _expect(self, noise_variance: Any, same_sites: bool) -> None:
        # Mixing gives a gradient for each output's noise and for each site, but not for each value's.
        own_noise = isinstance(noise_variance, Tensor) and noise_variance.requires_grad
        own_noise = own_noise and noise_variance.numel() > (self.field.outputs if self.task is None else 1)
        own_places = self.task is not None and (self.x.requires_grad or not same_sites)
        self._may_mix = not (own_noise or own_places)

    def arrange(self, data: Observations, same_sites: bool = True) -> list[tuple[Pattern, Layout, Owners]]:
        self._look_at(data)
        return super().arrange(data, same_sites)

    def _look_at(self, data: Observations) -> None:
        """Take note of the known noise in `data`, and of whether they fall apart into independent fields."""
        if data.noise_variance is not None:
            self._known_noise = data.noise_variance.nanmean().item()
        mixed = self.similarity is not None and self._may_mix and self._mixes(data)
        if mixed != self._mixed:
            self._mixed = mixed
            self._layouts.clear()

    def _mixes(self, data: Observations) -> bool:
        """Say whether the plan for `data` is mixed. That takes a sort, so the last answer is kept."""
        key = [as_array(part).tobytes() for part in (data.y.isnan(), data.noise_variance) if part is not None]
        if self._last_mixed[0] != key:
            self._last_mixed = key, self.plan.for_values(self.field, data).mixed
        return self._last_mixed[1]

    def _layout(self, pattern: Pattern) -> Layout:
        settings, plan = self.settings, self.plan
        slots = plan.slots(pattern)
        is_complete = settings.neighbor_sets is None and plan.holds_all(settings.neighbors + 1, slots)
        if is_complete and (plan.by_value or count_sites(slots, plan.outputs) > _MOST_COMPLETE):
            return exact_layout(pattern, self.restricted, self.field.noise_correlation is not None)
        points = Points(plan, pattern.x, self.search_coordinates[pattern.rows], pattern.labels(), slots, pattern.rows)
        return self._mixed_layout(points, pattern.data.shape.long) if plan.mixed else self._approximate_layout(points)

    def _mixed_layout(self, points: Points, long: bool) -> Layout:
        """Return the terms of the independent fields, which share one layout over the sites."""
        places = points.slots.argsort().reshape(-1, points.plan.outputs)
        first, table = places[:, 0], points.rows[places]
        x, coordinates = points.x[first, :-1], points.coordinates[first, :-1]
        labels = np.delete(points.labels, -2, axis=1)[as_array(first)]  # That column is the output's number.
        slots, numbers = points.slots[first] // points.plan.outputs, torch.arange(len(x), device=x.device)
        inner = self._approximate_layout(Points(points.plan.for_sites(x), x, coordinates, labels, slots, numbers))
        return MixedLayout(table, table[:, :1].expand_as(table) if long else table, inner)

    def _approximate_layout(self, points: Points) -> Layout:
        return points.plan.layout(points.coordinates, points.labels, points.slots, points.rows)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        own = {prefix + name: value for name, value in self.held().items() if name in self.saved_names}
        if prefix + "search_coordinates" in state_dict and own.keys() - state_dict.keys():  # It searched another way.
            state_dict.update(own)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.settings = as_stored(self.settings, self.field, read_sites(self.x[:1]).shape[1], vars(self.settings))


def _stretch(old: Tensor, new: Tensor) -> float:
    """Return the factor by which distances have grown from the coordinates `old` `(n, d)` to `new`."""
    before, after = ((points - points.mean(0)).norm().item() + 1e-300 for points in (old, new))
    return after / before
