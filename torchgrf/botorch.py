"""A posterior as a model for BoTorch's acquisition functions. It needs `pip install torchgrf[botorch]`."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from torchgrf.results.posterior import Posterior

try:
    from botorch.models.model import Model
    from botorch.posteriors import GPyTorchPosterior
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchgrf.botorch needs BoTorch: pip install 'torchgrf[botorch]'.") from error

__all__ = ["GRFModel"]


class GRFModel(Model):
    """A BoTorch `Model` with the outputs of `posterior`, which must have neither replicates nor covariates.

    Attributes:
        fitted: That posterior.
    """

    def __init__(self, posterior: Posterior) -> None:
        if not isinstance(posterior, Posterior):
            raise TypeError(f"GRFModel takes what fit or condition returns; got {type(posterior).__name__}.")
        if posterior._shape.replicates is not None or posterior.covariates is not None:
            raise ValueError(
                "BoTorch has no place for replicates or covariates. Fit one replicate, and make the covariates columns "
                "of x, with mean='linear'."
            )
        super().__init__()
        self.fitted = posterior

    @property
    def num_outputs(self) -> int:
        """The number p of outputs."""
        return self.fitted.field.outputs

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, since it is one model."""
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: Sequence[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Return the joint normal of each batch of `X` `(..., q, d)`, in its dtype, with means `(..., q, p)`.

        Args:
            output_indices: The outputs to keep; if `None`, all.
            observation_noise: Whether to add the field's noise, or variances `(..., q, p)` to add in its place.
            posterior_transform: Applied to the result.
        """
        # Without `joint`, a point has the same mean whether or not it is being differentiated.
        normal = self.fitted.distribution(X, observation_noise is True, joint=False)
        mean, matrix = normal.mean.reshape(*X.shape[:-1], self.num_outputs), normal.lazy_covariance_matrix.to_dense()
        if output_indices is not None:
            places = torch.arange(matrix.shape[-1], device=mean.device).reshape(mean.shape[-2:])
            places = places[:, list(output_indices)].flatten()
            mean, matrix = mean[..., list(output_indices)], matrix[..., places, :][..., places]
        if isinstance(observation_noise, Tensor):
            matrix = matrix + observation_noise.expand_as(mean).flatten(-2).diag_embed()
        mean, operator = mean.to(X.dtype), DenseLinearOperator(matrix.to(X.dtype))
        if mean.shape[-1] == 1:
            result = GPyTorchPosterior(MultivariateNormal(mean[..., 0], operator))
        else:
            result = GPyTorchPosterior(MultitaskMultivariateNormal(mean, operator, interleaved=True))
        return result if posterior_transform is None else posterior_transform(result)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> "GRFModel":
        """Return a model that has also seen `Y` `(k, p)` at `X` `(k, d)`, with any known `noise` variances."""
        if X.ndim > 2 or Y.ndim > 2:
            raise NotImplementedError(
                "GRFModel has no batches of fantasies. Use an acquisition function that needs none, such as "
                "qLogNoisyExpectedImprovement."
            )
        return GRFModel(self.fitted.update(X, Y, noise_variance=noise))
