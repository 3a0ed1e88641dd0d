"""Covariances between tables of points: the one place where composite methods meet a kernel."""

from functools import reduce

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.kernels.evaluate import CHUNK_ENTRIES, between_tasks, covariance, in_chunks, marginal_variance
from torchgrf.kernels.forms import RadialForm, radial_forms
from torchgrf.kernels.stacked import unwarped
from torchgrf.numerics.jitter import LEAST_PIVOT, checked_cholesky
from torchgrf.solvers.cross import RadialTables, factors_of


class Covariances:
    """`kernel` on the points `x` `(n, d)`, which have `noise` variances `(n,)`. Tables of them are padded with -1."""

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor, compiled: bool) -> None:
        kernel, x = unwarped(kernel, x)
        self.kernel, self.x, self.noise = kernel, x, noise
        self.forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else []
        # Padding has no loadings.
        self.factors = [
            [(pad(points, (0, 0, 0, 1)), nu, dims) for points, nu, dims in factors_of(form)] for form in self.forms
        ]

    def variance(self, points: np.ndarray) -> Tensor:
        """The variance `(t,)`, noise included, of `points` `(t,)`."""
        return marginal_variance(self.kernel, self.x[points]) + self.noise[points]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        """Without noise, `(g, a, b)` for `rows` `(g, a)` and `columns` `(g, b)`; b is a number of whole vectors."""
        if self.forms:
            first, *others = (_radial(*pair, rows, columns) for pair in zip(self.forms, self.factors, strict=True))
            return sum(others, first)
        left, right = (torch.from_numpy(table).to(self.x.device) for table in (rows, columns))

        def some(groups: Tensor) -> Tensor:
            a, b = left[groups], right[groups]
            return covariance(self.kernel, self.x[a], self.x[b]) * ((a >= 0)[:, :, None] & (b >= 0)[:, None, :])

        size = max(1, CHUNK_ENTRIES // (rows.shape[1] * columns.shape[1]))
        return in_chunks(some, torch.arange(len(rows), device=self.x.device).split(size), self.kernel)

    def factorize(self, table: np.ndarray) -> tuple[Tensor, Tensor]:
        """The matrices `(g, b, b)` of `table` `(g, b)` with noise, and their Cholesky factors, which have no graph."""
        matrix = self.between(table, table)
        noise = pad(self.noise, (0, 1), value=1.0)[table]
        matrix = matrix.diagonal_scatter(matrix.diagonal(dim1=1, dim2=2) + noise, dim1=1, dim2=2)
        return matrix, checked_cholesky(matrix.detach(), LEAST_PIVOT)


def _radial(
    form: RadialForm, factors: list[tuple[Tensor, Tensor, int]], rows: np.ndarray, columns: np.ndarray
) -> Tensor:
    values = reduce(
        torch.mul, (RadialTables.apply(points[rows], points[columns].mT, nu, dims) for points, nu, dims in factors)
    )
    if form.root is None or form.task is None:
        return values
    return values * between_tasks(form.root, form.task[rows], form.task[columns])
