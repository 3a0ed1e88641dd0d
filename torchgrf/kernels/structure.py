"""One description of how a kernel is made. Evaluation, starting values and the neighbour search all read it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.parameters import get_positive, is_free


@dataclass(frozen=True)
class Structure:
    r"""A description of how a kernel of your own is made, which its `describe_structure` method returns.

    Any GPyTorch kernel works without one. With one, `fit` can start the kernel's parameters from the data and find
    neighbours in its metric. If its parts are Matérn kernels or sums of them, it also takes the fast compiled path. A
    structure that has the parts $k_j$ says that

    $$
    k(x, x') = \sigma^2\, s(x)\, s(x') \sum_j k_j\big(g(x), g(x')\big),
    $$

    where $\sigma^2$ is the `variance`, $s$ is the `scale`, and $g$ is `inputs`. Each of those three may be left out.
    Such a description is checked against the kernel's `forward` before a fit.

    Below, `x` has the shape `(..., n, d)`, and holds only the kernel's own `active_dims`.

    Args:
        parts: The kernels inside this one.
        product: Whether the parts are multiplied, rather than added.
        inputs: A function that maps `x` to what the parts see, `(..., n, q)`. If `None`, they see `x`.
        columns: For each part, the columns of those inputs that it is given. If `None`, each is given all.
        scale: A function that maps `x` to a factor for each location, `(..., n)`.
        variance: The name of a positive GPyTorch parameter that multiplies the whole kernel, such as `"outputscale"`.
        output_root: A function without arguments that returns a matrix R, `(p, q)`, for which `R @ R.T` is the
            covariance between the outputs. That covariance takes the place of the variance.
        per_output: Whether each part is the kernel of one output, and those outputs are independent.
        task_root: For a kernel without parts whose input holds the numbers of tasks, a function that returns such a
            matrix R for the covariance between the tasks.
        embed: For a kernel without parts, a function that maps `x` and an origin near it to coordinates in which the
            kernel's lengthscale is 1.
        smoothness: A function that returns the smoothness `nu`, if the correlation is a Matérn function of the distance
            in those coordinates.
        wind: For a periodic kernel without parts, a function like `embed`. In its coordinates, the correlation is the
            squared exponential.
        between: For a kernel without parts that has several outputs, a function of `x1`, its outputs' numbers
            `(..., n)`, `x2`, and its outputs' numbers `(..., m)`. It returns the covariances of those outputs,
            `(..., n, m)`.
        place: A function that is given the sites before the kernel is first evaluated at them, for instance so that it
            can place knots.
        start: A function that sets starting values, if neither `variance` nor a part could take them. It is given some
            sites and the variance that suits each output, `(p,)`, and returns whether it set anything.
        exact: Whether the description gives the kernel's values. If not, it only guides the starting values and the
            search for neighbours.

    Examples:
        >>> import gpytorch
        >>> class OnLogScale(gpytorch.kernels.Kernel):
        ...     def __init__(self, kernel):
        ...         super().__init__()
        ...         self.kernel = kernel
        ...
        ...     def forward(self, x1, x2, **options):
        ...         return self.kernel(x1.log(), x2.log(), **options)
        ...
        ...     def describe_structure(self):
        ...         return grf.Structure([self.kernel], inputs=torch.log)
        >>> x = torch.logspace(0, 3, 30)
        >>> y = x.log().sin() + 0.1 * torch.randn(30)
        >>> grf.fit(grf.RandomField(OnLogScale(grf.Matern())), x, y).report.converged
        True
    """

    parts: Sequence[Kernel] = ()
    _: KW_ONLY
    product: bool = False
    inputs: Callable[[Tensor], Tensor] | None = None
    columns: Sequence[Sequence[int] | slice] | None = None
    scale: Callable[[Tensor], Tensor] | None = None
    variance: str | None = None
    output_root: Callable[[], Tensor] | None = None
    per_output: bool = False
    task_root: Callable[[], Tensor] | None = None
    embed: Callable[[Tensor, Any], Tensor] | None = None
    smoothness: Callable[[], Tensor] | None = None
    wind: Callable[[Tensor, Any], Tensor] | None = None
    between: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None
    place: Callable[[Tensor], None] | None = None
    start: Callable[[Tensor, Tensor], bool] | None = None
    exact: bool = True

    def views(self, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
        """Yield each part with what it is given of `x` `(..., n, d)`."""
        x = self.inputs(x) if self.inputs else x
        for number, part in enumerate(self.parts):
            yield part, x if self.columns is None else x[..., self.columns[number]]

    def multiplier(self, kernel: Kernel) -> Tensor | float:
        """Return the value of the `variance` of `kernel`, or 1 if there is none beside `output_root`."""
        return get_positive(kernel, self.variance) if self.variance and not self.output_root else 1.0


def structure_of(kernel: Kernel) -> Structure:
    """Return what is known of `kernel`. A subclass may compute anything, so an inherited description is not exact."""
    for kind in type(kernel).__mro__:
        if describe := vars(kind).get("describe_structure") or _STOCK.get(kind):
            return describe(kernel) if kind is type(kernel) else replace(describe(kernel), exact=False)
    return Structure(exact=False)


def active_columns(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the columns of `x` `(..., n, d)` that the `Structure` of `kernel` applies to."""
    # A ScaleKernel copies its base kernel's active_dims, and they must be applied only once.
    copied = isinstance(kernel, kernels.ScaleKernel) and kernel.base_kernel.active_dims is not None
    return x if copied or kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


def free_scale(kernel: Kernel) -> str | None:
    """Return the name of a parameter that multiplies all of `kernel` and may take any positive value, if any does."""
    name = structure_of(kernel).variance
    return name if name and is_free(kernel, name) else None


def _ranged(kernel: Any, nu: float | None = None) -> Structure:
    smoothness = None if nu is None else functools.partial(kernel.raw_lengthscale.new_tensor, nu)
    return Structure(embed=lambda x, origin: (x - origin) / kernel.lengthscale, smoothness=smoothness)


def on_circles(x: Tensor, period: Tensor, radius: Tensor) -> Tensor:
    """Return the coordinates `(..., n, 2 d)` that `x` `(..., n, d)` has once each column is wound round a circle."""
    angles = 2 * math.pi * x / period.to(x)
    return torch.cat([radius.to(x) * angles.cos(), radius.to(x) * angles.sin()], dim=-1)


def _periodic(kernel: Any) -> Structure:
    return Structure(wind=lambda x, origin: on_circles(x - origin, kernel.period_length, kernel.lengthscale.rsqrt()))


def _index_root(tasks: Any) -> Tensor:
    return torch.cat([tasks.covar_factor, tasks.var.sqrt().diag()], dim=1)


def _multitask(kernel: Any) -> Structure:
    data = kernel.data_covar_module
    return Structure(
        [data],
        output_root=functools.partial(_index_root, kernel.task_covar_module),
        exact=data.active_dims is None,  # GPyTorch ignores those.
    )


# GPyTorch's kernels. Those left out have no parts, and no lengthscale that is a distance.
_STOCK: dict[type, Callable[[Any], Structure]] = {
    kernels.ScaleKernel: lambda kernel: Structure([kernel.base_kernel], variance="outputscale"),
    kernels.AdditiveKernel: lambda kernel: Structure(list(kernel.kernels)),
    kernels.ProductKernel: lambda kernel: Structure(list(kernel.kernels), product=True),
    kernels.LCMKernel: lambda kernel: Structure(list(kernel.covar_module_list)),
    kernels.MultitaskKernel: _multitask,
    kernels.IndexKernel: lambda kernel: Structure(task_root=functools.partial(_index_root, kernel)),
    kernels.MaternKernel: lambda kernel: _ranged(kernel, kernel.nu),
    kernels.RBFKernel: lambda kernel: _ranged(kernel, math.inf),
    kernels.PeriodicKernel: _periodic,
    kernels.LinearKernel: lambda kernel: Structure(variance="variance", exact=False),
    kernels.ConstantKernel: lambda kernel: Structure(variance="constant", exact=False),
    kernels.RQKernel: _ranged,
    kernels.PiecewisePolynomialKernel: _ranged,
}
