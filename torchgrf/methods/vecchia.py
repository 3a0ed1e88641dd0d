"""The `Vecchia` method."""

from dataclasses import dataclass, replace
from typing import Any

from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Minibatches, Predictor
from torchgrf.protocol.objective import Objective
from torchgrf.solvers.inducing.choice import automatic_settings, build_predictor
from torchgrf.solvers.inducing.layout import NO_INDUCING_BATCHES
from torchgrf.solvers.inducing.loss import InducingObjective
from torchgrf.solvers.inducing.settings import InducingSettings
from torchgrf.solvers.vecchia.accuracy import Probes, distance
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.trainers.maximum_likelihood import FullLikelihood


@dataclass(frozen=True, eq=False, repr=False)
class Vecchia(InducingSettings, FullLikelihood):
    """Each value conditions on its nearest earlier neighbours alone: n m^3 time and n m memory.

    Args:
        neighbors: The number m of neighbours, which are found in the kernel's own metric. See `by_site` for what it
            counts with several outputs.
        inducing: Points that carry the broad features of the field, which neighbours miss when it is smooth, noisy or
            unevenly sampled. Give a count k, to be chosen among the data; locations `(k, d)`; or `"auto"`, which
            measures how many help. They add n k^2 time.
        merge_repeats: Whether the values at one place count as one neighbour, which loses nothing. If `None`, they
            do unless `inducing` is 0.
        ordering: `"maxmin"`, `"random"`, `"given"` (the row order), or a permutation `(n,)` of the rows.
        neighbor_sets: Your own conditioning sets, in place of the two settings above: row numbers `(n, m)`
            padded with -1, or a list for each row. They must not form a cycle.
        prediction_neighbors: The number of neighbours of a new point; twice `neighbors` if `None`.
        by_site: Whether a neighbour is a site with all its outputs, at a cost that is cubic in their number, or else a
            single value of any task. If `None`, it is a site for up to three outputs, and also for a separable kernel
            on data without gaps, where the cost is linear.
        reml: Whether to maximise the restricted likelihood, which allows for the fitting of a linear mean.
        seed: Decides the random ordering, and ties in distance.
        compiled: `False` forces the PyTorch path, which is slower but has second derivatives.
        max_iterations: The most optimiser steps that `fit` takes.
        tolerance: `fit` has converged when a step promises less log-likelihood than this per observed value.
    """

    def __post_init__(self) -> None:
        InducingSettings.__post_init__(self)
        FullLikelihood.__post_init__(self)

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any, **task: Any) -> Objective:
        kind = InducingObjective if self.may_induce() or self.merges() else VecchiaObjective
        return kind(self, field, x, covariates, noise_variance, **task)

    def has_minibatches(self) -> bool:
        return not self.reml and (self.is_automatic() or not self.may_induce())

    def minibatch_trainer(self, field: RandomField, data: Observations, batch_size: int, seed: int) -> Minibatches:
        if self.may_induce() and not self.is_automatic():  # That one trains without points, and predicts with them.
            raise ValueError(NO_INDUCING_BATCHES)
        return super().minibatch_trainer(field, data, batch_size, seed)

    def decided(self, field: RandomField, data: Observations) -> "Vecchia":
        return replace(self, **automatic_settings(self, field, data)) if self.is_automatic() else self

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return build_predictor(self.decided(field, data), field, data, jitter)

    def approximation_error(self, predictor: Predictor) -> float | None:
        fullest = predictor.fullest()
        if not isinstance(fullest, VecchiaPredictor) or fullest.sees_all():
            return 0.0
        return distance(*Probes(fullest).variances())

    def remedy(self) -> str:
        if not self.may_induce() and self.prediction_neighbors is None:
            return 'Use Vecchia(inducing="auto"), which adds inducing points as needed.'
        return "Raise inducing or prediction_neighbors in Vecchia(), or use Exact() for up to a few thousand sites."
