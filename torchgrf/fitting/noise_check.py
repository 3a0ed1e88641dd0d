"""A cheap first sign that the errors of several outputs go together."""

import torch

from torchgrf.data.observations import Observations
from torchgrf.kernels.separable import separable_parts
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget

_MOST_OUTPUTS, _FEWEST_ROWS, _JUDGED = 10, 20, 1000
_MOST_WITH_GAPS = 2000  # Values, beyond which only whole rows can be fitted quickly
_LEAST_LINK = 0.5  # A correlation. The noise of a smaller one does little harm.


def has_whole_rows(data: Observations) -> bool:
    """Say whether each of the caller's rows has either all outputs or none."""
    seen = ~data.y.isnan().unflatten(1, (-1, data.per_row))
    return not data.shape.long and bool((seen == seen[:1, :, :1]).all())


@torch.no_grad()
def may_have_correlated_noise(field: RandomField, data: Observations) -> bool:
    """Say whether `field` could take correlated noise, and the outputs' differences between near rows go together.

    Those differences are mostly noise, or else a field that is rough, and only a fit can tell which.
    """
    nugget = field.noise
    if type(nugget) is not Nugget or not nugget.is_free() or nugget._priors or field.likelihood is not None:
        return False
    is_plain = data.groups is None and data.noise_variance is None and not data.shape.long
    can_fit = data.count <= _MOST_WITH_GAPS or (has_whole_rows(data) and separable_parts(field.kernel))
    if not (1 < data.outputs <= _MOST_OUTPUTS and is_plain and can_fit):
        return False
    values = data.y[0].reshape(-1, data.outputs)
    rows = (~values.isnan()).all(1).nonzero()[:, 0]
    if len(rows := rows[:: len(rows) // _JUDGED + 1]) < _FEWEST_ROWS:
        return False
    x = (data.sites[rows] - data.sites[rows].mean(0)) / data.sites[rows].std(0).clamp_min(1e-300)
    differences = values[rows] - values[rows[torch.cdist(x, x).fill_diagonal_(torch.inf).argmin(1)]]
    differences = differences / differences.norm(dim=0).clamp_min(1e-300)
    return bool(
        torch.linalg.eigvalsh(differences.T @ differences + (differences == 0).all(0).diag())[0] < 1 - _LEAST_LINK
    )
