"""Each point's distribution given its neighbours: the one place where Vecchia methods meet a kernel."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.compiling import as_array, in_threads, refuse_second_derivative
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, in_chunks
from torchgrf.kernels.forms import radial_form
from torchgrf.kernels.stacked import outputs_of, unstack, unwarped
from torchgrf.methods.jitter import check_pivots, checked_cholesky
from torchgrf.methods.vecchia import block_loops, loops
from torchgrf.methods.vecchia.profiles import adjoint_profile, value_profile

Blocks = tuple[np.ndarray, np.ndarray]  # The last term of each, and its number of terms.


def conditionals(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, *, compiled: bool, least_pivot: float
) -> tuple[Tensor, Tensor]:
    """Kriging weights `(t, m)` and conditional variances `(t,)`, differentiable in everything.

    Args:
        x: Points `(n, d)`.
        noise: Variances `(n,)` added to the kernel's diagonal.
        index: `(t, m + 1)` int32. Each row holds neighbours, padded with -1, and then the point itself.
        compiled: Whether to take the compiled path, if the kernel and the device allow it.
        least_pivot: A `NumericalError` is raised if a Cholesky pivot over its diagonal is smaller.
    """
    kernel, x = unwarped(kernel, x)
    form = radial_form(kernel, x) if compiled and x.device.type == "cpu" else None
    blocks = _blocks(index, as_array(unstack(x)[1])) if outputs_of(kernel) > 1 else None
    if form is None:
        return _chunked(kernel, x, noise, index, blocks, least_pivot)
    return _Compiled.apply(form.coordinates, form.loadings, noise, form.nu, index, blocks, least_pivot)


def _blocks(index: np.ndarray, output: np.ndarray) -> Blocks:
    """The runs of terms in which each conditions on the one before and on all that that one does."""
    nested = (index[:-1, 1:] == index[1:, :-1]).all(1) & (index[:-1, 0] < 0) & (np.diff(output[index[:, -1]]) > 0)
    lasts = np.flatnonzero(np.r_[~nested, True][: len(index)])
    return lasts, np.diff(lasts, prepend=-1)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        coordinates: Tensor,
        loadings: Tensor,
        noise: Tensor,
        nu: Tensor,
        index: np.ndarray,
        blocks: Blocks | None,
        least: float,
    ) -> tuple[Tensor, Tensor]:
        sites = np.column_stack([as_array(coordinates), as_array(loadings), as_array(noise)])
        (terms, size), dims = index.shape, coordinates.shape[1]
        profile, table = value_profile(nu.item())
        weights = (np.empty if blocks is None else np.zeros)((terms, size - 1))
        variance, margin = np.empty(terms), np.empty(terms)

        def task(start: int, stop: int) -> None:
            part = slice(start, stop)
            if blocks is None:
                loops.condition(sites, index[part], profile, table, weights[part], variance[part], margin[part])
            else:
                some = blocks[0][part], blocks[1][part]
                block_loops.condition(sites, dims, index, *some, profile, table, weights, variance, margin)

        in_threads(task, terms if blocks is None else len(blocks[0]), 4 * size * size)
        check_pivots(margin.min(initial=1.0), least)
        outputs = torch.from_numpy(weights), torch.from_numpy(variance)
        ctx.save_for_backward(*outputs)
        ctx.problem = sites, dims, index, blocks, nu.item(), nu.shape
        return outputs

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        sites, dims, index, blocks, nu, nu_shape = ctx.problem
        per_term = [as_array(tensor) for tensor in (*ctx.saved_tensors, *by_outputs)]
        profile = adjoint_profile(nu, ctx.needs_input_grad[3])

        def task(start: int, stop: int) -> tuple[np.ndarray, float]:
            by_sites, part = np.zeros(sites.shape), slice(start, stop)
            if blocks is None:
                parts = [array[part] for array in per_term]
                return by_sites, loops.condition_adjoint(sites, index[part], *profile, *parts, by_sites)
            problem = sites, dims, index, blocks[0][part], blocks[1][part], *profile
            return by_sites, block_loops.condition_adjoint(*problem, per_term[0], *per_term[2:], by_sites)

        count = len(index if blocks is None else blocks[0])
        (by_sites, by_nu), *others = in_threads(task, count, 6 * index.shape[1] ** 2)
        for other_sites, other_nu in others:
            by_sites += other_sites
            by_nu += other_nu
        if blocks is None:
            by_sites[:, -2] /= np.where(sites[:, -2] == 0, np.inf, sites[:, -2])
        result = torch.from_numpy(by_sites)
        return result[:, :dims], result[:, dims:-1], result[:, -1], result.new_full(nu_shape, by_nu), None, None, None


def _chunked(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, blocks: Blocks | None, least: float
) -> tuple[Tensor, Tensor]:
    lasts, depths = blocks or (np.arange(len(index)), np.ones(len(index), np.int64))

    def solve(rows: Tensor) -> Tensor:
        real = rows >= 0
        rows = torch.where(real, rows, rows[:, -1:]).long()
        signal = covariance(kernel, x[rows]) * (real[:, :, None] & real[:, None, :])
        matrix = signal + torch.diag_embed(torch.where(real, noise[rows], 1.0))
        factor = checked_cholesky(matrix.detach(), least)
        sizes = range(index.shape[1], index.shape[1] - deepest, -1)
        terms = [_Regression.apply(matrix[:, :size, :size], factor[:, :size, :size]) for size in sizes]
        return torch.stack([pad(term, (back, 0)) for back, term in enumerate(terms)], dim=1)

    deepest = int(depths.max(initial=1))
    chunks = torch.from_numpy(index[lasts]).to(x.device).split(max(1, CHUNK_ENTRIES // index.shape[1] ** 2))
    block = np.repeat(np.arange(len(lasts)), depths)
    result = in_chunks(solve, chunks)[block, lasts[block] - np.arange(len(index))]
    return result[:, :-1], result[:, -1]


class _Regression(torch.autograd.Function):
    """From covariances `(t, m + 1, m + 1)` and their factors to the last variable's weights and variance."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, factor: Tensor) -> Tensor:
        weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
        result = torch.cat([weights[:, 0], factor[:, -1, -1:].square()], dim=1)
        ctx.save_for_backward(matrix, factor, result)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor, None]:
        matrix, factor, result = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative must see how the factor depends on the matrix.
            factor = torch.linalg.cholesky(matrix)
        v = pad(-result[:, :-1], (0, 1), value=1.0)
        solved = torch.cholesky_solve(by_result[:, :-1, None], factor[:, :-1, :-1])[..., 0]
        a = pad(solved, (0, 1)) + by_result[:, -1:] * v
        outer = a[:, :, None] * v[:, None, :]
        return (outer + outer.mT) / 2, None
