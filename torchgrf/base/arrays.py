"""Users' arrays as checked float64 tensors. Every error names the argument, what was found and what was expected."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import Advice, warn
from torchgrf.base.frames import (
    check_integers,
    column_names,
    select_columns,
    to_floats,
)
from torchgrf.base.modules import needing_float64
from torchgrf.base.transforms import is_transformed

ColumnNames = dict[str, tuple[str, ...] | None]  # By argument. Under "times" are the columns that held those.
# What NetCDF, GDAL and others write for a missing value, with either sign.
FILL_VALUES = (1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.40282e38, 1.79769e308)
_DECADE = 3650  # In days.


def as_tensor(name: str, value: Any, device: torch.device | None = None, *, times: bool = False) -> Tensor:
    """Return a tensor, array, frame or nested list as float64. Gradients flow back; masked entries are NaN.

    With `times`, dates and durations are read as days. Without a `device`, a tensor stays where it is.
    """
    if value is None:
        raise TypeError(f"{name} must be an array of numbers; got None.")
    try:
        if not isinstance(value, Tensor):
            array, time_columns = to_floats(value)
            if time_columns and not times:
                raise TypeError("it holds dates or durations")
            value, device = torch.from_numpy(array), device or torch.get_default_device()
        elif value.is_complex():
            raise TypeError("it holds complex numbers")
        elif value.dtype == torch.int64 and not is_transformed():
            check_integers(integers := value.cpu().numpy(), integers.astype(np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array of real numbers, but {error}. Convert it first.") from None
    with needing_float64():
        return value.to(device or value.device).to(torch.float64)


def time_label(name: str, column: int) -> str:
    """Return what stands under "times" in `ColumnNames` if this `column` of the argument `name` held times."""
    return f"column {column} of {name}"


def check_times(found: Collection[str], names: ColumnNames) -> None:
    """Refuse times in a column that had plain numbers in training, since their unit is unknown."""
    if unexpected := sorted(set(found) - set(names.get("times") or ())):
        raise ValueError(
            f"There are dates or durations in {unexpected[0]}, but the training data had plain numbers there. Convert "
            "them as you did for training, or fit again with the dates themselves."
        )


def warn_of_other_times(x: Tensor, training: Tensor, names: ColumnNames) -> None:
    """Warn if `x` `(k, d)` is so far from the `training` times `(n, d)` that it is likely to be in another unit."""
    for column in range(x.shape[1] if len(x) else 0):
        if (label := time_label("x", column)) in (names.get("times") or ()):
            (first, last), found = training[:, column].aminmax(), x[:, column].detach()
            beyond = torch.maximum(first - found, found - last).max().item()
            if beyond > max(2 * (last - first).item(), _DECADE):
                warn(
                    f"There were times in {label} in training, but a new value lies {beyond:,.0f} days beyond them. "
                    "Pass the same kind of times. Plain numbers count as days, and for dates as days since 1970."
                )


def matched_by_name(name: str, value: Any, expected: tuple[str, ...] | None) -> Any:
    """Return those columns of a frame that the training data had, in their order. Anything else stays as it is."""
    found = column_names(value)
    if not (found and expected) or found == expected:
        return value
    if lacking := [column for column in expected if found.count(column) != 1]:
        raise ValueError(
            f"{name} must have each column of the training data once, but lacks or repeats {lacking[:10]}. Its columns "
            f"are {list(found[:10])}. Add or rename them."
        )
    return select_columns(value, expected)


def name_rows(flags: Tensor) -> str:
    """Return the first few positions at which `flags` `(n,)` is true, in words."""
    rows = flags.nonzero().flatten().tolist()
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"{'rows' if len(rows) > 1 else 'row'} {', '.join(map(str, rows[:5]))}{more}"


def read_matrix(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return a finite matrix `(n, d)` from `(n, d)` or `(n,)`."""
    matrix = as_tensor(name, value, device, times=True)
    if matrix.ndim not in (1, 2) or 0 in matrix.shape[1:]:
        raise ValueError(f"{name} must have shape (n, d), or (n,) for one column; got {tuple(matrix.shape)}.")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if not matrix.isfinite().all():
        bad = ~matrix.isfinite()
        raise ValueError(
            f"{name} must be finite, but has NaN or inf in {name_rows(bad.any(1))}, first in column "
            f"{int(bad.any(0).int().argmax())}. Drop or repair those rows."
            + (" The gaps in a frame are modelled." if name in ("x", "covariates") and matrix.isnan().any() else "")
        )
    return matrix


@dataclass(frozen=True)
class ValueShape:
    """How the caller lays out values, which the library holds as `(replicates, points)`, row by row."""

    replicates: int | None
    column: bool  # Whether there is an axis of outputs.
    outputs: int = 1
    long: bool = False  # Whether each row has one of the outputs, rather than all.
    by_class: bool = False  # Whether the replicates stand for classes, whose axis the caller has last.

    @property
    def per_row(self) -> int:
        """The number of points in each of the caller's rows."""
        return 1 if self.long else self.outputs

    def restore(self, values: Tensor) -> Tensor:
        """Return `values` `(..., replicates, points)` in the caller's layout."""
        if self.by_class:
            return values.mT
        values = values.squeeze(-2) if self.replicates is None else values
        return values.unflatten(-1, (values.shape[-1] // self.per_row, self.per_row)) if self.column else values


def read_values(value: Any, x: Tensor, outputs: int = 1, long: bool = False) -> tuple[Tensor, ValueShape]:
    """y as `(replicates, n, outputs)`, with NaN where it is missing, and the layout that it came in.

    In `long` format each row has one value, so `outputs` is 1.
    """
    y, n = as_tensor("y", value, x.device), len(x)
    shape, one = tuple(y.shape), ((n,), (n, 1)) if outputs == 1 else ((n, outputs),)
    if shape in one:
        layout = ValueShape(None, len(shape) == 2, outputs)
    elif shape[1:] in one:
        layout = ValueShape(shape[0], len(shape) == 3, outputs)
    elif outputs > 1:
        raise ValueError(
            f"y has shape {shape}, but x has {n} rows and the kernel {outputs} outputs: expected ({n}, {outputs}) or "
            f"(replicates, {n}, {outputs}), with NaN for what is missing. "
            + Advice("If each row has one value, pass <task|task=>.")
        )
    elif long:
        raise ValueError(
            Advice(f"With <task|task=>, y has one value for each row of x: ({n},) or (replicates, {n}). Got {shape}.")
        )
    else:
        hint = " If its columns are replicates, <transpose|transpose it>." if len(shape) == 2 and shape[0] == n else ""
        if len(shape) > 1 and shape[-2] == n:
            hint += f" If they are outputs, use <more_outputs|a kernel such as Separable(kernel, {shape[-1]})>."
        raise ValueError(
            f"y has shape {shape}, but x has {n} rows: expected ({n},), ({n}, 1) or (replicates, {n})." + Advice(hint)
        )
    if not y.numel():
        raise ValueError(f"y has shape {shape}, and so no observed value. Pass at least one.")
    y = y.reshape(-1, n, outputs)
    if y.isinf().any():
        raise ValueError(f"y has inf in {rows_with(y.isinf())}; expected finite values, or NaN for missing.")
    size = y.detach().abs().nan_to_num(0.0)
    is_fill = np.isclose(most := size.max().item(), FILL_VALUES, rtol=1e-5).any()
    if is_fill and (size[size > 0] < 1e-10 * most).any():
        raise ValueError(f"y has the fill value {most:.6g} in {rows_with(size == most)}. Replace it by NaN.")
    return y, layout


def rows_with(flags: Tensor) -> str:
    """Name the first few rows in which any of `flags` `(replicates, n, outputs)` is true."""
    return name_rows(flags.any(0).any(1))


def check_same_times(shares: list[ColumnNames]) -> None:
    """Refuse `shares` of one table, given their names, unless they have their dates in the same columns."""
    times = [set(names.get("times") or ()) for names in shares]
    if differing := sorted({label for own in times for label in own ^ times[0]}):
        raise ValueError(f"Only some ranks have dates or durations in {differing[0]}. Give it one type on all of them.")
