"""Running an `Optimizer` as a trainer: jitter, interruptions and the verdict."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import Description
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import LADDER, SingularError, with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.trainers.information import DenseInformation
from torchgrf.trainers.optimizer import Evaluation, Optimizer, Outcome
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.relevance import pooled_lengthscales
from torchgrf.trainers.scarce_tasks import Steadying, spare_values
from torchgrf.trainers.task_information import guide_size, suits_task_information
from torchgrf.trainers.task_steps import TaskInformation, mean_covariance

# So many steps that together gain less than so many tolerances follow a ridge without a top.
_PATIENCE, _FLAT_GAIN, _FRUGAL_FLAT_GAIN = 10, 300, 10
# With many tasks or lengthscales, a parameter counts as this many values in the tolerance. An error of one standard
# error in each costs half a unit of log-likelihood, so the default stops within a few hundredths
# of a standard error.
_VALUES_PER_PARAMETER = 150_000
_LOOSEST = 0.05  # The gain for each parameter, at which a fit with a loose tolerance is still to go on
_MANY_LENGTHSCALES = 10
_MOST_PROFILED = 1 << 22  # Entries of the design, with columns for each task, that least squares takes at every step.
_AT_LIMIT = "it reached max_iterations"
_REASONS = {
    "converged": "further steps would barely raise the likelihood",
    "rounding": "further steps would gain less than the rounding error",
    "flat": "the likelihood has become flat, so some parameters are poorly determined",
}


class ScoringTrainer(Trainer):
    """Minimises `_objective` over the parameters that least squares does not find. Subclasses set the `optimizer`."""

    _is_outdated = False  # Whether the optimiser's state in a checkpoint was of other parameters
    undetermined: tuple[str, ...] = ()  # Once it has converged: the parameters that are at a boundary

    def __init__(self, field: RandomField, data: Observations, max_iterations: int) -> None:
        super().__init__(field)
        self.data, self.max_iterations = data, max_iterations
        self.singular_steps = 0
        self.pooled: list[Tensor] = []  # The lengthscales that `fit_relevance` has set, and that stay as they are
        self.steadying: Steadying | None = None
        self.steps_mean = False  # Whether the optimiser moves the linear mean, which is otherwise profiled out

    @property
    def count(self) -> int:
        """The number of observed values behind the objective."""
        return self.data.count

    @property
    def size(self) -> int:
        """The number of points that those are at."""
        return len(self.data.x)

    def _prepare(self, profiled: LeastSquares, tolerance: float, held: Sequence[Tensor] = ()) -> None:
        """Set the `vector` and the `optimizer`, for a `tolerance` per value. The `held` parameters are left alone."""
        field, data, guide = self.field, self.data, self._guided().guide
        self.pooled = pooled_lengthscales(field, data)
        held = [*held, *self.pooled]
        self.vector = covariance = ParameterVector(field, excluded=[*profiled.parameters, *held])
        self.vector.pull_inside()
        self.least_values, curvature = self.count, DenseInformation.of(self.vector, self._information)
        pooled = sum(parameter.numel() for parameter in self.pooled)
        each = min(_VALUES_PER_PARAMETER, int(_LOOSEST / tolerance))
        if pooled or sum(name.endswith("lengthscale") for name in covariance.names) >= _MANY_LENGTHSCALES:
            self.least_values = max(self.count, each * (len(covariance) + pooled))
        if guide is not None and self._has_many_tasks(covariance):
            self.least_values = max(self.count, each * len(covariance))
            is_wide = field.means > 1 and self.size * profiled.rank > _MOST_PROFILED
            self.steps_mean = is_wide and self._may_step_mean()
            vector = self.vector = ParameterVector(field, excluded=held) if self.steps_mean else covariance
            curvature = TaskInformation(
                field,
                vector,
                covariance,
                lambda: guide(field, data, guide_size(vector, self.size)),
                lambda: self.status.jitter,
                lambda guides: mean_covariance(profiled, vector, self.status.jitter, guides),
            )
        tolerance, frugal = tolerance * self.least_values, isinstance(curvature, TaskInformation)
        self.optimizer = Optimizer(self.vector, self._objective, curvature, tolerance, frugal)

    def _has_many_tasks(self, vector: ParameterVector) -> bool:
        """Say whether the information on `vector` is to be a `TaskInformation`."""
        has_tasks = Description(self.field.point_kernel, self.data.x).tasks is not None
        return has_tasks and suits_task_information(self.field, self.data.x, vector)

    def _guided(self) -> Objective:
        """Return the likelihood whose `guide` serves many tasks. A subclass that calls `_prepare` must have one."""
        raise NotImplementedError

    def _may_step_mean(self) -> bool:
        """Say whether `_objective` can leave the linear mean to the optimiser."""
        return False

    def _steady(
        self, mean: LeastSquares, vector: ParameterVector, variance: Tensor, constant: Tensor, each: int
    ) -> None:
        """Set the prior for tasks with few values, if it is needed. See `Steadying.of`."""
        if self.field.outputs > 1:
            self.steadying = Steadying.of(self.field, vector, variance, spare_values(mean, self.data), constant, each)
        if self.steadying:
            self.status.notes.append(self.steadying.note)

    @contextmanager
    def steadied(self) -> Iterator[None]:
        """A block in which the field's prior includes that for tasks with few values, and `pooled` is held fixed."""
        before, self.field.steadying = self.field.steadying, self.steadying
        free = [parameter.requires_grad_(False) for parameter in self.pooled if parameter.requires_grad]
        try:
            yield
        finally:
            self.field.steadying = before
            for parameter in free:
                parameter.requires_grad_(True)

    @abstractmethod
    def _begin(self) -> None:
        """Build what a step needs and a checkpoint does not hold, unless it is there."""

    @abstractmethod
    def _objective(self) -> Evaluation:
        """Return the objective at the parameters as they stand, with `status.jitter`."""

    @abstractmethod
    def _information(self) -> Tensor:
        """Return a stand-in `(p, p)` for its Hessian."""

    def _step(self) -> Outcome:
        return self.optimizer.step()

    def _revise(self, outcome: Outcome) -> bool:
        """Change the objective after a step if that is called for, and say so."""
        return False

    def step(self) -> None:
        if self.status.finished:
            return
        with torch.enable_grad(), in_eval_mode(self.field), self.steadied():
            self._begin()
            if not self.status.history or self._is_outdated:
                self._restart(0.0)
                self._is_outdated = False
            self._iterate()
        self.status.history.append(self.optimizer.value)
        if not self.status.finished and len(self.status.history) >= self.max_iterations:
            self.finish(False, f"{_AT_LIMIT}={self.max_iterations}; raise that, or fit again to go on")

    def _restart(self, least_jitter: float) -> None:
        def attempt(jitter: float) -> None:
            self.status.jitter = jitter
            self.optimizer.restart()

        with_jitter(attempt, least_jitter)
        self.singular_steps = 0

    def _iterate(self) -> None:
        optimizer, jitter, earlier = self.optimizer, self.status.jitter, self.status.history[-_PATIENCE:]
        try:
            with self._kept_unless_moved():
                outcome = self._step()
        except SingularError:  # Even the information's small steps cross the edge.
            outcome, optimizer.met_singular = "stalled", True
        if outcome == "moved" and len(earlier) == _PATIENCE:
            gain = max(max(earlier) - optimizer.value, optimizer.promised)
            if gain < (_FRUGAL_FLAT_GAIN if optimizer.frugal else _FLAT_GAIN) * optimizer.tolerance:
                outcome = "flat"
        self.singular_steps = self.singular_steps + 1 if optimizer.met_singular else 0
        # One wild trial proves nothing, but a search that keeps meeting the edge has its optimum beyond it.
        if self.singular_steps >= (2 if outcome == "moved" else 1) and jitter < LADDER[-1]:
            self._restart(LADDER[LADDER.index(jitter) + 1])
        elif self._revise(outcome):
            self._restart(jitter)
        elif outcome != "moved":
            self._conclude(outcome)

    def _conclude(self, outcome: Outcome) -> None:
        if outcome == "stalled":
            return self.finish(
                False,
                f"no step raised the likelihood, though its gradient promises {self.optimizer.promised:.2g} more; "
                "try a nugget, a rougher kernel or other starting values",
            )
        if (curvature := self.optimizer.curvature) is not None:
            flat = curvature.diagonal() * self.vector.sizes(self.optimizer.point).square() < 1e-4
            if names := dict.fromkeys(name for name, f in zip(self.vector.entries, flat, strict=True) if f):
                self.undetermined = tuple(names)
                self.status.notes.append(f"At a boundary, or not determined by the data: {', '.join(names)}.")
        return self.finish(True, _REASONS[outcome])

    @contextmanager
    def _kept_unless_moved(self) -> Iterator[None]:
        """Undo the trial points of a block that accepts none, or that is interrupted."""
        everything, start = ParameterVector(self.field, raw=True), self.optimizer.point
        before = everything.get()
        try:
            yield
        finally:
            if self.optimizer.point is start:
                everything.set(before)

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "optimizer": self.optimizer.state(), "singular": self.singular_steps}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        saved = {**state["optimizer"]}
        if state.get("raw") and any(self.vector.bounds):  # It was written before bounds had a scale of their own.
            point = self.vector.from_raw(saved["point"])
            saved |= {"point": point, "gradient": saved["gradient"] * self.vector.slopes(point), "past": []}
        self._is_outdated = len(saved["point"]) != len(self.vector)  # Earlier releases stepped in all lengthscales.
        if not self._is_outdated:
            self.optimizer.load(saved)
        self.singular_steps = state["singular"]
        if self.status.message.startswith(_AT_LIMIT) and len(self.status.history) < self.max_iterations:
            self.status.finished, self.status.message = False, ""  # The limit has been raised since.
