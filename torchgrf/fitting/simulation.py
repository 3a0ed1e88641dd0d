"""Draws from a field that has seen no data."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import ValueShape, read_matrix
from torchgrf.base.devices import device_of
from torchgrf.base.errors import check_count
from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.transforms import refuse_transforms
from torchgrf.base.unset import warn_if_unset
from torchgrf.data.extras import check_extras
from torchgrf.data.observations import Observations, read_points, site_labels
from torchgrf.kernels.outputs import count_outputs
from torchgrf.methods.default import check_method, fixed_default
from torchgrf.model.field import RandomField, check_field
from torchgrf.protocol.method import Method
from torchgrf.results.observed import NewRows
from torchgrf.solvers.mixing import MixedPredictor
from torchgrf.solvers.prior_draws import unconditional_predictor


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
    task: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> Tensor:
    """Draw the observed process, mean and noise included, at `x` `(n, d)`: `(n,)` or `(replicates, n)`.

    Several outputs add a last axis, unless each row has a `task` `(n,)`, as in `fit`.

    Args:
        seed: Without one, each call draws afresh. Torch's global generator is neither read nor advanced.
        method: If `None`, the draw is exact for up to 2,000 values. Beyond that it takes linear time, and
            each site conditions on 60 neighbours. `Exact()` asks for an exact draw at any size.
        covariates: `(n, q)`, for a field with `covariate_coefficients`.
        noise_variance: Known error variances, added to the field's noise.
        offset, trials: For a likelihood that is not Gaussian, as in `fit`. They are 0 and 1 if they are not given.
    """
    check_field(field)
    refuse_transforms("simulate")
    check_extras(field.likelihood, offset, trials)
    if replicates is not None:
        check_count("replicates", replicates, 1)
    generator, x = seeded_generator(seed), read_matrix("x", x, None if isinstance(x, Tensor) else device_of(field))
    outputs = count_outputs(field.kernel, x.shape[1])
    tasks = field.read_tasks(task, x)
    shape = ValueShape(replicates, outputs > 1 and tasks is None, outputs, long=tasks is not None)
    size = shape.per_row
    draws = x.new_zeros(replicates or 1, len(x), size)
    points, covariates, known = read_points(x, covariates, noise_variance, draws == 0, tasks)
    draws = draws.flatten(1)
    if len(x):
        # The prior is the posterior given one site whose values are missing.
        first = None if covariates is None else covariates[:size]
        nothing = Observations(points[:size], x.new_full((1, size), torch.nan), first, None, shape)
        nothing.bind(field := copy.deepcopy(field).double().eval())
        warn_if_unset(field, harmless=list(field.mean.parameters()))
        predictor = (check_method(method) or fixed_default(field, len(points))).predictor(field, nothing)
        if (
            tasks
            and isinstance(predictor, MixedPredictor)
            and predictor.is_pointwise()
            and _hardly_share_sites(x, outputs)
        ):
            predictor = unconditional_predictor(field.point_kernel, points, 1, 0.0, exact=True)
        predictor = predictor.on_points(outputs) if tasks else predictor
        draws = predictor.sample(points, len(draws), generator)[:, 0]
        noise = field.noise_at(points) + (0.0 if known is None else known)
        draws = field.mean_at(points, covariates) + draws + noise.sqrt() * normal_draws(generator, x, *draws.shape)
        if field.likelihood is not None:
            output = (
                torch.arange(outputs, device=x.device).expand(len(x), -1) if tasks is None else tasks.numbers[:, None]
            )
            rows = NewRows(field, offset, trials, output, len(draws), None)
            draws = rows.draws(draws[None], True, generator.initial_seed())[0]
    return shape.restore(draws).contiguous()


def _hardly_share_sites(x: Tensor, outputs: int) -> bool:
    """Say whether factoring all the rows `x` `(n, d)` once costs less than factoring their sites for each output."""
    return len(x) ** 3 < outputs * (int(site_labels(x).max()) + 1) ** 3
