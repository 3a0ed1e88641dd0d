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
    r"""A kernel whose amplitude varies from place to place.

    $$
    k(x, x') = s(x)\, k_0(x, x')\, s(x')
    $$

    This is the covariance of a field with the kernel $k_0$, multiplied by the function $s$. It takes the fast compiled
    path whenever $k_0$ does.

    Attributes:
        base_kernel (Kernel): The kernel that was passed in.
        scale (Module): The scale that was passed in.

    Args:
        kernel: The kernel to scale, which may be any kernel. If `scale` is a `KnotWeights` and this kernel's variance
            was left as `None`, that variance is fixed at 1. The scale is then the field's standard deviation.
        scale: The function s, as a module that maps all the columns of the locations, `(n, d)`, to `(n,)` or `(n, 1)`.
            Its parameters are trained with the others.

    Examples:
        >>> scale = grf.KnotWeights([0.0, 1.0], values=[1.0, 3.0], decay=50.0)
        >>> kernel = grf.Modulated(grf.Matern(), scale)
        >>> kernel(torch.tensor([[0.0], [1.0]]), diag=True).detach().round().tolist()  # the variance at each knot
        [1.0, 9.0]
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
        """Evaluate the scale.

        Args:
            x: The locations, `(..., n, d)`.

        Returns:
            The scale at each location, `(..., n)`.
        """
        return evaluate_at("scale", self.scale, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Compute the covariances between two sets of locations. GPyTorch runs this when you call the kernel.

        Args:
            x1: The first locations, `(..., n, d)`.
            x2: The second locations, `(..., m, d)`.
            diag: Whether to return only the diagonal.
            **params: Any further arguments of GPyTorch's call.

        Returns:
            The covariances, `(..., n * p, m * p)` for p outputs, or their diagonal. All the outputs of one site come
                before those of the next.
        """
        base = to_dense(self.base_kernel(x1, x2, diag=diag, **params))
        left, right = (self.scale_at(x).repeat_interleave(self.num_outputs_per_input(x, x), dim=-1) for x in (x1, x2))
        return base * left * right if diag else base * left[..., :, None] * right[..., None, :]

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of outputs, which is that of the base kernel."""
        return self.base_kernel.num_outputs_per_input(x1, x2)
