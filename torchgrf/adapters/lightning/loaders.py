"""Reading all the rows that a user's loaders yield, each once, without any effect on the training."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten
from torch.utils.data import DataLoader

from torchgrf.adapters.lightning.sampling import Batch, distinct_batches, is_indexed, with_batches
from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import warn
from torchgrf.base.randomness import global_generators_kept
from torchgrf.data.extras import RawData
from torchgrf.data.sites import distinct_rows

_FIELD_DATA = "datamodule=FieldDataModule(x, y)"


def each_loader(given: Any) -> tuple[list[Any], Any]:
    """Return the loaders in a dict or a list of them, and its structure. Anything else is one loader, with `None`."""
    given = getattr(given, "iterables", given)  # Those of a `CombinedLoader`
    parts, structure = tree_flatten(given)
    is_several = isinstance(given, dict) or any(isinstance(part, DataLoader) for part in parts)
    return (parts, structure) if is_several else ([given], None)


def in_order(loader: Any, rank: int = 0, ranks: int = 1) -> Iterable[Any]:
    """Return one rank's batches of the rows that `loader` yields. Unless it `is_indexed`, they come as they come."""
    if is_indexed(loader):
        return with_batches(loader, distinct_batches(loader, rank, ranks))
    return with_batches(loader) if isinstance(loader, DataLoader) else loader


class Reading:
    """One rank's pass over a loader, or over a dict or a list of loaders side by side.

    Attributes:
        keys: The key in the data set of each row that the pass yields, if there is one data set that has keys.
        is_divided: Whether no two ranks read the same rows.
        overlaps: Whether several loaders read one data set.
        was_cut: Whether the pass ended before the loader did.
    """

    def __init__(self, given: Any, rank: int, ranks: int, most: float, remedy: str) -> None:
        """A stream that has no length is read for at `most` so many batches. Any refusal ends with the `remedy`."""
        loaders, self.structure = each_loader(given)
        self.remedy, self.was_cut = remedy, False
        if any(isinstance(loader, Iterator) for loader in loaders):
            raise ValueError(f"The loader can be read only once, so its rows cannot be known. {remedy}")
        self.overlaps = len({id(getattr(loader, "dataset", loader)) for loader in loaders}) < len(loaders)
        self.is_divided = all(map(is_indexed, loaders))
        self.parts = [in_order(loader, rank, ranks) for loader in loaders]
        self.most = math.inf if self.is_divided else max(_length(loader, most) for loader in loaders)
        self.plans = [_batches_of(part) for part in self.parts] if self.is_divided else []
        self.keys = list(itertools.chain(*self.plans[0])) if len(self.plans) == 1 else None

    def align(self) -> None:
        """Give all the loaders one number of batches, where Lightning would repeat the rows of the shorter ones."""
        count = max(map(len, self.plans), default=0)
        for batches in self.plans:
            if sum(map(len, batches)) < count:
                raise self._uneven()
            pieces = [[batch] for batch in batches]
            for _ in range(count - len(batches)):
                own = max(pieces, key=lambda own: sum(map(len, own)) / len(own))
                rows, parts = list(itertools.chain(*own)), len(own) + 1
                own[:] = [rows[start::parts] for start in range(parts)]
            batches[:] = itertools.chain(*pieces)

    def _uneven(self) -> ValueError:
        return ValueError(f"The loaders differ so much in length that rows would have to repeat. {self.remedy}")

    def __iter__(self) -> Iterator[Any]:
        self.align()
        ended = object()
        for number, batches in enumerate(itertools.zip_longest(*self.parts, fillvalue=ended)):
            if number >= self.most:
                self.was_cut = True
                return
            if any(batch is ended for batch in batches):
                raise self._uneven()
            yield batches[0] if self.structure is None else tree_unflatten(batches, self.structure)


def _batches_of(loader: Any) -> list[Batch]:
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def _length(loader: Any, otherwise: float) -> float:
    with suppress(TypeError, NotImplementedError):
        return len(loader) if isinstance(loader, Sized) else otherwise
    return otherwise


def by_key(keys: list[Any] | None, rows: int) -> list[int]:
    """Return the order that puts so many `rows` in that of their data set, if there is one of the `keys` for each."""
    if keys is not None and len(keys) == rows:
        with suppress(TypeError):
            return sorted(range(rows), key=keys.__getitem__)
    return list(range(rows))


def without_repeats(*columns: Tensor) -> list[int]:
    """Return the first of each set of rows that are equal in all `columns` `(n, ...)`, as in a stream that cycles."""
    table = torch.column_stack([column.reshape(len(column), -1).double() for column in columns]).cpu()
    return sorted(distinct_rows(table.nan_to_num(torch.finfo(table.dtype).max))[0].tolist())


def read_training_loaders(trainer: Any) -> tuple[RawData, int]:
    """Return all the rows of the loaders that `trainer` trains on, and the size of a batch on one rank."""
    steps = trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else math.inf
    loaders = [] if trainer.train_dataloader is None else each_loader(trainer.train_dataloader)[0]
    with global_generators_kept():
        parts = [_read(loader, trainer, min(steps, trainer.num_training_batches)) for loader in loaders]
    return _joined([rows for rows, _ in parts]), sum(size for _, size in parts)


def _read(loader: Any, trainer: Any, most: float) -> tuple[RawData, int]:
    reading: Any
    if is_indexed(loader):  # Every rank needs all the rows.
        plan = distinct_batches(loader, trainer.global_rank, trainer.world_size, everyones=True)
        reading, keys = with_batches(loader, plan), list(itertools.chain(*plan))
    else:
        reading, keys = Reading(loader, 0, 1, most, f"Pass {_FIELD_DATA}."), None
    batches = [RawData.read("A training batch", batch) for batch in reading if batch is not None]
    whole = _joined(batches)
    rows = by_key(keys, len(whole.x))
    if keys is None and reading.was_cut:
        warn(f"The loader goes on beyond {len(batches):,} batches, and only those are fitted. Pass {_FIELD_DATA}.")
        rows = without_repeats(as_tensor("x", whole.x, times=True), as_tensor("y", whole.y))
    parts = {name: part[rows] for name, part in vars(whole).items() if part is not None}
    return RawData(**parts), max(len(batch.x) for batch in batches)


def _joined(batches: list[RawData]) -> RawData:
    if not batches or any(batch.y is None for batch in batches):
        raise TypeError(
            f"Training needs a loader whose batches are (x, y), or dicts with the keys x and y, or else {_FIELD_DATA}."
        )
    return RawData(**{name: _concatenated([getattr(batch, name) for batch in batches]) for name in vars(batches[0])})


def _concatenated(parts: list[Any]) -> Any:
    if parts[0] is None:
        return None
    return torch.cat(parts).cpu() if isinstance(parts[0], Tensor) else np.concatenate(parts)
