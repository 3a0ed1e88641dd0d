"""Cells as numbers. One decimal mark serves the whole table, and only evidence or the user decides it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.adapters.tables.reading import Table
from torchgrf.base.arrays import FILL_VALUES, time_label
from torchgrf.base.errors import Advice, check_choice
from torchgrf.base.frames import to_floats

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "\\n", ".", "-", "--", "?"}
MISSING |= {"missing", "\u2013", "\u2014"}
# What stands for a missing value by custom, with either sign.
_CODES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_TRUTHS = {"false": "0", "true": "1", "no": "0", "yes": "1"}
# The typeset minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: "-"} | {ord(plain) + 0xFEE0: plain for plain in "0123456789+-.,"}
_DATE = re.compile(r"[0-9]{1,4}([/.-])\w{1,3}\1[0-9]{2,4}|[0-9]{1,2} [^\W\d]{3,} [0-9]{4}|[^\W\d]{3,} [0-9]{1,2}, ")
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
    """Say whether `cell` is a number under either decimal mark."""
    return any(form.fullmatch(cell) for form in _FORMS.values())


class Numbers:
    """Reads the `used` columns of `table`.

    Args:
        decimal: The decimal mark, or `None` to find it.
        missing: More spellings of a missing value. A list counts as complete, which vouches for any -9999.
    """

    def __init__(self, table: Table, used: Sequence[int], decimal: str | None, missing: Any) -> None:
        self.table, self.vouched = table, isinstance(missing, list | tuple)
        given = [] if missing is None else missing if isinstance(missing, list | tuple) else [missing]
        self.spellings = MISSING | {str(value).strip().casefold() for value in given}
        self.codes = [float(value) for value in given if re.fullmatch(r"-?[0-9.]+([eE][+-]?[0-9]+)?", str(value))]
        if decimal is not None:
            check_choice("decimal", decimal, _FORMS)
        self.times: set[int] = set()  # The columns that have been read as dates or durations
        self.mark, self.guessed = decimal or self._find_mark(used), decimal is None

    def _cells(self, column: int) -> list[str] | None:
        """The cells of a column of text, with missing ones empty."""
        cells = self.table.columns[column]
        if self.table.delimiter is None:
            if pd.api.types.is_numeric_dtype(cells) or cells.dtype.kind in "mM":
                return None
            cells = ["" if pd.isna(cell) else str(cell).strip() for cell in cells]
        cells = ["" if cell.casefold() in self.spellings else cell for cell in cells]
        return [cell if cell.isascii() else cell.translate(_TO_ASCII) for cell in cells]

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
                + Advice("tells which. Set <decimal> to '.' or ','.")
            )
        return "."

    def read(self, column: int, times: bool = False) -> np.ndarray:
        """Return the column `(n,)`, with NaN where it is missing. With `times`, dates are read as days since 1970."""
        cells, table = self._cells(column), self.table
        held_times: list[int] = []
        if cells is not None and not (times and is_time(next(filter(None, cells), ""))):
            values = self._parse(cells, column, times)
        else:
            try:
                given = table.columns[column] if cells is None else read_times(cells, table, column)
                values, held_times = to_floats(given)
            except TypeError as error:
                raise ValueError(f"{table.where(0, column)}: {error}.") from None
        if held_times and not times:
            raise ValueError(
                f"{table.where(0, column)} holds times, " + Advice("which only <x> and <covariates> may. Convert it.")
            )
        if held_times:
            self.times.add(column)
            return values
        for code in self.codes:  # It may have passed through float32, and a huge one is often printed to six digits.
            values[np.isclose(values, code, rtol=1e-5 if abs(code) > 1e19 else 1e-7, atol=0)] = np.nan
        if (infinite := np.isinf(values)).any():
            raise ValueError(f"{table.where(infinite.argmax(), column)} is infinite. Repair it, or leave it empty.")
        if not self.vouched:
            self._refuse_codes(values, column)
        return values

    def _refuse_codes(self, values: np.ndarray, column: int) -> None:
        size = np.abs(values)
        coded = np.isin(size.clip(0, 1e30).astype(np.float32), np.array(_CODES, np.float32))
        coded &= (values < 0) | (size > 100)  # A percentage can be 99.
        coded[size > 1e19] = np.isclose(size[size > 1e19, None], FILL_VALUES, rtol=1e-5).any(1)
        if not len(rest := values[~coded & ~np.isnan(values)]):
            return
        # Data often have a long upper tail, so a code has to stand farther out there.
        far = (rest.min() - values > 0.5 * np.ptp(rest)) | (values - rest.max() > 3 * np.ptp(rest))
        if (coded & far).any():
            row = int((coded & far).argmax())
            code = repr(float(values[row])).removesuffix(".0")
            raise ValueError(
                f"{self.table.where(row, column)} is {code}, far from the other values, which usually means missing. "
                + Advice(f"<set|Set> <missing>={code} if it does, or give <missing> a list of all the codes, ")
                + "such as [] if there are none."
            )

    def _is_code(self, cell: str) -> bool:
        """Say whether `cell` is a number that stands for a missing value, by custom or because the user said so."""
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            return False
        return value in self.codes or (abs(value) in _CODES and not 0 < value < 100)

    def _parse(self, cells: list[str], column: int, times: bool) -> np.ndarray:
        first_value = next((cell for cell in cells if cell and not self._is_code(cell)), "")
        if first_value.casefold() in _TRUTHS:
            cells = [_TRUTHS.get(cell.casefold(), cell) for cell in cells]
        if self.mark == "." and _PLAIN.fullmatch("".join(cells)):
            with suppress(ValueError):
                return np.array([cell or "nan" for cell in cells], dtype=np.float64)
        form, other = _FORMS[self.mark], "," if self.mark == "." else "."
        for row, cell in enumerate(cells):
            if cell and not form.fullmatch(cell):
                remedy = self._remedy(cells, row, times)
                raise ValueError(f"{self.table.where(row, column)}: {cell!r} is not a number. " + remedy)
        grouped = [row for row, cell in enumerate(cells) if other in cell]
        if grouped and self.guessed and self.table.delimiter != other:
            self._refuse_doubt(cells, grouped[0], column, other)
        plain = str.maketrans(self.mark, ".", other + _SPACES)
        return np.array([cell.translate(plain) or "nan" for cell in cells], dtype=np.float64)

    def _remedy(self, cells: list[str], row: int, times: bool) -> str:
        """Return what to do about the cell in `row`, which is no number. With `times`, the column may hold dates."""
        if is_number(cells[row]):
            return f"The table's decimal mark is {self.mark!r}. " + Advice("Use one throughout, or set <decimal>.")
        if _DATE.match(cells[row]):
            spelling = "as 2024-03-31 or 2024-03-31T14:30:00+02:00."
            return Advice("Write dates " if times else "Only <x> and <covariates> can be dates, written ") + spelling
        if not any(re.search("[0-9]", cell) for cell in cells):
            remedy = "The column holds text. Recode two labels as 0 and 1, or more as such a column for each."
            return remedy + Advice(" If it says which task each row is of, set <task> to it.") if times else remedy
        return Advice("Repair it, or add it to <missing> if it means that there is no value.")

    def _refuse_second_header(self, columns: Sequence[int]) -> None:
        """Refuse a first row that has no number at all, if the second has one in each of the `columns`."""
        table = self.table
        if table.delimiter is None or len(table.lines) < 2:
            return
        first = [cells[0].translate(_TO_ASCII) for cells in table.columns]
        if any(is_number(cell) or is_time(cell) or cell.casefold() in _TRUTHS for cell in first):
            return
        second = [table.columns[column][1] for column in columns]
        if all(is_number(cell) or is_time(cell) for cell in second):
            raise ValueError(
                f"{table.source}, line {table.lines[0]} has no numbers, so it looks like a row of units or a second "
                "header. Remove it."
            )

    def _refuse_doubt(self, cells: list[str], row: int, column: int, other: str) -> None:
        """A column that reads just as well with the `other` mark may have come from elsewhere, and have that one."""
        if all(_FORMS[other].fullmatch(cell) for cell in cells if cell):
            raise ValueError(
                f"{self.table.where(row, column)}: {cells[row]!r} could have decimals, but other columns mark those by "
                + Advice(
                    f"{self.mark!r}. Use one mark throughout, or set <decimal> to {self.mark!r} if these are thousands."
                )
            )

    def matrix(self, columns: Sequence[int], complete: bool = False, times: bool = False) -> np.ndarray:
        """Return several columns `(n, c)`. If they must be `complete`, a gap is an error."""
        if complete:
            self._refuse_second_header(columns)
        values = np.column_stack([self.read(column, times) for column in columns])
        if complete and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise ValueError(f"{self.table.where(row, columns[place])} has no value. Fill it in, or remove the row.")
        return values

    def time_labels(self, places: dict[str, list[int]]) -> tuple[str, ...]:
        """Return the labels of the columns that were read as times, given the `places` of each argument's columns."""
        return tuple(time_label(role, k) for role in places for k, at in enumerate(places[role]) if at in self.times)


def is_time(cell: str) -> bool:
    """Say whether `cell` starts as an ISO date does, with hyphens or with slashes."""
    return re.match(r"[0-9]{4}([-/])[0-9]{2}\1[0-9]{2}", cell) is not None


def read_times(cells: list[str], table: Table, column: int) -> np.ndarray:
    """Return the instants `(n,)` in UTC of the `cells` of a `column` of `table`. An empty cell is missing."""
    known: dict[str, datetime | None] = {"": None}
    zoned = set()
    for row, cell in enumerate(cells):
        if cell in known:
            continue
        iso = re.sub(r" ?(UTC|Z)$", "+00:00", cell.replace("/", "-", 2) if cell[4:5] == "/" else cell)
        try:
            time = datetime.fromisoformat(iso if is_time(cell) else "")
        except ValueError:
            raise ValueError(
                f"{table.where(row, column)}: {cell!r} is not a time such as 2024-03-31 or 2024-03-31T14:30:00+02:00. "
                "Repair it."
            ) from None
        zoned.add(time.tzinfo is not None)
        if len(zoned) > 1:
            raise ValueError(f"{table.where(row, column)}: only some times have a zone. Give all of them one, or none.")
        known[cell] = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    return np.array([known[cell] for cell in cells], "datetime64[us]")
