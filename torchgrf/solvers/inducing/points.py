"""Where inducing points go. The choice depends on neither the order of the rows nor the units."""

import warnings

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.sharding import gathered, sharded
from torchgrf.data.observations import Observations
from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.description import places
from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.stacked import unwarped
from torchgrf.model.field import RandomField
from torchgrf.solvers.inducing.layout import TRACES, points_at
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.settings import InducingSettings

_CANDIDATES = 4096
_CHANCE = 0.5  # How much chance has to say. Without it, the outliers of a table would be all that is chosen.
_MEMBERS = 64  # The rows of a cluster whose mean stands for its centre.
_ROUNDS = 20


def inducing_points(settings: InducingSettings, field: RandomField, data: Observations, mixed: bool = False) -> Tensor:
    """Return the points `(k, d)` that the `settings` ask for. If the outputs are `mixed`, return just their sites."""
    points = settings.given_points(field, data.x)
    if points is None:
        plan, count = Plan.of(settings, field.point_kernel, data.x), 0 if settings.is_automatic() else settings.inducing
        points = points_at(data.x, chosen_rows(plan, data, count, mixed))
    elif mixed:
        points = points[:: field.outputs]
    return points[:, :-1] if mixed else points


def chosen_rows(plan: Plan, data: Observations, count: int, mixed: bool) -> Tensor:
    """Return the rows of `data` that `points_at` makes `count` inducing points of, or fewer if there are fewer places.

    If the outputs are `mixed` into independent fields, only the rows' sites matter.
    """
    seen = (~data.y.isnan()).any(0)
    rows = (seen & (data.output == 0) if mixed else seen).nonzero().flatten()
    if not (count and len(rows)):
        return rows[:0]
    with sharded(False):
        chosen = chooser(plan, data.x[rows].detach(), count).rows_for(count)
    return rows[gathered(chosen)[0]]  # Rounding must not set the ranks apart.


def chooser(plan: Plan, x: Tensor, most: int) -> "Pivots | Clusters":
    """Return what picks up to `most` inducing points for the points `x` `(n, d)`."""
    if plan.by_part and not plan.description.has_several_metrics:
        return Clusters(plan, x, most)
    return Pivots(plan.kernel, x, most, plan.settings.seed)


def _shuffled(kernel: Kernel, x: Tensor, generator: np.random.Generator) -> np.ndarray:
    """Return a row for each distinct place among `x` `(n, d)`, in random order."""
    return generator.permutation(distinct_rows(places(kernel, x))[0])


class Clusters:
    """Picks the centres that k-means finds in the kernel's metric.

    In many columns, every point of the data lies on the fringe. The centres lie inside, and so are nearer to most.
    """

    def __init__(self, plan: Plan, x: Tensor, most: int) -> None:
        generator = np.random.default_rng((plan.settings.seed, 12))
        self.rows = _shuffled(plan.kernel, x, generator)[: max(_CANDIDATES, _MEMBERS * most)]
        self.coordinates = as_array(plan.coordinates(x[self.rows], x.amin(0)))
        self.has_means = not plan.description.category_columns

    def rows_for(self, count: int) -> np.ndarray:
        """Return rows `(k, c)` whose means are `count` points, or fewer if there are fewer places."""
        coordinates = self.coordinates[: max(_CANDIDATES, _MEMBERS * count)]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of clusters that have become empty.
            centers, cluster = scipy.cluster.vq.kmeans2(coordinates, coordinates[:count], _ROUNDS, minit="matrix")
        gaps = 0 * cluster if self.has_means else np.square(coordinates - centers[cluster]).sum(1).astype(np.float32)
        order = np.lexsort([gaps, cluster])
        _, starts, sizes = np.unique(cluster[order], return_index=True, return_counts=True)
        if not self.has_means:  # Levels have no mean, so the most central row stands for its cluster.
            return self.rows[order[starts]]
        return self.rows[order[starts[:, None] + np.arange(_MEMBERS) % sizes[:, None]]]


class Pivots:
    """Picks, one by one, points of `x` `(n, d)` whose variance the earlier ones leave unexplained."""

    @torch.no_grad()
    def __init__(self, kernel: Kernel, x: Tensor, most: int, seed: int) -> None:
        generator = np.random.default_rng((seed, 12))
        self.rows = _shuffled(kernel, x, generator)[: max(_CANDIDATES, 4 * most)]
        self.kernel, self.x = unwarped(kernel, x[self.rows])
        self.variance = marginal_variance(self.kernel, self.x).clamp_min(1e-290)
        self.left = self.variance.clone()
        self.luck = torch.from_numpy(generator.exponential(size=len(self.rows)) ** -_CHANCE).to(x) / self.variance
        self.factor = x.new_empty(min(most, len(self.rows)), len(self.rows))
        self.chosen: list[int] = []

    @torch.no_grad()
    def rows_for(self, count: int) -> np.ndarray:
        """Return the rows `(k,)` of the first `count` points, or of all the distinct ones if those are fewer."""
        trace = TRACES[0] * self.variance
        for step in range(len(self.chosen), min(count, len(self.factor))):
            pivot = int(((self.left.clamp_min(0) + trace) * self.luck).argmax())
            column = covariance(self.kernel, self.x[pivot, None], self.x)[0]
            column = column - self.factor[:step, pivot] @ self.factor[:step]
            self.factor[step] = column * (column[pivot].clamp_min(0) + trace[pivot]).rsqrt()
            self.left -= self.factor[step].square()
            self.luck[pivot] = -1.0
            self.chosen.append(pivot)
        return self.rows[self.chosen[:count]]
