"""Several outputs, each with a smoothness of its own."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.parameters import positive_tensor
from torchgrf.base.unset import resize
from torchgrf.kernels.matern import Matern, matern_correlation
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.structure import Structure


class MultivariateMatern(Matern, HasOutputs):
    """The parsimonious multivariate Matérn, which is valid at every value of its parameters.

    From Gneiting, Kleiber and Schlather, Matérn Cross-Covariance Functions for Multivariate Random Fields. Outputs a
    and b have a Matérn cross-covariance of smoothness (nu_a + nu_b) / 2. All share its argument
    sqrt(2 mean(nu)) r / lengthscale, so with equal `nu` this is `Separable(Matern(nu), p)`.

    Args:
        nu: The smoothness `(p,)` of each output.
        variance: One value or `(p,)`.
        output_covariance: The covariance `(p, p)` at one site, in place of `variance`. It needs `dims`, on which
            the strongest possible correlation depends.
        **options: The other arguments of `Matern`, bar `batch_shape`.
    """

    def __init__(self, nu: Any, *, variance: Any = None, output_covariance: Any = None, **options: Any) -> None:
        nu = positive_tensor("nu", nu)
        if nu.ndim != 1 or not len(nu):
            raise ValueError(f"nu must list the smoothness of each output, such as [0.5, 1.5]; got {nu.tolist()}.")
        if options.get("batch_shape"):
            raise ValueError("MultivariateMatern takes no batch_shape; build one kernel for each member.")
        super().__init__(**options)
        resize(self.raw_nu if self._learn_nu else self.fixed_nu, nu.shape)
        self._register_outputs(len(nu))
        self.nu = nu
        if variance is not None:
            self.variance = variance
        if output_covariance is not None:
            self.output_covariance = output_covariance

    def describe_structure(self) -> Structure:
        return replace(super().describe_structure(), smoothness=None, between=self.between)

    def _ceiling(self) -> Tensor:
        if self.dims is None:
            raise ValueError("output_covariance needs the number of input columns: pass dims, or fit first.")
        pairs = (self.nu[:, None] + self.nu) / 2
        log_ratio = torch.lgamma(pairs + self.dims / 2) - torch.lgamma(pairs)
        return ((log_ratio.diagonal()[:, None] + log_ratio.diagonal()) / 2 - log_ratio).exp()

    def between(self, x1: Tensor, output1: Tensor, x2: Tensor, output2: Tensor) -> Tensor:
        """Covariances `(..., n, m)` of the outputs `output1` `(..., n)` at `x1` `(..., n, d)` with those at `x2`."""
        self.bind(x1.shape[-1])
        squared, nu = self.squared_distances(x1, x2), self.nu
        first, second = output1[..., :, None], output2[..., None, :]
        lower, higher = torch.minimum(first, second), torch.maximum(first, second)
        result = torch.zeros_like(squared)
        for a, b in combinations_with_replacement(range(self.outputs), 2):
            chosen, order = ((lower == a) & (higher == b)).expand_as(squared), (nu[a] + nu[b]) / 2
            result = result.masked_scatter(chosen, matern_correlation(squared[chosen] * (nu.mean() / order), order))
        return result * self.output_covariance[first, second]

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """Site-major covariances `(..., n p, m p)` of `x1` `(..., n, d)` and `x2` `(..., m, d)`, or their diagonal."""
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch is not supported: add kernels with active_dims instead.")
        a, b = (x.repeat_interleave(self.outputs, dim=-2) for x in (x1, x2))
        first, second = (torch.arange(x.shape[-2], device=x.device) % self.outputs for x in (a, b))
        if diag:
            result = self.between(a[..., None, :], first[:, None], b[..., None, :], second[:, None])[..., 0, 0]
        else:
            result = self.between(a, first, b, second)
        return result.to(x1.dtype) if x1.is_floating_point() else result

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """The number of outputs."""
        return self.outputs
