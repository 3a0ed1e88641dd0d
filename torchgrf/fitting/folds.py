"""The rows that each fold of a cross-validation trains on, and those that it predicts."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count
from torchgrf.base.partition import check_labels, divide, read_partition
from torchgrf.data.holdout import deal_folds
from torchgrf.data.observations import Observations
from torchgrf.data.sites import site_labels

Split = tuple[np.ndarray, np.ndarray]  # Marks the rows `(n,)` to train on, and those to predict.
_FOLDS, _BLOCKS_PER_FOLD = 5, 4


def split_rows(
    data: Observations, folds: int | None, partition: Any, block_size: int | None, seed: int, time: int | None
) -> list[Split]:
    """Return the splits that the arguments of `cross_validate` ask for. `time` is the column of times, if any."""
    check_count("seed", seed)
    name = partition if isinstance(partition, str) else None
    if name is not None:
        check_choice("partition, unless it is labels or a splitter,", name, ("spatial", "random", "forward"))
    if folds is not None:
        check_count("folds", folds, 2)
    if block_size is not None:
        check_count("block_size", block_size, 1)
        if name != "spatial":
            raise ValueError("block_size is for partition='spatial'. Pass that too, or leave it out.")
    if name == "forward":
        return _forward(data, folds or _FOLDS, time)
    if name is None and (pairs := _listed_pairs(data, partition)) is not None:
        if folds is not None:
            raise ValueError("A splitter decides the number of folds itself. Leave folds out.")
        return _marked(pairs, as_array(data.seen_rows))
    fold = assign_folds(data, folds, partition, block_size, seed)
    return [(fold != number, fold == number) for number in range(fold.max() + 1)]


def _forward(data: Observations, folds: int, time: int | None) -> list[Split]:
    """Cut the times into one more run than there are `folds`. Each run but the first is predicted from those before."""
    sites, seen = as_array(data.sites), as_array(data.seen_rows)
    in_order = np.flatnonzero((np.diff(sites, axis=0) >= 0).all(0) & (sites[-1] > sites[0]))
    if time is None and len(in_order) != 1:
        raise ValueError(
            "partition='forward' cannot tell which column of x is the time. Pass a frame in which it holds dates or is "
            "called 'time'. To go by the order of the rows, pass scikit-learn's TimeSeriesSplit() as the partition."
        )
    times = sites[:, in_order[0] if time is None else time]
    distinct = np.unique(times[seen])
    if len(distinct) <= folds:
        raise ValueError(f"{folds} forward folds need more than the {len(distinct)} different times. Use fewer folds.")
    runs = np.array_split(distinct, folds + 1)[1:]
    return [(times < run[0], seen & (times >= run[0]) & (times <= run[-1])) for run in runs]


def _listed_pairs(data: Observations, partition: Any) -> Iterable[Any] | None:
    """Return the pairs of row numbers that a splitter or a list gives, or `None` if the `partition` is labels."""
    if not (hasattr(partition, "split") and hasattr(partition, "get_n_splits")):
        is_list = isinstance(partition, list) and all(
            isinstance(pair, tuple) and np.ndim(pair[0]) for pair in partition
        )
        return partition if is_list or isinstance(partition, Iterator) else None
    options = {}
    if "Group" in type(partition).__name__:  # The others warn if they are given groups.
        if data.groups is None or data.groups.shape[1] != 1:
            raise ValueError(
                f"{type(partition).__name__} needs one column of groups. Pass that, or pass the labels themselves as "
                "the partition."
            )
        options["groups"] = as_array(data.groups[:: data.per_row, 0])
    return partition.split(as_array(data.sites), as_array(data.y[0, :: data.per_row]), **options)


def _marked(pairs: Iterable[Any], seen: np.ndarray) -> list[Split]:
    """Return the splits with these `pairs` of row numbers, among the rows that are marked as `seen` `(n,)`."""
    splits = []
    for pair in pairs:
        training, test = (seen & np.isin(np.arange(len(seen)), rows) for rows in pair)
        if (training & test).any() or not (training.any() and test.any()):
            raise ValueError(
                "Each split needs the numbers of some rows to train on, and of some other rows to predict."
            )
        splits.append((training, test))
    if not splits:
        raise ValueError("partition gave no splits. If it is a generator that has been used up, make it again.")
    return splits


def assign_folds(
    data: Observations, folds: int | None, partition: Any, block_size: int | None, seed: int
) -> np.ndarray:
    """Return each site's fold `(n,)`, whatever the order of the rows; -1 for a site without values."""
    partition, seen = read_partition(partition), data.seen_rows.cpu().numpy()
    check_labels(partition, len(seen))
    labelled = isinstance(partition, np.ndarray)
    rows_differ = data.shape.long or (data.groups is not None and data.outputs == 1)  # Even at one site
    by_row = rows_differ and not labelled and partition == "random"
    located = torch.cat([data.predicted_points, data.y.nansum(0)[:, None]], dim=1) if by_row else data.sites
    _, first, group = np.unique(np.asarray(partition)[seen] if labelled else site_labels(located[seen]), True, True)
    folds = folds or (max(2, len(first)) if labelled else _FOLDS)
    if not labelled and partition == "spatial":
        sites = data.sites[seen][first].cpu().numpy()
        spread = np.where(np.ptp(sites, axis=0) > 0, sites.std(0), 1.0)  # Columns may have any units.
        size = block_size or -(-len(sites) // (_BLOCKS_PER_FOLD * folds))
        block = np.empty(len(sites), np.int64)
        for number, rows in enumerate(divide("spatial", sites / spread, sites, size, seed)):
            block[rows] = number
        group = block[group]
    if (count := group.max() + 1) < folds:
        raise ValueError(
            f"{folds} folds need as many locations, blocks or labels with values; there are {count}. Use fewer folds, "
            "or smaller groups."
        )
    fold = np.full(len(seen), -1)
    fold[seen] = deal_folds(group, folds, np.random.default_rng((seed, 13)))
    return fold
