"""The parameters of many tasks in a few lines: their range, and the tasks at its ends."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.roles import named_values, public_name, role_of
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.structure import structure_of
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.results.rounding import rounded
from torchgrf.trainers.task_entries import task_covariances

MOST_TASKS_LISTED = 5
_MOST_ROWS = 24


def by_task_names(field: RandomField) -> list[str]:
    """Return the public names of the parameters of `field` that have a row for each output."""
    parts = [*task_covariances(field), *filter(lambda part: isinstance(part, HasOutputs), field.kernel.modules())]
    own = {parameter for part in parts for parameter in part.parameters(recurse=False)}
    own |= {*(field.nugget.parameters() if field.nugget else ())}
    own |= {*(field.likelihood.parameters() if isinstance(field.likelihood, BuiltIn) else ())}
    names = [public_name(field, name) for name, parameter in field.named_parameters() if parameter in own]
    names += ["mean.constant", "mean.slopes", "covariate_coefficients"] if field.means > 1 else []
    shapes = {name: value.shape for name, value, _ in named_values(field)}
    return [name for name in names if shapes.get(name, ())[:1] == (field.outputs,)]


def task_parameters(field: RandomField) -> dict[str, list[str]]:
    """Return each quantity that the outputs have for themselves, with its parameter or with one for each output."""
    found = {name: [name] for name in by_task_names(field)}
    buffers = (public_name(field, name) for name, _ in field.named_buffers() if role_of(field, name).name)
    names = list(chain((name for name, _, _ in named_values(field)), buffers))
    for path, part in field.kernel.named_modules(prefix="kernel"):
        if hasattr(part, "describe_structure") and structure_of(part).per_output:
            for name in names:
                if match := re.fullmatch(rf"({re.escape(path)}\.\w+)\.\d+(\..+)", name):
                    found.setdefault(f"{match[1]}[task]{match[2]}", []).append(name)
    return found


def task_rows(
    field: RandomField, by_task: dict[str, list[str]], tasks: Sequence[Any], labels: dict[str, list[Sequence[str]]]
) -> list[tuple[str, ...]]:
    """Return a table of the `task_parameters`, whose outputs are called `tasks` and whose axes have `labels`."""
    rows: list[tuple[str, ...]] = [(f"over the {len(tasks)} tasks", "lowest", "median", "highest")]
    values = {name: value for name, value, _ in named_values(field)}
    values |= {public_name(field, name): value for name, value in field.named_buffers()}
    for title, names in by_task.items():
        value = values[title] if title in values else torch.stack([values[name] for name in names])
        if title.endswith("output_correlation"):
            first, second = torch.triu_indices(len(tasks), len(tasks), 1).tolist()
            pairs = [f"{tasks[a]}, {tasks[b]}" for a, b in zip(first, second, strict=True)]
            rows.append((title, *_range(value[first, second], pairs)))
            continue
        columns = value.reshape(len(tasks), -1).T
        axes = labels.get(names[0], [])
        within_task = axes[1:] if title in values else axes  # A parameter of all tasks has them on its first axis.
        for number, column in enumerate(columns):
            entry = f"[{within_task[-1][number] if within_task else number}]"
            rows.append((title + entry if within_task or len(columns) > 1 else title, *_range(column, tasks)))
    more = [("...", f"and {len(rows) - _MOST_ROWS:,} more, in posterior.field")] if len(rows) > _MOST_ROWS else []
    return [*rows[:_MOST_ROWS], *more]


def _range(values: Tensor, labels: Sequence[Any]) -> tuple[str, str, str]:
    low, high = (f"{rounded(values[k], 4)} ({labels[k]})" for k in (int(values.argmin()), int(values.argmax())))
    median = rounded(values.median(), 4)
    return (low, median, high) if values.min() < values.max() else ("", median, "")
