"""Compiled conditional distributions of a radial kernel and their gradients, eight neighbourhoods at a time.

`sites` has one row per point: its coordinates, its scale, its noise variance. A row of `index` lists a
point's neighbours, padded with -1, and then the point itself. Triangles are packed by rows.

`block_loops` covers this case too, but a fit then takes a tenth longer, and a loss with its gradient twice as long.
"""

from typing import Any

import numpy as np

from torchgrf.base.compiling import compiled, helper
from torchgrf.numerics.profiles import evaluate_profile
from torchgrf.numerics.simd import LANES, lesser, load, lookup, splat, sqrt, store, total, vectors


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


@compiled
def condition_adjoint(
    sites: np.ndarray,
    index: np.ndarray,
    profile: int,
    table: np.ndarray,
    slope_table: np.ndarray,
    nu_table: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    by_weights: np.ndarray,
    by_variance: np.ndarray,
    by_sites: np.ndarray,
) -> float:
    """Add the gradient in coordinates, log scale and noise to `by_sites`; return that in nu, if it has a table.

    Factorising each covariance again is cheaper than storing it.
    """
    terms, size = index.shape
    last, width = size - 1, sites.shape[1]
    local, matrix, slopes = vectors(size * width), vectors(row_start(size)), vectors(2 * row_start(size))
    v, pulls, scalars, spare = vectors(size), vectors(size), vectors(2), vectors(size * (width + 1))
    by_nu = splat(0.0)
    for first in range(0, terms, LANES):
        gather(sites, index, first, local)
        for lane in range(LANES):
            term = min(first + lane, terms - 1)
            live = 1.0 if first + lane < terms else 0.0
            for j in range(last):
                v[j, lane], pulls[j, lane] = -weights[term, j], live * by_weights[term, j]
            scalars[0, lane], scalars[1, lane] = variance[term], live * by_variance[term]
        _covariances(local, size, profile, table, slope_table, nu_table, matrix, slopes)
        cholesky(matrix, last)
        by_nu += _pull_back(local, matrix, slopes, len(nu_table) > 0, v, pulls, scalars, spare)
        _scatter(spare, index, first, by_sites)
    return total(by_nu)


@compiled
def deviance_with_gradient(
    sites: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    profile: int,
    table: np.ndarray,
    slope_table: np.ndarray,
    nu_table: np.ndarray,
    results: np.ndarray,
    by_sites: np.ndarray,
    by_values: np.ndarray,
) -> float:
    """Run `condition` and its adjoint in one pass, for the deviance of one replicate's `values` `(n, 1)`.

    A row of `results` `(t, 3)` gets a term's innovation, variance and smallest relative pivot.
    """
    terms, size = index.shape
    last, width = size - 1, sites.shape[1]
    local, matrix, slopes = vectors(size * width), vectors(row_start(size)), vectors(2 * row_start(size))
    v, pulls, scalars, spare = vectors(size), vectors(size), vectors(3), vectors(size * (width + 1))
    by_nu = splat(0.0)
    for first in range(0, terms, LANES):
        gather(sites, index, first, local)
        for lane in range(LANES):
            term = min(first + lane, terms - 1)
            scalars[2, lane] = 1.0 if first + lane < terms else 0.0
            for j in range(size):
                pulls[j, lane] = values[index[term, j], 0] if index[term, j] >= 0 else 0.0
        _covariances(local, size, profile, table, slope_table, nu_table, matrix, slopes)
        variance, worst = cholesky(matrix, size)
        for j in range(last):
            store(v, j, 0.0 - load(matrix, row_start(last) + j))
        solve_upper(matrix, last, v)
        store(v, last, 1.0)
        innovation, live = splat(0.0), load(scalars, 2)
        for j in range(size):
            innovation += load(v, j) * load(pulls, j)
        store(scalars, 0, variance)
        store(scalars, 1, innovation)
        store(scalars, 2, worst)
        for lane in range(min(LANES, terms - first)):
            term = first + lane
            results[term, 0], results[term, 1], results[term, 2] = scalars[1, lane], scalars[0, lane], scalars[2, lane]
        by_innovation = 2.0 * live * innovation / variance
        for j in range(size):
            store(spare, j, by_innovation * load(v, j))
            store(pulls, j, 0.0 - by_innovation * load(pulls, j))
        _scatter(spare, index, first, by_values)
        store(scalars, 1, (live - 0.5 * by_innovation * innovation) / variance)
        by_nu += _pull_back(local, matrix, slopes, len(nu_table) > 0, v, pulls, scalars, spare)
        _scatter(spare, index, first, by_sites)
    return total(by_nu)


@helper
def _covariances(
    local: np.ndarray,
    size: int,
    profile: int,
    table: np.ndarray,
    slope_table: np.ndarray,
    nu_table: np.ndarray,
    matrix: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill `matrix`, and `slopes` with its derivatives in half the squared distance and then in nu."""
    width, with_nu = len(local) // size, len(nu_table) > 0
    dims = width - 2
    for i in range(size):
        scale = load(local, i * width + dims)
        for j in range(i):
            squared, scales = squared_distance(local, width, 0, dims, i, j), scale * load(local, j * width + dims)
            correlation, slope = evaluate_profile(profile, table, slope_table, squared)
            store(matrix, row_start(i) + j, scales * correlation)
            store(slopes, row_start(i) + j, 2.0 * scales * slope)
            if with_nu:
                store(slopes, len(matrix) + row_start(i) + j, scales * correlation * lookup(nu_table, squared))
        store(matrix, row_start(i) + i, scale * scale + load(local, i * width + dims + 1))


@helper
def _pull_back(
    local: np.ndarray,
    factor: np.ndarray,
    slopes: np.ndarray,
    with_nu: bool,
    v: np.ndarray,
    pulls: np.ndarray,
    scalars: np.ndarray,
    out: np.ndarray,
) -> Any:
    """Write the gradient in `local` to the start of `out`, whose end is scratch space, and return that in nu.

    `v` starts with minus the weights, `pulls` with the gradient in the weights, and `scalars` with the variance and
    the gradient in that. With v = (-weights, 1) and a = (K_cc^-1 by_weights, 0) + by_variance v, the gradient in the
    covariance K is the symmetric part of a v'.
    """
    size, a = len(v), out[len(local) :]
    last, width = size - 1, len(local) // size
    dims, by_nu = width - 2, splat(0.0)
    solve_lower(factor, last, pulls, a)
    solve_upper(factor, last, a)
    variance, by_variance = load(scalars, 0), load(scalars, 1)
    closing = by_variance * variance
    for j in range(last):
        store(a, j, load(a, j) + by_variance * load(v, j))
        closing -= load(v, j) * load(pulls, j)
    store(v, last, 1.0)
    store(a, last, by_variance)
    store(pulls, last, closing + by_variance * variance)  # Now `pulls` is K a, plus a_last (K v)_last.

    for i in range(size):
        a_i, v_i = load(a, i), load(v, i)
        for j in range(i):
            pair = a_i * load(v, j) + v_i * load(a, j)
            store(slopes, row_start(i) + j, pair * load(slopes, row_start(i) + j))
            if with_nu:
                by_nu += pair * load(slopes, len(factor) + row_start(i) + j)
        for axis in range(dims):
            here, pull = load(local, i * width + axis), splat(0.0)
            for j in range(i):
                force = load(slopes, row_start(i) + j) * (here - load(local, j * width + axis))
                store(out, j * width + axis, load(out, j * width + axis) - force)
                pull += force
            store(out, i * width + axis, pull)
        # K v and K a are known, so the gradient in the log scale needs no sum over pairs.
        store(out, i * width + dims, v_i * (load(pulls, i) - 2.0 * a_i * load(local, i * width + dims + 1)))
        store(out, i * width + dims + 1, a_i * v_i)
    return by_nu


@helper
def _scatter(by_local: np.ndarray, index: np.ndarray, first: int, by_sites: np.ndarray) -> None:
    terms, size = index.shape
    width = by_sites.shape[1]
    for lane in range(min(LANES, terms - first)):
        for i in range(size):
            site = index[first + lane, i]
            if site >= 0:
                for column in range(width):
                    by_sites[site, column] += by_local[i * width + column, lane]
