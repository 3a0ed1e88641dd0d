"""The mean by least squares, for estimators that have no likelihood to weigh the values with."""

import torch
from torch import Tensor

from torchgrf.base.sharding import sharded
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.trainers.grid_search import Search
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.starting import start_mean

_MEDIAN_SQUARE = 0.455  # Of a standard normal variable.


def fit_mean(field: RandomField, data: Observations, notes: list[str]) -> Tensor:
    """Fit the mean of `field`, and return each output's variance `(p,)` as `start_mean` does."""
    data.bind(field)
    if empty := data.by_output(data.y).isnan().nonzero().flatten().tolist():
        raise ValueError(f"y has no value of output {empty[0]}, which this method needs. Drop it, or use Vecchia().")
    least_squares, variance = start_mean(field, data, notes)
    if not _refine_mean(field, data, least_squares):
        notes.append("Least squares for the mean module stopped before it had converged.")
    return variance


@sharded(False)
def _refine_mean(field: RandomField, data: Observations, least_squares: LeastSquares) -> bool:
    """Least squares that heeds known error variances, and a mean's own parameters. Returns whether it converged."""
    vector = ParameterVector(field.mean, least_squares.parameters)
    if not len(vector) and data.noise_variance is None:
        return True
    patterns, roots = data.observed_patterns(), read_residuals(field, data)[2].sqrt()
    blocks = [pattern.at(pattern.rows) for pattern in patterns]
    whiteners = [roots.flatten(1)[pattern.replicates[0], pattern.rows, None].mul for pattern in patterns]

    def objective() -> Tensor:
        least_squares.solve(blocks, whiteners)
        residuals = (data.y - field.mean_at(data.x, data.covariates)).nan_to_num(0.0).reshape(roots.shape)
        return (roots * residuals).square().sum((0, 1)).clamp_min(1e-300).log().mean().exp()  # Free of units.

    for _ in range(3):  # A search's tolerance is relative to where it starts, and that can be far off.
        search = Search(vector, objective, bounded=False)
        search.run(None, data.x, 1, 0)
        if not search.converged:
            break
    objective()
    return search.converged


def read_residuals(field: RandomField, data: Observations) -> tuple[Tensor, Tensor, Tensor]:
    """Return the residuals `(replicates, n, p)` of all sites, their known error variances, and their weights.

    A value whose known error variance is above the median counts for less, or its products would swamp the rest.
    """
    residuals = (data.y - field.mean_at(data.x, data.covariates)).reshape(len(data.y), -1, data.outputs)
    seen, known = ~residuals.isnan(), data.design().get("noise_variance")
    if known is None:
        return residuals, torch.zeros_like(residuals[:1]), seen.to(residuals.dtype)
    known = known.nan_to_num(0.0)
    squares, usual = (part.flatten(0, 1).nanmedian(0).values for part in (residuals**2, known.where(seen, torch.nan)))
    typical = (squares / _MEDIAN_SQUARE).maximum(usual).clamp_min(1e-300)
    return residuals, known, seen * (typical / (typical + (known - usual).clamp_min(0)))
