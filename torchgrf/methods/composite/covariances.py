"""Covariances between tables of points: the one place where composite methods meet a kernel."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array, in_threads, refuse_second_derivative
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, in_chunks, marginal_variance
from torchgrf.kernels.forms import radial_forms
from torchgrf.kernels.stacked import unwarped
from torchgrf.methods.composite import loops
from torchgrf.numerics.jitter import LEAST_PIVOT, checked_cholesky
from torchgrf.solvers.vecchia.profiles import adjoint_profile, value_profile


class Covariances:
    """`kernel` on the points `x` `(n, d)`, which have `noise` variances `(n,)`. Tables of them are padded with -1."""

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor, compiled: bool) -> None:
        kernel, x = unwarped(kernel, x)
        self.kernel, self.x, self.noise = kernel, x, noise
        self.forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else []
        # Padding has no loadings.
        self.points = [pad(torch.cat([form.coordinates, form.loadings], dim=1), (0, 0, 0, 1)) for form in self.forms]

    def variance(self, points: np.ndarray) -> Tensor:
        """The variance `(t,)`, noise included, of `points` `(t,)`."""
        return marginal_variance(self.kernel, self.x[points]) + self.noise[points]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        """Without noise, `(g, a, b)` for `rows` `(g, a)` and `columns` `(g, b)`; b is a number of whole vectors."""
        if self.forms:
            first, *others = (
                _Compiled.apply(points[rows], points[columns].mT, form.nu, form.coordinates.shape[1])
                for form, points in zip(self.forms, self.points, strict=True)
            )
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


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, nu: Tensor, dims: int) -> Tensor:
        ctx.save_for_backward(left, right, nu)
        ctx.dims = dims
        result = left.new_empty(*left.shape[:2], right.shape[2])
        a, b, out, profile = as_array(left), as_array(right), result.numpy(), value_profile(nu.item())
        in_threads(lambda i, j: loops.fill(a[i:j], b[i:j], dims, *profile, out[i:j]), len(a), 2 * out[0].size)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        left, right, nu = ctx.saved_tensors
        a, b, by_out = as_array(left), as_array(right), as_array(by_result)
        by_a, by_b, profile = np.empty(a.shape), np.zeros(b.shape), adjoint_profile(nu.item(), ctx.needs_input_grad[2])

        def task(i: int, j: int) -> float:
            return loops.fill_adjoint(a[i:j], b[i:j], ctx.dims, *profile, by_out[i:j], by_a[i:j], by_b[i:j])

        by_nu = sum(in_threads(task, len(a), 4 * by_out[0].size))
        return torch.from_numpy(by_a), torch.from_numpy(by_b), torch.full_like(nu, by_nu), None
