"""The distribution of random intercepts, given the values of a latent field that they are added to."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.groups import Effects
from torchgrf.data.observations import Pattern
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import checked_cholesky
from torchgrf.solvers.latent.engine import Smoother, StandIns
from torchgrf.solvers.latent.probes import controlled_variances, white_pair
from torchgrf.solvers.latent.sites import LatentSites

_MOST_EXACT, _DRAWS = 256, 128  # Intercepts whose covariance is solved for, and the draws that stand for that of more
_TOLERANCE = 1e-3  # Of the solves behind those draws


def believe_effects(
    field: RandomField, pattern: Pattern, sites: LatentSites, jitter: float, max_iterations: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Return the mean and the root of a `Belief`, for Gaussian values whose latent field is at these `sites`."""
    assert pattern.data.groups is not None
    block, effects = pattern.at(pattern.rows), Effects.of(field, pattern.x, pattern.data.groups[pattern.rows])
    sites, own = replace(sites, effects=effects), slice(len(sites.x), None)
    smoother = Smoother(sites, sites.prior(field, jitter), StandIns(block, sites).noise(field), max_iterations)
    precision, values = smoother.precision, as_array(block.residuals(field))
    mean = torch.from_numpy(precision.solve(smoother.weigh(values))[own]).to(block.x)
    if len(effects) <= _MOST_EXACT:
        covariance = precision.solve(np.eye(len(sites), len(effects), -len(sites.x)))[own]
        return mean, checked_cholesky(torch.from_numpy(covariance + covariance.T).to(mean) / 2, 0.0)
    draws = precision.perturbation(*white_pair((seed, 6), sites.white_labels(values[:, 0]), _DRAWS))
    rough = precision.rough_solve(draws)
    precision.solve_in_place(draws, _TOLERANCE)
    # The variances are known far better than the draws by themselves show them, so each row is stretched to its own.
    variance = controlled_variances(1 / (precision.diagonal + 1 / smoother.process.stddev[:, 0] ** 2), draws, rough)
    root = draws[own] * np.sqrt(variance[own] / np.square(draws[own]).sum(1))[:, None]
    return mean, torch.from_numpy(root).to(mean)
