"""Frames and their columns, of any library that narwhals knows, as NumPy arrays. Dates and times become days."""

import datetime
import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow
from torch import Tensor

_DAY = 86_400
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_FILL_DAYS = -719_162, 2_932_896  # 0001-01-01 and 9999-12-31
_EXACT_INTEGERS = 2**53


def _wrapped(value: Any) -> Any:
    """Return a frame or a column as narwhals has it, and anything else as it is.

    Narwhals takes whole tables with distinct column names, and their columns, so lesser forms are made into those.
    """
    pandas, arrow = get_pandas(), get_pyarrow()
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        value = pandas.Series(value)
    elif pandas and isinstance(value, pandas.DataFrame):
        value = value.set_axis(list(map(str, range(value.shape[1]))), axis=1)
    elif arrow and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    elif arrow and isinstance(value, arrow.Table | arrow.RecordBatch):
        value = arrow.table(value.columns, names=list(map(str, range(value.num_columns))))
    return nw.from_native(value, pass_through=True, eager_only=True, allow_series=True)


def column_labels(value: Any) -> tuple[Any, ...] | None:
    """Return the label of each column, of whatever kind, if `value` is a frame or an array of records."""
    if isinstance(value, np.ndarray):
        return value.dtype.names
    if isinstance(value, Tensor) or not isinstance(_wrapped(value), nw.DataFrame):
        return None
    return tuple(value.column_names if hasattr(type(value), "column_names") else value.columns)


def column_names(value: Any) -> tuple[str, ...] | None:
    """Return a frame's column names, if it is one and they are all text."""
    names = column_labels(value)
    return names if names and all(isinstance(name, str) for name in names) else None


def columns_of(value: Any) -> list[Any] | None:
    """Return the columns of `value`, if it is a frame or an array of records."""
    if column_labels(value) is None:
        return None
    if isinstance(value, np.ndarray):
        return [value[name] for name in value.dtype.names or ()]
    return list(_wrapped(value).iter_columns())


def to_array(value: Any) -> np.ndarray:
    """Return any array, column or frame as a NumPy array. It is a masked one if it has entries that are missing."""
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy()
    if columns := columns_of(value):
        return np.ma.stack([to_array(column) for column in columns], axis=1)
    if not isinstance(column := _wrapped(value), nw.Series):
        return np.ma.asarray(value) if isinstance(value, np.ma.MaskedArray | list | tuple) else np.asarray(value)
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if not column.null_count():
        return column.to_numpy()
    # Each library has ways of its own to hand a null to NumPy, and some of them lose it.
    present = column.drop_nulls().to_numpy()
    array = np.ma.masked_array(np.zeros(len(column), present.dtype), True)
    array[~column.is_null().to_numpy()] = present
    return array


def select_columns(frame: Any, names: tuple[str, ...]) -> Any:
    """Return the columns of `frame` that have these `names`, in that order."""
    return frame.select(list(names)) if hasattr(type(frame), "select") else frame[list(names)]


def is_categorical(value: Any) -> bool:
    """Say whether the type of a column makes it a category. Numbers that are declared to have an order are none."""
    if not isinstance(column := _wrapped(value), nw.Series) or not isinstance(column.dtype, nw.Categorical | nw.Enum):
        return False
    return not nw.is_ordered_categorical(column) or to_array(column).dtype.kind not in "iuf"


def holds_text(value: Any) -> bool:
    """Say whether an array or a column holds any text that does not spell a number, as a code such as 007 does not."""
    if isinstance(value, Tensor):
        return False
    try:
        array = to_array(value)
    except (TypeError, ValueError, RuntimeError):  # Reading it as numbers will say what is wrong.
        return False
    try:
        items = np.ma.compressed(array) if array.dtype.kind in "OUST" else ()
        for text in {item for item in items if isinstance(item, str | bytes)}:
            float(text)
            if re.fullmatch("0[0-9]+", str(text)):
                return True
    except ValueError:
        return True
    return False


def is_grid(value: Any) -> bool:
    """Say whether `value` is a data set of xarray's, or an array whose places lie along several of its axes."""
    if not type(value).__module__.startswith("xarray."):
        return False
    axes = [name for name in value.dims if name in value.coords and value.coords[name].dtype.kind == "f"]
    return type(value).__name__ == "Dataset" or len(axes) > 1


def declared_categories(value: Any) -> Any:
    """Return the levels that the type of a column lists, whether or not any row has them."""
    if not isinstance(column := _wrapped(value), nw.Series):
        return ()
    if isinstance(column.dtype, nw.Enum):
        return column.dtype.categories
    has_own_levels = isinstance(column.dtype, nw.Categorical) and column.implementation.is_pandas_like()
    return column.cat.get_categories() if has_own_levels else ()


def to_floats(value: Any) -> tuple[np.ndarray, list[int]]:
    """Return `value` as a new float64 array with NaN where it is missing, and the columns that held times.

    A time becomes days since 1970 began in UTC, and a duration becomes days. A time without a zone is taken as UTC.
    """
    if (columns := columns_of(value)) is not None:
        names = column_names(value) or range(len(columns))
        parts = [_column_to_floats(name, column) for name, column in zip(names, columns, strict=True)]
        matrix = np.stack([part for part, _ in parts], axis=1) if parts else np.empty((len(value), 0))
        return matrix, [number for number, (_, times) in enumerate(parts) if times]
    masked = to_array(value)
    array, missing = np.asarray(masked), np.ma.getmask(masked)
    if array.dtype.kind == "c":
        raise TypeError("it holds complex numbers")
    is_time = np.broadcast_to(array.dtype.kind in "mM", array.shape)
    if array.dtype.kind in "mM":
        floats = _days(array)
    elif array.dtype.kind == "O":
        floats = np.array([_from_object(item) for item in array.flat], np.float64).reshape(array.shape)
        is_time = np.array([_is_time(item) for item in array.flat], bool).reshape(array.shape)
    else:
        floats = array.astype(np.float64, order="C")
        check_integers(array, floats)
    floats[missing] = np.nan
    return floats, np.flatnonzero(is_time.any(0) if array.ndim == 2 else is_time.any()).tolist()


def _column_to_floats(name: object, column: Any) -> tuple[np.ndarray, list[int]]:
    try:
        return to_floats(column)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in column {name!r}, {error}") from None


def check_integers(integers: np.ndarray, floats: np.ndarray) -> None:
    """Refuse `integers` that are so large that different ones have become the same `floats`."""
    large = integers.dtype.kind in "iu" and np.abs(floats).max(initial=0) >= _EXACT_INTEGERS
    if large and len(np.unique(floats)) < len(np.unique(integers)):
        raise ValueError("it holds integers beyond 2^53 that float64 cannot tell apart; subtract an offset or renumber")


def _days(times: np.ndarray) -> np.ndarray:
    """Whole seconds and the rest are converted apart, so that an instant gives the same float at any resolution."""
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    coarse = np.datetime_data(times.dtype)[0] in ("Y", "M", "generic")
    rest = 0 if coarse else (times - seconds).astype("m8[ns]").astype(np.int64)
    days = np.where(np.isnat(times), np.nan, (seconds.astype(np.int64) + rest / 1e9) / _DAY)
    if times.dtype.kind == "M" and (codes := np.isin(np.floor(days), _FILL_DAYS)).any():
        raise ValueError(f"it holds the date {seconds[codes].flat[0]}, which usually means missing; drop those rows")
    return days


def _is_time(item: Any) -> bool:
    return isinstance(item, _TIMES) or type(item).__name__ == "Period"


def _from_object(item: Any) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    if not _is_time(item):
        return float(item)
    item = getattr(item, "start_time", item)  # A period of pandas, such as a month
    if hasattr(item, "to_numpy"):  # Those of pandas, which have nanoseconds.
        item = item.to_numpy()
    elif isinstance(item, datetime.datetime):
        item = np.datetime64(item.replace(tzinfo=None)) - np.timedelta64(item.utcoffset() or datetime.timedelta())
    elif isinstance(item, datetime.date | datetime.timedelta):
        item = np.datetime64(item) if isinstance(item, datetime.date) else np.timedelta64(item)
    return float(_days(np.asarray(item)))
