"""Fisher information of any likelihood that is a product of Gaussian conditionals."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.model.field import RandomField
from torchgrf.trainers.parameter_vector import ParameterVector

Terms = list[tuple[Tensor, Tensor, Tensor | float]]  # Innovations (t, r), variances (t,), weights (t, 1).

_STEP = 1e-3  # Large, because a nearly singular covariance leaves few digits to take differences of.
_CUTS = (1, 10, 100, 1000, 10_000)


@torch.no_grad()
def information(field: RandomField, vector: ParameterVector, terms: Callable[[], Terms]) -> Tensor:
    """The information `(p, p)` in `terms` and in the field's priors, at the parameters as they stand.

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


def derivatives(vector: ParameterVector, change: Callable[[], Tensor], most: float = math.inf) -> Tensor:
    """The derivatives `(p, c)` of `change` `(c,)`, which is zero at the parameters as they stand.

    A step is cut while the root mean square of its change is above `most`, as a period's is over many cycles.
    """
    point, rows = vector.get(), []

    def after(step: Tensor) -> tuple[Tensor, Tensor]:
        try:
            vector.set(vector.moved(point, step))
            return change(), step.sum()
        except NumericalError:
            vector.set(vector.moved(point, -step))
            return change(), -step.sum()

    for step in (_STEP * vector.sizes(point)).diag():
        for cut in _CUTS:
            found, size = after(step / cut)
            if most == math.inf or found.square().mean().sqrt() <= most:
                break
        rows.append(found / size)
    vector.set(point)
    return torch.stack(rows)


def prior_curvature(field: RandomField, vector: ParameterVector, *, raw: bool = False) -> Tensor:
    """The positive part `(p, p)` of the Hessian of minus the log prior, in steps or in the `raw` values."""
    point = vector.get()
    if next(field.named_priors(), None) is None or not len(point):
        pulled = field.steadying is not None and len(point)
        return field.steadying.weights_of(vector).diag() if pulled else point.new_zeros(len(point), len(point))

    @torch.enable_grad()
    def gradient(at: Tensor) -> Tensor:
        vector.set(at)
        with suppress(NumericalError):
            return -vector.gradient(cast(Tensor, field.log_prior()))
        return torch.full_like(at, torch.nan)  # Beyond a prior's support. It counts as no curvature.

    sizes = vector.sizes(point)
    changes = [gradient(point + step) - gradient(point - step) for step in (_STEP * sizes).diag()]
    scaled, own = torch.stack(changes) * sizes / (2 * _STEP), gradient(point)
    scaled = scaled if raw else scaled - (own * vector.relative).diag()
    values, axes = torch.linalg.eigh((scaled + scaled.T).nan_to_num(0.0, 0.0, 0.0) / 2)
    return (axes * values.clamp_min(0)) @ axes.T / sizes.outer(sizes)
