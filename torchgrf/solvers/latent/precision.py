"""The latent field's precision given the data, as an operator that solves, samples and has a determinant.

B and the factor U are lower triangular, and stored as rows `(n, m + 1)` beside one `index`, the diagonal last.
Padding points at the row itself and holds zero.
"""

import copy
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import csc_matrix, csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from torchgrf.base.compiling import as_array, compiled, in_threads
from torchgrf.base.errors import NumericalError
from torchgrf.base.sharding import gathered, own_part, rank_count, separately
from torchgrf.numerics.simd import LANES, load, splat, store, vectors
from torchgrf.solvers.vecchia import sparse
from torchgrf.solvers.vecchia.layout import SparseFactor
from torchgrf.solvers.vecchia.variance import diagonal as process_variances

TOLERANCE = 1e-8  # The error of a solve, in posterior standard deviations.
_NEGLIGIBLE = 1e-2  # An ancestor's influence. Leaving such out moves a variance by about 0.1%.
_PATIENCE, _MOST_DIRECT = 200, 50_000  # Iterations after which up to so many sites are solved directly.
_MOST_COMPLETE = 1000
_LINKED_SHARE = 0.01  # Of the tolerance. U cannot see an error that intercepts and the field make in opposite ways.

Trace = tuple[np.ndarray, np.ndarray]  # One column's step lengths and errors, by iteration.


class SolveError(NumericalError):
    """Conjugate gradients that did not converge."""


class LatentProcess:
    """The Vecchia distribution of the noise-free field at n sites. Values are arrays `(n, c)`."""

    def __init__(self, factor: SparseFactor) -> None:
        self.index, self.weights = factor.index, as_array(factor.weights)
        self.stddev = np.sqrt(as_array(factor.variance))[:, None]

    def with_independent(self, variance: np.ndarray) -> "LatentProcess":
        """Return the process followed by independent values with these variances `(q,)`."""
        longer, more = copy.copy(self), ((0, len(variance)), (0, 0))
        longer.index = np.pad(self.index, more, constant_values=-1)
        longer.index[:, -1] = np.arange(len(longer.index))
        longer.weights, longer.stddev = np.pad(self.weights, more), np.r_[self.stddev, np.sqrt(variance)[:, None]]
        return longer

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Return B times `values`."""
        return sparse.multiply(self.index, self.weights, np.ascontiguousarray(values)) / self.stddev

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        """Return B' times `values`."""
        return sparse.multiply_transposed(self.index, self.weights, values / self.stddev, len(values))

    def color(self, white: np.ndarray) -> np.ndarray:
        """B^-1 `white`, which has the distribution of the field if `white` is white noise."""
        return sparse.solve(self.index, self.weights, white * self.stddev)

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The index and the entries `(n, m + 1)` of B, as the compiled loops take them."""
        real = self.index >= 0
        root = np.column_stack([-self.weights, np.ones(len(real))]) * real / self.stddev
        return np.where(real, self.index, self.index[:, -1:]), root

    def covariance_times(self, values: np.ndarray) -> np.ndarray:
        """Return (B'B)^-1 times `values`."""
        shocks = sparse.solve_transposed(self.index, self.weights, values) * self.stddev**2
        return sparse.solve(self.index, self.weights, shocks)


class Precision:
    """A = B'B + H' W H, where H gives the observations from the latent values, and W holds their precisions.

    Args:
        summing: H' `(n, k)`. If an observation has several latent values, U leaves out what links them.
        weights: The diagonal `(k,)` of W.
    """

    def __init__(self, process: LatentProcess, summing: csr_array, weights: np.ndarray, max_iterations: int) -> None:
        self.process, self.max_iterations = process, max_iterations
        self.diagonal = diagonal = summing @ weights
        self._summing, self._weights, self._is_linked = summing, weights, summing.nnz > len(weights)
        self._index, self._root = process.rows
        self._factor = np.zeros(self._root.shape)
        incomplete_cholesky(self._index, self._root, diagonal, self._factor)
        self._needs_direct = False  # Whether conjugate gradients have proved too slow

    def solve(self, columns: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """Return A^-1 `columns` `(n, c)`."""
        result = np.array(columns, order="C")
        self.solve_in_place(result, tolerance)
        return result

    def solve_in_place(self, columns: np.ndarray, tolerance: float = TOLERANCE) -> list[Trace]:
        """Overwrite the contiguous `columns` `(n, c)` with A^-1 times them, and return how each solve went."""
        if not self._needs_direct:
            may_give_up = self.max_iterations > _PATIENCE and len(columns) <= _MOST_DIRECT
            given = columns.copy() if may_give_up else None
            try:
                return self._iterate(columns, tolerance, _PATIENCE if may_give_up else self.max_iterations)
            except SolveError:
                if given is None:
                    raise
                columns[:], self._needs_direct = given, True
        columns[:] = self._direct.solve(columns)
        return [(np.empty(0), np.empty(0))] * columns.shape[1]

    @cached_property
    def _direct(self) -> SuperLU:
        """A complete sparse factorisation. It serves orderings under which the incomplete one is poor."""
        size, width = self._index.shape
        root = csr_array(
            (self._root.ravel(), self._index.ravel(), np.arange(size + 1) * width), (size, size), copy=True
        )
        root.sum_duplicates()
        matrix = csc_matrix(root.T @ root + self._summing @ diags_array(self._weights) @ self._summing.T)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        try:
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise SolveError("The latent field's precision is singular. Use a rougher kernel, or Vecchia().") from error

    def _iterate(self, columns: np.ndarray, tolerance: float, limit: int) -> list[Trace]:
        observed = self.diagonal, np.empty((0, 0), np.int64), self._weights
        if self._is_linked:
            links = self._summing.T.tocsr().indices.reshape(len(self._weights), -1).astype(np.int64)
            observed, tolerance = (0 * self.diagonal, links, self._weights), _LINKED_SHARE * tolerance
        system = self._index, self._root, *observed, self._factor, tolerance
        own = own_part(-(-columns.shape[1] // LANES))

        def task(start: int, stop: int) -> list[Trace]:
            traces = []
            for first in range((own.start + start) * LANES, (own.start + stop) * LANES, LANES):
                steps, errors = np.empty((2, limit + 1, LANES))
                count = conjugate_gradients(*system, columns, first, steps, errors)
                if count < 0:
                    raise SolveError(
                        f"Conjugate gradients did not converge in max_solver_iterations={self.max_iterations}. Raise "
                        "that or neighbors, keep the max-min ordering, or use a rougher kernel or Vecchia()."
                    )
                traces += [(steps[:count, lane].copy(), errors[:count, lane].copy()) for lane in range(LANES)]
            return traces

        with separately():
            parts = in_threads(task, own.stop - own.start, 50 * self._index.size)
        if rank_count() > 1:
            some = slice(own.start * LANES, own.stop * LANES)
            for place, solved in gathered((some, columns[:, some])):
                columns[:, place] = solved
        return [trace for rank in gathered(parts) for part in rank for trace in part][: columns.shape[1]]

    def perturbation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return columns with covariance A from two white ones `(n, c)`. Their solutions have covariance A^-1.

        If observations have several latent values, the `second` has a row for each observation instead.
        """
        if self._is_linked:
            return self.process.whiten_transposed(first) + self._summing @ (np.sqrt(self._weights)[:, None] * second)
        return self.process.whiten_transposed(first) + np.sqrt(self.diagonal)[:, None] * second

    @cached_property
    def approximation(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights `(n, m)` and variances `(n,)` of the Vecchia process whose precision U'U is close to A."""
        scale = -1 / self._factor[:, -1]
        return self._factor[:, :-1] * scale[:, None], scale * scale

    def rough_solve(self, columns: np.ndarray) -> np.ndarray:
        """Return (U'U)^-1 `columns` `(n, c)`."""
        index, (weights, variance) = self.process.index, self.approximation
        return sparse.solve(index, weights, variance[:, None] * sparse.solve_transposed(index, weights, columns))

    def rough_variances(self) -> np.ndarray:
        """Return the diagonal `(n,)` of (U'U)^-1."""
        index = self.process.index
        return process_variances(index, *self.approximation, _NEGLIGIBLE * (len(index) > _MOST_COMPLETE))

    def log_determinant(self, traces: list[Trace]) -> tuple[float, float]:
        """Return an estimate of log det A and its standard error, from the solves of some `perturbation` columns.

        log det U'U is known. For the rest, with C = U'^-1 A U^-1, the columns' images b have covariance C, so
        b' (log C / C) b has mean log det C; and conjugate gradients are the Lanczos quadrature of that form.
        """
        if self._needs_direct:
            return float(np.log(np.abs(self._direct.U.diagonal())).sum()), 0.0
        rest = np.array([_quadrature(*trace) for trace in traces])
        spread = rest.std() / np.sqrt(len(rest) / 2) if len(rest) > 2 else np.abs(rest).max()
        return float(2 * np.log(self._factor[:, -1]).sum() + rest.mean()), float(spread)


def _quadrature(steps: np.ndarray, errors: np.ndarray) -> float:
    count = int(np.argmin(np.append(errors > 1e-20 * errors[:1], False)))  # Later iterations hold only rounding.
    if not count:
        return 0.0
    steps, momenta = steps[:count], errors[1:count] / errors[: count - 1]
    nodes, vectors = eigh_tridiagonal(1 / steps + np.append(0, momenta / steps[:-1]), np.sqrt(momenta) / steps[:-1])
    return float(errors[0] * np.sum(vectors[0] ** 2 * np.log(nodes) / nodes))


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
    links: np.ndarray,
    weights: np.ndarray,
    factor: np.ndarray,
    tolerance: float,
    columns: np.ndarray,
    first: int,
    steps: np.ndarray,
    errors: np.ndarray,
) -> int:
    """Overwrite eight `columns`, from `first` on, with A^-1 times them. Returns the iterations, or -1 on failure.

    H' W H is the `diagonal`, plus a term for each row of `links`, which lists the latent values of an observation.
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
        for row in range(len(links)):
            value = splat(0.0)
            for j in range(links.shape[1]):
                value += load(direction, links[row, j])
            for j in range(links.shape[1]):
                store(work, links[row, j], load(work, links[row, j]) + weights[row] * value)
            curvature += weights[row] * value * value
        step = error / (curvature + 1e-300)
        store(steps, iteration, step)
        for row in range(size):
            store(x, row, load(x, row) + step * load(direction, row))
            store(residual, row, load(residual, row) - step * load(work, row))
            store(work, row, load(residual, row))
    return -1
