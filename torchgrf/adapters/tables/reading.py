"""From a file's bytes to named columns of cells. What is ambiguous is refused, not guessed."""

import codecs
import csv
import difflib
import gzip
import io
import os
import re
import threading
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.base.errors import Advice
from torchgrf.base.files import PathLike

_DELIMITERS = ",;\t|"
_MOST_PREAMBLE = 1000  # Lines, down to and including the header.
_MOST_SEARCHED = 1 << 22  # Characters in those lines, bar the first.
MOST_BYTES = 1 << 31  # Of a file, once it is unpacked. As cells it takes some twenty times as much memory.
MOST_CHARACTERS = 1 << 26  # Of a cell, and of the header.
MOST_COLUMNS = 1 << 20
MOST_CELLS = 1 << 30  # Of a Parquet file, which can be far smaller than its content.
_TOO_LARGE = Advice("Keep fewer rows or columns<python|, or read it yourself and pass arrays to fit>.")
_CSV_LOCK = threading.Lock()
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt"}
_UNDECODED = re.compile("[\udc80-\udcff]")
_NAME_THE_ENCODING = Advice(
    "is not UTF-8. Give <encoding|the encoding>, such as cp1252 for Windows in Western Europe, or save it as UTF-8."
)


@dataclass(frozen=True)
class Table:
    """Columns of text, or from Parquet of any type."""

    source: str
    names: list[str]
    columns: list[pd.Series]
    lines: np.ndarray  # (n,), each row's number in the file
    delimiter: str | None  # `None` for Parquet
    files: np.ndarray | None = None  # (n,), the name of each row's file, if the source is a folder

    def line(self, row: int) -> str:
        """Return the number of a `row` in its file, with that file's name if there are several."""
        return str(self.lines[row]) if self.files is None else f"{self.lines[row]} of {self.files[row]}"

    def where(self, row: int, column: int) -> str:
        """Return a cell's place, in words."""
        unit = "line" if self.delimiter else "row"
        return f"{self.source}, {unit} {self.line(row)}, column {self.names[column]!r}"

    def find(self, name: str) -> list[int]:
        """Return the one column with this name, or all that match it if it has a `*`."""
        found = matches(name, self.names)
        if not found:
            raise NoColumnError(_lacking(self.source, [name], self.names))
        if len(found) > 1 and not ("*" in name and len({self.names[k] for k in found}) == len(found)):
            raise ValueError(f"{self.source} has {len(found)} columns named {name!r}. Rename or drop all but one.")
        return found

    def name(self, column: int) -> str:
        """Return a column's name, unless its bytes were not understood."""
        if _UNDECODED.search(self.names[column]):
            raise ValueError(f"The header of {self.source} " + _NAME_THE_ENCODING)
        return self.names[column]

    def text(self, column: int) -> pd.Series:
        """Return a column as it stands, unless its bytes were not understood."""
        cells = self.columns[column]
        if self.delimiter and _UNDECODED.search("".join(cells)):
            row = next(row for row, cell in enumerate(cells) if _UNDECODED.search(cell))
            raise ValueError(f"{self.where(row, column)} " + _NAME_THE_ENCODING)
        return cells


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Return the places of `name` in `names`: exactly, or else in any case and spacing, or else as a pattern."""
    plain, wanted = [normalized(each) for each in names], normalized(name)
    pattern = re.compile(".*".join(map(re.escape, wanted.split("*"))))
    return (
        [k for k, each in enumerate(names) if each == name]
        or [k for k, each in enumerate(plain) if each == wanted]
        or [k for k, each in enumerate(plain) if pattern.fullmatch(each)]
    )


def normalized(name: str) -> str:
    """Return `name` without its case, and with spaces, hyphens and underscores made alike."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


class NoColumnError(ValueError):
    """A table lacks a column that was asked for."""


def table_files(path: PathLike) -> list[Path]:
    """Return the Parquet files in a folder, in sorted order, or else the one file at `path`."""
    if not (folder := Path(path).expanduser()).is_dir():
        return [folder]
    files = (
        file for file in sorted(folder.rglob("*")) if file.suffix.lower() in (".parquet", ".pq") and file.is_file()
    )
    # Spark and others keep their drafts and their metadata under such names.
    kept = [file for file in files if not any(part[0] in "._" for part in file.relative_to(folder).parts)]
    if not kept:
        raise IsADirectoryError(f"{path} is a folder without Parquet files. Name a table, or a folder of those.")
    return kept


def _read_folder(path: PathLike, files: list[Path]) -> Table:
    tables = [_read_parquet(str(file), _read_bytes(file)) for file in files]
    if other := next((table for table in tables if sorted(table.names) != sorted(tables[0].names)), None):
        raise ValueError(f"{other.source} has other columns than {tables[0].source}. Move one of them elsewhere.")
    filled, names = [table for table in tables if len(table.lines)] or tables[:1], tables[0].names
    columns = [pd.concat([table.columns[table.find(name)[0]] for table in filled], ignore_index=True) for name in names]
    sources = np.array([os.path.relpath(table.source, Path(path).expanduser()) for table in filled], object)
    lines = [table.lines for table in filled]
    return Table(str(path), names, columns, np.concatenate(lines), None, sources.repeat(list(map(len, lines))))


def read_table(
    path: PathLike, wanted: Sequence[str], least: int, encoding: str | None, files: list[Path] | None = None
) -> Table:
    """Return the table whose header is the first line with all `wanted` names and at `least` so many columns.

    Of a folder, it reads these `files`, which may hold no rows, or else all.
    """
    if Path(path).expanduser().is_dir():
        table = _read_folder(path, files or table_files(path))
        if not (files or len(table.lines)):
            raise ValueError(f"The files in {path} have no rows.")
        return table
    source, content = str(path), _read_bytes(path)
    if content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
        table = _read_parquet(source, content)
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{source} is a workbook or a zip file. Save the table as CSV or Parquet.")
    else:
        with _long_cells():
            table = _read_text(source, _decode(source, content, encoding), wanted, least)
    if not len(table.lines):
        raise ValueError(f"{source} has a header but no rows.")
    return table


def _read_bytes(path: PathLike) -> bytes:
    too_large = ValueError(f"{path} holds more than {MOST_BYTES:,} bytes, the limit for a table. " + _TOO_LARGE)
    if (file := Path(path).expanduser()).stat().st_size > MOST_BYTES:
        raise too_large
    if not (content := file.read_bytes()).startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as unpacked:
            if unpacked.seek(MOST_BYTES + 1) > MOST_BYTES:  # Seeking keeps nothing in memory.
                raise too_large
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a truncated or damaged gzip file ({error}). Copy it again.") from None


@contextmanager
def _long_cells() -> Iterator[None]:
    with _CSV_LOCK:  # The limit belongs to the process.
        before = csv.field_size_limit(MOST_CHARACTERS)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def _read_parquet(source: str, content: bytes) -> Table:
    try:
        from pyarrow import parquet

        about = parquet.read_metadata(io.BytesIO(content))
        if not (too_large := about.num_rows * about.num_columns > MOST_CELLS):
            frame = pd.read_parquet(io.BytesIO(content))
            nullable = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    except ImportError:
        raise ValueError(f"{source} is a Parquet file, which needs pyarrow: pip install pyarrow.") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"{source} is a truncated or damaged Parquet file ({error}). Copy it again.") from None
    if too_large:
        raise ValueError(f"{source} has more than {MOST_CELLS:,} cells, the limit for Parquet. " + _TOO_LARGE)
    frame, nullable = (each.reset_index(drop=not any(frame.index.names)) for each in (frame, nullable))
    # Integers with gaps would otherwise become floats, in which long ids merge.
    pairs = zip(frame.items(), nullable.items(), strict=True)
    columns = [exact if exact.dtype.kind in "iu" and exact.hasnans else plain for (_, plain), (_, exact) in pairs]
    names = [str(name).strip() for name in frame.columns]
    return Table(source, names, columns, np.arange(1, len(frame) + 1), None)


def _decode(source: str, content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not (marked or encoding) and 4 * content[:200].count(0) > len(content[:200]):  # UTF-16 without its mark
        marked = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        # Bytes that are not UTF-8 matter only in a cell that is used, so they are kept until then.
        text = content.decode(marked or encoding or "utf-8", "strict" if marked or encoding else "surrogateescape")
    except LookupError:
        raise ValueError(f"encoding must name one, such as 'cp1252'; got {encoding!r}.") from None
    except UnicodeError as error:
        raise ValueError(f"{source} is not text in {marked or encoding} ({error}). Save it as UTF-8 CSV.") from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def _rows(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _find_header(source: str, text: str, wanted: Sequence[str], least: int) -> tuple[int, str]:
    """The header's line, counted from 0, and the delimiter."""
    closest: tuple[int, int, list[str]] = (0, 0, [])
    searched = 0
    for number, line in enumerate(islice(io.StringIO(text, newline=""), _MOST_PREAMBLE)):
        if len(line) > MOST_CHARACTERS or max(map(line.count, _DELIMITERS)) >= MOST_COLUMNS:
            limits = f"{MOST_CHARACTERS:,} characters and {MOST_COLUMNS:,} columns"
            raise ValueError(f"{source}, line {number + 1} is past the limits for a header, {limits}. " + _TOO_LARGE)
        if closest[1] and (searched := searched + len(line)) > _MOST_SEARCHED:
            break
        complete = []
        for delimiter in _DELIMITERS:
            names = [cell.strip() for cell in next(_rows(line, delimiter), [])]
            found, width = sum(bool(matches(name, names)) for name in wanted), sum(map(bool, names))
            closest = max(closest, (found, width, names), key=lambda entry: entry[:2])
            if found == len(wanted) and width >= least:
                complete.append((width, delimiter))
        if complete:
            return number, max(complete, key=lambda entry: entry[0])[1]
    if not closest[1]:
        raise ValueError(f"{source} is empty.")
    if not (lacking := [name for name in wanted if not matches(name, closest[2])]):
        raise ValueError(f"{source} has only the columns {closest[2]}; it needs inputs and values.")
    message = _lacking(source, lacking, closest[2])
    if not closest[0] and (len(closest[2]) < 2 or number + 1 == _MOST_PREAMBLE or searched > _MOST_SEARCHED):
        message += (
            " If that is not the header, separate the names by commas, semicolons, tabs or bars, and put them in the "
            f"top {_MOST_PREAMBLE} lines and the first {_MOST_SEARCHED:,} characters."
        )
    raise NoColumnError(message)


def _lacking(source: str, names: Sequence[str], header: Sequence[str]) -> str:
    if any(_UNDECODED.search(name) for name in header) and not "".join(names).isascii():
        return f"The header of {source} " + _NAME_THE_ENCODING
    shown = [name[:80] for name in header[:20]]
    remedy = "Use one of those names, or add the column."
    if "," in names[0]:
        remedy = "Give each name on its own, without commas between them."
    elif similar := difflib.get_close_matches(names[0][:80], [name[:80] for name in header[:1000]], 1):
        remedy = f"Did you mean {similar[0]!r}?"
    return f"{source} has no column {' or '.join(map(repr, names))}; its header seems to be {shown}. {remedy}"


def _read_text(source: str, text: str, wanted: Sequence[str], least: int) -> Table:
    above, delimiter = _find_header(source, text, wanted, least)
    reader = csv.reader(islice(io.StringIO(text, newline=""), above, None), delimiter=delimiter, skipinitialspace=True)
    rows, lines, start = [], [], 1
    try:
        names = [cell.strip() for cell in next(reader)]
        if any("\n" in name and name.count(delimiter) >= len(names) - 1 for name in names):
            raise csv.Error("a quote that opens there swallows the rows below")
        while not names[-1]:
            names.pop()
        start = reader.line_num + 1
        for row in reader:
            if "".join(row).strip():
                if len(row) != len(names) and (len(row) < len(names) or "".join(row[len(names) :]).strip()):
                    raise csv.Error(f"it has {len(row)} cells, but the header has {len(names)}")
                if reader.line_num > start and any(
                    cell.count(delimiter) >= len(names) - 1 and "\n" in cell for cell in row
                ):
                    raise csv.Error("a quote that opens there swallows the rows below")
                rows.append(row)
                lines.append(above + start)
            start = reader.line_num + 1
    except csv.Error as error:
        fault = f"a cell has more than {MOST_CHARACTERS:,} characters, the limit" if "limit" in str(error) else error
        raise ValueError(
            f"{source}, line {above + start}: {fault}. Repair or remove that line, and quote any cell that holds "
            f"{delimiter!r}."
        ) from None
    for row, line in zip(rows[-3:], lines[-3:], strict=True):
        label = next((cell for cell in row if normalized(cell).rstrip(":") in _TOTALS), None)
        if label and sum(label in other for other in rows) == 1:
            raise ValueError(f"{source}, line {line} looks like a row of totals: it has {label!r}. Remove it.")
    columns = [pd.Series([row[k].strip() for row in rows], dtype=object) for k in range(len(names))]
    return Table(source, names, columns, np.array(lines), delimiter)
