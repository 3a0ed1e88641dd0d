"""Reading all that a user's loader holds: each row once, and in the same order on every rank and in every run."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as loading

from torchgrf.data.extras import RawData

# These draw from the whole data set, whatever part of it one pass brings.
_WHOLE = loading.RandomSampler, loading.SequentialSampler, loading.DistributedSampler, loading.WeightedRandomSampler


def training_loader(trainer: Any) -> Any:
    """Return what `trainer` was given to train on, as it was given, or `None`."""
    source = trainer.fit_loop._data_source
    return source.dataloader() if source.is_defined() and source.instance is not None else None


def has_validation_loader(trainer: Any) -> bool:
    """Say whether `trainer` was given anything to validate on while it fits."""
    source = trainer.fit_loop.epoch_loop.val_loop._data_source
    return source.instance is not None and source.is_defined()


def validation_loader(trainer: Any) -> Any:
    """Return the first loader that `trainer` validates on while it fits, or `None`."""
    if not has_validation_loader(trainer):
        return None
    found = trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader()
    found = list(found.values()) if isinstance(found, dict) else found
    return found[0] if isinstance(found, list | tuple) and found and isinstance(found[0], loading.DataLoader) else found


def is_indexed(loader: Any) -> bool:
    """Say whether `loader` is a `DataLoader` whose rows can be read in any order."""
    is_loader = isinstance(loader, loading.DataLoader)
    return is_loader and loader.batch_sampler is not None and not isinstance(loader.dataset, loading.IterableDataset)


def in_order(loader: Any, rank: int = 0, ranks: int = 1) -> Iterable[Any]:
    """Return the batches of `loader` with no row shuffled, dropped or repeated, or one rank's run of them.

    Unless the loader `is_indexed`, they are returned as they come, and all of them.
    """
    if not is_indexed(loader):
        return loader
    rows: Sequence[int]
    if loader.batch_size is None:  # It has a batch sampler of the user's.
        batches = list(loader.batch_sampler)
        rows, size = sorted({int(row) for batch in batches for row in batch}), max(map(len, batches))
    elif isinstance(loader.sampler, _WHOLE):
        rows, size = range(len(loader.dataset)), loader.batch_size
    else:
        rows, size = sorted(set(map(int, getattr(loader.sampler, "indices", loader.sampler)))), loader.batch_size
    batches = [rows[start : start + size] for start in range(0, len(rows), size)]
    return loading.DataLoader(
        loader.dataset,
        batch_sampler=batches[len(batches) * rank // ranks : len(batches) * (rank + 1) // ranks],
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator().manual_seed(rank),  # Otherwise each pass would advance the global one.
    )


def read_loader(loader: Any) -> tuple[RawData, int]:
    """Return all the rows of a `loader` of training data, and the size of its batches."""
    batches = [] if loader is None else [RawData.read("A training batch", batch) for batch in in_order(loader)]
    if not batches or any(batch.y is None for batch in batches):
        raise TypeError(
            "Training needs a loader whose batches are (x, y), or dicts with the keys x and y, or else "
            "datamodule=FieldDataModule(x, y)."
        )
    parts = {name: _concatenated([getattr(batch, name) for batch in batches]) for name in vars(batches[0])}
    return RawData(**parts), len(batches[0].x)


def _concatenated(parts: list[Any]) -> Any:
    if parts[0] is None:
        return None
    return torch.cat(parts).cpu() if isinstance(parts[0], Tensor) else np.concatenate(parts)
