"""The modified Bessel function K, differentiable in argument and order.

Everything comes from one integral,

    2 (x / 2)^nu K_nu(x) = integral over u of exp(nu u - e^u - (x^2 / 4) e^-u),

whose integrand is entire and decays doubly exponentially, so the trapezoid rule is exact to rounding.
Derivatives of its logarithm are cumulants of u and -e^-u under the integrand, and come from the same sum.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array, compiled

_DEPTH = 40.0  # The sum ends where its terms are e^-40 of the peak.
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # Of the derivatives in nu and in q.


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
    if not ((nu >= 0) & (q > 0) & (nu + q).isfinite()).all():
        raise ValueError("The Bessel function needs a finite order of 0 or more, and a finite positive argument.")
    results = np.empty((len(_ORDERS), nu.numel()))
    _integrate(as_array(nu.double().flatten()), as_array(q.double().flatten()), results)
    return _Derivative.apply(nu, q, torch.from_numpy(results).to(q).reshape(len(_ORDERS), *q.shape), 0, 0)


class _Derivative(torch.autograd.Function):
    """Picks one of the derivatives that were computed together; its backward picks the next."""

    @staticmethod
    def forward(ctx: Any, nu: Tensor, q: Tensor, results: Tensor, in_nu: int, in_q: int) -> Tensor:
        if (in_nu, in_q) not in _ORDERS:
            raise RuntimeError("The Bessel function has derivatives up to the second order only.")
        ctx.save_for_backward(nu, q, results)
        ctx.orders = in_nu, in_q
        return results[_ORDERS.index(ctx.orders)].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        in_nu, in_q = ctx.orders
        by_nu, by_q = (_Derivative.apply(*ctx.saved_tensors, in_nu + a, in_q + b) for a, b in _ORDERS[1:3])
        return grad * by_nu, grad * by_q, None, None, None


@compiled
def _integrate(orders: np.ndarray, quarters: np.ndarray, out: np.ndarray) -> None:
    for point in range(len(orders)):
        nu, q = orders[point], quarters[point]
        peak = (nu + math.sqrt(nu * nu + 4 * q)) / 2  # e^u at the maximum
        step = 1 / math.sqrt(20 + 3 * (peak + q / peak))
        # Moments about the peak, of the offset t and of w = e^-t - 1, so that no digits cancel.
        mass, t1, w1, tt, tw, ww = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for stride in (step, -step):
            grow, shrink = math.expm1(stride), math.expm1(-stride)
            t = rising = w = exponent = 0.0
            while exponent + max(t, -2 * t) > -_DEPTH:  # Each derivative in q multiplies a term by e^-t.
                t, rising, w = t + stride, rising + grow * (1 + rising), w + shrink * (1 + w)
                exponent = nu * t - peak * rising - q / peak * w
                term = math.exp(exponent)
                mass, t1, w1 = mass + term, t1 + term * t, w1 + term * w
                tt, tw, ww = tt + term * t * t, tw + term * t * w, ww + term * w * w
        t1, w1 = t1 / mass, w1 / mass
        out[0, point] = nu * math.log(peak) - peak - q / peak + math.log(mass * step)
        out[1, point], out[2, point] = math.log(peak) + t1, -(1 + w1) / peak
        out[3, point] = tt / mass - t1 * t1
        out[4, point], out[5, point] = (t1 * w1 - tw / mass) / peak, (ww / mass - w1 * w1) / peak**2
