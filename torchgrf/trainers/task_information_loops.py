"""The derivatives of Vecchia terms in the parameters of a covariance between tasks."""

import numpy as np

from torchgrf.base.compiling import compiled


@compiled
def add_slopes(
    spatial: np.ndarray, task: np.ndarray, place: np.ndarray, vectors: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """Add v' dK a to `out` `(t, c, s, roles)`, for each term and each of its c `vectors` a. The first is v itself.

    Args:
        spatial: Each term's covariances `(t, s, s)` without the factor for their tasks.
        task: The task `(t, s)` of each of its points, and `place` is the first point with the same task, which
            stands for all of them in `out`.
        vectors: `(t, c, s)`.
        slopes: `(p, p, roles)`. The derivative of Gamma in a parameter of task i is row i of these, plus its transpose.
    """
    size, roles = task.shape[1], slopes.shape[2]
    for term in range(len(task)):
        v = vectors[term, 0]
        for column in range(vectors.shape[1]):
            a = vectors[term, column]
            for i in range(size):
                target, own = out[term, column, place[term, i]], slopes[task[term, i]]
                for j in range(size):
                    weight, other = (v[i] * a[j] + a[i] * v[j]) * spatial[term, i, j], task[term, j]
                    for role in range(roles):
                        target[role] += weight * own[other, role]


@compiled
def add_products(
    slopes: np.ndarray, task: np.ndarray, place: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    """Add the products of the `slopes` `(t, c, s, roles)` of each two tasks to `out` `(p, p, roles, roles)`.

    The first task is from `start` to below `stop`, and each pair is written one way round, by a rule that spreads the
    work evenly. The number c is even.
    """
    size, roles = task.shape[1], slopes.shape[3]
    for term in range(len(task)):
        for i in range(size):
            first = task[term, i]
            for j in range(size if place[term, i] == i and start <= first < stop else 0):
                second = task[term, j]
                if place[term, j] != j or (first != second and (first < second) == ((first + second) % 2 == 0)):
                    continue
                for row in range(0, slopes.shape[1], 2):
                    for a in range(roles):
                        one, other = slopes[term, row, i, a], slopes[term, row + 1, i, a]
                        for b in range(roles):
                            out[first, second, a, b] += (
                                one * slopes[term, row, j, b] + other * slopes[term, row + 1, j, b]
                            )
