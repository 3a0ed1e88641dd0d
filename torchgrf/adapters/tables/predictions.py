"""From a table of new locations to a table of predictions."""

import gzip
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.adapters.tables.columns import (
    LABELS,
    as_frame,
    coordinates,
    group_labels,
    listed,
    replicate_labels,
    task_labels,
)
from torchgrf.adapters.tables.numbers import Faults, Numbers, is_number
from torchgrf.adapters.tables.reading import Table, matches, read_table
from torchgrf.base.arrays import ColumnNames, check_times
from torchgrf.base.errors import warn
from torchgrf.base.files import PathLike, atomically
from torchgrf.data.extras import RawData
from torchgrf.data.inputs import INPUTS
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.model.encoding import Encoding
from torchgrf.results.classes import ClassPrediction
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import normal_quantile

_MOST_REFUSED_FIRST = 100  # Rows. If the model takes none of so many, the fault is the whole table's.


def predict_table(
    posterior: Posterior,
    path: PathLike,
    roles: dict[str, Any],
    *,
    noise: bool,
    level: float,
    encoding: str | None,
    decimal: str | None,
    missing: Any,
    files: list[Path] | None = None,
) -> pd.DataFrame:
    """Return the table's columns, and then each output's mean, deviation and interval.

    `roles` names the columns of `x`, `covariates`, `noise_variance`, `offset` and `trials`. All but the third default
    to those of training. The table may lack `trials`, and without `noise` also the `offset`.
    If the table has the column in `task`, or the one of training, each row is predicted for its own task alone.
    Its `groups` are also those of training by default, as far as it has them.
    A row that cannot be predicted gets empty results, and a warning. Of a folder, only any `files` are read.
    """
    normal_quantile(level)
    trained = posterior._names
    task, groups = roles.get("task"), listed(roles.get("groups"))
    roles = {role: names for role, names in roles.items() if role not in LABELS}
    optional = [role for role in ("trials", "offset") if not roles.get(role)]
    roles = {
        role: listed(names or (role != "noise_variance" and trained.get(role)) or None) for role, names in roles.items()
    }
    if not roles["x"] or (posterior.covariates is not None and not roles["covariates"]):
        raise ValueError("The model was fitted to columns without names. Name the table's with --x and --covariates.")
    wanted = [name for role, names in roles.items() for name in names if role not in optional]
    table = read_table(path, wanted, len(set(wanted)), encoding, files)
    roles |= {role: [] for role in optional if not all(matches(name, table.names) for name in roles.get(role, ()))}
    if noise and trained.get("offset") and not roles.get("offset"):
        raise ValueError(
            f"The model's offset is the column {', '.join(trained['offset'] or ())}, which {table.source} lacks. Add "
            "it, name another with --offset, or leave --noise off."
        )
    places = {role: [k for name in names for k in table.find(name)] for role, names in roles.items() if names}
    faults: Faults = {}
    numbers = Numbers(table, [k for columns in places.values() for k in columns], decimal, missing, faults)
    text = _category_columns(posterior, places)
    complete = coordinates(table, places["x"]) + [k for role in places if role not in INPUTS for k in places[role]]
    found: dict[str, Any] = {role: numbers.matrix(own, complete, role in INPUTS, text) for role, own in places.items()}
    check_times(numbers.time_labels(places), trained)
    pairs = (pair for role in places for pair in zip(places[role], found[role].T, strict=True))
    parsed = {k: values.astype(float) for k, values in pairs if k not in text and not faults}
    # Text is replaced by the numbers that it stands for, unless those would lose digits or stand for times.
    parsed = {
        k: v for k, v in parsed.items() if table.delimiter and k not in numbers.times and not (np.abs(v) >= 2**53).any()
    }
    copied = [(table.name(k), parsed[k] if k in parsed else table.text(k)) for k in range(len(table.names))]
    frame = pd.concat([pd.Series(values, name=name) for name, values in copied], axis=1)
    task = task or next((name for name in trained.get("task") or () if matches(name, table.names)), None)
    if task is not None:
        as_text = any(isinstance(label, str) for label in posterior.field.tasks or ())
        found["task"] = task_labels(table, table.find(str(task))[0], as_text)
    if groups:
        found["groups"] = group_labels(table, [k for name in groups for k in table.find(name)], complete=False)
    elif known := [name for name in trained.get("groups") or () if matches(name, table.names)]:
        labels = group_labels(table, [table.find(name)[0] for name in known], complete=False)
        found["groups"] = pd.DataFrame(labels, columns=known)
    if lacking := [name for name in trained.get("groups") or () if not groups and name not in known]:
        warn(f"{table.source} has no column {lacking[0]!r}, so each row is taken to be in a new group of that kind.")
    for role in places.keys() & INPUTS:
        if found[role].dtype == object or np.isnan(found[role]).any():
            names = trained.get(role) or ()
            names = names if len(names) == len(places[role]) else tuple(table.names[k] for k in places[role])
            found[role] = as_frame(found[role], names, [k in text for k in places[role]])
    rows = _usable_rows(posterior, found, noise, table, faults)
    prediction = posterior.predict(noise=noise, **_at(found, rows))
    replicates = 1 if posterior.field.has_classes else len(posterior.y)
    frame, replicate = _with_replicates(frame, table, replicates, trained)
    outputs = _result_names(posterior, by_row=task is not None)
    if isinstance(prediction, ClassPrediction):
        results = {"probability": prediction.mean}
    else:
        lower, upper = prediction.interval(level)
        results = {"mean": prediction.mean, "stddev": prediction.stddev, "lower": lower, "upper": upper}
    whole = np.full((len(results), replicates, len(table.lines), len(outputs)), np.nan)
    whole[:, :, rows] = [values.reshape(replicates, -1, len(outputs)).numpy() for values in results.values()]
    added = {
        f"{output}_{name}": values[replicate, frame.index, number]
        for number, output in enumerate(outputs)
        for name, values in zip(results, whole, strict=True)
    }
    if taken := [name for name in added if name in frame.columns]:
        raise ValueError(
            f"{table.source} already has a column {taken[0]!r}, where a result would go. Rename or drop it."
        )
    return pd.concat([frame.reset_index(drop=True), pd.DataFrame(added)], axis=1)


def _category_columns(posterior: Posterior, places: dict[str, list[int]]) -> set[int]:
    """Return those of the table's columns that stand where training had categories."""
    encoding = posterior.field.encoding or Encoding()
    pairs = (pair for role in INPUTS for pair in zip(places.get(role, ()), getattr(encoding, role), strict=False))
    return {k for k, column in pairs if column.is_category}


def _at(found: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    return {role: part.iloc[rows] if isinstance(part, pd.DataFrame) else part[rows] for role, part in found.items()}


def _usable_rows(posterior: Posterior, found: dict[str, Any], noise: bool, table: Table, faults: Faults) -> np.ndarray:
    """Return the rows that have no `faults` and that the model takes. Warn of the others, or raise if none is left."""
    waiting = [np.setdiff1d(np.arange(len(table.lines)), list(faults))]
    usable: list[np.ndarray] = []
    refused: list[ValueError] = []
    while waiting and (usable or len(refused) < _MOST_REFUSED_FIRST):
        try:
            if len(rows := waiting.pop()):
                with warnings.catch_warnings(action="ignore"):
                    asked = posterior._reader().request(RawData(**_at(found, rows)), noise)
                marginal_variance(posterior.field.point_kernel, asked.rows.x)
                usable.append(rows)
        except ValueError as error:
            if len(rows) > 1:
                waiting += np.array_split(rows, 2)[::-1]
                continue
            refused.append(error)
            reason = re.sub(r" in row 0\b", "", str(error))
            faults[int(rows[0])] = partial(_refusal, table, reason)
    if not usable:
        raise refused[0] if refused else ValueError(faults[min(faults)](min(faults)))
    if faults:
        first = faults[min(faults)](min(faults))
        warn(f"{len(faults):,} of the {len(table.lines):,} rows got no prediction. The first is at " + first)
    return np.concatenate(usable)


def _refusal(table: Table, reason: str, row: int) -> str:
    return f"{table.source}, {'line' if table.delimiter else 'row'} {table.lines[row]}: {reason}"


def _result_names(posterior: Posterior, by_row: bool) -> list[str]:
    """Return the name of each output that is predicted, or of the one that differs `by_row`."""
    names, count = posterior._names.get("y"), posterior.field.outputs
    if posterior._shape.long or count == 1:
        name = (names or ("y",))[0]
        if posterior.field.has_classes:
            return [f"{name}_{label}" for label in posterior.classes]
        return [name] if by_row or count == 1 else [f"{name}_{label}" for label in posterior.tasks]
    return ["y"] if by_row else list(map(str, names or (f"y{k + 1}" for k in range(count))))


def _with_replicates(
    frame: pd.DataFrame, table: Table, count: int, names: ColumnNames
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows to write, and the replicate of each: its own if it names one, and otherwise all in turn."""
    labels, (heading,) = names.get("replicates"), names.get("replicate") or ("replicate",)
    if count == 1 and labels is None:
        return frame, np.zeros(len(frame), int)
    labels = labels or tuple(map(str, range(count)))
    if matches(heading, table.names):
        given = replicate_labels(table, column := table.find(heading)[0])
        replicate = pd.Index(labels).get_indexer(pd.Index(given))
        if (replicate < 0).any():
            row = int(replicate.argmin())
            raise ValueError(
                f"{table.where(row, column)}: the model has no replicate {given[row]!r}; its first are "
                f"{list(labels[:3])}. Spell it as in training, or drop the column to predict every replicate."
            )
        return frame, replicate
    replicate = np.arange(count).repeat(len(frame))
    frame = frame.iloc[np.tile(np.arange(len(frame)), count)].copy()
    frame.insert(0, heading, np.array(labels, dtype=object)[replicate])
    return frame, replicate


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """As Parquet, gzipped CSV or CSV, by the ending of `path`, and atomically."""
    name = str(path).lower()
    if Path(name).suffix not in ("", ".csv", ".txt", ".gz", ".parquet", ".pq"):
        raise ValueError(f"{path} names a format that cannot be written. End it with .csv, .csv.gz or .parquet.")
    with atomically(path) as file:
        if name.endswith((".parquet", ".pq")):
            try:
                return frame.to_parquet(file, index=False)
            except ImportError:
                raise ValueError("Writing Parquet needs pyarrow: pip install pyarrow.") from None
        columns = [
            part if pd.api.types.is_numeric_dtype(part) else part.astype(object).map(_inert)
            for _, part in frame.items()
        ]
        text = pd.concat(columns, axis=1).to_csv(
            index=False, header=list(map(_inert, frame.columns)), lineterminator="\n"
        )
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to read UTF-8.
        file.write(gzip.compress(content, 6, mtime=0) if name.endswith(".gz") else content)
    return None


def _inert(cell: Any) -> Any:
    """`cell`, with an apostrophe in front of any part that a spreadsheet would run as a formula.

    Where the comma is the decimal mark, a spreadsheet splits lines at semicolons or tabs, even within our quotes.
    """
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # A bare return is not quoted, and would start a row.
    parts = re.split(r"(?<=[;\t\n|])", cell)
    return "".join(f"'{part}" if _is_formula(part, len(parts) > 1) else part for part in parts)


def _is_formula(part: str, split: bool) -> bool:
    text = part.strip(' "\t\n;|') if split else part.lstrip()
    return text.startswith(("=", "+", "-", "@")) and len(text) > 1 and not is_number(text)
