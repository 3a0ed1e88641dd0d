"""The `Composite` method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from torchgrf.base.partition import check_labels
from torchgrf.data.observations import Observations
from torchgrf.methods.composite.loss import CompositeObjective
from torchgrf.methods.composite.predictor import BlockPredictor
from torchgrf.methods.composite.settings import CompositeSettings
from torchgrf.methods.composite.trainer import CompositeTrainer
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor, Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.patterns import KrigingProblem, by_pattern
from torchgrf.solvers.prior_draws import unconditional_predictor
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood

_DEAR = 2000  # Values, beyond which the optimal kind starts from the marginal kind's fit.
_START_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Composite(CompositeSettings, MaximumLikelihood):
    """Composite likelihoods over blocks or pairs of sites, and prediction from blocks.

    See Li, Tsui and Cabrera, Composite Inference for Gaussian Processes, whose equations the numbers refer to.

    Args:
        kind: `"optimal"` (6); `"marginal"` (5) or `"conditional"` (4) over blocks; `"pairwise"` (5) or
            `"pairwise_conditional"` (4) over near pairs.
        block_size: The most sites in a block.
        partition: `"spatial"`, `"random"`, or a label `(n,)` for each site, which overrides `block_size`. Blocks are
            taken in the labels' sorted order.
        max_blocks: The most other blocks that a term or a new site uses; `None` for all, which takes n^3 time.
            `"auto"` is all for up to 1,000 values in 40 blocks, and beyond that 3 to fit and 8 to predict.
        prediction_blocks: The same for new sites alone.
        within_block: Whether a point of the optimal kind also conditions on the earlier points of its own block, which
            (6) leaves out. Blocks that are regions need it. If `None`, it is on for `partition="spatial"`.
        neighbors: How many nearest sites the pairwise kinds pair each site with.
        prediction: `"block"` for the best linear unbiased block predictor (13), or `"weighted"` for rule (9).
        prediction_weights: The omega of rule (9), one for each label of `partition` in sorted order; equal if `None`.
        prediction_block_size: `block_size` for new sites alone. Large blocks cost far less to predict from than to fit.
        debias: Whether to correct the optimal kind's estimate by simulation, unless the partition is `"spatial"`.
            With random blocks or slices the maximum of (6) is biased.
        seed: Decides random blocks, the order within blocks, and ties in distance.
        compiled: `False` forces the PyTorch path, which is slower but has second derivatives.
        max_iterations: The most optimiser steps that `fit` takes.
        tolerance: `fit` has converged when a step promises less log-likelihood than this per observed value.
    """

    former_settings: ClassVar = {"debias": False}

    def __post_init__(self) -> None:
        CompositeSettings.__post_init__(self)
        MaximumLikelihood.__post_init__(self)

    def loss(
        self, field: RandomField, x: Any, *, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> Objective:
        return CompositeObjective(self, field, x, covariates, noise_variance, task)

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        loss = partial(self.loss, field, **data.design())
        trainer = CompositeTrainer(field, data, loss, self.max_iterations, self.tolerance)
        trainer.debias_seed = self.seed if self.debias and self.is_biased else None
        if self.kind == "optimal" and self.spatial and data.count > _DEAR:
            marginal = replace(self, kind="marginal", tolerance=max(self.tolerance, _START_TOLERANCE))
            trainer.cheaper = partial(marginal.trainer, field, data)
        return trainer

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        def build(problem: KrigingProblem) -> Predictor:
            if len(problem.x):
                return BlockPredictor(
                    problem, replace(self, block_size=self.prediction_block_size or self.block_size), jitter
                )
            return unconditional_predictor(problem.kernel, problem.x, problem.residuals.shape[1], jitter)

        if data.count:  # `simulate` has no data to label.
            check_labels(self.partition, len(data.sites))
        return by_pattern(field, data, build, grouped=isinstance(self.partition, str))

    def pseudo_likelihood(self, field: RandomField, data: Observations) -> Objective:
        return self.loss(field, **data.design())
