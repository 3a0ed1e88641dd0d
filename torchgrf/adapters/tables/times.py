"""Cells as dates and times. The year must come first, since 03/04/2024 is another day in another country."""

import re
from datetime import UTC, datetime

import numpy as np

from torchgrf.adapters.tables.reading import Table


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
