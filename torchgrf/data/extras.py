"""What a row may carry beside its location, its task and its values, and how each of those is read.

A new kind needs an entry in `BY_ROW` or `BY_VALUE`, an attribute of that name on `Observations`, and a line in
`read_extras`. Subsets, updates, folds, batches, files and checkpoints then carry it along.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor, read_matrix, rows_with
from torchgrf.base.errors import Advice
from torchgrf.base.tasks import in_order_of
from torchgrf.data.exposures import LOG_LINKS, check_logarithms
from torchgrf.data.groups import read_groups
from torchgrf.model.likelihoods.discrete import WeightedBernoulli, read_counts
from torchgrf.model.likelihoods.family import Fitted, read_by_task

BY_ROW = ("covariates", "groups")  # In a table these are `(points, q)`, and all replicates share them.
# In a table these are `(1 or replicates, points)`. Each is listed with what stands where there is no value.
BY_VALUE = {"noise_variance": 0.0, "offset": 0.0, "trials": 1.0}
EXTRAS = (*BY_ROW, *BY_VALUE)
_ARGUMENTS = "x", "y", "task", *EXTRAS


class RawData:
    """Arguments of `fit` or `predict`, as given. Not a dataclass, which Lightning would take apart and convert."""

    x: Any
    y: Any
    task: Any
    covariates: Any
    groups: Any

    def __init__(self, x: Any, y: Any = None, **others: Any) -> None:
        self.__setstate__({"x": x, "y": y, **others})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(dict.fromkeys(_ARGUMENTS) | state)

    def options(self) -> dict[str, Any]:
        """Return what `predict` takes by name."""
        return {name: getattr(self, name) for name in _ARGUMENTS[2:]}

    @classmethod
    def read(cls, name: str, value: Any) -> "RawData":
        """From `x`, a tuple `(x, y)`, or a dict that may also have the other data that `fit` takes by name."""
        if isinstance(value, RawData):
            return value
        if isinstance(value, dict):
            if "x" not in value or value.keys() - set(_ARGUMENTS):
                raise ValueError(f"{name} takes the keys {', '.join(_ARGUMENTS)}; got {list(value)}.")
            return cls(**value)
        if isinstance(value, tuple) or (isinstance(value, list) and value and isinstance(value[0], Tensor)):
            if not 1 <= len(value) <= 2:
                raise ValueError(f"{name} must be x, (x, y), or a dict that names its parts; got {len(value)} items.")
            return cls(*value)
        return cls(value)


def read_extras(
    given: Mapping[str, Any], x: Tensor, needed: Tensor, family: Fitted | None = None, are_new: bool = False
) -> dict[str, Tensor]:
    """Return those of the `given` extras that are not `None`, checked and as a table holds them.

    Args:
        x: The locations `(n, d)` of the rows.
        needed: Marks the values `(replicates, n, p)` for which an entry must be given. In long format, p is 1.
        are_new: Whether the rows are to be predicted, in which case they need not say what their groups are.
    """
    found, per_row = {}, needed.shape[2]
    refused = [name for name in ("covariates", "noise_variance", "offset") if given.get(name) is not None]
    if refused and family is not None and family.name == "categorical":
        raise ValueError(f"{refused[0]} cannot go with a categorical likelihood. Add any such columns to x instead.")
    by_row = read_covariates(given.get("covariates"), x), read_groups(given.get("groups"), x, are_new)
    for name, part in zip(BY_ROW, by_row, strict=True):
        if part is not None:
            found[name] = part if per_row == 1 else part.repeat_interleave(per_row, dim=0)
    if (known := read_noise_variance(given.get("noise_variance"), x, per_row)) is not None:
        found["noise_variance"] = _covering(known, needed)
    if given.get("offset") is not None:
        found["offset"] = _for_each_value("offset", given["offset"], needed)
    if given.get("trials") is not None:
        if family is None or not family.takes_trials:
            raise ValueError(
                Advice("trials is for RandomField(likelihood='binomial'). Use that, or leave <trials> out.")
            )
        trials = _for_each_value("trials", given["trials"], needed)
        if not isinstance(family, WeightedBernoulli):
            trials = read_counts("trials", trials, "Pass the number of trials behind each value")
        found["trials"] = trials
    return {name: part.flatten(1) for name, part in found.items()}


def read_covariates(value: Any, x: Tensor) -> Tensor | None:
    """Covariates `(n, q)` for the rows of `x`."""
    if value is None:
        return None
    covariates = read_matrix("covariates", value, x.device)
    if len(covariates) != len(x):
        raise ValueError(f"covariates must have one row per row of x, {len(x)}; got shape {tuple(covariates.shape)}.")
    return covariates


def read_noise_variance(value: Any, x: Tensor, outputs: int = 1) -> Tensor | None:
    """Return known error variances as `(1 or replicates, n, outputs)`. NaN is left for `read_extras`."""
    if value is None:
        return None
    variance, n = as_tensor("noise_variance", value, x.device), len(x)
    shape, one = tuple(variance.shape), ((n,), (n, 1)) if outputs == 1 else ((n, outputs),)
    if shape == () or (outputs > 1 and shape in ((outputs,), (n, 1))):
        variance = variance.expand(1, n, outputs)
    elif shape in one:
        variance = variance.reshape(1, n, outputs)
    elif shape[1:] in one:
        variance = variance.reshape(shape[0], n, outputs)
    else:
        others = f"({n},)" if outputs == 1 else f"({outputs},) by output, ({n}, 1) by site,"
        raise ValueError(f"noise_variance must be one number, {others} or shaped like y; got shape {shape}.")
    if (bad := (variance < 0) | variance.isinf()).any():
        raise ValueError(f"noise_variance must be finite and not negative, but is not in {rows_with(bad)}.")
    return variance


def _covering(variance: Tensor, needed: Tensor) -> Tensor:
    """Return known error variances, once they are seen to cover the values that are marked in `needed`."""
    if len(variance) not in (1, len(needed)):
        raise ValueError(f"noise_variance has {len(variance)} replicates, but y has {len(needed)}.")
    if (bad := variance.isnan() & needed).any():
        raise ValueError(f"noise_variance is NaN in {rows_with(bad)}; expected a variance for every value.")
    return variance


def _for_each_value(name: str, value: Any, needed: Tensor) -> Tensor:
    values, (replicates, rows, outputs) = as_tensor(name, value, needed.device), needed.shape
    shapes = {(): (1, 1, 1), (rows,): (1, rows, 1), (rows, 1): (1, rows, 1)}
    shapes |= {(rows, outputs): (1, rows, outputs), (replicates, rows, outputs): (replicates, rows, outputs)}
    if outputs == 1:
        shapes.setdefault((replicates, rows), (replicates, rows, 1))
    if values.shape not in shapes:
        raise ValueError(
            f"{name} must be one number, one for each of the {rows} rows of x, or shaped like y; got shape "
            f"{tuple(values.shape)}."
        )
    values = values.reshape(shapes[values.shape]).expand_as(needed)
    if (bad := needed & ~values.isfinite()).any():
        hint = " An exposure of 0 has no logarithm." if name == "offset" and (values[bad] == -torch.inf).any() else ""
        raise ValueError(f"{name} has NaN or inf in {rows_with(bad)}.{hint} Drop or repair those rows.")
    return values.where(needed, BY_VALUE[name])


def check_training_values(
    family: Fitted, y: Tensor, output: Tensor, labels: tuple[Any, ...], extras: dict[str, Tensor]
) -> Tensor:
    """Return `y` `(replicates, n, p)` as the `family` takes it, if that and the `extras` suit each other.

    The `output` of each value is shaped like `y`, and the outputs have these `labels`.
    """
    if family.takes_trials and "trials" not in extras:
        remedy = Advice("<trials|trials=>, the number behind each value. For one, use <bernoulli|'bernoulli'>.")
        raise ValueError("The binomial likelihood needs " + remedy)
    own = family.row_parameters(output.flatten(), extras["trials"].flatten() if "trials" in extras else None)
    y = read_by_task(family, y, [column.reshape(y.shape) for column in own], output, labels)
    if "offset" in extras:
        check_logarithms(extras["offset"].reshape(y.shape) * family.marks(output, *LOG_LINKS), y)
    return y


def by_output_names(given: Mapping[str, Any], names: tuple[Any, ...] | None) -> dict[str, Any]:
    """Return the `given` extras, where any frame that has a column for each output follows the order of `names`."""
    return {name: in_order_of(name, part, names) if name in BY_VALUE else part for name, part in given.items()}
