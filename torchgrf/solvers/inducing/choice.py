"""How many inducing points the data need and which, in the same way for a likelihood and a predictor."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.sharding import gathered, separately
from torchgrf.data.observations import Observations
from torchgrf.kernels.forms import radial_forms
from torchgrf.model.field import RandomField
from torchgrf.model.noise import CORRELATED
from torchgrf.numerics.simd import LANES
from torchgrf.protocol.predictor import KrigingProblem, Predictor, by_pattern, kriging_problems
from torchgrf.solvers.inducing.layout import InducingFeatures, points_at
from torchgrf.solvers.inducing.points import chooser, inducing_points
from torchgrf.solvers.inducing.predictor import FactoredData, solve_residual
from torchgrf.solvers.mixing import MixedPredictor, can_mix, independent_fields, typical_field
from torchgrf.solvers.refined import Refinement, is_stored
from torchgrf.solvers.vecchia.accuracy import Probes, distance
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.repeats import merged_problem
from torchgrf.solvers.vecchia.selection import MOST_GREEDY
from torchgrf.solvers.vecchia.settings import VecchiaSettings

_FAR = 0.22  # A distance from exact kriging that inducing points may leave, beyond which more neighbours must help.
_MORE_NEIGHBORS = 90
_FAR_TASKS = 0.14  # The distance beyond which many tasks get more neighbours, which help them more than points do.
_FEWEST, _MOST = 16, 1024
_WORK, _PER_NEIGHBORHOOD = 4.5e9, 400  # With k inducing points, n values cost about n k (k + 400). This bounds that.
_LEAST_LIMIT = 64  # However large the data are.
_CLOSE = 0.07  # A distance from exact kriging, in its standard deviations, that is not worth lowering.
_CLOSE_IF_LARGE, _LARGE = 0.2, 100_000  # The same from this many points on, where lowering it costs minutes.
_CLOSE_FOR_TASKS = 0.2  # Many tasks need very many points to come closer. This adds 2% to their errors.
_WORTHWHILE = 0.9  # If no count comes close, the largest must bring the distance down by this factor.
# The distance beyond which the means are made exact, by the number of values of a kernel on a few columns.
_EXACT_BEYOND = {10_000: 0.07, 50_000: 0.1, 100_000: 0.3}
_COLUMNS_PER_VALUE = 32  # So many columns double the cost of a kernel's value.
_UNCOMPILED_COST = 10
_UNSEEN = 2  # With sums and many columns, the probes see only about one part in so many of the distance.


@torch.no_grad()
def automatic_settings(
    settings: VecchiaSettings, field: RandomField, data: Observations, regions: int = 1
) -> dict[str, Any]:
    """Return what `inducing="auto"` comes to at the present parameters, judged on the fullest pattern of gaps.

    The `data` may be one of so many `regions`, each of which needs as many points.
    """
    plan, fullest = Plan.of(settings, field.point_kernel, data.x), max(data.patterns(), key=lambda each: len(each.rows))
    problem, copies = next(kriging_problems(field, [fullest], settings.groups_rows())), 1
    if plan.may_mix and can_mix(problem):
        fields, mixing = independent_fields(problem)
        problem, copies = fields[typical_field(mixing)], len(fields)
        plan = Plan.of(settings, problem.kernel, problem.x)
    elif regions == 1 and plan.predicts_exactly(data):
        return {"inducing": 0}
    merged = merged_problem(problem) if plan.merged else problem
    with separately():
        predictor = VecchiaPredictor(merged, plan, 0.0, dense=False)
        by_value, usual = plan.by_value, predictor.neighbors
        if by_value and settings.prediction_neighbors is None and distance(*Probes(predictor).variances()) > _FAR_TASKS:
            predictor.neighbors = max(usual, min(2 * usual, MOST_GREEDY))
        found = *needed_count(predictor, copies * regions), predictor.neighbors
    count, left, neighbors = gathered(found)[0]
    chosen = {"inducing": min(count * regions, _most_affordable(regions * len(merged.x)))}
    if merged is not problem and not count:
        chosen["merge_repeats"] = True
    may_refine = settings.exact_means is None and data.groups is None and copies == 1
    if may_refine and needs_exact_means(plan, merged.x, merged.residuals.shape[1], left):
        chosen["exact_means"] = True
    elif left > _FAR and settings.prediction_neighbors is None:
        neighbors = max(usual, MOST_GREEDY) if by_value else usual + _MORE_NEIGHBORS // predictor.together
    if neighbors > usual:
        chosen["prediction_neighbors"] = neighbors
    return chosen


def _most_affordable(values: int) -> int:
    affordable = math.sqrt(_WORK / values + _PER_NEIGHBORHOOD**2 / 4) - _PER_NEIGHBORHOOD / 2
    return int(np.clip(affordable, _LEAST_LIMIT, _MOST)) // LANES * LANES


def needs_exact_means(plan: Plan, x: Tensor, replicates: int, distance: float) -> bool:
    """Say whether the `distance` from exact kriging at `x` `(n, d)` is worth the quadratic cost of closing it."""
    if not plan.may_refine:
        return False
    cost = 1 + replicates / _COLUMNS_PER_VALUE
    if not is_stored(plan.kernel, x):
        cost += plan.coordinates(x[:1], x[0]).shape[1] / _COLUMNS_PER_VALUE
        cost *= len(radial_forms(plan.kernel, x[:1])) or _UNCOMPILED_COST
    sizes, distances = zip(*_EXACT_BEYOND.items(), strict=True)
    distance *= _UNSEEN if plan.by_part or plan.blends else 1
    return bool(distance > np.interp(len(x) * math.sqrt(cost), sizes, distances, right=math.inf))


def build_predictor(
    settings: VecchiaSettings, field: RandomField, data: Observations, jitter: float, start: Refinement | None = None
) -> Predictor:
    """Return the predictor for `settings` that leave nothing to be chosen but the points themselves."""
    plan = Plan.of(settings, field.point_kernel, data.x)
    exactly, points = plan.predicts_exactly(data), cache(partial(inducing_points, settings, field, data))

    def plain(problem: KrigingProblem, mixed: bool = False) -> Predictor:
        own = Plan.of(settings, problem.kernel, problem.x) if mixed else plan
        problem = merged_problem(problem) if own.merged else problem
        if own.predicts_from_all(problem) or not (settings.exact_means or len(points(mixed))):
            return VecchiaPredictor(problem, own, jitter)
        factored = FactoredData(problem, own, jitter, points(mixed))
        return factored.refined(problem, start) if settings.exact_means else factored.predictor(problem)

    def build(problem: KrigingProblem) -> Predictor:
        if len(problem.x) and plan.may_mix and can_mix(problem):
            return MixedPredictor.of(problem, lambda own: plain(own, mixed=True))
        if len(problem.x) and field.noise_correlation is not None:
            raise ValueError(CORRELATED)
        if len(problem.x) and not len(points(False)) and exactly:
            return VecchiaPredictor(problem, plan, jitter, dense=True)
        return plain(problem)

    return by_pattern(field, data, build, settings.groups_rows())


@torch.no_grad()
def needed_count(predictor: VecchiaPredictor, copies: int = 1) -> tuple[int, float]:
    """Return the fewest inducing points that bring `predictor` close to exact kriging, and the distance left.

    Each count is judged at the probes alone, as if the inducing values were known. No pass over the data is needed.
    The time that can be afforded must serve this many `copies` of the problem.
    """
    if predictor.sees_all:
        return 0, 0.0
    probes, size = Probes(predictor), len(predictor.x)
    close = float(np.interp(np.log10(copies * size), np.log10([_LARGE / 10, _LARGE]), [_CLOSE, _CLOSE_IF_LARGE]))
    close = max(close, _CLOSE_FOR_TASKS) if predictor.plan.by_value else close
    near, plain = probes.variances()
    alone = distance(near, plain)
    if alone <= close:
        return 0, alone
    most = _most_affordable(copies * size)
    candidates, count = chooser(predictor.plan, predictor.x, most), _FEWEST
    while True:
        rows = candidates.rows_for(count)
        features = InducingFeatures(predictor.kernel, points_at(predictor.x, rows), predictor.settings.compiled)
        near, wide = probes.variances(partial(solve_residual, features, predictor.x.new_zeros(features.width, 0)))
        # Not knowing the inducing values adds to both variances about what it would in a regression on them.
        unknown = (plain - wide).clamp(0, predictor.noise.median().item() * len(rows) / size) / 2
        left = distance(near + unknown, wide + unknown)
        if left <= close or len(rows) < count or count == most:
            return (len(rows), left) if left <= max(close, _WORTHWHILE * alone) else (0, alone)
        count = min(2 * count, most)
