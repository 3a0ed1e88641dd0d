"""Recognising the kernels that the compiled path can take."""

import math
from dataclasses import dataclass, replace

from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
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


def radial_form(kernel: Kernel, x: Tensor) -> RadialForm | None:
    """`kernel` at `x` `(n, d)` in radial form, or `None` if it has none."""
    return _radial_form(kernel, active_columns(kernel, x))


def _radial_form(kernel: Kernel, x: Tensor) -> RadialForm | None:
    # Exact types only, since a subclass may compute anything.
    kind = type(kernel)
    if kind is ScaleKernel:  # It has taken over its base kernel's active_dims.
        form = _radial_form(kernel.base_kernel, x)
        return form and replace(form, loadings=form.loadings * kernel.outputscale.sqrt())
    if kind is Modulated:
        form = radial_form(kernel.base_kernel, x)
        return form and replace(form, loadings=form.loadings * kernel.scale_at(x)[:, None])
    if kind is Warped:
        return radial_form(kernel.base_kernel, kernel.features(x))
    if kind is Stacked:
        return _separable_form(kernel.base_kernel, *unstack(x))
    if kind is Separable:  # Unstacked, so it has one output.
        return _separable_form(kernel, x, x.new_zeros(len(x)).long())
    if kind in (Matern, SquaredExponential):
        scale = kernel.variance.sqrt().to(x.dtype).expand(len(x), 1)
        return RadialForm(kernel.embed(_centered(x)), scale, kernel.smoothness())
    if kind in (MaternKernel, RBFKernel):
        nu = x.new_tensor(getattr(kernel, "nu", math.inf))
        return RadialForm(_centered(x) / kernel.lengthscale, x.new_ones(len(x), 1), nu)
    return None


def _separable_form(kernel: Kernel, x: Tensor, output: Tensor) -> RadialForm | None:
    if type(kernel) is Warped:
        return _separable_form(kernel.base_kernel, kernel.features(x), output)
    if type(kernel) is Modulated:
        form = _separable_form(kernel.base_kernel, x, output)
        return form and replace(form, loadings=form.loadings * kernel.scale_at(x)[:, None])
    if (parts := separable_parts(kernel)) is None:
        return None
    form = radial_form(parts[0], x)
    return form and replace(form, loadings=form.loadings * parts[1][output])


def _centered(x: Tensor) -> Tensor:
    # The corner of the bounding box rather than the mean, whose rounding would depend on the row order.
    return x - x.detach().amin(0) if len(x) else x
