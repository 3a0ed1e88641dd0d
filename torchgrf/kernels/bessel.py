"""The modified Bessel function K, differentiable in argument and order.

Everything comes from one integral,

    2 (x / 2)^nu K_nu(x) = integral over u of exp(nu u - e^u - (x^2 / 4) e^-u),

whose integrand is entire and decays doubly exponentially, so the trapezoid rule is exact to rounding.
Autograd differentiates under the sum.
"""

import math

import torch
from torch import Tensor

_DEPTH = 42.0  # The window ends where the integrand is e^-42 of its peak.


def log_bessel_k(nu: Tensor, x: Tensor) -> Tensor:
    """log K_nu(x) for `nu` >= 0 and `x` > 0, which broadcast against each other."""
    return _log_integral(nu, x * x / 4) - nu * torch.log(x / 2) - math.log(2)


def log_matern(nu: Tensor, squared_distance: Tensor) -> Tensor:
    """The log Matérn correlation at a positive `squared_distance`, in lengthscales; the two broadcast."""
    # Not through `log_bessel_k`: adding back nu log(x) would cancel digits at short distances.
    return _log_integral(nu, nu * squared_distance / 2) - torch.lgamma(nu)


def _log_integral(nu: Tensor, q: Tensor) -> Tensor:
    """log of the integral of exp(nu u - e^u - q e^-u)."""
    nu, q = torch.broadcast_tensors(nu, q)
    with torch.no_grad():
        peak = (nu + torch.sqrt(nu * nu + 4 * q)) / 2  # e^u at the maximum
        # Each derivative in q multiplies the integrand by e^-u, so the left edge allows for two.
        left = _edge(nu - 2, peak, q / peak, -700.0)
        right = _edge(nu + 1, peak, q / peak, 700.0)
        widest_step = torch.rsqrt(20 + 3 * (peak + q / peak))
        count = int(((right - left) / widest_step).max()) + 2
        step = (right - left) / (count - 1)
        offset = left[..., None] + step[..., None] * torch.arange(count, dtype=q.dtype, device=q.device)
    nu_, peak_ = nu[..., None], peak[..., None]
    relative = nu_ * offset - peak_ * torch.expm1(offset) - q[..., None] / peak_ * torch.expm1(-offset)
    return nu * peak.log() - peak - q / peak + torch.log(relative.exp().sum(-1) * step)


def _edge(slope: Tensor, rising: Tensor, falling: Tensor, limit: float) -> Tensor:
    """The offset from the peak, between 0 and `limit`, beyond which the integrand is negligible."""
    inside, outside = torch.zeros_like(rising), torch.full_like(rising, limit)
    for _ in range(18):
        middle = (inside + outside) / 2
        alive = slope * middle - rising * torch.expm1(middle) - falling * torch.expm1(-middle) > -_DEPTH
        inside, outside = torch.where(alive, middle, inside), torch.where(alive, outside, middle)
    return outside
