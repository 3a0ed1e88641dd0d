"""From settings and data to inducing points, in the same way for a likelihood and a predictor."""

from typing import Any

import torch
from torch import Tensor

from torchgrf.base.sharding import gathered, separately, sharded
from torchgrf.data.observations import Observations, count_sites
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor
from torchgrf.protocol.patterns import KrigingProblem, by_pattern, kriging_problems
from torchgrf.solvers.inducing.counting import needed_count
from torchgrf.solvers.inducing.predictor import InducingPredictor
from torchgrf.solvers.inducing.selection import Pivots
from torchgrf.solvers.inducing.settings import InducingSettings
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.repeats import merged_problem

_FAR = 0.22  # A distance from exact kriging that inducing points may leave, beyond which more neighbours must help.
_MORE_NEIGHBORS = 90


def chosen_rows(field: RandomField, data: Observations, count: int, seed: int) -> Tensor:
    """Return the rows of `data` that serve as `count` inducing points, or fewer if there are fewer places."""
    rows = (~data.y.isnan()).any(0).nonzero().flatten()
    if not (count and len(rows)):
        return rows[:0]
    with sharded(False):
        chosen = Pivots(field.point_kernel, data.x[rows].detach(), count, seed).first(count)
    return rows[gathered(chosen)[0]]  # Rounding must not set the ranks apart.


@torch.no_grad()
def automatic_settings(settings: InducingSettings, field: RandomField, data: Observations) -> dict[str, Any]:
    """Return what `inducing="auto"` comes to at the present parameters, judged on the fullest pattern of gaps."""
    (problem,) = kriging_problems(field, [max(data.patterns(), key=lambda pattern: len(pattern.rows))])
    merged = merged_problem(problem) if settings.merges() else problem
    with separately():
        found = needed_count(VecchiaPredictor(merged, settings, 0.0, allow_dense=False), settings.seed)
    count, left = gathered(found)[0]
    chosen = {"inducing": count}
    if merged is not problem and not count:
        chosen["merge_repeats"] = True
    if left > _FAR and settings.prediction_neighbors is None:
        chosen["prediction_neighbors"] = settings.neighbors_to_predict() + _MORE_NEIGHBORS // field.outputs
    return chosen


def build_predictor(settings: InducingSettings, field: RandomField, data: Observations, jitter: float) -> Predictor:
    """Return the predictor for `settings` that leave nothing to be chosen but the points themselves."""
    points = settings.given_points(field, data.x)
    points = data.x[chosen_rows(field, data, settings.inducing, settings.seed)] if points is None else points

    def build(problem: KrigingProblem) -> Predictor:
        problem = merged_problem(problem) if settings.merges() else problem
        if len(points) and count_sites(problem.rows, field.outputs) > settings.neighbors_to_predict():
            return InducingPredictor(problem, settings, jitter, points)
        return VecchiaPredictor(problem, settings, jitter)

    return by_pattern(field, data, build)
