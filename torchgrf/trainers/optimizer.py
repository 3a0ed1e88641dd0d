"""Fisher scoring with secant corrections, bounded steps and a line search; L-BFGS for many parameters."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import torch
from scipy.optimize import LbfgsInvHessProduct
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.numerics.jitter import SingularError
from torchgrf.trainers.parameter_vector import ParameterVector

Outcome = Literal["moved", "converged", "rounding", "flat", "stalled"]

_SECANTS, _MEMORY = 4, 20
_BACKTRACKS = 12
_UNDETERMINED = 0.01  # The information about a change of half a parameter's size.


class Evaluation(NamedTuple):
    """What an objective returns. The optimiser keeps the parts that belong to the point that it accepts."""

    value: Tensor  # What the line search compares and differentiates
    estimate: float | None = None  # A better figure for the objective itself, if there is one
    scale: float = 1.0  # A factor of all variances that the objective has profiled out


class Optimizer:
    """Minimises `objective`, which reads the parameters behind `vector`.

    `information` gives a positive semi-definite stand-in `(p, p)` for the Hessian there. A step that raises,
    Ctrl-C included, may leave a trial point in the parameters: `point` is the best one.
    """

    trades = True  # Whether a step that fails is tried again along the other curve of `ParameterVector.moved`.
    secant_reach = 0.5  # The longest step, in the parameters' sizes, whose secant corrects the information.
    flat_gain = 300  # Tolerances. Ten steps that together gain less follow a ridge without a top.

    def __init__(
        self,
        vector: ParameterVector,
        objective: Callable[[], Evaluation],
        information: Callable[[], Tensor],
        tolerance: float,
    ) -> None:
        self.vector, self.objective, self.information = vector, objective, information
        self.tolerance = tolerance
        self.point, self.gradient, self.value = vector.get(), vector.get() * 0, math.inf
        self.scale = 1.0
        self.past: list[tuple[Tensor, Tensor]] = []  # Earlier points with their gradients.
        self.promised = math.inf  # The decrease that the last direction promised.
        self.curvature: Tensor | None = None  # The last information.
        self.length = 1.0  # The share of its direction that the last step took.
        self.met_singular = False  # Whether the last step tried a point that needs more jitter.

    def restart(self) -> None:
        """Start again from the parameters as they stand, as is needed when the objective has changed."""
        if not self._accept(self.vector.get(), self.objective()):
            raise NumericalError(
                "The gradient of the likelihood is not finite at the starting values. Start elsewhere, and check "
                "that any module of your own is differentiable there."
            )
        self.past = []

    def takes_information(self) -> bool:
        """Say whether it calls `information`."""
        return len(self.vector) > 0 and self.vector.suit_scoring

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
            self.curvature = self.information() if self.vector.suit_scoring else None
            self.promised = -float(self.gradient @ self._direction()) / 2
        return self.promised > self.tolerance

    def step(self) -> Outcome:
        """Take one step, or say why there is none to take."""
        self.plan()
        while self.promised > self.tolerance:
            noise = self._search(self._direction())
            if noise is None:
                return "moved"
            if not self.past:
                return "rounding" if self.promised <= min(10 * noise, 0.5) else "stalled"
            self.past = []
            self.promised = -float(self.gradient @ self._direction()) / 2
        return "moved" if self.curvature is not None and self._leave_plateau(self._direction()) else "converged"

    def _secants(self) -> list[tuple[Tensor, Tensor]]:
        """Return the steps from `point` to earlier points, the oldest first, each with the gradient's change."""
        pairs = []
        for point, gradient in self.past:
            step, gradient = self.vector.secant(self.point, point, gradient)
            change = gradient - self.gradient
            if step @ change > 0:
                pairs.append((step, change))
        return pairs

    def _direction(self) -> Tensor:
        """The step `(p,)` that the curvature and the past gradients suggest."""
        (down, up), pairs = self.vector.limits(self.point), self._secants()
        if self.curvature is None:
            direction = _lbfgs_direction(self.gradient, pairs)
            return direction / (direction / torch.where(direction > 0, up, -down)).max().clamp_min(1.0)
        hessian = self.curvature
        local = self.vector.sizes(self.point).masked_fill(self.vector.relative, math.inf) * self.secant_reach
        # A lengthscale that the data do not determine takes long steps to the end, which must not rule a pair out.
        local = local.masked_fill(hessian.diagonal() * local.square() < _UNDETERMINED, math.inf)
        for step, change in pairs[-_SECANTS:]:
            pushed = hessian @ step
            if (step.abs() <= local).all() and 0.02 < step @ change / (step @ pushed) < 50:
                hessian = hessian + change.outer(change) / (step @ change) - pushed.outer(pushed) / (step @ pushed)
        # A nugget that has nothing left to give stays put, within reach of a later fit that needs it back.
        spent = self.vector.relative & (self.gradient > 0) & (self.gradient < 0.01 * self.tolerance)
        return bounded_newton_step(hessian + self._damping().diag(), self.gradient, down.masked_fill(spent, 1e-3), up)

    def _damping(self) -> Tensor:
        """Return what is added to the diagonal `(p,)` of the curvature."""
        return torch.zeros_like(self.gradient)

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
        may_trade = self.trades and direction[self.vector.variances & ~self.vector.relative].abs().sum() > 0.05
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
        """What `load` needs to continue."""
        return {name: getattr(self, name) for name in ("point", "gradient", "value", "scale", "past", "promised")}

    def load(self, state: dict[str, Any]) -> None:
        """Continue from `state`."""
        vars(self).update(state)


def bounded_newton_step(hessian: Tensor, gradient: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """The Newton step `(p,)`, with each entry that would leave [-down, up] damped until it does not.

    Damping one entry lets the others adjust to it, where shortening the whole step would halt them all.
    """
    reach = torch.where(gradient > 0, down, up)
    diagonal = hessian.diagonal().clamp_min(0)
    # The ridge keeps directions without curvature, such as two factors of one variance, finite.
    damping = 1e-9 * diagonal + 1e-6 * gradient.abs() / reach + 1e-200
    for _ in range(10 * len(gradient)):
        scale = (diagonal + damping).rsqrt()
        inverse = torch.linalg.inv(scale[:, None] * (hessian + damping.diag()) * scale) * scale[:, None] * scale
        step = -inverse @ gradient
        excess, worst = (step / torch.where(step > 0, up, -down)).max(0)
        if excess <= 1.0005:
            break
        damping[worst] += (excess - 1) / inverse[worst, worst]
    return step.clamp(-down, up) if excess <= 1.0005 else step / excess


def secant_chain(pairs: list[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    """From steps and changes of the gradient that all start at the present point to those between successive points."""
    return [(s - t, y - z) for (s, y), (t, z) in pairwise(pairs)] + pairs[-1:]


def _lbfgs_direction(gradient: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    chain = [
        (step, change) for step, change in secant_chain(pairs) if step @ change > 1e-10 * step.norm() * change.norm()
    ]
    if not chain:
        return -gradient / gradient.norm().clamp_min(1.0)
    steps, changes = (torch.stack(each) for each in zip(*chain, strict=True))
    size = (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])  # SciPy starts from the identity, not this multiple.
    inverse = LbfgsInvHessProduct(steps.numpy(), (size * changes).numpy())
    return -size * torch.from_numpy(inverse.matvec(gradient.numpy()))
