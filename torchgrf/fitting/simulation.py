"""Draws from a field that has seen no data."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import ValueShape, read_matrix
from torchgrf.base.errors import check_count
from torchgrf.base.modules import device_of
from torchgrf.base.parameters import warn_if_unset
from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.transforms import refuse_transforms
from torchgrf.data.extras import RawData, by_output_names
from torchgrf.data.groups import Effects
from torchgrf.data.inputs import encoded
from torchgrf.data.observations import Observations
from torchgrf.data.sites import site_labels
from torchgrf.kernels.description import Description, reads_labels
from torchgrf.kernels.stacked import count_outputs
from torchgrf.methods.default import check_method, fixed_default
from torchgrf.model.field import RandomField, check_field
from torchgrf.model.noise import correlated
from torchgrf.protocol.method import Method
from torchgrf.results.observed import observed_draws, row_parameters
from torchgrf.results.requests import request_at
from torchgrf.solvers.mixing import MixedPredictor
from torchgrf.solvers.prior_draws import LargeDraws, unconditional_predictor
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor

_MOST_SMALL = 50_000  # Values. Seeded draws of up to so many stay the same from release to release.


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
    groups: Any = None,
) -> Tensor:
    r"""Draw synthetic observations from a field that has seen no data.

    The draws include the mean and the noise. With the mean $\mu$, the kernel $k$ and a diagonal matrix $D$ of noise
    variances, they follow

    $$
    y \sim \mathcal{N}\big(\mu(X),\; k(X, X) + D\big).
    $$

    With a likelihood that is not Gaussian, the latent field is drawn first, and then a class, a count or an amount at
    each location. Torch's global random generator is neither read nor advanced, and so `torch.manual_seed` has no
    effect on the draws.

    Args:
        field: The model, with its parameters set. It is not changed.
        x: The locations, `(n, d)`, or `(n,)` in one dimension.
        replicates: The number of independent draws. If `None`, there is one, and the result has no axis for it.
        seed: Makes the draws repeatable. Without it, each call draws afresh.
        method: How to draw. If `None`, the draw is exact for up to 2,000 values. Beyond that it takes linear time,
            because each site conditions on 60 neighbours only. Beyond 50,000 values of one output it conditions on 20
            or 30, if a sample shows that this leaves the conditional variances within 1% of those from 60, on average.
            `Exact()` asks for an exact draw at any size.
        covariates: Explanatory variables, `(n, q)`, for a field that has `covariate_coefficients`.
        noise_variance: Known error variances, which are added to the field's own noise, as in `fit`.
        task: The output of each row, `(n,)`, to draw data in long format, as in `fit`.
        offset: What is added to the mean, or to the latent value. It is 0 if it is not given.
        trials: For a binomial likelihood, the number of trials behind each value. It is 1 if it is not given.
        groups: The labels of each row's groups, as in `fit`, for a field that has a `group_variance`.

    Returns:
        The values, `(n,)` or `(replicates, n)`. Several outputs add a last axis, unless `task` is given.

    Examples:
        >>> field = grf.RandomField(grf.Matern(lengthscale=0.2, variance=4.0), noise=grf.Nugget(0.1))
        >>> grf.simulate(field, torch.rand(50, 2), replicates=3, seed=0).shape
        torch.Size([3, 50])
    """
    check_field(field)
    refuse_transforms("simulate")
    if replicates is not None:
        check_count("replicates", replicates, 1)
    table = encoded(field := copy.deepcopy(field), RawData(x, covariates=covariates, groups=groups))
    x, covariates, groups = table.x, table.covariates, table.groups
    generator, x = seeded_generator(seed), read_matrix("x", x, None if isinstance(x, Tensor) else device_of(field))
    outputs = count_outputs(field.kernel, x.shape[1])
    extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
    extras = by_output_names(extras, field.output_order) | {"groups": groups}
    like = ValueShape(replicates, False, outputs)
    if field.has_classes:
        if replicates is not None or not field.classes:
            raise ValueError("To simulate classes, use a field that has been fitted to some, and leave replicates out.")
        like = ValueShape(len(field.classes), False, by_class=True)
    rows = Observations.without_values(x, field.read_tasks(task, x), like, family := field.family(), extras)
    if not len(x):
        return rows.shape.restore(rows.y)
    # The prior is the posterior given one site whose values are missing.
    nothing = replace(rows, y=rows.y[:1], noise_variance=None, offset=None, trials=None).at(slice(rows.per_row))
    nothing.bind(field.double().eval())
    field.use_encoding(field.encoding, x)
    warn_if_unset(field, harmless=list(field.mean.parameters()))
    chosen = check_method(method) or fixed_default(field, len(rows.x))
    predictor = chosen.predictor(field, replace(nothing, groups=None))
    is_mixed = isinstance(predictor, MixedPredictor) and predictor.is_pointwise()
    if rows.shape.long and is_mixed and _hardly_share_sites(x, outputs):
        predictor = unconditional_predictor(field.point_kernel, rows.x, 1, 0.0, exact=True)
    if method is None and isinstance(predictor, VecchiaPredictor) and _is_large_and_plain(field, rows.x):
        predictor = LargeDraws(field.point_kernel, rows.x)
    asked = request_at(field, rows, noise=True)
    draws = asked.mean + predictor.sample(rows.x, len(rows.y), generator, rows.per_row)[:, 0]
    draws = draws + asked.noise.sqrt() * correlated(normal_draws(generator, x, *draws.shape), asked.noise_correlation)
    if rows.groups is not None:
        effects = Effects.of(field, rows.x, rows.groups)
        intercepts = effects.variance(field).sqrt() * normal_draws(generator, x, len(draws), len(effects))
        draws = draws + intercepts[:, effects.places].sum(2)
    draws = rows.shape.restore(draws).contiguous()
    if family is None:
        return draws
    own = [rows.shape.restore(part) for part in row_parameters(family, rows)]
    return observed_draws(draws[None], family, own, generator.initial_seed())[0]


def _is_large_and_plain(field: RandomField, points: Tensor) -> bool:
    has_tasks = field.outputs > 1 or reads_labels(field.kernel)
    is_plain = not (has_tasks or Description(field.point_kernel, points).has_several_metrics)
    return len(points) > _MOST_SMALL and is_plain and points.device.type == "cpu"


def _hardly_share_sites(x: Tensor, outputs: int) -> bool:
    """Say whether factoring all the rows `x` `(n, d)` once costs less than factoring their sites for each output."""
    return len(x) ** 3 < outputs * (int(site_labels(x).max()) + 1) ** 3
