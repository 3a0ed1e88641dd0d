"""What kernels with several outputs share: their number, and a covariance between them that is always valid."""

from typing import Any, ClassVar

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from torch import Tensor, nn

from torchgrf.base.parameters import HasVariance
from torchgrf.base.roles import Role
from torchgrf.base.unset import resize
from torchgrf.kernels.metrics import factor_to_shear, positive_definite, shear_to_factor


def _correlation_limits(value: Tensor, steps: Tensor) -> Tensor:
    # Fisher's z, off the diagonal.
    return torch.where(value.abs() < 1 - 1e-12, (value.atanh() + steps / (1 - value.square())).tanh(), value)


class HasOutputs(HasVariance):
    """A module with a `variance` `(p,)` for each of its `outputs`, and a correlation between them."""

    outputs: int
    parameter_roles: ClassVar = {"raw_output_correlation": Role(first_diagonal=1, limits=_correlation_limits)}

    def _register_outputs(self, outputs: int) -> None:
        self.outputs = int(outputs)
        resize(self.raw_variance, (outputs,))
        with torch.inference_mode(False):
            self.raw_output_correlation = nn.Parameter(torch.zeros(outputs * (outputs - 1) // 2, dtype=torch.float64))

    def _ceiling(self) -> Tensor | float:
        """The largest correlation `(p, p)` that each pair of outputs can have."""
        return 1.0

    def output_root(self) -> Tensor:
        """The Cholesky factor `(p, p)` of `output_covariance`, before any ceiling on the correlations."""
        return self.variance.sqrt()[:, None] * shear_to_factor(self.raw_output_correlation, self.outputs)

    @property
    def output_covariance(self) -> Tensor:
        """The covariance `(p, p)` between the outputs at one site. Assign a positive definite matrix to set it."""
        root = self.output_root()
        return root @ root.T * self._ceiling()

    @output_covariance.setter
    def output_covariance(self, value: Any) -> None:
        matrix = positive_definite("output_covariance", value).to(self.raw_variance.device)
        if matrix.shape != (self.outputs, self.outputs):
            raise ValueError(f"output_covariance must be {self.outputs} x {self.outputs}; got {tuple(matrix.shape)}.")
        with torch.no_grad():
            factor, failed = torch.linalg.cholesky_ex(matrix / self._ceiling())
            if failed:
                raise ValueError(
                    "output_covariance has stronger correlations than outputs of such different smoothness can have. "
                    "Weaken them, or bring the values of nu closer together."
                )
            self.variance = matrix.diagonal()
            self.raw_output_correlation.copy_(factor_to_shear(factor))

    @property
    def output_correlation(self) -> Tensor:
        """The correlation `(p, p)` between the outputs at one site."""
        scale = self.variance.rsqrt()
        return self.output_covariance * scale.outer(scale)


def count_outputs(kernel: Kernel, dims: int = 1) -> int:
    """The number of outputs that `kernel` has at each location of `dims` columns."""
    x = torch.zeros(1, dims)
    for part in kernel.modules():
        if isinstance(part, AdditiveKernel | ProductKernel):
            counts = [member.num_outputs_per_input(x, x) for member in part.kernels]
            if len(set(counts)) > 1:
                raise ValueError(
                    f"The kernels in a sum or product must have the same number of outputs; got {counts}. "
                    f"Wrap each one-output kernel: Separable(kernel, {max(counts)})."
                )
    return kernel.num_outputs_per_input(x, x)
