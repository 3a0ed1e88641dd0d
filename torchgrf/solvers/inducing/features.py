"""The low-rank part L L' of a covariance, and how to work with L without holding all of it."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.recompute import recomputed
from torchgrf.kernels.evaluate import in_chunks
from torchgrf.numerics.jitter import SingularError, checked_cholesky
from torchgrf.solvers.cross import cross_covariance
from torchgrf.solvers.vecchia.conditionals import residual_conditionals
from torchgrf.solvers.vecchia.graph import compact

FEW_ENTRIES = 1 << 22  # Of L, that are usually held at once.
_MOST_ENTRIES = 1 << 25  # Where neighbourhoods reach so far that small pieces would all need the same rows.
# The inducing values get a trace of noise, relative to their variance. That moves a trace from L L' into the rest, and
# so approximates nothing.
TRACES = (1e-9, 1e-7, 1e-5)


class InducingFeatures:
    """L(x) = K(x, points) K(points, points)^-1/2. Columns of zeros pad it to `width`, which fills whole vectors."""

    def __init__(self, kernel: Kernel, points: Tensor, compiled: bool) -> None:
        self.kernel, self.points, self.compiled = kernel, points, compiled
        matrix = self._cross(points)
        self.width = matrix.shape[1]
        matrix = pad(matrix, (0, 0, 0, self.width - len(points)))
        variance = matrix.diagonal()
        for trace in TRACES:
            diagonal = torch.where(variance > 0, variance * (1 + trace), 1.0)
            with suppress(SingularError):
                self.root = checked_cholesky(matrix.diagonal_scatter(diagonal), trace / 2)
                return
        raise SingularError("The covariance of the inducing points is not positive definite.")

    def _cross(self, x: Tensor) -> Tensor:
        return cross_covariance(self.kernel, x, self.points, self.compiled)

    def at(self, x: Tensor) -> Tensor:
        """Return L `(n, width)` at the points `x` `(n, d)`."""
        return torch.linalg.solve_triangular(self.root, self._cross(x).T, upper=False).T

    def times(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """Return L times `coefficients` `(width, r)`, which is `(n, r)`."""
        weights = torch.linalg.solve_triangular(self.root.T, coefficients, upper=True)
        return in_chunks(lambda some: self._cross(some) @ weights, x.split(self._rows()), self.kernel)

    def transposed_times(self, x: Tensor, values: Tensor) -> Tensor:
        """Return L' times `values` `(n, r)`, which is `(width, r)`."""
        total = values.new_zeros(self.width, values.shape[1])
        for pair in zip(x.split(self._rows()), values.split(self._rows()), strict=True):
            total = total + recomputed(lambda pair: self._cross(pair[0]).T @ pair[1], pair, self.kernel)
        return torch.linalg.solve_triangular(self.root, total, upper=False)

    def _rows(self) -> int:
        return max(1, FEW_ENTRIES // 2 // self.width)


@dataclass(frozen=True)
class Piece:
    """Some consecutive terms, with the points that they involve."""

    terms: slice
    used: np.ndarray  # (u,)
    index: np.ndarray  # (t, m + 1), into those

    def conditionals(
        self, features: InducingFeatures, x: Tensor, noise: Tensor, least_pivot: float
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the `residual_conditionals` of these terms, and L `(u, k)`, from all points `x` and their `noise`."""
        local = features.at(x := x[self.used])
        options: dict[str, Any] = {"compiled": features.compiled, "least_pivot": least_pivot}
        return *residual_conditionals(features.kernel, x, noise[self.used], self.index, local, **options), local


def divide_terms(index: np.ndarray, points: int, width: int) -> list[Piece]:
    """Divide the terms of `index` `(t, m + 1)` into pieces that each need a bounded part of L `(points, width)`."""

    def divided(count: int) -> list[Piece]:
        runs = (slice(*ends) for ends in pairwise(len(index) * part // count for part in range(count + 1)))
        return [Piece(run, *compact(index[run], points)) for run in runs]

    def rows(pieces: list[Piece]) -> list[int]:
        return [len(piece.used) for piece in pieces]

    count = min(max(1, -(-len(index) * width // FEW_ENTRIES)), max(1, len(index)))
    while max(rows(pieces := divided(count))) * width > _MOST_ENTRIES and count < len(index):
        count = min(2 * count, len(index))
    while count > 1 and sum(rows(pieces)) > 1.25 * points:
        if max(rows(larger := divided(count := count // 2))) * width > _MOST_ENTRIES:
            break
        pieces = larger
    return pieces
