"""Several outputs that share one spatial correlation."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, MultitaskKernel, ScaleKernel
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from torchgrf.base.errors import check_count
from torchgrf.base.parameters import HasVariance, get_positive, set_positive
from torchgrf.kernels.outputs import HasOutputs, count_outputs
from torchgrf.kernels.warped import Warped


class Separable(Kernel, HasOutputs):
    """kernel(x, x') Gamma, for the covariance Gamma between outputs. A sum of these is a coregionalisation model.

    Gamma owns the scale: the variance (or `outputscale`) of `kernel` is fixed at 1, and one that was given
    becomes the starting variance of every output.

    Args:
        kernel: Any kernel with one output and no batch shape.
        outputs: The number p of outputs.
        output_covariance: Gamma `(p, p)`. If `None`, `fit` starts it from the data.
    """

    def __init__(self, kernel: Kernel, outputs: int, *, output_covariance: Any = None) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Separable takes a kernel, such as Matern(), and a number of outputs; got {kernel!r}.")
        if kernel.batch_shape or count_outputs(kernel) != 1:
            raise ValueError("Separable takes a kernel with one output and no batch shape.")
        check_count("outputs", outputs, 1)
        super().__init__()
        self.base_kernel = kernel
        self._register_variance((), None, None)
        self._register_outputs(outputs)
        while isinstance(kernel, Warped):
            kernel = kernel.base_kernel
        if isinstance(kernel, HasVariance | ScaleKernel):
            name = "variance" if isinstance(kernel, HasVariance) else "outputscale"
            raw, given = getattr(kernel, f"raw_{name}"), get_positive(kernel, name).item()
            if raw.any() and abs(given - 1) > 1e-12:
                self.variance = given
            set_positive(kernel, name, 1.0)
            raw.requires_grad_(False)
        if output_covariance is not None:
            self.output_covariance = output_covariance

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


def separable_parts(kernel: Kernel) -> tuple[Kernel, Tensor] | None:
    """The spatial kernel and a root `(p, q)` of the covariance between outputs, if `kernel` is their product."""
    if kernel.active_dims is not None:
        return None
    # Exact types only, since a subclass may compute anything.
    if type(kernel) is Separable:
        return kernel.base_kernel, kernel.output_root()
    if type(kernel) is ScaleKernel and (parts := separable_parts(kernel.base_kernel)):
        return parts[0], parts[1] * kernel.outputscale.sqrt()
    if type(kernel) is MultitaskKernel and kernel.data_covar_module.active_dims is None:  # GPyTorch ignores those.
        tasks = kernel.task_covar_module
        return kernel.data_covar_module, torch.cat([tasks.covar_factor, tasks.var.sqrt().diag()], dim=1)
    return None
