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

from torchgrf.kernels.evaluate import active_columns
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.radial import RadialKernel
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.stacked import Stacked

# Kernels whose lengthscale is a distance in x. A periodic kernel's, for one, is not.
RANGED = (RadialKernel, MaternKernel, RBFKernel, RQKernel, PiecewisePolynomialKernel)


def leaves(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """The kernels inside sums, products and scalings, each with the columns of `x` `(n, d)` that it sees."""
    x = active_columns(kernel, x)
    while isinstance(kernel, ScaleKernel):  # It has taken over its base kernel's active_dims.
        kernel = kernel.base_kernel
    if isinstance(kernel, Modulated | Separable | Stacked):
        yield from leaves(kernel.base_kernel, x[:, :-1] if isinstance(kernel, Stacked) else x)
    elif isinstance(kernel, MultitaskKernel):
        yield from leaves(kernel.data_covar_module, x)
    elif isinstance(kernel, AdditiveKernel | ProductKernel | LCMKernel):
        for part in kernel.covar_module_list if isinstance(kernel, LCMKernel) else kernel.kernels:
            yield from leaves(part, x)
    else:
        yield kernel, x


@torch.no_grad()
def search_coordinates(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    """Coordinates `(n, d')` of `x` `(n, d)`, about `origin` `(d,)`, in which near means correlated.

    The parts of a sum or product contribute their scaled columns side by side. If some column is seen
    only by parts with no such scale, the columns are used as they are.
    """
    x = x - origin
    parts = [(part, seen[0]) for part, seen in leaves(kernel, torch.arange(x.shape[1], device=x.device)[None])]
    ranged = [(part, columns) for part, columns in parts if isinstance(part, RANGED)]
    needed = torch.cat([columns for _, columns in parts]).unique()
    if not ranged or len(torch.cat([columns for _, columns in ranged]).unique()) < len(needed):
        return x[:, needed]
    return torch.cat([_scaled(part, x[:, columns]) for part, columns in ranged], dim=1)


def _scaled(kernel: Kernel, x: Tensor) -> Tensor:
    return kernel.embed(x) if isinstance(kernel, RadialKernel) else x / kernel.lengthscale


def distortion(old: Tensor, new: Tensor) -> float:
    """How much more one direction is stretched than another, from coordinates `old` `(n, d)` to `new`."""
    before, after = ((points - points.mean(0)).cpu().numpy() for points in (old, new))
    spread, axes = np.linalg.eigh(before.T @ before)
    varied = spread > 1e-13 * spread[-1]
    if not varied.any():
        return 1.0
    linear_map = (axes[:, varied] / spread[varied]).T @ (before.T @ after)
    stretch = np.linalg.svd(linear_map, compute_uv=False)
    return float(stretch[0] / max(stretch[-1], 1e-300))
