"""What `block_loops` adds when a low-rank part L L' is taken out of the covariance.

`features` is L, with a row for each point. Its columns fill whole vectors. Each step uses the rows of L that the one
before has brought into the cache, since fetching them costs as much as the arithmetic.
"""

import numpy as np

from torchgrf.base.compiling import helper
from torchgrf.numerics.simd import LANES, load, splat, store, total
from torchgrf.solvers.vecchia.loops import row_start


@helper
def subtract_products(features: np.ndarray, points: np.ndarray, matrix: np.ndarray, lane: int) -> None:
    """Take L L' at `points`, where -1 is padding, from one `lane` of the packed `matrix`."""
    size, steps = len(points), features.shape[1] // LANES
    for i in range(0, size, 2):  # A tile of two rows by three columns fills the registers.
        p, q = _start(points, i, steps), _start(points, i + 1, steps)
        for j in range(0, min(i + 2, size), 3):
            a, b, c = _start(points, j, steps), _start(points, j + 1, steps), _start(points, j + 2, steps)
            pa = pb = pc = qa = qb = qc = splat(0.0)
            for k in range(steps):
                at_p, at_q = load(features, p + k), load(features, q + k)
                at = load(features, a + k)
                pa, qa = pa + at_p * at, qa + at_q * at
                at = load(features, b + k)
                pb, qb = pb + at_p * at, qb + at_q * at
                at = load(features, c + k)
                pc, qc = pc + at_p * at, qc + at_q * at
            sums = total(pa), total(pb), total(pc), total(qa), total(qb), total(qc)
            for entry in range(6):
                row, column = i + entry // 3, j + entry % 3
                if column <= row < size and points[row] >= 0 and points[column] >= 0:
                    matrix[row_start(row) + column, lane] -= sums[entry]


@helper
def _start(points: np.ndarray, place: int, steps: int) -> int:
    return max(points[min(place, len(points) - 1)], 0) * steps


@helper
def innovate(features: np.ndarray, points: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the row of L at the last of `points`, less the `weights` times the rows at the others."""
    steps = len(out) // LANES
    for k in range(steps):
        store(out, k, load(features, points[-1] * steps + k))
    for j in range(len(weights)):
        if points[j] >= 0:
            _add(out, 0.0 - weights[j], features, points[j] * steps, steps)


@helper
def product(features: np.ndarray, point: int, vector: np.ndarray) -> float:
    """Return the row of L at `point` times `vector`."""
    steps, summed = len(vector) // LANES, splat(0.0)
    for k in range(steps if point >= 0 else 0):
        summed += load(features, point * steps + k) * load(vector, k)
    return total(summed)


@helper
def pull_back(
    features: np.ndarray,
    points: np.ndarray,
    v: np.ndarray,
    a: np.ndarray,
    innovation: np.ndarray,
    by_innovation: np.ndarray,
    by_features: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Add one term's gradient in L to `by_features`. That in its covariance is the symmetric part of a v'."""
    steps = len(innovation) // LANES
    for k in range(steps):
        store(spare, k, load(by_innovation, k))
    for j in range(len(points)):
        if points[j] >= 0:
            _add(spare, 0.0 - a[j], features, points[j] * steps, steps)
    for j in range(len(points)):
        start, v_j, a_j = points[j] * steps, v[j], a[j]
        for k in range(steps if start >= 0 else 0):
            store(
                by_features, start + k, load(by_features, start + k) + v_j * load(spare, k) - a_j * load(innovation, k)
            )


@helper
def _add(target: np.ndarray, weight: float, source: np.ndarray, first: int, steps: int) -> None:
    for k in range(steps):
        store(target, k, load(target, k) + weight * load(source, first + k))
