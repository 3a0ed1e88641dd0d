"""Fitting from several starting points, and keeping the best."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchgrf.base.errors import NumericalError
from torchgrf.base.parameters import mark_as_set
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Trainer
from torchgrf.trainers.fisher_scoring import ScoringTrainer
from torchgrf.trainers.parameter_vector import ParameterVector

_TIE = 1e-6  # In log-likelihood.


class RestartingTrainer(Trainer):
    """A step is one whole fit: first from the usual start, then from random points about it."""

    def __init__(self, field: RandomField, build: Callable[[], ScoringTrainer], restarts: int, seed: int) -> None:
        super().__init__(field)
        self.build, self.restarts, self.seed = build, restarts, seed
        first = build()  # It gives the unset parameters their values.
        self.status, self.searched, self.everything = first.status, first.vector, ParameterVector(field, raw=True)
        self.start = self.searched.get()
        mark_as_set(field)

    def step(self) -> None:
        if self.status.finished:
            return
        history, best = self.status.history, self.everything.get()
        if not history:  # An interruption here leaves the best point of this first fit.
            self.status = replace(status := self.build().run(), history=status.history[-1:], finished=False)
            return
        value = history[-1]
        try:
            self.searched.set(self.searched.scattered(self.start, np.random.default_rng((self.seed, len(history)))))
            with suppress(NumericalError):  # A wild start is merely a wasted one.
                # A fit that only ties must not displace one that converged.
                if (status := self.build().run()).history[-1] < value - _TIE:
                    self.status, value, best = status, status.history[-1], self.everything.get()
        finally:
            self.everything.set(best)
        self.status = replace(self.status, history=[*history, value], finished=len(history) >= self.restarts)

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "start": self.start}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.start = state["start"]
