"""Dividing sites into blocks, in a way that does not depend on the order of the rows."""

from typing import Any

import numpy as np

from torchgrf.base.errors import check_choice
from torchgrf.base.frames import to_array


def read_partition(value: Any) -> str | np.ndarray:
    """Return `"spatial"`, `"random"`, or a user's labels `(n,)` as block numbers in the labels' sorted order."""
    if isinstance(value, str):
        check_choice("partition, unless it is an array of labels,", value, ("spatial", "random"))
        return value
    labels = np.asarray(given := to_array(value))
    if labels.ndim != 1:
        raise ValueError(f"partition must be 'spatial', 'random' or one label per site; got shape {labels.shape}.")
    try:
        complete, numbers = (labels == labels).all(), np.unique(labels, return_inverse=True)[1]
    except TypeError:
        complete = False
    if not complete or np.ma.is_masked(given):
        raise ValueError("partition has missing or mixed labels. Give every site a number, or every site a name.")
    numbers.flags.writeable = False
    return numbers


def check_labels(partition: str | np.ndarray, sites: int) -> None:
    """Refuse labels that were made for other data."""
    if isinstance(partition, np.ndarray) and len(partition) != sites:
        raise ValueError(f"partition has {len(partition)} labels, but x has {sites} rows; expected one for each.")


def divide(
    partition: str | np.ndarray, coordinates: np.ndarray, labels: np.ndarray, block_size: int, seed: int
) -> list[np.ndarray]:
    """Return the rows of each block. Named partitions make the fewest equal blocks of at most `block_size`.

    Args:
        partition: As `read_partition` returns it.
        coordinates: `(n, d)`, in which spatial blocks are compact.
        labels: `(n, c)`, which tell the rows apart.
    """
    rows, count = np.lexsort(labels.T[::-1]), -(-len(labels) // block_size)
    if isinstance(partition, np.ndarray):
        rows = rows[np.argsort(partition[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(partition[rows])) + 1)
    if partition == "random":
        return np.array_split(np.random.default_rng((seed, 5)).permutation(rows), count)
    return bisect(coordinates, rows, count)


def bisect(coordinates: np.ndarray, rows: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut across the widest side, so that both parts get their share of the `count` blocks."""
    if count == 1:
        return [rows]
    widths = np.ptp(coordinates[rows], axis=0)
    widest = np.argmax(widths >= (1 - 1e-6) * widths.max())  # Rounding must not decide between equal sides.
    rows = rows[np.argsort(coordinates[rows, widest], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return bisect(coordinates, rows[:cut], count // 2) + bisect(coordinates, rows[cut:], count - count // 2)
