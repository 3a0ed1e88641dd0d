"""Cells as numbers. One decimal mark serves the whole table, and only evidence or the user decides it."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.adapters.tables.reading import Table
from torchgrf.base.arrays import FILL_VALUES, time_label
from torchgrf.base.errors import Advice, check_choice
from torchgrf.base.frames import to_floats
from torchgrf.data.inputs import AMOUNT, DATE

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "\\n", ".", "-", "--", "?"}
MISSING |= {"missing", "\u2013", "\u2014"}
# What stands for a missing value by custom, with either sign.
_CODES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768, 65535)
_JUDGED_CELLS, _STRAY_WORDS = 10_000, 10  # So many words may be mistakes, even in a short column of numbers.
Faults = dict[int, Callable[[int], str]]  # For each bad row, what gives the reason from its number
_TRUTHS = {"false": "0", "true": "1", "no": "0", "yes": "1"}
# The typeset minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: "-"} | {ord(plain) + 0xFEE0: plain for plain in "0123456789+-.,"}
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
        faults: Where to note, by row, what is wrong with single cells, which are then missing. Without it they raise.
    """

    def __init__(
        self, table: Table, used: Sequence[int], decimal: str | None, missing: Any, faults: Faults | None = None
    ) -> None:
        self.faults = faults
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

    def refuse(self, rows: Iterable[int], describe: Callable[[int], str]) -> None:
        """Note or raise what is wrong with each of some `rows`."""
        for row in rows:
            if self.faults is None:
                raise ValueError(describe(row))
            self.faults.setdefault(int(row), describe)

    def is_text(self, column: int) -> bool:
        """Say whether a column holds labels, rather than numbers, truth values or dates."""
        if isinstance(self.table.columns[column].dtype, pd.CategoricalDtype):
            return True
        cells = [cell for cell in (self._cells(column) or [])[:_JUDGED_CELLS] if cell]
        others = sum(bool(is_number(cell) or DATE.match(cell) or AMOUNT.fullmatch(cell)) for cell in cells)
        words = {cell.casefold() for cell in cells if not self._is_code(cell)} - {"inf", "-inf"}
        is_mostly_text = 2 * others < len(cells) or len(cells) - others > max(_STRAY_WORDS, len(cells) / 4)
        return is_mostly_text and not words <= _TRUTHS.keys()

    def labels(self, column: int) -> np.ndarray:
        """Return a column `(n,)` of labels, with `None` where it is missing. The word "none" is a label."""
        cells = self.table.text(column)
        text = cells.astype(str).str.strip().str.replace(r"^(-?[0-9]+)[.,]0+$", r"\1", regex=True)
        labels = np.array(text, object)
        labels[cells.isna() | text.str.casefold().isin(self.spellings - {"none"})] = None
        return labels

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
                given = table.columns[column] if cells is None else self._times(cells, column)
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
        infinite = np.flatnonzero(np.isinf(values))
        self.refuse(infinite, lambda row: f"{table.where(row, column)} is infinite. Repair it, or leave it empty.")
        values[infinite] = np.nan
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

        def describe(row: int) -> str:
            code = repr(float(values[row])).removesuffix(".0")
            return (
                f"{self.table.where(row, column)} is {code}, far from the other values, which usually means missing. "
                + Advice(f"<set|Set> <missing>={code} if it does, or give <missing> a list of all the codes, ")
                + "such as [] if there are none."
            )

        self.refuse(np.flatnonzero(coded & far), describe)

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
        given, where = cells, self.table.where
        cells = [cell if form.fullmatch(cell) else "" for cell in given]
        self.refuse(
            (row for row, cell in enumerate(given) if cell and not cells[row]),
            lambda row: f"{where(row, column)}: {given[row]!r} is not a number. " + self._remedy(given, row, times),
        )
        grouped = [row for row, cell in enumerate(cells) if other in cell]
        if grouped and self.guessed and self.table.delimiter != other:
            self._refuse_doubt(cells, grouped[0], column, other)
        plain = str.maketrans(self.mark, ".", other + _SPACES)
        return np.array([cell.translate(plain) or "nan" for cell in cells], dtype=np.float64)

    def _remedy(self, cells: list[str], row: int, times: bool) -> str:
        """Return what to do about the cell in `row`, which is no number. With `times`, the column may hold dates."""
        if is_number(cells[row]):
            return f"The table's decimal mark is {self.mark!r}. " + Advice("Use one throughout, or set <decimal>.")
        if DATE.match(cells[row]):
            spelling = "as 2024-03-31 or 2024-03-31T14:30:00+02:00."
            return Advice("Write dates " if times else "Only <x> and <covariates> can be dates, written ") + spelling
        if not any(re.search("[0-9]", cell) for cell in cells):
            return "The column holds text where numbers are needed. Name another, or recode it."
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

    def matrix(
        self, columns: Sequence[int], complete: Collection[int] = (), times: bool = False, text: Collection[int] = ()
    ) -> np.ndarray:
        """Return several columns `(n, c)`. Those of `text` hold `labels`, and those that are `complete` have no gap."""
        if times and (numeric := [column for column in columns if column not in text]):
            self._refuse_second_header(numeric)
        parts = [self.labels(column) if column in text else self.read(column, times) for column in columns]
        for column, values in zip(columns, parts, strict=True):
            if column in complete and column not in text:
                self.refuse(np.flatnonzero(np.isnan(values)), partial(self._lacks_value, column))
        return np.column_stack(parts)

    def _lacks_value(self, column: int, row: int) -> str:
        return f"{self.table.where(row, column)} has no value. Fill it in, or remove the row."

    def _times(self, cells: list[str], column: int) -> np.ndarray:
        """Return the instants `(n,)` in UTC of the `cells` of a `column`. An empty cell is missing."""
        known, where = {cell: _instant(cell) for cell in dict.fromkeys(cells)}, self.table.where
        spelling = "is not a time such as 2024-03-31 or 2024-03-31T14:30:00+02:00. Repair it."
        unread = (row for row, cell in enumerate(cells) if cell and known[cell] is None)
        self.refuse(unread, lambda row: f"{where(row, column)}: {cells[row]!r} {spelling}")
        zoned = {cell: time.tzinfo is not None for cell, time in known.items() if time}
        if odd := [cell for cell, has_zone in zoned.items() if has_zone != next(iter(zoned.values()))]:
            place = where(cells.index(odd[0]), column)
            raise ValueError(f"{place}: only some times have a zone. Give all of them one, or none.")
        known |= {
            cell: time.astimezone(UTC).replace(tzinfo=None) for cell, time in known.items() if time and time.tzinfo
        }
        return np.array([known[cell] for cell in cells], "datetime64[us]")

    def time_labels(self, places: dict[str, list[int]]) -> tuple[str, ...]:
        """Return the labels of the columns that were read as times, given the `places` of each argument's columns."""
        return tuple(time_label(role, k) for role in places for k, at in enumerate(places[role]) if at in self.times)


def is_time(cell: str) -> bool:
    """Say whether `cell` starts as an ISO date does, with hyphens or with slashes."""
    return re.match(r"[0-9]{4}([-/])[0-9]{2}\1[0-9]{2}", cell) is not None


def _instant(cell: str) -> datetime | None:
    iso = re.sub(r" ?(UTC|Z)$", "+00:00", cell.replace("/", "-", 2) if cell[4:5] == "/" else cell)
    with suppress(ValueError):
        return datetime.fromisoformat(iso if is_time(cell) else "")
    return None
