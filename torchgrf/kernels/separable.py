"""Several outputs that share one spatial correlation."""

from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from torchgrf.base.errors import check_count
from torchgrf.base.parameters import get_positive, set_positive
from torchgrf.kernels.outputs import HasOutputs, count_outputs
from torchgrf.kernels.structure import Structure, structure_of

_MOST_FREE, _RANK = 10, 5  # Beyond this many outputs, `for_outputs` gives their covariance this rank by default.


class Separable(Kernel, HasOutputs):
    """kernel(x, x') Gamma, for the covariance Gamma between outputs. A sum of these is a coregionalisation model.

    Gamma owns the scale: the variance (or `outputscale`) of `kernel` is fixed at 1, and one that was given
    becomes the starting variance of every output.

    Args:
        kernel: Any kernel with one output and no batch shape.
        outputs: The number p of outputs.
        rank: If given, Gamma is W W' plus a diagonal, for W `(p, rank)`. Beyond about ten outputs, that is faster and
            needs far less data than a free Gamma.
        output_covariance: Gamma `(p, p)`. If `None`, `fit` starts it from the data.
    """

    def __init__(self, kernel: Kernel, outputs: int, *, rank: int | None = None, output_covariance: Any = None) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Separable takes a kernel, such as Matern(), and a number of outputs; got {kernel!r}.")
        if kernel.batch_shape or count_outputs(kernel) != 1:
            raise ValueError("Separable takes a kernel with one output and no batch shape.")
        check_count("outputs", outputs, 1)
        if rank is not None:
            check_count("rank", rank, 1)
            if rank > outputs:
                raise ValueError(f"rank must be at most the number of outputs, {outputs}; got {rank}.")
        super().__init__()
        self.base_kernel = kernel
        self._register_variance((), None, None)
        self._register_outputs(outputs, rank)
        while len((inner := structure_of(kernel)).parts) == 1 and not (inner.variance or inner.scale):
            kernel = inner.parts[0]
        if name := inner.variance:
            raw, given = getattr(kernel, f"raw_{name}"), get_positive(kernel, name).item()
            if raw.any() and abs(given - 1) > 1e-12:
                self.variance = given
            set_positive(kernel, name, 1.0)
            raw.requires_grad_(False)
        if output_covariance is not None:
            self.output_covariance = output_covariance

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure([self.base_kernel], variance="variance", output_root=self.output_root)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        """Site-major covariances `(..., n p, m p)` of `x1` `(..., n, d)` and `x2` `(..., m, d)`, or their diagonal."""
        base = to_dense(self.base_kernel(x1, x2, diag=diag, **params))
        if diag:
            return (base[..., None] * self.variance.to(base.dtype)).flatten(-2)
        between = self.output_covariance.to(base.dtype).expand(*base.shape[:-2], -1, -1)
        return KroneckerProductLinearOperator(to_linear_operator(base), to_linear_operator(between))

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """The number of outputs."""
        return self.outputs


def for_outputs(kernel: Kernel, dims: int, outputs: int, rank: int | None) -> Kernel:
    """Return `kernel` if it has this many `outputs` on `dims` columns, or if it has one, `Separable` of it."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as Matern(); got {kernel!r}.")
    own = count_outputs(kernel, dims)
    if own == 1 and outputs > 1:
        return Separable(kernel, outputs, rank=_RANK if rank is None and outputs > _MOST_FREE else rank)
    if own != outputs:
        raise ValueError(f"The kernel has {own} outputs, where {outputs} are needed. Give it as many, or just one.")
    if rank is not None:
        raise ValueError("rank is for several outputs that share a kernel with one. Leave it out.")
    return kernel


def separable_parts(kernel: Kernel) -> tuple[Kernel, Tensor] | None:
    """Return the spatial kernel and a root `(p, q)` of the outputs' covariance, if `kernel` is their product."""
    structure = structure_of(kernel)
    varies = structure.inputs or structure.scale or structure.columns or kernel.active_dims is not None
    if varies or not structure.exact or len(structure.parts) != 1:
        return None
    if structure.output_root:
        return structure.parts[0], structure.output_root().double()
    inner = separable_parts(structure.parts[0])
    return inner and (inner[0], inner[1] * structure.multiplier(kernel) ** 0.5)
