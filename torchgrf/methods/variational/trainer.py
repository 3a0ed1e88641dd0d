"""Scoring steps on the evidence lower bound, in which the posterior settles again at every trial."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.errors import Advice
from torchgrf.base.modules import in_eval_mode
from torchgrf.data.exposures import LOG_LINKS, doubt_offset
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import search_coordinates
from torchgrf.kernels.radial import distortion
from torchgrf.methods.variational.bound import (
    gradient,
    information,
    likelihood_information,
    negative_bound,
    split_vector,
)
from torchgrf.methods.variational.marginals import Marginals
from torchgrf.methods.variational.prediction import Settled, has_choice
from torchgrf.methods.variational.smoothing import LatentModel, Sweep
from torchgrf.methods.variational.start import start
from torchgrf.methods.variational.values import Values, VariationalSettings
from torchgrf.model.field import RandomField
from torchgrf.protocol.layout import GuideTerms
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.trainers.fisher_scoring import ScoringTrainer
from torchgrf.trainers.full_batch import DISTORTION
from torchgrf.trainers.information import DenseInformation
from torchgrf.trainers.optimizer import Evaluation, Optimizer, Outcome
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.relevance import pooled_lengthscales
from torchgrf.trainers.starting import lend_coefficients, note_collinear
from torchgrf.trainers.task_information import guide_size
from torchgrf.trainers.task_steps import TaskInformation

_LOOSEST = 0.02  # The change in a sweep at which the posterior counts as settled, however long the steps still are.
_SHARE = 0.1  # Of the gain that a step promises, that an unsettled posterior may cost.
_SHORT = 0.3  # A step in the logarithms, over which the gradient is as good as linear.
_MOST_COUNTED = 50_000  # Values in the tolerance. More would stop the fit a standard error short.
_OF_PROBES_LOSS = 0.2  # The share of what the probes' error costs the bound, below which a gain is not worth a step.
_DEAR = 10_000  # Values of many tasks, beyond which a step is too dear to spend on sampling error
_SEARCHES = 3  # The most times that neighbours are found again.
_SETTLED = 1e-3  # The promised gain per value below which the metric is worth acting on.
_VALUES_PER_PARAMETER = 60  # That one of many tasks needs to do without a prior.
_PER_TASK_PARAMETER = 1e-3  # The least tolerance for many tasks. It is an error of a twentieth of a standard error.
_RIDGE = 1.0  # The information that each of the likelihood's parameters is taken to have beyond the data's.
_SAVED = "coefficients", "curvature", "measured_at", "searched_at", "searches", "remembered", "steering", "found"


class VariationalTrainer(ScoringTrainer):
    """The linear mean is fitted along with the posterior, and the optimiser moves all else."""

    def __init__(self, field: RandomField, data: Observations, settings: VariationalSettings) -> None:
        super().__init__(field, data, settings.max_iterations)
        self.settings = settings
        with in_eval_mode(field):
            data.bind(field)
            self.mean = LeastSquares(field, data)
            note_collinear(self.mean, data, self.status.notes)
            self.values = Values.of(field, data)
            _refuse_constant(self.values)
            rows = self.values.family.marks(self.values.output, *LOG_LINKS)
            self.status.notes += doubt_offset(self.values.offset[rows], self.values.y[rows], self.values.output[rows])
            start(field, self.values, settings)
        self.pooled = pooled_lengthscales(field, data)
        self.vector = ParameterVector(field, excluded=[*self.mean.parameters, *self.pooled])
        self.vector.pull_inside()
        self.linear = ParameterVector(field, excluded=[*self.vector.parameters, *self.pooled], raw=True)
        self.everything = ParameterVector(field, raw=True)
        self.optimizer = self._optimizer()
        variance = (
            self.values.unit.median().repeat(data.outputs).scatter(0, self.values.output, self.values.unit).square()
        )
        self._steady(self.mean, split_vector(field, self.vector)[0], variance, variance < 0, _VALUES_PER_PARAMETER)
        # Each trial starts from the posterior and the mean of the last accepted point, so a checkpoint repeats it.
        self.marginals, self.coefficients = Marginals.first(self.values), self.linear.get()
        self.curvature: Tensor | None = None
        self.measured_at = self.vector.get()
        self.searched_at, self.searches = self.everything.get(), 0
        self.remembered: dict[str, tuple[Tensor, Tensor]] = {}
        self.steering: dict[str, Tensor] = {}  # That of the last accepted point
        self.found: dict[str, Any] = {}  # What inducing="auto" has come to
        self.model: LatentModel | None = None
        self._coordinates = self.values.x[:0]
        self._latest: tuple[Tensor, Sweep] | None = None

    def _optimizer(self) -> Optimizer:
        field, vector, count = self.field, self.vector, self.data.count
        tolerance, probes = self.settings.tolerance * min(count, _MOST_COUNTED), self.settings.probes_for(count)
        # Each parameter loses about 1 / (2 probes) of the bound to sampling error, so stop at a share of that.
        probes_loss = len(vector) / (2 * probes) if probes < 2 * count else 0.0
        tolerance = max(tolerance, _OF_PROBES_LOSS * probes_loss)
        latent = split_vector(field, vector)[0]
        if not self._has_many_tasks(latent):
            # The information ignores that the stand-ins follow the parameters, and so is too large.
            curvature = DenseInformation.of(vector, self._information, rough=True)
            return Optimizer(vector, self._objective, curvature, tolerance, frugal=True)

        def guide() -> list[GuideTerms]:
            noise = self._remember("noise").to(self.data.x.device)
            stand_ins = self.values.gaussian(self.values.working, noise)
            return guide_terms(field, stand_ins, guide_size(vector, len(self.data.x)))

        def own_covariance(_: list[GuideTerms]) -> Tensor:
            matrix = self._remember("likelihood")
            return torch.linalg.inv(matrix + _RIDGE * torch.eye(len(matrix)).to(matrix))

        curvature = TaskInformation(field, vector, latent, guide, lambda: 1e-8, own_covariance, others_reach=1.0)
        tolerance = max(tolerance, _PER_TASK_PARAMETER * len(vector))
        if count > _DEAR:  # The optimiser goes on to a tenth of its tolerance after any gain above it.
            tolerance = max(tolerance, probes_loss)
        return Optimizer(vector, self._objective, curvature, tolerance, frugal=True)

    def _begin(self) -> None:
        if self.model is None:
            with self.everything.at(self.searched_at):
                self.model = LatentModel(self.field, self.values, replace(self.settings, **self.found), self.mean)
                self._coordinates = self._metric()

    def _metric(self) -> Tensor:
        return search_coordinates(self.field.point_kernel, self.data.x, self.data.x.amin(0))

    def _settle(self) -> Sweep:
        assert self.model is not None
        self._latest = None  # Frees its probes before the next are solved.
        self.linear.set(self.coefficients)
        allowed = _SHARE * max(self.optimizer.promised, 3 * self.optimizer.tolerance)
        tolerance = min(_LOOSEST, math.sqrt(allowed / self.data.count))
        self._latest = self.vector.get(), self.model.settle(self.marginals, tolerance, self.status.jitter)
        return self._latest[1]

    def _objective(self) -> Evaluation:
        sweep = self._settle()
        estimate, error = negative_bound(sweep)
        with torch.no_grad():
            estimate += float(sweep.model.guards.penalty() - self.field.log_prior())
        return self.optimizer.estimated(estimate, error, gradient(sweep, self.vector), trusted=_SHORT)

    def _accepted(self) -> Sweep:
        """Return the posterior at the optimiser's point, which the parameters hold."""
        if self._latest is None or not torch.equal(self._latest[0], self.vector.get()):
            return self._settle()
        return self._latest[1]

    def _steering(self, sweep: Sweep) -> dict[str, Tensor]:
        """Return what the information on many tasks needs of the posterior in this `sweep`."""
        noise = 1 / self.values.by_output(1 / sweep.own_noise)
        matrix = likelihood_information(sweep, split_vector(self.field, self.vector)[1])
        return {"noise": noise.detach().cpu(), "likelihood": matrix.detach().cpu()}

    def _remember(self, name: str) -> Tensor:
        """Return a part of `_steering` at the present point. It is kept, since a checkpoint cannot give it back."""
        point = self.vector.get()
        if name not in self.remembered or not torch.equal(self.remembered[name][0], point):
            self.steering = self.steering or self._steering(self._accepted())
            self.remembered = self.remembered | {name: (point, self.steering[name])}
        return self.remembered[name][1]

    def _adopt(self) -> None:
        """Keep what later steps need of the point that was just accepted."""
        sweep = self._accepted()
        lend_coefficients(self.field, self.mean, self.data)
        self.marginals, self.coefficients = sweep.marginals, self.linear.get()
        point = self.optimizer.point
        is_near = ((point - self.measured_at).abs() < _SHORT * self.vector.sizes(point)).all()
        is_needed = len(point) and isinstance(self.optimizer.information, DenseInformation)
        if is_needed and (self.curvature is None or not is_near):
            self.curvature, self.measured_at = information(sweep, self.vector), point
        if isinstance(self.optimizer.information, TaskInformation):
            self.steering = self._steering(sweep)

    def _information(self) -> Tensor:
        assert self.curvature is not None
        return self.curvature

    def _restart(self, least_jitter: float) -> None:
        super()._restart(least_jitter)
        self._adopt()

    def _step(self) -> Outcome:
        outcome = self.optimizer.step()
        if outcome == "stalled" and not self.optimizer.met_singular:  # The posterior may not have settled enough.
            self._restart(self.status.jitter)
            outcome = self.optimizer.step()
        if outcome == "moved":
            self._adopt()
        return outcome

    def _revise(self, outcome: Outcome) -> bool:
        due = outcome != "moved" or (self.optimizer.promised < _SETTLED * self.data.count and not self.searches)
        searches = self.settings.neighbor_sets is None and self.settings.neighbors < len(self.data.x) - 1
        if not (due and searches and self.searches < _SEARCHES):
            return False
        plan = Plan.of(self.settings, self.field.point_kernel, self.data.x)
        is_outdated = not self.searches and (plan.by_value or plan.by_part)  # The variances too choose the neighbours.
        if self.settings.is_automatic() and not self.found and has_choice(plan, self.data):
            self.found = Settled(self._accepted()).automatic_settings()
            is_outdated = is_outdated or self.found["inducing"]
        if not is_outdated and distortion(self._coordinates, self._metric()) <= DISTORTION:
            return False
        self.searched_at, self.searches, self.model, self._latest = self.everything.get(), self.searches + 1, None, None
        self.curvature = None
        self._begin()
        return True

    def _conclude(self, outcome: Outcome) -> None:
        super()._conclude(outcome)
        assert self.model is not None
        curvature = self.values.derivatives(self.marginals.mean, self.marginals.variance)[1].detach()
        self.status.notes += self.model.guards.notes(self.model.basis, 1 / curvature.clamp_min(1e-200))
        self.model = self._latest = None

    def chosen_settings(self) -> dict[str, Any]:
        return dict(self.found)

    def result(self) -> tuple[RandomField, Any]:
        return self.field, self.marginals.to("cpu")

    def get_extra_state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _SAVED}
        arrays = *vars(self.marginals).values(), self.values.working
        return {**super().get_extra_state(), "variational": own, "arrays": [part.cpu() for part in arrays]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        *marginals, working = (part.to(self.data.x.device) for part in state["arrays"])
        vars(self).update(state["variational"], model=None, _latest=None, marginals=Marginals(*marginals))
        self.values = Values.of(self.field, self.data, working)
        if self._is_outdated:
            self.curvature, self.measured_at, self.remembered = None, self.vector.get(), {}


def _refuse_constant(values: Values) -> None:
    y, trials = values.y, values.trials
    extremes = (y == 0).all() or (trials is not None and (y == trials).all())
    if values.data.shape.by_class and (values.data.y.nansum(1) > 0).sum() < 2:
        raise ValueError("y has one class only, so it says nothing about how the field varies. Add rows of another.")
    if extremes or ((values.working == values.working[0]).all() and (y == y[0]).all()):
        what = "one class only" if values.family.name in ("bernoulli", "binomial") else "one value only"
        raise ValueError(
            f"y has {what} (the first is {y[0]:.6g}), so it says nothing about how the field varies. Add rows with "
            + Advice("another<python|, or set the parameters yourself and use condition>.")
        )
