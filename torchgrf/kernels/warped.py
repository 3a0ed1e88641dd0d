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
    """kernel(network(x), network(x')), a deep kernel. It takes the compiled path whenever `kernel` does.

    Args:
        kernel: Any kernel, with one output or several. Neighbours are found among the features.
        network: A module from locations `(n, d)` to features `(n, q)` that treats each row on its own.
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
        """The network's output `(..., n, q)` at `x` `(..., n, d)`."""
        rows, places = x.flatten(0, -2), None
        if len(rows) > 1 and not x.requires_grad:  # The outputs of a site follow each other, and share one pass.
            fresh = pad((rows[1:] != rows[:-1]).any(1), (1, 0), value=True)
            rows, places = rows[fresh], fresh.cumsum(0) - 1
        values = evaluate_features("network", self.network, rows).to(torch.result_type(x, 1.0))
        return (values if places is None else values[places]).reshape(*x.shape[:-1], values.shape[1])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        """Covariances `(..., n p, m p)` of `x1` `(..., n, d)` and `x2` `(..., m, d)`, or their diagonal."""
        first = self.features(x1)
        result = self.base_kernel(first, first if x2 is x1 else self.features(x2), diag=diag, **params)
        return to_dense(result) if diag else result.evaluate_kernel()

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """That of the base kernel."""
        return self.base_kernel.num_outputs_per_input(x1, x2)
