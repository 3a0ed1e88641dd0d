"""The steps of an EM fit: the plain Vecchia fit, one M step, and from there accelerated EM."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.base.roles import named_values
from torchgrf.data.observations import Observations
from torchgrf.methods.em.expectation import EMSettings, Expectation, Groups, make_groups
from torchgrf.methods.latent import marginal_information
from torchgrf.model.field import RandomField
from torchgrf.protocol.objective import Objective
from torchgrf.solvers.latent.precision import SolveError
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.trainers.fisher_scoring import ScoringTrainer
from torchgrf.trainers.full_batch import FullBatchTrainer
from torchgrf.trainers.information import DenseInformation, Terms, bounded_newton_step, information
from torchgrf.trainers.optimizer import Evaluation, Optimizer, Outcome
from torchgrf.trainers.parameter_vector import ParameterVector

_PLAIN_ITERATIONS, _PLAIN_TOLERANCE = 100, 1e-7  # The plain fit is only a start.
_SUSPECT_LOSS, _MOST_LOST = 0.25, 2.0  # In log-likelihood, of which an error of one standard error costs 0.5.
_MOST_STEPS = 20  # Twice what a well-determined fit takes.
_CENTERED = (
    "Some parameter is too poorly determined for the paper's trace estimate, so the fit went on with the gradient "
    "centred on simulated data."
)
_MOST_CHECKED = 30  # Neighbours. Beyond this the bias is slight, and the check dearer than the fit.
_NEGLIGIBLE_SHIFT = 0.25  # In standard errors. It costs 0.03 in log-likelihood.
_SAVED = ("plain_mean", "best", "centered")
_REJECTED_SOLVE = "Conjugate gradients failed at some trial parameters, which were rejected."
_MOST_INNER_STEPS = 20  # Of the optimiser, within one M step.
_SAMPLED_TERMS = 3000


class EMTrainer(ScoringTrainer):
    """The first step is the plain fit, the second an M step, and the later ones are accelerated.

    The E function's gradient at the E step is that of the marginal likelihood. So an accelerated step is a scoring
    step with the data's own information, where an M step uses the far larger information of the latent field. Both
    have the same fixed point, and an M step takes over whenever an accelerated one finds no gain.
    """

    def __init__(self, field: RandomField, data: Observations, settings: EMSettings) -> None:
        super().__init__(field, data, settings.max_iterations)
        self.settings = settings if settings.step_tolerance is None else replace(settings, accelerate=False)
        loss = partial(VecchiaObjective, settings, field, **data.design())
        self.plain = FullBatchTrainer(field, data, loss, _PLAIN_ITERATIONS, _PLAIN_TOLERANCE)
        self._prepare(self.plain.least_squares, settings.tolerance)
        self.steadying = self.plain.steadying
        self.status = replace(self.plain.status, history=[], notes=list(self.plain.status.notes))
        self.groups: Groups = {}
        self.latest: tuple[Tensor, Expectation] | None = None
        # Every E step moves the mean from the plain estimate, so that it repeats exactly after a checkpoint.
        self.linear = ParameterVector(field, excluded=[*self.vector.parameters, *self.pooled], raw=True)
        self.plain_mean = self.linear.get()
        self.best = self.vector.get()  # Where the history is least.
        self.centered = False  # See `Expectation`.
        self.stopped_short = False  # Whether `step_tolerance` ended it
        self.stage_start = 0  # The first step with the present neighbours

    def get_extra_state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _SAVED}
        return {**super().get_extra_state(), **own, "neighbors": self.settings.neighbors, "stage": self.stage_start}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        vars(self).update({name: state[name] for name in _SAVED}, groups={}, latest=None)
        self.settings = replace(self.settings, neighbors=state.get("neighbors", self.settings.neighbors))
        self.stage_start = state.get("stage", 0)
        self.best = self.vector.from_raw(self.best) if state.get("raw") and not self._is_outdated else self.best
        self.best = self.vector.get() if self._is_outdated else self.best

    def _guided(self) -> Objective:
        return self.plain.loss

    def _begin(self) -> None:
        if not self.status.history:
            self.plain.run()
            self.plain.loss.refresh()
            self.plain_mean = self.linear.get()
        if not self.groups:
            self.groups = self._make_groups(self.settings)

    def _make_groups(self, settings: EMSettings) -> Groups:
        assert isinstance(self.plain.loss, VecchiaObjective)
        return make_groups(settings, self.data, self.plain.loss)

    def _expect(self, settings: EMSettings, groups: Groups) -> Expectation:
        self.linear.set(self.plain_mean)
        return Expectation(self.field, groups, self.plain.least_squares, settings, self.status.jitter, self.centered)

    def _expectation(self) -> Expectation:
        """Return the E step at the parameters as they stand."""
        point = self.vector.get()
        if self.latest is None or not torch.equal(self.latest[0], point) or self.latest[1].jitter != self.status.jitter:
            self.latest = None  # Frees its probes before the next are solved.
            self.latest = point, self._expect(self.settings, self.groups)
        return self.latest[1]

    def _objective(self) -> Evaluation:
        """Return the marginal objective, with the E function's gradient."""
        try:
            expectation = self._expectation()
        except SolveError:
            self.status.notes = list(dict.fromkeys([*self.status.notes, _REJECTED_SOLVE]))
            raise
        return self.optimizer.estimated(expectation.objective, expectation.error, self.vector.gradient(expectation()))

    def _information(self) -> Tensor:
        return marginal_information(self._expectation().parts, self.status.jitter, self.vector)

    def _iterate(self) -> None:
        super()._iterate()
        history = self.status.history[self.stage_start :]
        if self.optimizer.value < (record := min(history, default=math.inf)):
            self.best = self.optimizer.point
        if self.status.finished or not history:
            return
        # Where the data say far less than the latent field would, the probes' error can outweigh the gradient.
        lost = self.optimizer.value - record - 2 * self._expectation().error
        if self.settings.accelerate and not self.centered and (lost > _SUSPECT_LOSS or len(history) == _MOST_STEPS):
            self.vector.set(self.best)
            self.centered, self.latest = True, None
            self._restart(self.status.jitter)
            self.status.notes.append(_CENTERED)
        elif lost > _MOST_LOST:
            self.vector.set(self.best)
            self._restart(self.status.jitter)
            self.finish(
                False,
                f"probes={self.settings.probes} are too few to steer some poorly determined parameter, so it kept the "
                "best values that it had seen; raise probes, or use Vecchia()",
            )

    def _step(self) -> Outcome:
        if not self.status.history:
            return "moved"
        if self.settings.accelerate and len(self.status.history) > 1:
            outcome = self.optimizer.step()
        else:
            outcome = "stalled" if self.optimizer.plan() else "converged"
        if outcome == "stalled" and not self.optimizer.met_singular and not self.centered:
            start, before = self.optimizer.point, self._values()
            maximize(self._expectation(), self.vector, self.optimizer.tolerance)
            outcome = "stalled" if torch.equal(self.vector.get(), start) else "moved"
            if (self._values() - before).norm() < (self.settings.step_tolerance or 0):
                outcome = "converged"
                self.stopped_short = True
            self._restart(self.status.jitter)
        return outcome

    def _values(self) -> Tensor:
        """Return the covariance's trained parameters `(p,)` as users read them."""
        values = [value.flatten().cpu() for name, value, _ in named_values(self.field) if name in self.vector.names]
        return torch.cat([self.vector.get()[:0], *values])

    def _revise(self, outcome: Outcome) -> bool:
        """Double the neighbours near the optimum, if that is allowed and would move it."""
        settings, most = self.settings, min(self.settings.most_neighbors or 0, len(self.data.sites) - 1)
        is_due = outcome in ("converged", "rounding", "flat") and self.optimizer.curvature is not None
        if not is_due or self.stopped_short or settings.neighbors >= most or settings.neighbor_sets is not None:
            return False
        more, self.latest = replace(settings, neighbors=min(2 * settings.neighbors, most)), None
        groups = self._make_groups(more)
        if self._shift(more, groups) < _NEGLIGIBLE_SHIFT:
            return False
        self.settings, self.groups, self.stage_start = more, groups, len(self.status.history)
        return True

    def chosen_settings(self) -> dict[str, Any]:
        if self.settings.most_neighbors is None or not self.status.finished:
            return {}
        return {"neighbors": self.settings.neighbors, "most_neighbors": None}

    def _conclude(self, outcome: Outcome) -> None:
        if self.stopped_short:
            self.finish(True, f"a step was shorter than step_tolerance={self.settings.step_tolerance:g}")
            return
        super()._conclude(outcome)
        if not self.status.converged or self.optimizer.curvature is None:
            return
        self.latest, probes, neighbors = None, self.settings.probes, self.settings.neighbors
        # Half of the probes differ from all of them by as much as all of them differ from the exact trace.
        if probes >= 4 and (shift := self._shift(replace(self.settings, probes=probes // 4 * 2), self.groups)) > 1:
            self.status.notes.append(
                f"The probes' sampling error moves the estimate by about {shift:.1f} standard errors. "
                f"Raise probes above {probes}: four times as many halve it."
            )
        # Unlike the plain approximation, this one biases the estimate, the more so the smoother the field is.
        is_fixed = self.settings.neighbor_sets is None and self.settings.most_neighbors is None
        if is_fixed and neighbors <= min(_MOST_CHECKED, len(self.data.sites) - 2):
            more = replace(self.settings, neighbors=2 * neighbors)
            if (shift := self._shift(more, self._make_groups(more))) > 1:
                self.status.notes.append(
                    f"Twice the neighbours would move the estimate by about {shift:.1f} standard errors. "
                    f"Raise neighbors above {neighbors}; for a smooth field, Vecchia() may do better."
                )

    def _shift(self, settings: EMSettings, groups: Groups) -> float:
        """Return how far other `settings` would move the estimate, in standard errors. It changes nothing."""
        information, estimate = self.optimizer.curvature, self.linear.get()
        assert information is not None
        try:
            gradient = self.vector.gradient(self._expect(settings, groups)())
        except NumericalError as error:
            self.status.notes.append(f"The estimate's sensitivity to the settings could not be checked. {error}")
            return 0.0
        finally:
            self.linear.set(estimate)
        return standard_errors_moved(self.vector, information, self.optimizer.gradient, gradient)


def maximize(expectation: Expectation, vector: ParameterVector, tolerance: float) -> None:
    """The M step: move the parameters to the optimum of the E function, by Fisher scoring."""
    # The E function is far more curved than the likelihood, so the same distance shows as a smaller gain.
    curvature = DenseInformation.of(vector, complete_information(expectation, vector))
    Optimizer(vector, lambda: Evaluation(expectation()), curvature, tolerance / 1000).run(_MOST_INNER_STEPS)


def complete_information(expectation: Expectation, vector: ParameterVector) -> Callable[[], Tensor]:
    """Return a function for the information `(p, p)` that the latent field would hold, which scales the M step."""
    field, samples = expectation.field, []
    for part in expectation.parts:
        layout, weight = part.stand_ins.sites.layout.sample(max(200, _SAMPLED_TERMS // len(expectation.parts)))
        draws = torch.from_numpy(part.latent[:, :1] + part.draws[:, :2]).to(layout.rows.device)[layout.rows]
        samples.append((part, layout, draws, weight * part.replicates / draws.shape[1]))

    def terms() -> Terms:
        result: Terms = []
        for part, layout, draws, weight in samples:
            factor = part.stand_ins.sites.factor(field.point_kernel, expectation.jitter, layout)
            result.append((factor.innovations(draws), factor.variance, weight))
            result.append((part.stand_ins.data.residuals(field)[:, :1], part.stand_ins.noise(field), part.replicates))
        return result

    return lambda: information(field, vector, terms)


def standard_errors_moved(vector: ParameterVector, information: Tensor, gradient: Tensor, other: Tensor) -> float:
    """Return how far the estimate would move if its marginal `gradient` `(p,)` were `other`, in standard errors."""
    limits = vector.limits(vector.get())
    move = bounded_newton_step(information, other, *limits) - bounded_newton_step(information, gradient, *limits)
    return float(torch.sqrt((move @ information @ move).clamp_min(0)))


@dataclass(frozen=True)
class ProbeCheck:
    """The result of `EMVecchia.check_probes`, which says how much an estimate depends on its random probes.

    Attributes:
        probes: The number of probes that the method uses, and the larger number that it was compared with.
        estimate: Each parameter, by name, after one M step with the method's probes.
        with_more: Each parameter, by name, after one M step with the larger number.
        relative_change: The largest change of a parameter between the two, relative to that parameter's size.
        shift: How far the converged estimate would move, in standard errors. EM takes short steps, so this is the
            stricter figure. Below about 0.5, more probes gain nothing.
    """

    probes: tuple[int, int]
    estimate: dict[str, Tensor]
    with_more: dict[str, Tensor]
    relative_change: float
    shift: float
