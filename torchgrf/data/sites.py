"""Finding the rows that share a site, whatever the order of the rows."""

import numpy as np
import torch
from torch import Tensor

from torchgrf.kernels.stacked import FEW_OUTPUTS


def count_sites(rows: Tensor, outputs: int) -> int:
    """Return the number of sites that some `rows` `(k,)` belong to, which are numbered as by `Pattern.slots`."""
    return len(rows) if outputs == 1 else len((rows // outputs).unique())


def by_site(rows: np.ndarray, labels: np.ndarray, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Group some `rows` `(k,)`, which are numbered as by `Pattern.slots`, into their u sites.

    Returns each site's positions in `rows` `(u, p)`, -1 for an output that it lacks, and its rows' `labels` `(k, c)`
    side by side, `(u, c p)`.
    """
    sites, site = np.unique(rows // outputs, return_inverse=True)
    table = np.full((len(sites), outputs), -1)
    table[site, rows % outputs] = np.arange(len(rows))
    padded = np.concatenate([labels, np.full((1, labels.shape[1]), np.inf)])
    return table, padded[table].reshape(len(sites), outputs * labels.shape[1])


def packed_sites(rows: np.ndarray, labels: np.ndarray, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Like `by_site`, but only as wide as the fullest site, for many outputs. The sites' labels sort the same way."""
    if outputs <= FEW_OUTPUTS or not len(rows):
        return by_site(rows, labels, outputs)
    order = np.argsort(rows)
    _, starts, site = np.unique(rows[order] // outputs, return_index=True, return_inverse=True)
    place = np.arange(len(rows)) - starts[site]
    table = np.full((len(starts), place.max() + 1), -1)
    table[site, place] = order
    ranks = site_labels(torch.from_numpy(np.column_stack([rows % outputs, labels])))
    return table, np.r_[ranks, np.inf][table]


def site_labels(x: Tensor) -> np.ndarray:
    """Return a number `(n,)` for each row of `x` `(n, d)`, shared by the rows at the same location."""
    points = x.detach().cpu().numpy()
    order = sorted_rows(points)
    ordered, labels = points.take(order, axis=0), np.empty(len(points), np.int64)
    labels[order] = np.cumsum(np.r_[False, (ordered[1:] != ordered[:-1]).any(1)])
    return labels


def sorted_rows(table: np.ndarray) -> np.ndarray:
    """Return the lexicographic order of the rows of `table` `(n, c)`. Only ties need more than the first column."""
    rows = np.argsort(table[:, 0])
    first = table[rows, 0]
    tied = np.r_[False, first[1:] == first[:-1]][: len(rows)]
    tied[:-1] |= tied[1:]
    rows[tied] = rows[tied][np.lexsort(table[rows[tied]].T[::-1])]
    return rows


def distinct_rows(x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row `(u,)` of `x` `(n, d)` at each location, and each row's `site_labels` `(n,)`."""
    labels = site_labels(x)
    return np.unique(labels, return_index=True)[1], labels


def first_at_site(place: np.ndarray, output: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each of k points the first of those that share its site. The arguments are all `(k,)`.

    A site has each `output` at most once. Repeats at one `place` go to further sites, in the order of their `values`.
    """
    order = np.lexsort((values, output, place))
    starts = np.r_[True, (np.diff(place[order]) != 0) | (np.diff(output[order]) != 0)]
    repeat = np.empty_like(order)
    repeat[order] = np.arange(len(order)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    _, first, site = np.unique(repeat * len(place) + place, return_index=True, return_inverse=True)
    return first[site]
