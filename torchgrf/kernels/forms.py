"""Recognising the kernels that the compiled path can take."""

import math
from dataclasses import dataclass, replace

from gpytorch.kernels import AdditiveKernel, Kernel, LCMKernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from torchgrf.kernels.evaluate import active_columns
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.separable import Separable, separable_parts
from torchgrf.kernels.stacked import Stacked, unstack
from torchgrf.kernels.warped import Warped


@dataclass(frozen=True)
class RadialForm:
    """A covariance written as (loadings_i . loadings_j) matern(|coordinates_i - coordinates_j|; nu)."""

    coordinates: Tensor  # (n, d)
    loadings: Tensor  # (n, q); with one output q is 1, and they are standard deviations
    nu: Tensor  # (), infinite for the squared exponential


def radial_forms(kernel: Kernel, x: Tensor) -> list[RadialForm]:
    """`kernel` at `x` `(n, d)` as a sum of radial forms, or an empty list if it is not one."""
    return _radial_forms(kernel, active_columns(kernel, x))


def _radial_forms(kernel: Kernel, x: Tensor) -> list[RadialForm]:
    # Exact types only, since a subclass may compute anything.
    kind = type(kernel)
    if kind is ScaleKernel:  # It has taken over its base kernel's active_dims.
        return _scaled(_radial_forms(kernel.base_kernel, x), kernel.outputscale.sqrt())
    if kind is Modulated:
        return _scaled(radial_forms(kernel.base_kernel, x), kernel.scale_at(x)[:, None])
    if kind is AdditiveKernel:
        return _joined([radial_forms(part, x) for part in kernel.kernels])
    if kind is Warped:
        return radial_forms(kernel.base_kernel, kernel.features(x))
    if kind is Stacked:
        return _separable_forms(kernel.base_kernel, *unstack(x))
    if kind is Separable:  # Unstacked, so it has one output.
        return _separable_forms(kernel, x, x.new_zeros(len(x)).long())
    if kind in (Matern, SquaredExponential):
        scale = kernel.variance.sqrt().to(x.dtype).expand(len(x), 1)
        return [RadialForm(kernel.embed(x, _corner(x)), scale, kernel.smoothness())]
    if kind in (MaternKernel, RBFKernel):
        nu = x.new_tensor(getattr(kernel, "nu", math.inf))
        return [RadialForm((x - _corner(x)) / kernel.lengthscale, x.new_ones(len(x), 1), nu)]
    return []


def _separable_forms(kernel: Kernel, x: Tensor, output: Tensor) -> list[RadialForm]:
    if parts := separable_parts(kernel):
        return _scaled(radial_forms(parts[0], x), parts[1][output])
    if kernel.active_dims is not None:
        return []
    kind = type(kernel)
    if kind is Warped:
        return _separable_forms(kernel.base_kernel, kernel.features(x), output)
    if kind in (Modulated, ScaleKernel):
        scale = kernel.scale_at(x)[:, None] if kind is Modulated else kernel.outputscale.sqrt()
        return _scaled(_separable_forms(kernel.base_kernel, x, output), scale)
    members = kernel.covar_module_list if kind is LCMKernel else kernel.kernels if kind is AdditiveKernel else ()
    return _joined([_separable_forms(member, x, output) for member in members])


def _scaled(forms: list[RadialForm], scale: Tensor) -> list[RadialForm]:
    return [replace(form, loadings=form.loadings * scale) for form in forms]


def _joined(parts: list[list[RadialForm]]) -> list[RadialForm]:
    return [form for forms in parts for form in forms] if all(parts) else []


def _corner(x: Tensor) -> Tensor | float:
    # Of the bounding box. The rounding of the mean would depend on the row order.
    return x.detach().amin(0) if len(x) else 0.0
