"""Draws from a field that has seen no data."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchgrf.arrays import ValueShape, check_noise_variance, read_covariates, read_matrix, read_noise_variance
from torchgrf.errors import check_count
from torchgrf.field import RandomField, check_field
from torchgrf.methods.choice import choose_method
from torchgrf.methods.protocol import Method, normal_draws, seeded_generator
from torchgrf.observations import Observations
from torchgrf.parameters import warn_if_unset


@torch.no_grad()
def simulate(
    field: RandomField,
    x: Any,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    method: Method | None = None,
    covariates: Any = None,
    noise_variance: Any = None,
) -> Tensor:
    """Draw the observed process, mean and noise included, at `x` `(n, d)`: `(n,)` or `(replicates, n)`.

    Args:
        seed: Without one, each call draws afresh. Torch's global generator is neither read nor advanced.
        method: If `None`, the draw is exact for up to 2,000 points. Beyond that it takes linear time, and
            each point conditions on 60 neighbours. `Exact()` asks for an exact draw at any size.
        covariates: `(n, q)`, for a field with `covariate_coefficients`.
        noise_variance: Known error variances, added to the field's noise.
    """
    check_field(field)
    if replicates is not None:
        check_count("replicates", replicates, 1)
    generator, x = seeded_generator(seed), read_matrix("x", x)
    covariates, known = read_covariates(covariates, x), read_noise_variance(noise_variance, x)
    draws = x.new_zeros(replicates or 1, len(x))
    check_noise_variance(known, draws == 0)
    if len(x):
        field = copy.deepcopy(field).double().eval()
        field.bind(x, covariates)
        warn_if_unset(field, harmless=list(field.mean.parameters()))
        # The prior is the posterior given one missing value.
        first = None if covariates is None else covariates[:1]
        nothing = Observations(x[:1], x.new_full((1, 1), torch.nan), first, None, ValueShape(None, False))
        draws = choose_method(method, len(x)).predictor(field, nothing).sample(x, len(draws), generator)[:, 0]
        noise = field.noise_at(x) + (0.0 if known is None else known)
        draws = field.mean_at(x, covariates) + draws + noise.sqrt() * normal_draws(generator, x, *draws.shape)
    return ValueShape(replicates, False).restore(draws).contiguous()
