"""Frames of pandas, polars and pyarrow, and dates and times, as NumPy floats. None of those libraries is imported."""

import datetime
from typing import Any

import numpy as np

_DAY = 86_400
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_FILL_DAYS = -719_162, 2_932_896  # 0001-01-01 and 9999-12-31
_EXACT_INTEGERS = 2**53


def column_names(value: Any) -> tuple[str, ...] | None:
    """Return a data frame's column names, if it is one and they are all text."""
    names = tuple(value.column_names if _is_arrow_table(value) else _fields(value) or getattr(value, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def in_order_of(name: str, value: Any, expected: tuple[str, ...] | None) -> Any:
    """Return the frame `value` with its columns in the `expected` order. One with other names is taken as it stands."""
    found = column_names(value)
    if not found or not expected or len(found) != len(expected) or len(set(expected)) < len(expected):
        return value
    if set(found) == set(expected):
        return value.select(list(expected)) if _is_arrow_table(value) else value[list(expected)]
    if any(own != other and own in expected for own, other in zip(found, expected, strict=True)):
        raise ValueError(f"{name} has the columns {list(found)}, but the outputs are {list(expected)}. Select those.")
    return value


def _column_to_floats(name: object, column: Any) -> tuple[np.ndarray, list[int]]:
    try:
        return to_floats(column)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in column {name!r}, {error}") from None


def to_floats(value: Any) -> tuple[np.ndarray, list[int]]:
    """Return `value` as a new float64 array with NaN where it is missing, and the columns that held times.

    A time becomes days since 1970 began in UTC, and a duration becomes days. A time without a zone is taken as UTC.
    """
    if (columns := _columns(value)) is not None:
        names = column_names(value) or range(len(columns))
        parts = [_column_to_floats(name, column) for name, column in zip(names, columns, strict=True)]
        matrix = np.stack([part for part, _ in parts], axis=1) if parts else np.empty((len(value), 0))
        return matrix, [number for number, (_, times) in enumerate(parts) if times]
    if hasattr(value, "isna") and value.dtype.kind == "M":  # This is in UTC, where NumPy would get objects.
        value = value.values
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("it holds complex numbers")
    is_time = np.broadcast_to(array.dtype.kind in "mM", array.shape)
    if array.dtype.kind in "mM":
        floats = _days(array)
    elif array.dtype.kind == "O":
        floats = np.array([_from_object(item) for item in array.flat], np.float64).reshape(array.shape)
        is_time = np.array([isinstance(item, _TIMES) for item in array.flat], bool).reshape(array.shape)
    else:
        floats = array.astype(np.float64, order="C")
        check_integers(array, floats)
    if isinstance(value, np.ma.MaskedArray | list | tuple) and array.dtype.kind != "O":
        floats[np.ma.getmaskarray(np.ma.asarray(value))] = np.nan
    return floats, np.flatnonzero(is_time.any(0) if array.ndim == 2 else is_time.any()).tolist()


def check_integers(integers: np.ndarray, floats: np.ndarray) -> None:
    """Refuse `integers` that are so large that different ones have become the same `floats`."""
    large = integers.dtype.kind in "iu" and np.abs(floats).max(initial=0) >= _EXACT_INTEGERS
    if large and len(np.unique(floats)) < len(np.unique(integers)):
        raise ValueError("it holds integers beyond 2^53 that float64 cannot tell apart; subtract an offset or renumber")


def _fields(value: Any) -> tuple[str, ...]:
    return (value.dtype.names or ()) if isinstance(value, np.ndarray) else ()


def _is_arrow_table(value: Any) -> bool:
    return hasattr(type(value), "column_names") and hasattr(type(value), "columns")


def _columns(value: Any) -> list[Any] | None:
    if _is_arrow_table(value):
        return list(value.columns)
    if _fields(value):
        return [np.asarray(value[name]) for name in _fields(value)]
    if hasattr(type(value), "get_columns"):
        return value.get_columns()
    if hasattr(type(value), "iloc") and value.ndim == 2:
        return [column for _, column in value.items()]
    return None


def _days(times: np.ndarray) -> np.ndarray:
    """Whole seconds and the rest are converted apart, so that an instant gives the same float at any resolution."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    coarse = np.datetime_data(times.dtype)[0] in ("Y", "M", "generic")
    rest = 0 if coarse else (times - seconds).astype("m8[ns]").astype(np.int64)
    days = np.where(np.isnat(times), np.nan, (seconds.astype(np.int64) + rest / 1e9) / _DAY)
    if times.dtype.kind == "M" and (codes := np.isin(np.floor(days), _FILL_DAYS)).any():
        raise ValueError(f"it holds the date {seconds[codes].flat[0]}, which usually means missing; drop those rows")
    return days


def _from_object(item: Any) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    if not isinstance(item, _TIMES):
        return float(item)
    if hasattr(item, "to_numpy"):  # Those of pandas, which have nanoseconds.
        item = item.to_numpy()
    elif isinstance(item, datetime.datetime):
        item = np.datetime64(item.replace(tzinfo=None)) - np.timedelta64(item.utcoffset() or datetime.timedelta())
    elif isinstance(item, datetime.date | datetime.timedelta):
        item = np.datetime64(item) if isinstance(item, datetime.date) else np.timedelta64(item)
    return float(_days(np.asarray(item)))
