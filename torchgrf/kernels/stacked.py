"""A kernel with several outputs as an ordinary one, on points whose last column says which output they are.

Methods see only such points, so that none of them needs a second version for several outputs.
"""

from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from torch import Tensor

from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.structure import Structure, active_columns, structure_of

FEW_OUTPUTS = 3  # Up to which the outputs at a site are handled together. That costs the cube of their number.


def stack(x: Tensor, outputs: int) -> Tensor:
    """Return the points `(n p, d + 1)` of sites `x` `(n, d)`, site by site. With one output, those are the sites."""
    if outputs == 1:
        return x
    numbers = torch.arange(outputs).to(x).repeat(len(x))
    return torch.cat([x.repeat_interleave(outputs, dim=0), numbers[:, None]], dim=1)


def unstack(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the locations `(..., n, d)` and output numbers `(..., n)` of `points` `(..., n, d + 1)`."""
    return points[..., :-1], points[..., -1].detach().round().long()


class Stacked(Kernel):
    """`kernel`, which has this many `outputs`, on points."""

    noise_correlation: Tensor | None = None  # (p, p), between the noises of the points at a site, if they have any

    def __init__(self, kernel: Kernel, outputs: int, noise_correlation: Tensor | None = None) -> None:
        super().__init__()
        self.base_kernel, self.outputs, self.noise_correlation = kernel, outputs, noise_correlation

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the covariances `(..., n, m)` of the points `x1` `(..., n, d + 1)` and `x2`; `(..., n)` if `diag`."""
        if diag:
            return self.forward(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        (sites1, outputs1), (sites2, outputs2) = unstack(x1), unstack(x2)
        return covariance(self.base_kernel, sites1, sites2, (outputs1, outputs2))

    def describe_structure(self) -> Structure:
        """The base kernel sees the locations."""
        return Structure([self.base_kernel], columns=[slice(0, -1)], exact=False)


def on_points(kernel: Kernel, outputs: int, noise_correlation: Tensor | None = None) -> Kernel:
    """Return `kernel`, which has this many `outputs`, as a kernel on points."""
    return kernel if outputs == 1 else Stacked(kernel, outputs, noise_correlation)


def noise_correlation(kernel: Kernel) -> Tensor | None:
    """Return the correlation `(p, p)` of the noise within a site that goes with a `kernel` on points, if any does."""
    return kernel.noise_correlation if isinstance(kernel, Stacked) else None


def warped_part(kernel: Kernel) -> Kernel | None:
    """Return the kernel inside `kernel`, if all that this does is to map the inputs of that one."""
    structure = structure_of(kernel)
    does_more = structure.variance or structure.scale or structure.output_root or len(structure.parts) != 1
    return structure.parts[0] if structure.exact and structure.inputs and not does_more else None


def unwarped(kernel: Kernel, points: Tensor) -> tuple[Kernel, Tensor]:
    """Return a kernel and points with the same covariances, after one pass through an outermost map of the inputs."""
    outputs = outputs_of(kernel)
    inner, x = (kernel, points) if outputs == 1 else (kernel.base_kernel, points[:, :-1])
    if warped_part(inner) is None:
        return kernel, points
    ((part, features),) = structure_of(inner).views(active_columns(inner, x))
    features = features if outputs == 1 else torch.cat([features, points[:, -1:]], 1)
    return unwarped(on_points(part, outputs, noise_correlation(kernel)), features)


def outputs_of(kernel: Kernel) -> int:
    """Return how many points of `kernel` make a site."""
    return kernel.outputs if isinstance(kernel, Stacked) else 1


def site_covariance(kernel: Kernel, x: Tensor, outputs: int) -> Tensor:
    """Return the covariances `(k, p, p)` within each site, for the points `x` of k sites with p `outputs` each."""
    if outputs == 1:
        return marginal_variance(kernel, x)[:, None, None]
    return covariance(kernel, x.reshape(-1, outputs, x.shape[1]))


def count_outputs(kernel: Kernel, dims: int = 1) -> int:
    """Return the number of outputs that `kernel` has at each location of `dims` columns."""
    x = torch.zeros(1, dims)
    for part in kernel.modules():
        if isinstance(part, AdditiveKernel | ProductKernel):
            counts = [member.num_outputs_per_input(x, x) for member in part.kernels]
            if len(set(counts)) > 1:
                raise ValueError(
                    f"The kernels in a sum or product must have the same number of outputs; got {counts}. "
                    f"Wrap each one-output kernel: Separable(kernel, {max(counts)})."
                )
    return kernel.num_outputs_per_input(x, x)
