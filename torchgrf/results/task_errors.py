"""Standard errors when many tasks have parameters of their own, from the information in a sample of Vecchia terms."""

import torch
from torch import Tensor

from torchgrf.base.roles import public_name
from torchgrf.data.observations import Observations
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.least_squares import LeastSquares, invert_normal_equations
from torchgrf.protocol.objective import Objective
from torchgrf.trainers.information import prior_curvature
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector
from torchgrf.trainers.task_entries import CORRELATION, TaskEntries, task_covariances
from torchgrf.trainers.task_information import suits_task_information, task_information

_TERMS = 20_000
_FLAT = 1e-4  # Information about a change that matters, below which a parameter is at a boundary.
_RIDGE = 1e-8  # Of the scaled information. It stands in for the directions that change nothing, such as rotations.
_MOST_DESIGN = 1 << 25  # Entries of the mean's design, beyond which its coefficients get no errors.


def takes_task_errors(loss: Objective, data: Observations) -> bool:
    """Say whether `task_errors` must serve, since `standard_errors` cannot."""
    field = loss.field
    vector = ParameterVector(field, LeastSquares(field, data).parameters)
    needed = len(vector) > MOST_FOR_SCORING or redundant_entries(field) > 0
    return needed and loss.can_guide and suits_task_information(field, data.x, TaskEntries.of(field, vector))


def redundant_entries(field: RandomField) -> int:
    """Return how many trained numbers the low-rank covariances of `field` have beyond their degrees of freedom."""
    total = 0
    for part in task_covariances(field):
        if isinstance(part, HasOutputs) and part.rank and part.raw_output_correlation.requires_grad:
            free = min(
                part.outputs * part.rank - part.rank * (part.rank - 1) // 2, part.outputs * (part.outputs - 1) // 2
            )
            total += part.raw_output_correlation.numel() - free
        elif (factor := getattr(part, "covar_factor", None)) is not None and factor.requires_grad:
            tasks, rank = factor.shape
            total += factor.numel() - min(tasks * rank - rank * (rank - 1) // 2, tasks * (tasks - 1) // 2)
    return total


@torch.no_grad()
def task_errors(loss: Objective, data: Observations, jitter: float) -> dict[str, Tensor]:
    """Return those of the parameters of `loss.field`, bar the correlations between tasks. NaN marks one that has none.

    They allow for the correlations having been estimated too.
    """
    field = loss.field
    mean = LeastSquares(field, data)
    vector = ParameterVector(field, mean.parameters)
    entries, point = TaskEntries.of(field, vector), vector.get()
    block = task_information(field, vector, entries, loss.guide(data, _TERMS), jitter)[0]
    own, matrix = block.entries[0], block.matrices[0]
    if next(field.named_priors(), None) is not None:
        matrix = matrix + prior_curvature(field, vector, raw=True)[own][:, own]
    flat = matrix.diagonal() * vector.sizes(point)[own].square() < _FLAT
    scale = matrix.diagonal().rsqrt().masked_fill(flat, 0.0)
    lower = torch.linalg.cholesky(scale[:, None] * matrix * scale + _RIDGE * torch.eye(len(own)).to(matrix))
    root = point.new_zeros(len(point), len(own))  # Of the covariance of the entries
    root[own] = torch.linalg.solve_triangular(lower, scale.diag(), upper=False).T
    lacking = torch.zeros_like(point, dtype=torch.bool)
    lacking[own] = flat | (root[own].square().sum(1) * matrix.diagonal() > 1e-3 / _RIDGE)

    errors, names = {}, {parameter: public_name(field, name) for name, parameter in field.named_parameters()}
    sizes = [parameter.numel() for parameter in vector.parameters]
    for parameter, rows in zip(vector.parameters, torch.arange(len(point), device="cpu").split(sizes), strict=True):
        if entries.kind[rows[0]] != CORRELATION:
            errors[names[parameter]] = _public_error(field, names[parameter], vector, root, lacking)
    return errors | _mean_errors(loss, data, jitter, mean)


def _public_error(field: RandomField, name: str, vector: ParameterVector, root: Tensor, lacking: Tensor) -> Tensor:
    """The delta method, for the value that users read as `name`."""
    path, _, last = name.rpartition(".")
    value = getattr(field.get_submodule(path), last, None)
    with torch.enable_grad():
        value = getattr(field.get_submodule(path), last) if isinstance(value, Tensor) else field.get_parameter(name)
        parts = [
            part for part in vector.parameters if any(part is p for p in field.get_submodule(path).parameters(False))
        ]
        places = torch.cat([_rows_of(vector, part) for part in parts])
        slopes = [
            torch.autograd.grad(entry, parts, retain_graph=True, materialize_grads=True) for entry in value.flatten()
        ]
    jacobian = torch.stack([torch.cat([part.flatten().cpu() for part in row]) for row in slopes])
    jacobian = jacobian * (vector.slopes(vector.get()) * torch.ones(len(root)).to(root))[places]
    errors = (jacobian @ root[places]).norm(dim=1).masked_fill((jacobian[:, lacking[places]] != 0).any(1), torch.nan)
    return errors.reshape(value.shape).to(value.device)


def _rows_of(vector: ParameterVector, parameter: Tensor) -> Tensor:
    before = next(number for number, other in enumerate(vector.parameters) if other is parameter)
    return sum(other.numel() for other in vector.parameters[:before]) + torch.arange(parameter.numel(), device="cpu")


def _mean_errors(loss: Objective, data: Observations, jitter: float, mean: LeastSquares) -> dict[str, Tensor]:
    if not mean.rank or len(data.x) * mean.rank > _MOST_DESIGN:
        return {}
    field, groups = loss.field, loss.groups(data)
    factors = with_jitter(lambda extra: [group.factor(field, extra) for group in groups], jitter)[0]
    moments = mean.moments([group.data for group in groups], [factor.whiten for factor in factors])
    covariance = invert_normal_equations(moments)
    open_ended = ((covariance * moments[:, :-1]).sum(1) < 1 - 1e-6) | bool(mean.redundant)
    names, errors = {parameter: public_name(field, name) for name, parameter in field.named_parameters()}, {}
    for parameter, slopes in zip(mean.parameters, mean.changes(torch.eye(mean.rank)), strict=True):
        own = (slopes * (covariance @ slopes)).sum(0).sqrt().masked_fill((slopes[open_ended] != 0).any(0), torch.nan)
        errors[names[parameter]] = own.reshape(parameter.shape)
    return errors
