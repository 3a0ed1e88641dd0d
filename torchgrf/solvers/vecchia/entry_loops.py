"""What `block_loops` needs for covariances that PyTorch evaluates: which ones, and where each belongs.

A row of `places` is a block's packed triangle, and holds positions in a flat array of entries. Padding is -1.
"""

import numpy as np

from torchgrf.base.compiling import compiled, helper
from torchgrf.numerics.simd import LANES
from torchgrf.solvers.vecchia.loops import row_start

PARTNERS = 16  # In a row of pairs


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
