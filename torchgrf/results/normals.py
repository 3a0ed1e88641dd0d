"""GPyTorch's normal distributions, without the floor on their variances, which would ruin those in small units."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchgrf.base.transforms import is_transformed
from torchgrf.results.lazy_covariance import DenseCovariance


class SmallNormal(MultivariateNormal):
    """A normal distribution whose variances are the diagonal of its covariance, however small."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(*self.batch_shape, -1).clamp_min(torch.finfo(diagonal.dtype).tiny)


class SmallMultitaskNormal(MultitaskMultivariateNormal, SmallNormal):
    """The same for several outputs."""

    def __getitem__(self, index: Any) -> Any:
        return without_floor(super().__getitem__(index))


def without_floor(normal: Any) -> Any:
    """Return a GPyTorch normal distribution, as its like here if the floor would touch it. All else stays as it is."""
    if not isinstance(normal, MultivariateNormal):
        return normal
    matrix = normal.lazy_covariance_matrix
    matrix = DenseCovariance(matrix.to_dense()) if type(matrix) is DenseLinearOperator else matrix
    floor = settings.min_variance.value(matrix.dtype)
    is_small = is_transformed() or bool((matrix.diagonal(dim1=-1, dim2=-2) < floor).any())
    if isinstance(normal, MultitaskMultivariateNormal):
        kind = SmallMultitaskNormal if is_small else MultitaskMultivariateNormal
        return kind(normal.mean, matrix, interleaved=normal._interleaved)
    return (SmallNormal if is_small else MultivariateNormal)(normal.mean, matrix)
