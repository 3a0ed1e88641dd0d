"""Targets that are the labels of classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.lib.recfunctions import unstructured_to_structured
from torch import Tensor

from torchgrf.base.frames import column_names, columns_of, holds_text, to_array
from torchgrf.base.limits import check_limit
from torchgrf.base.tasks import Labels, distinct_labels, listing

_FEW = 20  # Different fractions, that may still be labels


@dataclass(frozen=True)
class Memberships:
    """Classes that have been read. Reading them again changes nothing."""

    weights: Tensor  # (n, c): how often each row counts as each class. A row without a class is all NaN.

    @classmethod
    def read(cls, y: Any, classes: Labels, device: torch.device) -> Tensor:
        """Return the `weights` for the labels `y` `(n,)`, which must be among the `classes`."""
        if isinstance(y, Memberships):
            return y.weights.to(device)
        labels, places = _one_column(y)
        numbers = torch.from_numpy(_numbers(labels, classes)[places]).to(device)[:, None]
        return (numbers == torch.arange(len(classes), device=device)).double() + 0 * numbers


def classes_of(y: Any, known: Labels) -> Labels:
    """Return the sorted labels of a categorical target `y`, unless all of them are among the `known` ones."""
    labels = range(y.weights.shape[1]) if isinstance(y, Memberships) else _one_column(y)[0]
    if (len(known) == len(labels)) if isinstance(y, Memberships) else known and set(labels) <= set(known):
        return known
    if len(labels) < 2:
        raise ValueError(f"y needs at least two classes, but has {listing(labels) or 'none'}. Add rows of another.")
    remedy = "If it holds amounts, use another likelihood."
    if any(isinstance(label, float) for label in labels) and len(labels) > max(_FEW, len(_labels(y)) / 2):
        raise ValueError(f"y has {len(labels):,} different numbers, which do not look like classes. {remedy}")
    check_limit("y", len(labels), "classes", remedy)
    return tuple(labels)


def _one_column(y: Any) -> tuple[list[Any], np.ndarray]:
    if (array := _labels(y)).shape[1:] not in ((), (1,)):
        raise ValueError(f"y must hold one class label for each row, (n,); got shape {array.shape}.")
    return distinct_labels(array.reshape(-1))


def _numbers(labels: list[Any], classes: Labels) -> np.ndarray:
    """Return the number of each of the `labels` among the `classes`, and then NaN."""
    if unknown := [label for label in labels if label not in classes]:
        raise ValueError(f"y has {listing(unknown)}, but the classes are {listing(classes)}. Spell them alike.")
    return np.array([*map(classes.index, labels), np.nan])


def text_labels(y: Any) -> list[Any]:
    """Return the different labels in `y`, sorted, if it holds any text that is not a number."""
    if y is None or not any(map(holds_text, columns_of(y) or [y])):
        return []
    return distinct_labels(_labels(y).reshape(-1))[0]


def as_class_numbers(y: Any, classes: tuple[Any, ...]) -> Any:
    """Return `y` with 0 and 1 in place of the two `classes`, and NaN where it is missing. Numbers stay as they are."""
    if not (classes and text_labels(y)):
        return y
    array = _labels(y)
    labels, places = distinct_labels(array.reshape(-1))
    numbers = _numbers(labels, classes)[places].reshape(array.shape)
    names = column_names(y)
    return unstructured_to_structured(numbers, names=list(names)) if names else numbers


def _labels(y: Any) -> np.ndarray:
    return to_array(np.array(y, object) if isinstance(y, list | tuple) else y)
