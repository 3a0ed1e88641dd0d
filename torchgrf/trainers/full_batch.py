"""The trainer of every method that minimises an `Objective`."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import separately, summed
from torchgrf.base.transforms import summed_in_turn
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import task_covariances
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import MANY_POINTS, release_freed_memory
from torchgrf.protocol.layout import Factor, TermGroup, negative_log_likelihood
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.reml import Restriction
from torchgrf.trainers.fisher_scoring import ScoringTrainer
from torchgrf.trainers.information import Terms, information
from torchgrf.trainers.optimizer import Evaluation, Outcome
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.periods import start_periods
from torchgrf.trainers.relevance import fit_relevance
from torchgrf.trainers.scarce_tasks import borrowed_variances, constant_outputs
from torchgrf.trainers.starting import (
    close_gaps,
    forget_scales,
    nothing_to_explain,
    start_covariance,
    start_lengthscales,
    start_mean,
)
from torchgrf.trainers.task_starts import clear_loadings, index_kernels, start_correlations, waiting_correlations
from torchgrf.trainers.task_steps import TaskInformation

SAMPLED_TERMS, _SAMPLED_REPLICATES = 3000, 64  # Behind the information, which only steers.
DISTORTION = 1.2  # Of the metric, beyond which neighbours are found again.
_EARLY_REFRESHES, _REFRESHES = 3, 6  # Before convergence, and in all.
# The steps after which many tasks get new neighbours. Each new choice moves the optimum, so more would never end.
_TASK_REFRESHES, _LATE_REFRESH = (3, 7), 25
_SETTLED = 1e-2  # The promised gain per value below which the metric is worth acting on.
_NEARLY_DONE = 1e-4  # The same below which the loss makes the choices that it has deferred.
_UNEXPLAINED = 0.85  # The share of the variance of y that a fit may leave before it is doubted.
_RIVAL_LIMITS = 30, 1e-6  # Iterations and tolerance.
_CLEARLY_BETTER = 2.0  # In log-likelihood. Pure noise gains less from a second start.
_MOSTLY_NOISE = "The field explains little of y, also from a second start with short lengthscales: y is mostly noise."


class FullBatchTrainer(ScoringTrainer):
    """Fisher scoring on the covariance parameters, with the linear mean coefficients profiled out.

    A `rival` is the second attempt after a fit that found only noise. It starts from short lengthscales.
    """

    only_guided = False  # Whether nothing is arranged yet but a sample, on which to find starting values.
    _has_stand_in = False  # Whether the sample is of other terms than the loss's, which follow the metric at each step.
    _has_other_value = False  # Whether the optimiser's value is from a checkpoint whose terms had another ordering.

    def __init__(
        self,
        field: RandomField,
        data: Observations,
        loss: Callable[[], Objective],
        max_iterations: int,
        tolerance: float,
        rival: bool = False,
    ) -> None:
        super().__init__(field, data, max_iterations)
        self.build_loss, self.rival = loss, rival
        with torch.no_grad(), in_eval_mode(field):
            self.least_squares, variance = start_mean(field, data, None if rival else self.status.notes)
            squares = (data.y - field.mean_at(data.x, data.covariates)).square()
            self.totals, constant = data.by_output(squares), variance == 0
            self._silent = constant_outputs(variance, self.least_squares, data)
            if field.outputs > 1:
                variance = borrowed_variances(variance, self.least_squares, data)
            waiting = waiting_correlations(field)
            if variance.all():
                clear_loadings(field, waiting)
                fit_relevance(field, data)
                start_periods(field, data)
            started = start_lengthscales(field.kernel, data.observed_sites) if variance.all() else []
            self.loss = loss()  # Only now is there a metric to find neighbours in.
            self.loss.move_sites(data.sites)  # They are a snapshot already, so the loss needs no copy of its own.
            self.loss.defer()
            self.only_guided = self.loss.is_slow_to_arrange(data)
            self._arrange()
            if variance.all() and task_covariances(field.kernel):
                self._start_tasks(started, variance, waiting)
            elif variance.all():
                self._start(started, variance, [])
            if self.only_guided:
                self.only_guided = False
                self.loss.refresh(DISTORTION)
                self._arrange()
        self._prepare(self.least_squares, tolerance)
        self._steady(self.least_squares, self.vector, variance, constant, self.loss.values_per_parameter())
        self.refreshes, self.tolerance = 0, tolerance
        if not variance.all() and len(self.vector):
            self.finish(False, nothing_to_explain(variance))

    def _start_tasks(self, started: list[Kernel], variance: Tensor, waiting: list[Any]) -> None:
        """Start all that is unset, the correlations between tasks last.

        GPyTorch's task covariances bear no mark of having been set, so they are kept only if they do better.
        """
        field, everything = self.field, ParameterVector(self.field, raw=True)
        random, blank = index_kernels(field), everything.get()
        kept = None
        if random and not started:
            self._start([], variance, [])
            kept = self._deviance(), everything.get()
            everything.set(blank)
        parts = [*waiting, *random]
        self._start(started, variance, random)
        start_correlations(field, self.data, parts, lambda: self._profile()[0])
        if kept and kept[0] <= self._deviance():
            everything.set(kept[1])
        if parts and not self.only_guided:
            self.refresh()

    def _deviance(self) -> float:
        """Return that of the sampled terms at the parameters as they stand."""
        with suppress(NumericalError):
            terms = self._sampled_terms()
            return sum(float((w * (left.square() / v[:, None] + v.log()[:, None])).sum()) for left, v, w in terms)
        return math.inf

    def _start(self, started: list[Kernel], variance: Tensor, random: list[Any]) -> None:
        """Try the lengthscales in proportion to the spreads, and where that differs, to what the sites occupy."""
        field, sites, everything = self.field, self.data.observed_sites, ParameterVector(self.field, raw=True)
        options: dict[str, Any] = {"short": self.rival, "random": random, "silent": self._silent}
        search = partial(start_covariance, field, started, sites, variance, self._profile, **options)
        blank, deviance, first = everything.get(), search(), everything.get()
        everything.set(blank)
        if gaps := close_gaps(field.kernel, sites, started):
            self.refresh()
            if search() < deviance:
                return
        everything.set(first)
        if gaps:
            self.refresh()

    def step(self) -> None:
        if self.status.finished:
            return
        notes = list(self.status.notes)
        with self._working_scale():
            super().step()
        if self.status.finished and len(self.status.history) < self.max_iterations and not self.rival:
            with in_eval_mode(self.field):
                self._doubt_noise(notes)
        release_freed_memory(self.size)

    def _working_scale(self) -> AbstractContextManager[None]:
        """A block in which the field holds the parameters as the optimiser sees them."""
        return nullcontext()

    def _doubt_noise(self, notes: list[str]) -> None:
        """If the fit has found next to nothing, go on from short lengthscales should those do better."""
        if self.pooled or not self._explains_little():
            return
        everything = ParameterVector(self.field, raw=True)
        before, better = everything.get(), False
        try:
            if not forget_scales(self.field, self.data.observed_sites):
                return
            with suppress(NumericalError):
                rival = type(self)(self.field, self.data, self.build_loss, *_RIVAL_LIMITS, rival=True)
                better = rival.run().history[-1] < self.status.history[-1] - _CLEARLY_BETTER
        finally:
            if not better:
                everything.set(before)
        if not better:
            self.status.notes.append(_MOSTLY_NOISE)
            return
        self.status = replace(self.status, finished=False, converged=False, message="", notes=notes)
        self.refresh()
        self._prepare(self.least_squares, self.tolerance)
        with torch.enable_grad():
            self._restart(0.0)

    @torch.no_grad()
    def _explains_little(self) -> bool:
        before = after = 0.0
        for group, (left, variance, weight) in zip(self.sample, self._sampled_terms(), strict=True):
            totals = self.totals[self.data.output[group.layout.terms], None].expand_as(left)
            before += float((weight * totals / variance[:, None]).sum())
            after += float((weight * left.square() / variance[:, None]).sum())
        return after > _UNEXPLAINED * before

    def _arrange(self) -> None:
        self.groups, self.sample = [], []
        if self.only_guided:
            assert self.loss.guide is not None
            self.sample = [terms.group for terms in self.loss.guide(self.field, self.data, SAMPLED_TERMS)]
            return
        arranged = self.loss.arrange(self.data)
        self.restriction = None
        if self.loss.restricted:
            self.restriction = Restriction(self.least_squares, [p.at(layout.rows) for p, layout, _ in arranged])
        terms = sum(len(layout.terms) for _, layout, _ in arranged)
        for number, (pattern, layout, _) in enumerate(arranged):
            self.groups += [TermGroup.of(region, pattern) for region in layout.regions(number)]
            steering = self.loss.steering(pattern, layout)
            self._has_stand_in |= steering is not layout
            some, weight = steering.sample(max(200, SAMPLED_TERMS * len(layout.terms) // terms))
            few = pattern.replicates[:: -(-len(pattern.replicates) // _SAMPLED_REPLICATES)]
            weight = weight * len(pattern.replicates) / len(few)
            self.sample.append(TermGroup.of(some, replace(pattern, replicates=few), weight))
        if len(self.groups) > len(arranged):  # The regions have their own copies of all that is needed.
            self.loss.forget_layouts()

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
        if self._has_stand_in:
            self._arrange()
        return information(self.field, self.vector, self._sampled_terms)

    def _guided(self) -> Objective:
        return self.loss

    def _may_step_mean(self) -> bool:
        return not self.loss.restricted

    def solve_mean(self, jitter: float) -> list[Factor]:
        """Move the linear mean to its optimum at the present covariance, and return each group's factor."""
        factors = self._factors(jitter)
        with separately():
            moments = self.least_squares.moments([p.data for p in self.groups], [f.whiten for f in factors])
        self.least_squares.shift(summed(moments))
        return factors

    def _factors(self, jitter: float) -> list[Factor]:
        self._begin()
        release_freed_memory(self.size)
        with separately():
            return [group.factor(self.field, jitter) for group in self.groups]

    def _objective(self) -> Evaluation:
        # At their optimum the coefficients contribute nothing to the gradient, so they count as constants.
        factors = self._factors(self.status.jitter) if self.steps_mean else self.solve_mean(self.status.jitter)
        with separately():
            deviances = [group.deviance(self.field, f) for group, f in zip(self.groups, factors, strict=True)]
        if self.restriction is None and len(deviances) > 1:
            deviances = [summed_in_turn(deviances, self.vector.parameters)]
        value = negative_log_likelihood(self.field, self.groups, deviances)
        if self.restriction is not None:
            value = value + self.restriction([group.data for group in self.groups], [f.whiten for f in factors])
        return Evaluation(value)

    def _begin(self) -> None:
        if not self.sample:
            self._arrange()

    def _step(self) -> Outcome:
        if self._has_other_value:
            self._has_other_value = False
            self._restart(self.status.jitter)
        self.optimizer.tolerance = self.tolerance * self.loss.values_for_tolerance(self.least_values)
        return super()._step()

    def refresh(self) -> bool:
        """Find neighbours again if the metric has changed much, and say so."""
        if changed := self.loss.refresh(DISTORTION):
            self._arrange()
        return changed

    def _revise(self, outcome: Outcome) -> bool:
        settled = self.optimizer.promised < _SETTLED * self.count and self.refreshes < _EARLY_REFRESHES
        most = _REFRESHES
        if isinstance(self.optimizer.information, TaskInformation):
            is_late = self.optimizer.steps == _LATE_REFRESH and self.optimizer.promised > _CLEARLY_BETTER
            settled, most = is_late or self.optimizer.steps in _TASK_REFRESHES, len(_TASK_REFRESHES) + is_late
        if (settled or outcome != "moved") and self.refreshes < most and self.refresh():
            self.refreshes += 1
            return True
        nearly_done = outcome != "moved" or self.optimizer.promised < _NEARLY_DONE * self.count
        if nearly_done and not self.rival and self._decide():
            self._arrange()
            self.refreshes = _REFRESHES  # From here on, the loss says when.
            return True
        return False

    def _decide(self) -> bool:
        return self.loss.decide(self.data, DISTORTION)

    def chosen_settings(self) -> dict[str, Any]:
        return self.loss.chosen_settings()

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "refreshes": self.refreshes, "by_region": True}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.refreshes = state["refreshes"]
        self._has_other_value = "by_region" not in state and self.size > MANY_POINTS
        self.sample = []  # The loss loads after this, so the groups are arranged again at the next step.
