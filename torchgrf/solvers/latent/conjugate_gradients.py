"""Compiled loops for A = B'B + D: an incomplete Cholesky factor, and conjugate gradients on eight columns at once.

B and the factor U are lower triangular, and stored as rows `(n, m + 1)` beside one `index`, the diagonal last.
Padding points at the row itself and holds zero.
"""

import numpy as np

from torchgrf.base.compiling import compiled
from torchgrf.numerics.simd import LANES, load, splat, store, vectors


@compiled
def incomplete_cholesky(index: np.ndarray, root: np.ndarray, diagonal: np.ndarray, factor: np.ndarray) -> None:
    """Fill the zeroed `factor` with U, for which U'U = A on the pattern of B, eliminating the last row first."""
    size, last = index.shape[0], index.shape[1] - 1
    spread = np.zeros((size, 2))  # The row of B and of U by site, so that the innermost loop needs no branch.
    for row in range(size - 1, -1, -1):
        # The row now holds what later rows left behind. With nothing dropped, its diagonal would not be negative.
        own = root[row, last]
        if not factor[row, last] > -0.5 * (own * own + diagonal[row]):
            factor[row] = 0.0
        pivot = np.sqrt(factor[row, last] + own * own + diagonal[row])
        factor[row, last] = pivot
        for j in range(last):
            factor[row, j] = 0.0 if index[row, j] == row else (factor[row, j] + own * root[row, j]) / pivot
            spread[index[row, j], 0], spread[index[row, j], 1] = root[row, j], factor[row, j]
        for j in range(last):
            other, added, removed = index[row, j], root[row, j], factor[row, j]
            for k in range(last + 1):
                site = np.uint32(index[other, k])
                factor[other, k] += added * spread[site, 0] - removed * spread[site, 1]
        for j in range(last):
            spread[index[row, j], 0] = spread[index[row, j], 1] = 0.0


@compiled
def conjugate_gradients(
    index: np.ndarray,
    root: np.ndarray,
    diagonal: np.ndarray,
    factor: np.ndarray,
    tolerance: float,
    columns: np.ndarray,
    first: int,
    steps: np.ndarray,
    errors: np.ndarray,
) -> int:
    """Overwrite eight `columns`, from `first` on, with A^-1 times them. Returns the iterations, or -1 on failure.

    Each iteration's step lengths go to a row of `steps`, and r'(U'U)^-1 r before it to a row of `errors`. That is
    about the squared error in posterior standard deviations, and must fall to `tolerance`^2 per site.
    """
    size, last = index.shape[0], index.shape[1] - 1
    width = min(LANES, columns.shape[1] - first)
    x, residual, direction, work = vectors(size), vectors(size), vectors(size), vectors(size)
    for row in range(size):
        store(x, row, 0.0)
        store(direction, row, 0.0)
        store(residual, row, 0.0)
        for lane in range(width):
            residual[row, lane] = columns[row, first + lane]
        store(work, row, load(residual, row))
    previous = splat(1.0)
    for iteration in range(len(steps)):
        error = splat(0.0)
        for row in range(size - 1, -1, -1):
            value = load(work, row) * (1.0 / factor[row, last])
            for j in range(last):
                store(work, index[row, j], load(work, index[row, j]) - factor[row, j] * value)
            store(work, row, value)
            error += value * value
        store(errors, iteration, error)
        done = True
        for lane in range(LANES):
            if not errors[iteration, lane] < np.inf:
                return -1
            done &= errors[iteration, lane] <= tolerance**2 * min(errors[0, lane], float(size))
        if done:
            for row in range(size):
                for lane in range(width):
                    columns[row, first + lane] = x[row, lane]
            return iteration
        momentum, previous = error / (previous + 1e-300), error
        for row in range(size):
            value = load(work, row)
            for j in range(last - 1, -1, -1):  # The nearest neighbour, which was computed latest, comes last.
                value -= factor[row, j] * load(work, index[row, j])
            value = value * (1.0 / factor[row, last])
            store(work, row, value)
            store(direction, row, value + momentum * load(direction, row))
        curvature = splat(0.0)
        for row in range(size):  # A row only adds to earlier ones, so it can start its own entry of the product.
            own, value = load(direction, row), splat(0.0)
            for j in range(last + 1):
                value += root[row, j] * load(direction, index[row, j])
            store(work, row, diagonal[row] * own)
            for j in range(last + 1):
                store(work, index[row, j], load(work, index[row, j]) + root[row, j] * value)
            curvature += value * value + diagonal[row] * own * own
        step = error / (curvature + 1e-300)
        store(steps, iteration, step)
        for row in range(size):
            store(x, row, load(x, row) + step * load(direction, row))
            store(residual, row, load(residual, row) - step * load(work, row))
            store(work, row, load(residual, row))
    return -1
