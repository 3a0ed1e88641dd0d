"""The covariances within neighbourhoods, for a kernel that only PyTorch can evaluate.

Neighbourhoods overlap, so in few dimensions there are several times fewer distinct pairs of points than entries.
Both ways to evaluate `blocks` `(b, s)` of the points `x` `(n, d)` return flat entries, and where each entry of a
block's triangle is to be found in those, `(b, s (s + 1) / 2)`.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import in_threads
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance
from torchgrf.solvers.vecchia.entry_loops import PARTNERS, list_occurrences, list_pairs, unsort

Evaluate = Callable[[Kernel, Tensor, np.ndarray], tuple[Tensor, Tensor]]

_MOST_COLUMNS, _MOST_NUMBERS = 7, 200  # Of x and of the kernel's own, up to which its work on a row is slight.
_PAIRED_ENTRIES = 1 << 23  # Of the blocks whose pairs are listed together. More of them overlap more.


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
