"""Targets that are the names of two classes."""

from typing import Any

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from torchgrf.base.frames import column_names, columns_of, holds_text, to_array
from torchgrf.base.tasks import distinct_labels, listing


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
    if unknown := [label for label in labels if label not in classes]:
        raise ValueError(f"y has {listing(unknown)}, but the classes are {listing(classes)}. Spell them alike.")
    numbers = np.array([*map(classes.index, labels), np.nan])[places].reshape(array.shape)
    names = column_names(y)
    return unstructured_to_structured(numbers, names=list(names)) if names else numbers


def _labels(y: Any) -> np.ndarray:
    return to_array(np.array(y, object) if isinstance(y, list | tuple) else y)
