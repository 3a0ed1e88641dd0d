"""A kernel whose scale varies from place to place."""

from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchgrf.base.modules import evaluate_at
from torchgrf.base.parameters import HasMagnitude, HasVariance
from torchgrf.base.unset import is_unset
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.structure import Structure


class Modulated(Kernel):
    """scale(x) kernel(x, x') scale(x'). It takes the compiled path whenever `kernel` does.

    Args:
        kernel: Any kernel. If `scale` is a `KnotWeights`, which can take any size, a variance that was left `None`
            is fixed at 1, and the scale is then the field's standard deviation.
        scale: A module from all columns of x `(n, d)` to `(n,)` or `(n, 1)`.
    """

    def __init__(self, kernel: Kernel, scale: nn.Module) -> None:
        if not isinstance(kernel, Kernel) or not isinstance(scale, nn.Module):
            found = f"{type(kernel).__name__} and {type(scale).__name__}"
            raise TypeError(f"Modulated takes a kernel and then a module, such as KnotWeights; got {found}.")
        super().__init__()
        has_one_variance = isinstance(kernel, HasVariance) and kernel.raw_variance.numel() == 1
        if isinstance(scale, HasMagnitude) and has_one_variance and is_unset(kernel.raw_variance):
            kernel.variance = 1.0
            kernel.raw_variance.requires_grad_(False)
        self.base_kernel, self.scale = kernel, scale
        self.double()

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure([self.base_kernel], scale=self.scale_at, start=self._start_scale)

    def _start_scale(self, x: Tensor, variance: Tensor) -> bool:
        level = (variance / marginal_variance(self, x).mean()).mean().sqrt()
        return isinstance(self.scale, HasMagnitude) and self.scale.start(level)

    def scale_at(self, x: Tensor) -> Tensor:
        """The scale `(..., n)` at `x` `(..., n, d)`."""
        return evaluate_at("scale", self.scale, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Covariances `(..., n, m)` between `x1` `(..., n, d)` and `x2` `(..., m, d)`; `(..., n)` if `diag`."""
        base = to_dense(self.base_kernel(x1, x2, diag=diag, **params))
        left, right = (self.scale_at(x).repeat_interleave(self.num_outputs_per_input(x, x), dim=-1) for x in (x1, x2))
        return base * left * right if diag else base * left[..., :, None] * right[..., None, :]

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """That of the base kernel."""
        return self.base_kernel.num_outputs_per_input(x1, x2)
