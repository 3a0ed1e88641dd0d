"""Each point's distribution given its neighbours: the one place where Vecchia methods meet a kernel."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.compiling import as_array, in_threads, refuse_second_derivative
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, in_chunks, radial_form
from torchgrf.kernels.table import COEFFICIENTS, matern_table
from torchgrf.methods.jitter import check_pivots, checked_cholesky
from torchgrf.methods.vecchia import loops

_CLOSED_FORMS = {0.5: loops.HALF, 1.5: loops.THREE_HALVES, 2.5: loops.FIVE_HALVES, math.inf: loops.GAUSSIAN}
_NO_TABLE = np.empty((0, COEFFICIENTS))


def conditionals(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, *, compiled: bool, least_pivot: float
) -> tuple[Tensor, Tensor]:
    """Kriging weights `(t, m)` and conditional variances `(t,)`, differentiable in everything.

    Args:
        x: Locations `(n, d)`.
        noise: Variances `(n,)` added to the kernel's diagonal.
        index: `(t, m + 1)` int32. Each row holds neighbours, padded with -1, and then the point itself.
        compiled: Whether to take the compiled path, if the kernel and the device allow it.
        least_pivot: A `NumericalError` is raised if a Cholesky pivot over its diagonal is smaller.
    """
    form = radial_form(kernel, x) if compiled and x.device.type == "cpu" else None
    if form is None:
        return _chunked(kernel, x, noise, index, least_pivot)
    return _Compiled.apply(form.coordinates, form.scale, noise, form.nu, index, least_pivot)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, coordinates: Tensor, scale: Tensor, noise: Tensor, nu: Tensor, index: np.ndarray, least: float
    ) -> tuple[Tensor, Tensor]:
        sites = np.column_stack([as_array(coordinates), as_array(scale), as_array(noise)])
        terms, size = index.shape
        profile = _CLOSED_FORMS.get(nu.item(), loops.TABULATED)
        table = matern_table(nu.item()) if profile == loops.TABULATED else _NO_TABLE
        weights, variance, margin = np.empty((terms, size - 1)), np.empty(terms), np.empty(terms)

        def task(start: int, stop: int) -> None:
            part = slice(start, stop)
            loops.condition(sites, index[part], profile, table, weights[part], variance[part], margin[part])

        in_threads(task, terms, 4 * size * size)
        check_pivots(margin.min(initial=1.0), least)
        outputs = torch.from_numpy(weights), torch.from_numpy(variance)
        ctx.save_for_backward(*outputs)
        ctx.problem = sites, index, profile, table, nu.item(), nu.shape
        return outputs

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        sites, index, profile, table, nu, nu_shape = ctx.problem
        per_term = [as_array(tensor) for tensor in (*ctx.saved_tensors, *by_outputs)]
        slope_table = matern_table(nu, 1, 0) if profile == loops.TABULATED else _NO_TABLE
        nu_table = matern_table(nu, 0, 1) if ctx.needs_input_grad[3] else _NO_TABLE

        def task(start: int, stop: int) -> tuple[np.ndarray, float]:
            by_sites, parts = np.zeros(sites.shape), [array[start:stop] for array in per_term]
            tables = table, slope_table, nu_table
            return by_sites, loops.condition_adjoint(sites, index[start:stop], profile, *tables, *parts, by_sites)

        (by_sites, by_nu), *others = in_threads(task, len(index), 6 * index.shape[1] ** 2)
        for other_sites, other_nu in others:
            by_sites += other_sites
            by_nu += other_nu
        by_sites[:, -2] /= np.where(sites[:, -2] == 0, np.inf, sites[:, -2])
        result = torch.from_numpy(by_sites)
        return result[:, :-2], result[:, -2], result[:, -1], result.new_full(nu_shape, by_nu), None, None


def _chunked(kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, least: float) -> tuple[Tensor, Tensor]:
    def solve(rows: Tensor) -> Tensor:
        real = rows >= 0
        rows = torch.where(real, rows, rows[:, -1:]).long()
        signal = covariance(kernel, x[rows]) * (real[:, :, None] & real[:, None, :])
        return _Regression.apply(signal + torch.diag_embed(torch.where(real, noise[rows], 1.0)), least)

    chunks = torch.from_numpy(index).to(x.device).split(max(1, CHUNK_ENTRIES // index.shape[1] ** 2))
    result = in_chunks(solve, chunks)
    return result[:, :-1], result[:, -1]


class _Regression(torch.autograd.Function):
    """From covariances `(t, m + 1, m + 1)` to the last variable's weights and variance, side by side."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, least_pivot: float) -> Tensor:
        factor = checked_cholesky(matrix, least_pivot)
        weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
        result = torch.cat([weights[:, 0], factor[:, -1, -1:].square()], dim=1)
        ctx.save_for_backward(matrix, factor, result)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor, None]:
        matrix, factor, result = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative must see how the factor depends on the matrix.
            factor = torch.linalg.cholesky(matrix)
        v = torch.nn.functional.pad(-result[:, :-1], (0, 1), value=1.0)
        solved = torch.cholesky_solve(by_result[:, :-1, None], factor[:, :-1, :-1])[..., 0]
        a = torch.nn.functional.pad(solved, (0, 1)) + by_result[:, -1:] * v
        outer = a[:, :, None] * v[:, None, :]
        return (outer + outer.mT) / 2, None
