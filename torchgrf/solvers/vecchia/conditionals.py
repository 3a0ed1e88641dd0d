"""Each point's distribution given its neighbours: the one place where Vecchia's terms meet a kernel."""

import math
import operator
from functools import reduce
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array, in_threads, refuse_second_derivative
from torchgrf.base.transforms import recomputed
from torchgrf.kernels.forms import RadialForm, radial_forms
from torchgrf.kernels.stacked import outputs_of, unstack, unwarped
from torchgrf.numerics.jitter import check_pivots
from torchgrf.numerics.profiles import adjoint_profile, stacked_tables, value_profile
from torchgrf.protocol.layout import deviance
from torchgrf.solvers.vecchia import block_loops, loops
from torchgrf.solvers.vecchia.entries import choose_evaluation
from torchgrf.solvers.vecchia.graph import Blocks, compact
from torchgrf.solvers.vecchia.sparse import innovations
from torchgrf.solvers.vecchia.torch_path import torch_conditionals


def conditionals(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, *, compiled: bool, least_pivot: float
) -> tuple[Tensor, Tensor]:
    """Return the kriging weights `(t, m)` and conditional variances `(t,)`, differentiable in everything.

    Args:
        x: Points `(n, d)`.
        noise: Variances `(n,)` added to the kernel's diagonal.
        index: `(t, m + 1)` int32. Each row holds neighbours, padded with -1, and then the point itself.
        compiled: Whether to take the compiled path, if the device allows it.
        least_pivot: A `NumericalError` is raised if a Cholesky pivot over its diagonal is smaller.
    """
    kernel, x = unwarped(kernel, x)
    forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else None
    if forms and _is_plain(kernel, forms):
        coordinates, nu = forms[0].profiles[0]
        return PlainConditionals.apply(coordinates, forms[0].loadings, noise, nu, index, least_pivot)
    weights, variance, _ = _by_blocks(kernel, x, noise, index, forms, least_pivot, None)
    return weights, variance


def residual_conditionals(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, features: Tensor, *, compiled: bool, least_pivot: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `conditionals` for the covariance less L L', and the innovations `(t, k)` of L, the `features` `(n, k)`.

    The number k fills whole vectors.
    """
    kernel, x = unwarped(kernel, x)
    forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else None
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
    forms: list[RadialForm] | None,
    least_pivot: float,
    features: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The `forms` are `None` off the compiled path, and empty if the kernel is no sum of them."""
    blocks = np.arange(len(index)), np.ones(len(index), np.int64)
    if outputs_of(kernel) > 1:
        blocks = _blocks(index, as_array(unstack(x)[1]))
    if forms is None or not (forms or len(index)):
        return *torch_conditionals(kernel, x, noise, index, blocks, least_pivot, features), None
    if not forms:
        return _from_entries(kernel, x, noise, index, blocks, least_pivot, features)
    profiles = [profile for form in forms for profile in form.profiles]
    parts = [*(profile.coordinates for profile in profiles), *(form.loadings for form in forms)]
    columns = _runs([part.shape[1] for part in parts])
    of_forms = np.hstack([_runs([len(form.profiles) for form in forms]), columns[len(profiles) :]])
    task, between = _task_tables(forms)
    problem = of_forms, columns[: len(profiles)], task, index, blocks, least_pivot
    no_entries = noise.new_empty(0), noise.new_empty(0, 0, dtype=torch.int32)
    sites = torch.cat([*parts, noise[:, None]], dim=1)
    return BlockConditionals.apply(sites, between, features, *no_entries, problem, *(each.nu for each in profiles))


def _runs(sizes: list[int]) -> np.ndarray:
    """Return where each of some runs of these `sizes` starts and ends, `(k, 2)`."""
    edges = np.cumsum([0, *sizes])
    return np.column_stack([edges[:-1], edges[1:]])


def _from_entries(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, blocks: Blocks, least: float, features: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """PyTorch evaluates the kernel for some blocks at a time, and the compiled loops do the algebra."""
    lasts, depths = blocks
    evaluate, size = choose_evaluation(kernel, x, index.shape[1])
    no_forms = np.empty((0, 4), np.int64), np.empty((0, 2), np.int64)

    def solve(some: slice) -> tuple[Tensor, Tensor, Tensor | None]:
        first = lasts[some][0] + 1 - depths[some][0]
        used, local = compact(index[first : lasts[some][-1] + 1], len(x))
        own_blocks = lasts[some] - first, depths[some]
        problem = *no_forms, np.zeros(len(used), np.int64), local, own_blocks, least
        entries = evaluate(kernel, x[used], local[own_blocks[0]])
        own_features = None if features is None else features[used]
        return BlockConditionals.apply(noise[used, None], noise.new_ones(0, 1, 1), own_features, *entries, problem)

    if len(lasts) <= size:
        return solve(slice(None))
    size = math.ceil(len(lasts) / math.ceil(len(lasts) / size))
    parts = [recomputed(solve, slice(start, start + size), kernel) for start in range(0, len(lasts), size)]
    weights, variance, left = zip(*parts, strict=True)
    return torch.cat(weights), torch.cat(variance), None if features is None else torch.cat(left)


def _is_plain(kernel: Kernel, forms: list[RadialForm]) -> bool:
    """Say whether the loops for one profile with one output can take these."""
    if not len(forms) == outputs_of(kernel) == 1:
        return False
    return len(forms[0].profiles) == forms[0].loadings.shape[1] == 1 and forms[0].root is None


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
    """Return the deviance of centred `values` `(n, r)` if one compiled pass finds it and its gradient, or `None`.

    That takes one radial form, one output and one replicate, and saves a third of the time of `conditionals`.
    """
    if not torch.is_grad_enabled() or x.device.type != "cpu" or values.shape[1] > 1 or outputs_of(kernel) > 1:
        return None
    forms = radial_forms(kernel, x)
    if not _is_plain(kernel, forms):
        return None
    coordinates, nu = forms[0].profiles[0]
    return FusedDeviance.apply(coordinates, forms[0].loadings, noise, nu, values, index, least_pivot)


def _blocks(index: np.ndarray, output: np.ndarray) -> Blocks:
    """The runs of terms in which each conditions on the one before and on all that that one does."""
    nested = (index[:-1, 0] < 0) & (np.diff(output[index[:, -1]]) > 0)
    nested[nested] = (index[:-1][nested, 1:] == index[1:][nested, :-1]).all(1)
    lasts = np.flatnonzero(np.r_[~nested, True][: len(index)])
    return lasts, np.diff(lasts, prepend=-1)


class PlainConditionals(torch.autograd.Function):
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
            return by_sites, loops.condition_adjoint(sites, index[start:stop], *profile, *parts, by_sites)

        by_sites, by_nu = _added(in_threads(task, len(index), 6 * index.shape[1] ** 2))
        return *_by_inputs(sites, by_sites, by_nu, nu_shape), None, None


class FusedDeviance(torch.autograd.Function):
    """From the inputs of `PlainConditionals` and one replicate's values to their deviance."""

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
                loops.deviance_with_gradient(sites, column, index[some], *profile, *found),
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


class BlockConditionals(torch.autograd.Function):
    """Any number of forms and outputs, laid out as in `block_loops`."""

    @staticmethod
    def forward(
        ctx: Any,
        sites: Tensor,
        between: Tensor,
        features: Tensor | None,
        entries: Tensor,
        places: Tensor,
        layout: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Blocks, float],
        *nus: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        forms, columns, tasks, index, blocks, least = layout
        found = [value_profile(nu.item()) for nu in nus]
        kinds = np.array([kind for kind, _ in found], np.int64)
        profiles = np.column_stack([columns, kinds, np.array(ctx.needs_input_grad[6:], np.int64)])
        problem = as_array(sites), forms, profiles, tasks, as_array(between), index
        tables, (terms, size) = stacked_tables([table for _, table in found]), index.shape
        results = np.zeros((terms, size - 1)), np.empty(terms), np.empty(terms)
        left = None if features is None else features.new_empty(terms, features.shape[1])
        low_rank, values, by_block = _arrays(features, left), as_array(entries), (as_array(places), *blocks)

        def task(start: int, stop: int) -> None:
            some = (part[start:stop] for part in by_block)
            block_loops.condition(*problem, values, *some, tables, *results, *low_rank)

        in_threads(task, len(blocks[0]), 4 * size * size)
        ctx.problem, ctx.blocks, ctx.nus = problem, blocks, [nu.detach().clone() for nu in nus]
        return *_checked(ctx, *results, least, features, left, entries, places), left

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        sites, _, profiles, _, between, index = ctx.problem
        weights, _, features, left, entries, places = ctx.saved_tensors
        per_term, low_rank = _arrays(weights, *by_outputs[:2]), _arrays(features, left, by_outputs[2])
        values, by_block = as_array(entries), (as_array(places), *ctx.blocks)
        each = [adjoint_profile(nu.item(), needed)[1:] for nu, needed in zip(ctx.nus, profiles[:, 3], strict=True)]
        tables = [stacked_tables([profile[kind] for profile in each]) for kind in range(3)]

        def task(start: int, stop: int) -> tuple[np.ndarray, ...]:
            found = np.zeros(sites.shape), np.zeros(len(profiles)), np.zeros(between.shape), np.zeros(len(values))
            some = (part[start:stop] for part in by_block)
            pulled = np.zeros(low_rank[0].shape)
            block_loops.condition_adjoint(*ctx.problem, values, *some, *tables, *per_term, *found, *low_rank, pulled)
            return *found, pulled

        parts = in_threads(task, len(ctx.blocks[0]), 6 * index.shape[1] ** 2)
        by_sites, by_nus, by_between, by_entries, by_features = map(torch.from_numpy, _added(parts))
        return (
            by_sites,
            by_between,
            None if features is None else by_features,
            by_entries,
            None,
            None,
            *map(torch.full_like, ctx.nus, by_nus.tolist()),
        )


def _arrays(*tensors: Tensor | None) -> list[np.ndarray]:
    """An absent table becomes an empty one, so that the loops are compiled only once."""
    return [np.empty((0, 0)) if tensor is None else as_array(tensor) for tensor in tensors]


def _checked(
    ctx: Any, weights: np.ndarray, variance: np.ndarray, margin: np.ndarray, least: float, *saved: Tensor | None
) -> tuple[Tensor, Tensor]:
    check_pivots(margin.min(initial=1.0), least)
    outputs = torch.from_numpy(weights), torch.from_numpy(variance)
    ctx.save_for_backward(*outputs, *saved)
    return outputs


def _added(by_thread: list[tuple[Any, ...]]) -> list[Any]:
    return [reduce(operator.iadd, parts) for parts in zip(*by_thread, strict=True)]
