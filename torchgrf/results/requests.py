"""New rows, checked against the data that a posterior has seen."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import (
    ColumnNames,
    ValueShape,
    as_tensor,
    check_column_names,
    check_times,
    read_covariates,
    read_matrix,
    time_columns,
    warn_of_other_times,
)
from torchgrf.base.errors import NumericalError
from torchgrf.base.frames import in_order_of
from torchgrf.base.tasks import Labels, Tasks, read_tasks
from torchgrf.data.observations import Observations, read_points
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor


@dataclass(frozen=True)
class Request:
    """The checked arguments of a prediction, at k points, and what is to answer it."""

    x: Tensor  # (k, d)
    covariates: Tensor | None
    mean: Tensor  # (k,)
    noise: Tensor  # (replicates, k), as far as it was asked for
    shape: ValueShape  # Of the result
    predictor: Predictor  # Which takes these points

    def result(self, values: Tensor) -> Tensor:
        """Return `values` `(..., replicates, k)` in the caller's layout."""
        if not values.isfinite().all():
            raise NumericalError("The prediction is not finite. Check that the kernel is defined at every new x.")
        return self.shape.restore(values)


@dataclass(frozen=True)
class RowReader:
    """Reads rows like those of the training `data`, which had these column `names` and task `labels`."""

    data: Observations
    names: ColumnNames
    labels: Labels

    def request(
        self,
        field: RandomField,
        predictor: Predictor,
        noise: bool,
        task: Any,
        x: Any,
        covariates: Any,
        noise_variance: Any,
    ) -> Request:
        """Return the arguments of a prediction that `predictor` is to make for `field`."""
        sites, covariates, tasks = self._rows(x, covariates, task)
        noise_variance = in_order_of("noise_variance", noise_variance, self.names.get("y"))
        shape = self.data.shape
        shape = replace(shape, column=tasks is None and (shape.column or shape.outputs > 1), long=tasks is not None)
        extra = sites.new_zeros(len(self.data.y), len(sites), shape.per_row)
        points, covariates, known = read_points(sites, covariates, noise_variance, extra == 0, tasks)
        if known is not None and not noise:
            raise ValueError("noise_variance describes new observations: pass noise=True with it.")
        extra = extra.flatten(1)
        if noise:
            extra = extra + field.noise_at(points) + (0.0 if known is None else known)
        return Request(points, covariates, field.mean_at(points, covariates), extra, shape, predictor)

    def observations(
        self, field: RandomField, x: Any, y: Any, covariates: Any, noise_variance: Any, task: Any, *extras: Any
    ) -> Observations:
        """Return a copy of more data for `field`. The `extras` are their offset and trials."""
        sites, covariates, tasks = self._rows(x, covariates, task)
        y = torch.atleast_1d(as_tensor("y", in_order_of("y", y, self.names.get("y"))))
        known = in_order_of("noise_variance", noise_variance, self.names.get("y"))
        extras = tuple(in_order_of("offset or trials", part, self.names.get("y")) for part in extras)
        more = Observations.read(sites, y, covariates, known, field, tasks, *extras).snapshot()
        field.linear_terms(more.x, more.covariates)  # It refuses other covariates than it has coefficients for.
        return more

    def _rows(self, x: Any, covariates: Any, task: Any) -> tuple[Tensor, Tensor | None, Tasks | None]:
        """Check that new rows have the columns of the training data. Return their sites, covariates and tasks."""
        check_column_names("x", x, self.names["x"])
        check_column_names("covariates", covariates, self.names["covariates"])
        sites, dims = read_matrix("x", x, self.data.x.device), self.data.sites.shape[1]
        sites = sites.reshape(0, dims) if sites.shape == (0, 1) else sites
        if sites.shape[1] != dims:
            hint = f" For a single point, pass shape (1, {dims})." if sites.shape == (dims, 1) else ""
            raise ValueError(f"x has {sites.shape[1]} columns, but the training data had {dims}.{hint}")
        warn_of_other_times(sites, self.data.x, self.names)
        columns = read_covariates(covariates, sites)
        check_times(time_columns("x", x) + time_columns("covariates", covariates), self.names)
        outputs = self.data.outputs
        tasks = read_tasks(task, sites, outputs, self.labels or (None if outputs == 1 else ()))
        return sites, columns, tasks if outputs > 1 else None
