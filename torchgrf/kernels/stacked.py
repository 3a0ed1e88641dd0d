"""A kernel with several outputs as an ordinary one, on points whose last column says which output they are.

Methods see only such points, so that none of them needs a second version for several outputs.
"""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.structure import Structure, active_columns, structure_of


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
        (sites1, outputs1), (sites2, outputs2) = unstack(x1), unstack(x2)
        return covariance(self.base_kernel, sites1, sites2, (outputs1, outputs2))

    def describe_structure(self) -> Structure:
        """The base kernel sees the locations."""
        return Structure([self.base_kernel], columns=[slice(0, -1)], exact=False)


def unwarped(kernel: Kernel, points: Tensor) -> tuple[Kernel, Tensor]:
    """Return a kernel and points with the same covariances, after one pass through an outermost map of the inputs."""
    outputs = outputs_of(kernel)
    inner, x = (kernel, points) if outputs == 1 else (kernel.base_kernel, points[:, :-1])
    structure = structure_of(inner)
    does_more = structure.variance or structure.scale or structure.output_root or len(structure.parts) != 1
    if does_more or not (structure.exact and structure.inputs):
        return kernel, points
    ((part, features),) = structure.views(active_columns(inner, x))
    if outputs == 1:
        return unwarped(part, features)
    return unwarped(Stacked(part, outputs), torch.cat([features, points[:, -1:]], dim=1))


def outputs_of(kernel: Kernel) -> int:
    """How many points of `kernel` make a site."""
    return kernel.outputs if isinstance(kernel, Stacked) else 1


def site_covariance(kernel: Kernel, x: Tensor, outputs: int) -> Tensor:
    """The covariances `(k, p, p)` within each site, for the points `x` of k sites with p `outputs` each."""
    if outputs == 1:
        return marginal_variance(kernel, x)[:, None, None]
    return covariance(kernel, x.reshape(-1, outputs, x.shape[1]))
