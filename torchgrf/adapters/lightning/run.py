"""One fit as Lightning sees it: data, a trainer, a checkpoint and a posterior. It stays out of the module tree."""

import copy
import hashlib
import time
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from torchgrf.adapters.lightning.migrations import CHECKPOINT_VERSION, migrated, pickled_state
from torchgrf.base.arrays import ColumnNames
from torchgrf.base.modules import device_of, in_eval_mode
from torchgrf.base.parameters import mark_as_set, warn_if_unset
from torchgrf.base.sharding import gathered, join_ranks, sharded
from torchgrf.base.snapshot import Snapshot
from torchgrf.data.observations import Observations
from torchgrf.fitting.choosing import choose_model
from torchgrf.fitting.fit import build_posterior, outcome, untrained
from torchgrf.fitting.sharded import ShardedTrainer, sharded_method
from torchgrf.fitting.shares import Share
from torchgrf.methods.default import check_room, choose_method
from torchgrf.model.field import RandomField, safely
from torchgrf.protocol.method import Method, Trainer
from torchgrf.protocol.report import Search
from torchgrf.results.posterior import Posterior
from torchgrf.solvers.vecchia.settings import as_stored
from torchgrf.storage.settings import as_recorded, record_method
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood


class Run:
    """`field` with training `data`. Until `start` or `load` it is merely conditioned on them."""

    search: Search | None = None  # If it has chosen the field's kernel

    def __init__(self, field: RandomField, method: Method | None, data: Observations, names: ColumnNames) -> None:
        self.field, self.settings, self.data, self.names = field, method, data, names
        self.method = choose_method(method, field, data)
        self._trainer: Trainer | None = None
        self._unpickled: dict[str, Any] | None = None  # The state of a trainer that has yet to be built again.
        self.batching: tuple[int, int] | None = None  # The batch size and the seed.
        self.seconds = 0.0
        self._snapshot: tuple[Snapshot, Any, Posterior] | None = None
        digest = hashlib.sha256()
        for part in data.columns().values():
            digest.update(part.nan_to_num(-1.2345e300).cpu().contiguous().numpy().data)
        self.fingerprint = digest.hexdigest()

    @property
    def trainer(self) -> Trainer | None:
        """The trainer, once there is one."""
        if (device := device_of(self.field)) not in (None, self.data.x.device):  # Lightning moves it back after a run.
            self._unpickled, self._trainer, self._snapshot = copy.deepcopy(self.state()), None, None
            self.data = self.data.mapped(lambda part: part.to(device))
        if state := self._unpickled:
            self._unpickled, values = None, copy.deepcopy(self.field.state_dict())
            self.load(state, self.method)
            with torch.inference_mode(False):
                self.field.load_state_dict(values)  # They may have been changed since.
        return self._trainer

    def forget_trainer(self) -> None:
        """From now on, merely condition the field on the data."""
        self._trainer = self._unpickled = None

    def start(self, batching: tuple[int, int] | None, method: Method | None = None) -> None:
        """Build the trainer. Every rank starts from the first one's parameters, and must have its data."""
        began, field = time.perf_counter(), self.field
        with safely(field), sharded(False):
            self.search = choose_model(field.double(), self.data, self.names, None) or self.search
        states = gathered((self.fingerprint, field.state_dict()))
        if any(fingerprint != self.fingerprint for fingerprint, _ in states):
            raise ValueError(
                "The ranks have different training data, but each needs all of it. Seed whatever draws or splits it, "
                "and do not divide it among the ranks yourself."
            )
        with safely(field):
            field.column_labels = self.data.column_labels or field.column_labels
            if len(states) > 1:
                field.load_state_dict(states[0][1])
            self.method = method = choose_method(method or self.settings, field.double(), self.data, training=True)
            check_room(method, field, self.data)
            if batching is None:
                self._trainer = method.trainer(field, self.data)
            else:
                self._trainer = method.minibatch_trainer(field, self.data, *batching)
        self.batching, self.seconds = batching, time.perf_counter() - began

    def step(self) -> None:
        """Take one step of the trainer."""
        assert self.trainer is not None
        began = time.perf_counter()
        self.trainer.step()
        if self.trainer.status.finished and self.trainer.status.history:
            mark_as_set(self.field)
        self.seconds += time.perf_counter() - began

    def state(self) -> dict[str, Any] | None:
        """Return what `load` needs. It holds tensors and plain values only."""
        if self._trainer is None:
            return self._unpickled
        found = {"version": CHECKPOINT_VERSION, "method": record_method(self.method), "data": self.fingerprint}
        found |= {"batching": self.batching, "seconds": self.seconds, "trainer": self._trainer.state_dict()}
        return tree_map_only(np.generic, np.generic.item, found)  # Loading with weights_only refuses NumPy's numbers.

    def method_for(self, state: dict[str, Any], resuming: bool) -> Method:
        """Return the method to load `state` with, or raise a `ValueError` that says what else it was trained with."""
        if state["data"] != self.fingerprint:
            raise ValueError("other training data")
        if resuming and state["batching"] != self.batching:
            raise ValueError("another batch_size or seed")
        method = choose_method(self.settings, self.field, self.data, training=True)
        method = as_recorded(state["method"], method, given=self.settings is not None)
        return as_stored(method, self.field, self.data.sites.shape[1], state["method"]["settings"])

    def load(self, state: dict[str, Any], method: Method, resuming: bool = False) -> None:
        """Go to where `state` was taken, the field's parameters included."""
        if self.trainer is None or state["batching"] != self.batching or method != self.method:
            with sharded(False):
                self.start(state["batching"], method)
        assert self._trainer is not None
        with torch.inference_mode(False):
            self._trainer.load_state_dict(state["trainer"])
        status, limit = self._trainer.status, state["method"]["settings"].get("max_iterations", 0)
        if resuming and status.finished and not status.converged and getattr(method, "max_iterations", 0) > limit:
            with sharded(False):  # This trainer cannot go on from its limit, so a new one starts from its parameters.
                self.start(self.batching, method)
        self.seconds = state["seconds"]

    def posterior(self) -> Posterior:
        """Return that at the parameters as they stand. It is built again only if they or the report have changed."""
        status = self.trainer and self.trainer.get_extra_state()["status"]
        if old := self._snapshot:
            if old[1] == status and old[0].matches(self.field):
                return old[2]
            self._snapshot = old = None
        # One rank may have built it already, to save it or to warn, so the others must not wait for its help.
        alone = sharded(False) if isinstance(self.method, MaximumLikelihood) else nullcontext()
        with safely(self.field), in_eval_mode(self.field), alone:
            if self.trainer is None:
                self.data.bind(self.field)
                warn_if_unset(self.field)
            field, report = outcome(self.trainer, self.method) if self.trainer else (self.field, untrained(self.method))
            posterior = build_posterior(
                field, self.data, replace(report, search=self.search), self.names, time.perf_counter()
            )
        posterior.report = replace(posterior.report, seconds=posterior.report.seconds + self.seconds)
        self._snapshot = Snapshot(self.field), status, posterior
        return posterior

    def __getstate__(self) -> dict[str, Any]:
        # A trainer's attributes are free to change between releases, but its checkpoint state is migrated.
        return {**vars(self), "_trainer": None, "_unpickled": copy.deepcopy(self.state()), "_snapshot": None}

    def __setstate__(self, held: dict[str, Any]) -> None:
        state = copy.deepcopy(pickled_state(held)) if held.get("trainer") else held.get("_unpickled")
        vars(self).update(held, _trainer=None, _unpickled=state and migrated(state), _snapshot=None)
        vars(self).pop("trainer", None)
        self.method = as_stored(self.method, self.field, self.data.sites.shape[1], vars(self.method))


class ShardedRun(Run):
    """A run on each rank's `share` of the rows. Its `data` are their sample, and all ranks must call it together."""

    def __init__(self, field: RandomField, method: Method | None, share: Share) -> None:
        join_ranks()
        settings = sharded_method(method, field)
        super().__init__(field, method, share.sample, share.names)
        self.method, self.share, self.fingerprint = settings, share, share.fingerprint

    def start(self, batching: tuple[int, int] | None, method: Method | None = None) -> None:
        if self._trainer is None:
            began = time.perf_counter()
            with sharded(), safely(self.field):
                self._trainer = ShardedTrainer(self.field, self.share, self.settings, None)
            self.share, self.seconds = replace(self.share, rows=self.share.rows[:0].copy()), time.perf_counter() - began

    def method_for(self, state: dict[str, Any], resuming: bool) -> Method:
        if state["data"] != self.fingerprint:
            raise ValueError("other training data")
        return as_recorded(state["method"], self.method, given=True)

    def posterior(self) -> Posterior:
        if not isinstance(trainer := self.trainer, ShardedTrainer):
            raise ValueError("Sharded rows can be predicted from only after Trainer.fit, or with the ckpt_path of one.")
        status = trainer.get_extra_state()["status"]
        if not (self._snapshot and self._snapshot[1] == status and self._snapshot[0].matches(self.field)):
            self._snapshot = None
            with sharded(), safely(self.field):
                self._snapshot = Snapshot(self.field), status, trainer.posterior(self.seconds)
        return self._snapshot[2]

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("A module that holds sharded rows cannot be copied. Save a checkpoint, or its posterior.")
