"""A kernel with several outputs as an ordinary one, on points whose last column says which output they are.

Methods see only such points, so that none of them needs a second version for several outputs.
"""

import functools
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LCMKernel, ProductKernel, ScaleKernel
from torch import Tensor

from torchgrf.kernels.evaluate import active_columns, covariance, marginal_variance
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.multivariate_matern import MultivariateMatern
from torchgrf.kernels.separable import separable_parts
from torchgrf.kernels.warped import Warped


def stack(x: Tensor, outputs: int) -> Tensor:
    """The points `(n p, d + 1)` of sites `x` `(n, d)`, site by site. With one output, the sites are the points."""
    if outputs == 1:
        return x
    numbers = torch.arange(outputs).to(x).repeat(len(x))
    return torch.cat([x.repeat_interleave(outputs, dim=0), numbers[:, None]], dim=1)


def unstack(points: Tensor) -> tuple[Tensor, Tensor]:
    """The locations `(..., n, d)` and output numbers `(..., n)` of `points` `(..., n, d + 1)`."""
    return points[..., :-1], points[..., -1].detach().round().long()


class Stacked(Kernel):
    """`kernel`, which has this many `outputs`, on points."""

    def __init__(self, kernel: Kernel, outputs: int) -> None:
        super().__init__()
        self.base_kernel, self.outputs = kernel, outputs

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Covariances `(..., n, m)` of the points `x1` `(..., n, d + 1)` and `x2`; `(..., n)` if `diag`."""
        if diag:
            return self.forward(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        return self._between(self.base_kernel, *unstack(x1), *unstack(x2))

    def _between(self, kernel: Kernel, x1: Tensor, first: Tensor, x2: Tensor, second: Tensor) -> Tensor:
        if parts := separable_parts(kernel):
            return covariance(parts[0], x1, x2) * (parts[1][first] @ parts[1][second].mT)
        kind, a, b = type(kernel), active_columns(kernel, x1), active_columns(kernel, x2)
        if kind is Warped:
            return self._between(kernel.base_kernel, kernel.features(a), first, kernel.features(b), second)
        if kind is MultivariateMatern:
            return kernel.between(a, first, b, second)
        if kind is ScaleKernel and kernel.active_dims is None:
            return kernel.outputscale * self._between(kernel.base_kernel, a, first, b, second)
        if kind is Modulated:
            scales = kernel.scale_at(a)[..., :, None] * kernel.scale_at(b)[..., None, :]
            return scales * self._between(kernel.base_kernel, a, first, b, second)
        if kind in (AdditiveKernel, ProductKernel, LCMKernel):
            members = kernel.covar_module_list if kind is LCMKernel else kernel.kernels
            combine = torch.mul if kind is ProductKernel else torch.add
            return functools.reduce(combine, (self._between(member, a, first, b, second) for member in members))
        # Any other kernel is asked for every output at every point.
        rows, columns = (o + self.outputs * torch.arange(o.shape[-1], device=o.device) for o in (first, second))
        whole = covariance(kernel, x1, x2)
        return whole.take_along_dim(rows[..., :, None], dim=-2).take_along_dim(columns[..., None, :], dim=-1)


def unwarped(kernel: Kernel, points: Tensor) -> tuple[Kernel, Tensor]:
    """A kernel and its points with the same covariances, after one pass through an outermost `Warped`."""
    if type(kernel) is Warped:
        return unwarped(kernel.base_kernel, kernel.features(points))
    if type(kernel) is Stacked and type(inner := kernel.base_kernel) is Warped:
        features = torch.cat([inner.features(points[:, :-1]), points[:, -1:]], dim=1)
        return unwarped(Stacked(inner.base_kernel, kernel.outputs), features)
    return kernel, points


def outputs_of(kernel: Kernel) -> int:
    """How many points of `kernel` make a site."""
    return kernel.outputs if isinstance(kernel, Stacked) else 1


def site_covariance(kernel: Kernel, x: Tensor) -> Tensor:
    """The covariances `(k, p, p)` within each site, for the points `x` of k whole sites."""
    if outputs_of(kernel) == 1:
        return marginal_variance(kernel, x)[:, None, None]
    return covariance(kernel, x.reshape(-1, kernel.outputs, x.shape[1]))
