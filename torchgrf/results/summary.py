"""A fit in words, and its parameters as a table."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.roles import interval_about, named_values, public_name, role_of
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import is_ranged, measuring_parts
from torchgrf.kernels.radial import on_sphere, spread_along
from torchgrf.kernels.structure import structure_of
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.mixed import MixedFamily
from torchgrf.protocol.report import NO_STOPPING_RULE, Report, Search
from torchgrf.results.labels import EntryLabels, by_task_names, labelled
from torchgrf.results.prediction import normal_quantile

MOST_TASKS_LISTED = 5
_MOST_SHOWN = 25  # Entries of one parameter.
_FEWEST_RANKED, _MOST_RANKED, _MOST_RANKED_PARTS = 4, 40, 3
_MOST_ROWS, _MOST_TASK_ROWS = 60, 24


class Summary(str):
    """Text that a notebook or prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def summarize(
    field: RandomField,
    report: Report,
    data: Observations,
    tasks: Sequence[Any],
    errors: dict[str, Tensor],
    fit: Sequence[str],
    remarks: Sequence[str],
    labels: EntryLabels,
    sharded: int = 0,
) -> Summary:
    """Return the report, lines on the `fit`, and the parameters with any `errors`. `tasks` labels the outputs.

    The `data` may be a sample of so many `sharded` values.
    """
    y = data.y
    replicates = f" in {len(y):,} replicates" if len(y) > 1 else ""
    outputs = f" of {field.outputs} {'tasks' if data.shape.long else 'outputs'}" if field.outputs > 1 else ""
    sites = "" if data.shape.long or sharded else f" at {len(data.sites):,} sites"
    kind = "" if (family := field.family()) is None else f" {family.name}"
    lines = [f"{report.method!r} on {sharded or data.count:,}{kind} values{outputs}{replicates}{sites}"]
    if field.has_classes:
        lines = [f"{report.method!r} on {data.count // len(y):,} labels of {len(y):,} classes"]
    if isinstance(family, MixedFamily):
        kinds = (f"{task} is {part.name}" for task, part in zip(tasks, family.parts, strict=True))
        lines.append(textwrap.fill(f"Likelihoods: {', '.join(kinds)}.", 100))
    if report.message == NO_STOPPING_RULE:
        lines.append(f"Trained by minibatches for {report.iterations} epochs and {report.seconds:.1f} s.")
    elif report.history or not report.converged:
        outcome = "Converged" if report.converged else "NOT CONVERGED"
        lines.append(f"{outcome} after {report.iterations} iterations and {report.seconds:.1f} s: {report.message}.")
    else:
        lines.append(f"{report.message.capitalize()}.")
    lines += fit
    if report.history and not fit:
        lines.append(f"Objective: {report.history[-1]:,.3f}")
    if report.approximation_error is not None:
        lines.append(f"Distance from exact kriging: about {report.approximation_error:.2f} standard deviations")
    if report.sampling_error:
        lines.append(f"Monte Carlo error of the latent standard deviations: about {report.sampling_error:.2%}")
    by_task = task_parameters(field) if len(tasks) > MOST_TASKS_LISTED else {}
    hidden = {name for names in by_task.values() for name in names}
    labels = {
        name: axes
        for name, axes in labels.items()
        if not (name.endswith("lengthscale") and len(axes[-1]) > _MOST_SHOWN)
    }
    rows = [(labelled(name, labels), *cells) for name, *cells in _rows(field, errors, labels, hidden)]
    rows = _at_most(rows, _MOST_ROWS)
    rows = [("", "estimate", "std. error", "95% interval"), *rows] if errors else rows
    lines += ["", *_aligned(rows)] if rows else []
    lines += ["", *_aligned(task_rows(field, by_task, tasks, labels))] if by_task else []
    lines += _search_lines(report.search) if report.search else []
    for note in (*report.notes, *remarks):
        lines += ["", textwrap.fill(note, 100)]
    return Summary("\n".join(lines))


def _search_lines(search: Search) -> list[str]:
    rows = [(words, f"{gap:,.1f}" if math.isfinite(gap) else "failed") for words, gap in search.compared]
    return [
        "",
        "Chosen model:",
        search.winner,
        "",
        *_aligned([("compared", "log-likelihood worse by"), *rows]),
    ]


@torch.no_grad()
def relevance(field: RandomField, data: Observations, names: Sequence[str] | None) -> Iterator[str]:
    """Yield a list of the columns by their share of the squared distances, for a kernel that has many lengthscales."""
    parts = [pair for pair in measuring_parts(field.kernel, data.sites.shape[1]) if is_ranged(pair[0])]
    for part, seen in parts if len(parts) <= _MOST_RANKED_PARTS else ():
        if part.lengthscale.numel() == len(seen) >= _FEWEST_RANKED and not on_sphere(part):
            squares = (spread_along(part, data.sites[:, seen]) / part.lengthscale.flatten()).square()
            shares, order = (squares / squares.sum().clamp_min(1e-290)).sort(descending=True, stable=True)
            count = len(seen) if len(seen) <= _MOST_SHOWN else min(_MOST_RANKED, int((shares >= 5e-4).sum()))
            columns = [names[seen[k]] if names else f"x[{seen[k]}]" for k in order[:count].tolist()]
            entries = [f"{column} {share:.1%}" for column, share in zip(columns, shares.tolist(), strict=False)]
            rest = f", and {len(seen) - count:,} more" if len(seen) > count else ""
            yield f"Columns by relevance, which is their share of the kernel's distances: {', '.join(entries)}{rest}."


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max((len(row[k]) for row in rows if len(row) > k + 1), default=0) for k in range(4)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _rows(
    field: RandomField, errors: dict[str, Tensor], labels: EntryLabels, hidden: set[str]
) -> Iterator[tuple[str, ...]]:
    fixed = [
        (public_name(field, name), value, False) for name, value in field.named_buffers() if role_of(field, name).name
    ]
    for name, value, trained in sorted([*fixed, *named_values(field)], key=lambda row: row[0].rpartition(".")[0]):
        if name in hidden:
            continue
        mark = "" if trained else " (fixed)"
        if name not in labels and (name not in errors or value.numel() > _MOST_SHOWN):
            yield name, _format(value) + mark
            continue
        shape = [len(axis) for axis in labels[name]] if name in labels else value.squeeze().shape
        spreads = _spreads(field, name, value, errors[name]) if name in errors else [()] * value.numel()
        first = role_of(field, name).first_diagonal if len(shape) == 2 else None
        for at, entry, spread in zip(np.ndindex(*shape), value.flatten(), spreads, strict=True):
            if first is None or at[1] - at[0] >= first:
                yield f"{name}{list(at) or ''}", _format(entry) + mark, *spread


def _spreads(field: RandomField, name: str, value: Tensor, errors: Tensor) -> Iterable[tuple[str, ...]]:
    """Yield the standard error and the interval of each entry of a parameter."""
    lowers, uppers = interval_about(field, name, value, normal_quantile(0.95) * errors)
    for error, lower, upper in zip(errors.flatten(), lowers.flatten(), uppers.flatten(), strict=True):
        if error.isnan():
            yield "none", "at a boundary, or not determined"
        else:
            yield rounded(error, 3), f"{rounded(lower, 4)} to {rounded(upper, 4)}"


def _format(value: Tensor) -> str:
    value = value.squeeze()
    if value.numel() > _MOST_SHOWN:
        return f"<{' x '.join(map(str, value.shape))} values>"
    return f"[{', '.join(map(_format, value))}]" if value.ndim else rounded(value, 5)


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
    return _at_most(rows, _MOST_TASK_ROWS)


def _range(values: Tensor, labels: Sequence[Any]) -> tuple[str, str, str]:
    low, high = (f"{rounded(values[k], 4)} ({labels[k]})" for k in (int(values.argmin()), int(values.argmax())))
    median = rounded(values.median(), 4)
    return (low, median, high) if values.min() < values.max() else ("", median, "")


def rounded(value: Tensor, digits: int) -> str:
    """Return one number to some significant `digits`. Only one below 1e-4 or from 1e6 on gets an exponent."""
    nearest = float(f"{value.item():.{digits}g}")
    return f"{nearest:zg}"  # The z drops the sign of a zero.


def _at_most(rows: list[tuple[str, ...]], count: int) -> list[tuple[str, ...]]:
    if len(rows) <= count:
        return rows
    return [*rows[:count], ("...", f"and {len(rows) - count:,} more, in posterior.field")]
