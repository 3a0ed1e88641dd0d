"""How many inducing points the data need and which, in the same way for a likelihood and a predictor."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.sharding import gathered, separately, sharded
from torchgrf.data.observations import Observations
from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.description import places
from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.stacked import unwarped
from torchgrf.model.field import RandomField
from torchgrf.numerics.simd import LANES
from torchgrf.protocol.predictor import KrigingProblem, Predictor, by_pattern, kriging_problems
from torchgrf.solvers.inducing.layout import TRACES, InducingFeatures
from torchgrf.solvers.inducing.predictor import InducingPredictor, solve_residual
from torchgrf.solvers.mixing import MixedPredictor, can_mix, independent_fields, typical_field
from torchgrf.solvers.vecchia.accuracy import Probes, distance
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.repeats import merged_problem
from torchgrf.solvers.vecchia.selection import MOST_GREEDY
from torchgrf.solvers.vecchia.settings import InducingSettings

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
_CANDIDATES = 4096
_CHANCE = 0.5  # How much chance has to say. Without it, the outliers of a table would be all that is chosen.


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


@torch.no_grad()
def automatic_settings(settings: InducingSettings, field: RandomField, data: Observations) -> dict[str, Any]:
    """Return what `inducing="auto"` comes to at the present parameters, judged on the fullest pattern of gaps."""
    plan, fullest = Plan.of(settings, field.point_kernel, data.x), max(data.patterns(), key=lambda each: len(each.rows))
    problem, copies = next(kriging_problems(field, [fullest], settings.groups_rows())), 1
    if plan.may_mix and can_mix(problem):
        fields, mixing = independent_fields(problem)
        problem, copies = fields[typical_field(mixing)], len(fields)
        plan = Plan.of(settings, problem.kernel, problem.x)
    elif plan.predicts_exactly(data):
        return {"inducing": 0}
    merged = merged_problem(problem) if plan.merged else problem
    with separately():
        predictor = VecchiaPredictor(merged, plan, 0.0, dense=False)
        by_value, usual = plan.by_value, predictor.neighbors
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
    plan = Plan.of(settings, field.point_kernel, data.x)
    exactly = plan.predicts_exactly(data)

    def points(mixed: bool) -> Tensor:
        if given is not None:
            return given[:: field.outputs, :-1] if mixed else given
        if mixed not in chosen:
            chosen[mixed] = data.x[chosen_rows(field, data, settings.inducing, settings.seed, mixed)]
        return chosen[mixed][:, :-1] if mixed else chosen[mixed]

    def plain(problem: KrigingProblem, mixed: bool = False) -> Predictor:
        own = Plan.of(settings, problem.kernel, problem.x) if mixed else plan
        problem = merged_problem(problem) if own.merged else problem
        if len(points(mixed)) and not own.predicts_from_all(problem):
            return InducingPredictor(problem, own, jitter, points(mixed))
        return VecchiaPredictor(problem, own, jitter)

    def build(problem: KrigingProblem) -> Predictor:
        if len(problem.x) and plan.may_mix and can_mix(problem):
            return MixedPredictor.of(problem, lambda own: plain(own, mixed=True))
        if len(problem.x) and not len(points(False)) and exactly:
            return VecchiaPredictor(problem, plan, jitter, dense=True)
        return plain(problem)

    return by_pattern(field, data, build, settings.groups_rows())


@torch.no_grad()
def needed_count(predictor: VecchiaPredictor, seed: int, copies: int = 1) -> tuple[int, float]:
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
    affordable = math.sqrt(_WORK / (copies * size) + _PER_NEIGHBORHOOD**2 / 4) - _PER_NEIGHBORHOOD / 2
    most = int(np.clip(affordable, _LEAST_LIMIT, _MOST)) // LANES * LANES
    pivots, count = Pivots(predictor.kernel, predictor.x, most, seed), _FEWEST
    while True:
        rows = pivots.first(count)
        features = InducingFeatures(predictor.kernel, predictor.x[rows], predictor.settings.compiled)
        near, wide = probes.variances(partial(solve_residual, features, predictor.x.new_zeros(features.width, 0)))
        # Not knowing the inducing values adds to both variances about what it would in a regression on them.
        unknown = (plain - wide).clamp(0, predictor.noise.median().item() * len(rows) / size) / 2
        left = distance(near + unknown, wide + unknown)
        if left <= close or len(rows) < count or count == most:
            return (len(rows), left) if left <= max(close, _WORTHWHILE * alone) else (0, alone)
        count = min(2 * count, most)


class Pivots:
    """Picks, one by one, points of `x` `(n, d)` whose variance the earlier ones leave unexplained.

    The choice depends on neither the order of the rows nor the units. Asking for more keeps the earlier ones.
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel, x: Tensor, most: int, seed: int) -> None:
        generator = np.random.default_rng((seed, 12))
        distinct = distinct_rows(places(kernel, x))[0]
        self.rows = generator.permutation(distinct)[: max(_CANDIDATES, 4 * most)]
        self.kernel, self.x = unwarped(kernel, x[self.rows])
        self.variance = marginal_variance(self.kernel, self.x).clamp_min(1e-290)
        self.left = self.variance.clone()
        self.luck = torch.from_numpy(generator.exponential(size=len(self.rows)) ** -_CHANCE).to(x) / self.variance
        self.factor = x.new_empty(min(most, len(self.rows)), len(self.rows))
        self.chosen: list[int] = []

    @torch.no_grad()
    def first(self, count: int) -> np.ndarray:
        """Return the rows of the first `count` points, or of all the distinct ones if those are fewer."""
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
