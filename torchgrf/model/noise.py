"""Measurement noise. A noise module maps locations `(n, d)` to variances `(n,)`, or `(n, p)` for p outputs."""

from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.parameters import HasVariance


class Nugget(HasVariance):
    """Independent noise with one variance everywhere, for each output.

    Args:
        variance: The starting value, or `(p,)` of them; if `None`, `fit` takes one from the data.
        variance_prior: A GPyTorch prior, whose log density the losses subtract.
        variance_constraint: A GPyTorch constraint, such as a lower bound.
    """

    def __init__(
        self, variance: Any = None, *, variance_prior: Prior | None = None, variance_constraint: Interval | None = None
    ) -> None:
        super().__init__()
        given = None if variance is None else as_tensor("variance", variance).squeeze()
        if given is not None and given.ndim > 1:
            raise ValueError(f"A nugget takes one variance, or one for each output; got shape {tuple(given.shape)}.")
        self._register_variance(() if given is None else given.shape, variance_prior, variance_constraint)
        if given is not None:
            if not given.any():
                raise ValueError("A nugget's variance must be positive. For no noise, use RandomField(noise=None).")
            self.variance = given

    def forward(self, x: Tensor) -> Tensor:
        """The variance `(n,)` or `(n, p)` at `x` `(n, d)`."""
        return self.variance.expand(len(x), *self.raw_variance.shape)
