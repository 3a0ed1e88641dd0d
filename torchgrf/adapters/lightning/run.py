"""One fit as Lightning sees it: data, a trainer, a checkpoint and a posterior. It stays out of the module tree."""

import hashlib
import time
from dataclasses import replace
from typing import Any

import torch

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import gathered, sharded
from torchgrf.base.unset import mark_as_set, warn_if_unset
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import build_posterior, outcome, untrained
from torchgrf.methods.default import choose_method
from torchgrf.model.field import RandomField, safely
from torchgrf.protocol.method import Method, Trainer
from torchgrf.results.posterior import Posterior


class Run:
    """`field` with training `data`. Until `start` or `load` it is merely conditioned on them."""

    def __init__(self, field: RandomField, method: Method | None, data: Observations, names: ColumnNames) -> None:
        self.field, self.settings, self.data, self.names = field, method, data, names
        self.method = choose_method(method, field, len(data.x))
        self.trainer: Trainer | None = None
        self.batching: tuple[int, int] | None = None  # The batch size and the seed.
        self.seconds = 0.0
        self._snapshot: tuple[list[torch.Tensor], Any, Posterior] | None = None
        digest = hashlib.sha256()
        for part in (data.x, data.y, data.covariates, data.noise_variance):
            digest.update(b"" if part is None else part.nan_to_num(-1.2345e300).cpu().contiguous().numpy().data)
        self.fingerprint = digest.hexdigest()

    def start(self, batching: tuple[int, int] | None) -> None:
        """Build the trainer. Every rank starts from the first one's parameters, and must have its data."""
        began, field = time.perf_counter(), self.field
        states = gathered((self.fingerprint, field.state_dict()))
        if any(fingerprint != self.fingerprint for fingerprint, _ in states):
            raise ValueError(
                "The ranks have different training data, but each needs all of it. Seed whatever draws or splits it, "
                "and do not divide it among the ranks yourself."
            )
        with safely(field):
            if len(states) > 1:
                field.load_state_dict(states[0][1])
            self.method = method = choose_method(self.settings, field.double(), len(self.data.x), training=True)
            if batching is None:
                self.trainer = method.trainer(field, self.data)
            else:
                self.trainer = method.minibatch_trainer(field, self.data, *batching)
        self.batching, self.seconds = batching, time.perf_counter() - began

    def step(self) -> None:
        """One step of the trainer."""
        assert self.trainer is not None
        began = time.perf_counter()
        self.trainer.step()
        if self.trainer.status.finished:
            mark_as_set(self.field)
        self.seconds += time.perf_counter() - began

    def state(self) -> dict[str, Any] | None:
        """What `load` needs. It holds tensors and plain values only."""
        if self.trainer is None:
            return None
        found = {"method": repr(self.method), "data": self.fingerprint, "batching": self.batching}
        return {**found, "seconds": self.seconds, "trainer": self.trainer.state_dict()}

    def difference(self, state: dict[str, Any], resuming: bool) -> str:
        """Why `state` does not belong to this run, if it does not."""
        method = choose_method(self.settings, self.field, len(self.data.x), training=True)
        if state["data"] != self.fingerprint:
            return "other training data"
        if state["method"] != repr(method):
            return f"{state['method']}, not {method!r}"
        return "another batch_size or seed" if resuming and state["batching"] != self.batching else ""

    def load(self, state: dict[str, Any]) -> None:
        """Go to where `state` was taken, the field's parameters included."""
        if self.trainer is None or state["batching"] != self.batching:
            with sharded(False):
                self.start(state["batching"])
        assert self.trainer is not None
        with torch.inference_mode(False):
            self.trainer.load_state_dict(state["trainer"])
        self.seconds = state["seconds"]

    def posterior(self) -> Posterior:
        """At the parameters as they stand. It is built again only when they or the report have changed."""
        values = [parameter.detach().clone() for parameter in self.field.parameters()]
        status = self.trainer and self.trainer.get_extra_state()["status"]
        if old := self._snapshot:
            if old[1] == status and len(old[0]) == len(values) and all(map(torch.equal, old[0], values)):
                return old[2]
            self._snapshot = old = None
        with safely(self.field), in_eval_mode(self.field):
            if self.trainer is None:
                self.data.bind(self.field)
                warn_if_unset(self.field)
            field, report = outcome(self.trainer, self.method) if self.trainer else (self.field, untrained(self.method))
            posterior = build_posterior(field, self.data, report, self.names, time.perf_counter())
        posterior.report = replace(posterior.report, seconds=posterior.report.seconds + self.seconds)
        self._snapshot = values, status, posterior
        return posterior
