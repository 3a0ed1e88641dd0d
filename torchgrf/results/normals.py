"""GPyTorch's normal distributions, without the floor on their variances, which would ruin those in small units."""

from typing import Any

import torch
from gpytorch import distributions
from torch import Tensor


class MultivariateNormal(distributions.MultivariateNormal):
    """A normal distribution whose variances are the diagonal of its covariance, however small."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(*self.batch_shape, -1).clamp_min(torch.finfo(diagonal.dtype).tiny)


class MultitaskMultivariateNormal(distributions.MultitaskMultivariateNormal, MultivariateNormal):
    """The same for several outputs."""

    def __getitem__(self, index: Any) -> Any:
        return without_floor(super().__getitem__(index))


def without_floor(normal: Any) -> Any:
    """Return one of GPyTorch's own normal distributions as its like here, and anything else as it is."""
    if type(normal) is distributions.MultitaskMultivariateNormal:
        return MultitaskMultivariateNormal(normal.mean, normal.lazy_covariance_matrix, interleaved=normal._interleaved)
    if type(normal) is distributions.MultivariateNormal:
        return MultivariateNormal(normal.mean, normal.lazy_covariance_matrix)
    return normal
