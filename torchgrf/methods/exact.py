"""Exact maximum likelihood and kriging."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchgrf.errors import check_count
from torchgrf.field import RandomField
from torchgrf.methods.dense import MATRICES, USE_VECCHIA
from torchgrf.methods.kronecker import exact_layout, exact_predictor
from torchgrf.methods.likelihood import Layout, Likelihood
from torchgrf.methods.maximum_likelihood import FullLikelihood
from torchgrf.methods.memory import check_dense
from torchgrf.methods.patterns import by_pattern
from torchgrf.methods.protocol import Predictor, Trainer
from torchgrf.methods.restarts import RestartingTrainer
from torchgrf.observations import Observations, Pattern, read_sites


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

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any) -> Likelihood:
        check_dense("Exact()", len(read_sites(x)), MATRICES, USE_VECCHIA)
        return _ExactLikelihood(field, x, covariates, noise_variance)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return by_pattern(field, data, lambda evidence: exact_predictor(evidence, jitter))


class _ExactLikelihood(Likelihood):
    def _layout(self, pattern: Pattern) -> Layout:
        return exact_layout(pattern, self._points(), self.restricted)
