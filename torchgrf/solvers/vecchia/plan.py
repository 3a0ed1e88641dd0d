"""How Vecchia's approximation treats one field and its data. Losses, predictors and the memory estimate all read it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Observations, Pattern
from torchgrf.data.sites import count_sites
from torchgrf.kernels.description import Description
from torchgrf.kernels.separable import separable_parts
from torchgrf.kernels.stacked import FEW_OUTPUTS, noise_correlation, on_points, outputs_of, warped_part
from torchgrf.model.field import RandomField
from torchgrf.protocol.predictor import KrigingProblem
from torchgrf.solvers.mixing import is_uniform, is_whole
from torchgrf.solvers.vecchia import layout
from torchgrf.solvers.vecchia.graph import Cloud, Graph, listed_graph
from torchgrf.solvers.vecchia.layout import SparseLayout
from torchgrf.solvers.vecchia.outputs import listed_site_graph, neighbors_by_output, site_cloud
from torchgrf.solvers.vecchia.settings import Neighborhoods
from torchgrf.solvers.vecchia.sums import SumCloud, blended_coordinates, noise_free, shares_of, sum_coordinates
from torchgrf.solvers.vecchia.tasks import TaskCloud, own_numbering, similarity_of, with_noise

_MOST_DENSE = 2000  # Values of many tasks that are solved exactly because their sites are few.
_MOST_DENSE_PREDICTION = 5000  # Values of many tasks or columns, up to which exact predictions are no dearer.
_WEIGHT_BYTES, _INDEX_BYTES = 8, 4  # Of one neighbour


@dataclass(frozen=True)
class Plan:
    """The decisions, which follow from the `settings` and from the `description` of the kernel on points.

    Attributes:
        by_value: Whether a neighbour is a single value of any task. Otherwise it is a site with all its outputs.
        merged: Whether the values at one place count as one.
        mixed: Whether the likelihood treats the outputs as independent fields, as `solvers.mixing` describes.
        similarity: For neighbours `by_value`, what `similarity_of` last found. It is needed to choose them.
        by_part: Whether neighbours are chosen among the candidates of the kernel's parts, as `sums` describes.
        shares: For neighbours `by_part`, what `shares_of` last found. It is needed to choose them.
        numbering: For neighbours `by_value`, the data's `own_numbering` of the tasks, which new points must share.
    """

    settings: Neighborhoods
    description: Description
    by_value: bool
    merged: bool
    mixed: bool = False
    similarity: Tensor | None = None
    by_part: bool = False
    shares: Tensor | None = None
    numbering: np.ndarray | None = None

    @classmethod
    def of(cls, settings: Neighborhoods, kernel: Kernel, like: Tensor) -> "Plan":
        """Return the plan for a `kernel` on points `like` these `(n, d)`. It reads no parameter."""
        description = Description(kernel, like)
        has_few_alike = 1 < outputs_of(kernel) <= FEW_OUTPUTS and not description.has_own_kernels
        has_few_alike = has_few_alike and noise_correlation(kernel) is None and not settings.treats_outputs_alike()
        by_site = has_few_alike if settings.by_site is None else settings.by_site
        by_value = not by_site and description.tasks is not None
        may_pool = settings.greedy and settings.neighbor_sets is None and not description.labels
        by_part = may_pool and description.needs_choice
        return cls(settings, description, by_value, settings.merges(), by_part=by_part)

    def for_values(self, field: RandomField, data: Observations) -> "Plan":
        """Return the plan for the likelihood of `data`, whose outputs are mixed if they can be at any parameters."""
        kernel, seen = field.kernel, ~data.y.isnan()
        while self.may_mix and (inner := warped_part(kernel)) is not None:
            kernel = inner
        if not (self.may_mix and field.varying_noise is None and separable_parts(kernel) and seen.eq(seen[0]).all()):
            return replace(self, mixed=False)
        pattern = Pattern(data, data.output.new_zeros(1), seen[0].nonzero().flatten())
        known = data.x.new_zeros(1, len(data.x)) if data.noise_variance is None else data.noise_variance
        output, known = data.output[pattern.rows], known[:, pattern.rows]
        return replace(
            self, mixed=is_uniform(output, known, self.outputs) and is_whole(self.slots(pattern), self.outputs)
        )

    def measured(self, x: Tensor, noise: Tensor) -> "Plan":
        """Return the plan with its `similarity` or `shares` at the points `x` `(n, d)`, which have `noise` `(n,)`."""
        if self.by_part:
            return replace(self, shares=shares_of(self.kernel, x, noise))
        if not self.by_value:
            return self
        plan = replace(self, similarity=similarity_of(self.description, x, noise))
        return replace(plan, numbering=plan._numbering(as_array(self.coordinates(x, x.amin(0))))) if len(x) else plan

    def _numbering(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the numbers by which a search among the points with these `coordinates` is to know the tasks."""
        assert self.similarity is not None
        if self.numbering is not None:
            return self.numbering
        similarity = as_array(self.similarity)
        return (
            own_numbering(coordinates, similarity)
            if self.settings.treats_outputs_alike()
            else np.arange(len(similarity))
        )

    def without_noise(self) -> "Plan":
        """Return the plan for the noise-free field."""
        if self.shares is not None:
            return replace(self, shares=noise_free(self.shares))
        return self if self.similarity is None else replace(self, similarity=with_noise(self.similarity, 0.0))

    def for_sites(self, like: Tensor) -> "Plan":
        """Return the plan that the independent fields of mixed outputs share, at sites `like` these `(n, d)`."""
        return Plan(self.settings, Description(self.kernel.base_kernel, like), False, self.merged)

    @property
    def kernel(self) -> Kernel:
        """The kernel on points."""
        return self.description.kernel

    @property
    def outputs(self) -> int:
        """The number of points in a whole site."""
        return outputs_of(self.kernel)

    @property
    def together(self) -> int:
        """The number of points that are ordered and predicted together."""
        return 1 if self.by_value else self.outputs

    @property
    def is_very_wide(self) -> bool:
        """Whether there are so many coordinates that dense algebra is quicker than trees and inducing points."""
        return self.settings.greedy and self.description.has_many_coordinates

    @property
    def coarse_first(self) -> str:
        """The ordering that starts with points far apart. Among very many coordinates, all points are."""
        return "random" if self.is_very_wide else "maxmin"

    @property
    def blends(self) -> bool:
        """Whether several outputs find their candidates in a blend of the metrics of a sum's parts."""
        is_free = self.settings.greedy and self.outputs > 1 and not self.description.has_own_kernels
        return is_free and self.description.has_several_metrics

    @property
    def may_refine(self) -> bool:
        """Whether exact means are an option for the default. Other models of tasks would nearly always want them."""
        return self.blends or not self.description.labels

    @property
    def may_mix(self) -> bool:
        """Whether data that fall apart into independent fields are treated as such."""
        return self.by_value and self.outputs > 1 and self.settings.by_site is None

    def slots(self, pattern: Pattern) -> Tensor:
        """Return `Pattern.slots`, as the settings allow them."""
        return pattern.slots(self.settings.groups_rows())

    def holds_all(self, count: int, slots: Tensor) -> bool:
        """Say whether `count` neighbours are as good as all the points with these `slots`."""
        affordable = len(slots) <= max(count, _MOST_DENSE) or not self.by_value
        return affordable and count_sites(slots, self.outputs) <= count

    def predicts_from_all(self, problem: KrigingProblem) -> bool:
        """Say whether a new point has all the data of `problem` among its neighbours."""
        return self.holds_all(self.settings.neighbors_to_predict(), problem.rows)

    def predicts_exactly(self, data: Observations) -> bool:
        """Say whether `data` are few values of many tasks or columns, and the settings leave open how to predict."""
        if self.settings.prediction_neighbors is not None or not (self.by_value or self.is_very_wide):
            return False
        return sum(len(pattern.rows) ** 2 for pattern in data.patterns()) <= _MOST_DENSE_PREDICTION**2

    def is_regional(self, points: int) -> bool:
        """Say whether the terms of this many `points` are found and evaluated a region at a time."""
        is_plain = self.outputs == 1 and not self.by_value and self.settings.neighbor_sets is None
        return is_plain and not (self.by_part and self.description.has_several_metrics) and points > layout.MOST_WHOLE

    def coordinates(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return the coordinates `(n, d')` of the points `x` `(n, d)` that `cloud` takes."""
        if self.by_part:
            return sum_coordinates(self.kernel, x, origin)
        if self.blends:
            blend = blended_coordinates(self.kernel, x, origin)
            return torch.cat([blend, x[:, -1:].detach()], dim=1) if self.by_value else blend
        return (self.description.task_coordinates if self.by_value else self.description.coordinates)(x, origin)

    def cloud(
        self, coordinates: np.ndarray, labels: np.ndarray, seed: int | tuple[int, int], slots: np.ndarray
    ) -> Cloud:
        """Return `Cloud.build` for points with these `slots` `(n,)`."""
        if self.by_value:
            assert self.similarity is not None
            model = as_array(self.similarity), self.description.links_tasks, self._numbering(coordinates)
            return TaskCloud.of(coordinates, labels, seed, *model)
        if self.by_part:
            assert self.shares is not None
            return SumCloud.of(coordinates, labels, seed, as_array(self.shares))
        if self.outputs > 1:
            return site_cloud(coordinates, labels, seed, slots, self.outputs)
        return Cloud.build(coordinates, labels, seed)

    def ordering(self, slots: Tensor) -> str | np.ndarray:
        """Return the name of the ordering, or a sort key `(k,)` for the points with these `slots` `(k,)`."""
        ordering = self.settings.ordering
        if isinstance(ordering, np.ndarray):
            return np.argsort(ordering)[as_array(slots) // self.outputs]
        return as_array(slots) if ordering == "given" else self.coarse_first if ordering == "maxmin" else ordering

    def graph(self, coordinates: Tensor, labels: np.ndarray, slots: Tensor) -> Graph:
        """Return the graph of the points with these search `coordinates`, `labels` as in `Cloud`, and `slots`."""
        settings, outputs = self.settings, self.outputs
        if settings.neighbor_sets is None:
            cloud = self.cloud(as_array(coordinates), labels, settings.seed, as_array(slots))
            return cloud.graph(settings.neighbors, self.ordering(slots), settings.seed)
        if count_sites(slots, outputs) == len(slots):
            return listed_graph(settings.neighbor_sets, as_array(slots) // outputs)
        return listed_site_graph(settings.neighbor_sets, as_array(slots), outputs)

    def layout(self, coordinates: Tensor, labels: np.ndarray, slots: Tensor, rows: Tensor) -> SparseLayout:
        """Return the terms of the `graph`, which are to know their points as these `rows` `(k,)`."""
        settings = self.settings
        if not self.is_regional(len(rows)):
            graph = self.graph(coordinates, labels, slots)
            return SparseLayout(rows[graph.rows], graph.index, graph.ranks, settings.compiled)
        cloud, ordering = Cloud.build(as_array(coordinates), labels, settings.seed), self.ordering(slots)
        tree = layout.ranked_by_region(
            cloud.tree, ordering if isinstance(ordering, str) else ordering[cloud.rows], settings.seed
        )
        return layout.RegionalLayout(rows[cloud.rows], tree, settings.neighbors, settings.compiled)


def neighbor_bytes(settings: Neighborhoods, field: RandomField, data: Observations) -> float:
    """Return the memory that the neighbours of each point of `data` will take, with their weights."""
    plan = Plan.of(settings, on_points(field.kernel, data.outputs), data.x).for_values(field, data)
    sets, width = settings.neighbor_sets, min(settings.neighbors, len(data.x)) + 1
    if sets is not None:
        width = (sets.shape[1] + 1) * (1 if data.shape.long else plan.together)
    elif plan.together > 1:  # Whole sites bring neighbours of every output.
        slots = plan.slots(max(data.patterns(), key=lambda pattern: len(pattern.rows)))
        shares = np.bincount(as_array(slots) % plan.outputs, minlength=plan.outputs) / count_sites(slots, plan.outputs)
        width = neighbors_by_output(width - 1, shares).sum() + plan.outputs
    if plan.mixed:  # The independent fields share their row numbers.
        return float(width * (_WEIGHT_BYTES + _INDEX_BYTES / plan.outputs))
    copies = 1 if plan.outputs == 1 else 2  # Without regions, the gradients of all the weights are held at once.
    return float(width * (copies * _WEIGHT_BYTES + _INDEX_BYTES))
