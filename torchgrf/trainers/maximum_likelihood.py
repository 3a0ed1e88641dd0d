"""What the methods that maximise a likelihood share: their settings, and the losses of their minibatches."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import check_count, check_flag, check_positive
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import mark_as_set
from torchgrf.base.sharding import averaged, own_part, rank_count, sharded
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.grouped import NO_GROUPED_BATCHES
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Method, Minibatches, Trainer
from torchgrf.protocol.objective import NO_RESTRICTED_BATCHES, Objective
from torchgrf.protocol.report import NO_STOPPING_RULE
from torchgrf.trainers.fisher_scoring import ScoringTrainer
from torchgrf.trainers.full_batch import FullBatchTrainer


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
        self,
        field: RandomField,
        x: Any,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        groups: Any = None,
    ) -> Objective:
        """Build the negative log-likelihood of `field` as a module, for your own training loop: `loss(y).backward()`.

        Args:
            x: Locations `(n, d)` or `(n,)`.
            covariates: `(n, q)` or `(n,)`.
            noise_variance: Known error variances: one number, or shaped like y with or without its replicates.
            task: In long format, each row's output `(n,)`, as in `fit`.
            groups: The labels of each row's groups, `(n,)` or `(n, c)`, as in `fit`.
        """

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        return self._trainer(field, data)

    def has_minibatches(self) -> bool:
        return True

    def minibatch_trainer(self, field: RandomField, data: Observations, batch_size: int, seed: int) -> Minibatches:
        return ObjectiveMinibatches(self._trainer(field, data), batch_size, seed)

    def _trainer(self, field: RandomField, data: Observations) -> FullBatchTrainer:
        loss = partial(self.objective, field, data)
        return FullBatchTrainer(field, data, loss, self.max_iterations, self.tolerance)

    def objective(self, field: RandomField, data: Observations) -> Objective:
        return self.loss(field, **data.design())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullLikelihood(MaximumLikelihood):
    """A method whose loss is a density of the data, and whose predictor is kriging."""

    reml: bool = False
    takes_groups: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("reml", self.reml)

    def has_minibatches(self) -> bool:
        return not self.reml

    @abstractmethod
    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any, **labels: Any) -> Objective:
        """Return `loss`, unrestricted. It is given `task` and `groups` only if the data have them."""

    def loss(
        self,
        field: RandomField,
        x: Any,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        groups: Any = None,
    ) -> Objective:
        labels = {name: part for name, part in (("task", task), ("groups", groups)) if part is not None}
        loss = self._loss(field, x, covariates, noise_variance, **labels)
        loss.restricted = self.reml
        return loss


class EpochsOfTerms(Minibatches):
    """Each epoch visits every site once. Between epochs, neighbours follow the metric and least squares finds the mean.

    A gradient step of one size could not suit mean coefficients, whose units are those of the data.
    """

    def __init__(self, whole: ScoringTrainer, mean: LeastSquares, batch_size: int, seed: int) -> None:
        super().__init__(whole.field)
        if whole.data.groups is not None:
            raise ValueError(NO_GROUPED_BATCHES)
        self.whole, self.mean, self.seed, linear = whole, mean, seed, set(mean.parameters)
        self.optimized = [parameter for parameter in whole.vector.parameters if parameter not in linear]
        self.status.notes, self.status.message = list(whole.status.notes), NO_STOPPING_RULE
        if whole.status.finished or not self.optimized:
            reason = whole.status.message or "every parameter but the linear mean's is fixed"
            raise ValueError(f"Minibatches have nothing to train: {reason}. Leave batch_size unset.")
        self.sites = len(whole.data.sites)
        self.batches = -(-self.sites // batch_size)
        if self.sites // self.batches < rank_count():
            raise ValueError(f"batch_size={batch_size} is too small to share among {rank_count()} ranks. Raise it.")
        self.losses: list[float] = []  # Of this epoch so far.
        self.order: list[np.ndarray] = []
        mark_as_set(self.field)

    @abstractmethod
    def _loss_of(self, rows: np.ndarray) -> Tensor:
        """Return the estimate of the whole loss from some `rows`."""

    @abstractmethod
    def _between_epochs(self) -> None:
        """Bring up to date whatever the optimiser does not move."""

    def next_loss(self) -> Tensor:
        self.step()  # In case accumulated gradients span the end of an epoch.
        if not self.order:
            order = np.random.default_rng((self.seed, 11, len(self.status.history))).permutation(self.sites)
            self.order = np.array_split(order, self.batches)
        batch = self.order[len(self.losses)]
        own = batch[own_part(len(batch))]
        weight = len(own) * rank_count() / len(batch)
        with sharded(False), self.whole.steadied():
            loss = weight * self._loss_of(own)
        self.losses.append(averaged(loss.detach()).item())
        return loss

    @torch.no_grad()
    def step(self) -> None:
        if any((vector := self.whole.vector).bounds):  # The caller's optimiser knows nothing of them.
            vector.set(vector.get())
        if len(self.losses) < self.batches:
            return
        self.status.history.append(sum(self.losses) / self.batches)
        self.losses, self.order = [], []
        with in_eval_mode(self.field):
            self._between_epochs()

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "losses": list(self.losses), "batches": self.batches}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["batches"] != self.batches:
            raise ValueError(f"The checkpoint has {state['batches']} batches an epoch. Resume with its batch_size.")
        super().set_extra_state(state)
        self.losses, self.order = list(state["losses"]), []


class ObjectiveMinibatches(EpochsOfTerms):
    """The minibatches of a Gaussian likelihood."""

    whole: FullBatchTrainer

    def __init__(self, whole: FullBatchTrainer, batch_size: int, seed: int) -> None:
        if whole.loss.restricted:
            raise ValueError(NO_RESTRICTED_BATCHES)
        super().__init__(whole, whole.least_squares, batch_size, seed)

    def _loss_of(self, rows: np.ndarray) -> Tensor:
        data = self.whole.data
        return self.whole.loss(data.shape.restore(data.y), terms=rows)

    def _between_epochs(self) -> None:
        self.whole.refresh()
        if self.whole.least_squares.rank:
            _, self.status.jitter = with_jitter(self.whole.solve_mean)
