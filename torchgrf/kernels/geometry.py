"""The metric in which a kernel's correlation decays, as far as the kernel reveals it."""

from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.kernels.metrics import on_globe
from torchgrf.kernels.radial import RadialKernel
from torchgrf.kernels.structure import active_columns, structure_of
from torchgrf.kernels.tracing import likely_structure

_MOST_COMPARED = 1 << 17  # Points, which are plenty to show how a metric has changed.


def on_sphere(kernel: object) -> bool:
    """Whether `kernel` itself takes its first two columns as longitude and latitude."""
    return isinstance(kernel, RadialKernel) and kernel.metric == "sphere"


def spread_along(kernel: Kernel, x: Tensor) -> Tensor:
    """The standard deviation of `x` `(n, d)` along each column; on the sphere, the first two have one, in km."""
    if not on_sphere(kernel):
        return _deviation(x)
    return torch.cat([_deviation(on_globe(x)).norm()[None], _deviation(x)[2:]])


def _deviation(x: Tensor) -> Tensor:
    return torch.where(x.amax(0) > x.amin(0), x.std(0, correction=0), 0.0)


def leaves(kernel: Kernel, x: Tensor, through_maps: bool = True) -> Iterator[tuple[Kernel, Tensor]]:
    """Yield the kernels that have no parts, each with what it sees of `x` `(n, d)`.

    Unless `through_maps`, a kernel that maps its inputs stays whole, so that each sees plain columns of `x`. So does
    one that has a part for each output.
    """
    structure, x = likely_structure(kernel, x), active_columns(kernel, x)
    if not structure.parts or ((structure.inputs or structure.per_output) and not through_maps):
        yield kernel, x
        return
    for part, seen in structure.views(x):
        yield from leaves(part, seen, through_maps)


def columns_seen(kernel: Kernel, x: Tensor) -> list[tuple[Kernel, Tensor]]:
    """Return the parts that are given plain columns of `x` `(n, d)`, each with the numbers of those."""
    numbers = torch.arange(x.shape[1], device=x.device)[None]
    return [(part, seen[0]) for part, seen in leaves(kernel, numbers, through_maps=False)]


def is_ranged(kernel: Kernel) -> bool:
    """Say whether `kernel` has a lengthscale that is a distance in x."""
    return kernel.has_lengthscale and structure_of(kernel).embed is not None


def ranged_columns(kernel: Kernel, x: Tensor) -> list[int]:
    """Return the columns of `x` `(n, d)` in which some part of `kernel` measures distances."""
    return [column for part, seen in columns_seen(kernel, x) if structure_of(part).embed for column in seen.tolist()]


def places(kernel: Kernel, x: Tensor) -> Tensor:
    """`x` `(n, d)` with one spelling for each place on the globe, if the kernel cannot tell spellings apart."""
    if not any(map(on_sphere, kernel.modules())):
        return x
    x, parts = x.detach().clone(), columns_seen(kernel, x)
    for part, (east, *others) in parts:
        if on_sphere(part) and all(on_sphere(other) or east not in seen for other, seen in parts):
            wrapped = x[:, east].remainder(360).round(decimals=11).remainder(360)
            x[:, east] = wrapped.masked_fill(x[:, others[0]].abs() == 90, 0.0)
    return x


@torch.no_grad()
def search_coordinates(kernel: Kernel, x: Tensor, origin: Tensor, skip_tasks: bool = False) -> Tensor:
    """Coordinates `(n, d')` of `x` `(n, d)`, about `origin` `(d,)`, in which near means correlated.

    The parts of a sum or product contribute their scaled columns side by side. If some column is seen
    only by parts with no such scale, the columns are used as they are. With `skip_tasks`, an `IndexKernel` has no say.
    """
    origin = origin.expand(x.shape[1])
    parts = columns_seen(kernel, x)
    parts = [pair for pair in parts if not (skip_tasks and structure_of(pair[0]).task_root)] or parts
    ranged = [(part, columns) for part, columns in parts if structure_of(part).embed or _maps(part)]
    needed = torch.cat([columns for _, columns in parts]).unique()
    if not ranged or len(torch.cat([columns for _, columns in ranged]).unique()) < len(needed):
        return (x - origin)[:, needed]
    return torch.cat([_scaled(part, x[:, columns], origin[columns]) for part, columns in ranged], dim=1)


def _maps(module: object) -> bool:
    return isinstance(module, Kernel) and ((known := structure_of(module)).inputs is not None or known.per_output)


def _scaled(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    structure = structure_of(kernel)
    if structure.embed:
        return structure.embed(x, origin)
    if structure.per_output:  # A compromise between the outputs' metrics.
        some = structure.parts[:: len(structure.parts) // 8 + 1]
        return torch.stack([search_coordinates(part, x, origin) for part in some]).mean(0)
    with in_eval_mode(kernel):
        return torch.cat([search_coordinates(part, seen, x.new_zeros(())) for part, seen in structure.views(x)], dim=1)


def linear_metric(kernel: Kernel, like: Tensor) -> Tensor | None:
    """The matrix `(d, d')` that `search_coordinates` applies to sites `like` these `(n, d)`, if it is a linear map."""
    if any(_maps(part) or on_sphere(part) for part in kernel.modules()):
        return None
    return search_coordinates(kernel, torch.eye(like.shape[1]).to(like), like.new_zeros(()))


def distortion(old: Tensor, new: Tensor) -> float:
    """How much more one direction is stretched than another, from coordinates `old` `(n, d)` to `new`.

    What no linear map explains counts too, since a warp can bend without stretching.
    """
    step = len(old) // _MOST_COMPARED + 1
    old, new = old[::step], new[::step]
    before, after = ((points - points.mean(0)).cpu().numpy() for points in (old, new))
    spread, axes = np.linalg.eigh(before.T @ before)
    varied = spread > 1e-13 * spread[-1]
    if not varied.any():
        return np.inf if np.ptp(after, axis=0).any() else 1.0
    linear_map = (axes[:, varied] / spread[varied]).T @ (before.T @ after)
    stretch = np.linalg.svd(linear_map, compute_uv=False)
    bent = np.linalg.norm(after - before @ (axes[:, varied] @ linear_map)) / (np.linalg.norm(after) + 1e-300)
    return float(stretch[0] / max(stretch[-1], 1e-300) * (1 + 4 * bent * (bent > 1e-5)))
