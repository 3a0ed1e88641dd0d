"""The trainer of every method that minimises an `Objective`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import separately, summed
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.objective import Factor, Objective, TermGroup, negative_log_likelihood
from torchgrf.protocol.reml import Restriction
from torchgrf.trainers.fisher_scoring import ScoringTrainer
from torchgrf.trainers.information import Terms, information
from torchgrf.trainers.optimizer import Evaluation, Outcome
from torchgrf.trainers.starting import nothing_to_explain, start_covariance, start_lengthscales, start_mean

_SAMPLED_TERMS, _SAMPLED_REPLICATES = 3000, 64  # Behind the information, which only steers.
DISTORTION = 1.2  # Of the metric, beyond which neighbours are found again.
_EARLY_REFRESHES, _REFRESHES = 3, 6  # Before convergence, and in all.
_SETTLED = 1e-2  # The promised gain per value below which the metric is worth acting on.


class FullBatchTrainer(ScoringTrainer):
    """Fisher scoring on the covariance parameters, with the linear mean coefficients profiled out."""

    def __init__(
        self,
        field: RandomField,
        data: Observations,
        loss: Callable[[], Objective],
        max_iterations: int,
        tolerance: float,
    ) -> None:
        super().__init__(field, data, max_iterations)
        with torch.no_grad(), in_eval_mode(field):
            self.least_squares, variance = start_mean(field, data, self.status.notes)
            started = start_lengthscales(field.kernel, data.observed_sites)
            self.loss = loss()  # Only now is there a metric to find neighbours in.
            self._arrange()
            if variance.all():
                start_covariance(field, started, data.observed_sites, variance, self._profile)
        self._prepare(self.least_squares, tolerance)
        self.refreshes = 0
        if not variance.all() and len(self.vector):
            self.finish(False, nothing_to_explain(variance))

    def _arrange(self) -> None:
        self.groups, self.sample = [], []
        arranged = self.loss.arrange(self.data)
        self.restriction = None
        if self.loss.restricted:
            self.restriction = Restriction(self.least_squares, [p.at(layout.rows) for p, layout, _ in arranged])
        terms = sum(len(layout.terms) for _, layout, _ in arranged)
        for number, (pattern, layout, _) in enumerate(arranged):
            if (own := layout.share(number)) is not None:
                self.groups.append(TermGroup(own, pattern.at(own.rows)))
            some, weight = layout.sample(max(200, _SAMPLED_TERMS * len(layout.terms) // terms))
            few = pattern.replicates[:: -(-len(pattern.replicates) // _SAMPLED_REPLICATES)]
            weight = weight * len(pattern.replicates) / len(few)
            self.sample.append(TermGroup(some, replace(pattern, replicates=few).at(some.rows), weight))

    def _sampled_terms(self) -> Terms:
        field, jitter = self.field, self.status.jitter
        return [(*p.factor(field, jitter).evaluate(p.data.residuals(field)), p.weight) for p in self.sample]

    def _profile(self) -> tuple[float, float]:
        squares = logs = count = 0.0
        for left, variance, weight in self._sampled_terms():
            weights = torch.ones_like(left) * weight
            squares += float((weights * left.square() / variance[:, None]).sum())
            logs += float((weights * variance.log()[:, None]).sum())
            count += float(weights.sum())
        return count * math.log(max(squares, 1e-300)) + logs, squares / count

    def _information(self) -> Tensor:
        return information(self.field, self.vector, self._sampled_terms)

    def solve_mean(self, jitter: float) -> list[Factor]:
        """Move the linear mean to its optimum at the present covariance, and return each group's factor."""
        self._begin()
        with separately():
            factors = [group.factor(self.field, jitter) for group in self.groups]
            moments = self.least_squares.moments([p.data for p in self.groups], [f.whiten for f in factors])
        self.least_squares.shift(summed(moments))
        return factors

    def _objective(self) -> Evaluation:
        # At their optimum the coefficients contribute nothing to the gradient, so they count as constants.
        factors = self.solve_mean(self.status.jitter)
        with separately():
            deviances = [group.deviance(self.field, f) for group, f in zip(self.groups, factors, strict=True)]
        value = negative_log_likelihood(self.field, self.groups, deviances)
        if self.restriction is not None:
            value = value + self.restriction([group.data for group in self.groups], [f.whiten for f in factors])
        return Evaluation(value)

    def _begin(self) -> None:
        if not self.sample:
            self._arrange()

    def refresh(self) -> bool:
        """Find neighbours again if the metric has changed much, and say so."""
        if changed := self.loss.refresh(DISTORTION):
            self._arrange()
        return changed

    def _revise(self, outcome: Outcome) -> bool:
        settled = self.optimizer.promised < _SETTLED * self.data.count and self.refreshes < _EARLY_REFRESHES
        if not ((settled or outcome != "moved") and self.refreshes < _REFRESHES and self.refresh()):
            return False
        self.refreshes += 1
        return True

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "refreshes": self.refreshes}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.refreshes = state["refreshes"]
        self.sample = []  # The loss loads after this, so the groups are arranged again at the next step.
