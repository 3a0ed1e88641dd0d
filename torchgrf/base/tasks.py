"""The `task` of each row of data in long format: from numbers or labels to the numbers of outputs."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import name_rows
from torchgrf.base.errors import Advice

Labels = tuple[Any, ...]  # Text or numbers, one for each of the first outputs.
_MOST_NAMED = 5


@dataclass(frozen=True)
class Tasks:
    """Tasks that have been read. Reading them again changes nothing."""

    numbers: Tensor  # (n,), the output of each row
    labels: Labels | None  # `None` if the outputs go by their numbers

    def __getitem__(self, rows: Any) -> "Tasks":
        return Tasks(self.numbers[rows], self.labels)


def read_tasks(task: Any, x: Tensor, outputs: int, labels: Labels | None) -> Tasks | None:
    """Read one task, or one for each row of `x` `(n, d)`.

    If the `labels` are `None`, they are taken from `task`. If they are empty, the outputs go by their numbers alone.
    """
    if task is None:
        return None
    if isinstance(task, Tasks):
        return Tasks(task.numbers.to(x.device), task.labels)
    given, places = _distinct(task, len(x))
    by_number = all(isinstance(label, int) and 0 <= label < outputs for label in given)
    if by_number and all(isinstance(label, str) for label in labels or ()):
        numbers = given
    else:
        labels = _first_labels(task, given, outputs) if labels is None else labels
        known = {label: number for number, label in enumerate(labels or range(outputs))}
        if unknown := [label for label in given if label not in known]:
            raise ValueError(
                f"task has the unknown label {listing(unknown)}; the known ones are {listing(list(known))}. "
                + Advice("Correct it, or <new_task|fit a new field that has an output for it>.")
            )
        numbers = [known[label] for label in given]
    return Tasks(torch.from_numpy(np.array(numbers, np.int64)[places]).to(x.device), labels or None)


def listing(labels: Sequence[Any]) -> str:
    """Return the first few `labels` in words."""
    more = f" and {len(labels) - _MOST_NAMED:,} more" if len(labels) > _MOST_NAMED else ""
    return ", ".join(map(repr, labels[:_MOST_NAMED])) + more


def _distinct(task: Any, rows: int) -> tuple[list[Any], np.ndarray]:
    """Return the different labels in sorted order, and the place `(n,)` of each row's among them."""
    array = np.asarray(task.detach().cpu() if isinstance(task, Tensor) else task)
    array = np.broadcast_to(array, rows) if array.ndim == 0 else array
    if array.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"task must be one label, or one for each of the {rows} rows of x; got shape {array.shape}.")
    array = array.ravel()
    if array.dtype.kind == "O":
        missing = np.array([label is None or str(label) in ("nan", "<NA>", "NaT") for label in array], bool)
    else:
        missing = array != array
    if missing.any():
        raise ValueError(f"task is missing in {name_rows(torch.from_numpy(missing))}. Fill it in, or drop those rows.")
    try:
        labels, places = np.unique(array, return_inverse=True)
    except TypeError:
        raise ValueError("task mixes text and numbers. Give every row a number, or every row a name.") from None
    return [_plain(label) for label in labels], places


def _plain(label: Any) -> Any:
    """Return `label` as text or a number, which files can hold. Whole numbers become integers."""
    if isinstance(label, np.datetime64) or hasattr(label, "isoformat"):
        return str(np.datetime64(label, "s")).removesuffix("T00:00:00")
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, int | float):
        return int(label) if float(label).is_integer() else label
    return str(label)


def _first_labels(task: Any, given: list[Any], outputs: int) -> Labels:
    """A categorical may also list tasks that have no rows."""
    categories = getattr(getattr(task, "dtype", None), "categories", ())
    if len(given) < len(categories) <= outputs:
        given = _distinct(categories, len(categories))[0]
    if len(given) > outputs:
        raise ValueError(
            f"task has {len(given):,} different labels ({listing(given)}), but the kernel has {outputs} output(s). "
            + Advice(f"Use <more_outputs|a kernel with as many, such as Separable(kernel, {len(given)})>.")
        )
    if len(given) < outputs and all(isinstance(label, int) for label in given):
        outside = [label for label in given if not 0 <= label < outputs]
        raise ValueError(
            f"task has the number {listing(outside)}, but the outputs go from 0 to {outputs - 1}; and as labels, its "
            f"{len(given)} values do not name all {outputs} outputs. Correct it, or pass text or a categorical."
        )
    return tuple(given)


def labels_to_tensor(labels: Labels) -> Tensor:
    """Return `labels` as bytes, for a `state_dict`."""
    return torch.tensor(list(json.dumps(labels).encode()), dtype=torch.uint8, device="cpu")


def labels_from_tensor(encoded: Tensor) -> Labels:
    """Undo `labels_to_tensor`."""
    return tuple(json.loads(bytes(encoded.tolist())))
