"""Standard errors: from the inverse information H^-1, or for a composite likelihood from H^-1 J H^-1, after Godambe."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgrf.errors import warn
from torchgrf.field import RandomField
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.methods.coordinates import MOST_FOR_SCORING, Coordinates
from torchgrf.methods.information import derivatives, prior_curvature
from torchgrf.methods.jitter import describe_jitter, with_jitter
from torchgrf.methods.least_squares import LeastSquares
from torchgrf.methods.likelihood import Likelihood, Piece
from torchgrf.methods.prior import MOST_EXACT, check_draws, prior_predictor
from torchgrf.methods.protocol import normal_draws, seeded_generator
from torchgrf.observations import Observations
from torchgrf.parameters import named_values, public_name

_ENTRIES = 1 << 25  # Of the derivatives that are held at once.
_FLAT = 1e-4  # Information about a change that matters, below which a parameter is at a boundary.
_MOST_CHANGE = 0.02  # Of whitened terms, for a difference to stand for a derivative.
_RIDGE = 1e-9  # An eigenvalue of the scaled information that belongs to a direction which changes nothing.


@torch.no_grad()
def standard_errors(
    loss: Likelihood, data: Observations, jitter: float, draws: int | None = None, seed: int = 0
) -> dict[str, Tensor]:
    """Those of the parameters of `loss.field`, taken as the estimate from `data`. NaN marks one that has none.

    H is the summed information of the terms. With `draws` from the field itself, J is the covariance of their scores.
    """
    field = loss.field
    least_squares = LeastSquares(field, data)  # Its basis keeps a mean with large offsets well conditioned.
    coordinates = Coordinates(field, excluded=least_squares.parameters)
    if len(coordinates) > MOST_FOR_SCORING:
        raise ValueError(
            f"Standard errors cost an evaluation for each parameter, and the field has {len(coordinates):,}; the most "
            f"is {MOST_FOR_SCORING}. Hold the others fixed in posterior.field, with requires_grad_(False)."
        )
    size = len(coordinates) + least_squares.rank
    if not size:
        return {}
    sensitivity, variability = torch.zeros(2, size, size, dtype=torch.float64)
    pieces = loss.pieces(data)
    _, needed = with_jitter(lambda extra: [p.deviance(field, p.factor(field, extra)) for p in pieces], jitter)
    if needed > jitter:
        warn(describe_jitter(jitter := needed))
    squares, batch = 0.0, max(1, _ENTRIES // (max(len(piece.layout.terms) for piece in pieces) * (size + 2)))
    observed = ((piece, part) for piece in pieces for part in piece.block.residuals(field).split(batch, dim=1))
    for piece, residuals in _simulated(field, data, pieces, jitter, draws, batch, seed) if draws else observed:
        information, scores, square = _moments(field, piece, residuals, jitter, coordinates, least_squares)
        weight = piece.block.values.shape[1] / draws if draws else 1.0
        sensitivity += weight * information
        variability += weight * scores @ scores.T
        squares += weight * square
    if draws:
        check_draws("The standard errors are", squares / sum(piece.count for piece in pieces), 100 * draws)
    free = slice(len(coordinates))
    # The mean and the covariance are orthogonal. Any information that links them is the chance of these residuals.
    in_mean = torch.tensor([name.startswith("mean.") for name in coordinates.names] + [True] * least_squares.rank)
    sensitivity *= in_mean[:, None] == in_mean
    curvature = prior_curvature(field, coordinates, raw=True)
    for matrix in (sensitivity, variability):
        matrix[free, free] += curvature
    flat = torch.zeros(size, dtype=torch.bool)
    flat[free] = sensitivity.diagonal()[free] * coordinates.sizes(coordinates.get()).square() < _FLAT
    scale = sensitivity.diagonal().rsqrt().masked_fill(flat, 0.0)
    values, axes = torch.linalg.eigh(scale[:, None] * sensitivity * scale)
    inverse = scale[:, None] * (axes / values.where(values > _RIDGE, torch.inf)) @ axes.T * scale
    undetermined = axes[:, values <= _RIDGE].square().sum(1) > 1e-6
    covariance = inverse @ variability @ inverse if draws else inverse
    errors = _in_public_terms(field, coordinates, least_squares, covariance, undetermined)
    for name, parameter in field.named_parameters() if least_squares.redundant else ():
        if any(parameter is coefficients for coefficients in least_squares.parameters):
            errors[public_name(name)].fill_(torch.nan)  # They are one choice among many.
    return errors


def _simulated(
    field: RandomField, data: Observations, pieces: list[Piece], jitter: float, draws: int, batch: int, seed: int
) -> Iterator[tuple[Piece, Tensor]]:
    """Each piece with draws `(k, r)` of its values less the mean, at most `batch` at a time."""
    generator = seeded_generator(seed)
    prior = prior_predictor(field.point_kernel, data.x, 1, jitter, exact=len(data.x) <= MOST_EXACT)
    for some in torch.arange(draws).split(max(batch, _ENTRIES // len(data.x))):
        for signal in prior.sample(data.x, len(some), generator)[:, 0].T.split(batch, dim=1):
            for piece in pieces:
                noise, rows = field.noise_at(piece.block.x) + piece.block.known_noise, piece.layout.rows
                noise = noise + jitter * marginal_variance(field.point_kernel, piece.block.x)
                yield piece, signal[rows] + noise.sqrt()[:, None] * normal_draws(generator, noise, *signal[rows].shape)


def _moments(
    field: RandomField, piece: Piece, residuals: Tensor, jitter: float, coordinates: Coordinates, mean: LeastSquares
) -> tuple[Tensor, Tensor, float]:
    """The information `(p, p)` in all `residuals` `(k, r)`, the score `(p, r)` of each, and their whitened squares."""
    block, count = piece.block, residuals.shape[1]
    level = field.mean_at(block.x, block.covariates).clone()  # It may be a view of a parameter.
    innovations, variance = piece.factor(field, jitter).evaluate(torch.cat([residuals, mean.basis(block)], dim=1))
    innovations, basis = (innovations * variance.rsqrt()[:, None]).tensor_split([count], dim=1)

    def change() -> Tensor:
        moved = residuals + (level - field.mean_at(block.x, block.covariates))[:, None]
        new, new_variance = piece.factor(field, jitter).evaluate(moved)
        return torch.column_stack([new * variance.rsqrt()[:, None] - innovations, (new_variance / variance).log()])

    linear = torch.cat([-basis.T[:, :, None].expand(-1, -1, count), torch.zeros_like(basis.T[:, :, None])], dim=2)
    slopes = torch.cat([derivatives(coordinates, change, _MOST_CHANGE), linear]) if len(coordinates) else linear
    by_mean, by_variance = slopes[..., :-1].flatten(1), slopes[..., -1]
    scores = (slopes[..., :-1] * innovations).sum(1) + by_variance @ (1 - innovations.square()) / 2
    information = by_mean @ by_mean.T + count / 2 * by_variance @ by_variance.T
    return information.cpu(), scores.cpu(), innovations.square().sum().item()


def _in_public_terms(
    field: RandomField, coordinates: Coordinates, mean: LeastSquares, covariance: Tensor, undetermined: Tensor
) -> dict[str, Tensor]:
    """From the `covariance` of coordinates and basis coefficients to the parameters that users read."""

    def read() -> Tensor:
        return torch.cat([value.flatten().cpu() for _, value, trained in named_values(field) if trained])

    base, everything = read(), Coordinates(field)
    start, rows = everything.get(), [derivatives(coordinates, lambda: read() - base)] if len(coordinates) else []
    for step in covariance.diagonal()[len(coordinates) :].sqrt().diag():
        mean.move(step)
        rows.append((read() - base)[None] / step.sum())
        everything.set(start)
    jacobian = torch.cat(rows)
    errors = (
        (jacobian * (covariance @ jacobian)).sum(0).sqrt().masked_fill((jacobian[undetermined] != 0).any(0), torch.nan)
    )
    named = [(name, value) for name, value, trained in named_values(field) if trained]
    parts = errors.split([value.numel() for _, value in named])
    return {name: part.reshape(value.shape).to(value.device) for (name, value), part in zip(named, parts, strict=True)}
