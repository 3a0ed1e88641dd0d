"""Starting the covariance between tasks from the data: from pairs of near values, and then a factor model."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.base.parameters import try_setting
from torchgrf.data.observations import Observations
from torchgrf.data.sites import site_labels
from torchgrf.kernels.description import Description, task_covariances
from torchgrf.kernels.outputs import HasOutputs, factor_model
from torchgrf.kernels.radial import factor_to_shear
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.model.field import RandomField
from torchgrf.trainers.parameter_vector import ParameterVector

_PAIRS, _MOST_NEAR, _REPLICATES = 1_000_000, 400, 16
_DOUBT = 2.0  # The weight, in pairs at one site, of the correlation that is typical of all tasks.
_LEAST_OWN = 0.1  # The share of its variance that each task starts with for itself.
_LEAST_FACTOR = 0.05  # The size of a column of loadings. At zero it would have no gradient.


def index_kernels(field: RandomField) -> list[Any]:
    """Return GPyTorch's task covariances in `field` that are trained in full. They start at random."""
    parts = [part for part in task_covariances(field.kernel) if not isinstance(part, HasOutputs)]
    return [part for part in parts if all(parameter.requires_grad for parameter in part.parameters())]


def waiting_correlations(field: RandomField) -> list[HasOutputs]:
    """Return this library's task covariances in `field` whose correlation is unset, and worth a start."""
    parts = [part for part in task_covariances(field.kernel) if isinstance(part, HasOutputs)]
    parts = [part for part in parts if part.raw_output_correlation.requires_grad]
    return [p for p in parts if not p.raw_output_correlation.any() and (p.rank or p.outputs > FEW_OUTPUTS)]


def clear_loadings(field: RandomField, parts: list[HasOutputs]) -> None:
    """Take away the small loadings that `parts` have until they are started, which depend on the order of the tasks."""
    for part in parts:
        if part.rank and part.outputs == field.outputs > FEW_OUTPUTS:
            ones = torch.ones_like(part.raw_variance)
            part.set_factors(ones.new_zeros(len(ones), part.rank), ones)


@torch.no_grad()
def make_independent(parts: Sequence[Any], variance: Tensor) -> None:
    """Give GPyTorch's task covariances `parts` no correlation, and in sum this `variance` `(p,)` or `(1,)`."""
    for part in parts:
        part.covar_factor.zero_()
        try_setting(part, "var", (variance if len(variance) == len(part.raw_var) else variance.mean()) / len(parts))


@torch.no_grad()
def start_correlations(field: RandomField, data: Observations, parts: list[Any], deviance: Callable[[], float]) -> None:
    """Set the correlation of the task covariances `parts`, whose variances and lengthscales have been started."""
    tasks = Description(field.point_kernel, data.x).tasks
    if not parts or tasks is None:
        return
    correlation, everything = _near_correlation(field, data), ParameterVector(field, raw=True)
    blank, best = everything.get(), (math.inf, everything.get())
    for strength in (1.0, 0.5):
        everything.set(blank)
        for part in parts:
            _set_correlation(part, strength * correlation + (1 - strength) * np.eye(len(correlation)))
        with suppress(NumericalError):
            best = min(best, (deviance(), everything.get()), key=lambda pair: pair[0])
    everything.set(best[1])


def _near_correlation(field: RandomField, data: Observations) -> np.ndarray:
    """Regress the products of near values on the correlation that their distance suggests."""
    kernel, seen = field.point_kernel, (~data.y.isnan()).any(0)
    x, residuals = data.x[seen], (data.y - field.mean_at(data.x, data.covariates))[:, seen]
    description = Description(kernel, x)
    column = description.tasks
    assert column is not None
    coordinates, sums = description.task_coordinates(x, x.amin(0)), residuals.nansum(0)[:, None]
    # Whatever that of the rows or of the tasks.
    order = np.argsort(site_labels(torch.cat([coordinates[:, :-1], sums, coordinates[:, -1:]], dim=1)))
    x, values = x[order], as_array(residuals[:: len(residuals) // _REPLICATES + 1, order])
    task, count = as_array(column.of(x)), column.count
    signal = as_array(description.task_covariance(x).diagonal())
    noise = np.bincount(task, as_array(field.noise_at(x)), count) / np.bincount(task, minlength=count).clip(1)
    present = np.isfinite(values)
    squares = np.bincount(task, np.nansum(values**2, 0), count) + _DOUBT * (signal + noise)
    total = squares / (np.bincount(task, present.sum(0), count) + _DOUBT)
    values = np.nan_to_num(values) / np.sqrt(total * signal / (signal + noise) + 1e-290)[task]

    places = as_array(coordinates[order, :-1])
    near = min(len(x), max(32, 2 * count), _MOST_NEAR)
    anchors = np.random.default_rng(0).permutation(len(x))[: _PAIRS // near]
    distances, others = cKDTree(places).query(
        places[anchors], list(range(1, near + 1)), workers=torch.get_num_threads()
    )
    weights = (1 + 3**0.5 * distances) * np.exp(-(3**0.5) * distances)
    pairs = (task[anchors, None] * count + task[others]).ravel()
    products, sizes = np.zeros((2, count * count))
    for row, has in zip(values, present, strict=True):
        products += np.bincount(pairs, (weights * row[anchors, None] * row[others]).ravel(), count * count)
        sizes += np.bincount(pairs, (weights**2 * (has[anchors, None] & has[others])).ravel(), count * count)
    products, sizes = (np.triu(m + m.T, 1) for m in (products.reshape(count, count), sizes.reshape(count, count)))
    typical = products.sum() / (sizes.sum() + _DOUBT)
    correlation = np.triu((products + _DOUBT * typical) / (sizes + _DOUBT), 1).clip(-1, 1)
    return correlation + correlation.T + np.eye(count)


def _set_correlation(part: Any, correlation: np.ndarray) -> None:
    is_own = isinstance(part, HasOutputs)
    like = part.raw_variance if is_own else part.raw_var
    rank = part.rank if is_own else part.covar_factor.shape[1]
    if len(like) != len(correlation) or rank == 0:
        return
    if rank is None:
        values, axes = np.linalg.eigh(correlation)
        matrix = like.new_tensor(axes * values.clip(_LEAST_OWN) @ axes.T)
        part.raw_output_correlation.copy_(factor_to_shear(torch.linalg.cholesky(matrix)))
        return
    diagonal = factor_model(correlation, rank, _LEAST_OWN, 10)[1]
    values, axes = (own[..., : -rank - 1 : -1] for own in np.linalg.eigh(correlation - np.diag(diagonal)))
    loadings = axes * np.sign(axes.sum(0) + 1e-9) * np.sqrt(values.clip(_LEAST_FACTOR**2 * len(correlation)))
    loadings = loadings / np.sqrt(np.maximum(np.square(loadings).sum(1) / (1 - _LEAST_OWN), 1.0))[:, None]
    factor = like.new_tensor(loadings)
    own = 1 - factor.square().sum(1)
    if is_own:
        part.set_factors(factor, own)
    else:
        part.covar_factor.copy_(part.var.sqrt()[:, None] * factor)
        try_setting(part, "var", part.var * own)
