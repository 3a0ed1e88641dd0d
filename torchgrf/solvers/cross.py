"""Covariances between two sets of points, on the compiled path where the kernel allows it.

A point is its coordinates and then its loadings. `left` is `(g, a, w)`, and `right` is `(g, w, b)` for whole vectors b.
"""

from functools import reduce
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array, compiled, in_threads
from torchgrf.base.transforms import is_transformed
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, covariance_matrix, in_chunks
from torchgrf.kernels.forms import RadialForm, radial_forms
from torchgrf.kernels.matern import matern_correlation
from torchgrf.kernels.radial import MANY_COORDINATES, squared_distance
from torchgrf.kernels.stacked import unwarped
from torchgrf.numerics.memory import new_empty
from torchgrf.numerics.profiles import adjoint_profile, correlate, evaluate_profile, value_profile
from torchgrf.numerics.simd import LANES, load, lookup, splat, store, total, vectors

_LEAST_COMPILED = 1 << 19  # Entries. Smaller problems are spared the wait for the compiler.
_LEAST_IN_TRAINING = 1 << 14  # The same for a network's features, which come again at every step.
_TILE = 256  # Points that stay in the processor's cache while all the others pass by.
_MOST_FUSED = 16  # Columns of values, beyond which a matrix product is quicker.


def dense_covariance(kernel: Kernel, x1: Tensor, x2: Tensor | None = None) -> Tensor:
    """Return the covariances `(n, k)` between `x1` `(n, d)` and `x2` `(k, d)`, or `x1` itself, by the quickest path."""
    other = x1 if x2 is None else x2
    is_training = x2 is None and x1.requires_grad and not is_transformed()
    least = _LEAST_IN_TRAINING if is_training else _LEAST_COMPILED
    if len(x1) * len(other) >= least and x1.device.type == "cpu" and radial_forms(kernel, x1[:1]):
        padded = cross_covariance(kernel, x1, other, compiled=True)
        return padded[:, : len(other)] if len(other) % LANES else padded
    return covariance_matrix(kernel, x1) if x2 is None else covariance(kernel, x1, x2)


def covariance_times(kernel: Kernel, x: Tensor, data: Tensor, values: Tensor) -> Tensor:
    """Return the covariances between `x` `(k, d)` and `data` `(n, d)` times `values` `(n, r)`, in bounded memory."""
    if _can_fuse(kernel, x, data, values):
        return in_chunks(lambda some: _fused_product(kernel, some, data, values), x.split(CHUNK_ENTRIES), kernel)
    chunks = x.split(rows_at_once(kernel, data))
    return in_chunks(lambda some: dense_covariance(kernel, some, data) @ values, chunks, kernel)


def symmetric_times(kernel: Kernel, x: Tensor, values: Tensor) -> Tensor:
    """Return `covariance_times` between `x` `(n, d)` and itself, from half as many values of the kernel."""
    if not _can_fuse(kernel, x, x, values):
        return covariance_times(kernel, x, x, values)

    def tiled(rows: Tensor) -> np.ndarray:
        return as_array(pad(rows, (0, 0, 0, -len(x) % _TILE)).unflatten(0, (-1, _TILE)).mT)

    def product(points: Tensor, nu: Tensor, dims: int) -> np.ndarray:
        arguments = as_array(points), tiled(points), dims, *value_profile(nu.item()), as_array(values), tiled(values)
        threads = torch.get_num_threads()
        direct, mirrored = np.zeros((threads, *values.shape)), np.zeros(arguments[-1].shape)

        def task(start: int, stop: int) -> None:
            for first in range(start, stop):
                add_both_ways(*arguments, first, threads, direct[first], mirrored)

        in_threads(task, threads, len(x) ** 2)
        return direct.sum(0) + mirrored.transpose(0, 2, 1).reshape(-1, values.shape[1])[: len(x)]

    return torch.from_numpy(sum(product(*factors_of(form)[0]) for form in radial_forms(kernel, x)))


def _can_fuse(kernel: Kernel, x: Tensor, data: Tensor, values: Tensor) -> bool:
    is_large = len(x) * len(data) >= _LEAST_COMPILED and values.shape[1] <= _MOST_FUSED
    needs_grad = torch.is_grad_enabled() and (x.requires_grad or values.requires_grad)
    return is_large and not needs_grad and is_fused(kernel, data)


def is_fused(kernel: Kernel, x: Tensor) -> bool:
    """Say whether compiled loops can multiply by the covariances of points like `x` `(n, d)` without storing them."""
    forms = radial_forms(kernel, x[:: len(x) // 200 + 1]) if x.device.type == "cpu" else []
    is_simple = all(len(form.profiles) == 1 and form.root is None for form in forms)
    return (
        bool(forms) and is_simple and all(form.profiles[0].coordinates.shape[1] <= MANY_COORDINATES for form in forms)
    )


def rows_at_once(kernel: Kernel, data: Tensor) -> int:
    """Return for how many points to find the covariances with `data` `(n, d)` at a time."""
    entries = 4 * _LEAST_COMPILED if len(data) and radial_forms(kernel, data[:1]) else CHUNK_ENTRIES
    return max(64, entries // max(1, len(data)))


def _fused_product(kernel: Kernel, x: Tensor, data: Tensor, values: Tensor) -> Tensor:
    spare, out = -len(data) % LANES, np.zeros((len(x), values.shape[1]))
    columns = as_array(pad(values.T, (0, spare)))

    def add(points: Tensor, nu: Tensor, dims: int) -> None:
        left, right = as_array(points[None, len(data) :]), as_array(pad(points[: len(data)].T, (0, spare))[None])
        rest = right, dims, *value_profile(nu.item()), columns
        in_threads(lambda a, b: add_products(left[:, a:b], *rest, out[a:b]), len(x), 2 * len(data))

    for form in radial_forms(kernel, torch.cat([data, x])):
        add(*factors_of(form)[0])
    return torch.from_numpy(out)


def cross_covariance(kernel: Kernel, x: Tensor, few: Tensor, compiled: bool) -> Tensor:
    """Return the covariances `(n, b)` between `x` `(n, d)` and `few` `(k, d)`. Zeros pad k to b, whole vectors."""
    kernel, both = unwarped(kernel, torch.cat([few, x]))
    count, spare = len(few), -len(few) % LANES
    forms = radial_forms(kernel, both) if compiled and x.device.type == "cpu" and len(x) else []
    if not forms:
        chunks = both[count:].split(max(1, CHUNK_ENTRIES // count))
        return pad(in_chunks(lambda rows: covariance(kernel, rows, both[:count]), chunks, kernel), (0, spare))
    threads, parts = torch.get_num_threads(), []
    for form in forms:
        factors: list[Tensor] = []
        for (points, nu, dims), (coordinates, _) in zip(factors_of(form), form.profiles, strict=True):
            if dims > MANY_COORDINATES:
                table = _by_products(coordinates[count:], coordinates[:count], nu)
                table = table if factors else table * (form.loadings[count:] @ form.loadings[:count].T)
                factors.append(pad(table, (0, spare, 0, -len(x) % threads)))
                continue
            left = pad(points[count:], (0, 0, 0, -len(x) % threads)).unflatten(0, (threads, -1))
            right = pad(points[:count].T, (0, spare)).expand(threads, -1, -1)
            factors.append(RadialTables.apply(left, right, nu, dims).flatten(0, 1))
        parts.append(reduce(torch.mul, factors))
        if form.root is not None and form.task is not None:
            columns = form.root @ pad(form.root[form.task[:count]].T, (0, spare))
            parts[-1] = parts[-1] * columns.index_select(0, pad(form.task[count:], (0, -len(x) % threads)))
    total = sum(parts[1:], parts[0])
    return total if len(total) == len(x) else total[: len(x)]


def _by_products(left: Tensor, right: Tensor, nu: Tensor) -> Tensor:
    """Return the correlations `(a, b)` between very many coordinates, `left` `(a, w)` and `right` `(b, w)`."""
    squared = squared_distance(left, right).contiguous()
    if torch.is_grad_enabled() and (squared.requires_grad or nu.requires_grad):
        return matern_correlation(squared, nu)
    values = squared.numpy().reshape(-1)
    in_threads(lambda start, stop: correlate(values[start:stop], nu.item()), len(values), 2)
    return squared


def factors_of(form: RadialForm) -> list[tuple[Tensor, Tensor, int]]:
    """Return the points `(n, w)`, `nu` and `dims` for `RadialTables` of each profile. The first has the loadings."""
    loadings = [form.loadings, *[torch.ones_like(form.loadings[:, :1])] * (len(form.profiles) - 1)]
    pairs = zip(form.profiles, loadings, strict=True)
    return [(torch.cat([coordinates, own], dim=1), nu, coordinates.shape[1]) for (coordinates, nu), own in pairs]


class RadialTables(torch.autograd.Function):
    """The covariances of one radial profile between two tables of points."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, nu: Tensor, dims: int) -> Tensor:
        ctx.save_for_backward(left, right, nu)
        ctx.dims = dims
        result = new_empty(left, *left.shape[:2], right.shape[2])
        a, b, out, profile = as_array(left), as_array(right), result.numpy(), value_profile(nu.item())
        in_threads(lambda i, j: fill(a[i:j], b[i:j], dims, *profile, out[i:j]), len(a), 2 * out[0].size)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        left, right, nu = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *_differentiable_gradients(left, right, nu, ctx.dims, by_result), None
        a, b, by_out = as_array(left), as_array(right), as_array(by_result)
        by_a, by_b, profile = np.empty(a.shape), np.zeros(b.shape), adjoint_profile(nu.item(), ctx.needs_input_grad[2])

        def task(i: int, j: int) -> float:
            return fill_adjoint(a[i:j], b[i:j], ctx.dims, *profile, by_out[i:j], by_a[i:j], by_b[i:j])

        by_nu = sum(in_threads(task, len(a), 4 * by_out[0].size))
        return torch.from_numpy(by_a), torch.from_numpy(by_b), torch.full_like(nu, by_nu), None


def _differentiable_gradients(
    left: Tensor, right: Tensor, nu: Tensor, dims: int, by_result: Tensor
) -> list[Tensor | None]:
    """Return the gradients of `RadialTables` by PyTorch's operations, which have derivatives of their own."""
    # Views keep the three gradients apart, even if one input was made from another.
    inputs = left, right, nu = [part.view_as(part) for part in (left, right, nu)]
    correlation = matern_correlation(squared_distance(left[..., :dims], right[:, :dims].mT), nu)
    result = correlation * (left[..., dims:] @ right[:, dims:])
    wanted = [part for part in inputs if part.requires_grad]
    found = iter(torch.autograd.grad(result, wanted, by_result, create_graph=True, allow_unused=True))
    return [next(found) if part.requires_grad else None for part in inputs]


@compiled
def fill(left: np.ndarray, right: np.ndarray, dims: int, profile: int, table: np.ndarray, out: np.ndarray) -> None:
    """Write the covariances to `out` `(g, a, b)`."""
    groups, rows, width = left.shape
    steps = right.shape[2] // LANES
    for g in range(groups):
        for i in range(rows):
            for j in range(steps):
                squared, scale = splat(0.0), splat(0.0)
                for axis in range(dims):
                    gap = left[g, i, axis] - load(right, (g * width + axis) * steps + j)
                    squared += gap * gap
                for axis in range(dims, width):
                    scale += left[g, i, axis] * load(right, (g * width + axis) * steps + j)
                store(out, (g * rows + i) * steps + j, scale * evaluate_profile(profile, table, table, squared)[0])


@compiled
def add_products(
    left: np.ndarray, right: np.ndarray, dims: int, profile: int, table: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """For one group, add the covariances times `values` `(c, b)` to `out` `(a, c)`, without storing them."""
    steps = right.shape[2] // LANES
    row = np.empty((1, 1, right.shape[2]))
    for i in range(left.shape[1]):
        fill(left[0, i : i + 1].reshape(1, 1, -1), right, dims, profile, table, row)
        for column in range(len(values)):
            summed = splat(0.0)
            for j in range(steps):
                summed += load(row, j) * load(values, column * steps + j)
            out[i, column] += total(summed)


@compiled
def add_both_ways(
    points: np.ndarray,
    tiles: np.ndarray,
    dims: int,
    profile: int,
    table: np.ndarray,
    values: np.ndarray,
    tiled_values: np.ndarray,
    first: int,
    stride: int,
    direct: np.ndarray,
    mirrored: np.ndarray,
) -> None:
    """Multiply by the covariances of every `stride`th of the `tiles` `(g, w, b)` with the `points` from there on.

    The products go to `direct` `(n, c)`, and those of their mirror images to `mirrored` `(g, c, b)`.
    """
    size, columns = tiles.shape[2], values.shape[1]
    row, steps = np.empty((1, 1, size)), size // LANES
    for g in range(first, len(tiles), stride):
        for i in range(g * size, len(points)):
            fill(points[i : i + 1].reshape(1, 1, -1), tiles[g : g + 1], dims, profile, table, row)
            for column in range(columns):
                summed, start = splat(0.0), (g * columns + column) * steps
                own = values[i, column] if i >= (g + 1) * size else 0.0
                for j in range(steps):
                    summed += load(row, j) * load(tiled_values, start + j)
                    store(mirrored, start + j, load(mirrored, start + j) + own * load(row, j))
                direct[i, column] += total(summed)


@compiled
def fill_adjoint(
    left: np.ndarray,
    right: np.ndarray,
    dims: int,
    profile: int,
    table: np.ndarray,
    slope_table: np.ndarray,
    nu_table: np.ndarray,
    by_out: np.ndarray,
    by_left: np.ndarray,
    by_right: np.ndarray,
) -> float:
    """Write `by_left` and add to `by_right`; return the gradient in nu, if it has a table."""
    groups, rows, width = left.shape
    steps, with_nu = right.shape[2] // LANES, len(nu_table) > 0
    by_squared, by_scale, by_nu = vectors(steps), vectors(steps), splat(0.0)
    for g in range(groups):
        for i in range(rows):
            for j in range(steps):
                squared, scale = splat(0.0), splat(0.0)
                for axis in range(dims):
                    gap = left[g, i, axis] - load(right, (g * width + axis) * steps + j)
                    squared += gap * gap
                for axis in range(dims, width):
                    scale += left[g, i, axis] * load(right, (g * width + axis) * steps + j)
                correlation, slope = evaluate_profile(profile, table, slope_table, squared)
                by_entry = load(by_out, (g * rows + i) * steps + j)
                store(by_squared, j, 2.0 * by_entry * scale * slope)
                store(by_scale, j, by_entry * correlation)
                if with_nu:
                    by_nu += by_entry * scale * correlation * lookup(nu_table, squared)
            for axis in range(width):
                here, pull, first = left[g, i, axis], splat(0.0), (g * width + axis) * steps
                for j in range(steps):
                    there = load(right, first + j)
                    if axis < dims:
                        force = load(by_squared, j) * (here - there)
                        pull += force
                        store(by_right, first + j, load(by_right, first + j) - force)
                    else:
                        pull += load(by_scale, j) * there
                        store(by_right, first + j, load(by_right, first + j) + load(by_scale, j) * here)
                by_left[g, i, axis] = total(pull)
    return total(by_nu)
