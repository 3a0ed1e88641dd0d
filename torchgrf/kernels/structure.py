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
    """What a kernel's `describe_structure()` returns. Below, x `(..., n, d)` holds the kernel's own `active_dims`.

    With parts, the kernel is variance * scale(x) * scale(x') * (the sum or product of the parts at inputs(x)).

    Args:
        parts: The kernels inside this one.
        product: Whether the parts are multiplied, rather than added.
        inputs: Maps x to what the parts see, `(..., n, q)`, if that is not x.
        columns: For each part, the columns of that which it is given, if not all.
        scale: Maps x to `(..., n)`.
        variance: The name of a positive GPyTorch parameter that multiplies the whole kernel, such as "outputscale".
        output_root: Returns a root `(p, q)` of a covariance between outputs, which takes the place of the variance.
        per_output: Whether each part is the kernel of one output, and those outputs are independent.
        task_root: Without parts, returns a root `(p, q)` of a covariance between tasks, whose numbers x holds.
        embed: Without parts, maps x and an origin near it to coordinates in units of the kernel's range.
        smoothness: Returns nu, if the correlation is Matérn's of the distance in those coordinates.
        between: Without parts, maps x, outputs `(..., n)`, x' and outputs `(..., m)` to those outputs' covariances.
        place: Is given the sites before the kernel is first evaluated at them.
        start: Is given some sites and the marginal variance `(p,)` that suits them, if neither `variance` nor a part
            could take that. It returns whether it set anything.
        exact: Whether this gives the kernel's values. If not, it only guides starting values and neighbours.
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


def _index_root(tasks: Any) -> Tensor:
    return torch.cat([tasks.covar_factor, tasks.var.sqrt().diag()], dim=1)


def _multitask(kernel: Any) -> Structure:
    data = kernel.data_covar_module
    return Structure(
        [data],
        output_root=functools.partial(_index_root, kernel.task_covar_module),
        exact=data.active_dims is None,  # GPyTorch ignores those.
    )


# GPyTorch's kernels. Those left out have no parts, and no lengthscale that is a distance: a periodic one's is not.
_STOCK: dict[type, Callable[[Any], Structure]] = {
    kernels.ScaleKernel: lambda kernel: Structure([kernel.base_kernel], variance="outputscale"),
    kernels.AdditiveKernel: lambda kernel: Structure(list(kernel.kernels)),
    kernels.ProductKernel: lambda kernel: Structure(list(kernel.kernels), product=True),
    kernels.LCMKernel: lambda kernel: Structure(list(kernel.covar_module_list)),
    kernels.MultitaskKernel: _multitask,
    kernels.IndexKernel: lambda kernel: Structure(task_root=functools.partial(_index_root, kernel)),
    kernels.MaternKernel: lambda kernel: _ranged(kernel, kernel.nu),
    kernels.RBFKernel: lambda kernel: _ranged(kernel, math.inf),
    kernels.LinearKernel: lambda kernel: Structure(variance="variance", exact=False),
    kernels.ConstantKernel: lambda kernel: Structure(variance="constant", exact=False),
    kernels.RQKernel: _ranged,
    kernels.PiecewisePolynomialKernel: _ranged,
}
