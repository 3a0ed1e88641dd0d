"""Recognising the kernels that the compiled path can take."""

from dataclasses import dataclass, replace

from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.stacked import outputs_of, unstack
from torchgrf.kernels.structure import active_columns, structure_of


@dataclass(frozen=True)
class RadialForm:
    """A covariance written as (loadings_i . loadings_j) matern(|coordinates_i - coordinates_j|; nu)."""

    coordinates: Tensor  # (n, d)
    loadings: Tensor  # (n, q); with one output q is 1, and they are standard deviations
    nu: Tensor  # (), infinite for the squared exponential


def radial_forms(kernel: Kernel, x: Tensor) -> list[RadialForm]:
    """Return `kernel` at the points `x` `(n, d)` as a sum of radial forms, or an empty list if it is not one."""
    return _forms(kernel, x, None) if outputs_of(kernel) == 1 else _forms(kernel.base_kernel, *unstack(x))


def _forms(kernel: Kernel, x: Tensor, output: Tensor | None) -> list[RadialForm]:
    structure, x = structure_of(kernel), active_columns(kernel, x)
    if not structure.exact or (structure.product and len(structure.parts) > 1):
        return []
    if structure.embed and structure.smoothness and output is None:
        parts = [[RadialForm(structure.embed(x, _corner(x)), x.new_ones(len(x), 1), structure.smoothness())]]
    else:
        parts = [_forms(part, seen, None if structure.output_root else output) for part, seen in structure.views(x)]
    if not (parts and all(parts)):
        return []
    scale = structure.multiplier(kernel) ** 0.5
    if structure.output_root:
        root = structure.output_root()
        scale = root.norm() if output is None else root[output]
    if structure.scale:
        scale = scale * structure.scale(x)[:, None]
    return [replace(form, loadings=form.loadings * scale) for forms in parts for form in forms]


def _corner(x: Tensor) -> Tensor | float:
    # Of the bounding box. The rounding of the mean would depend on the row order.
    return x.detach().amin(0) if len(x) else 0.0
