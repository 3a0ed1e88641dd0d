"""Naming the entries of parameters after the columns and the outputs that they belong to."""

import re
from collections.abc import Iterator, Sequence

from gpytorch.kernels import Kernel

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.roles import named_values, public_name, role_of
from torchgrf.kernels.description import measuring_parts, task_covariances
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.radial import on_sphere
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.mixed import Mixed
from torchgrf.model.noise import GapNoise

# From a parameter's public name to the labels along each of its axes. A first axis of length one is left out.
EntryLabels = dict[str, list[Sequence[str]]]
_PART = re.compile(r"likelihood\.parts\.(\d+)")


def entry_labels(field: RandomField, names: ColumnNames) -> EntryLabels:
    """Return the labels of the parameters of `field` that have an entry for each named column or for each output."""
    by_column, outputs = _column_labels(field, names), _output_labels(field, names)
    by_output = by_task_names(field) if field.outputs > 1 else []
    labels: EntryLabels = {}
    if isinstance(field.likelihood, Mixed):
        labels["likelihood"] = [list(map(str, field.likelihood.labels or outputs))]
    for name, value, _ in named_values(field):
        columns = by_column.get(name, ())
        if columns and value.shape[-1:] == (len(columns),):
            rows = outputs if name in by_output else [str(row) for row in range(value.numel() // len(columns))]
            labels[name] = [rows, columns] if len(rows) > 1 else [columns]
        elif name in by_output and (value.ndim == 1 or role_of(field, name).first_diagonal is not None):
            labels[name] = [outputs] * value.ndim
    return labels


def _column_labels(field: RandomField, names: ColumnNames) -> dict[str, Sequence[str]]:
    """Return the columns of x or of the covariates that each parameter would have along its last axis."""
    labels: dict[str, Sequence[str]] = {"covariate_coefficients": names.get("covariates") or ()}
    if field.encoding and field.encoding.covariates:
        labels["covariate_coefficients"] = [name for column in field.encoding.covariates for name in column.effects()]
    labels["likelihood.intercepts"] = list(map(str, field.classes))
    labels["group_variance"] = names.get("groups") or ()
    if field.means > 1 and field.group_variance is not None and not labels["group_variance"]:
        labels["group_variance"] = list(map(str, range(field.group_variance.shape[-1])))
    if columns := names.get("x"):
        if isinstance(field.noise, GapNoise):
            labels["noise.gap_share"] = [columns[number] for number in field.noise.columns]
        labels["mean.slopes"] = columns
        paths = {id(module): path for path, module in field.named_modules()}
        for part, own in _lengthscale_columns(field.kernel, columns):
            if id(part) in paths:
                labels[f"{paths[id(part)]}.lengthscale"] = own
    return labels


def _lengthscale_columns(kernel: Kernel, columns: Sequence[str]) -> Iterator[tuple[Kernel, list[str]]]:
    """Yield each part of `kernel` that has lengthscales, with those of the `columns` that they measure."""
    for part, seen in measuring_parts(kernel, len(columns)):
        own = [columns[number] for number in seen]
        if part.has_lengthscale:
            yield part, [", ".join(own[:2]), *own[2:]] if on_sphere(part) else own


def _output_labels(field: RandomField, names: ColumnNames) -> list[str]:
    """Return the name of each output, or its number if it has none."""
    columns = names.get("y") or ()  # In long format, the one column of y is not an output.
    named = columns if len(columns) == field.outputs > 1 else field.output_order or ()
    return [*map(str, named), *map(str, range(len(named), field.outputs))]


def labelled(text: str, labels: EntryLabels) -> str:
    """Return `text` with entries such as `kernel.lengthscale[2]` named after their columns and outputs."""

    def entry(match: re.Match[str]) -> str:
        axes, indices = labels.get(match[1], []), match[2].split(", ")
        if len(axes) != len(indices):
            return match[0]
        return f"{match[1]}[{', '.join(axis[int(index)] for axis, index in zip(axes, indices, strict=True))}]"

    text = _PART.sub(lambda match: f"likelihood[{labels['likelihood'][0][int(match[1])]}]", text)
    return re.sub(r"([\w.]+)\[(\d+(?:, \d+)*)\]", entry, text)


def by_task_names(field: RandomField) -> list[str]:
    """Return the public names of the parameters of `field` that have a row for each output."""
    parts = [
        *task_covariances(field.kernel),
        *filter(lambda part: isinstance(part, HasOutputs), field.kernel.modules()),
    ]
    own = {parameter for part in parts for parameter in part.parameters(recurse=False)}
    own |= {*(field.nugget.parameters() if field.nugget else ())}
    own |= {*(field.likelihood.parameters() if isinstance(field.likelihood, BuiltIn) else ())}
    names = [public_name(field, name) for name, parameter in field.named_parameters() if parameter in own]
    names += ["mean.constant", "mean.slopes", "covariate_coefficients", "group_variance"] if field.means > 1 else []
    shapes = {name: value.shape for name, value, _ in named_values(field)}
    return [name for name in names if shapes.get(name, ())[:1] == (field.outputs,)]
