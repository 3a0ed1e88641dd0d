"""The log Matérn correlation and its derivatives as piecewise polynomials in the squared distance.

A table is built once per value of nu, which takes Bessel functions out of every inner loop. The leading
bits of the squared distance (its exponent and `SPLIT_BITS` of its mantissa) are the row number, and the
remaining bits are the polynomial's argument, so a lookup needs neither a logarithm nor a square root.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

from torchgrf.base.transforms import is_transformed
from torchgrf.numerics.bessel import log_matern

COEFFICIENTS = 8
SPLIT_BITS = 4
_LOWEST, _HIGHEST = -100, 24  # Powers of two. Below: distance zero. Above: correlation zero.
_OCTAVE_NODES = 22
ROW_SHIFT = 52 - SPLIT_BITS
ROW_OFFSET = ((1023 + _LOWEST) << SPLIT_BITS) - 1
LAST_ROW = ((_HIGHEST - _LOWEST) << SPLIT_BITS) + 1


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
    """The Matérn correlation at `squared_distance` (any shape, in lengthscales) for a scalar `nu`."""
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
