"""The marginal variances of a Vecchia process, and from them the covariances between the outputs at a site.

A point's variance is a sum over its ancestors in the graph. Points stored side by side share most of
theirs, so one sweep serves a group of them.
"""

from typing import Any

import numpy as np
import torch
from numba.cpython.unsafe.numbers import leading_zeros
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array, compiled, helper, in_threads, refuse_second_derivative
from torchgrf.numerics.simd import LANES, load, splat, store, total, vectors

_VECTORS = 4
_GROUP = _VECTORS * LANES
# In a large graph most ancestors have next to no influence. Not following them is ten times faster, and
# moves a variance by about 1e-5 of itself, and its gradient by about 1e-3.
NEGLIGIBLE, _MOST_COMPLETE = 1e-6, 4096
Process = tuple[np.ndarray, Tensor, Tensor]  # A square index `(n, m + 1)`, weights `(n, m)`, shock variances `(n,)`.


def marginal_variances(index: np.ndarray, weights: Tensor, variance: Tensor, first: int = 0) -> Tensor:
    """Variances `(n - first,)` of `propagate(index, weights, shocks)[first:]`, for shocks of `variance` `(n,)`."""
    return _Marginals.apply(index, weights.cpu(), variance.cpu(), first).to(variance.device)


def diagonal(
    index: np.ndarray, weights: np.ndarray, variance: np.ndarray, negligible: float, first: int = 0
) -> np.ndarray:
    """Return `marginal_variances` for arrays, without the ancestors of those whose influence is `negligible`."""
    arrays, out = (index, weights, variance, negligible), np.empty(len(index))
    work = 100 * index.shape[1]
    in_threads(lambda start, stop: _diagonal(*arrays, first + start, first + stop, out), len(index) - first, work)
    return out[first:]


def _negligible(index: np.ndarray) -> float:
    return NEGLIGIBLE if len(index) > _MOST_COMPLETE else 0.0


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, index: np.ndarray, weights: Tensor, variance: Tensor, first: int) -> Tensor:
        ctx.index = index
        ctx.save_for_backward(weights, variance)
        return torch.from_numpy(diagonal(index, as_array(weights), as_array(variance), _negligible(index), first))

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        weights, variance = map(as_array, ctx.saved_tensors)
        by_weights, by_variance = np.zeros(weights.shape), np.zeros(variance.shape)
        _diagonal_adjoint(
            ctx.index, weights, variance, _negligible(ctx.index), as_array(by_result), by_weights, by_variance
        )
        return None, torch.from_numpy(by_weights), torch.from_numpy(by_variance), None


@helper
def _sweep(
    index: np.ndarray,
    weights: np.ndarray,
    first: int,
    stop: int,
    slots: np.ndarray,
    waiting: np.ndarray,
    found: np.ndarray,
    rows: Any,
    negligible: float,
) -> int:
    """Rows `first` to `stop` of B^-1, a lane each. Lists their ancestors, latest first, and counts them.

    An ancestor j whose entries are `negligible` is listed as -1 - j, and not followed.
    Ancestor j's entries start at vector `slots[j]` of `rows`. The caller resets `slots` to -1.
    `waiting` has a bit for each point that is yet to be visited, so that the others cost next to nothing.
    """
    used = count = 0
    for point in range(first, stop):
        slots[point] = used
        waiting[point >> 6] |= 1 << (point & 63)
        for part in range(_VECTORS):
            store(rows, used + part, 0.0)
        rows[used + (point - first) // LANES, (point - first) % LANES] = 1.0
        used += _VECTORS
    word = (stop - 1) >> 6
    while True:
        while word >= 0 and not waiting[word]:
            word -= 1
        if word < 0:
            return count
        bit = 63 - leading_zeros(waiting[word])
        waiting[word] ^= 1 << bit
        point = (word << 6) + bit
        source = slots[point]
        found[count] = point
        count += 1
        size = splat(0.0)
        for part in range(_VECTORS):
            size += load(rows, source + part) * load(rows, source + part)
        if total(size) < negligible * negligible:
            found[count - 1] = -1 - point
            continue
        for j in range(weights.shape[1]):
            parent = index[point, j]
            if parent < 0:
                continue
            if slots[parent] < 0:
                slots[parent] = used
                waiting[parent >> 6] |= 1 << (parent & 63)
                for part in range(_VECTORS):
                    store(rows, used + part, 0.0)
                used += _VECTORS
            target, weight = slots[parent], weights[point, j]
            for part in range(_VECTORS):
                store(rows, target + part, load(rows, target + part) + weight * load(rows, source + part))


@compiled
def _diagonal(
    index: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    negligible: float,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    slots, found = np.full(stop, -1), np.empty(stop, np.int64)
    waiting = np.zeros(stop // 64 + 1, np.int64)
    rows, sums = vectors(stop * _VECTORS), vectors(_VECTORS)
    for first in range(start, stop, _GROUP):
        end = min(first + _GROUP, stop)
        count = _sweep(index, weights, first, end, slots, waiting, found, rows, negligible)
        for k in range(count):
            found[k] = max(found[k], -1 - found[k])
        for part in range(_VECTORS):
            summed = splat(0.0)
            for k in range(count):
                entry = load(rows, slots[found[k]] + part)
                summed += variance[found[k]] * entry * entry
            store(sums, part, summed)
        for k in range(count):
            slots[found[k]] = -1
        for k in range(end - first):
            out[first + k] = sums[k // LANES, k % LANES]


@compiled
def _diagonal_adjoint(
    index: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    negligible: float,
    by_out: np.ndarray,
    by_weights: np.ndarray,
    by_variance: np.ndarray,
) -> None:
    """With w a row of B^-1 and u = B^-1 D w, its variance has gradient w^2 in D and 2 w u' in the weights."""
    size = len(index)
    slots, found = np.full(size, -1), np.empty(size, np.int64)
    waiting = np.zeros(size // 64 + 1, np.int64)
    rows, seeds = vectors(size * _VECTORS), vectors(_VECTORS)
    start = size - len(by_out)
    for first in range(start, size, _GROUP):
        end = min(first + _GROUP, size)
        count = _sweep(index, weights, first, end, slots, waiting, found, rows, negligible)
        for k in range(_GROUP):
            seeds[k // LANES, k % LANES] = by_out[first - start + k] if first + k < end else 0.0
        for k in range(count - 1, -1, -1):
            followed = weights.shape[1] if found[k] >= 0 else 0
            point = found[k] = max(found[k], -1 - found[k])
            for part in range(_VECTORS):
                w = load(rows, slots[point] + part)
                seeded, u = w * load(seeds, part), variance[point] * w
                by_variance[point] += total(seeded * w)
                for j in range(followed):
                    if index[point, j] >= 0:
                        parent = load(rows, slots[index[point, j]] + part)  # By now its w has become u.
                        by_weights[point, j] += 2.0 * total(seeded * parent)
                        u += weights[point, j] * parent
                store(rows, slots[point] + part, u)
        for k in range(count):
            slots[found[k]] = -1


def followed_by(first: Process, second: Process) -> Process:
    """Return one process from two, where the index of `second` numbers its own points after those of `first`."""
    width = max(first[0].shape[1], second[0].shape[1])
    index = [np.pad(part[0], ((0, 0), (width - part[0].shape[1], 0)), constant_values=-1) for part in (first, second)]
    weights = [pad(part[1], (width - part[0].shape[1], 0)).to(second[1]) for part in (first, second)]
    return np.concatenate(index), torch.cat(weights), torch.cat([first[2].to(second[2]), second[2]])


def site_covariances(process: Process, outputs: int, first: int = 0) -> Tensor:
    """Return the covariances `(k, p, p)` at the k whole sites that follow the `first` points."""
    index, weights, variance = process
    if outputs == 1:
        return marginal_variances(index, weights, variance, first)[:, None, None]
    # In units of each shock, so that what counts as negligible does not depend on the units of the outputs.
    unit = variance.detach().sqrt()
    process = index, weights * unit[index[:, :-1]] / unit[:, None], variance / unit.square()
    own = marginal_variances(*process, first).reshape(-1, outputs)
    # The variance of a sum gives the covariance of its two parts, and a sum is one more point of the process.
    pairs, size = np.column_stack(np.triu_indices(outputs, 1)), own.detach().sqrt()
    parts = (first + outputs * np.arange(len(own))[:, None, None] + pairs).reshape(-1, 2)
    sums = np.column_stack([parts, len(index) + np.arange(len(parts))]).astype(np.int32)
    extended = followed_by(process, (sums, 1 / size[:, pairs].flatten(0, 1), own.new_zeros(len(sums))))
    summed = marginal_variances(*extended, len(index)).reshape(len(own), -1)
    cross = (summed - (own / size.square())[:, pairs].sum(2)) / 2 * size[:, pairs].prod(2)
    result = own.diag_embed()
    result[:, pairs[:, 0], pairs[:, 1]] = result[:, pairs[:, 1], pairs[:, 0]] = cross
    unit = unit[first:].reshape(-1, outputs)
    return result * unit[:, :, None] * unit[:, None, :]
