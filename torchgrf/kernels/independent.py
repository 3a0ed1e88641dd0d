"""Several outputs that have nothing to do with each other."""

import copy
from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgrf.base.limits import check_outputs
from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.stacked import count_outputs
from torchgrf.kernels.structure import Structure


class Independent(Kernel):
    r"""A kernel for several outputs that are unrelated, each with its own copy of one kernel.

    $$
    \operatorname{cov}\big(f_a(x), f_b(x')\big) =
    \begin{cases} k_a(x, x') & \text{if } a = b, \\ 0 & \text{otherwise.} \end{cases}
    $$

    Each copy $k_a$ has its own parameters. Use this kernel when the outputs differ in their lengthscales, or as a
    baseline for `Separable`.

    Args:
        kernel: Any kernel with one output and no batch shape. It is copied, and is not changed.
        outputs: The number p of outputs.

    Attributes:
        kernels (ModuleList): The p copies, in the order of the outputs.

    Examples:
        >>> kernel = grf.Independent(grf.Matern(variance=1.0), outputs=2)
        >>> kernel.kernels[1].variance = 4.0
        >>> kernel(torch.zeros(1, 2)).to_dense().detach().round().tolist()  # the two outputs at one site
        [[1.0, 0.0], [0.0, 4.0]]
    """

    def __init__(self, kernel: Kernel, outputs: int) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Independent takes a kernel, such as Matern(), and a number of outputs; got {kernel!r}.")
        if kernel.batch_shape or count_outputs(kernel) != 1:
            raise ValueError("Independent takes a kernel with one output and no batch shape.")
        check_outputs(outputs)
        super().__init__()
        self.outputs = int(outputs)
        self.kernels = nn.ModuleList(copy.deepcopy(kernel) for _ in range(outputs))

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure(list(self.kernels), per_output=self.outputs > 1)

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
        if diag:
            return marginal_variance(self, x1.flatten(0, -2)).reshape(*x1.shape[:-2], -1)
        return covariance(self, x1, x2)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of outputs."""
        return self.outputs


def independent_from(kernels: Sequence[Kernel]) -> Independent:
    """Return the kernel whose outputs have these `kernels` themselves."""
    whole = Independent(kernels[0], 1)
    whole.outputs, whole.kernels = len(kernels), nn.ModuleList(kernels)
    return whole
