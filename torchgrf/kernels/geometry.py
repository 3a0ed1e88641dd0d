"""The metric in which a kernel's correlation decays, as far as the kernel reveals it."""

from collections.abc import Iterator

import numpy as np
import torch
from gpytorch.kernels import (
    AdditiveKernel,
    Kernel,
    LCMKernel,
    MaternKernel,
    MultitaskKernel,
    PiecewisePolynomialKernel,
    ProductKernel,
    RBFKernel,
    RQKernel,
    ScaleKernel,
)
from torch import Tensor

from torchgrf.base.parameters import in_eval_mode
from torchgrf.kernels.evaluate import active_columns
from torchgrf.kernels.metrics import on_globe
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.radial import RadialKernel
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.stacked import Stacked
from torchgrf.kernels.warped import Warped

# Kernels whose lengthscale is a distance in x. A periodic kernel's, for one, is not.
RANGED = (RadialKernel, MaternKernel, RBFKernel, RQKernel, PiecewisePolynomialKernel)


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


def leaves(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """The kernels inside sums, products, scalings and warps, each with what it sees of `x` `(n, d)`."""
    for part, seen in _parts(kernel, x):
        if isinstance(part, Warped):
            yield from leaves(part.base_kernel, part.features(seen))
        else:
            yield part, seen


def _parts(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """The same, but a warp stays whole, so each part sees columns of `x`."""
    x = active_columns(kernel, x)
    while isinstance(kernel, ScaleKernel):  # It has taken over its base kernel's active_dims.
        kernel = kernel.base_kernel
    if isinstance(kernel, Modulated | Separable | Stacked):
        yield from _parts(kernel.base_kernel, x[:, :-1] if isinstance(kernel, Stacked) else x)
    elif isinstance(kernel, MultitaskKernel):
        yield from _parts(kernel.data_covar_module, x)
    elif isinstance(kernel, AdditiveKernel | ProductKernel | LCMKernel):
        for part in kernel.covar_module_list if isinstance(kernel, LCMKernel) else kernel.kernels:
            yield from _parts(part, x)
    else:
        yield kernel, x


def places(kernel: Kernel, x: Tensor) -> Tensor:
    """`x` `(n, d)` with one spelling for each place on the globe, if the kernel cannot tell spellings apart."""
    if not any(map(on_sphere, kernel.modules())):
        return x
    x, parts = x.detach().clone(), list(_parts(kernel, torch.arange(x.shape[1], device=x.device)[None]))
    for part, ((east, *others),) in parts:
        if on_sphere(part) and all(on_sphere(other) or east not in seen for other, seen in parts):
            wrapped = x[:, east].remainder(360).round(decimals=11).remainder(360)
            x[:, east] = wrapped.masked_fill(x[:, others[0]].abs() == 90, 0.0)
    return x


@torch.no_grad()
def search_coordinates(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    """Coordinates `(n, d')` of `x` `(n, d)`, about `origin` `(d,)`, in which near means correlated.

    The parts of a sum or product contribute their scaled columns side by side. If some column is seen
    only by parts with no such scale, the columns are used as they are.
    """
    origin = origin.expand(x.shape[1])
    parts = [(part, seen[0]) for part, seen in _parts(kernel, torch.arange(x.shape[1], device=x.device)[None])]
    ranged = [(part, columns) for part, columns in parts if isinstance(part, (*RANGED, Warped))]
    needed = torch.cat([columns for _, columns in parts]).unique()
    if not ranged or len(torch.cat([columns for _, columns in ranged]).unique()) < len(needed):
        return (x - origin)[:, needed]
    return torch.cat([_scaled(part, x[:, columns], origin[columns]) for part, columns in ranged], dim=1)


def _scaled(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    if isinstance(kernel, Warped):
        with in_eval_mode(kernel):
            return search_coordinates(kernel.base_kernel, kernel.features(x), x.new_zeros(()))
    return kernel.embed(x, origin) if isinstance(kernel, RadialKernel) else (x - origin) / kernel.lengthscale


def linear_metric(kernel: Kernel, like: Tensor) -> Tensor | None:
    """The matrix `(d, d')` that `search_coordinates` applies to sites `like` these `(n, d)`, if it is a linear map."""
    if any(isinstance(part, Warped) or on_sphere(part) for part in kernel.modules()):
        return None
    return search_coordinates(kernel, torch.eye(like.shape[1]).to(like), like.new_zeros(()))


def distortion(old: Tensor, new: Tensor) -> float:
    """How much more one direction is stretched than another, from coordinates `old` `(n, d)` to `new`.

    What no linear map explains counts too, since a warp can bend without stretching.
    """
    before, after = ((points - points.mean(0)).cpu().numpy() for points in (old, new))
    spread, axes = np.linalg.eigh(before.T @ before)
    varied = spread > 1e-13 * spread[-1]
    if not varied.any():
        return np.inf if np.ptp(after, axis=0).any() else 1.0
    linear_map = (axes[:, varied] / spread[varied]).T @ (before.T @ after)
    stretch = np.linalg.svd(linear_map, compute_uv=False)
    bent = np.linalg.norm(after - before @ (axes[:, varied] @ linear_map)) / (np.linalg.norm(after) + 1e-300)
    return float(stretch[0] / max(stretch[-1], 1e-300) * (1 + 4 * bent * (bent > 1e-5)))
