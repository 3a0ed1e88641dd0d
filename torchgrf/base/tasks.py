"""The labels of outputs, as a `task` or the columns of a frame give them, and the numbers that they stand for."""

import datetime
import functools
import hashlib
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ColumnNames, ValueShape, name_rows
from torchgrf.base.errors import Advice
from torchgrf.base.frames import column_labels, declared_categories, to_array
from torchgrf.base.limits import NOT_AN_ID, check_limit

Labels = tuple[Any, ...]  # Text or numbers, one for each of the first outputs.
_MOST_NAMED = 5
_EXACT = 2**53  # Whole numbers below this are their own codes.
MISSING_CODE = -float(_EXACT)  # No label has it, or any below it.
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


class ColumnLabels(tuple[Any, ...]):
    """Labels that came from the columns of a table, whose outputs may also be asked for by number."""


@dataclass(frozen=True)
class Tasks:
    """Tasks that have been read. Reading them again changes nothing."""

    numbers: Tensor  # (n,), the output of each row
    labels: Labels | None  # `None` if the outputs go by their numbers

    def __getitem__(self, rows: Any) -> "Tasks":
        return Tasks(self.numbers[rows], self.labels)


def read_tasks(task: Any, x: Tensor, outputs: int, labels: Labels | None, earlier: Labels = ()) -> Tasks | None:
    """Read one task, or one for each row of `x` `(n, d)`.

    If the `labels` are empty, the outputs go by their numbers alone. If they are `None`, they are taken from `task`,
    unless it names any of the `earlier` labels, which the columns of other data gave to the outputs.
    """
    if task is None:
        return None
    if isinstance(task, Tasks):
        return Tasks(task.numbers.to(x.device), task.labels)
    given, places = _distinct(task, len(x))
    if labels is None and not set(map(_spelled, given)).isdisjoint(map(_spelled, earlier)):
        labels = ColumnLabels(earlier)
    if _are_numbers(given, outputs, labels or ()):
        numbers = given
    else:
        labels = _first_labels(task, given, outputs) if labels is None else labels
        known = {label: number for number, label in enumerate(labels or range(outputs))}
        if unknown := [label for label in given if label not in known]:
            if set(map(_spelled, unknown)) <= set(map(_spelled, known)):
                raise ValueError(f"task has {listing(unknown)}, but the labels are {listing(list(known))}. Pass those.")
            raise ValueError(
                f"task has the unknown label {listing(unknown)}; the known ones are {listing(list(known))}. "
                + Advice("Correct it, or <new_task|fit a new field that has an output for it>.")
            )
        numbers = [known[label] for label in given]
    return Tasks(torch.from_numpy(np.array(numbers, np.int64)[places]).to(x.device), unless_numbers(labels, outputs))


def unless_numbers(labels: Labels | None, outputs: int) -> Labels | None:
    """Return `labels` as a plain tuple, or `None` if they say no more than the numbers of the outputs do."""
    return tuple(labels) if labels and labels != tuple(range(outputs)) else None


def _are_numbers(given: list[Any], outputs: int, labels: Labels) -> bool:
    """Say whether the `given` tasks are the numbers of outputs. It is refused if they may as well be `labels`."""
    if not all(isinstance(task, int) and 0 <= task < outputs for task in given):
        return False
    if numeric := [label for label in labels if not isinstance(label, str)]:
        return isinstance(labels, ColumnLabels) and not any(label in range(outputs) for label in numeric)
    spelled = {_spelled(label): label for number, label in enumerate(labels) if _spelled(label) != number}
    if unclear := [task for task in given if task in spelled]:
        raise ValueError(
            f"task has the number {unclear[0]}, which may mean the task {spelled[unclear[0]]!r} or the output with "
            f"that number. The labels are text ({listing(labels)}), so pass text."
        )
    return True


@functools.lru_cache(maxsize=1 << 14, typed=True)
def _spelled(label: Any) -> Any:
    """Return the number, the truth value or the instant that `label` spells, or else the label."""
    text = str(label)
    with suppress(InvalidOperation):
        return number if (number := Decimal(text)).is_finite() else label
    with suppress(ValueError):
        return plain_label(datetime.datetime.fromisoformat(text))
    return {"false": 0, "true": 1}.get(text.lower(), label)


def output_labels(y: Any, expected: Labels | None = None) -> Labels | None:
    """Return the labels of the columns of `in_order_of(y, expected)`, if it has any."""
    return tuple(expected or ()) if _order("y", y, expected) else _plain_columns(y) or None


def _plain_columns(frame: Any) -> Labels:
    labels = column_labels(frame) or ()
    if labels and all(isinstance(label, tuple) for label in labels):  # A pivot may add levels that say nothing.
        levels = [level for level in zip(*labels, strict=False) if len(set(level)) > 1]
        labels = levels[0] if len(levels) == 1 else ()
    return tuple(map(plain_label, labels))


def saved_output_labels(names: ColumnNames, shape: ValueShape) -> Labels | None:
    """Return the labels of the outputs among the `names` of data that have this `shape`, if those are wide."""
    return None if shape.long or shape.outputs == 1 else names.get("y")


def in_order_of(name: str, value: Any, expected: Labels | None) -> Any:
    """Return the columns of the frame `value` in the `expected` order. One with other labels stays as it is."""
    order = _order(name, value, expected)
    return to_array(value)[:, order] if order and order != sorted(order) else value


def _order(name: str, value: Any, expected: Labels | None) -> list[int] | None:
    """Return the column of `value` that has each `expected` label, or `None` if they must be taken as they stand."""
    if not expected or len(found := _plain_columns(value)) < len(expected):
        return None
    own, wanted = found, expected
    if set(found).isdisjoint(expected):  # Some libraries turn a number into text when it heads a column.
        own, wanted = tuple(map(_spelled, found)), tuple(map(_spelled, expected))
    column = {label: number for number, label in enumerate(own)}
    if len(set(wanted)) < len(wanted):
        return None
    if len(own) == len(wanted) and set(own) == set(wanted):
        return [column[label] for label in wanted]
    is_in_place = all(column.get(label, number) == number for number, label in enumerate(wanted))
    if is_in_place or found == tuple(range(len(found))):
        return None
    raise ValueError(f"{name} has the columns {list(found)}, but the outputs are {list(expected)}. Select those.")


def listing(labels: Sequence[Any], spell: Callable[[Any], str] = repr) -> str:
    """Return the first few `labels` in words."""
    more = f" and {len(labels) - _MOST_NAMED:,} more" if len(labels) > _MOST_NAMED else ""
    return ", ".join(map(spell, labels[:_MOST_NAMED])) + more


def _distinct(task: Any, rows: int) -> tuple[list[Any], np.ndarray]:
    """Return the different labels in sorted order, and the place `(n,)` of each row's among them."""
    given = to_array(task)
    if given.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(f"task must be one label, or one for each of the {rows} rows of x; got shape {given.shape}.")
    labels, places = distinct_labels(given.reshape(-1))
    places = np.broadcast_to(places, rows)
    if (missing := places < 0).any():
        raise ValueError(f"task is missing in {name_rows(torch.from_numpy(missing))}. Fill it in, or drop those rows.")
    if len({isinstance(label, str) for label in labels}) > 1:
        raise ValueError("task mixes text and numbers. Give every row a number, or every row a name.")
    return labels if rows else [], places


def distinct_labels(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Return the different `plain_label`s in `column` `(n,)`, sorted, and each row's place among them, or -1."""
    array, missing = np.asarray(column), np.ma.getmaskarray(column)
    if array.dtype.kind == "O":
        missing = missing | np.array([label is None or str(label) in ("nan", "<NA>", "NaT") for label in array], bool)
    else:
        missing = missing | (array != array)
    present, places = array[~missing], np.full(len(array), -1)
    try:
        labels, places[~missing] = np.unique(present, return_inverse=True)
    except TypeError:  # Text beside numbers, which then come first.
        plain = list(map(plain_label, present))
        labels = np.array(sorted(set(plain), key=lambda label: (isinstance(label, str), label)), object)
        number = {label: place for place, label in enumerate(labels)}
        places[~missing] = [number[label] for label in plain]
    return [plain_label(label) for label in labels], places


def plain_label(label: Any) -> Any:
    """Return `label` as text or a number, which files can hold. Whole numbers become integers, and times are in UTC."""
    if getattr(label, "tzinfo", None) and isinstance(label, datetime.datetime):
        label = label.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(label, np.datetime64 | datetime.date):
        text = str(np.asarray(label, "M8[us]")).removesuffix(".000000")
        return text.removesuffix("T00:00:00")
    if isinstance(label, np.timedelta64):
        label = label.astype("m8[us]")
    elif hasattr(label, "to_pytimedelta"):
        label = label.to_pytimedelta()
    label = label.item() if isinstance(label, np.generic | Tensor) else label
    if isinstance(label, int | float):
        return int(label) if float(label).is_integer() else label
    return str(label)


def code_of(label: Any) -> float:
    """Return the code of a `plain_label`, which depends on nothing else. A whole number is its own, also as text."""
    if isinstance(label, float) or (isinstance(label, int) and abs(label) < _EXACT) or _WHOLE.fullmatch(str(label)):
        return float(label)
    digest = hashlib.sha256(str(label).encode(errors="surrogatepass")).digest()
    return float(int.from_bytes(digest) % _EXACT)


def _first_labels(task: Any, given: list[Any], outputs: int) -> Labels:
    """A categorical may also list tasks that have no rows."""
    check_limit("task", len(given), "tasks", NOT_AN_ID)
    categories = declared_categories(task)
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
