"""The `Vecchia` method."""

from dataclasses import dataclass
from typing import Any

from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.patterns import by_pattern
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.settings import Neighborhoods
from torchgrf.trainers.maximum_likelihood import FullLikelihood


@dataclass(frozen=True, eq=False, repr=False)
class Vecchia(Neighborhoods, FullLikelihood):
    """Each value conditions on its nearest earlier neighbours alone: n m^3 time and n m memory.

    Args:
        neighbors: The number m of neighbours, which are found in the kernel's own metric. With several outputs
            it counts sites.
        ordering: `"maxmin"`, `"random"`, `"given"` (the row order), or a permutation `(n,)` of the rows.
        neighbor_sets: Your own conditioning sets, in place of the two settings above: row numbers `(n, m)`
            padded with -1, or a list for each row. They must not form a cycle.
        prediction_neighbors: The number of neighbours of a new point; twice `neighbors` if `None`.
        reml: Whether to maximise the restricted likelihood, which allows for the fitting of a linear mean.
        seed: Decides the random ordering, and ties in distance.
        compiled: `False` forces the PyTorch path, which is slower but has second derivatives.
        max_iterations: The most optimiser steps that `fit` takes.
        tolerance: `fit` has converged when a step promises less log-likelihood than this per observed value.
    """

    def __post_init__(self) -> None:
        Neighborhoods.__post_init__(self)
        FullLikelihood.__post_init__(self)

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any) -> Objective:
        return VecchiaObjective(self, field, x, covariates, noise_variance)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return by_pattern(field, data, lambda problem: VecchiaPredictor(problem, self, jitter))
