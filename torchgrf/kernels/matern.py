"""The Matérn kernel and its infinitely smooth limit."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from torchgrf.base.modules import built_with_values
from torchgrf.base.parameters import get_positive, positive_tensor, set_positive, unset
from torchgrf.base.roles import Role
from torchgrf.base.transforms import as_one_operation
from torchgrf.kernels.radial import RadialKernel, safe_sqrt
from torchgrf.kernels.structure import Structure
from torchgrf.numerics.matern_table import tabulated_matern

# Beyond these the kernel is a nugget or a squared exponential, yet a likelihood can go on rising.
_LEARNED_NU = (1 / 64, 100.0)


class Matern(RadialKernel):
    r"""The Matérn kernel, the usual choice for spatial data, whose smoothness you can set or learn.

    $$
    k(x, x') = \sigma^2\, \frac{2^{1 - \nu}}{\Gamma(\nu)}\, z^\nu K_\nu(z), \qquad z = \sqrt{2 \nu}\, r
    $$

    Here $\sigma^2$ is the `variance`, $K_\nu$ is the modified Bessel function of the second kind, and $r$ is the
    distance between $x$ and $x'$ in lengthscales. With $\nu = 0.5$ this is $\sigma^2 e^{-r}$, which gives a rough
    field. As $\nu$ grows, the field gets smoother and the kernel tends to `SquaredExponential`. The lengthscale is
    defined as in GPyTorch, and geostatistics calls it the range.

    The `metric` says how $r$ is measured:

    - `"isotropic"` has one lengthscale $\ell$, and $r = \lVert x - x' \rVert / \ell$.
    - `"diagonal"` has a lengthscale for each column, and $r^2 = \sum_j (x_j - x'_j)^2 / \ell_j^2$. Use it when the
      columns have different units.
    - `"full"` also learns a rotation, with $r^2 = (x - x')^\top A\, (x - x')$ for the `metric_matrix` $A$. Each
      lengthscale $\ell_j = A_{jj}^{-1/2}$ is still the range along its own axis.
    - `"sphere"` takes the first two columns as longitude and latitude in degrees. The first lengthscale is in km, and
      applies to the straight chord through a sphere of radius 6,371 km. Each further column, such as time, has a
      lengthscale in its own units.

    Attributes:
        lengthscale (Tensor): The lengthscales, `(1, 1)` or a row of them as in GPyTorch. Assign to it to set it.
        variance (Tensor): The variance. Assign to it to set it.
        metric_matrix (Tensor): The matrix A, `(d, d)`. It can be set if the metric is full. The sphere has none.

    Args:
        nu: The smoothness, which is any positive number. The values 0.5, 1.5 and 2.5 are the fastest.
        lengthscale: The distance over which the correlation falls off. Give one number, or `(d,)` with a diagonal or
            full metric, or `(d - 1,)` on the sphere. If `None`, `fit` starts it from the data.
        variance: The variance of the field at any one location. If `None`, `fit` starts it from the data.
        dims: The number d of input columns. If `None`, it is taken from the first data. Give it if you need the
            parameters at their final size before then, as DDP and BoTorch do.
        metric: `"isotropic"` for one lengthscale, `"diagonal"` for one in each column, `"full"` for a rotation as well,
            or `"sphere"` for longitude and latitude.
        learn_nu: Whether `nu` is trained. A trained `nu` stays between 1/64 and 100.
        **options: GPyTorch's `active_dims`, `batch_shape`, `ard_num_dims`, `lengthscale_prior` and
            `lengthscale_constraint`, and likewise a `variance_prior` and a `variance_constraint`. `skewed` lists the
            numbers of columns with a long tail, which are then measured on a roughly logarithmic scale.

    Examples:
        >>> kernel = grf.Matern(nu=0.5, lengthscale=2.0, variance=3.0)
        >>> x = torch.tensor([[0.0], [2.0]])
        >>> kernel(x).to_dense().detach()  # 3 / e at a distance of one lengthscale
        tensor([[3.0000, 1.1036],
                [1.1036, 3.0000]])

        Kernels can be added and multiplied. This sum has a long and a short scale.

        >>> both = grf.Matern(2.5, lengthscale=10.0) + grf.Matern(0.5, lengthscale=0.5)
    """

    parameter_roles: ClassVar = {"raw_nu": Role(unitless=True), "fixed_nu": Role("nu")}

    @built_with_values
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
        """The smoothness, which is a scalar unless the kernel has a batch shape. Assign to it to set it."""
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
    r"""The squared exponential kernel, also called the RBF or Gaussian kernel, which gives very smooth fields.

    $$
    k(x, x') = \sigma^2 \exp(-r^2 / 2)
    $$

    Here $\sigma^2$ is the `variance`, and $r$ is the distance between $x$ and $x'$ in lengthscales, measured as
    `Matern` describes. This is the limit of `Matern` as its smoothness grows without bound.

    Attributes:
        lengthscale (Tensor): The lengthscales, `(1, 1)` or a row of them as in GPyTorch. Assign to it to set it.
        variance (Tensor): The variance. Assign to it to set it.
        metric_matrix (Tensor): The matrix of the metric, `(d, d)`, as in `Matern`.

    Args:
        lengthscale: The distance over which the correlation falls off. Give one number, or `(d,)` with a diagonal or
            full metric, or `(d - 1,)` on the sphere. If `None`, `fit` starts it from the data.
        variance: The variance of the field at any one location. If `None`, `fit` starts it from the data.
        dims: The number d of input columns. If `None`, it is taken from the first data.
        metric: `"isotropic"` for one lengthscale, `"diagonal"` for one in each column, `"full"` for a rotation as well,
            or `"sphere"` for longitude and latitude.
        variance_prior: A GPyTorch prior on the variance, whose log density the losses subtract.
        variance_constraint: A GPyTorch constraint on the variance, such as a lower bound.
        skewed: The numbers of columns with a long tail, which are then measured on a roughly logarithmic scale.
        **options: GPyTorch's `active_dims`, `batch_shape`, `ard_num_dims`, `lengthscale_prior` and
            `lengthscale_constraint`.

    Examples:
        >>> kernel = grf.SquaredExponential(lengthscale=1.0, variance=1.0)
        >>> kernel(torch.tensor([[0.0], [1.0]])).to_dense().detach()
        tensor([[1.0000, 0.6065],
                [0.6065, 1.0000]])
    """

    def describe_structure(self) -> Structure:
        return replace(super().describe_structure(), smoothness=self.smoothness)

    def smoothness(self) -> Tensor:
        return self.raw_variance.new_full(self.batch_shape, math.inf)

    def correlation(self, squared: Tensor) -> Tensor:
        return torch.exp(-0.5 * squared)


def matern_correlation(squared: Tensor, nu: Tensor) -> Tensor:
    """Return the correlation at `squared` distances in lengthscales, for a scalar `nu`, which may be infinite."""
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
