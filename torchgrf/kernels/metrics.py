"""Distances, and the parametrisation of geometric anisotropy."""

from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.transforms import is_transformed

METRICS = ("isotropic", "diagonal", "full", "sphere")
_MOST_LOOPED = 8  # Columns.
EARTH_RADIUS = 6371.0  # The mean, in km.


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Squared distances `(..., n, m)` between `a` `(..., n, d)` and `b` `(..., m, d)`.

    By direct differences: the usual quadratic expansion loses half the digits at short range.
    """
    if a.shape[-1] > _MOST_LOOPED and not is_transformed():
        # The expansion has the right derivatives, and stores no matrix for each column.
        expanded = a.square().sum(-1)[..., :, None] + b.square().sum(-1)[..., None, :] - 2 * a @ b.mT
        direct = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist").square()
        return direct + (expanded - expanded.detach())
    total = (a[..., :, None, 0] - b[..., None, :, 0]).square()
    for axis in range(1, a.shape[-1]):
        total = total + (a[..., :, None, axis] - b[..., None, :, axis]).square()
    return total


def safe_sqrt(squared: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero rather than infinite."""
    return squared.clamp_min(torch.finfo(squared.dtype).tiny ** 0.5).sqrt()


def on_globe(x: Tensor) -> Tensor:
    """Positions in space `(..., 3)`, in km, of the longitudes and latitudes in the first two columns of `x`."""
    degrees = x[..., :2].double()
    if (beyond := degrees[..., 1].abs() > 90).any():
        raise ValueError(
            f"metric='sphere' takes longitude and then latitude, in degrees, but x has a latitude of "
            f"{degrees[..., 1][beyond][0]:.6g}. Are the two columns swapped?"
        )
    east, north = degrees[..., 0].remainder(360).deg2rad(), degrees[..., 1].deg2rad()
    return EARTH_RADIUS * torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], dim=-1)


def shear_to_factor(shear: Tensor, dims: int) -> Tensor:
    """The Cholesky factor `(..., d, d)` of a correlation matrix, from `(..., d (d - 1) / 2)` free numbers.

    Unit rows keep each lengthscale the range along its own axis, whatever the shear. The sinh makes a
    long thin ellipse a few steps away, as the logarithm does for a lengthscale.
    """
    rows, columns = torch.tril_indices(dims, dims, -1, device=shear.device)
    factor = torch.eye(dims, dtype=shear.dtype, device=shear.device).repeat(*shear.shape[:-1], 1, 1)
    factor[..., rows, columns] = shear.sinh()
    return factor / factor.norm(dim=-1, keepdim=True)


def factor_to_shear(factor: Tensor) -> Tensor:
    """The inverse of `shear_to_factor`; the scale of each row of `factor` is ignored."""
    rows, columns = torch.tril_indices(factor.shape[-1], factor.shape[-1], -1, device=factor.device)
    return (factor[..., rows, columns] / factor[..., rows, rows]).asinh()


def positive_definite(name: str, value: Any) -> Tensor:
    """`value` as detached float64 matrices `(..., d, d)`, refused unless symmetric and positive definite."""
    matrix = as_tensor(name, value).detach()
    if not is_symmetric(matrix) or torch.linalg.cholesky_ex(matrix)[1].any():
        raise ValueError(
            f"{name} must be symmetric and positive definite; got {matrix.tolist()}. "
            "If it is singular, add a little to its diagonal."
        )
    return matrix


def is_symmetric(matrix: Tensor) -> bool:
    """Whether `matrix` `(..., d, d)` is square, finite, and symmetric up to the rounding of float32."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.isfinite().all():
        return False
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    return bool(((matrix - matrix.mT).abs() <= 1e-5 * (matrix.abs() + scale[..., None] * scale[..., None, :])).all())
