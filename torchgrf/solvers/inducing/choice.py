"""From settings and data to inducing points, in the same way for a likelihood and a predictor."""

from typing import Any

import torch
from torch import Tensor

from torchgrf.base.sharding import gathered, separately, sharded
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.predictor import KrigingProblem, Predictor, by_pattern, kriging_problems
from torchgrf.solvers.inducing.counting import needed_count
from torchgrf.solvers.inducing.predictor import InducingPredictor
from torchgrf.solvers.inducing.selection import Pivots
from torchgrf.solvers.inducing.settings import InducingSettings
from torchgrf.solvers.mixing import MixedPredictor, can_mix, independent_fields, typical_field
from torchgrf.solvers.vecchia.accuracy import Probes, distance
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.repeats import merged_problem
from torchgrf.solvers.vecchia.tasks import MOST_GREEDY

_FAR = 0.22  # A distance from exact kriging that inducing points may leave, beyond which more neighbours must help.
_MORE_NEIGHBORS = 90
_FAR_TASKS = 0.14  # The distance beyond which many tasks get more neighbours, which help them more than points do.
_MOST_DENSE = 5000  # Values of many tasks, up to which exact predictions cost no more than those from neighbours.


def chosen_rows(field: RandomField, data: Observations, count: int, seed: int, mixed: bool) -> Tensor:
    """Return the rows of `data` that serve as `count` inducing points, or fewer if there are fewer places.

    If the outputs are `mixed` into independent fields, only the rows' sites matter.
    """
    seen = (~data.y.isnan()).any(0)
    rows = (seen & (data.output == 0) if mixed else seen).nonzero().flatten()
    if not (count and len(rows)):
        return rows[:0]
    with sharded(False):
        chosen = Pivots(field.point_kernel, data.x[rows].detach(), count, seed).first(count)
    return rows[gathered(chosen)[0]]  # Rounding must not set the ranks apart.


def _mixes(settings: InducingSettings, problem: KrigingProblem) -> bool:
    return settings.by_site is None and settings.by_value(problem.kernel, problem.x) and can_mix(problem)


def _predicts_exactly(settings: InducingSettings, field: RandomField, data: Observations) -> bool:
    """Say whether `data` are few values of many tasks, and the `settings` leave open how to predict from them."""
    if settings.prediction_neighbors is not None or not settings.by_value(field.point_kernel, data.x):
        return False
    return sum(len(pattern.rows) ** 2 for pattern in data.patterns()) <= _MOST_DENSE**2


def _fullest(settings: InducingSettings, field: RandomField, data: Observations) -> KrigingProblem:
    pattern = max(data.patterns(), key=lambda pattern: len(pattern.rows))
    return next(kriging_problems(field, [pattern], settings.groups_rows()))


@torch.no_grad()
def automatic_settings(settings: InducingSettings, field: RandomField, data: Observations) -> dict[str, Any]:
    """Return what `inducing="auto"` comes to at the present parameters, judged on the fullest pattern of gaps."""
    problem, copies = _fullest(settings, field, data), 1
    if _mixes(settings, problem):
        fields, mixing = independent_fields(problem)
        problem, copies = fields[typical_field(mixing)], len(fields)
    elif _predicts_exactly(settings, field, data):
        return {"inducing": 0}
    merged = merged_problem(problem) if settings.merges() else problem
    with separately():
        predictor = VecchiaPredictor(merged, settings, 0.0, dense=False)
        by_value, usual = predictor.rule.similarity is not None, predictor.neighbors
        if by_value and settings.prediction_neighbors is None and distance(*Probes(predictor).variances()) > _FAR_TASKS:
            predictor.neighbors = max(usual, min(2 * usual, MOST_GREEDY))
        found = *needed_count(predictor, settings.seed, copies), predictor.neighbors
    count, left, neighbors = gathered(found)[0]
    chosen = {"inducing": count}
    if merged is not problem and not count:
        chosen["merge_repeats"] = True
    if left > _FAR and settings.prediction_neighbors is None:
        neighbors = max(usual, MOST_GREEDY) if by_value else usual + _MORE_NEIGHBORS // predictor.together
    if neighbors > usual:
        chosen["prediction_neighbors"] = neighbors
    return chosen


def build_predictor(settings: InducingSettings, field: RandomField, data: Observations, jitter: float) -> Predictor:
    """Return the predictor for `settings` that leave nothing to be chosen but the points themselves."""
    given, chosen = settings.given_points(field, data.x), {}
    exactly = _predicts_exactly(settings, field, data)

    def points(mixed: bool) -> Tensor:
        if given is not None:
            return given[:: field.outputs, :-1] if mixed else given
        if mixed not in chosen:
            chosen[mixed] = data.x[chosen_rows(field, data, settings.inducing, settings.seed, mixed)]
        return chosen[mixed][:, :-1] if mixed else chosen[mixed]

    def plain(problem: KrigingProblem, mixed: bool = False) -> Predictor:
        problem = merged_problem(problem) if settings.merges() else problem
        sees_all = settings.holds_all(settings.neighbors_to_predict(), problem.kernel, problem.x, problem.rows)
        if len(points(mixed)) and not sees_all:
            return InducingPredictor(problem, settings, jitter, points(mixed))
        return VecchiaPredictor(problem, settings, jitter)

    def build(problem: KrigingProblem) -> Predictor:
        if len(problem.x) and _mixes(settings, problem):
            return MixedPredictor.of(problem, lambda own: plain(own, mixed=True))
        if len(problem.x) and not len(points(False)) and exactly:
            return VecchiaPredictor(problem, settings, jitter, dense=True)
        return plain(problem)

    return by_pattern(field, data, build, settings.groups_rows())
