"""The columns of a table as the arguments of `fit`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.adapters.tables.numbers import MISSING, Numbers, is_number
from torchgrf.adapters.tables.reading import Table, normalized, read_table, table_files
from torchgrf.base.arrays import ColumnNames, check_same_times
from torchgrf.base.errors import Advice, check_choice, warn
from torchgrf.base.files import PathLike
from torchgrf.base.limits import NOT_AN_ID, check_limit
from torchgrf.base.sharding import gathered, own_rank, rank_count, separately, sharded
from torchgrf.data.extras import BY_VALUE, RawData
from torchgrf.data.inputs import INPUTS, is_coordinate

LABELS = ("replicate", "task", "groups")  # The roles whose columns are not read as numbers.
_LABELS = {"", "id", "index", "row", "unnamed: 0", "fid", "objectid", "stationid", "siteid", "station", "site"}
_MOST_LONE_TASKS = 100  # With more rows than this, a column whose labels all differ holds ids.
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b\ufeff]")  # A terminal's colours, padding and spaces of no width


def listed(names: Any) -> list[str]:
    """Return one name, several or none, as a list."""
    return [] if names is None else [str(name) for name in names] if isinstance(names, list | tuple) else [str(names)]


def read_training_table(
    path: PathLike, roles: dict[str, Any], wide: str, *, encoding: str | None, decimal: str | None, missing: Any
) -> tuple[RawData, ColumnNames]:
    """Return the data, and the names behind each of `roles`. The labels of any replicates go under `replicates`."""
    table = open_training_table(path, roles, encoding)
    return training_columns(table, roles, wide, decimal=decimal, missing=missing)


def read_own_share(
    path: PathLike, roles: dict[str, Any], wide: str, *, encoding: str | None, decimal: str | None, missing: Any
) -> tuple[RawData, ColumnNames]:
    """Return `read_training_table` of the files that fall to this rank. All ranks call it, and get the same names."""
    data = RawData(None)
    names: ColumnNames = {}
    with sharded():
        rank, ranks = own_rank(), rank_count()
        with separately():
            files = table_files(path)[rank::ranks]
            if files and len((table := open_training_table(path, roles, encoding, files)).lines):
                data, names = training_columns(table, roles, wide, decimal=decimal, missing=missing)
        everyones = [own for own in gathered(names) if own]
    if any(own["x"] != everyones[0]["x"] for own in everyones):
        raise ValueError(f"The files in {path} differ in their columns. " + Advice("Name the inputs in <x>."))
    check_same_times(everyones)
    return data, everyones[0] if everyones else {}


def open_training_table(
    path: PathLike, roles: dict[str, Any], encoding: str | None, files: list[Path] | None = None
) -> Table:
    """Return the table at `path`, or in those of its `files`, whose header has the names in `roles`."""
    if not listed(roles["y"]):
        raise ValueError("y must name the column of values.")
    wanted = [name for names in roles.values() for name in listed(names)]
    return read_table(path, wanted, len(set(wanted)) + (not roles["x"]), encoding, files)


def training_columns(
    table: Table, roles: dict[str, Any], wide: str, *, decimal: str | None, missing: Any
) -> tuple[RawData, ColumnNames]:
    """Return what `read_training_table` does, from a `table` that is open."""
    check_choice("wide", wide, ("outputs", "replicates"))
    places = {role: [k for name in listed(names) for k in table.find(name)] for role, names in roles.items()}
    taken = [k for role, columns in places.items() for k in columns if role not in ("covariates", "groups", *BY_VALUE)]
    if twice := [table.names[k] for k in taken if taken.count(k) > 1]:
        remedy = Advice("is named twice among <x>, <y>, <task> and <replicate>. Give it one use.")
        raise ValueError(f"The column {twice[0]!r} " + remedy)
    places["x"] = places["x"] or _other_columns(table, [k for columns in places.values() for k in columns])
    numbers = Numbers(table, [k for role in places if role not in LABELS for k in places[role]], decimal, missing)
    text = {k for role in (*INPUTS, "y") for k in places[role] if numbers.is_text(k)}
    for column in sorted(text):
        _warn_of_like_labels(table, column, "levels")
    found: dict[str, Any] = {
        role: numbers.matrix(columns, coordinates(table, places["x"]), role in INPUTS, text) if columns else None
        for role, columns in places.items()
        if role not in LABELS
    }
    names: ColumnNames = {role: tuple(map(table.name, columns)) or None for role, columns in places.items()}
    names["times"] = numbers.time_labels(places)
    given = [role for role in BY_VALUE if places.get(role)]
    for role in given:
        if len(places[role]) not in (1, len(places["y"])):
            raise ValueError(
                Advice(f"<{role}> must name one column, or one for each of the {len(places['y'])} in <y>.")
            )
        found[role] = np.broadcast_to(found[role], found["y"].shape)
    points = RawData(**found)
    if places.get("task"):
        if len(places["task"]) > 1 or (len(places["y"]) > 1 and wide == "outputs"):
            raise ValueError(
                Advice("With <task>, the table is in long format: name one column in <task>, and one in <y>.")
            )
        points.task = task_labels(table, places["task"][0])
        if len(np.unique(points.task)) == len(points.task) > _MOST_LONE_TASKS:
            raise ValueError(f"Each row has a task of its own in {table.names[places['task'][0]]!r}. {NOT_AN_ID}")
        _warn_of_like_labels(table, places["task"][0], "tasks")
    if places.get("groups"):
        points.groups = group_labels(table, places["groups"], complete=True)
        for column in places["groups"]:
            _warn_of_like_labels(table, column, "groups")
    if wide == "replicates":
        if places["replicate"]:
            raise ValueError(
                Advice("Replicates are either columns or rows. Drop <replicate>, or set <wide> to 'outputs'.")
            )
        vars(points).update({role: found[role].T[..., None] for role in ("y", *given)})
        names |= {"replicates": names["y"], "y": None}
    elif places["replicate"]:
        points, names["replicates"] = _by_replicate(points, table, places["replicate"][0])
        _warn_of_like_labels(table, places["replicate"][0], "replicates")
    for role in INPUTS:
        if places[role] and (found[role].dtype == object or np.isnan(found[role]).any()):
            setattr(points, role, as_frame(getattr(points, role), names[role], [k in text for k in places[role]]))
    return points, names


def coordinates(table: Table, columns: list[int]) -> list[int]:
    """Return those of the `columns` of x that may have no gaps."""
    return [k for k in columns if is_coordinate(table.names[k], len(columns))]


def as_frame(values: np.ndarray, names: Any, is_text: list[bool]) -> pd.DataFrame:
    """Return `values` `(n, c)` as a frame, in which the columns of text are categories."""
    kinds = {k: "category" if own else float for k, own in enumerate(is_text)}
    return pd.DataFrame(values).astype(kinds).set_axis(list(names), axis=1)


def _other_columns(table: Table, taken: list[int]) -> list[int]:
    """The columns to use as x, refused if any looks like something else."""
    others = [k for k in range(len(table.names)) if k not in taken]
    labels = []
    for k in others:
        cells = [str(cell) for cell in table.columns[k][:1000]]
        counts = len(others) > 1 and cells in ([str(n + first) for n in range(len(cells))] for first in (0, 1))
        name = normalized(re.sub("(?<=[a-z])(?=[A-Z])", " ", table.names[k]))
        if name in _LABELS or name.endswith(" id") or counts:
            labels.append(k)
    if labels:
        raise ValueError(
            f"x is not set, so it would be all other columns of {table.source}, but {table.names[labels[0]]!r} looks "
            + Advice("like a label. Set <x> to the inputs among ")
            + str([table.names[other] for other in others if other not in labels])
            + Advice(". If that column says which task each row is of, set <task> to it.")
        )
    if not others:
        raise ValueError(f"{table.source} has no column left for x. Add the inputs, or a constant for no field.")
    return others


def replicate_labels(table: Table, column: int, what: str = "replicate") -> pd.Series:
    """Return each row's replicate, or `what` else the column labels, as text."""
    cells = table.text(column)
    if (lacking := _are_missing(cells)).any():
        raise ValueError(f"{table.where(lacking.argmax(), column)} names no {what}. Fill it in, or remove the row.")
    return cells.astype(str)


def task_labels(table: Table, column: int, as_text: bool = False) -> np.ndarray:
    """Return each row's task: whole numbers if all are written as such and not `as_text`, and otherwise text."""
    labels = replicate_labels(table, column, "task").str.strip()
    check_limit(f"The column {table.names[column]!r}", labels.nunique(), "tasks", NOT_AN_ID)
    whole = labels.str.fullmatch(r"(0|-?[1-9][0-9]{0,14})([.,]0+)?").all()
    if as_text or not whole:
        return labels.to_numpy(object)
    return labels.str.replace(r"[.,]0+$", "", regex=True).astype(np.int64).to_numpy()


def group_labels(table: Table, columns: list[int], complete: bool) -> np.ndarray:
    """Return each row's groups `(n, c)`, as text. Unless they must be `complete`, a missing one is `None`."""
    found = []
    for column in columns:
        cells = replicate_labels(table, column, "group") if complete else table.text(column)
        labels = cells.astype(str).str.strip().str.replace(r"^(-?[0-9]+)[.,]0+$", r"\1", regex=True)
        found.append(np.where(_are_missing(cells), None, labels.to_numpy(object)))
    return np.column_stack(found)


def _are_missing(cells: pd.Series) -> pd.Series:
    return cells.isna() | cells.astype(str).str.casefold().isin(MISSING)


def _warn_of_like_labels(table: Table, column: int, what: str) -> None:
    """Warn if two labels differ only in case, spacing, a final period or characters that cannot be seen."""
    spellings: dict[str, str] = {}
    for row, label in table.text(column).astype(str).str.strip().drop_duplicates().items():
        plain = _UNSEEN.sub("", label).rstrip(".")
        plain = plain if is_number(plain) else normalized(plain)  # The hyphen of a number is its sign.
        first = spellings.setdefault(plain, label)
        if first != label:
            warn(
                f"{table.where(row, column)}: {label!a} and {first!a} are taken as different {what}. If they are "
                "one, spell them alike."
            )
            return


def _by_replicate(rows: RawData, table: Table, column: int) -> tuple[RawData, tuple[str, ...]]:
    """One site for each location, and one more for each time that a replicate repeats it."""
    replicate, labels = pd.factorize(replicate_labels(table, column))
    spellings: dict[str, str] = {}
    for label in labels:
        if (other := spellings.setdefault(re.sub(r"^([0-9]+)[.,]0+$", r"\1", label), label)) != label:
            raise ValueError(f"{table.names[column]!r} has the replicates {other!r} and {label!r}. Spell them alike.")
    by_row = [*([] if rows.task is None else [rows.task]), *([] if rows.groups is None else rows.groups.T)]
    places = np.column_stack([pd.factorize(part, sort=True)[0] for part in (*rows.x.T, *by_row)])
    location = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    repeat = pd.Series(location).groupby([replicate, location]).cumcount().to_numpy()
    _, first, site = np.unique(repeat * len(location) + location, return_index=True, return_inverse=True)
    if len(labels) * len(first) > max(100 * len(site), 1e6):
        raise ValueError(
            f"The {len(labels):,} replicates in {table.names[column]!r} hardly share sites. If that column is a time, "
            + Advice("put it among <x> instead.")
        )
    given = {role: values for role, values in vars(rows).items() if values is not None}
    codes = np.column_stack([pd.factorize(part)[0] for part in given.get("covariates", places).T])
    if (differs := (codes != codes[first[site]]).any(1)).any():
        raise ValueError(
            f"{table.where(differs.argmax(), column)}: the covariates differ from those at the same site in another "
            "replicate, but replicates share them. Drop those that vary."
        )

    def spread(values: np.ndarray) -> np.ndarray:
        result = np.full((len(labels), len(first), values.shape[1]), np.nan, values.dtype)
        result[replicate, site] = values
        return result

    by_site = {role: spread(values) if role in ("y", *BY_VALUE) else values[first] for role, values in given.items()}
    return RawData(**by_site), tuple(labels)
