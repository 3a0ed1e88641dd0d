"""Fisher information of any likelihood that is a product of Gaussian conditionals, and the steps that it gives."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.model.field import RandomField
from torchgrf.trainers.optimizer import Information, Optimizer
from torchgrf.trainers.parameter_vector import ParameterVector

Terms = list[tuple[Tensor, Tensor, Tensor | float]]  # Innovations (t, r), variances (t,), weights (t, 1).

STEP = 1e-3  # Large, because a nearly singular covariance leaves few digits to take differences of.
_CUTS = (1, 10, 100, 1000, 10_000)
_SECANTS = 4  # The latest steps, which correct the information.
_UNDETERMINED = 0.01  # The information about a change of half a parameter's size.
_VAGUE, _DAMPING = 10.0, 0.1  # Rough information below the first is damped. Lost trust adds the second.


class DenseInformation(Information):
    """Fisher scoring with secant corrections. `find` gives a positive semi-definite stand-in `(p, p)` for the Hessian.

    A `rough` one may be several times too large, and so is corrected by longer secants, and damped.
    """

    def __init__(self, find: Callable[[], Tensor], rough: bool) -> None:
        self.find, self.rough = find, rough

    @classmethod
    def of(cls, vector: ParameterVector, find: Callable[[], Tensor], rough: bool = False) -> Information:
        """Return the information on `vector`, or none at all if scoring does not suit that."""
        return cls(find, rough) if vector.suit_scoring else Information()

    def measure(self, optimizer: Optimizer) -> None:
        self.matrix = self.find()

    def direction(self, optimizer: Optimizer) -> Tensor:
        assert self.matrix is not None
        vector, gradient, hessian = optimizer.vector, optimizer.gradient, self.matrix
        sizes, (down, up) = vector.sizes(optimizer.point), vector.limits(optimizer.point)
        local = sizes.masked_fill(vector.relative, math.inf) * (2.0 if self.rough else 0.5)  # The longest secant to use
        # A lengthscale that the data do not determine takes long steps to the end, which must not rule a pair out.
        local = local.masked_fill(hessian.diagonal() * local.square() < _UNDETERMINED, math.inf)
        for step, change in optimizer.secants()[-_SECANTS:]:
            pushed = hessian @ step
            if (step.abs() <= local).all() and 0.02 < step @ change / (step @ pushed) < 50:
                hessian = hessian + change.outer(change) / (step @ change) - pushed.outer(pushed) / (step @ pushed)
        if self.rough:
            # In the logarithm of a parameter that hardly matters, the curvature is as large as the gradient.
            is_vague, trust = self.matrix.diagonal() * sizes.square() < _VAGUE, optimizer.trust
            damping = is_vague * gradient.abs() / (2 * trust * sizes) + _DAMPING * (1 / trust - 1) / sizes.square()
            hessian = hessian + (damping * ~vector.relative).diag()
        # A nugget that has nothing left to give stays put, within reach of a later fit that needs it back.
        spent = vector.relative & (gradient > 0) & (gradient < 0.01 * optimizer.tolerance)
        return bounded_newton_step(hessian, gradient, down.masked_fill(spent, 1e-3), up)


def bounded_newton_step(hessian: Tensor, gradient: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """Return the Newton step `(p,)`, with each entry that would leave [-down, up] damped until it does not.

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


@torch.no_grad()
def information(field: RandomField, vector: ParameterVector, terms: Callable[[], Terms]) -> Tensor:
    """Return the information `(p, p)` in `terms` and in the field's priors, at the parameters as they stand.

    A term with mean m and variance v carries dm dm' / v + dlog(v) dlog(v)' / 2. The derivatives are finite
    differences, which work for any module and are accurate enough to steer an optimiser.
    """
    base = terms()

    def change() -> Tensor:
        parts = []
        for (old, variance, weight), (new, new_variance, _) in zip(base, terms(), strict=True):
            by_mean = (new - old) * variance.rsqrt()[:, None]
            by_variance = (new_variance / variance).log()[:, None] * (old.shape[1] / 2) ** 0.5
            parts.append((torch.cat([by_mean, by_variance], dim=1) * weight**0.5).flatten())
        return torch.cat(parts)

    jacobian = derivatives(vector, change)
    return (jacobian @ jacobian.T).cpu() + prior_curvature(field, vector)


def derivatives(
    vector: ParameterVector, change: Callable[[], Tensor], most: float = math.inf, step: float = STEP
) -> Tensor:
    """Return the derivatives `(p, c)` of `change` `(c,)`, which is zero at the parameters as they stand.

    A step is cut while the root mean square of its change is above `most`, as a period's is over many cycles.
    """
    point, rows = vector.get(), []

    def after(move: Tensor) -> tuple[Tensor, Tensor]:
        try:
            vector.set(vector.moved(point, move))
            return change(), move.sum()
        except NumericalError:
            vector.set(vector.moved(point, -move))
            return change(), -move.sum()

    for move in (step * vector.sizes(point)).diag():
        for cut in _CUTS:
            found, size = after(move / cut)
            if most == math.inf or found.square().mean().sqrt() <= most:
                break
        rows.append(found / size)
    vector.set(point)
    return torch.stack(rows)


def prior_curvature(field: RandomField, vector: ParameterVector, *, raw: bool = False) -> Tensor:
    """Return the positive part `(p, p)` of the Hessian of minus the log prior, in steps or in the `raw` values."""
    point = vector.get()
    if next(field.named_priors(), None) is None or not len(point):
        weights = field.steadying.weights_of(vector) if field.steadying and len(point) else torch.zeros_like(point)
        for parameter, precision in field.automatic.precisions(field).items() if field.automatic else ():
            weights = weights + precision * vector.marks([parameter])
        return weights.diag()

    @torch.enable_grad()
    def gradient(at: Tensor) -> Tensor:
        vector.set(at)
        with suppress(NumericalError):
            return -vector.gradient(cast(Tensor, field.log_prior()))
        return torch.full_like(at, torch.nan)  # Beyond a prior's support. It counts as no curvature.

    sizes = vector.sizes(point)
    changes = [gradient(point + step) - gradient(point - step) for step in (STEP * sizes).diag()]
    scaled, own = torch.stack(changes) * sizes / (2 * STEP), gradient(point)
    scaled = scaled if raw else scaled - (own * vector.relative).diag()
    values, axes = torch.linalg.eigh((scaled + scaled.T).nan_to_num(0.0, 0.0, 0.0) / 2)
    return (axes * values.clamp_min(0)) @ axes.T / sizes.outer(sizes)
