"""The covariance of the estimates: H^-1 for the information H, or for a composite likelihood Godambe's H^-1 J H^-1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.roles import named_values, role_of
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import task_covariances
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.layout import TermGroup
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Bound
from torchgrf.protocol.objective import Objective
from torchgrf.solvers.prior_draws import MOST_EXACT, check_draws, unconditional_predictor
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.trainers.information import STEP, derivatives, prior_curvature
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector
from torchgrf.trainers.task_entries import CORRELATION, TaskEntries
from torchgrf.trainers.task_information import suits_task_information, task_information

_ENTRIES = 1 << 25  # Of the derivatives that are held at once.
_FLAT = 1e-4  # Information about a change that matters, below which a parameter is at a boundary.
_MOST_CHANGE = 0.02  # Of whitened terms, for a difference to stand for a derivative.
_RIDGE = 1e-9  # An eigenvalue of the scaled information that belongs to a direction which changes nothing.
_TASK_TERMS = 20_000  # The sample of Vecchia's terms in which the information on many tasks is found
_TASK_RIDGE = 1e-8  # It is added to that, and stands in for the directions that change nothing, such as rotations.
_SMALL_STEP = 1e-7


@dataclass(frozen=True)
class ErrorRoot:
    """A root `(P + q, c)` of the covariance of the P entries of `vector` and the q coefficients of the `mean`'s basis.

    The entries that are `undetermined` `(P + q,)` have no error. Errors are given for the `reported` parameters.
    """

    vector: ParameterVector
    mean: LeastSquares
    root: Tensor
    undetermined: Tensor
    reported: Sequence[Tensor]
    step: float = STEP  # Of differences. If the information was found by any, the same step makes their errors cancel.

    def standard_errors(self) -> dict[str, Tensor]:
        """Return those of the parameters as users read them, by the delta method. NaN marks an entry that has none."""
        field, found = self.mean.field, {}
        changes = self.mean.changes(torch.eye(self.mean.rank))
        slopes: dict[Tensor, Tensor] = dict(zip(self.mean.parameters, changes, strict=True))
        public: dict[Tensor, Any] = dict(zip(field.parameters(), named_values(field), strict=True))
        for parameter in self.reported:
            name, value, _ = public[parameter]
            if parameter in slopes:
                rows = len(self.vector) + torch.arange(self.mean.rank, device="cpu")
                jacobian = slopes[parameter].T.cpu()
            else:
                rows, jacobian = self._jacobian(name, parameter)
            lacking = (jacobian[:, self.undetermined[rows]] != 0).any(1)
            lacking |= parameter in slopes and self.mean.redundant > 0  # They are one choice among many.
            error = (jacobian @ self.root[rows]).norm(dim=1).masked_fill(lacking, torch.nan)
            error = error.reshape(value.shape).to(value)
            at_boundary = role_of(field, name).at_boundary
            found[name] = error if at_boundary is None else error.masked_fill(at_boundary(value, error), torch.nan)
        return found

    def _jacobian(self, name: str, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows `(r,)` of `vector` behind the value that users read as `name`, and its slopes in those."""
        field, (path, _, last) = self.mean.field, name.rpartition(".")
        owner = field.get_submodule(path)
        own = set(owner.parameters()) & set(self.vector.parameters) & set(self.reported)
        base, vector = getattr(owner, last, parameter).clone(), ParameterVector(field, set(field.parameters()) - own)
        slopes = derivatives(vector, lambda: (getattr(owner, last, parameter) - base).flatten().cpu(), step=self.step)
        return self.vector.marks(own).nonzero().flatten(), slopes.T


def _inverse_root(information: Tensor, flat: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return a root of the inverse of `information` `(p, p)`, and the entries that are left open or `flat`."""
    empty = information.diagonal() <= 0  # Such as the mean of an output without values.
    scale = information.diagonal().rsqrt().masked_fill(empty if flat is None else empty | flat, 0.0)
    values, axes = torch.linalg.eigh(scale[:, None] * information * scale)
    root = scale[:, None] * axes * values.where(values > _RIDGE, torch.inf).rsqrt()
    return root, axes[:, values <= _RIDGE].square().sum(1) > 1e-6


def mean_root(mean: LeastSquares, information: Tensor) -> ErrorRoot:
    """Return that of the linear `mean` alone, given the `information` `(q, q)` in its basis."""
    nothing = ParameterVector(mean.field, excluded=list(mean.field.parameters()))
    return ErrorRoot(nothing, mean, *_inverse_root(information.cpu()), mean.parameters)


@torch.no_grad()
def dense_root(
    loss: Objective, data: Observations, mean: LeastSquares, jitter: float, draws: int, seed: int
) -> ErrorRoot:
    """Return that of all the parameters of `loss.field`, taken as the estimate from `data`.

    H is the summed information of the terms. If they are no density, J is the covariance of the scores of `draws`.
    """
    field, vector = loss.field, ParameterVector(loss.field, excluded=mean.parameters)
    if len(vector) > MOST_FOR_SCORING:
        raise ValueError(
            f"Standard errors cost an evaluation for each parameter, and the field has {len(vector):,}; the most "
            f"is {MOST_FOR_SCORING}. Hold the others fixed in posterior.field, with requires_grad_(False)."
        )
    size, groups = len(vector) + mean.rank, loss.groups(data)
    if not size:
        return mean_root(mean, mean.zeros()[:, :-1])
    sensitivity, variability = torch.zeros(2, size, size, dtype=torch.float64, device="cpu")
    _, needed = with_jitter(lambda extra: [p.deviance(field, p.factor(field, extra)) for p in groups], jitter)
    warn_of_jitter(needed, jitter)
    squares, batch = 0.0, max(1, _ENTRIES // (max(len(group.layout.terms) for group in groups) * (size + 2)))
    observed = ((group, part) for group in groups for part in group.data.residuals(field).split(batch, dim=1))
    for group, residuals in (
        observed if loss.is_density else _simulated(field, data, groups, needed, draws, batch, seed)
    ):
        information, scores, square = _moments(field, group, residuals, needed, vector, mean)
        weight = 1.0 if loss.is_density else group.data.values.shape[1] / draws
        sensitivity += weight * information
        variability += weight * scores @ scores.T
        squares += weight * square
    # The mean and the covariance are orthogonal. Any information that links them is the chance of these residuals.
    mean_only = vector.marks(set(field.mean.parameters()) - set(field.kernel.parameters()))
    in_mean = pad(mean_only, (0, mean.rank), value=True)
    prior = pad(prior_curvature(field, vector, raw=True), (0, mean.rank, 0, mean.rank))
    sensitivity = sensitivity * (in_mean[:, None] == in_mean) + prior
    flat = sensitivity.diagonal()[: len(vector)] * vector.sizes(vector.get()).square() < _FLAT
    root, undetermined = _inverse_root(sensitivity, pad(flat, (0, mean.rank)))
    if not loss.is_density:
        check_draws("The standard errors are", squares / sum(group.count for group in groups), 100 * draws)
        values, axes = torch.linalg.eigh(root.T @ (variability + prior) @ root)
        root = root @ axes * values.clamp_min(0).sqrt()
    estimated = {*vector.parameters, *mean.parameters}
    return ErrorRoot(vector, mean, root, undetermined, [part for part in field.parameters() if part in estimated])


def with_mean(errors: ErrorRoot, information: Tensor) -> ErrorRoot:
    """Return `errors` that leave out the linear mean with that added, given the `information` `(q, q)` on it."""
    of_mean = mean_root(errors.mean, information)
    root, undetermined = (
        torch.block_diag(errors.root, of_mean.root),
        torch.cat([errors.undetermined, of_mean.undetermined]),
    )
    return replace(errors, root=root, undetermined=undetermined, reported=[*errors.reported, *errors.mean.parameters])


def bound_root(bound: Bound, mean: LeastSquares, jitter: float) -> ErrorRoot:
    """Return that of a variational fit. With many tasks, the likelihood's own parameters are left out."""
    field = mean.field
    vector = ParameterVector(field, mean.parameters)
    latent = ParameterVector(field, [*mean.parameters, *(field.likelihood.parameters() if field.likelihood else ())])
    if takes_task_root(field, bound.stand_ins, latent):
        return with_mean(task_root(latent, bound.stand_ins, mean, jitter), bound.mean_information)
    if not 0 < len(vector) <= MOST_FOR_SCORING:
        return mean_root(mean, bound.mean_information)
    matrix = bound.curvature(vector.parameters)
    flat = matrix.diagonal() * vector.sizes(vector.get()).square() < _FLAT
    return with_mean(ErrorRoot(vector, mean, *_inverse_root(matrix, flat), vector.parameters), bound.mean_information)


@torch.no_grad()
def task_root(vector: ParameterVector, data: Observations, mean: LeastSquares, jitter: float) -> ErrorRoot:
    """Return that for many tasks, bar the mean. It allows for their correlations, but does not report them."""
    field = mean.field
    entries, point = TaskEntries.of(field, vector), vector.get()
    block = task_information(field, vector, entries, guide_terms(field, data, _TASK_TERMS), jitter)[0]
    own, matrix = block.entries[0], block.matrices[0]
    if field.has_priors():
        matrix = matrix + prior_curvature(field, vector, raw=True)[own][:, own]
    flat = matrix.diagonal() * vector.sizes(point)[own].square() < _FLAT
    scale = matrix.diagonal().rsqrt().masked_fill(flat, 0.0)
    lower = torch.linalg.cholesky(scale[:, None] * matrix * scale + _TASK_RIDGE * torch.eye(len(own)).to(matrix))
    root, undetermined = point.new_zeros(len(point), len(own)), torch.zeros_like(point, dtype=torch.bool)
    root[own] = torch.linalg.solve_triangular(lower, scale.diag(), upper=False).T
    undetermined[own] = flat | (root[own].square().sum(1) * matrix.diagonal() > 1e-3 / _TASK_RIDGE)
    reported: list[Tensor] = [p for p in vector.parameters if (entries.kind[vector.marks([p])] != CORRELATION).any()]
    return ErrorRoot(vector, mean, root, undetermined, reported, _SMALL_STEP)


def takes_task_root(field: RandomField, data: Observations, vector: ParameterVector) -> bool:
    """Say whether `task_root` must serve for the parameters in `vector`, since dense algebra cannot."""
    needed = len(vector) > MOST_FOR_SCORING or redundant_entries(field) > 0
    return needed and suits_task_information(field, data.x, vector)


def redundant_entries(field: RandomField) -> int:
    """Return how many trained numbers the low-rank covariances of `field` have beyond their degrees of freedom."""
    total = 0
    for part in task_covariances(field.kernel):
        is_own = isinstance(part, HasOutputs)
        factor = part.raw_output_correlation if is_own else part.covar_factor
        if factor.requires_grad and (rank := part.rank if is_own else factor.shape[1]):
            tasks = len(factor)
            total += factor.numel() - min(tasks * rank - rank * (rank - 1) // 2, tasks * (tasks - 1) // 2)
    return total


def _simulated(
    field: RandomField, data: Observations, groups: list[TermGroup], jitter: float, draws: int, batch: int, seed: int
) -> Iterator[tuple[TermGroup, Tensor]]:
    """Yield each group with draws `(k, r)` of its values less the mean, at most `batch` at a time."""
    generator = seeded_generator(seed)
    unconditional = unconditional_predictor(field.point_kernel, data.x, 1, jitter, exact=len(data.x) <= MOST_EXACT)
    for some in torch.arange(draws, device="cpu").split(max(batch, _ENTRIES // len(data.x))):
        for signal in unconditional.sample(data.x, len(some), generator)[:, 0].T.split(batch, dim=1):
            for group in groups:
                noise, rows = field.noise_at(group.data.x) + group.data.known_noise, group.layout.rows
                noise = noise + jitter * marginal_variance(field.point_kernel, group.data.x)
                yield group, signal[rows] + noise.sqrt()[:, None] * normal_draws(generator, noise, *signal[rows].shape)


def _moments(
    field: RandomField, group: TermGroup, residuals: Tensor, jitter: float, vector: ParameterVector, mean: LeastSquares
) -> tuple[Tensor, Tensor, float]:
    """Return the information `(p, p)` in `residuals` `(k, r)`, the score `(p, r)` of each, and their white squares."""
    block, count = group.data, residuals.shape[1]
    level = field.mean_at(block.x, block.covariates).clone()  # It may be a view of a parameter.
    innovations, variance = group.factor(field, jitter).evaluate(torch.cat([residuals, mean.basis(block)], dim=1))
    innovations, basis = (innovations * variance.rsqrt()[:, None]).tensor_split([count], dim=1)

    def change() -> Tensor:
        moved = residuals + (level - field.mean_at(block.x, block.covariates))[:, None]
        new, new_variance = group.factor(field, jitter).evaluate(moved)
        return torch.column_stack([new * variance.rsqrt()[:, None] - innovations, (new_variance / variance).log()])

    linear = torch.cat([-basis.T[:, :, None].expand(-1, -1, count), torch.zeros_like(basis.T[:, :, None])], dim=2)
    slopes = torch.cat([derivatives(vector, change, _MOST_CHANGE), linear]) if len(vector) else linear
    by_mean, by_variance = slopes[..., :-1].flatten(1), slopes[..., -1]
    scores = (slopes[..., :-1] * innovations).sum(1) + by_variance @ (1 - innovations.square()) / 2
    information = by_mean @ by_mean.T + count / 2 * by_variance @ by_variance.T
    return information.cpu(), scores.cpu(), innovations.square().sum().item()
