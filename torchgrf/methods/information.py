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
    point, base = coordinates.get(), terms()

    def derivative(entry: int, sign: float) -> Tensor:
        step = torch.zeros_like(point)
        step[entry] = sign * _STEP * coordinates.sizes(point)[entry]
        coordinates.set(coordinates.moved(point, step))
        parts = []
        for (old, variance, weight), (new, new_variance, _) in zip(base, terms(), strict=True):
            by_mean = (new - old) * variance.rsqrt()[:, None]
            by_variance = (new_variance / variance).log()[:, None] * (old.shape[1] / 2) ** 0.5
            parts.append((torch.cat([by_mean, by_variance], dim=1) * weight**0.5).flatten())
        return torch.cat(parts) / step[entry]

    columns = []
    for entry in range(len(point)):
        try:
            columns.append(derivative(entry, 1.0))
        except NumericalError:
            columns.append(derivative(entry, -1.0))
    jacobian = torch.stack(columns)
    result = (jacobian @ jacobian.T).cpu() + _prior_curvature(field, coordinates, point).diag()
    coordinates.set(point)
    return result


def _prior_curvature(field: RandomField, coordinates: Coordinates, point: Tensor) -> Tensor:
    curvature = torch.zeros_like(point)
    if next(field.named_priors(), None) is None:
        return curvature
    for entry, step in enumerate((_STEP * coordinates.sizes(point)).diag()):
        for multiple, coefficient in ((-1, -1), (0, 2), (1, -1)):
            coordinates.set(coordinates.moved(point, multiple * step))
            curvature[entry] += coefficient * float(field.log_prior()) / step[entry] ** 2
    return curvature.nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
