"""Measurement noise. A noise module maps locations `(n, d)` to variances `(n,)`."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgrf.parameters import HasVariance


class Nugget(HasVariance):
    """Independent noise with one variance everywhere.

    Args:
        variance: The starting value; if `None`, `fit` takes one from the data.
        variance_prior: A GPyTorch prior, whose log density the losses subtract.
        variance_constraint: A GPyTorch constraint, such as a lower bound.
    """

    def __init__(
        self, variance: Any = None, *, variance_prior: Prior | None = None, variance_constraint: Interval | None = None
    ) -> None:
        super().__init__()
        self._register_variance((), variance_prior, variance_constraint)
        if variance is not None:
            if not torch.as_tensor(variance, dtype=torch.float64).any():
                raise ValueError("A nugget's variance must be positive. For no noise, use RandomField(noise=None).")
            self.variance = variance

    def forward(self, x: Tensor) -> Tensor:
        """The variance `(n,)` at `x` `(n, d)`."""
        return self.variance.expand(len(x))
