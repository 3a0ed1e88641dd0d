"""Products and solves with B = I - weights, the sparse unit triangular factor of a Vecchia precision.

`index` `(t, m + 1)` is laid out as in `conditionals`, and `values` has one row per point. Solves need the
square case in which row i belongs to point i and every neighbour comes earlier.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array, compiled, in_threads, refuse_second_derivative


def innovations(index: np.ndarray, weights: Tensor, values: Tensor, *, compiled: bool = True) -> Tensor:
    """Return B values `(t, r)`: what is left of each point's `values` `(n, r)` after its neighbours' prediction."""
    if compiled and values.device.type == "cpu":
        return _Product.apply(index, weights, values)
    columns = torch.from_numpy(index).to(values.device).unbind(1)
    result = values[columns[-1]]
    for column, weight in zip(columns, weights.unbind(1), strict=False):
        result = result - (weight * (column >= 0))[:, None] * values[column]
    return result


def transposed_product(index: np.ndarray, weights: Tensor, values: Tensor, points: int) -> Tensor:
    """Return B' values `(points, r)` for `values` `(t, r)`."""
    if not (torch.is_grad_enabled() and (weights.requires_grad or values.requires_grad)):
        return torch.from_numpy(multiply_transposed(index, as_array(weights), as_array(values), points)).to(values)
    columns = torch.from_numpy(index).to(values.device).unbind(1)
    result = values.new_zeros(points, values.shape[1]).index_add(0, columns[-1], values)
    for column, weight in zip(columns, weights.unbind(1), strict=False):
        result = result.index_add(0, column.clamp_min(0), -(weight * (column >= 0))[:, None] * values)
    return result


def propagate(index: np.ndarray, weights: Tensor, shocks: Tensor) -> Tensor:
    """B^-1 shocks `(n, r)`: the values whose innovations are `shocks` `(n, r)`."""
    return _Solve.apply(index, weights.cpu(), shocks.cpu()).to(shocks.device)


def multiply(index: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return B times `values`, on arrays."""
    out = np.empty((len(index), values.shape[1]))
    work = index.shape[1] * (2 + values.shape[1] // 4)
    in_threads(lambda a, b: _substitute(index[a:b], weights[a:b], -1.0, values, out[a:b]), len(index), work)
    return out


def multiply_transposed(index: np.ndarray, weights: np.ndarray, values: np.ndarray, points: int) -> np.ndarray:
    """Return B' values `(points, r)`, on arrays."""
    out = np.zeros((points, values.shape[1]))
    _scatter(index, weights, -1.0, 1.0, np.ascontiguousarray(values), out)
    return out


def solve(index: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return B^-1 times `values`, on arrays."""
    out = np.array(values, order="C")
    _substitute(index, weights, 1.0, out, out)
    return out


def solve_transposed(index: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return B'^-1 times `values`, on arrays."""
    out = np.array(values, order="C")
    _scatter(index, weights, 1.0, 0.0, out, out)
    return out


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, index: np.ndarray, weights: Tensor, values: Tensor) -> Tensor:
        ctx.index = index
        ctx.save_for_backward(weights, values)
        return torch.from_numpy(multiply(index, as_array(weights), as_array(values)))

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        weights, values = ctx.saved_tensors
        by_weights = _on_pattern(ctx.index, -by_result, values) if ctx.needs_input_grad[1] else None
        if not ctx.needs_input_grad[2]:
            return None, by_weights, None
        by_values = multiply_transposed(ctx.index, as_array(weights), as_array(by_result), len(values))
        return None, by_weights, torch.from_numpy(by_values)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, index: np.ndarray, weights: Tensor, shocks: Tensor) -> Tensor:
        result = torch.from_numpy(solve(index, as_array(weights), as_array(shocks)))
        ctx.index = index
        ctx.save_for_backward(weights, result)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        weights, values = ctx.saved_tensors
        by_shocks = torch.from_numpy(solve_transposed(ctx.index, as_array(weights), as_array(by_result)))
        return None, _on_pattern(ctx.index, by_shocks, values), by_shocks


def _on_pattern(index: np.ndarray, left: Tensor, right: Tensor) -> Tensor:
    """The entries `(t, m)` of left right' that lie on the pattern of the weights."""
    rows, columns, out = as_array(left), as_array(right), np.empty((len(index), index.shape[1] - 1))
    work = index.shape[1] * (2 + right.shape[1] // 4)
    in_threads(lambda a, b: _sample_product(index[a:b], rows[a:b], columns, out[a:b]), len(index), work)
    return torch.from_numpy(out)


@compiled
def _substitute(index: np.ndarray, weights: np.ndarray, sign: float, values: np.ndarray, out: np.ndarray) -> None:
    """out = own value + sign * weighted neighbours, first row to last: a solve if `out` is `values`."""
    count, width = weights.shape[1], values.shape[1]
    row = np.empty(width)
    for term in range(len(index)):
        own = index[term, count]
        if width < 8:  # Too narrow for the loop over columns to pay for its set-up.
            for column in range(width):
                value = 0.0
                for j in range(count):
                    if index[term, j] >= 0:
                        value += weights[term, j] * values[index[term, j], column]
                out[term, column] = values[own, column] + sign * value
            continue
        for column in range(width):
            row[column] = values[own, column]
        for j in range(count):
            site, weight = index[term, j], sign * weights[term, j]
            if site >= 0:
                for column in range(width):
                    row[column] += weight * values[site, column]
        for column in range(width):
            out[term, column] = row[column]


@compiled
def _scatter(
    index: np.ndarray, weights: np.ndarray, sign: float, own: float, values: np.ndarray, out: np.ndarray
) -> None:
    """The transpose of `_substitute`, last row to first, added to `out`; `own` weighs the diagonal."""
    count, width = weights.shape[1], values.shape[1]
    row = np.empty(width)
    for term in range(len(index) - 1, -1, -1):
        for column in range(width):
            row[column] = values[term, column]
        for j in range(count + 1):
            site, weight = index[term, j], sign * weights[term, j] if j < count else own
            if site >= 0 and width == 1:
                out[site, 0] += weight * row[0]
            elif site >= 0:
                for column in range(width):
                    out[site, column] += weight * row[column]


@compiled
def _sample_product(index: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    width = right.shape[1]
    for term in range(len(index)):
        for j in range(out.shape[1]):
            site, value = index[term, j], 0.0
            if site >= 0 and width == 1:
                value = left[term, 0] * right[site, 0]
            elif site >= 0:
                for column in range(width):
                    value += left[term, column] * right[site, column]
            out[term, j] = value
