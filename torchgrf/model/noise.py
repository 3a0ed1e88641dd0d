"""Measurement noise. A noise module maps locations `(n, d)` to variances `(n,)`, or `(n, p)` for p outputs."""

import math
from typing import Any, ClassVar

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgrf.base.arrays import as_tensor
from torchgrf.base.parameters import (
    HasMagnitude,
    HasVariance,
    is_free,
    one_per_output,
    resize,
    set_coefficients,
    try_setting,
)
from torchgrf.base.roles import Role, log_limits
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.radial import factor_to_shear, positive_definite, shear_to_factor

_MOST_SHARES = 10
_OWN_SHARE = 0.01  # Of the variance that an output's noise starts with
CORRELATED = (
    "noise='correlated' needs Gaussian values without groups or known noise, and Exact(). Vecchia() can also fit it if "
    "the kernel is Separable and no row has a gap. Otherwise use noise='nugget'."
)


def _limits(value: Tensor, steps: Tensor) -> Tensor:
    # Near zero the likelihood is quadratic in a nugget, but flat in its logarithm.
    return torch.where(steps.abs() < value, log_limits(value, steps), value + steps * (math.e - 1))


class Nugget(HasVariance, HasMagnitude):
    r"""Independent Gaussian noise that has the same variance at every location.

    $$
    \varepsilon \sim \mathcal{N}(0, \tau^2)
    $$

    "Nugget" is the name in geostatistics for this noise variance $\tau^2$. It stands for measurement error, and for any
    variation on a finer scale than the data can show. With several outputs, each has a variance of its own.

    Attributes:
        variance (Tensor): The variance, `()` or `(p,)`. Assign to it to set it. The parameter behind it is
            `raw_variance`.

    Args:
        variance: The starting value, as one positive number or one for each output, `(p,)`. If `None`, `fit` takes it
            from the data.
        variance_prior: A GPyTorch prior on the variance, whose log density the losses subtract.
        variance_constraint: A GPyTorch constraint on the variance, such as a lower bound.

    Examples:
        >>> field = grf.RandomField(grf.Matern(), noise=grf.Nugget(0.25))
        >>> field.noise(torch.rand(3, 2)).detach()
        tensor([0.2500, 0.2500, 0.2500], dtype=torch.float64)
    """

    magnitude = "variance"
    parameter_roles: ClassVar = {"raw_variance": Role(is_variance=True, limits=_limits)}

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

    def bind(self, outputs: int, shared: bool = False) -> None:
        """Give each of these `outputs` a variance of its own, unless one is `shared`."""
        if shared and self.raw_variance.numel() > 1:
            raise ValueError(f"share_noise=True needs one variance, but the nugget has {self.raw_variance.numel()}.")
        outputs = 1 if shared else outputs
        one_per_output("The nugget's variance", self.raw_variance, outputs)

    def start(self, level: Tensor) -> bool:
        level = level.mean() if self.raw_variance.numel() == 1 else level
        return self.waits() and try_setting(self, "variance", level)

    def is_free(self) -> bool:
        """Say whether a trainer may set the variance to any positive value."""
        return is_free(self, "variance")

    def forward(self, x: Tensor) -> Tensor:
        """Return the noise variance at each location.

        Args:
            x: The locations, `(n, d)`. Only their number matters.

        Returns:
            The variances, `(n,)`, or `(n, p)` if each of p outputs has its own.
        """
        return self.variance.expand(len(x), *self.raw_variance.shape)


class CorrelatedNoise(Nugget):
    """A nugget whose errors in the outputs of one row go together, with a learned `correlation`.

    If the data `are_dependent`, so that one output follows from the others, the likelihood would grow without end as
    the noise shrinks. So a variance of about `least_own` in each output then stays independent.
    """

    least_own: Tensor
    are_dependent = False

    parameter_roles: ClassVar = {"raw_correlation": HasOutputs.parameter_roles["raw_output_correlation"]}

    def __init__(self) -> None:
        super().__init__()
        self.raw_correlation = nn.Parameter(torch.zeros(0, dtype=torch.float64))
        self.register_buffer("least_own", torch.zeros(1, dtype=torch.float64))

    def bind(self, outputs: int, shared: bool = False) -> None:
        super().bind(outputs, shared)
        if len(self.raw_correlation) != (pairs := outputs * (outputs - 1) // 2):
            resize(self.raw_correlation, (pairs,), 0.0)
        if len(self.least_own) != outputs:
            self.least_own = self.least_own.new_zeros(outputs)

    def start(self, level: Tensor) -> bool:
        if self.waits():
            self.least_own.copy_(self.are_dependent * _OWN_SHARE * level.detach())
        return super().start(level)

    def _own_shares(self) -> Tensor:
        return self.least_own / (self.least_own + self.variance)

    @property
    def correlation(self) -> Tensor:
        """The correlation `(p, p)` between the errors of one row. Assign a positive definite matrix to set it."""
        outputs = (1 + math.isqrt(1 + 8 * len(self.raw_correlation))) // 2
        factor = shear_to_factor(self.raw_correlation, outputs)
        own = self._own_shares().expand(outputs)
        factor = factor * (1 - own).sqrt()[:, None]
        return factor @ factor.T + own.diag()

    @correlation.setter
    def correlation(self, value: Any) -> None:
        factor = torch.linalg.cholesky(positive_definite("correlation", value))
        set_coefficients(self.raw_correlation, "correlation", factor_to_shear(factor))
        self.least_own.zero_()

    @property
    def covariance(self) -> Tensor:
        """The covariance `(p, p)` between the errors of one row."""
        stddev = self.variance.sqrt().reshape(-1)
        return self.correlation * stddev.outer(stddev)


def noise_covariance(variance: Tensor, correlation: Tensor | None) -> Tensor:
    """Return the matrix `(..., k, k)` for points that have this `variance` `(..., k)`, and that make whole sites."""
    if correlation is None:
        return variance.diag_embed()
    sites = torch.eye(variance.shape[-1] // len(correlation)).to(variance)
    return torch.kron(sites, correlation.contiguous()) * variance.sqrt()[..., None] * variance.sqrt()[..., None, :]


def correlated(white: Tensor, correlation: Tensor | None) -> Tensor:
    """Return standard normal draws `(..., k)` with any `correlation` within their sites, from independent ones."""
    if correlation is None:
        return white
    return (white.unflatten(-1, (-1, len(correlation))) @ torch.linalg.cholesky(correlation).T).flatten(-2)


class GapNoise(HasVariance, HasMagnitude):
    """A nugget that is larger in rows with gaps, since what a missing number would have explained is noise there.

    A gap in one of the `columns` adds its `gap_share` times the `variance`. There, a gap is held as that column's entry
    of `fills`. Many columns have one share between them.
    """

    magnitude = "variance"
    parameter_roles: ClassVar = Nugget.parameter_roles | {"raw_gap_share": Role(unitless=True, limits=log_limits)}

    def __init__(self, columns: list[int], fills: list[float]) -> None:
        super().__init__()
        self.columns, self.fills = columns, fills
        shares = len(columns) if len(columns) <= _MOST_SHARES else 1
        self.raw_gap_share = nn.Parameter(torch.zeros(shares, dtype=torch.float64))
        self._register_variance((), None, None)

    @property
    def gap_share(self) -> Tensor:
        """What a gap in each column adds, as a multiple of the `variance`."""
        return self.raw_gap_share.exp()

    def forward(self, x: Tensor) -> Tensor:
        """Return the noise variance `(n,)` at the locations `x` `(n, d)`."""
        return self.variance * (1 + ((x[:, self.columns] == x.new_tensor(self.fills)) * self.gap_share).sum(1))
