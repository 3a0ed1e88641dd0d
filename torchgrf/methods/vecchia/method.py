"""The `Vecchia` method."""

from dataclasses import dataclass
from typing import Any

from torchgrf.field import RandomField
from torchgrf.methods.likelihood import Likelihood
from torchgrf.methods.maximum_likelihood import FullLikelihood
from torchgrf.methods.patterns import by_pattern
from torchgrf.methods.protocol import Predictor
from torchgrf.methods.vecchia.loss import VecchiaLikelihood
from torchgrf.methods.vecchia.predictor import VecchiaPredictor
from torchgrf.methods.vecchia.settings import Neighborhoods
from torchgrf.observations import Observations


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

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any) -> Likelihood:
        return VecchiaLikelihood(self, field, x, covariates, noise_variance)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return by_pattern(field, data, lambda evidence: VecchiaPredictor(evidence, self, jitter))
