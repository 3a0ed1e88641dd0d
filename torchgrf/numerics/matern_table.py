"""The Matérn correlation of any smoothness: by way of the Bessel function, and from a table of that.

Everything comes from one integral,

    2 (x / 2)^nu K_nu(x) = integral over u of exp(nu u - e^u - (x^2 / 4) e^-u),

whose integrand is entire and decays doubly exponentially, so the trapezoid rule is exact to rounding.
Derivatives of its logarithm are cumulants of u and -e^-u under the integrand, and come from the same sum.

A table is built once per value of nu, which takes Bessel functions out of every inner loop. The leading
bits of the squared distance (its exponent and `SPLIT_BITS` of its mantissa) are the row number, and the
remaining bits are the polynomial's argument, so a lookup needs neither a logarithm nor a square root.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

from torchgrf.base.compiling import as_array, compiled
from torchgrf.base.transforms import is_transformed

_DEPTH = 40.0  # The sum ends where its terms are e^-40 of the peak.
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # Of the derivatives in nu and in q.
COEFFICIENTS = 8
SPLIT_BITS = 4
_LOWEST, _HIGHEST = -100, 24  # Powers of two. Below: distance zero. Above: correlation zero.
_OCTAVE_NODES = 22
ROW_SHIFT = 52 - SPLIT_BITS
ROW_OFFSET = ((1023 + _LOWEST) << SPLIT_BITS) - 1
LAST_ROW = ((_HIGHEST - _LOWEST) << SPLIT_BITS) + 1


def log_bessel_k(nu: Tensor, x: Tensor) -> Tensor:
    """log K_nu(x) for `nu` >= 0 and `x` > 0, which broadcast against each other."""
    return _log_integral(nu, x * x / 4) - nu * torch.log(x / 2) - math.log(2)


def log_matern(nu: Tensor, squared_distance: Tensor) -> Tensor:
    """Return the log Matérn correlation at a positive `squared_distance`, in lengthscales; the two broadcast."""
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


@functools.lru_cache(maxsize=256)
def matern_table(nu: float, distance_order: int = 0, nu_order: int = 0) -> np.ndarray:
    """Coefficients `(LAST_ROW + 1, COEFFICIENTS)`, lowest power first, of a derivative of the log correlation."""
    squared, order, values = _log_correlation_at_nodes(nu)
    with _own_graph():
        for variable in [squared] * distance_order + [order] * nu_order:
            (values,) = torch.autograd.grad(values.sum(), variable, create_graph=True)
    at_nodes = values.detach().numpy()
    # Centred, so that the rounding of the ill-conditioned change of basis scales with the variation alone.
    level = at_nodes.mean(1, keepdims=True)
    to_pieces, to_powers = _octave_to_pieces()
    pieces = np.einsum("on,pn->op", at_nodes - level, to_pieces).reshape(-1, COEFFICIENTS)
    table = np.zeros((LAST_ROW + 1, COEFFICIENTS))
    table[1:-1] = np.einsum("rn,cn->rc", pieces, to_powers)
    table[1:-1, 0] += level.repeat(1 << SPLIT_BITS)
    if distance_order == nu_order == 0:
        table[-1, 0] = -1000.0
    elif 0 < distance_order < nu:  # The derivative has a finite limit at distance zero.
        table[0, 0] = table[1, 0]
    return table


@functools.lru_cache(maxsize=4)
def _log_correlation_at_nodes(nu: float) -> tuple[Tensor, Tensor, Tensor]:
    """Squared distances and nu, each `(octaves, nodes)`, and the values there, ready to be differentiated."""
    with _own_graph():
        grid = np.outer(2.0 ** np.arange(_LOWEST, _HIGHEST), (chebyshev.chebpts1(_OCTAVE_NODES) + 3) / 2)
        squared = torch.from_numpy(grid).requires_grad_()
        order = torch.full_like(squared, nu, requires_grad=True)
        return squared, order, log_matern(order, squared)


@contextmanager
def _own_graph() -> Iterator[None]:
    """Record a graph whatever the caller's mode, and keep it out of the caller's checkpointing."""
    hooks = nullcontext() if is_transformed() else torch.autograd.graph.saved_tensors_hooks(torch.detach, torch.detach)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        yield


@functools.cache
def _octave_to_pieces() -> tuple[np.ndarray, np.ndarray]:
    """Linear maps from an octave's nodes to its pieces' nodes, and from those to coefficients."""
    count = 1 << SPLIT_BITS
    local = chebyshev.chebpts1(COEFFICIENTS)
    fine = ((2 * np.arange(count)[:, None] + 1 + local) / count - 1).ravel()
    coarse = chebyshev.chebvander(chebyshev.chebpts1(_OCTAVE_NODES), _OCTAVE_NODES - 1)
    to_pieces = chebyshev.chebvander(fine, _OCTAVE_NODES - 1) @ np.linalg.inv(coarse)
    return to_pieces, np.linalg.inv(polynomial.polyvander(local, COEFFICIENTS - 1))


def tabulated_matern(squared_distance: Tensor, nu: Tensor) -> Tensor:
    """Return the Matérn correlation at `squared_distance` (any shape, in lengthscales) for a scalar `nu`."""
    return _Lookup.apply(squared_distance.double(), nu.double(), 0, 0).exp().to(squared_distance.dtype)


class _Lookup(torch.autograd.Function):
    """One derivative of the log correlation. Its backward looks up the next."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, nu: Tensor, distance_order: int, nu_order: int) -> Tensor:
        ctx.save_for_backward(squared, nu)
        ctx.orders = distance_order, nu_order
        table = torch.from_numpy(matern_table(float(nu), distance_order, nu_order).T.copy()).to(squared.device)
        bits = squared.contiguous().view(torch.int64)
        row = ((bits >> ROW_SHIFT) - ROW_OFFSET).clamp_(0, LAST_ROW)
        local = (bits & ((1 << ROW_SHIFT) - 1)).double().mul_(2.0 ** (1 - ROW_SHIFT)).sub_(1)
        result = table[-1].take(row)
        for power in reversed(range(COEFFICIENTS - 1)):
            result.mul_(local).add_(table[power].take(row))
        return torch.where(squared.isnan(), squared, result)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        squared, nu = ctx.saved_tensors
        distance_order, nu_order = ctx.orders
        by_distance = by_nu = None
        if ctx.needs_input_grad[0]:
            by_distance = grad * _Lookup.apply(squared, nu, distance_order + 1, nu_order)
        if ctx.needs_input_grad[1]:
            by_nu = (grad * _Lookup.apply(squared, nu, distance_order, nu_order + 1)).sum()
        return by_distance, by_nu, None, None
