"""New rows, checked against the data that a posterior has seen."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import (
    ColumnNames,
    as_tensor,
    check_times,
    matched_by_name,
    read_matrix,
    warn_of_other_times,
)
from torchgrf.base.classes import as_class_numbers
from torchgrf.base.errors import Advice, NumericalError, warn
from torchgrf.base.frames import to_array
from torchgrf.base.tasks import Labels, Tasks, in_order_of, read_tasks
from torchgrf.data.exposures import LOG_LINKS, warn_of_larger_offset
from torchgrf.data.extras import BY_VALUE, EXTRAS, RawData, by_output_names
from torchgrf.data.groups import group_names, in_training_order
from torchgrf.data.inputs import INPUTS, encoded_like_training, time_columns
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.noise import CORRELATED
from torchgrf.results.uncertainty import Widening


@dataclass(frozen=True)
class Request:
    """The checked arguments of a prediction at k points. The rows of any batches follow each other."""

    rows: Observations  # Without values
    batches: tuple[int, ...]  # The batch axes and then the rows of one batch. It is empty if there are no batches.
    mean: Tensor  # (k,) or (replicates, k), with any offset
    noise: Tensor  # (replicates, k), as far as it was asked for, and what unknown covariates add
    is_noisy: bool  # Whether it is of new observations
    widening: Widening | None = None  # For the error of the parameters, if that was asked for
    noise_correlation: Tensor | None = None  # (p, p), if the noise of a row's outputs goes together

    @property
    def batch_size(self) -> int:
        """The number of points in one batch."""
        return len(self.rows.x) // math.prod(self.batches[:-1])

    def is_grid(self) -> bool:
        """Say whether the batches are shifted copies of each other, as the lines of a grid are."""
        if not self.batches or self.batches[-1] == 1:
            return False
        lines = self.rows.sites.detach().unflatten(0, (-1, self.batches[-1]))
        shifts = lines - lines[0]
        return bool(shifts.any() and (shifts - shifts[:, :1]).abs().max() <= 1e-3 * shifts.abs().max())

    def together(self, most: float = math.inf) -> int:
        """Return the argument of that name of a `Predictor`, which is 1 for sites with over `most` outputs."""
        return self.rows.per_row if self.rows.per_row <= most else 1

    def widened(self, blocks: Tensor) -> Tensor:
        """Return the noise-free covariances `(replicates, k / t, t, t)` with any `widening`."""
        return blocks if self.widening is None else self.widening.covariances(blocks)

    def copied(self) -> "Request":
        """Return a request that shares no memory with the caller's arrays, but still has their gradients."""
        return replace(self, rows=self.rows.mapped(Tensor.clone))

    def in_batches(self, values: Tensor, axis: int) -> Tensor:
        """Return `values` with any batch axes before the `axis` of their rows."""
        return values.unflatten(axis, self.batches) if self.batches else values

    def result(self, values: Tensor) -> Tensor:
        """Return `values` `(..., replicates, k)` in the caller's layout."""
        if not values.isfinite().all():
            raise NumericalError("The prediction is not finite. Check that the kernel is defined at every new x.")
        shape = self.rows.shape
        return self.in_batches(shape.restore(values), -2 if shape.column or shape.by_class else -1)


@dataclass(frozen=True)
class RowReader:
    """Reads rows like those of the training `data` of `field`, which had these column `names` and task `labels`."""

    field: RandomField
    data: Observations
    names: ColumnNames
    labels: Labels

    def request(self, given: RawData, noise: bool) -> Request:
        """Return the `given` arguments of a prediction, which is of new observations if there is `noise`."""
        batches = tuple(given.x.shape[:-1]) if is_batched(given.x) else ()
        sites, tasks, extras = self._checked(_flattened(given, batches) if batches else given)
        rows = Observations.without_values(sites, tasks, self.data.shape, family := self.field.family(), extras)
        if rows.noise_variance is not None and not noise:
            raise ValueError("noise_variance describes new observations: pass noise=True with it.")
        if (noise or family is None) and rows.offset is None and self.data.offset is not None:
            remedy = Advice("Pass <offset|offset=>.")
            warn("The field was fitted with an offset, but these rows have none, so it is taken as 0. " + remedy)
        if family is not None and rows.offset is not None and self.data.offset is not None:
            warn_of_larger_offset(*(part.offset * family.marks(part.output, *LOG_LINKS) for part in (rows, self.data)))
        return request_at(self.field, rows, noise, batches)

    def observations(self, given: RawData) -> tuple[Observations, ColumnNames]:
        """Return a copy of more data, and the names of all the data."""
        sites, tasks, extras = self._checked(given)
        y = given.y
        if not self.field.has_classes:
            y = as_class_numbers(y, self.field.classes)
            y = torch.atleast_1d(as_tensor("y", in_order_of("y", y, self.labels)))
        more = Observations.read(sites, y, self.field, tasks, may_be_empty=True, **extras).snapshot()
        self.field.linear_terms(more.x, more.covariates)  # It refuses other covariates than it has coefficients for.
        more.warn_of_unseen_levels(self.field)
        return more, self.names | group_names(extras["groups"], self.names)

    def sites(self, x: Any) -> Tensor:
        """Return new locations as numbers, `(k, d)`."""
        return self._checked(RawData(x))[0]

    def _training_inputs(self) -> dict[str, Tensor]:
        covariates = self.data.covariates
        return {"x": self.data.sites} | ({} if covariates is None else {"covariates": covariates})

    def _checked(self, given: RawData) -> tuple[Tensor, Tasks | None, dict[str, Any]]:
        """Check that new rows have the columns of the training data. Return their sites, tasks and extras."""
        inputs = {name: matched_by_name(name, getattr(given, name), self.names[name]) for name in INPUTS}
        given = encoded_like_training(self.field, RawData(**vars(given) | inputs), self._training_inputs())
        sites, dims = read_matrix("x", given.x, self.data.x.device), self.data.sites.shape[1]
        sites = sites.reshape(0, dims) if sites.shape == (0, 1) else sites
        if sites.shape[1] != dims:
            hint = (
                f" For a single point, pass shape (1, {dims}), or a frame of one row."
                if sites.shape == (dims, 1)
                else ""
            )
            raise ValueError(f"x has {sites.shape[1]} columns, but the training data had {dims}.{hint}")
        warn_of_other_times(sites, self.data.x, self.names)
        check_times([label for pair in inputs.items() for label in time_columns(*pair)], self.names)
        outputs = self.data.outputs
        tasks = read_tasks(given.task, sites, outputs, self.labels or (None if outputs == 1 else ()))
        extras = {name: getattr(given, name) for name in EXTRAS}
        columns = 0 if self.data.groups is None else self.data.groups.shape[1]
        extras["groups"] = in_training_order(given.groups, self.names.get("groups"), columns, len(sites))
        return sites, tasks if outputs > 1 else None, by_output_names(extras, self.labels)


def request_at(field: RandomField, rows: Observations, noise: bool, batches: tuple[int, ...] = ()) -> Request:
    """Return the request for `field` at some checked `rows`."""
    mean, variance = field.mean_at(rows.x, rows.covariates), torch.zeros_like(rows.y)
    variance = variance + field.unknown_variance(rows.x, rows.covariates)
    if isinstance(field.likelihood, Categorical):
        mean = mean + field.likelihood.intercepts[:, None]
    if noise:
        variance = variance + field.noise_at(rows.x) + (0.0 if rows.noise_variance is None else rows.noise_variance)
    correlation = field.noise_correlation if noise and rows.per_row > 1 else None
    if correlation is not None and rows.noise_variance is not None:
        raise ValueError(CORRELATED)
    return Request(
        rows, batches, mean if rows.offset is None else mean + rows.offset, variance, noise, None, correlation
    )


def is_batched(x: Any) -> bool:
    """Say whether `x` is an array with axes before its rows."""
    return getattr(x, "ndim", 0) > 2


def _flattened(given: RawData, batches: tuple[int, ...]) -> RawData:
    """Return the `given` arguments with the rows of all `batches` one after another.

    Whatever has an entry for each row must have the batch axes of `x`, bar a `task` that all batches share.
    """
    if 0 in batches:
        raise ValueError(f"x has shape {tuple(given.x.shape)}, but batches need at least one row each.")
    flat = {}
    for name in ("x", *EXTRAS):
        if getattr(given, name) is None:
            continue
        flat[name] = value = (to_array if name == "groups" else partial(as_tensor, name))(getattr(given, name))
        if value.ndim < (2 if name in BY_VALUE else name == "groups"):  # It is one number, or one for each output.
            continue
        if value.shape[: len(batches)] != batches:
            raise ValueError(f"{name} must start with the axes {batches} of x; got shape {tuple(value.shape)}.")
        flat[name] = value.reshape(math.prod(batches), *value.shape[len(batches) :])
    return RawData(task=flat_tasks(given.task, batches), **flat)


def flat_tasks(task: Any, batches: tuple[int, ...]) -> np.ndarray | None:
    """Return the `task` of each row of all `batches`, if there is one."""
    if task is None:
        return None
    task = to_array(task)
    if task.shape not in ((), batches[-1:], batches):
        raise ValueError(f"task must be one label, or have shape {batches[-1:]} or {batches}; got {task.shape}.")
    return task.ravel()[np.arange(math.prod(batches)) % task.size]
