"""The compiled loops as functions that autograd can differentiate once."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array, in_threads, refuse_second_derivative
from torchgrf.numerics.jitter import check_pivots
from torchgrf.protocol.objective import deviance
from torchgrf.solvers.vecchia import adjoint_loops, block_loops, loops
from torchgrf.solvers.vecchia.profiles import adjoint_profile, stacked_tables, value_profile

Blocks = tuple[np.ndarray, np.ndarray]  # The last term of each, and its number of terms.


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
            return by_sites, adjoint_loops.condition_adjoint(sites, index[start:stop], *profile, *parts, by_sites)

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
            pulled = None if features is None else np.zeros(features.shape)
            block_loops.condition_adjoint(*ctx.problem, values, *some, *tables, *per_term, *found, *low_rank, pulled)
            return found if pulled is None else (*found, pulled)

        parts = in_threads(task, len(ctx.blocks[0]), 6 * index.shape[1] ** 2)
        by_sites, by_nus, by_between, by_entries, *pulled = map(torch.from_numpy, _added(parts))
        by_features = pulled[0] if pulled else None
        return (
            by_sites,
            by_between,
            by_features,
            by_entries,
            None,
            None,
            *map(torch.full_like, ctx.nus, by_nus.tolist()),
        )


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
