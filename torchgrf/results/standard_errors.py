"""Standard errors: from the inverse information H^-1, or for a composite likelihood from H^-1 J H^-1, after Godambe."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.roles import named_values, public_name, role_of
from torchgrf.data.observations import Observations
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.least_squares import LeastSquares, invert_normal_equations
from torchgrf.protocol.objective import Objective, TermGroup
from torchgrf.solvers.prior_draws import MOST_EXACT, check_draws, unconditional_predictor
from torchgrf.trainers.information import derivatives, prior_curvature
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector

_ENTRIES = 1 << 25  # Of the derivatives that are held at once.
_FLAT = 1e-4  # Information about a change that matters, below which a parameter is at a boundary.
_MOST_CHANGE = 0.02  # Of whitened terms, for a difference to stand for a derivative.
_RIDGE = 1e-9  # An eigenvalue of the scaled information that belongs to a direction which changes nothing.


@torch.no_grad()
def standard_errors(
    loss: Objective, data: Observations, jitter: float, draws: int | None = None, seed: int = 0
) -> dict[str, Tensor]:
    """Those of the parameters of `loss.field`, taken as the estimate from `data`. NaN marks one that has none.

    H is the summed information of the terms. With `draws` from the field itself, J is the covariance of their scores.
    """
    field = loss.field
    least_squares = LeastSquares(field, data)  # Its basis keeps a mean with large offsets well conditioned.
    vector = ParameterVector(field, excluded=least_squares.parameters)
    if len(vector) > MOST_FOR_SCORING:
        raise ValueError(
            f"Standard errors cost an evaluation for each parameter, and the field has {len(vector):,}; the most "
            f"is {MOST_FOR_SCORING}. Hold the others fixed in posterior.field, with requires_grad_(False)."
        )
    size = len(vector) + least_squares.rank
    if not size:
        return {}
    sensitivity, variability = torch.zeros(2, size, size, dtype=torch.float64, device="cpu")
    groups = loss.groups(data)
    _, needed = with_jitter(lambda extra: [p.deviance(field, p.factor(field, extra)) for p in groups], jitter)
    warn_of_jitter(needed, jitter)
    jitter = needed
    squares, batch = 0.0, max(1, _ENTRIES // (max(len(group.layout.terms) for group in groups) * (size + 2)))
    observed = ((group, part) for group in groups for part in group.data.residuals(field).split(batch, dim=1))
    for group, residuals in _simulated(field, data, groups, jitter, draws, batch, seed) if draws else observed:
        information, scores, square = _moments(field, group, residuals, jitter, vector, least_squares)
        weight = group.data.values.shape[1] / draws if draws else 1.0
        sensitivity += weight * information
        variability += weight * scores @ scores.T
        squares += weight * square
    if draws:
        check_draws("The standard errors are", squares / sum(group.count for group in groups), 100 * draws)
    free = slice(len(vector))
    # The mean and the covariance are orthogonal. Any information that links them is the chance of these residuals.
    mean_only = set(field.mean.parameters()) - set(field.kernel.parameters())
    marks = [parameter in mean_only for parameter in vector.parameters for _ in range(parameter.numel())]
    in_mean = torch.tensor(marks + [True] * least_squares.rank, device="cpu")
    sensitivity *= in_mean[:, None] == in_mean
    curvature = prior_curvature(field, vector, raw=True)
    for matrix in (sensitivity, variability):
        matrix[free, free] += curvature
    flat = sensitivity.diagonal() <= 0  # Such as the mean of an output without values.
    flat[free] = sensitivity.diagonal()[free] * vector.sizes(vector.get()).square() < _FLAT
    scale = sensitivity.diagonal().rsqrt().masked_fill(flat, 0.0)
    values, axes = torch.linalg.eigh(scale[:, None] * sensitivity * scale)
    inverse = scale[:, None] * (axes / values.where(values > _RIDGE, torch.inf)) @ axes.T * scale
    undetermined = axes[:, values <= _RIDGE].square().sum(1) > 1e-6
    covariance = inverse @ variability @ inverse if draws else inverse
    errors = _in_public_terms(field, vector, least_squares, covariance, undetermined)
    for name, parameter in field.named_parameters() if least_squares.redundant else ():
        if any(parameter is coefficients for coefficients in least_squares.parameters):
            errors[public_name(field, name)].fill_(torch.nan)  # They are one choice among many.
    return errors


def mean_errors(mean: LeastSquares, information: Tensor) -> dict[str, Tensor]:
    """Return those of the linear `mean` alone, given the `information` `(q, q)` in its basis."""
    if not mean.rank:
        return {}
    covariance = invert_normal_equations(pad(information, (0, 1)))
    names = {parameter: public_name(mean.field, name) for name, parameter in mean.field.named_parameters()}
    errors = {}
    for parameter, change in zip(mean.parameters, mean.changes(torch.eye(mean.rank)), strict=True):
        error = (change * (covariance @ change)).sum(0).sqrt().reshape(parameter.shape)
        errors[names[parameter]] = error.where((error > 0) & (not mean.redundant), torch.nan)
    return errors


def _simulated(
    field: RandomField, data: Observations, groups: list[TermGroup], jitter: float, draws: int, batch: int, seed: int
) -> Iterator[tuple[TermGroup, Tensor]]:
    """Each group with draws `(k, r)` of its values less the mean, at most `batch` at a time."""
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
    """The information `(p, p)` in all `residuals` `(k, r)`, the score `(p, r)` of each, and their whitened squares."""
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


def _in_public_terms(
    field: RandomField, vector: ParameterVector, mean: LeastSquares, covariance: Tensor, undetermined: Tensor
) -> dict[str, Tensor]:
    """From the `covariance` of `vector` and of the basis coefficients to the parameters that users read."""

    def read() -> Tensor:
        return torch.cat([value.flatten().cpu() for _, value, trained in named_values(field) if trained])

    base, everything = read(), ParameterVector(field, raw=True)
    start, rows = everything.get(), [derivatives(vector, lambda: read() - base)] if len(vector) else []
    for step in covariance.diagonal()[len(vector) :].sqrt().diag():
        mean.move(step)
        rows.append((read() - base)[None] / step.sum())
        everything.set(start)
    jacobian = torch.cat(rows)
    errors = (
        (jacobian * (covariance @ jacobian)).sum(0).sqrt().masked_fill((jacobian[undetermined] != 0).any(0), torch.nan)
    )
    named = [(name, value) for name, value, trained in named_values(field) if trained]
    parts = errors.split([value.numel() for _, value in named])
    found = {}
    for (name, value), part in zip(named, parts, strict=True):
        error, at_boundary = part.reshape(value.shape).to(value.device), role_of(field, name).at_boundary
        found[name] = error if at_boundary is None else error.masked_fill(at_boundary(value, error), torch.nan)
    return found
