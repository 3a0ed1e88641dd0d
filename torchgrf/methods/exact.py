"""Exact maximum likelihood and kriging."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchgrf.base.errors import check_count
from torchgrf.data.observations import Observations, Pattern, count_sites, read_sites
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.method import Predictor, Trainer
from torchgrf.protocol.objective import GuideTerms, Layout, Objective
from torchgrf.protocol.patterns import by_pattern
from torchgrf.solvers.dense import MATRICES, USE_VECCHIA
from torchgrf.solvers.kronecker import exact_layout, exact_predictor
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.trainers.maximum_likelihood import FullLikelihood
from torchgrf.trainers.restarts import RestartingTrainer


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exact(FullLikelihood):
    """No approximation: n^3 time and n^2 memory, which suits up to a few thousand sites.

    Args:
        reml: Whether to maximise the restricted likelihood, which allows for the fitting of a linear mean.
        restarts: How many more fits to run from random starting values. The best is kept.
        seed: Decides those values.
        max_iterations: The most optimiser steps that `fit` takes.
        tolerance: `fit` has converged when a step promises less log-likelihood than this per observed value.
    """

    restarts: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("restarts", self.restarts)
        check_count("seed", self.seed)

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        build = partial(self._trainer, field, data)
        return RestartingTrainer(field, build, self.restarts, self.seed) if self.restarts else build()

    def loss(
        self, field: RandomField, x: Any, *, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> Objective:
        if task is None:  # Otherwise the rows may share far fewer sites.
            check_dense("Exact()", len(read_sites(x)), MATRICES, USE_VECCHIA)
        return super().loss(field, x, covariates=covariates, noise_variance=noise_variance, task=task)

    def _loss_for(self, field: RandomField, data: Observations) -> Objective:
        most = max(count_sites(pattern.slots(data.x), data.outputs) for pattern in data.patterns())
        check_dense("Exact()", most, MATRICES, USE_VECCHIA)  # Rows without values cost nothing.
        return super().loss(field, **data.design())

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any, **task: Any) -> Objective:
        return _ExactObjective(field, x, covariates, noise_variance, **task)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return by_pattern(field, data, lambda problem: exact_predictor(problem, jitter))


class _ExactObjective(Objective):
    def _layout(self, pattern: Pattern) -> Layout:
        return exact_layout(pattern, self._points(), self.restricted)

    def guide(self, data: Observations, size: int) -> list[GuideTerms]:
        return guide_terms(self.field, data, size)
