"""Compiled conditional distributions of a radial kernel, eight neighbourhoods at a time.

`sites` has one row per point: its coordinates, its scale, its noise variance. A row of `index` lists a
point's neighbours, padded with -1, and then the point itself. Triangles are packed by rows.
"""

from typing import Any

import numpy as np

from torchgrf.base.compiling import compiled, helper
from torchgrf.numerics.simd import LANES, exp, lesser, load, lookup, splat, sqrt, store, vectors

TABULATED, HALF, THREE_HALVES, FIVE_HALVES, GAUSSIAN = range(5)


@compiled
def condition(
    sites: np.ndarray,
    index: np.ndarray,
    profile: int,
    table: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    margin: np.ndarray,
) -> None:
    """Fill the kriging `weights`, the conditional `variance` and each term's smallest relative pivot."""
    terms, size = index.shape
    last, width = size - 1, sites.shape[1]
    local, matrix, result = vectors(size * width), vectors(row_start(size)), vectors(size + 1)
    for first in range(0, terms, LANES):
        gather(sites, index, first, local)
        for i in range(size):
            scale = load(local, i * width + width - 2)
            for j in range(i):
                correlation, _ = evaluate_profile(
                    profile, table, table, squared_distance(local, width, 0, width - 2, i, j)
                )
                store(matrix, row_start(i) + j, scale * load(local, j * width + width - 2) * correlation)
            store(matrix, row_start(i) + i, scale * scale + load(local, i * width + width - 1))
        pivot, worst = cholesky(matrix, size)
        for j in range(last):
            store(result, j, load(matrix, row_start(last) + j))
        solve_upper(matrix, last, result)
        store(result, last, pivot)
        store(result, size, worst)
        for lane in range(min(LANES, terms - first)):
            for j in range(last):
                weights[first + lane, j] = result[j, lane]
            variance[first + lane], margin[first + lane] = result[last, lane], result[size, lane]


@helper
def row_start(i: int) -> int:
    return i * (i + 1) >> 1


@helper
def gather(sites: np.ndarray, index: np.ndarray, first: int, local: np.ndarray) -> None:
    """Copy eight neighbourhoods into lanes. Padding becomes pure noise, which nothing depends on."""
    terms, size = index.shape
    width = sites.shape[1]
    for lane in range(LANES):
        term = min(first + lane, terms - 1)
        for i in range(size):
            site = index[term, i]
            for column in range(width):
                local[i * width + column, lane] = sites[max(site, 0), column]
            if site < 0:
                local[i * width + width - 2, lane], local[i * width + width - 1, lane] = 0.0, 1.0


@helper
def squared_distance(local: np.ndarray, width: int, start: int, end: int, i: int, j: int) -> Any:
    squared = splat(0.0)
    for axis in range(start, end):
        difference = load(local, i * width + axis) - load(local, j * width + axis)
        squared += difference * difference
    return squared


@helper
def evaluate_profile(profile: int, table: np.ndarray, slope_table: np.ndarray, squared: Any) -> tuple[Any, Any]:
    """The correlation and its derivative in the squared distance, which is dropped where it is not used."""
    if profile == TABULATED:
        value = exp(lookup(table, squared))
        return value, value * lookup(slope_table, squared)
    if profile == GAUSSIAN:
        value = exp(-0.5 * squared)
        return value, -0.5 * value
    z = sqrt((2.0 * profile - 1.0) * squared)
    decay = exp(0.0 - z)
    if profile == HALF:
        return decay, -0.5 * decay / (z + 1e-100)
    if profile == THREE_HALVES:
        return (1.0 + z) * decay, -1.5 * decay
    return (1.0 + z + (5 / 3) * squared) * decay, (-5 / 6) * (1.0 + z) * decay


@helper
def cholesky(matrix: np.ndarray, size: int) -> tuple[Any, Any]:
    """Factorise in place, with reciprocals on the diagonal. Returns the last pivot and the worst relative one."""
    pivot, worst, reciprocal = splat(1.0), splat(1.0), splat(1.0)
    for j in range(size):
        top = row_start(j)
        diagonal = load(matrix, top + j)
        for i in range(j, size, 4):  # Four rows share each load; past the end, the last row repeats.
            p, q = row_start(i), row_start(min(i + 1, size - 1))
            r, s = row_start(min(i + 2, size - 1)), row_start(min(i + 3, size - 1))
            at_p, at_q = load(matrix, p + j), load(matrix, q + j)
            at_r, at_s = load(matrix, r + j), load(matrix, s + j)
            for k in range(j):
                shared = load(matrix, top + k)
                at_p -= shared * load(matrix, p + k)
                at_q -= shared * load(matrix, q + k)
                at_r -= shared * load(matrix, r + k)
                at_s -= shared * load(matrix, s + k)
            if i == j:
                pivot, reciprocal = at_p, 1.0 / sqrt(at_p)
                worst = lesser(worst, pivot / diagonal)
            store(matrix, p + j, at_p * reciprocal)
            store(matrix, q + j, at_q * reciprocal)
            store(matrix, r + j, at_r * reciprocal)
            store(matrix, s + j, at_s * reciprocal)
        store(matrix, top + j, reciprocal)
    return pivot, worst


@helper
def solve_lower(factor: np.ndarray, size: int, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(size):
        value = load(right, i)
        for j in range(i):
            value -= load(factor, row_start(i) + j) * load(out, j)
        store(out, i, value * load(factor, row_start(i) + i))


@helper
def solve_upper(factor: np.ndarray, size: int, values: np.ndarray) -> None:
    for i in range(size - 1, -1, -1):
        value = load(values, i) * load(factor, row_start(i) + i)
        store(values, i, value)
        for j in range(i):
            store(values, j, load(values, j) - load(factor, row_start(i) + j) * value)
