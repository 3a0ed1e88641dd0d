"""The short form of `torchgrf fit`: the default field for a table, fitted by `fit`."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from torchgrf.adapters.command_line.advice import in_flags
from torchgrf.adapters.command_line.outputs import check_output, describe_fit
from torchgrf.adapters.tables.columns import INPUTS, LABELS, open_training_table, training_columns
from torchgrf.base.arrays import ColumnNames
from torchgrf.data.extras import BY_VALUE, RawData
from torchgrf.fitting.fit import fit
from torchgrf.kernels.separable import Separable
from torchgrf.model.field import RandomField

_MOST_FREE = 10  # Outputs that get a free correlation for each pair. The number of pairs grows as their square.
_RANK = 5  # The number of common fields that link more outputs than that.


def run_fit(options: Namespace) -> None:
    """Fit the table that the flags in `options` describe, save the model, and print its summary."""
    check_output(options.output, options.table)
    roles = {role: getattr(options, role) for role in ("x", "y", "covariates", *LABELS, *BY_VALUE)}
    table = open_training_table(options.table, roles, options.encoding)
    data, names = training_columns(table, roles, options.wide, decimal=options.decimal, missing=options.missing)
    field = _default_field(data, options)
    try:
        posterior = fit(field, **_arguments(data, names))
    except ValueError as error:
        if options.replicate:  # The rows that `fit` sees are then sites, which are on many lines.
            raise
        raise ValueError(_with_lines(str(error), table.lines, "line" if table.delimiter else "row")) from None
    posterior._names = names
    posterior.save(options.output)
    print(in_flags(describe_fit(posterior)))
    print(f"Saved {options.output}")


def _default_field(data: RawData, options: Namespace) -> RandomField:
    """Return `RandomField()` with the chosen likelihood. Several outputs share its kernel, as a `Separable` one."""
    outputs = data.y.shape[-1] if data.task is None else len(np.unique(data.task))
    if outputs == 1:
        if options.rank is not None:
            raise ValueError("--rank links several outputs, but there is one. Drop it, or add --task or more --y.")
        return RandomField(likelihood=options.likelihood)
    rank = options.rank
    if rank is None and outputs > _MOST_FREE:
        rank = _RANK
        print(f"The {outputs:,} outputs are linked through {rank} common fields. --rank sets another number.")
    kernel = Separable(RandomField().kernel, outputs, rank=rank)
    sharing = {"share_mean": options.share_mean, "share_noise": options.share_noise}
    return RandomField(kernel, likelihood=options.likelihood, **sharing)


def _arguments(data: RawData, names: ColumnNames) -> dict[str, Any]:
    """Return `data` as a user would pass them: with named columns, and without an axis for a single output."""
    arguments = dict(vars(data))
    for role in INPUTS:
        if arguments[role] is not None:
            arguments[role] = pd.DataFrame(arguments[role], columns=names[role])
    if data.y.shape[-1] == 1:
        arguments |= {role: arguments[role][..., 0] for role in ("y", *BY_VALUE) if arguments[role] is not None}
    elif data.y.ndim == 2:
        arguments["y"] = pd.DataFrame(data.y, columns=names["y"])
    return arguments


def _with_lines(message: str, lines: np.ndarray, unit: str) -> str:
    """Return `message` with the rows that it counts from 0 replaced by their `lines` `(n,)` in the file."""

    def replace(match: re.Match[str]) -> str:
        return f"in {unit}{match[1]} {', '.join(str(lines[int(row)]) for row in match[2].split(', '))}"

    return re.sub(r"\bin row(s?) (\d+(?:, \d+)*)", replace, message)
