"""Fisher information of any likelihood that is a product of Gaussian conditionals."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgrf.errors import NumericalError
from torchgrf.field import RandomField
from torchgrf.methods.coordinates import Coordinates

Terms = list[tuple[Tensor, Tensor, Tensor | float]]  # Innovations (t, r), variances (t,), weights (t, 1).

_STEP = 1e-3  # Large, because a nearly singular covariance leaves few digits to take differences of.


@torch.no_grad()
def information(field: RandomField, coordinates: Coordinates, terms: Callable[[], Terms]) -> Tensor:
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

    jacobian = derivatives(coordinates, change)
    return (jacobian @ jacobian.T).cpu() + prior_curvature(field, coordinates).diag()


def derivatives(coordinates: Coordinates, change: Callable[[], Tensor]) -> Tensor:
    """The derivatives `(p, c)` of `change` `(c,)`, which is zero at the parameters as they stand."""
    point, rows = coordinates.get(), []
    for entry, step in enumerate((_STEP * coordinates.sizes(point)).diag()):
        try:
            coordinates.set(coordinates.moved(point, step))
            rows.append(change() / step[entry])
        except NumericalError:
            coordinates.set(coordinates.moved(point, -step))
            rows.append(change() / -step[entry])
    coordinates.set(point)
    return torch.stack(rows)


def prior_curvature(field: RandomField, coordinates: Coordinates) -> Tensor:
    """The second derivative `(p,)` of minus the log prior along each parameter, where that is positive."""
    point = coordinates.get()
    curvature = torch.zeros_like(point)
    if next(field.named_priors(), None) is None:
        return curvature
    for entry, step in enumerate((_STEP * coordinates.sizes(point)).diag()):
        for multiple, coefficient in ((-1, -1), (1, -1), (0, 2)):
            coordinates.set(coordinates.moved(point, multiple * step))
            curvature[entry] += coefficient * float(field.log_prior()) / step[entry] ** 2
    return curvature.nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
