"""Each point's distribution given its neighbours: the one place where Vecchia methods meet a kernel."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array, in_threads, refuse_second_derivative
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, in_chunks
from torchgrf.kernels.forms import RadialForm, radial_forms
from torchgrf.kernels.stacked import outputs_of, unstack, unwarped
from torchgrf.numerics.jitter import check_pivots, checked_cholesky
from torchgrf.protocol.objective import deviance
from torchgrf.solvers.vecchia import adjoint_loops, block_loops, loops
from torchgrf.solvers.vecchia.profiles import adjoint_profile, stacked_tables, value_profile
from torchgrf.solvers.vecchia.sparse import innovations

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
    forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else []
    if _is_plain(kernel, forms):
        return _Compiled.apply(forms[0].coordinates, forms[0].loadings, noise, forms[0].nu, index, least_pivot)
    weights, variance, _ = _by_blocks(kernel, x, noise, index, forms, least_pivot, None)
    return weights, variance


def residual_conditionals(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, features: Tensor, *, compiled: bool, least_pivot: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `conditionals` for the covariance less L L', and the innovations `(t, k)` of L, the `features` `(n, k)`.

    The number k fills whole vectors.
    """
    kernel, x = unwarped(kernel, x)
    forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else []
    weights, variance, left = _by_blocks(kernel, x, noise, index, forms, least_pivot, features)
    with torch.no_grad():  # The rounding error is that of the whole covariance, however little of it is left.
        own = index[:, -1]
        whole = variance + features.norm(dim=1)[own].square()
        check_pivots(as_array(variance / whole).min(initial=1.0), least_pivot)
    return weights, variance, innovations(index, weights, features, compiled=compiled) if left is None else left


def _by_blocks(
    kernel: Kernel,
    x: Tensor,
    noise: Tensor,
    index: np.ndarray,
    forms: list[RadialForm],
    least_pivot: float,
    features: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    blocks = np.arange(len(index)), np.ones(len(index), np.int64)
    if outputs_of(kernel) > 1:
        blocks = _blocks(index, as_array(unstack(x)[1]))
    if not forms:
        return *_chunked(kernel, x, noise, index, blocks, least_pivot, features), None
    parts = [part for form in forms for part in (form.coordinates, form.loadings)]
    edges, sites = np.cumsum([0, *(part.shape[1] for part in parts)]), torch.cat([*parts, noise[:, None]], dim=1)
    columns = np.column_stack([edges[:-1:2], edges[1::2], edges[2::2]])
    task, between = _task_tables(forms)
    problem = columns, task, index, blocks, least_pivot
    return _CompiledBlocks.apply(sites, between, features, problem, *(form.nu for form in forms))


def _is_plain(kernel: Kernel, forms: list[RadialForm]) -> bool:
    """Say whether the loops for one form with one output can take these."""
    return len(forms) == outputs_of(kernel) == 1 and forms[0].root is None and forms[0].loadings.shape[1] == 1


def _task_tables(forms: list[RadialForm]) -> tuple[np.ndarray, Tensor]:
    """Return each point's task `(n,)`, and each form's covariance between tasks, which is 1 x 1 if none has any."""
    like = forms[0].loadings
    task = next((as_array(form.task) for form in forms if form.task is not None), np.zeros(len(like), np.int64))
    size = max(1 if form.root is None else len(form.root) for form in forms)
    roots = (like.new_ones(size, 1) if f.root is None else pad(f.root, (0, 0, 0, size - len(f.root))) for f in forms)
    return task, torch.stack([root @ root.T for root in roots])


def fused_deviance(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, values: Tensor, least_pivot: float
) -> Tensor | None:
    """The deviance of centred `values` `(n, r)` if one compiled pass can find it with its gradient, or else `None`.

    That takes one radial form, one output and one replicate, and saves a third of the time of `conditionals`.
    """
    if not torch.is_grad_enabled() or x.device.type != "cpu" or values.shape[1] > 1 or outputs_of(kernel) > 1:
        return None
    forms = radial_forms(kernel, x)
    if not _is_plain(kernel, forms):
        return None
    return _Fused.apply(forms[0].coordinates, forms[0].loadings, noise, forms[0].nu, values, index, least_pivot)


def _blocks(index: np.ndarray, output: np.ndarray) -> Blocks:
    """The runs of terms in which each conditions on the one before and on all that that one does."""
    nested = (index[:-1, 0] < 0) & (np.diff(output[index[:, -1]]) > 0)
    nested[nested] = (index[:-1][nested, 1:] == index[1:][nested, :-1]).all(1)
    lasts = np.flatnonzero(np.r_[~nested, True][: len(index)])
    return lasts, np.diff(lasts, prepend=-1)


class _Compiled(torch.autograd.Function):
    """One radial form with one output."""

    @staticmethod
    def forward(
        ctx: Any, coordinates: Tensor, scale: Tensor, noise: Tensor, nu: Tensor, index: np.ndarray, least: float
    ) -> tuple[Tensor, Tensor]:
        sites = np.column_stack([as_array(coordinates), as_array(scale), as_array(noise)])
        (terms, size), profile = index.shape, value_profile(nu.item())
        results = np.empty((terms, size - 1)), np.empty(terms), np.empty(terms)

        def task(start: int, stop: int) -> None:
            loops.condition(sites, index[start:stop], *profile, *(array[start:stop] for array in results))

        in_threads(task, terms, 4 * size * size)
        ctx.problem = sites, index, nu.item(), nu.shape
        return _checked(ctx, *results, least)

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        sites, index, nu, nu_shape = ctx.problem
        per_term = [as_array(tensor) for tensor in (*ctx.saved_tensors, *by_outputs)]
        profile = adjoint_profile(nu, ctx.needs_input_grad[3])

        def task(start: int, stop: int) -> tuple[np.ndarray, float]:
            by_sites, parts = np.zeros(sites.shape), [array[start:stop] for array in per_term]
            return by_sites, adjoint_loops.condition_adjoint(sites, index[start:stop], *profile, *parts, by_sites)

        by_sites, by_nu = _added(in_threads(task, len(index), 6 * index.shape[1] ** 2))
        return *_by_inputs(sites, by_sites, by_nu, nu_shape), None, None


class _Fused(torch.autograd.Function):
    """From the inputs of `_Compiled` and one replicate's values to their deviance."""

    @staticmethod
    def forward(
        ctx: Any,
        coordinates: Tensor,
        scale: Tensor,
        noise: Tensor,
        nu: Tensor,
        values: Tensor,
        index: np.ndarray,
        least: float,
    ) -> Tensor:
        sites, column = np.column_stack([as_array(coordinates), as_array(scale), as_array(noise)]), as_array(values)
        profile, results = adjoint_profile(nu.item(), ctx.needs_input_grad[3]), np.empty((len(index), 3))

        def task(start: int, stop: int) -> tuple[np.ndarray, float, np.ndarray]:
            by_sites, by_values, some = np.zeros(sites.shape), np.zeros(column.shape), slice(start, stop)
            found = results[some], by_sites, by_values
            return (
                by_sites,
                adjoint_loops.deviance_with_gradient(sites, column, index[some], *profile, *found),
                by_values,
            )

        parts = in_threads(task, len(index), 6 * index.shape[1] ** 2)
        innovations, variance, margin = torch.from_numpy(results).T
        check_pivots(margin.numpy().min(initial=1.0), least)
        by_sites, by_nu, by_values = _added(parts)
        ctx.gradients = *_by_inputs(sites, by_sites, by_nu, nu.shape), torch.from_numpy(by_values)
        return deviance(innovations[:, None], variance)

    @staticmethod
    def backward(ctx: Any, by_deviance: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        return *(by_deviance * gradient for gradient in ctx.gradients), None, None


def _by_inputs(sites: np.ndarray, by_sites: np.ndarray, by_nu: float, nu_shape: torch.Size) -> tuple[Tensor, ...]:
    """The gradients in coordinates, scale, noise and nu. The loops give that in the log of the scale."""
    by_sites[:, -2] /= np.where(sites[:, -2] == 0, np.inf, sites[:, -2])
    result = torch.from_numpy(by_sites)
    return result[:, :-2], result[:, -2:-1], result[:, -1], result.new_full(nu_shape, by_nu)


class _CompiledBlocks(torch.autograd.Function):
    """Any number of forms and outputs, laid out as in `block_loops`."""

    @staticmethod
    def forward(
        ctx: Any,
        sites: Tensor,
        between: Tensor,
        features: Tensor | None,
        layout: tuple[np.ndarray, np.ndarray, np.ndarray, Blocks, float],
        *nus: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        columns, tasks, index, blocks, least = layout
        profiles, tables = zip(*(value_profile(nu.item()) for nu in nus), strict=True)
        forms, (terms, size) = np.column_stack([columns, profiles, ctx.needs_input_grad[4:]]), index.shape
        problem, stacked = (as_array(sites), forms, tasks, as_array(between), index), stacked_tables(tables)
        results = np.zeros((terms, size - 1)), np.empty(terms), np.empty(terms)
        left = None if features is None else features.new_empty(terms, features.shape[1])
        low_rank = _arrays(features, left)

        def task(start: int, stop: int) -> None:
            block_loops.condition(*problem, *(part[start:stop] for part in blocks), stacked, *results, *low_rank)

        in_threads(task, len(blocks[0]), 4 * size * size)
        ctx.problem, ctx.blocks, ctx.nus = problem, blocks, [nu.detach().clone() for nu in nus]
        return *_checked(ctx, *results, least, features, left), left

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (sites, forms, _, between, index), blocks = ctx.problem, ctx.blocks
        weights, _, features, left = ctx.saved_tensors
        per_term, low_rank = _arrays(weights, *by_outputs[:2]), _arrays(features, left, by_outputs[2])
        by_form = [adjoint_profile(nu.item(), needed)[1:] for nu, needed in zip(ctx.nus, forms[:, 4], strict=True)]
        tables = [stacked_tables(kind) for kind in zip(*by_form, strict=True)]

        def task(start: int, stop: int) -> tuple[np.ndarray, ...]:
            found = np.zeros(sites.shape), np.zeros(len(forms)), np.zeros(between.shape)
            some = (part[start:stop] for part in blocks)
            pulled = None if features is None else np.zeros(features.shape)
            block_loops.condition_adjoint(*ctx.problem, *some, *tables, *per_term, *found, *low_rank, pulled)
            return found if pulled is None else (*found, pulled)

        by_sites, by_nus, by_between, *pulled = _added(in_threads(task, len(blocks[0]), 6 * index.shape[1] ** 2))
        by_features = torch.from_numpy(pulled[0]) if pulled else None
        by_tensors = torch.from_numpy(by_sites), torch.from_numpy(by_between), by_features
        return *by_tensors, None, *map(torch.full_like, ctx.nus, by_nus)


def _arrays(*tensors: Tensor | None) -> list[np.ndarray | None]:
    return [None if tensor is None else as_array(tensor) for tensor in tensors]


def _checked(
    ctx: Any, weights: np.ndarray, variance: np.ndarray, margin: np.ndarray, least: float, *saved: Tensor | None
) -> tuple[Tensor, Tensor]:
    check_pivots(margin.min(initial=1.0), least)
    outputs = torch.from_numpy(weights), torch.from_numpy(variance)
    ctx.save_for_backward(*outputs, *saved)
    return outputs


def _added(by_thread: list[tuple[Any, ...]]) -> list[Any]:
    return [reduce(operator.iadd, parts) for parts in zip(*by_thread, strict=True)]


def _chunked(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, blocks: Blocks, least: float, features: Tensor | None
) -> tuple[Tensor, Tensor]:
    lasts, depths = blocks

    def solve(rows: Tensor) -> Tensor:
        real = rows >= 0
        rows = torch.where(real, rows, rows[:, -1:]).long()
        signal = covariance(kernel, x[rows])
        if features is not None:
            signal = torch.baddbmm(signal, local := features[rows], local.mT, alpha=-1)
        signal = signal * (real[:, :, None] & real[:, None, :])
        matrix = signal + torch.diag_embed(torch.where(real, noise[rows], 1.0))
        factor = checked_cholesky(matrix.detach(), least)
        sizes = range(index.shape[1], index.shape[1] - deepest, -1)
        terms = [_Regression.apply(matrix[:, :size, :size], factor[:, :size, :size]) for size in sizes]
        return torch.stack([pad(term, (back, 0)) for back, term in enumerate(terms)], dim=1)

    deepest = int(depths.max(initial=1))
    chunks = torch.from_numpy(index[lasts]).to(x.device).split(max(1, CHUNK_ENTRIES // index.shape[1] ** 2))
    block = np.repeat(np.arange(len(lasts)), depths)
    result = in_chunks(solve, chunks, kernel)[block, lasts[block] - np.arange(len(index))]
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
