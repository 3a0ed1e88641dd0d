"""Fitting Gaussian values whose noise variances are one unknown level over their known weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.parameters import HasVariance
from torchgrf.fitting.fit import fit
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method
from torchgrf.results.posterior import Posterior

_MOST_FITS, _SETTLED = 8, 0.03  # The second is a relative change of the level.
_JUDGED = 5000  # Rows
_LEAST_SHARE = 1e-10  # Of the variance of y, that the level is kept above.


def fit_weighted(
    field: RandomField, x: Any, y: Any, weights: np.ndarray, method: Method | None
) -> tuple[Posterior, Tensor]:
    """Return the posterior, and each output's noise variance `(p,)` for a row of average weight.

    The nugget of `field` gives way to known variances. Their level and the other parameters are found in turn, the
    level as the weighted squares of the residuals over their degrees of freedom. The `weights` `(n,)` are positive.
    """
    posterior = fit(field, x, y, method, progress=False)
    assert isinstance(field.noise, HasVariance)
    level, field.noise = field.noise.variance.detach().reshape(-1), None
    weight, rows = torch.from_numpy(weights / weights.mean())[:, None], slice(None, None, len(weights) // _JUDGED + 1)
    values, sites = posterior.y.reshape(len(weight), -1), posterior._data().sites
    least = _LEAST_SHARE * (values - values.nanmean(0)).square().nanmean(0) + 1e-200
    search = posterior.report.search
    for _ in range(_MOST_FITS):
        used = level.maximum(least)
        posterior = fit(field, x, y, method, noise_variance=used / weight, progress=False)
        found = posterior.predict(sites[rows], joint=False, parameter_uncertainty=False)
        errors = values[rows] - found.mean.reshape(-1, len(used))
        freedom = (1 - weight[rows] * found.variance.reshape(errors.shape) / used) * ~errors.isnan()
        level = (weight[rows] * errors.square()).nansum(0) / freedom.sum(0).clamp_min(1.0)
        if ((level.maximum(least) / used).log().abs() < _SETTLED).all():
            break
    posterior.report = replace(posterior.report, search=search)
    return posterior, used
