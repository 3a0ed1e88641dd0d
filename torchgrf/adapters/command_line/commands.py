"""What `torchgrf fit` and `torchgrf predict` do once their flags have been read."""

import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.adapters.command_line.advice import in_flags
from torchgrf.adapters.command_line.arguments import split_list
from torchgrf.adapters.tables.columns import LABELS, open_training_table, read_own_share, training_columns
from torchgrf.adapters.tables.predictions import predict_table, write_table
from torchgrf.adapters.tables.reading import NoColumnError, Table, table_files
from torchgrf.base.arrays import ColumnNames, time_label
from torchgrf.base.errors import Advice, pieces_of
from torchgrf.base.files import check_destination
from torchgrf.base.sharding import join_ranks, own_rank, rank_count, separately, sharded
from torchgrf.data.extras import BY_VALUE, RawData
from torchgrf.data.inputs import INPUTS
from torchgrf.fitting.choosing import automatic_field
from torchgrf.fitting.fit import fit
from torchgrf.model.field import RandomField
from torchgrf.results.posterior import Posterior, load
from torchgrf.results.sharded import ShardedPosterior

_ROWS = re.compile(r"\bin row(s?) (\d+(?:, \d+)*)")
_READING = "encoding", "decimal", "missing"  # The flags that say how to read a file
_MOST_NAMED = 20
_MICROSECONDS = 86_400e6  # In a day


def run_fit(options: Namespace) -> None:
    """Fit the table that the flags in `options` describe, save the model, and print its summary."""
    roles = {role: getattr(options, role) for role in ("x", "y", "covariates", *LABELS, *BY_VALUE)}
    if _has_ranks():
        return _run_sharded_fit(options, roles)
    check_output(options.output, options.table)
    table = open_training_table(options.table, roles, options.encoding)
    data, names = training_columns(table, roles, options.wide, decimal=options.decimal, missing=options.missing)
    field = _default_field(data, options, (data.y.shape[-1] if data.task is None else len(np.unique(data.task))) > 1)
    try:
        posterior = fit(field, **_arguments(data, names))
    except ValueError as error:
        if options.replicate:  # The rows that `fit` sees are then sites, which are on many lines.
            raise
        raise ValueError(_with_lines(error, table)) from None
    return _save(posterior, names, options.output)


def _has_ranks() -> bool:
    """Say whether `torchrun` has launched several processes, and if so join them."""
    join_ranks()
    with sharded():
        return rank_count() > 1


def _run_sharded_fit(options: Namespace, roles: dict[str, Any]) -> None:
    """Each rank reads its own files. A checkpoint lies beside the output until that has been saved."""
    output, settings = Path(options.output), {name: getattr(options, name) for name in _READING}
    with sharded(), separately():
        if output.is_file() or output.resolve() == Path(options.table).resolve():
            raise ValueError(f"--output names a folder for the model, but {output} is in use. Choose another name.")
    data, names = read_own_share(options.table, roles, options.wide, **settings)
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    arguments = vars(data) if data.x is None else _arguments(data, names)
    posterior = fit(_default_field(data, options, bool(options.task)), **arguments, sharded=True, checkpoint=checkpoint)
    _save(posterior, names, options.output)
    checkpoint.unlink(missing_ok=True)


def _save(posterior: Posterior, names: ColumnNames, output: str) -> None:
    posterior._names |= names
    posterior.save(output)
    with sharded():
        if not own_rank():
            print(in_flags(describe_fit(posterior)))
            print(f"Saved {output}")


def _default_field(data: RawData, options: Namespace, has_several: bool) -> RandomField:
    """Return `RandomField("auto")` with the chosen likelihood, and with what several outputs are to share."""
    likelihood = _read_likelihood(options.likelihood, data)
    if has_several:
        sharing = {"share_mean": options.share_mean, "share_noise": options.share_noise}
        return automatic_field(options.rank, likelihood=likelihood, **sharing)
    if options.rank is not None:
        raise ValueError("--rank links several outputs, but there is one. Drop it, or add --task or more --y.")
    return RandomField("auto", likelihood=likelihood)


def _read_likelihood(words: list[str], data: RawData) -> Any:
    """Return the `likelihood` that the `words` give: one name, one for each output, or pairs such as `price=gamma`."""
    if not any("=" in word for word in words):
        return words[0].lower() if len(words) == 1 else [word.lower() for word in words]
    if not all("=" in word for word in words):
        raise ValueError("--likelihood takes either names alone, or a pair such as price=gamma for every output.")
    are_numbers = data.task is not None and data.task.dtype.kind == "i"
    pairs = (word.rsplit("=", 1) for word in words)
    return {int(task) if are_numbers and task.lstrip("-").isdigit() else task: name.lower() for task, name in pairs}


def _arguments(data: RawData, names: ColumnNames) -> dict[str, Any]:
    """Return `data` as a user would pass them: with named columns, and without an axis for a single output."""
    arguments = dict(vars(data))
    for role in INPUTS:
        if isinstance(arguments[role], np.ndarray):
            arguments[role] = pd.DataFrame(arguments[role], columns=names[role])
    for number in range(data.x.shape[1]):
        if time_label("x", number) in (names["times"] or ()):  # The search looks for the calendar's periods in dates.
            days = np.asarray(arguments["x"].iloc[:, number], float)
            arguments["x"].isetitem(number, (days * _MICROSECONDS).round().astype("M8[us]"))
    if data.y.shape[-1] == 1:
        arguments |= {role: arguments[role][..., 0] for role in ("y", *BY_VALUE) if arguments[role] is not None}
    elif data.y.ndim == 2:
        arguments["y"] = pd.DataFrame(data.y, columns=names["y"])
    return arguments


def _with_lines(error: ValueError, table: Table) -> Advice:
    """Return the message of `error`, with its row numbers replaced by their lines in the file of the `table`."""
    unit = "line" if table.delimiter else "row"

    def replace(match: re.Match[str]) -> str:
        return f"in {unit}{match[1]} {', '.join(table.line(int(row)) for row in match[2].split(', '))}"

    return Advice(*((_ROWS.sub(replace, words), key) for words, key in pieces_of(error)))


def run_predict(options: Any) -> None:
    """Predict at the rows of a table, and write the result. `options` has an attribute for each flag."""
    if not _has_ranks():
        check_output(options.output, options.input, options.model)
        return _predict(load(options.model), options, options.output, None)
    return _run_sharded_predict(options)


def _run_sharded_predict(options: Any) -> None:
    """Each rank predicts its own files, and writes a part whose name holds its number."""
    posterior, output = load(options.model), Path(options.output)
    stem, dot, ending = output.name.partition(".")

    def part(number: int) -> Path:
        return output.with_name(f"{stem}-{number}{dot}{ending}")

    with sharded():
        rank, ranks = own_rank(), rank_count()
        with separately():
            files = table_files(options.input)
            if (unused := part(min(len(files), ranks))).exists():
                raise ValueError(f"{unused} is left from another run, and would mix with this one. Move it away.")
        with posterior.serving() if isinstance(posterior, ShardedPosterior) else separately():
            if own := files[rank::ranks]:
                check_output(str(part(rank)), *own)
                _predict(posterior, options, str(part(rank)), own)


def _predict(posterior: Posterior, options: Any, output: str, files: list[Path] | None) -> None:
    roles = {role: split_list(getattr(options, role)) for role in (*INPUTS, "task", "groups", *BY_VALUE)}
    settings = {name: getattr(options, name) for name in ("noise", "level", *_READING)}
    try:
        frame = predict_table(posterior, options.input, roles, **settings, files=files)
    except NoColumnError as error:
        remedy = "If the model's columns have other names here, give those in --x or --covariates."
        raise ValueError(error.args[0] + f" {remedy}") from None
    write_table(frame, output)
    if options.noise:
        what = "new observations"
    elif posterior.field.likelihood is None:
        what = "the noise-free field (--noise adds the noise)"
    else:
        what = "the latent field (--noise gives probabilities, counts or amounts)"
    print(f"Saved {frame.iloc[:, -1].count():,} predictions of {what} to {output}")


def check_output(output: str, *inputs: Any) -> None:
    """Refuse an `output` that cannot be written, or that is one of the `inputs`."""
    target = check_destination(output)
    paths = [os.path.expanduser(path) for path in inputs]
    if target.exists() and any(os.path.exists(path) and target.samefile(path) for path in paths):
        raise ValueError(f"--output would overwrite the input {output}. Choose another name.")


def describe_fit(posterior: Posterior) -> str:
    """Return a line that names the columns that were used, and then the summary."""
    used = [
        f"{role}: {', '.join(names[:_MOST_NAMED])}"
        for role, names in posterior._names.items()
        if names and role not in ("replicates", "times", "group_labels")
    ]
    return f"{'; '.join(used)}\n{posterior.summary()}\n"
