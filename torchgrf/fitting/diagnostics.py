"""Signs in a fit's own data that its intervals will not hold."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from torchgrf.data.holdout import site_ranks
from torchgrf.data.observations import Observations
from torchgrf.fitting.choosing import has_correlated_noise
from torchgrf.kernels.description import Description, task_covariances
from torchgrf.kernels.evaluate import covariance
from torchgrf.methods.variational.marginals import Marginals
from torchgrf.methods.variational.values import Values
from torchgrf.model.field import RandomField
from torchgrf.protocol.report import Report
from torchgrf.results.inference import count_parameters
from torchgrf.results.standard_errors import redundant_entries
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.scarce_tasks import SCARCE

_PER_PARAMETER = 5  # Values, below which 95% intervals covered under 90% in simulations
_LEAST_FREEDOM, _MOST_COLLAPSED = (
    2.5,
    1000,
)  # A latent field's degrees of freedom, and the values up to which they matter
_FEWEST_FOR_PRIORS = 5
_FEWEST, _JUDGED, _THINNED = 100, 500, 100_000  # Values, in the test of long range
_FAR_REACHING = 0.1  # The mean correlation between two sites
_MOST_COLUMNS, _DEGREE = 3, 3
_CHANCE, _EXCESS = 1e-4, 4.0  # How unlikely a broad pattern must be, and how many times as strong as expected


@torch.no_grad()
def diagnoses(field: RandomField, data: Observations, report: Report) -> list[str]:
    """Return what is wrong with the intervals of a `field` that has been fitted to `data`."""
    # A network or a basis may have any number of parameters, and none of the remedies would apply to it.
    if not len(ParameterVector(field.kernel)) or not (
        ParameterVector(field).suit_scoring or task_covariances(field.kernel)
    ):
        return []
    has_priors, stand_ins = field.has_priors() or any(SCARCE in note for note in report.notes), None
    if isinstance(report.details, Marginals) and field.likelihood is not None:
        values, found = Values.of(field, data), report.details.to(data.x.device)
        slope, curvature = values.derivatives(found.mean, found.variance)
        curvature = curvature.maximum(1e-3 * curvature.abs().mean())
        stand_ins = values.gaussian(found.mean - values.offset + slope / curvature, 1 / curvature)
        has_collapsed = data.count <= _MOST_COLLAPSED and curvature @ found.variance < _LEAST_FREEDOM
        if has_collapsed and not has_priors:
            return [
                "The values say so little that the latent field has shrunk to almost nothing, so its intervals are far "
                'too narrow. Use RandomField("auto"), whose priors prevent that, or give the kernel a variance_prior.'
            ]
    if field.automatic is not None and data.count < _FEWEST_FOR_PRIORS:
        return [f"There are only {data.count} values, so the intervals rest on little but their spread. Add rows."]
    if (notes := [] if has_priors else _few_values(field, data)) or field.has_classes:
        return notes
    return _correlated_errors(field, data) or _long_range(field, stand_ins or data, report.jitter)


def _correlated_errors(field: RandomField, data: Observations) -> list[str]:
    if field.automatic is not None or not has_correlated_noise(field, data):
        return []
    return [
        "The errors of the outputs go together, which a nugget for each cannot describe. The field then follows the "
        'noise, and its intervals are too narrow. Use RandomField(noise="correlated").'
    ]


def _few_values(field: RandomField, data: Observations) -> list[str]:
    count = count_parameters(field, data) - redundant_entries(field)
    of_mean = sum(
        parameter.numel() for parameter, _ in field.linear_terms(data.x, data.covariates) if parameter.requires_grad
    )
    if data.count >= _PER_PARAMETER * (count - of_mean / 2):  # The coefficients of a mean do less harm.
        return []
    return [
        f"There are only {data.count:,} values for {count:,} parameters, so intervals that take those as known are too "
        'narrow. Use RandomField("auto"), or predict with parameter_uncertainty=True.'
    ]


def _long_range(field: RandomField, data: Observations, jitter: float) -> list[str]:
    """Test whether broad patterns explain more of some scattered residuals than the covariance allows.

    The likelihood of dense data judges little but the finest scale, so a fit can miss such patterns altogether.
    """
    description = Description(field.kernel, data.sites)
    if data.sites.shape[1] > _MOST_COLUMNS or data.groups is not None or data.count < _FEWEST or description.labels:
        return []
    some = _scattered(data)
    columns = [k for k in range(data.sites.shape[1]) if k not in description.category_columns]
    if len(some.x) < _FEWEST or not columns:
        return []
    matrix = covariance(field.point_kernel, some.x)
    if matrix.abs().mean() > _FAR_REACHING * matrix.diagonal().mean():  # The kernel itself carries such patterns.
        return []
    known = 0.0 if some.noise_variance is None else some.noise_variance[0]
    matrix = matrix + (field.noise_at(some.x) + known + max(jitter, 1e-10) * matrix.diagonal()).diag()
    lower, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        return []
    both = torch.column_stack([_polynomials(some.x[:, columns]), some.y[0] - field.mean_at(some.x, some.covariates)])
    basis, residuals = torch.linalg.solve_triangular(lower, both, upper=False).tensor_split([-1], dim=1)
    axes, sizes, _ = torch.linalg.svd(basis, full_matrices=False)
    along = axes[:, sizes > 1e-8 * sizes[0]].T @ residuals
    rest = (residuals.square().sum() - along.square().sum()) / (len(residuals) - len(along))
    statistic = (along.square().sum() / rest.clamp_min(1.0)).item()
    if statistic < max(_EXCESS * len(along), chdtri(len(along), _CHANCE)):
        return []
    remedy = 'Use RandomField("auto"), or add a second Matern to the kernel for the long scale.'
    return [
        "The residuals have a broad pattern that the model misses, so predictions in wide gaps and beyond the data "
        f"will be poor. {remedy if field.automatic is None else 'Add covariates that explain it.'}"
    ]


def _scattered(data: Observations) -> Observations:
    """Return some random values of the fullest output in the fullest replicate, each as a row of its own."""
    seen = ~data.y.isnan()
    replicate = seen.sum(1).argmax()
    points = (seen[replicate] & (data.output == data.output[seen[replicate]].bincount().argmax())).nonzero().flatten()
    one = data.of_replicates(replicate[None]).at(points[:: len(points) // _THINNED + 1])
    one = replace(one, shape=replace(one.shape, long=data.outputs > 1))
    return one.at(torch.from_numpy(np.argsort(site_ranks(one, 0))[:_JUDGED]).to(points.device))


def _polynomials(x: Tensor) -> Tensor:
    """Return all the products `(n, q)` of a few of the columns of `x` `(n, d)`, and a constant."""
    scaled = torch.column_stack([torch.ones_like(x[:, 0]), (x - x.mean(0)) / x.std(0).clamp_min(1e-300)])
    powers = combinations_with_replacement(range(scaled.shape[1]), _DEGREE)
    return torch.column_stack([scaled[:, list(factors)].prod(1) for factors in powers])
