"""The groups that rows belong to, and the random intercepts that go with them.

A table holds each label as a number, its code, which depends on nothing but that label. So rows that are read at
different times need no shared list of labels.
"""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ColumnNames, name_rows
from torchgrf.base.errors import Advice
from torchgrf.base.frames import column_names, columns_of, to_array
from torchgrf.base.tasks import MISSING_CODE, code_of, distinct_labels
from torchgrf.data.sites import distinct_rows
from torchgrf.model.field import RandomField


def read_groups(value: Any, x: Tensor, may_be_new: bool = False) -> Tensor | None:
    """Return the codes `(n, c)` of the groups of the rows of `x` `(n, d)`.

    If they `may_be_new`, a row without a label gets a code of its own.
    """
    if value is None:
        return None
    columns = [_codes(column, len(x)) for column in _columns(value)]
    codes = torch.from_numpy(np.stack(columns, axis=1)).to(x.device)
    missing = codes.isnan()
    if len(x) and missing.all(0).any() and not may_be_new:
        raise ValueError(
            f"Column {int(missing.all(0).int().argmax())} of groups is not given, or is empty. Pass its labels."
        )
    if missing.any() and not may_be_new:
        raise ValueError(
            f"groups has no label in {name_rows(missing.any(1))}. Drop those rows, or fill in a label such as 'other'."
        )
    return codes.where(~missing, MISSING_CODE - 2 * torch.arange(len(x)).to(codes)[:, None])


def _columns(value: Any) -> list[Any]:
    if columns := columns_of(value):
        return columns
    if isinstance(value, Mapping | Set | Iterator):
        raise TypeError(f"groups must be a column of labels, or a frame of several; got a {type(value).__name__}.")
    array = to_array(np.array(value, object) if isinstance(value, list | tuple) else value)
    if array.ndim > 2 or 0 in array.shape[1:]:
        raise ValueError(f"groups must be a column of labels, or a frame of several; got shape {array.shape}.")
    return list(array.T) if array.ndim == 2 else [array]


def _codes(column: Any, rows: int) -> np.ndarray:
    array = to_array(column)
    if array.shape not in ((), (rows,)):
        raise ValueError(f"groups must have a label for each of the {rows} rows of x; got {len(array)}.")
    labels, places = distinct_labels(array.reshape(-1))
    return np.broadcast_to(np.array([*map(code_of, labels), np.nan])[places], rows)


def group_names(value: Any, earlier: ColumnNames | None = None) -> dict[str, Any]:
    """Return what `ColumnNames` holds of the groups `value` and of any `earlier` ones: their names and labels."""
    if value is None:
        return {}
    columns, known = _columns(value), (earlier or {}).get("group_labels")
    labels = []
    for column, old in zip(columns, known or [()] * len(columns), strict=True):
        found = distinct_labels(to_array(column).reshape(-1))[0]
        labels.append(tuple(dict.fromkeys([*old, *(label for label in found if label != code_of(label))])))
    return {"groups": earlier.get("groups") if earlier else _names(value), "group_labels": tuple(labels)}


def _names(value: Any) -> tuple[str, ...] | None:
    name = getattr(value, "name", None)
    return column_names(value) or ((name,) if name and isinstance(name, str) else None)


def in_training_order(value: Any, names: tuple[str, ...] | None, count: int, rows: int) -> np.ndarray | None:
    """Return the labels `(rows, count)` of new rows, for a model with `count` columns of groups that have `names`.

    A column that is not given has no labels.
    """
    if not count and value is not None:
        raise ValueError(Advice("groups were given, but the model was fitted without. Leave <groups> out."))
    if not count:
        return None
    columns, found = [] if value is None else _columns(value), _names(value)
    if names and found and (column_names(value) or count > 1):
        if unknown := [name for name in found if name not in names]:
            raise ValueError(f"groups has the column {unknown[0]!r}, but training had {list(names)}. Select those.")
        places = [names.index(name) for name in found]
    elif len(columns) in (0, count):
        places = list(range(len(columns)))
    else:
        raise ValueError(f"groups has {len(columns)} column(s), but the training data had {count}. Pass them all.")
    labels = np.full((rows, count), None)
    for place, column in zip(places, columns, strict=True):
        _codes(column, rows)  # It refuses a column of another length.
        distinct, numbers = distinct_labels(to_array(column).reshape(-1))
        labels[:, place] = np.array([*distinct, None], object)[numbers]
    return labels


@dataclass(frozen=True)
class Effects:
    """The q random intercepts that k points have, in an order that does not depend on that of the points.

    Outputs that have means of their own also have intercepts of their own.
    """

    keys: Tensor  # (q, 4): the replicate, the column of groups, the number of the mean, and the label's code
    places: Tensor  # (k, c), each point's intercepts among those

    @classmethod
    def of(cls, field: RandomField, x: Tensor, groups: Tensor, replicate: Tensor | None = None) -> "Effects":
        """Return those of the points `x` `(k, d)`, which are in `groups` `(k, c)` and in a `replicate` `(k,)`."""
        zeros = groups.new_zeros(len(x))
        mean = x[:, -1].detach() if field.means > 1 else zeros
        column = torch.arange(groups.shape[1]).to(groups)
        parts = (zeros if replicate is None else zeros + replicate)[:, None], column, mean[:, None], groups
        return cls._distinct(torch.stack(torch.broadcast_tensors(*parts), dim=2).flatten(0, 1), groups.shape)

    @classmethod
    def _distinct(cls, keys: Tensor, shape: tuple[int, ...]) -> "Effects":
        first, places = distinct_rows(keys) if len(keys) else np.empty((2, 0), np.int64)
        return cls(keys[first], torch.from_numpy(places).to(keys.device).reshape(shape))

    def __len__(self) -> int:
        return len(self.keys)

    def variance(self, field: RandomField) -> Tensor:
        """Return the prior variance `(q,)` of each intercept."""
        assert field.group_variance is not None
        return field.group_variance.reshape(field.means, -1)[self.keys[:, 2].long(), self.keys[:, 1].long()]

    def design(self) -> Tensor:
        """Return the matrix `(k, q)` that gives each point the sum of its intercepts."""
        return self.keys.new_zeros(len(self.places), len(self)).scatter_(1, self.places, 1.0)

    def among(self, known: "Effects") -> Tensor:
        """Return the place `(q,)` of each of these intercepts among the `known` ones, or -1."""
        both = self._distinct(torch.cat([known.keys, self.keys]), (-1,)).places
        place = both.new_full((len(both),), -1)
        place[both[: len(known)]] = torch.arange(len(known), device=both.device)
        return place[both[len(known) :]]
