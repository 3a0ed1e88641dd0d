"""Choosing a point's neighbours among some candidates, each time the one that lowers its conditional variance most.

See Huan, Guinness, Katzfuss, Owhadi and Schäfer, Sparse Cholesky Factorization by Greedy Conditional Selection.
"""

from typing import NamedTuple

import numpy as np

from torchgrf.base.compiling import compiled, helper, in_threads
from torchgrf.base.sharding import exchange_rows, own_part
from torchgrf.numerics.profiles import evaluate_profile
from torchgrf.numerics.simd import LANES, load, splat, store, vectors

MOST_GREEDY = 160  # Neighbours, beyond which choosing costs more than it gains.
QUERIES = 1 << 16  # Whose candidates are held at once.
_LEAST_NOISE = 1e-6  # Relative to the variance. It keeps rounding errors from deciding.


class Guess(NamedTuple):
    """A simple covariance of n points: that of their tasks, times a sum of parts, plus their noise."""

    coordinates: np.ndarray  # (n, d), in the metric of each part in turn
    task: np.ndarray  # (n,)
    noise: np.ndarray  # (n,)
    correlation: np.ndarray  # (p, p), between the tasks
    parts: np.ndarray  # (s, 3): where each part's coordinates end, its variance, and its profile


def profile_for(smoothness: float) -> int:
    """Return the profile of the compiled loops that stands in for a Matérn correlation with this `smoothness`."""
    return int(min(smoothness, 2.5)) + 1


def choose(guess: Guess, candidates: np.ndarray, greedy: int, index: np.ndarray) -> None:
    """Fill each row of `index`, whose last entry is its own point, from that row of `candidates`.

    Candidates may repeat, and -1 is padding. After `greedy` choices, the first candidates that are left fill the row.
    """
    own = own_part(len(index))

    def task(start: int, stop: int) -> None:
        _select(*guess, candidates[own][start:stop], greedy, index[own][start:stop])

    in_threads(task, own.stop - own.start, candidates.shape[1] * index.shape[1] * 10)
    exchange_rows(index)


@compiled
def _select(
    coordinates: np.ndarray,
    task: np.ndarray,
    noise: np.ndarray,
    correlation: np.ndarray,
    parts: np.ndarray,
    candidates: np.ndarray,
    greedy: int,
    index: np.ndarray,
) -> None:
    count, dims, no_table = index.shape[1] - 1, coordinates.shape[1], np.empty((0, LANES))
    most = candidates.shape[1] // LANES + 1
    local, factor = vectors(most * dims), vectors(most * (greedy + 1))
    left, shared, gains = vectors(most), vectors(most), vectors(most)
    points, tasks = np.empty(most * LANES, np.int64), np.zeros(most * LANES, np.int64)
    flat_factor, flat_left, flat_shared = factor.reshape(-1), left.reshape(-1), shared.reshape(-1)
    flat_gains, listed_for = gains.reshape(-1), np.full(len(task), -1, np.int32)
    variance = 0.0
    for part in range(len(parts)):
        variance += parts[part, 1]
    for term in range(len(index)):
        size, own = 0, index[term, count]
        for point in candidates[term]:
            if point >= 0 and listed_for[point] != term:
                listed_for[point], points[size] = term, point
                size += 1
        steps = (size + LANES - 1) // LANES
        for j in range(steps * LANES):
            point = points[j] if j < size else own
            tasks[j], flat_left[j] = task[point], variance + max(noise[point], _LEAST_NOISE)
            for axis in range(dims):
                local[j // LANES * dims + axis, j % LANES] = coordinates[point, axis]
        _covariances(coordinates[own], correlation[task[own]], local, tasks, steps, parts, no_table, shared, 0)
        done = 0
        while done < min(greedy, size):
            for k in range(steps):
                store(gains, k, load(shared, k) * load(shared, k) / load(left, k))
            best, gain = 0, -1.0
            for j in range(size):
                if flat_gains[j] > gain and points[j] >= 0:
                    best, gain = j, flat_gains[j]
            point, start = points[best], done * most
            index[term, done], points[best] = point, -1
            _covariances(
                coordinates[point], correlation[task[point]], local, tasks, steps, parts, no_table, factor, start
            )
            for earlier in range(done):
                weight = flat_factor[earlier * most * LANES + best]
                for k in range(steps):
                    store(factor, start + k, load(factor, start + k) - weight * load(factor, earlier * most + k))
            scale = 1.0 / np.sqrt(flat_left[best])
            explained = flat_shared[best] * scale
            for k in range(steps):
                column = scale * load(factor, start + k)
                store(factor, start + k, column)
                store(left, k, load(left, k) - column * column)
                store(shared, k, load(shared, k) - explained * column)
            done += 1
        for j in range(size):
            if done < count and points[j] >= 0:
                index[term, done] = points[j]
                done += 1


@helper
def _covariances(
    place: np.ndarray,
    by_task: np.ndarray,
    local: np.ndarray,
    tasks: np.ndarray,
    steps: int,
    parts: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
    start: int,
) -> None:
    """Write the covariances of the candidates with one point to the vectors of `out` from `start` on."""
    for j in range(steps * LANES):
        out[start + j // LANES, j % LANES] = by_task[tasks[j]]
    for k in range(steps):
        total, first = splat(0.0), 0
        for part in range(len(parts)):
            squared, end = splat(0.0), int(parts[part, 0])
            for axis in range(first, end):
                gap = place[axis] - load(local, k * len(place) + axis)
                squared += gap * gap
            total += parts[part, 1] * evaluate_profile(int(parts[part, 2]), table, table, squared)[0]
            first = end
        store(out, start + k, load(out, start + k) * total)
