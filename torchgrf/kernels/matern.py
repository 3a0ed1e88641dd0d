"""The Matérn kernel and its infinitely smooth limit."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from torchgrf.base.parameters import get_positive, positive_tensor, set_positive
from torchgrf.base.roles import Role
from torchgrf.base.transforms import as_one_operation
from torchgrf.base.unset import unset
from torchgrf.kernels.metrics import safe_sqrt
from torchgrf.kernels.radial import RadialKernel
from torchgrf.kernels.structure import Structure
from torchgrf.numerics.matern_table import tabulated_matern

# Beyond these the kernel is a nugget or a squared exponential, yet a likelihood can go on rising.
_LEARNED_NU = (1 / 64, 100.0)


class Matern(RadialKernel):
    """The Matérn kernel, variance * 2^(1 - nu) / Gamma(nu) * z^nu K_nu(z) with z = sqrt(2 nu) r / lengthscale.

    Args:
        nu: The smoothness, any positive number.
        lengthscale: One value, or `(dims,)` with a diagonal or full metric: the range along each axis.
        variance: The marginal variance. `fit` initialises this and `lengthscale` if they are `None`.
        dims: The number of input columns; if `None`, taken from the first data.
        metric: `"isotropic"`, `"diagonal"` (a lengthscale per column), `"full"` (rotated as well) or `"sphere"`.
            There, x is longitude and latitude in degrees, and then any further columns. The first lengthscale is of the
            chordal distance in km, and each further column has its own.
        learn_nu: Whether `nu` is a parameter. A learned `nu` stays between 1/64 and 100.
        **options: GPyTorch's `active_dims`, `batch_shape`, `ard_num_dims`, `lengthscale_prior` and
            `lengthscale_constraint`; likewise `variance_prior` and `variance_constraint`.
    """

    parameter_roles: ClassVar = {"raw_nu": Role(unitless=True), "fixed_nu": Role("nu")}

    def __init__(
        self,
        nu: float = 1.5,
        *,
        lengthscale: Any = None,
        variance: Any = None,
        dims: int | None = None,
        metric: str = "isotropic",
        learn_nu: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(lengthscale=lengthscale, variance=variance, dims=dims, metric=metric, **options)
        self._learn_nu = learn_nu
        if learn_nu:
            self.raw_nu = unset(*self.batch_shape)
            self.register_constraint("raw_nu", Interval(*_LEARNED_NU).double())
        else:
            self.register_buffer("fixed_nu", torch.empty(self.batch_shape, dtype=torch.float64))
        self.nu = nu

    @property
    def nu(self) -> Tensor:
        """The smoothness, of shape `batch_shape`."""
        return get_positive(self, "nu") if self._learn_nu else self.fixed_nu.clone()

    @nu.setter
    def nu(self, value: Any) -> None:
        if torch.as_tensor(value).isposinf().any():
            raise ValueError("nu must be finite. For nu = inf, use SquaredExponential.")
        if self._learn_nu:
            set_positive(self, "nu", value)
        else:
            self.fixed_nu.copy_(positive_tensor("nu", value))

    def describe_structure(self) -> Structure:
        return replace(super().describe_structure(), smoothness=self.smoothness)

    def smoothness(self) -> Tensor:
        return self.nu

    def correlation(self, squared: Tensor) -> Tensor:
        nu = self.nu
        if nu.numel() == 1:
            return matern_correlation(squared, nu.reshape(()))
        batch = squared.shape[:-2]
        members = zip(squared.flatten(0, -3), nu.expand(batch).flatten(), strict=True)
        return torch.stack([matern_correlation(*member) for member in members]).reshape(squared.shape)

    def extra_repr(self) -> str:
        return f"nu={self.nu.tolist()}, {super().extra_repr()}"


class SquaredExponential(RadialKernel):
    """The kernel variance * exp(-r^2 / (2 lengthscale^2)). It takes `Matern`'s arguments, bar those for `nu`."""

    def describe_structure(self) -> Structure:
        return replace(super().describe_structure(), smoothness=self.smoothness)

    def smoothness(self) -> Tensor:
        return self.raw_variance.new_full(self.batch_shape, math.inf)

    def correlation(self, squared: Tensor) -> Tensor:
        return torch.exp(-0.5 * squared)


def matern_correlation(squared: Tensor, nu: Tensor) -> Tensor:
    """The correlation at `squared` distances (any shape, in lengthscales), for a scalar `nu`, which may be infinite."""
    value = nu.item()
    if math.isinf(value):
        return torch.exp(-0.5 * squared)
    if nu.requires_grad or value not in (0.5, 1.5, 2.5):
        return as_one_operation(lambda *inputs: (tabulated_matern(*inputs),), None, squared, nu)[0]
    return _half_integer(2 * value * squared, value)


def _half_integer(z_squared: Tensor, nu: float) -> Tensor:
    return torch.exp(-safe_sqrt(z_squared)) if nu == 0.5 else _Smooth.apply(z_squared, nu)


class _Smooth(torch.autograd.Function):
    """For nu of 1.5 or 2.5. The slope in z^2 is a multiple of the next rougher form, which holds at zero too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z_squared: Tensor, nu: float) -> Tensor:
        z = z_squared.sqrt()
        return (1 + z if nu == 1.5 else 1 + z + z_squared / 3) * torch.exp(-z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.nu = inputs[1]

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor, None]:
        return _Smooth.jvp(ctx, by_result, None), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Tensor:
        return change * _half_integer(ctx.saved_tensors[0], ctx.nu - 1) / (4 - 4 * ctx.nu)
