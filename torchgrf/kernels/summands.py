"""A kernel as a sum of parts, each with a variance and a metric of its own. It is a guide, and need not be exact."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.radial import on_sphere
from torchgrf.kernels.structure import active_columns, structure_of

_MOST_SUMMANDS = 16  # That a product of sums may be multiplied out into.
_PLANE = 2  # In so few columns, the nearest points by one metric include most of those by another.
_USUAL_SMOOTHNESS = 1.5


@dataclass(frozen=True)
class Summand:
    """The covariance `variance` times a Matérn correlation with this `smoothness`, at distances in `coordinates`."""

    coordinates: Tensor  # (n, d'), without columns for a part that does not decay with distance
    variance: float
    smoothness: float


@torch.no_grad()
def summands(kernel: Kernel, x: Tensor, origin: Tensor) -> list[Summand]:
    """Return the parts of `kernel` that decay with distance, at the points `x` `(n, d)`, about an `origin` `(d,)`."""
    with in_eval_mode(kernel):
        found = _summands(kernel, torch.cat([origin.expand(1, x.shape[1]), x]))
    return [replace(part, coordinates=part.coordinates[1:]) for part in found if part.coordinates.shape[1]]


def _summands(kernel: Kernel, points: Tensor) -> list[Summand]:
    """The first of the `points` is the origin."""
    structure, x = structure_of(kernel), active_columns(kernel, points)
    if not structure.parts:
        few = points[:: len(points) // 100 + 1]
        smoothness = structure.smoothness().min().item() if structure.smoothness else _USUAL_SMOOTHNESS
        smoothness = math.inf if structure.wind else smoothness
        return [Summand(_coordinates(kernel, x), marginal_variance(kernel, few).mean().item(), smoothness)]
    parts = [_summands(part, seen) for part, seen in structure.views(x)]
    if structure.product:
        found = functools.reduce(lambda left, right: [_times(a, b) for a in left for b in right], parts)
    else:
        found = [summand for part in parts for summand in part]
    factor = float(structure.multiplier(kernel))
    if structure.output_root:
        factor *= structure.output_root().square().sum(1).mean().item()
    if structure.scale:
        factor *= structure.scale(x).square().mean().item()
    return [replace(summand, variance=factor * summand.variance) for summand in found]


def _coordinates(kernel: Kernel, x: Tensor) -> Tensor:
    structure = structure_of(kernel)
    embed = structure.embed or structure.wind
    return embed(x, x[0]) if embed else x[:, :0]


def _times(first: Summand, second: Summand) -> Summand:
    smoothness = min((each.smoothness for each in (first, second) if each.coordinates.shape[1]), default=math.inf)
    coordinates = torch.cat([first.coordinates, second.coordinates], dim=1)
    return Summand(coordinates, first.variance * second.variance, smoothness)


def has_metric(kernel: Kernel) -> bool:
    """Say whether `kernel`, which has no parts, decays with the distance in some coordinates."""
    structure = structure_of(kernel)
    return bool(structure.embed or structure.wind)


def has_few_summands(kernel: Kernel) -> bool:
    """Say whether `kernel` has at least one part that decays with distance, and few enough to list."""
    return 0 < sum(map(bool, _metrics(kernel, None))) <= _MOST_SUMMANDS


def has_several_metrics(kernel: Kernel, columns: Tensor) -> bool:
    """Say whether the parts of a sum in `kernel` may disagree on what is near, whatever its parameters are.

    They are taken to agree if they all measure the same of the `columns` `(d,)`, which are numbers, and if those are
    few or each part has one lengthscale for them all.
    """
    metrics = [metric for metric in _metrics(kernel, columns) if metric]
    return len(metrics) <= _MOST_SUMMANDS and len(set(metrics)) > 1


def _metrics(kernel: Kernel, columns: Tensor | None) -> list[tuple[object, ...]]:
    """Return for each summand something that is equal to another's only if they agree on what is near."""
    structure = structure_of(kernel)
    columns = None if columns is None else active_columns(kernel, columns)
    if not structure.parts:
        if not has_metric(kernel):
            return [()]
        if columns is not None and structure.embed and (len(columns) <= _PLANE or _is_isotropic(kernel)):
            return [((on_sphere(kernel), *sorted(columns.tolist())),)]
        return [(id(kernel),)]
    parts = []
    for number, part in enumerate(structure.parts):
        own = None if columns is None or structure.inputs else columns
        parts.append(
            _metrics(part, own if own is None or structure.columns is None else own[structure.columns[number]])
        )
    if not structure.product:
        return [metric for part in parts for metric in part]
    products = functools.reduce(lambda left, right: [a + b for a in left for b in right], parts)
    return [metric if len(metric) < 2 else (*metric, id(kernel), number) for number, metric in enumerate(products)]


def _is_isotropic(kernel: Kernel) -> bool:
    return kernel.has_lengthscale and kernel.lengthscale.numel() == 1
