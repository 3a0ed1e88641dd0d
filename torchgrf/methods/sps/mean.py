"""The mean by least squares, for estimators that have no likelihood to weigh the values with."""

from torch import Tensor

from torchgrf.field import RandomField
from torchgrf.methods.coordinates import Coordinates
from torchgrf.methods.least_squares import LeastSquares
from torchgrf.methods.sps.blocks import read_residuals
from torchgrf.methods.sps.search import Search
from torchgrf.methods.starting import start_mean
from torchgrf.observations import Observations
from torchgrf.sharding import sharded


def fit_mean(field: RandomField, data: Observations, notes: list[str]) -> Tensor:
    """Fit the mean of `field`, and return each output's variance `(p,)` as `start_mean` does."""
    least_squares, variance = start_mean(field, data, notes)
    if not _refine_mean(field, data, least_squares):
        notes.append("Least squares for the mean module stopped before it had converged.")
    return variance


@sharded(False)
def _refine_mean(field: RandomField, data: Observations, least_squares: LeastSquares) -> bool:
    """Least squares that heeds known error variances, and a mean's own parameters. Returns whether it converged."""
    coordinates = Coordinates(field.mean, least_squares.parameters)
    if not len(coordinates) and data.noise_variance is None:
        return True
    patterns, roots = data.observed_patterns(), read_residuals(field, data)[2].sqrt()
    blocks = [pattern.at(pattern.rows) for pattern in patterns]
    whiteners = [roots.flatten(1)[pattern.replicates[0], pattern.rows, None].mul for pattern in patterns]

    def objective() -> Tensor:
        least_squares.solve(blocks, whiteners)
        residuals = (data.y - field.mean_at(data.x, data.covariates)).nan_to_num(0.0).reshape(roots.shape)
        return (roots * residuals).square().sum((0, 1)).clamp_min(1e-300).log().mean().exp()  # Free of units.

    for _ in range(3):  # A search's tolerance is relative to where it starts, and that can be far off.
        search = Search(coordinates, objective, bounded=False)
        search.run(None, data.x, 1, 0)
        if not search.converged:
            break
    objective()
    return search.converged
