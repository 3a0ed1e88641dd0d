"""Compiled covariances between two tables of points under a radial kernel, and their adjoint.

A point is its coordinates and then its loadings. `left` is `(g, a, w)`, and `right` is `(g, w, b)` for whole vectors b.
"""

import numpy as np

from torchgrf.base.compiling import compiled
from torchgrf.numerics.simd import LANES, load, lookup, splat, store, total, vectors
from torchgrf.solvers.vecchia.loops import evaluate_profile


@compiled
def fill(left: np.ndarray, right: np.ndarray, dims: int, profile: int, table: np.ndarray, out: np.ndarray) -> None:
    """Write the covariances to `out` `(g, a, b)`."""
    groups, rows, width = left.shape
    steps = right.shape[2] // LANES
    for g in range(groups):
        for i in range(rows):
            for j in range(steps):
                squared, scale = splat(0.0), splat(0.0)
                for axis in range(dims):
                    gap = left[g, i, axis] - load(right, (g * width + axis) * steps + j)
                    squared += gap * gap
                for axis in range(dims, width):
                    scale += left[g, i, axis] * load(right, (g * width + axis) * steps + j)
                store(out, (g * rows + i) * steps + j, scale * evaluate_profile(profile, table, table, squared)[0])


@compiled
def add_products(
    left: np.ndarray, right: np.ndarray, dims: int, profile: int, table: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """For one group, add the covariances times `values` `(c, b)` to `out` `(a, c)`, without storing them."""
    steps = right.shape[2] // LANES
    row = np.empty((1, 1, right.shape[2]))
    for i in range(left.shape[1]):
        fill(left[0, i : i + 1].reshape(1, 1, -1), right, dims, profile, table, row)
        for column in range(len(values)):
            summed = splat(0.0)
            for j in range(steps):
                summed += load(row, j) * load(values, column * steps + j)
            out[i, column] += total(summed)


@compiled
def fill_adjoint(
    left: np.ndarray,
    right: np.ndarray,
    dims: int,
    profile: int,
    table: np.ndarray,
    slope_table: np.ndarray,
    nu_table: np.ndarray,
    by_out: np.ndarray,
    by_left: np.ndarray,
    by_right: np.ndarray,
) -> float:
    """Write `by_left` and add to `by_right`; return the gradient in nu, if it has a table."""
    groups, rows, width = left.shape
    steps, with_nu = right.shape[2] // LANES, len(nu_table) > 0
    by_squared, by_scale, by_nu = vectors(steps), vectors(steps), splat(0.0)
    for g in range(groups):
        for i in range(rows):
            for j in range(steps):
                squared, scale = splat(0.0), splat(0.0)
                for axis in range(dims):
                    gap = left[g, i, axis] - load(right, (g * width + axis) * steps + j)
                    squared += gap * gap
                for axis in range(dims, width):
                    scale += left[g, i, axis] * load(right, (g * width + axis) * steps + j)
                correlation, slope = evaluate_profile(profile, table, slope_table, squared)
                by_entry = load(by_out, (g * rows + i) * steps + j)
                store(by_squared, j, 2.0 * by_entry * scale * slope)
                store(by_scale, j, by_entry * correlation)
                if with_nu:
                    by_nu += by_entry * scale * correlation * lookup(nu_table, squared)
            for axis in range(width):
                here, pull, first = left[g, i, axis], splat(0.0), (g * width + axis) * steps
                for j in range(steps):
                    there = load(right, first + j)
                    if axis < dims:
                        force = load(by_squared, j) * (here - there)
                        pull += force
                        store(by_right, first + j, load(by_right, first + j) - force)
                    else:
                        pull += load(by_scale, j) * there
                        store(by_right, first + j, load(by_right, first + j) + load(by_scale, j) * here)
                by_left[g, i, axis] = total(pull)
    return total(by_nu)
