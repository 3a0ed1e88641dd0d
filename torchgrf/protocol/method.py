"""What every method supplies: a trainer and a predictor. Nothing outside `methods` knows more."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor, nn

from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import Predictor


@dataclasses.dataclass
class Status:
    """Where a trainer stands. Plain values only, so that a checkpoint loads without running code."""

    history: list[float] = dataclasses.field(default_factory=list)  # The objective after each step.
    finished: bool = False
    converged: bool = False
    message: str = ""  # Why it finished.
    jitter: float = 0.0
    notes: list[str] = dataclasses.field(default_factory=list)


class Trainer(nn.Module, ABC):
    """Trains `field` in place, a `step` at a time. Its `state_dict` resumes it in a new trainer."""

    def __init__(self, field: RandomField) -> None:
        super().__init__()
        self.field = field
        self.status = Status()

    @abstractmethod
    def step(self) -> None:
        """Do one iteration or stage and update `status`. If interrupted, leave the best parameters so far."""

    def run(self) -> Status:
        """Take steps until it has finished, and return the `status`."""
        while not self.status.finished:
            self.step()
        return self.status

    def result(self) -> tuple[RandomField, Any]:
        """Return the field to predict with, and whatever else the report should keep."""
        return self.field, None

    def chosen_settings(self) -> dict[str, Any]:
        """Return the values that it has chosen for any settings of its method that were left to it."""
        return {}

    def finish(self, converged: bool, message: str) -> None:
        """Mark the training as over."""
        self.status.finished, self.status.converged, self.status.message = True, converged, message

    def get_extra_state(self) -> dict[str, Any]:
        return {"status": dataclasses.asdict(self.status)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.status = Status(**dataclasses.asdict(Status(**state["status"])))  # Copies the lists.


class Minibatches(Trainer):
    """A trainer that only supplies losses. It never finishes. Call `step` after each move of the optimiser."""

    optimized: list[nn.Parameter]  # What the optimiser is to move.

    @abstractmethod
    def next_loss(self) -> Tensor:
        """Return this process's estimate of the objective from the next batch, which is to be averaged over all."""


class Bound(NamedTuple):
    """What a variational method knows in place of a likelihood."""

    value: float  # The evidence lower bound
    mean_information: Tensor  # (q, q), on the linear mean's coefficients in the basis of `LeastSquares`
    stand_ins: Observations  # Gaussian values with known variances, which say as much as the data do
    curvature: Callable[[list[nn.Parameter]], Tensor]  # Its negative Hessian in some parameters of the field
    predictor: Callable[[Observations], Predictor]  # From other values in the place of the stand-ins


class Method(ABC):
    """A way to fit and predict. Subclasses are frozen dataclasses of settings, some of which may be arrays."""

    to_save_memory: ClassVar[str] = "Fit fewer rows, or use Vecchia(neighbors=10)."
    to_come_closer: ClassVar[str] = "Use Exact()."  # The remedy for a large `approximation_error`
    one_objective: ClassVar[bool] = True  # Whether the entries of a fit's history can be compared with each other.
    takes_any_likelihood: ClassVar[bool] = False
    takes_groups: ClassVar[bool] = False
    takes_tables: ClassVar[bool] = True  # Whether x may have categories and gaps
    # What a setting was, in effect, before it existed. Stored methods that do not mention it take this value.
    former_settings: ClassVar[dict[str, Any]] = {}
    resolved_defaults: ClassVar[dict[str, Any]] = {}  # What the defaults of `None` become, if all else is default.

    @abstractmethod
    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        """Return a trainer for `field`, whose unset parameters it initialises from `data`."""

    @abstractmethod
    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        """Return a predictor that takes `field` as fixed. `jitter` is what training needed."""

    def predictor_from(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Predictor:
        """Return `predictor`, with any help that the `details` of a report can give."""
        return self.predictor(field, data, jitter)

    def working_bytes(self, field: RandomField, data: Observations) -> float:
        """Return about how much memory a fit needs for each observed point, beyond the data and any dense matrices."""
        return 0.0

    def has_minibatches(self) -> bool:
        """Say whether the batches of an ordinary loader are to be taken as minibatches."""
        return False

    def minibatch_trainer(self, field: RandomField, data: Observations, batch_size: int, seed: int) -> "Minibatches":
        """Return a trainer whose losses an optimiser of the caller's follows."""
        raise ValueError(
            f"{type(self).__name__} has no minibatch loss. Leave batch_size unset, or use Vecchia() or Composite()."
        )

    def resolved(self, field: RandomField, data: Observations) -> "Method":
        """Return the method with any settings that were left to it chosen, for the parameters as they stand."""
        return self

    def accuracy(self, predictor: Predictor, thorough: bool) -> dict[str, Any]:
        """Return the entries of a `Report` that say how accurate its `predictor` is. Unless `thorough`, be quick."""
        return {}

    def bound(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Bound | None:
        """Return the lower bound on the log-likelihood that was maximised in place of an `objective`, if any."""
        return None

    def objective(self, field: RandomField, data: Observations) -> Objective | None:
        """Return the likelihood that goes with the predictor, if there is one. Inference after a fit rests on it."""
        return None

    def check_groups(self, groups: Any) -> None:
        """Refuse any `groups`, unless the method takes them."""
        if groups is not None and not self.takes_groups:
            raise ValueError(f"{type(self).__name__} cannot take groups. Use Vecchia(), or no method.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({**self.former_settings, **state})

    def _settings(self) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _key(self) -> tuple[Any, ...]:
        values = self._settings().values()
        return type(self), *((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        """Show the main settings, and any other that differs from its default."""
        shown = []
        for setting in sorted(dataclasses.fields(self), key=lambda setting: bool(setting.kw_only)):  # type: ignore[arg-type]
            value = getattr(self, setting.name)
            if isinstance(value, np.ndarray):
                shown.append(f"{setting.name}=<array {value.shape}>")
            elif not setting.kw_only or value != setting.default:
                shown.append(f"{setting.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"
