"""The `offset` and the `trials` that go with the values of a likelihood that is not Gaussian."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.arrays import as_tensor, name_rows
from torchgrf.model.likelihoods.choice import family_of
from torchgrf.model.likelihoods.discrete import check_counts
from torchgrf.model.likelihoods.family import refuse_rows

_LOG_LINKS = "poisson", "negative_binomial", "gamma"
_MOST_LOGARITHM = 100


def check_extras(likelihood: nn.Module | None, offset: Any, trials: Any) -> None:
    """Refuse an `offset` or `trials` that a field with this `likelihood` has no use for."""
    if offset is not None and likelihood is None:
        raise ValueError(
            "offset is for a likelihood that is not Gaussian. Subtract it from y, and add it to the results."
        )
    if trials is not None and (likelihood is None or not family_of(likelihood).takes_trials):
        raise ValueError("trials is for RandomField(likelihood='binomial'). Use that, or leave trials out.")


def refuse_text(y: Any) -> None:
    """Refuse values `y` that are the names of classes."""
    first = None if isinstance(y, Tensor) else next(iter(np.asarray(y).flat), None)
    if isinstance(first, str) and not first.strip("+-. ")[:1].isdigit():
        raise TypeError(
            f"y holds text, such as {str(first)!r}. For two classes pass y == {str(first)!r}; for any labels use "
            "torchgrf.sklearn.GRFClassifier."
        )


def read_extras(offset: Any, trials: Any, needed: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Return both in the shape of `needed` `(replicates, n, outputs)`, which marks the entries that must be given.

    They are 0 and 1 at the other entries.
    """
    if offset is not None:
        offset = _for_each_value("offset", offset, needed).where(needed, 0.0)
    if trials is not None:
        trials = _for_each_value("trials", trials, needed).where(needed, 1.0)
        check_counts("trials", trials, "Pass the number of trials behind each value")
    return offset, trials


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
        raise ValueError(f"{name} has NaN or inf in {name_rows(bad.any(2).any(0))}.{hint} Drop or repair those rows.")
    return values


def read_training_values(
    likelihood: nn.Module | None, y: Tensor, offset: Any, trials: Any
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return `y` `(replicates, n, outputs)` as the `likelihood` takes it, with its `offset` and `trials`."""
    check_extras(likelihood, offset, trials)
    if likelihood is None:
        return y, None, None
    family = family_of(likelihood)
    if family.takes_trials and trials is None:
        raise ValueError(
            "The binomial likelihood needs trials=, the number behind each value. For one, use 'bernoulli'."
        )
    offset, trials = read_extras(offset, trials, ~y.isnan())
    if offset is not None and family.name in _LOG_LINKS and (far := offset.abs() > _MOST_LOGARITHM).any():
        refuse_rows(far, offset, "offset", "it must be the logarithm of the exposure, and not the exposure itself")
    return family.read(y, trials), offset, trials
