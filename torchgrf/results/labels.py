"""Naming the entries of parameters after the columns that they belong to."""

import re
from collections.abc import Sequence

import torch

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.devices import device_of
from torchgrf.base.roles import named_values
from torchgrf.kernels.geometry import columns_seen, on_sphere
from torchgrf.model.field import RandomField
from torchgrf.results.task_summary import by_task_names

Labels = dict[str, Sequence[str]]  # From a parameter's public name to a label for each entry along its last axis.


def entry_labels(field: RandomField, names: ColumnNames) -> Labels:
    """Return the labels of the parameters of `field` that have an entry for each of some named columns."""
    labels: Labels = {"covariate_coefficients": names.get("covariates") or ()}
    if columns := names.get("x"):
        labels["mean.slopes"] = columns
        paths = {id(module): path for path, module in field.named_modules()}
        like = torch.zeros(1, len(columns), dtype=torch.float64, device=device_of(field))
        for part, seen in columns_seen(field.kernel, like):
            own = [columns[number] for number in seen.tolist()]
            if part.has_lengthscale and id(part) in paths:
                labels[f"{paths[id(part)]}.lengthscale"] = [", ".join(own[:2]), *own[2:]] if on_sphere(part) else own
    columns = names.get("y") or ()  # In long format, the one column of y is not an output.
    if tasks := field.tasks or (columns if len(columns) == field.outputs > 1 else None):
        values = {name: value for name, value, _ in named_values(field)}
        text = [*map(str, tasks), *map(str, range(len(tasks), field.outputs))]
        labels |= {name: text for name in by_task_names(field) if values[name].ndim == 1}
    sizes = {name: value.shape[-1] for name, value, _ in named_values(field) if value.ndim}
    return {name: own for name, own in labels.items() if own and sizes.get(name) == len(own)}


def labelled(text: str, labels: Labels) -> str:
    """Return `text` with entries such as `kernel.lengthscale[2]` named after their columns."""

    def entry(match: re.Match[str]) -> str:
        name, before, last = match.groups()
        return f"{name}[{before}{labels[name][int(last)]}]" if name in labels else match[0]

    return re.sub(r"([\w.]+)\[((?:\d+, )*)(\d+)\]", entry, text)
