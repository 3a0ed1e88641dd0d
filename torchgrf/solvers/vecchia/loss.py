"""Vecchia's likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Observations, Pattern, read_sites
from torchgrf.data.sites import count_sites
from torchgrf.kernels.geometry import distortion, search_coordinates
from torchgrf.kernels.separable import separable_parts
from torchgrf.kernels.stacked import unwarped
from torchgrf.kernels.tasks import task_coordinates
from torchgrf.model.field import RandomField
from torchgrf.protocol.neighbor_objective import NeighborObjective
from torchgrf.protocol.objective import GuideTerms, Layout, Owners
from torchgrf.solvers.kronecker import exact_layout
from torchgrf.solvers.mixed_layout import MixedLayout
from torchgrf.solvers.vecchia import regions
from torchgrf.solvers.vecchia.graph import Cloud
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.layout import SparseLayout
from torchgrf.solvers.vecchia.neighbor_rule import NeighborRule
from torchgrf.solvers.vecchia.settings import Neighborhoods, as_first_released
from torchgrf.solvers.vecchia.similarity import change_between, similarity_of

_MOST_COMPLETE = 100  # Beyond this many sites, one factorisation beats conditioning each on all the others.
_MANY_VALUES = 20_000  # Of many tasks, from which choosing their neighbours takes seconds.
_ASSUMED_NOISE = 0.01  # Over the signal, until a call has brought the noise.


@dataclass(frozen=True)
class Points:
    """What a graph is made from."""

    rule: NeighborRule
    x: Tensor  # (k, d)
    rows: Tensor  # (k,), by which the layout is to know them
    slots: Tensor  # (k,), see `Pattern.slots`
    coordinates: Tensor  # (k, d'), of the search
    labels: np.ndarray  # (k, c), see `Pattern.labels`


class VecchiaObjective(NeighborObjective):
    """Each term conditions on its nearest earlier neighbours."""

    similarity: Tensor | None = None  # That of the last search, if its neighbours are single values of many tasks
    data_names = (*NeighborObjective.data_names, "similarity")
    saved_names = (*NeighborObjective.saved_names, "similarity")
    _known_noise = 0.0  # The mean of the last call's known variances
    _may_mix = True  # Whether the last call allows the outputs at a site to be treated as one
    _mixed = False  # Whether the layouts do so

    def __init__(
        self,
        settings: Neighborhoods,
        field: RandomField,
        x: Any,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
    ) -> None:
        settings.check_rows(len(read_sites(x)))
        vars(self)["settings"] = settings  # The first search needs them.
        super().__init__(field, x, covariates, noise_variance, task)
        self.settings = settings
        if self.noise_variance is not None:
            self._known_noise = self.noise_variance.nanmean().item()
        if settings.by_value(field.point_kernel, self._points()):
            self.similarity = self._similarity()

    @property
    def rule(self) -> NeighborRule:
        """How the last search chose neighbours."""
        return NeighborRule(self.field.point_kernel, self.similarity)

    def _searches(self) -> bool:
        rows = len(self.x if self.similarity is None else self.search_coordinates)
        return self.settings.neighbor_sets is None and 0 < self.settings.neighbors < rows - 1

    def _coordinates(self) -> Tensor:
        kernel, x = self.field.point_kernel, self._points()
        return (task_coordinates if self.settings.by_value(kernel, x) else search_coordinates)(kernel, x, x.amin(0))

    @torch.no_grad()
    def _similarity(self) -> Tensor:
        x = self._points()
        found = similarity_of(self.field.point_kernel, x, self.field.noise_at(x) + self._known_noise)
        if self.field.noise is None and not self._known_noise:
            found[:, -2] = _ASSUMED_NOISE
        return found

    def _distortion(self, coordinates: Tensor) -> float:
        if self.similarity is None:
            return super()._distortion(coordinates)
        old, new = self.search_coordinates[:, :-1], coordinates[:, :-1]
        if self._mixed:
            return distortion(old, new)
        sizes = [(points - points.mean(0)).norm().item() + 1e-300 for points in (old, new)]
        return max(distortion(old, new), change_between(self.similarity, self._similarity(), sizes[1] / sizes[0]))

    def refresh(self, distortion: float = 1.0) -> bool:
        changed = super().refresh(distortion)
        if changed and self.similarity is not None:
            self.similarity = self._similarity()
        return changed

    def values_per_parameter(self) -> int:
        # A term sees only a few of the tasks, so it is easily pleased by parameters that the whole data would refuse.
        return super().values_per_parameter() if self.similarity is None or self._mixed else 30

    def guide(self, data: Observations, size: int) -> list[GuideTerms]:
        return guide_terms(self.field, data, size)

    def is_slow_to_arrange(self, data: Observations) -> bool:
        self._look_at(data)
        return self.similarity is not None and not self._mixed and self._searches() and len(data.x) > _MANY_VALUES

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
        if (mixed := self.similarity is not None and self._may_mix and self._mixes(data)) != self._mixed:
            self._mixed = mixed
            self._layouts.clear()

    @torch.no_grad()
    def _mixes(self, data: Observations) -> bool:
        field, seen = self.field, ~data.y.isnan()
        if field.outputs == 1 or field.varying_noise is not None or self.settings.by_site is False:
            return False
        kernel = unwarped(field.point_kernel, data.x[:1])[0]
        if separable_parts(kernel.base_kernel) is None or not seen.eq(seen[0]).all():
            return False
        rows, output = seen[0].nonzero().flatten(), data.output
        counts = output[rows].bincount(minlength=field.outputs)
        if (counts != counts[0]).any():
            return False
        if data.noise_variance is not None:
            known = data.noise_variance[:, rows[output[rows].argsort()]].unflatten(1, (field.outputs, -1))
            if (known != known[..., :1]).any():
                return False
        key = rows.cpu().numpy().tobytes()
        if vars(self).get("_whole", (None,))[0] != key:  # Grouping rows into sites takes a sort.
            slots = self._at_own_points(Pattern(data, rows.new_zeros(1), rows)).slots(self.settings.groups_rows())
            self._whole = key, count_sites(slots, field.outputs) == int(counts[0])
        return self._whole[1]

    def _layout(self, pattern: Pattern) -> Layout:
        settings, rows, x, rule = self.settings, pattern.rows, self._points(), self.rule
        slots = pattern.slots(settings.groups_rows())
        whole = settings.neighbor_sets is None and settings.holds_all(settings.neighbors + 1, rule.kernel, x, slots)
        if whole and (self.similarity is not None or count_sites(slots, rule.outputs) > _MOST_COMPLETE):
            return exact_layout(pattern, self.restricted)
        points = Points(rule, x[rows], rows, slots, self.search_coordinates[rows], pattern.labels())
        return self._mixed_layout(points, pattern.data.shape.long) if self._mixed else self._approximate_layout(points)

    def _mixed_layout(self, points: Points, long: bool) -> Layout:
        outputs = points.rule.outputs
        places = points.slots.argsort().reshape(-1, outputs)
        first, table = places[:, 0], points.rows[places]
        labels = np.column_stack([points.labels[:, :-2], points.labels[:, -1]])[first.cpu().numpy()]
        rule = NeighborRule(self.field.kernel)  # Not on points, so it counts one output.
        numbers, slots = torch.arange(len(first), device=first.device), points.slots[first] // outputs
        sites = Points(rule, points.x[first, :-1], numbers, slots, points.coordinates[first, :-1], labels)
        owners = table[:, :1].expand_as(table) if long else table
        return MixedLayout(table, owners, self._approximate_layout(sites))

    def _approximate_layout(self, points: Points) -> Layout:
        settings, rule = self.settings, points.rule
        is_plain = rule.outputs == 1 and rule.similarity is None and settings.neighbor_sets is None
        if is_plain and len(points.rows) > regions.MOST_WHOLE:
            return self._regional_layout(points)
        graph = settings.graph(points.coordinates, points.labels, points.slots, rule)
        return SparseLayout(points.rows[graph.rows], graph.index, graph.ranks, settings.compiled)

    def _regional_layout(self, points: Points) -> Layout:
        settings = self.settings
        cloud = Cloud.build(as_array(points.coordinates), points.labels, settings.seed)
        ordering = settings.ordering_of(points.slots, 1)
        ordering = ordering if isinstance(ordering, str) else ordering[cloud.rows]
        tree = regions.ranked_by_region(cloud.tree, ordering, settings.seed)
        return regions.RegionalLayout(points.rows[cloud.rows], tree, settings.neighbors, settings.compiled)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if self.similarity is not None and prefix + "similarity" not in state_dict:  # It was saved with whole sites.
            state_dict.update({prefix + name: self.held()[name] for name in self.saved_names})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "by_site" not in vars(self.settings):
            self.settings = as_first_released(self.settings, self.field)
