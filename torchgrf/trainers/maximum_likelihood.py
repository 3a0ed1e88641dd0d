"""What the methods that maximise a likelihood share."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchgrf.base.errors import check_count, check_positive
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method, Minibatches, Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.trainers.full_batch import FullBatchTrainer
from torchgrf.trainers.minibatches import ObjectiveMinibatches


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MaximumLikelihood(Method):
    """A method with a differentiable loss, which its trainer minimises."""

    max_iterations: int = 200
    tolerance: float = 1e-9

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations, 1)
        check_positive("tolerance", self.tolerance)

    @abstractmethod
    def loss(
        self, field: RandomField, x: Any, *, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> Objective:
        """The negative log-likelihood of `field` as a module, for your own training loop: `loss(y).backward()`.

        Args:
            x: Locations `(n, d)` or `(n,)`.
            covariates: `(n, q)` or `(n,)`.
            noise_variance: Known error variances: one number, or shaped like y with or without its replicates.
            task: In long format, each row's output `(n,)`, as in `fit`.
        """

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        return self._trainer(field, data)

    def has_minibatches(self) -> bool:
        return True

    def minibatch_trainer(self, field: RandomField, data: Observations, batch_size: int, seed: int) -> Minibatches:
        return ObjectiveMinibatches(self._trainer(field, data), batch_size, seed)

    def _trainer(self, field: RandomField, data: Observations) -> FullBatchTrainer:
        loss = partial(self._loss_for, field, data)
        return FullBatchTrainer(field, data, loss, self.max_iterations, self.tolerance)

    def _loss_for(self, field: RandomField, data: Observations) -> Objective:
        return self.loss(field, **data.design())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullLikelihood(MaximumLikelihood):
    """A method whose loss is a density of the data, and whose predictor is kriging."""

    reml: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.reml, bool):
            raise ValueError(f"reml must be True or False; got {self.reml!r}.")

    def has_minibatches(self) -> bool:
        return not self.reml

    @abstractmethod
    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any, **task: Any) -> Objective:
        """`loss`, unrestricted. It is given `task` only for data in long format."""

    def loss(
        self, field: RandomField, x: Any, *, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> Objective:
        loss = self._loss(field, x, covariates, noise_variance, **({} if task is None else {"task": task}))
        loss.restricted = self.reml
        return loss

    def density(self, field: RandomField, data: Observations) -> Objective:
        return self._loss_for(field, data)
