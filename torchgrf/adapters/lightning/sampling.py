"""Which rows a `DataLoader` yields, found by drawing from a copy of its own sampler, whatever kind that is."""

import copy
import hashlib
import itertools
import pickle
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, IterableDataset

from torchgrf.base.randomness import global_generators_kept
from torchgrf.base.sharding import gathered, rank_count, sharded

Batch = list[Any]  # The keys of some rows in a data set
# In draws for each row that has been found. The search ends after so many that bring nothing new, or so many in all.
_PATIENCE, _MOST_DRAWS = 20, 100


def is_indexed(loader: Any) -> bool:
    """Say whether `loader` is a `DataLoader` that asks its data set for batches of rows by their keys."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    if not isinstance(loader.dataset, Sized) or isinstance(_sampler(loader), Iterator):
        return False
    with global_generators_kept():
        return loader.batch_sampler is not None or isinstance(next(iter(_copied_sampler(loader)), None), list)


def distinct_batches(loader: DataLoader, rank: int, ranks: int, everyones: bool = False) -> list[Batch]:
    """Return batches in which each row that `loader` yields stands once.

    Ranks that have the same data set pool their draws. Each gets the rows that it drew first, or else `everyones`.
    """
    with sharded(ranks > 1), sharded(_have_one_data_set(loader)), global_generators_kept(seed=0):
        batches = [batch for owner, batch in _first_draws(loader, rank) if everyones or owner == rank]
    if loader.batch_size is None:  # The sampler chose what goes together, perhaps by length.
        return batches
    return list(_cut(itertools.chain(*batches), loader.batch_size))


def with_batches(loader: DataLoader, batches: list[Batch] | None = None) -> DataLoader:
    """Return a copy of `loader` that yields these `batches`, or its own. Reading it leaves `loader` undisturbed."""
    twin = copy.copy(loader)
    vars(twin).update(generator=None, persistent_workers=False)
    if batches is not None:
        vars(twin)["sampler" if loader.batch_sampler is None else "batch_sampler"] = batches
    return twin


def is_augmented(loader: DataLoader) -> bool:
    """Say whether `loader` gives other values each time that it reads the same rows."""
    return len(set(_digests(loader, 2 * _first_batches(loader)))) > 1


def _first_draws(loader: Any, rank: int) -> Iterator[tuple[int, Batch]]:
    """Yield the rows of each batch that have not been drawn before, with the rank that drew them, pass after pass."""
    sampler, found = _copied_sampler(loader), set[Any]()
    draws = draws_at_last_find = 0
    for epoch in itertools.count(1):
        passes = gathered((rank, list(_one_pass(loader, sampler))))
        # The ranks take turns to go first, so that they share the work even if they all draw the same batches.
        turns = [
            (number, (place - number) % len(passes), owner, batch)
            for place, (owner, batches) in enumerate(passes)
            for number, batch in enumerate(batches)
        ]
        for _, _, owner, batch in sorted(turns):
            draws += len(batch)
            if new := [row for row in dict.fromkeys(batch) if row not in found]:
                found.update(new)
                draws_at_last_find = draws
                yield owner, new
        has_settled = draws - draws_at_last_find >= _PATIENCE * len(found) or draws >= _MOST_DRAWS * len(found)
        if has_settled or not turns or len(found) >= len(loader.dataset):
            return
        # Ranks divide the rows anew in each epoch, and may drop a few each time. Lightning starts one like this.
        for part in (sampler, getattr(sampler, "sampler", None)) if rank_count() > 1 else ():
            getattr(part, "set_epoch", lambda epoch: None)(epoch)


def _sampler(loader: DataLoader) -> Any:
    """With a `batch_size` it is the sampler of single rows, from which no last batch has been dropped."""
    return loader.sampler if loader.batch_size or loader.batch_sampler is None else loader.batch_sampler


def _copied_sampler(loader: DataLoader) -> Any:
    """A sampler may have a position or a generator of its own, which training goes on from."""
    with suppress(TypeError, RuntimeError, pickle.PicklingError):
        return copy.deepcopy(_sampler(loader), {id(loader.dataset): loader.dataset})
    return copy.copy(_sampler(loader))


def _one_pass(loader: Any, sampler: Any) -> Iterator[Batch]:
    """Yield the batches of one pass over `sampler`, which is cut short if it seems to have no end."""
    draws = 0
    for batch in _cut(sampler, loader.batch_size) if loader.batch_size else sampler:
        yield [row.item() if isinstance(row, Tensor | np.generic) else row for row in batch]
        if (draws := draws + len(batch)) > _MOST_DRAWS * len(loader.dataset):
            return


def _cut(rows: Iterable[Any], size: int) -> Iterator[Batch]:
    rest = iter(rows)
    while batch := list(itertools.islice(rest, size)):
        yield batch


def _first_batches(loader: DataLoader) -> list[Batch]:
    """Return the first batch in a list, which is empty if there is none."""
    with global_generators_kept(seed=0):
        return list(itertools.islice(_one_pass(loader, _copied_sampler(loader)), 1))


def _have_one_data_set(loader: Any) -> bool:
    """Say whether a key means the same row on all ranks, to judge by the first rank's first batch."""
    if rank_count() == 1 or len(set(gathered(len(loader.dataset)))) > 1:
        return False
    return len(set(gathered(_digests(loader, gathered(_first_batches(loader))[0])))) == 1


def _digests(loader: DataLoader, batches: list[Batch]) -> tuple[bytes, ...]:
    """Return a digest of the arrays in each of these `batches`."""
    found = []
    with global_generators_kept(seed=0):
        for batch in with_batches(loader, batches):
            arrays = [part.tolist() for part in tree_leaves(batch) if isinstance(part, Tensor | np.ndarray)]
            found.append(hashlib.sha256(pickle.dumps(arrays)).digest())
    return tuple(found)
