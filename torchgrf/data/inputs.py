"""Tables as they come, with text, categories and gaps, as the numbers that a field takes."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import BernoulliLikelihood
from torch import Tensor

from torchgrf.base.arrays import ColumnNames, as_tensor, matched_by_name, name_rows, time_label
from torchgrf.base.classes import as_class_numbers, classes_of, text_labels
from torchgrf.base.errors import Advice
from torchgrf.base.frames import (
    column_labels,
    column_names,
    columns_of,
    holds_text,
    is_categorical,
    is_grid,
    to_array,
    to_floats,
)
from torchgrf.base.limits import check_limit
from torchgrf.base.modules import device_of
from torchgrf.base.tasks import MISSING_CODE, code_of, distinct_labels, listing, plain_label
from torchgrf.data.extras import RawData
from torchgrf.kernels.description import measuring_parts
from torchgrf.kernels.radial import RadialKernel, on_sphere
from torchgrf.kernels.structure import structure_of
from torchgrf.model.encoding import Column, Encoding
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.mixed import Mixed
from torchgrf.model.means import ConstantMean, LinearMean
from torchgrf.model.noise import GapNoise, Nugget

INPUTS = ("x", "covariates")
_NUDGE = 2**-0.5 * 1e-9  # Of the spread. It keeps a value that equals the mean from being taken for a gap.
_FEWEST_IDS, _MOST_DISTINCT = 12, 0.8  # The rows, and the share of them, from which different labels are ids.
_MOST_NUMBERED = 20  # Labels, beyond which a column that is mostly numbers is no category.
_MOST_IN_A_MAP = 4  # Columns, among which some with these names are plainly coordinates:
_COORDINATE = re.compile(r"(?i)lon|lng|long|longitude|lat|latitude|east|easting|north|northing|x|y")
_TIME = re.compile(r"(?i)t|(.*[_ .])?(time|date|year|month|week|day|hour)s?")
_ID = re.compile(r"(?i:id|.*[_ .]id|unnamed: 0)|.*[a-z]I[dD]")
DATE = re.compile(r"[0-9]{1,4}([/.-])\w{1,3}\1[0-9]{2,4}|[0-9]{1,2} [^\W\d]{3,} [0-9]{4}|[^\W\d]{3,} [0-9]{1,2}, ")
AMOUNT = re.compile(r"-?[$€£¥] ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]* ?[%$€£¥]|-?[0-9]+[.,][0-9]+ ?[^\W\d]+")  # With a unit


@dataclass(frozen=True)
class Inputs:
    """The columns of a table, each of which is an array `(n,)`."""

    names: tuple[Any, ...]
    arrays: list[np.ndarray]
    declared: list[bool]  # Whether the type of each says that it is a category

    @classmethod
    def read(cls, name: str, value: Any) -> "Inputs | None":
        """Return those of the argument `name`, or `None` if it is a bare array of numbers."""
        if value is None or isinstance(value, Tensor | Inputs):
            return value if isinstance(value, Inputs) else None
        if (columns := columns_of(value)) is not None:
            names = tuple(map(plain_label, column_labels(value) or ()))
        elif is_categorical(value) or holds_text(value):
            array = to_array(np.array(value, object) if isinstance(value, list | tuple) else value)
            columns = list(array.T) if array.ndim == 2 else [value]
            label = getattr(value, "name", None)
            names = tuple(range(len(columns))) if array.ndim == 2 else (label if isinstance(label, str) else name,)
        else:
            return None
        check_limit(name, len(columns), "columns", "Give it a row for each point, or reduce its columns, as by PCA.")
        arrays = list(map(to_array, columns))
        is_table = arrays and all(array.ndim == 1 for array in arrays)
        return cls(names, arrays, list(map(is_categorical, columns))) if is_table else None

    def __getitem__(self, rows: np.ndarray) -> "Inputs":
        return replace(self, arrays=[array[rows] for array in self.arrays])


def encoded(field: RandomField, given: RawData) -> RawData:
    """Return the `given` training data as numbers. The `field` learns how, unless it has seen these columns before."""
    refuse_grids(given)
    if isinstance(given.groups, str):
        raise ValueError(f"groups is one label for all rows. Pass the column itself, as in table[{given.groups!r}].")
    given, known = in_known_order(field, given), field.encoding or Encoding()
    tables = {name: Inputs.read(name, getattr(given, name)) for name in INPUTS}
    learned: dict[str, Any] = {"groups": names} if len(names := column_names(given.groups) or ()) > 1 else {}
    for name, table in tables.items():
        if table is not None and table.names != tuple(column.name for column in getattr(known, name)):
            learned[name] = _learned(name, table, has_constant=isinstance(field.mean, ConstantMean | LinearMean))
    if field.has_classes and given.y is not None:
        learned["classes"] = classes_of(given.y, known.classes)
    elif labels := text_labels(given.y):
        learned["classes"] = _classes(field, labels, known.classes)
    encoding = replace(known, **learned)
    if field.encoding is not None or not encoding.is_plain():
        field.encoding = encoding
    if "x" in learned:
        _allow_for_gaps(field, encoding)
    return RawData(**vars(given) | _as_numbers(field, encoding, given))


def _allow_for_gaps(field: RandomField, encoding: Encoding) -> None:
    """Give the rows with gaps more noise, if the field has one output and a nugget that is left to the data."""
    nugget, noise = field.nugget, encoding.gap_noise()
    is_open = nugget is not None and nugget.waits() and nugget.is_free() and not nugget._priors and field.outputs == 1
    if isinstance(field.noise, GapNoise) or (is_open and noise):
        field.noise = (noise or Nugget()).to(device_of(field))


def in_known_order(field: RandomField, given: RawData) -> RawData:
    """Return the `given` data, where any frame that has the columns that the `field` knows has them in its order."""
    known, ordered = field.encoding or Encoding(), {}
    expected = {name: tuple(column.name for column in getattr(known, name)) for name in INPUTS}
    for name, columns in (expected | {"groups": known.groups}).items():
        if columns and set(column_names(getattr(given, name)) or ()) == set(columns):
            ordered[name] = matched_by_name(name, getattr(given, name), columns)
    return RawData(**vars(given) | ordered)


def encoded_like_training(field: RandomField, given: RawData, training: dict[str, Any]) -> RawData:
    """Return the `given` new rows as numbers.

    If they have the first gaps that the `field` meets, it learns about their columns from the `training` tables.
    """
    refuse_grids(given)
    encoding = field.encoding or Encoding()
    for name in INPUTS:
        table = None if getattr(encoding, name) else Inputs.read(name, getattr(given, name))
        if table and name in training and training[name].shape[1] == len(table.names) and _has_gaps(name, table):
            pairs = zip(table.names, training[name].cpu().numpy().T, strict=True)
            learned: dict[str, Any] = {name: tuple(_of_numbers(*pair) for pair in pairs)}
            encoding = replace(encoding, **learned)
            field.use_encoding(encoding, training["x"])
    return RawData(**vars(given) | _as_numbers(field, encoding, given))


def time_columns(name: str, value: Any) -> tuple[str, ...]:
    """Return a label for each column of the argument `name` that holds times."""
    if (table := Inputs.read(name, value)) is None:
        numbers = [] if value is None or isinstance(value, Tensor) else to_floats(value)[1]
    else:
        candidates = (k for k, array in enumerate(table.arrays) if array.dtype.kind in "mMO" and not table.declared[k])
        numbers = [k for k in candidates if not holds_text(table.arrays[k]) and to_floats(table.arrays[k])[1]]
    return tuple(time_label(name, number) for number in numbers)


def time_column(names: ColumnNames, columns: int) -> int | None:
    """Return the one among so many `columns` of x that says when a row was observed, if their `names` show which."""
    dated = [number for number in range(columns) if time_label("x", number) in (names.get("times") or ())]
    named = [number for number, name in enumerate(names.get("x") or ()) if _TIME.fullmatch(name)]
    found = [number for number in dated if number in named] or dated or named or range(columns)
    return found[0] if len(found) == 1 else None


def refuse_grids(given: RawData) -> None:
    """Refuse a grid of xarray's, whose axes would be taken for rows, columns or replicates."""
    for name in (*INPUTS, "y"):
        if is_grid(getattr(given, name)):
            raise ValueError(
                f"{name} is a gridded xarray object. Flatten it with its coordinates, as in "
                "table = grid.to_dataframe().reset_index(), and pass the columns of that table."
            )


def _has_gaps(name: str, table: Inputs) -> bool:
    """Say whether the `table` of the argument `name`, whose columns are all numbers, lacks any."""
    pairs = zip(table.names, table.arrays, strict=True)
    return any(np.isnan(_numbers(name, *pair)).any() for pair in pairs)


def _is_word(label: Any) -> bool:
    return isinstance(label, str) and any(map(str.isalpha, label))


def _classes(field: RandomField, labels: list[Any], known: tuple[Any, ...]) -> tuple[Any, ...]:
    likelihood = field.likelihood
    if getattr(likelihood, "name", None) != "bernoulli" and not isinstance(likelihood, BernoulliLikelihood):
        remedy = "For two classes, use <two_classes|RandomField(likelihood='bernoulli')>, and for more, 'categorical'."
        if isinstance(likelihood, Mixed):
            remedy = "Beside outputs of other kinds, write two classes as 0 and 1, or as False and True."
        raise TypeError(f"y holds text, such as {max(labels, key=_is_word)!r}. " + Advice(remedy))
    if set(labels) <= set(known):
        return known
    if len(labels) != 2:
        remedy = "Add rows of another" if len(labels) < 2 else "For more, use likelihood='categorical'"
        raise ValueError(f"y needs two classes, but has {listing(labels)}. {remedy}.")
    return tuple(labels)


def _learned(argument: str, table: Inputs, has_constant: bool) -> tuple[Column, ...]:
    columns = []
    for name, array, declared in zip(table.names, table.arrays, table.declared, strict=True):
        if not (declared or holds_text(array)):
            columns.append(_of_numbers(name, numbers := _numbers(argument, name, array)))
            if _ID.fullmatch(str(name)) and len(table.names) > 1 and array.dtype.kind in "iu":
                _refuse_ids(argument, name, len(np.unique(numbers)), len(array), 0.99)
            continue
        labels, places = distinct_labels(array)
        _check_levels(argument, name, labels, int((places >= 0).sum()), declared)
        column = Column(name, is_category=True, gaps=int((places < 0).sum()))
        if argument == "covariates":
            counts = np.bincount(places % (len(labels) + 1), minlength=len(labels) + 1)
            order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            levels, shares = [[*labels, None][k] for k in order], (counts[order] / len(array)).tolist()
            column = replace(column, levels=tuple(levels), shares=tuple(shares), first_effect=int(has_constant))
            has_constant = True  # All the levels together make one.
        columns.append(column)
    return tuple(columns)


def _of_numbers(name: Any, values: np.ndarray) -> Column:
    seen = np.sort(values[np.isfinite(values)])  # Sorted, so that rounding does not depend on the order of the rows.
    mean, spread = (float(seen.mean()), float(seen.std())) if len(seen) else (0.0, 0.0)
    gaps = int(np.isnan(values).sum())
    spread = spread or float(gaps > 0)  # A constant column can still say something by its gaps.
    return Column(name, gaps=gaps, fill=mean + max(_NUDGE * spread, 4 * abs(np.spacing(mean))), spread=spread)


def _check_levels(argument: str, name: Any, labels: list[Any], rows: int, declared: bool) -> None:
    subject, words = f"The column {name!r} of {argument}", [label for label in labels if holds_text([label])]
    if not declared and len(words) > _MOST_NUMBERED and all(AMOUNT.fullmatch(word) for word in words):
        raise TypeError(f"{subject} holds amounts as text, such as {words[0]!r}. Remove the unit, and convert it.")
    if not declared and all(DATE.match(word) for word in words):
        raise TypeError(f"{subject} holds dates as text, such as {words[0]!r}. Convert it with pandas.to_datetime.")
    if not declared and len(labels) > max(_MOST_NUMBERED, 4 * len(words)):
        raise TypeError(f"{subject} holds numbers, but also {listing(words)}. Repair those, or replace them by NaN.")
    _refuse_ids(argument, name, len(labels), rows, _MOST_DISTINCT)
    check_limit(subject, len(labels), "levels", Advice("Pass it as <groups|groups=> instead."))


def _refuse_ids(argument: str, name: Any, distinct: int, rows: int, share: float) -> None:
    if rows >= _FEWEST_IDS and distinct > share * rows:
        raise ValueError(
            f"The column {name!r} of {argument} has {distinct:,} different values in {rows:,} rows, so it is an id or "
            "free text, which says nothing about new rows. Leave it out, or replace free text by an embedding."
        )


def _numbers(argument: str, name: Any, array: np.ndarray) -> np.ndarray:
    with torch.device("cpu"):
        return as_tensor(f"The column {name!r} of {argument}", array, times=True).numpy()


def _as_numbers(field: RandomField, encoding: Encoding, given: RawData) -> dict[str, Any]:
    """Return those of the `given` arguments that the `encoding` changes."""
    found = {} if field.has_classes else {"y": as_class_numbers(given.y, encoding.classes)}
    for name in INPUTS:
        columns = getattr(encoding, name)
        if not columns or (table := Inputs.read(name, getattr(given, name))) is None:
            continue
        if len(table.names) != len(columns):
            raise ValueError(f"{name} has {len(table.names)} columns, but the training data had {len(columns)}.")
        parts = [_values(name, column, array) for column, array in zip(columns, table.arrays, strict=True)]
        if name == "x":
            _check_model(field, columns, parts)
        found[name] = np.column_stack(parts)
    return found


def _values(argument: str, column: Column, array: np.ndarray) -> np.ndarray:
    """Return the numbers `(n,)` or `(n, e)` that stand for the `array` `(n,)` of a `column`."""
    if column.is_category:
        labels, places = distinct_labels(array)
        codes = np.array([*map(code_of, labels), MISSING_CODE])[places]
        if argument == "x":
            return codes
        known = [MISSING_CODE if level is None else code_of(level) for level in column.levels]
        design = codes[:, None] == np.array(known)
        return np.where(design.any(1, keepdims=True), design, column.shares)[:, column.first_effect :]
    values = _numbers(argument, column.name, array)
    if np.isinf(values).any():
        rows = name_rows(torch.from_numpy(np.isinf(values)))
        raise ValueError(f"The column {column.name!r} of {argument} has inf in {rows}. Drop or repair those rows.")
    filled = np.where(np.isnan(values), column.fill, values)
    return np.column_stack([filled, np.isnan(values)]) if argument != "x" and column.gaps else filled


def _check_model(field: RandomField, columns: tuple[Column, ...], values: list[np.ndarray]) -> None:
    """Refuse categories and gaps in x where the `field` would take them for numbers."""
    gaps = {k: own == column.fill for k, (column, own) in enumerate(zip(columns, values, strict=True))}
    gaps = {k: rows for k, rows in gaps.items() if rows.any() and not columns[k].is_category}
    categories = {k for k, column in enumerate(columns) if column.is_category}
    if not (gaps or categories):
        return
    unable = dict.fromkeys(categories if isinstance(field.mean, LinearMean) else (), "a linear mean")
    for part, seen in measuring_parts(field.kernel, len(columns)):
        if on_sphere(part):
            unable |= dict.fromkeys(seen[:2], "a coordinate on the sphere")
        elif not isinstance(part, RadialKernel):
            reads_labels = structure_of(part).task_root is not None
            unable |= dict.fromkeys(set(seen) - categories if reads_labels else seen, f"a {type(part).__name__}")
    for k in sorted(categories & unable.keys()):
        raise ValueError(
            f"The column {columns[k].name!r} of x is a category, but is used by {unable[k]}, which needs numbers. Move "
            "it to covariates, or leave it to Matern or SquaredExponential alone."
        )
    for k, rows in gaps.items():
        if k in unable or is_coordinate(columns[k].name, len(columns)):
            raise ValueError(
                f"The column {columns[k].name!r} of x has no value in {name_rows(torch.from_numpy(rows))}, but "
                f"{unable.get(k, 'a coordinate')} needs one. Drop or repair those rows."
            )


def is_coordinate(name: Any, columns: int) -> bool:
    """Say whether the column `name`, which is one of so many `columns` of x, plainly says where a row lies."""
    return columns == 1 or (columns <= _MOST_IN_A_MAP and _COORDINATE.fullmatch(str(name)) is not None)
