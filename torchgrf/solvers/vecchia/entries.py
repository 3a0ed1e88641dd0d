"""The covariances within neighbourhoods, for a kernel that only PyTorch can evaluate.

Neighbourhoods overlap, so in few dimensions there are several times fewer distinct pairs of points than entries.
Both ways to evaluate `blocks` `(b, s)` of the points `x` `(n, d)` return flat entries, and where each entry of a
block's triangle is to be found in those, `(b, s (s + 1) / 2)`.

A row of `places` is a block's packed triangle, and holds positions in a flat array of entries. Padding is -1.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import compiled, helper, in_threads
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance
from torchgrf.numerics.simd import LANES
from torchgrf.solvers.vecchia.loops import row_start

Evaluate = Callable[[Kernel, Tensor, np.ndarray], tuple[Tensor, Tensor]]

_MOST_COLUMNS, _MOST_NUMBERS = 7, 200  # Of x and of the kernel's own, up to which its work on a row is slight.
_PAIRED_ENTRIES = 1 << 23  # Of the blocks whose pairs are listed together. More of them overlap more.
PARTNERS = 16  # In a row of pairs


def choose_evaluation(kernel: Kernel, x: Tensor, size: int) -> tuple[Evaluate, int]:
    """Return the quicker way to evaluate blocks of this `size`, and how many of them to give it at once."""
    numbers = sum(part.numel() for part in chain(kernel.parameters(), kernel.buffers()))
    if x.shape[1] <= _MOST_COLUMNS and numbers <= _MOST_NUMBERS:
        return _by_pairs, max(1, _PAIRED_ENTRIES // size**2)
    return _by_squares, max(1, 2 * CHUNK_ENTRIES // size**2)


def _by_squares(kernel: Kernel, x: Tensor, blocks: np.ndarray) -> tuple[Tensor, Tensor]:
    count, size = blocks.shape
    row, column = np.tril_indices(size)
    places = np.arange(0, count * size**2, size**2, dtype=np.int32)[:, None] + (size * row + column).astype(np.int32)
    if (padded := blocks < 0).any():
        places[padded[:, row] | padded[:, column]] = -1
    points = x[np.where(padded, blocks[:, -1:], blocks)]
    return covariance(kernel, points).flatten(), torch.from_numpy(places)


def _by_pairs(kernel: Kernel, x: Tensor, blocks: np.ndarray) -> tuple[Tensor, Tensor]:
    left, right, places = map(torch.from_numpy, _distinct_pairs(blocks, len(x)))
    rows = max(1, CHUNK_ENTRIES // (PARTNERS * x.shape[1]))  # So that the kernel's temporaries stay in the cache.
    pairs = zip(left[:, None].split(rows), right.split(rows), strict=True)
    parts = [covariance(kernel, _rows_of(x, own), _rows_of(x, partners)) for own, partners in pairs]
    return torch.cat(parts).flatten(), places


def _distinct_pairs(blocks: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rows that each pair a point `(r,)` with its partners `(r, PARTNERS)`, and the places of the entries."""
    count, size = blocks.shape
    order = blocks.argsort(axis=1)
    blocks = np.take_along_axis(blocks, order, axis=1)
    starts, occurrences = list_occurrences(blocks, points)
    places = np.full((count, size * (size + 1) // 2), -1, np.int32)

    def pairs_of(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, int]:
        first, end = np.searchsorted(starts, [start, stop])
        room = (starts[end] - starts[first]) * size // PARTNERS + end - first + 1
        left, right = np.empty(room, np.int32), np.empty((room, PARTNERS), np.int32)
        rows = list_pairs(blocks, starts, occurrences, first, end, left, right.ravel(), places)
        return left[:rows], right[:rows], end - first

    lefts, rights, counts = zip(*in_threads(pairs_of, starts[-1], 4 * size), strict=True)
    # Each thread has numbered the pairs of its own points from zero.
    offsets = np.repeat(PARTNERS * np.cumsum([0, *map(len, lefts[:-1])]), counts)
    in_threads(lambda a, b: unsort(places[a:b], blocks[a:b], order[a:b], offsets), count, size * size)
    return np.concatenate(lefts), np.concatenate(rights), places


def _rows_of(x: Tensor, table: Tensor) -> Tensor:
    """The result is stored column by column, since operations along a short last axis are slow."""
    columns = [column.index_select(0, table.flatten()) for column in x.T]
    return torch.stack(columns).T.unflatten(0, table.shape)


@compiled
def list_occurrences(blocks: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where each of the `points` starts `(points + 1,)` in a list of its occurrences in the sorted `blocks`.

    An occurrence is the block, the length of its padding, and the position in it.
    """
    starts = np.zeros(points + 2, np.int64)
    for block in range(len(blocks)):
        for i in range(blocks.shape[1]):
            starts[blocks[block, i] + 2] += blocks[block, i] >= 0
    for point in range(points):
        starts[point + 2] += starts[point + 1]
    occurrences = np.empty((blocks.size, 3), np.int32)
    for block in range(len(blocks)):
        padding = 0
        for i in range(blocks.shape[1]):
            if blocks[block, i] < 0:
                padding += 1
                continue
            row = starts[blocks[block, i] + 1]
            occurrences[row, 0], occurrences[row, 1], occurrences[row, 2] = block, padding, i
            starts[blocks[block, i] + 1] += 1
    return starts[:-1], occurrences


@compiled
def list_pairs(
    blocks: np.ndarray,
    starts: np.ndarray,
    occurrences: np.ndarray,
    first: int,
    end: int,
    left: np.ndarray,
    right: np.ndarray,
    places: np.ndarray,
) -> int:
    """Pair each point from `first` to `end` once with every point up to itself that it meets in the sorted `blocks`.

    A row pairs one point, in `left`, with `PARTNERS` others, in the flat `right`. Returns the number of rows.
    """
    place, used = np.full(end, -1), 0
    for point in range(first, end):
        start = used
        for row in range(starts[point], starts[point + 1]):
            block, i = np.uint64(occurrences[row, 0]), occurrences[row, 2]
            top = np.uint64(row_start(i))  # Unsigned indices need no check for a negative value.
            for j in range(np.uint64(occurrences[row, 1]), np.uint64(i + 1)):
                other = np.uint32(blocks[block, j])
                known = place[other]
                is_new = known < start
                place[other] = places[block, top + j] = known + is_new * (used - known)  # A branch would be slow.
                right[np.uint64(used)] = other
                used += is_new
        while used % PARTNERS:
            right[used] = point
            used += 1
        for row in range(start // PARTNERS, used // PARTNERS):
            left[row] = point
    return used // PARTNERS


@compiled
def unsort(places: np.ndarray, blocks: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> None:
    """Move the `places` of `blocks` that were sorted by `order` back, and add the `offsets` of their rows' points."""
    moved = np.empty(places.shape[1], np.int32)
    for block in range(len(places)):
        for i in range(order.shape[1]):
            row, offset = order[block, i], offsets[max(blocks[block, i], 0)]
            for j in range(i + 1):
                column, place = order[block, j], places[block, np.uint64(row_start(i) + j)]
                moved[np.uint64(row_start(max(row, column)) + min(row, column))] = place + offset * (place >= 0)
        for entry in range(len(moved)):
            places[block, entry] = moved[entry]


@helper
def add_entries(entries: np.ndarray, places: np.ndarray, first: int, skip: int, size: int, matrix: np.ndarray) -> None:
    """Add the entries of eight blocks to the packed `matrix`, which leaves out the first `skip` points of each."""
    for lane in range(min(LANES, len(places) - first)):
        for i in range(size):
            source, target = row_start(skip + i) + skip, row_start(i)
            for j in range(i + 1):
                place = places[first + lane, source + j]
                if place >= 0:
                    matrix[target + j, lane] += entries[place]


@helper
def add_to_entries(row: np.ndarray, places: np.ndarray, first: int, skip: int, i: int, by_entries: np.ndarray) -> None:
    """The transpose of `add_entries` for `row` i, whose diagonal entry is twice what it should be."""
    source = row_start(skip + i) + skip
    for lane in range(min(LANES, len(places) - first)):
        for j in range(i + 1):
            place = places[first + lane, source + j]
            if place >= 0:
                by_entries[place] += row[j, lane] * (0.5 if j == i else 1.0)
