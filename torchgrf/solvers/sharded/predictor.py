"""Prediction from divided rows. A rank fetches the neighbours of its new points, and predicts as one process would."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.sharding import gathered, separately, sharded, with_own_input
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.numerics.kd_tree import spatial_order
from torchgrf.protocol.predictor import MeanAndSpread, Predictor, kriging_problems
from torchgrf.solvers.inducing.layout import InducingFeatures
from torchgrf.solvers.inducing.predictor import InducingPredictor
from torchgrf.solvers.sharded.regions import (
    Metric,
    Nearest,
    as_rows,
    boxes_of,
    fetched,
    from_rows,
    noise_of,
    within_reach,
)
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.selection import MOST_GREEDY
from torchgrf.solvers.vecchia.settings import VecchiaSettings

IN_ONE_PROCESS = "Save the posterior, and load it in one process, if its rows fit there."
_MOST_FETCHED = 1 << 22  # New points times neighbours, whose rows a rank holds at once
_CANDIDATES = 3  # For each neighbour, where neighbours are chosen by what they say

Belief = tuple[Tensor, Tensor, Tensor]  # The inducing points, and the mean and the root that `InducingPredictor` takes


class ShardedPredictor(Predictor):
    """For the `rows` of this rank's region, which are data like the `sample`. It answers only while `serving`."""

    def __init__(
        self,
        field: RandomField,
        settings: VecchiaSettings,
        rows: np.ndarray,
        sample: Observations,
        belief: Belief | None,
        jitter: float,
    ) -> None:
        self.field, self.rows, self.like, self.belief, self.jitter = field, rows, sample, belief, jitter
        self.is_serving, count = False, settings.neighbors_to_predict()
        with sharded():
            with separately():
                plan = Plan.of(replace(settings, prediction_neighbors=count), field.point_kernel, sample.x)
                self.plan = plan.measured(sample.x, noise_of(field, sample))
                self.metric = Metric(plan, sample.x)
                self.count = max(_CANDIDATES * count, MOST_GREEDY + 1) if plan.by_value or plan.by_part else count
                known = as_rows(sample)
                self.known = Nearest(self.metric.by_task(known, self.metric.places(known)))
                places, self.local = self.metric.places(rows), self._predictor_of(rows)
            self.boxes = boxes_of(places)

    def _predictor_of(self, rows: np.ndarray) -> VecchiaPredictor:
        problem = next(kriging_problems(self.field, from_rows(rows, self.like).patterns(), grouped=False))
        if self.belief is None:
            return VecchiaPredictor(problem, self.plan, self.jitter, dense=False)
        features = InducingFeatures(problem.kernel, self.belief[0], self.plan.settings.compiled)
        return InducingPredictor(problem, self.plan, self.jitter, features, *self.belief[1:])

    @contextmanager
    def serving(self) -> Iterator[None]:
        """A block that all ranks enter, and in which each may predict any number of times. If one fails, all raise."""
        if self.is_serving:
            yield
            return
        with sharded(), with_own_input():
            self.is_serving = True
            try:
                yield
            finally:
                self.is_serving = False
                while self._round(None) is not None:  # Others are still asking.
                    pass

    def _round(self, x: Tensor | None) -> np.ndarray | None:
        """Return the rows that the points `x` `(k, d)` may condition on, or `None` if no rank has any to ask about."""
        queries = as_array(self.like.x[:0] if x is None else x)
        places = self.metric.places(queries)
        radius = self.known.radius(self.metric.by_task(queries, places), np.ones(len(queries)), max(self.count, 1))
        wanted = within_reach(places, radius + (math.inf if self.plan.by_part else 0.0), self.boxes)
        with sharded():
            if not any(gathered(x is not None)):
                return None
            return np.concatenate(fetched(queries, wanted, self._answer))

    def _answer(self, queries: np.ndarray) -> np.ndarray:
        if not len(queries):
            return self.rows[:0]
        found = self.local.cloud.nearest(self.local.coordinates(torch.from_numpy(queries)), self.count)[:, :-1]
        return self.rows[self.local.order[np.unique(found[found >= 0])]]

    @torch.no_grad()
    def _near(self, x: Tensor) -> Predictor:
        """Return a predictor that has all the rows that matter at the points `x` `(k, d)`."""
        if not self.is_serving:
            raise RuntimeError(f"A sharded posterior gives only means, variances and samples. {IN_ONE_PROCESS}")
        rows = self._round(x)
        assert rows is not None
        return self._predictor_of(rows)

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        """Very many points are predicted in compact blocks, so that the rows which are fetched stay few."""

        def predict(some: Tensor) -> MeanAndSpread:
            return self._near(some).moments(some, joint, together)

        blocks, sites = len(x) * self.count // _MOST_FETCHED + 1, x.unflatten(0, (-1, together))
        if blocks == 1:
            return predict(x)
        order = spatial_order(self.metric.places(as_array(sites[:, 0])))
        parts = np.array_split(order, min(len(order), 2 ** math.ceil(math.log2(blocks))))
        means, spreads = zip(*(predict(sites[part].flatten(0, 1)) for part in parts), strict=True)
        back = np.argsort(order)
        return torch.cat(means, 1).unflatten(1, (-1, together))[:, back].flatten(1), torch.cat(spreads, 1)[:, back]

    def is_pointwise(self) -> bool:
        return False

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        return self._near(x).sample(x, count, generator, together)

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        return self._near(x).covariance(x, together)
