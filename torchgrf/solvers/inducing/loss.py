"""Vecchia's likelihood with inducing points, merged repeats or both."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.modules import in_eval_mode
from torchgrf.data.observations import Observations, Pattern
from torchgrf.kernels.description import places
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.model.field import RandomField
from torchgrf.protocol.grouped import GroupedLayout
from torchgrf.protocol.layout import Layout, Owners
from torchgrf.solvers.inducing.choice import automatic_settings
from torchgrf.solvers.inducing.layout import InducingLayout
from torchgrf.solvers.inducing.points import chosen_rows
from torchgrf.solvers.mixing import MixedLayout
from torchgrf.solvers.vecchia.layout import SparseLayout
from torchgrf.solvers.vecchia.loss import Points, VecchiaObjective
from torchgrf.solvers.vecchia.repeats import MergedLayout, Repeats
from torchgrf.solvers.vecchia.settings import VecchiaSettings

_REVIEWS = 3
_LEAST_VALUES = 20_000_000  # See `values_for_tolerance`.
_STALE_POWER = 4  # The points suit a far wider range of parameters than the neighbours do.


@dataclass
class _Choice:
    """Which rows are the inducing points. It holds plain values, for a checkpoint."""

    rows: list[Any] | None = None  # Those of `chosen_rows`, or `None` until they are next needed
    found: dict[str, Any] = dataclasses.field(default_factory=dict)  # The settings that "auto" has come to
    deferred: bool = False
    reviews: int = 0  # The calls of `decide` that have changed something
    scales: list[float] = dataclasses.field(default_factory=list)  # Those of `_scales`, when the rows were chosen


class InducingObjective(VecchiaObjective):
    """The inducing points are chosen when values are first seen, and kept until `refresh` finds them out of date."""

    settings: VecchiaSettings

    def __init__(self, settings: VecchiaSettings, field: RandomField, x: Any, **design: Any) -> None:
        super().__init__(settings, field, x, **design)
        settings.given_points(field, self._points())  # It refuses points with other columns.
        self._choice = _Choice()
        self._merges = settings.merges() and not self.x.requires_grad  # Each row of such an x may move on its own.

    def arrange(self, data: Observations, same_sites: bool = True) -> list[tuple[Pattern, Layout, Owners]]:
        self._look_at(data)
        if self._choice.rows is None:
            self._choose(data)
        arranged = super().arrange(data, same_sites)
        if self._merges and not same_sites:
            x = places(self.field.point_kernel, data.x)
            if not all(_still_repeats(layout, x) for _, layout, _ in arranged):
                self._merges = False
                self._layouts.clear()
                return super().arrange(data, same_sites)
        return arranged

    @torch.inference_mode(False)
    @torch.no_grad()
    def _choose(self, data: Observations) -> None:
        choice, settings, data = self._choice, self.settings, data.mapped(Tensor.detach)
        with in_eval_mode(self.field):
            if self._counts() and not choice.deferred:
                found = automatic_settings(settings, self.field, data)
                if found["inducing"] >= choice.found.get("inducing", 0):  # So that a fit cannot swing between two.
                    choice.found = found
            count = settings.inducing if isinstance(settings.inducing, int) else choice.found.get("inducing", 0)
            choice.rows = chosen_rows(self.plan, data, count, self._mixed).tolist()
            choice.scales = self._scales()
        if choice.rows:
            self._layouts.clear()

    def _counts(self) -> bool:
        """Say whether it chooses the number of points. Many tasks or columns are fitted without any."""
        return self.settings.is_automatic() and not (self._chooses_values() or self.plan.is_very_wide)

    @torch.no_grad()
    def _scales(self) -> list[float]:
        """Return the logarithms of the data's extent in lengthscales, and of the share of noise."""
        x, kernel = self._points(), self.field.point_kernel
        few = x[:: max(1, len(x) // 500)]
        coordinates = self.plan.description.coordinates(few, few[0], skip_labels=self.similarity is not None)
        extent = coordinates.std(0, correction=0).norm()
        signal = marginal_variance(kernel, few).mean().clamp_min(1e-290)
        share = (self.field.noise_at(few).mean() + self._known_noise) / signal
        return [math.log(extent.item() + 1e-3), math.log(share.item() + 1e-6) / 2]

    def _approximate_layout(self, points: Points) -> Layout:
        plan, rows = points.plan, points.rows
        if (repeats := Repeats.find(plan.kernel, points.x, points.slots) if plan.merged else None) is None:
            return self._with_points(plan.layout(points.coordinates, points.labels, points.slots, rows))
        kept, numbers = repeats.kept, torch.arange(len(rows), device=rows.device)
        inner = plan.layout(points.coordinates[kept], points.labels[as_array(kept)], repeats.rows, numbers[: len(kept)])
        return MergedLayout(rows, repeats, self._with_points(inner), numbers[: len(rows) - len(kept)])

    def _with_points(self, sparse: SparseLayout) -> Layout:
        given = self.settings.given_points(self.field, self._points())
        given = given[:: self.field.outputs] if self._mixed and given is not None else given
        inducing = sparse.rows.new_tensor(self._choice.rows) if given is None else given
        return InducingLayout.around(sparse, inducing) if len(inducing) else sparse

    def refresh(self, distortion: float = 1.0) -> bool:
        changed, choice = super().refresh(distortion), self._choice
        chooses = bool(choice.rows) or (self._counts() and not choice.deferred)
        if choice.rows is None or not chooses:
            return changed
        moved = np.abs(np.subtract(self._scales(), choice.scales)).max()
        if changed or moved > _STALE_POWER * math.log(distortion) + 1e-9:
            choice.rows = None
            return True
        return False

    def defer(self) -> None:
        self._choice.deferred = True

    def decide(self, data: Observations, distortion: float) -> bool:
        choice, before = self._choice, self._choice.rows
        if choice.deferred:
            choice.deferred = False
            self._choose(data)
            changed = choice.rows != before
            if changed:
                super().refresh(distortion)
        else:
            changed = 0 < choice.reviews < _REVIEWS and self.refresh(distortion)
        choice.reviews += changed
        return changed

    def values_for_tolerance(self, values: int) -> int:
        # Other points or neighbours would move the likelihood by whole units, so gains below 0.02 are not worth steps.
        found = self._choice.found
        is_rough = found.get("inducing") or found.keys() & {"prediction_neighbors", "exact_means"}
        return max(values, _LEAST_VALUES) if is_rough else values

    def chosen_settings(self) -> dict[str, Any]:
        return dict(self._choice.found)

    def get_extra_state(self) -> dict[str, Any]:
        return dataclasses.asdict(self._choice)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._choice = _Choice(**copy.deepcopy(state))


def _still_repeats(layout: Layout, x: Tensor) -> bool:
    """Say whether the points that `layout` merges, if any, are still repeats at the places `x` `(n, d)`."""
    if isinstance(layout, GroupedLayout):
        return _still_repeats(layout.inner, x)
    if isinstance(layout, MixedLayout):
        return _still_repeats(layout.inner, x[layout.table[:, 0]])
    return not isinstance(layout, MergedLayout) or layout.repeats.hold_at(x[layout.rows])
