"""A kernel on a network's features."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator, to_dense
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgrf.base.modules import evaluate_features
from torchgrf.kernels.structure import Structure


class Warped(Kernel):
    r"""A deep kernel, which applies another kernel to the features that a network makes of each location.

    $$
    k(x, x') = k_0\big(g(x), g(x')\big)
    $$

    The network $g$ is trained together with the kernel $k_0$, and the Vecchia methods find neighbours among its
    features. It takes the fast compiled path whenever $k_0$ does. For a large network that is trained from ordinary
    batches, see `GPHead`.

    Attributes:
        base_kernel (Kernel): The kernel that was passed in.
        network (Module): The network that was passed in.

    Args:
        kernel: The kernel on the features, which may be any kernel, with one output or several.
        network: A module that maps locations `(n, d)` to features `(n, q)`. It must treat each row on its own.

    Examples:
        >>> network = torch.nn.Sequential(torch.nn.Linear(10, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
        >>> field = grf.RandomField(grf.Warped(grf.Matern(lengthscale=1.0), network))
        >>> x = torch.rand(20, 10)
        >>> grf.Exact().loss(field, x)(x[:, 0]).backward()
        >>> network[0].weight.grad.shape
        torch.Size([8, 10])
    """

    def __init__(self, kernel: Kernel, network: nn.Module) -> None:
        if not isinstance(kernel, Kernel) or not isinstance(network, nn.Module) or isinstance(network, Kernel):
            found = f"{type(kernel).__name__} and {type(network).__name__}"
            raise TypeError(f"Warped takes a kernel and then a network, such as nn.Linear(5, 2); got {found}.")
        super().__init__()
        self.base_kernel, self.network = kernel, network

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure([self.base_kernel], inputs=self.features)

    def features(self, x: Tensor) -> Tensor:
        """Evaluate the network.

        Args:
            x: The locations, `(..., n, d)`.

        Returns:
            The features that the base kernel sees, `(..., n, q)`.
        """
        rows, places = x.flatten(0, -2), None
        # The outputs of a site follow each other, and share one pass.
        if not (torch.compiler.is_compiling() or x.requires_grad) and len(rows) > 1:
            fresh = pad((rows[1:] != rows[:-1]).any(1), (1, 0), value=True)
            rows, places = rows[fresh], fresh.cumsum(0) - 1
        values = evaluate_features("network", self.network, rows).to(torch.result_type(x, 1.0))
        return (values if places is None else values[places]).reshape(*x.shape[:-1], values.shape[1])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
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
        first = self.features(x1)
        result = self.base_kernel(first, first if x2 is x1 else self.features(x2), diag=diag, **params)
        return to_dense(result) if diag else result.evaluate_kernel()

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of outputs, which is that of the base kernel."""
        return self.base_kernel.num_outputs_per_input(x1, x2)
