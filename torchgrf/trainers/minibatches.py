"""The losses of a likelihood's minibatches, in an order that a checkpoint can resume."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import averaged, own_part, rank_count, sharded
from torchgrf.base.unset import mark_as_set
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.method import Minibatches
from torchgrf.protocol.objective import NO_RESTRICTED_BATCHES
from torchgrf.protocol.report import NO_STOPPING_RULE
from torchgrf.trainers.full_batch import FullBatchTrainer


class ObjectiveMinibatches(Minibatches):
    """Each epoch visits every site once. Between epochs, neighbours follow the metric and least squares finds the mean.

    A gradient step of one size could not suit mean coefficients, whose units are those of the data.
    """

    def __init__(self, whole: FullBatchTrainer, batch_size: int, seed: int) -> None:
        super().__init__(whole.field)
        if whole.loss.restricted:
            raise ValueError(NO_RESTRICTED_BATCHES)
        self.whole, self.seed, linear = whole, seed, set(whole.least_squares.parameters)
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

    def next_loss(self) -> Tensor:
        self.step()  # In case accumulated gradients span the end of an epoch.
        if not self.order:
            order = np.random.default_rng((self.seed, 11, len(self.status.history))).permutation(self.sites)
            self.order = np.array_split(order, self.batches)
        batch, data = self.order[len(self.losses)], self.whole.data
        own = batch[own_part(len(batch))]
        weight = len(own) * rank_count() / len(batch)
        with sharded(False), self.whole.steadied():
            loss = weight * self.whole.loss(data.shape.restore(data.y), terms=own)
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
            self.whole.refresh()
            if self.whole.least_squares.rank:
                _, self.status.jitter = with_jitter(self.whole.solve_mean)

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "losses": list(self.losses), "batches": self.batches}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["batches"] != self.batches:
            raise ValueError(f"The checkpoint has {state['batches']} batches an epoch. Resume with its batch_size.")
        super().set_extra_state(state)
        self.losses, self.order = list(state["losses"]), []
