"""Cells as numbers. One decimal mark serves the whole table, and only evidence or the user decides it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.errors import check_choice
from torchgrf.tables.reading import Table

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "\\n", ".", "-", "--", "?"}
_MISSING |= {"missing", "\u2013", "\u2014"}
_CODES = (-999.0, -999.9, -999.99, -9999.0, -99999.0, -32768.0)  # What stands for a missing value by custom.
_PLAIN = re.compile(r"[0-9eE+\-.]*")
_SPACES = " \u00a0\u202f'\u2019"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return any(form.fullmatch(cell) for form in _FORMS.values())


class Numbers:
    """Reads the `used` columns of `table`.

    Args:
        decimal: The decimal mark, or `None` to find it.
        missing: More spellings of a missing value. Anything but `None` also vouches for numbers such as -9999.
    """

    def __init__(self, table: Table, used: Sequence[int], decimal: str | None, missing: Any) -> None:
        self.table, self.vouched = table, missing is not None
        given = [] if missing is None else missing if isinstance(missing, list | tuple) else [missing]
        self.spellings = _MISSING | {str(value).strip().casefold() for value in given}
        self.codes = [float(value) for value in given if re.fullmatch(r"-?[0-9.]+(e[+-]?[0-9]+)?", str(value))]
        if decimal is not None:
            check_choice("decimal", decimal, _FORMS)
        self.mark = decimal or self._find_mark(used)

    def _cells(self, column: int) -> list[str] | None:
        """The cells of a column of text, with missing ones empty."""
        cells = self.table.columns[column]
        if self.table.delimiter is None:
            if pd.api.types.is_numeric_dtype(cells):
                return None
            cells = ["" if pd.isna(cell) else str(cell).strip() for cell in cells]
        return ["" if cell.casefold() in self.spellings else cell.replace("\u2212", "-") for cell in cells]

    def _find_mark(self, used: Sequence[int]) -> str:
        doubtful = None
        for column in used:
            cells = self._cells(column) or []
            for row, cell in enumerate(cells if re.search("[.,]", "".join(cells)) else ()):
                if "." in cell or "," in cell:
                    marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
                    if len(marks) == 1:
                        return marks[0]
                    if marks and "." in cell and self.table.delimiter in (",", None):
                        return "."  # Those who group digits by points do not separate cells by commas.
                    doubtful = doubtful or (marks and (row, column, cell))
        if doubtful:
            row, column, cell = doubtful
            raise ValueError(
                f"{self.table.where(row, column)}: {cell!r} could have decimals or thousands, and no other number "
                "tells which. Set decimal to '.' or ','."
            )
        return "."

    def read(self, column: int) -> np.ndarray:
        """The column `(n,)`, with NaN where it is missing."""
        cells, table = self._cells(column), self.table
        if cells is None:
            values = table.columns[column].to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        else:
            values = self._parse(cells, column)
        values[np.isin(values, self.codes)] = np.nan
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise ValueError(f"{table.where(row, column)} is infinite. Repair it, or leave it empty.")
        coded = np.isin(values, _CODES)
        rest = values[~coded & ~np.isnan(values)]
        for row in np.flatnonzero(coded)[: 0 if self.vouched else 1]:
            if len(rest) and rest.min() - values[row] > 0.5 * np.ptp(rest):
                raise ValueError(
                    f"{table.where(row, column)} is {values[row]:g}, far from the other values, which usually means "
                    f"missing. Set missing to {values[row]:g} if it does, and to [] if it is a measurement."
                )
        return values

    def _parse(self, cells: list[str], column: int) -> np.ndarray:
        if self.mark == "." and _PLAIN.fullmatch("".join(cells)):
            with suppress(ValueError):
                return np.array([cell or "nan" for cell in cells], dtype=np.float64)
        form, other = _FORMS[self.mark], "," if self.mark == "." else "."
        for row, cell in enumerate(cells):
            if cell and not form.fullmatch(cell):
                remedy = "Repair it, or add it to missing if it means that there is no value."
                if is_number(cell):
                    remedy = f"The table's decimal mark is {self.mark!r}. Use one throughout, or set decimal."
                raise ValueError(f"{self.table.where(row, column)}: {cell!r} is not a number. {remedy}")
        plain = str.maketrans(self.mark, ".", other + _SPACES)
        return np.array([cell.translate(plain) or "nan" for cell in cells], dtype=np.float64)

    def matrix(self, columns: Sequence[int], complete: bool = False) -> np.ndarray:
        """Several columns `(n, c)`. If they must be `complete`, a gap is an error."""
        values = np.column_stack([self.read(column) for column in columns])
        for row, place in np.argwhere(np.isnan(values) & complete)[:1]:
            raise ValueError(f"{self.table.where(row, columns[place])} has no value. Fill it in, or remove the row.")
        return values
