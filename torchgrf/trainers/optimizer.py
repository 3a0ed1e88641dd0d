"""The one optimiser: bounded steps and a line search, in the direction that some `Information` gives."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.numerics.jitter import SingularError
from torchgrf.trainers.parameter_vector import ParameterVector

Outcome = Literal["moved", "converged", "rounding", "flat", "stalled"]
Secants = list[tuple[Tensor, Tensor]]  # Steps, each with the change in the gradient

_MEMORY = 20  # Steps
_BACKTRACKS = 12
_NEGLIGIBLE = 0.005  # A gain in log-likelihood that is a tenth of a standard error away
_SAVED = "point", "gradient", "value", "scale", "past", "promised", "steps", "gain", "trust"


class Evaluation(NamedTuple):
    """What an objective returns. The optimiser keeps the parts that belong to the point that it accepts."""

    value: Tensor  # What the line search compares and differentiates
    estimate: float | None = None  # A better figure for the objective itself, if there is one
    scale: float = 1.0  # A factor of all variances that the objective has profiled out


class Information:
    """What an `Optimizer` knows of the curvature, and the step that follows. This one knows nothing, and is L-BFGS."""

    matrix: Tensor | None = None  # (p, p), if it is known in one piece
    is_stale = False  # Whether it may have been measured many steps ago
    distrust = 3.0, 0.01  # What a shortened step divides the optimiser's `trust` by, and the least that is left
    saved: tuple[str, ...] = ()  # The attributes that a checkpoint holds

    def measure(self, optimizer: "Optimizer") -> None:
        """Bring it up to date at the optimiser's point, which the parameters hold."""

    def direction(self, optimizer: "Optimizer") -> Tensor:
        """Return the step `(p,)` that it suggests, given the optimiser's gradient and its secants."""
        gradient, pairs = optimizer.gradient, optimizer.secant_chain()
        chain = [(step, change) for step, change in pairs if step @ change > 1e-10 * step.norm() * change.norm()]
        size = 1 / gradient.norm().clamp_min(1.0)
        if chain:
            step, change = chain[-1]
            size = (step @ change) / (change @ change)
        return shortened(lbfgs_step(gradient, chain, size.mul), *optimizer.vector.limits(optimizer.point))


class Optimizer:
    """Minimises `objective`, which reads the parameters behind `vector`.

    A step that raises, Ctrl-C included, may leave a trial point in the parameters: `point` is the best one. A `frugal`
    optimiser is for an objective that is dear. It spends no trials on gains that are far below a standard error.
    """

    def __init__(
        self,
        vector: ParameterVector,
        objective: Callable[[], Evaluation],
        information: Information,
        tolerance: float,
        frugal: bool = False,
    ) -> None:
        self.vector, self.objective, self.information = vector, objective, information
        self.tolerance, self.frugal = tolerance, frugal
        self.point, self.gradient, self.value = vector.get(), vector.get() * 0, math.inf
        self.scale = 1.0
        self.past: list[tuple[Tensor, Tensor]] = []  # Earlier points with their gradients.
        self.promised = math.inf  # The decrease that the last direction promised.
        self.steps, self.gain = 0, math.inf  # How many steps it has taken, and the decrease in the last
        self.length = 1.0  # The share of its direction that the last step took.
        self.trust = 1.0  # It falls whenever a step has to be shortened, and then recovers.
        self.met_singular = False  # Whether the last step tried a point that needs more jitter.

    @property
    def curvature(self) -> Tensor | None:
        """The last information `(p, p)`, if that is known in one piece."""
        return self.information.matrix

    def run(self, most_steps: int) -> None:
        """Start, and take steps for as long as there are any to take."""
        self.restart()
        for _ in range(most_steps):
            if self.step() != "moved":
                break

    def restart(self) -> None:
        """Start again from the parameters as they stand, as is needed when the objective has changed."""
        if not self._accept(self.vector.get(), self.objective()):
            raise NumericalError(
                "The gradient of the likelihood is not finite at the starting values. Start elsewhere, and check "
                "that any module of your own is differentiable there."
            )
        self.past = []

    def estimated(self, value: float, error: float, gradient: Tensor, trusted: float = 0.0) -> Evaluation:
        """Return the `Evaluation` from estimates of the objective's `value` and `gradient` `(p,)` at the parameters.

        The two have separate sampling errors, but a line search needs them to agree. So over a step that the value,
        with its standard `error`, cannot resolve, its change is taken from the gradients at both ends. So it is over
        any step that is shorter than `trusted` times the parameters' sizes.
        """
        step, ahead = self.vector.secant(self.point, self.vector.get(), gradient)
        integrated = self.value + float((self.gradient + ahead) @ step) / 2
        is_short = math.isfinite(integrated) and bool((step.abs() < trusted * self.vector.sizes(self.point)).all())
        agrees = is_short or abs(integrated - value) < 4 * error + 1.0
        return Evaluation(self.vector.linearized(integrated if agrees else value, gradient), estimate=value)

    def plan(self) -> bool:
        """Measure the curvature at `point`, and say whether a step still promises more than the tolerance."""
        self.met_singular, self.promised = False, 0.0
        if len(self.vector):
            self.information.measure(self)
            self.promised = -float(self.gradient @ self._direction()) / 2
        return self.promised > self.tolerance

    def step(self) -> Outcome:
        """Take one step, or say why there is none to take."""
        before, usual = self.value, self.tolerance
        if self.information.is_stale and self.gain >= usual:  # One modest promise after a large gain proves little.
            self.tolerance = usual / 10
        try:
            outcome = self._step()
        finally:
            self.tolerance = usual
        self.steps, self.gain = self.steps + 1, before - self.value
        cut, least = self.information.distrust
        self.trust = min(1.0, 1.5 * self.trust) if self.length == 1 else max(self.trust / cut, least)
        return outcome

    def _step(self) -> Outcome:
        self.plan()
        while self.promised > self.tolerance:
            noise = self._search(self._direction())
            if noise is None:
                return "moved"
            if not self.past:
                if self.promised <= min(10 * noise, 0.5):
                    return "rounding"
                return "flat" if self.promised <= _NEGLIGIBLE else "stalled"
            self.past = []
            self.promised = -float(self.gradient @ self._direction()) / 2
        may_jump = self.curvature is not None and not self.frugal
        return "moved" if may_jump and self._leave_plateau(self._direction()) else "converged"

    def _direction(self) -> Tensor:
        return self.information.direction(self)

    def secants(self) -> Secants:
        """Return the steps from `point` to earlier points, the oldest first, each with the gradient's change."""
        pairs = []
        for point, gradient in self.past:
            step, gradient = self.vector.secant(self.point, point, gradient)
            change = gradient - self.gradient
            if step @ change > 0:
                pairs.append((step, change))
        return pairs

    def secant_chain(self) -> Secants:
        """Return the same for the steps between successive points."""
        pairs = self.secants()
        return [(s - t, y - z) for (s, y), (t, z) in pairwise(pairs)] + pairs[-1:]

    def _evaluate(self, point: Tensor) -> Evaluation | None:
        self.vector.set(point)
        try:
            return self.objective()
        except NumericalError as error:
            self.met_singular |= isinstance(error, SingularError)
            return None

    def _accept(self, point: Tensor, found: Evaluation) -> bool:
        """Move to `point`, unless the gradient there is not finite."""
        gradient = self.vector.gradient(found.value)
        if not gradient.isfinite().all():
            return False
        self.past = [*self.past, (self.point, self.gradient)][-_MEMORY:]
        self.point, self.gradient, self.scale = point, gradient, found.scale
        self.value = found.value.item() if found.estimate is None else found.estimate
        return True

    def _search(self, direction: Tensor) -> float | None:
        """Move along `direction`. If no step helps, return the size of the objective's rounding error."""
        length, slope, rises = 1.0, -2 * self.promised, []
        # A step that fails is tried again along the other curve of `ParameterVector.moved`.
        may_trade = not self.frugal and direction[self.vector.variances & ~self.vector.relative].abs().sum() > 0.05
        for attempt in range(_BACKTRACKS):
            for trading in (False, True) if may_trade and attempt < 2 else (False,):
                point = self.vector.moved(self.point, length * direction, trading)
                found = self._evaluate(point)
                rise = math.inf if found is None else found.value.item() - self.value
                if found is not None and rise < 0.01 * length * slope:
                    if self._accept(point, found):
                        self.length = length
                        return None
                    rise = math.inf
                del found  # Its graph is as large as the data.
            rises.append(rise)
            if len(rises) >= 3 and -length * slope < 0.1 * self.tolerance:
                break
            length *= min(0.5, max(0.1, -length * slope / (2 * (rise - length * slope))))
        self.vector.set(self.point)
        return max((abs(rise) for rise in rises[-2:] if math.isfinite(rise)), default=0.0)

    def _leave_plateau(self, direction: Tensor) -> bool:
        """Try long jumps in the parameters whose step was cut short.

        A variance far too small has a tiny gradient in its logarithm, just like one that belongs at zero.
        """
        down, up = self.vector.limits(self.point)
        cut_short = (direction > 0.9 * up) | ((direction < -0.9 * down) & ~self.vector.relative)
        for entry in cut_short.nonzero().flatten():
            for jump in (4.0, 8.0, 16.0, 32.0):
                point = self.point.clone()
                point[entry] += jump * direction[entry].sign() * self.vector.sizes(self.point)[entry]
                found = self._evaluate(point)
                if found is None or found.value.item() > self.value + self.tolerance:
                    break
                if found.value.item() < self.value - 100 * self.tolerance and self._accept(point, found):
                    return True
        self.met_singular = False
        self.vector.set(self.point)
        return False

    def state(self) -> dict[str, Any]:
        """Return what `load` needs to continue."""
        own = {name: getattr(self, name) for name in _SAVED}
        return own | {name: getattr(self.information, name) for name in self.information.saved}

    def load(self, state: dict[str, Any]) -> None:
        """Continue from `state`. Earlier releases saved only some of its entries."""
        for name, value in state.items():
            setattr(self if name in _SAVED else self.information, name, value)


def lbfgs_step(gradient: Tensor, chain: Secants, inverse: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the step `(p,)` of L-BFGS, which corrects a first `inverse` of the Hessian by a `chain` of secants."""
    left, shares = gradient, []
    for step, change in reversed(chain):
        shares.append(step @ left / (step @ change))
        left = left - shares[-1] * change
    ascent = inverse(left)
    for (step, change), share in zip(chain, reversed(shares), strict=True):
        ascent = ascent + (share - change @ ascent / (step @ change)) * step
    return -ascent


def shortened(step: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """Return `step` `(p,)`, or as much of it as keeps every entry within [-down, up]."""
    return step / (step / torch.where(step > 0, up, -down)).max().clamp_min(1.0)
