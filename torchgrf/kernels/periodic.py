"""A kernel for what repeats, such as the seasons."""

from typing import Any, ClassVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.errors import check_flag
from torchgrf.base.modules import built_with_values
from torchgrf.base.parameters import HasVariance, get_positive, log_constraint, positive_tensor, set_positive, unset
from torchgrf.base.roles import Role
from torchgrf.kernels.radial import squared_distance
from torchgrf.kernels.structure import Structure, on_circles


class Periodic(Kernel, HasVariance):
    r"""A kernel for a smooth pattern that repeats exactly, such as a yearly cycle.

    $$
    k(t, t') = \sigma^2 \exp\Big(-\frac{2}{\ell^2} \sin^2 \frac{\pi (t - t')}{P}\Big)
    $$

    Here $\sigma^2$ is the `variance`, $P$ is the `period` and $\ell$ is the `lengthscale`, as in MacKay, *Introduction
    to Gaussian Processes*. GPyTorch's `PeriodicKernel` calls $\ell^2$ its lengthscale. Add a `Matern` for what does not
    repeat, or multiply by one for a pattern that changes slowly. With several columns, it repeats along each.

    Attributes:
        period (Tensor): The period, as a scalar. Assign to it to set it.
        lengthscale (Tensor): The lengthscale, `(1, 1)`. Assign to it to set it.
        variance (Tensor): The variance. Assign to it to set it.

    Args:
        period: A number in the units of x, or a time span such as `datetime.timedelta(days=7)`. Dates count as days.
        lengthscale: It has no units. From 2 on the pattern is nearly a sine wave, and at 0.3 it has detail as short as
            a twentieth of the period. If `None`, `fit` starts it at 1.
        variance: The variance of the pattern at any one time. If `None`, `fit` starts it from the data.
        learn_period: Whether the period is trained. It must then start close to the right one.
        active_dims: The columns of x that it reads. If `None`, it reads all.

    Examples:
        >>> months = torch.arange(60.0)
        >>> y = torch.sin(2 * torch.pi * months / 12) + 0.1 * torch.randn(60)
        >>> posterior = grf.fit(grf.RandomField(grf.Periodic(12)), months, y)
        >>> posterior.predict([123.0, 129.0]).mean.round()
        tensor([ 1., -1.], dtype=torch.float64)
    """

    has_lengthscale = True
    parameter_roles: ClassVar = {"fixed_period": Role("period")}

    @built_with_values
    def __init__(
        self,
        period: Any,
        *,
        lengthscale: Any = None,
        variance: Any = None,
        learn_period: bool = False,
        active_dims: Any = None,
    ) -> None:
        check_flag("learn_period", learn_period)
        super().__init__(active_dims=active_dims)
        self.learn_period = learn_period
        self.raw_lengthscale = unset(1, 1)
        self.register_constraint("raw_lengthscale", log_constraint())
        self._register_variance((), None, None)
        if learn_period:
            self.raw_period = unset()
            self.register_constraint("raw_period", log_constraint().double())
        else:
            self.register_buffer("fixed_period", torch.empty((), dtype=torch.float64))
        self.period = period
        if lengthscale is not None:
            self.lengthscale = lengthscale
        if variance is not None:
            self.variance = variance

    @property
    def period(self) -> Tensor:
        """The period, in the units of x or in days. Assign a number or a time span to set it."""
        return get_positive(self, "period") if self.learn_period else self.fixed_period.clone()

    @period.setter
    def period(self, value: Any) -> None:
        if (
            isinstance(value, str)
            or hasattr(value, "freqstr")
            or (period := positive_tensor("period", value)).numel() != 1
        ):
            raise ValueError(f"period must be one number or time span, such as timedelta(days=7); got {value!r}.")
        if self.learn_period:
            set_positive(self, "period", period)
        else:
            self.fixed_period.copy_(period.reshape(()))

    def _set_lengthscale(self, value: Any) -> None:
        set_positive(self, "lengthscale", value)

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure(variance="variance", wind=self._wind)

    def _wind(self, x: Tensor, origin: Tensor | float) -> Tensor:
        return on_circles(x.to(self.raw_lengthscale.dtype) - origin, self.period, 1 / self.lengthscale)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Compute the covariances between two sets of times. GPyTorch runs this when you call the kernel.

        Args:
            x1: The first times, `(..., n, d)`.
            x2: The second times, `(..., m, d)`.
            diag: Whether to return only the diagonal.
            **params: Any further arguments of GPyTorch's call.

        Returns:
            The covariances, `(..., n, m)`, or their diagonal.
        """
        origin = x1[..., :1, :].detach() if x1.shape[-2] else 0.0
        a, b = self._wind(x1, origin), self._wind(x2, origin)
        squared = (a - b).square().sum(-1) if diag else squared_distance(a, b)
        covariance = self.variance * torch.exp(-0.5 * squared)
        return covariance.to(x1.dtype) if x1.is_floating_point() else covariance

    def extra_repr(self) -> str:
        return f"period={self.period.item():.6g}"
