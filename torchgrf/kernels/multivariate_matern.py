"""Several outputs, each with a smoothness of its own."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.parameters import positive_tensor, resize
from torchgrf.kernels.matern import Matern, matern_correlation
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.structure import Structure


class MultivariateMatern(Matern, HasOutputs):
    r"""A Matérn kernel for several correlated outputs that differ in their smoothness.

    $$
    \operatorname{cov}\big(f_a(x), f_b(x')\big) = C_{ab}\, M_{(\nu_a + \nu_b) / 2}\big(\sqrt{2 \bar\nu}\, r\big),
    \qquad M_\nu(z) = \frac{2^{1 - \nu}}{\Gamma(\nu)}\, z^\nu K_\nu(z)
    $$

    Here the matrix $C$ is the `output_covariance`, $M_\nu$ is the correlation function of `Matern`, $\bar\nu$ is the
    mean of `nu`, and $r$ is the distance in lengthscales. All outputs share the lengthscale. With equal `nu` this is
    `Separable(Matern(nu), p)`.

    Outputs of different smoothness cannot be perfectly correlated. The parameters always keep within that limit, which
    depends on the number of input columns. This is the parsimonious model of Gneiting, Kleiber and Schlather, *Matérn
    Cross-Covariance Functions for Multivariate Random Fields*.

    Attributes:
        output_covariance (Tensor): The covariance between the outputs at one site, `(p, p)`. Assign to it to set it.
        variance (Tensor): Its diagonal, `(p,)`, which can be set too.
        output_correlation (Tensor): The correlation between the outputs at one site, `(p, p)`.

    Args:
        nu: The smoothness of each output, `(p,)`. Its length decides the number of outputs.
        variance: The variance of the outputs, as one number or `(p,)`. If `None`, `fit` starts it from the data.
        output_covariance: The covariance between the outputs at one site, `(p, p)`, in place of `variance`. It needs
            `dims`, because the strongest possible correlation depends on that.
        **options: The other arguments of `Matern` except `batch_shape`, such as `lengthscale`, `dims`, `metric` and
            `learn_nu`.

    Examples:
        >>> between = [[1.0, 0.5], [0.5, 2.0]]
        >>> kernel = grf.MultivariateMatern([0.5, 1.5], output_covariance=between, lengthscale=0.2, dims=2)
        >>> grf.simulate(grf.RandomField(kernel, noise=None), torch.rand(20, 2), seed=0).shape
        torch.Size([20, 2])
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
        """Return the covariances `(..., n, m)` of `output1` `(..., n)` at `x1` `(..., n, d)` with those at `x2`."""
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
        """Compute the covariances between two sets of locations. GPyTorch runs this when you call the kernel.

        Args:
            x1: The first locations, `(..., n, d)`.
            x2: The second locations, `(..., m, d)`.
            diag: Whether to return only the diagonal.
            last_dim_is_batch: An option of GPyTorch that is not supported, and must be `False`.
            **params: Any further arguments of GPyTorch's call.

        Returns:
            The covariances, `(..., n * p, m * p)` for p outputs, or their diagonal. All the outputs of one site come
                before those of the next.
        """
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
        """Return the number of outputs."""
        return self.outputs
