"""Vecchia's likelihood with inducing points, merged repeats or both."""

import copy
import dataclasses
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.data.observations import Observations, Pattern
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.geometry import places, search_coordinates
from torchgrf.model.field import RandomField
from torchgrf.protocol.objective import Layout, Owners
from torchgrf.solvers.inducing.choice import automatic_settings, chosen_rows
from torchgrf.solvers.inducing.layout import InducingLayout
from torchgrf.solvers.inducing.settings import InducingSettings
from torchgrf.solvers.vecchia.loss import SparseLayout, VecchiaObjective
from torchgrf.solvers.vecchia.repeats import MergedLayout, Repeats

_REVIEWS = 3
_LEAST_VALUES = 20_000_000  # See `values_for_tolerance`.
_STALE_POWER = 4  # The points suit a far wider range of parameters than the neighbours do.


@dataclass
class _Choice:
    """Which rows are the inducing points. It holds plain values, for a checkpoint."""

    rows: list[int] | None = None  # `None` until they are next needed
    found: dict[str, Any] = dataclasses.field(default_factory=dict)  # The settings that "auto" has come to
    deferred: bool = False
    reviews: int = 0  # The calls of `decide` that have changed something
    scales: list[float] = dataclasses.field(default_factory=list)  # Those of `_scales`, when the rows were chosen


class InducingObjective(VecchiaObjective):
    """The inducing points are chosen when values are first seen, and kept until `refresh` finds them out of date."""

    settings: InducingSettings

    def __init__(
        self, settings: InducingSettings, field: RandomField, x: Any, covariates: Any, noise_variance: Any
    ) -> None:
        super().__init__(settings, field, x, covariates, noise_variance)
        settings.given_points(field, self._points())
        self._choice, self._known_noise = _Choice(), 0.0
        self._merges = settings.merges() and not self.x.requires_grad  # Each row of such an x may move on its own.

    def arrange(self, data: Observations, same_sites: bool = True) -> list[tuple[Pattern, Layout, Owners]]:
        if data.noise_variance is not None:
            self._known_noise = data.noise_variance.nanmean().item()
        if self._choice.rows is None:
            self._choose(data)
        arranged = super().arrange(data, same_sites)
        merged = [layout for _, layout, _ in arranged if isinstance(layout, MergedLayout)]
        if merged and not same_sites:
            x = places(self.field.point_kernel, data.x)
            if not all(layout.repeats.hold_at(x[layout.rows]) for layout in merged):
                self._merges = False
                self._layouts.clear()
                return super().arrange(data, same_sites)
        return arranged

    @torch.inference_mode(False)
    @torch.no_grad()
    def _choose(self, data: Observations) -> None:
        choice, settings, data = self._choice, self.settings, data.mapped(Tensor.detach)
        with in_eval_mode(self.field):
            if settings.is_automatic() and not choice.deferred:
                found = automatic_settings(settings, self.field, data)
                if found["inducing"] >= choice.found.get("inducing", 0):  # So that a fit cannot swing between two.
                    choice.found = found
            count = settings.inducing if isinstance(settings.inducing, int) else choice.found.get("inducing", 0)
            choice.rows, choice.scales = chosen_rows(self.field, data, count, settings.seed).tolist(), self._scales()
        if choice.rows:
            self._layouts.clear()

    @torch.no_grad()
    def _scales(self) -> list[float]:
        """Return the logarithms of the data's extent in lengthscales, and of the share of noise."""
        x, kernel = self._points(), self.field.point_kernel
        few = x[:: max(1, len(x) // 500)]
        extent = search_coordinates(kernel, few, few[0]).std(0, correction=0).norm()
        signal = marginal_variance(kernel, few).mean().clamp_min(1e-290)
        share = (self.field.noise_at(few).mean() + self._known_noise) / signal
        return [math.log(extent.item() + 1e-3), math.log(share.item() + 1e-6) / 2]

    def _approximate_layout(self, pattern: Pattern, x: Tensor) -> Layout:
        rows, settings = pattern.rows, self.settings
        repeats = Repeats.find(self.field.point_kernel, x[rows], rows) if self._merges else None
        if repeats is None:
            return self._with_points(super()._approximate_layout(pattern, x), x)
        kept = replace(pattern, rows=rows[repeats.kept])
        graph = settings.graph(self.search_coordinates[kept.rows], kept.labels(x), repeats.rows, self.field.outputs)
        inner = SparseLayout(rows.new_tensor(graph.rows), graph.index, graph.ranks, settings.compiled)
        differences = torch.arange(len(rows) - len(kept.rows), device=rows.device)
        return MergedLayout(rows, repeats, self._with_points(inner, x), differences)

    def _with_points(self, sparse: Layout, x: Tensor) -> Layout:
        assert isinstance(sparse, SparseLayout)
        given = self.settings.given_points(self.field, x)
        inducing = sparse.rows.new_tensor(self._choice.rows) if given is None else given
        return InducingLayout.around(sparse, inducing) if len(inducing) else sparse

    def refresh(self, distortion: float = 1.0) -> bool:
        changed, choice, settings = super().refresh(distortion), self._choice, self.settings
        chooses = bool(choice.rows) or (settings.is_automatic() and not choice.deferred)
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
        return max(values, _LEAST_VALUES) if found.get("inducing") or "prediction_neighbors" in found else values

    def decided(self) -> dict[str, Any]:
        return dict(self._choice.found)

    def get_extra_state(self) -> dict[str, Any]:
        return dataclasses.asdict(self._choice)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._choice = _Choice(**copy.deepcopy(state))
