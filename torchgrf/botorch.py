"""A posterior as a model for BoTorch's acquisition functions. It needs `pip install torchgrf[botorch]`."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from torchgrf.kernels.stacked import stack
from torchgrf.model.noise import noise_covariance
from torchgrf.results.lazy_covariance import DenseCovariance
from torchgrf.results.normals import without_floor
from torchgrf.results.posterior import Posterior

try:
    from botorch.models.model import Model
    from botorch.posteriors import GPyTorchPosterior
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchgrf.botorch needs BoTorch: pip install 'torchgrf[botorch]'.") from error

__all__ = ["GRFModel"]
_FLOOR = 1e-10  # The share of a variance that lets fantasies without noise lie at one place


class GRFModel(Model):
    """A BoTorch `Model` that wraps a `Posterior`, for Bayesian optimisation.

    It serves analytic and Monte Carlo acquisition functions, with one output or several, and those that look ahead,
    such as the knowledge gradient. Neither the inputs nor the outcomes need a transform.

    Args:
        posterior: What `fit` or `condition` returned. It must have neither replicates nor covariates.
        parameter_uncertainty: Whether to include the error of the fitted parameters, as in `Posterior.predict`. With
            the few points of an optimisation, intervals are too narrow without it. `RandomField("auto")` has it anyway.

    Attributes:
        fitted (Posterior): That posterior.

    Examples:
        >>> from botorch.acquisition import UpperConfidenceBound
        >>> from torchgrf.botorch import GRFModel
        >>> x = torch.linspace(0, 1, 30)
        >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
        >>> acquisition = UpperConfidenceBound(GRFModel(posterior), beta=4.0)
        >>> candidates = torch.tensor([0.0, 0.25, 0.5, 0.75], dtype=torch.float64)
        >>> candidates[acquisition(candidates[:, None, None]).argmax()].item()
        0.25
    """

    parameter_uncertainty: bool | None = None  # Older pickles have none.

    def __init__(self, posterior: Posterior, *, parameter_uncertainty: bool | None = None) -> None:
        if not isinstance(posterior, Posterior):
            raise TypeError(f"GRFModel takes what fit or condition returns; got {type(posterior).__name__}.")
        if posterior._shape.replicates is not None or posterior.covariates is not None:
            raise ValueError(
                "BoTorch has no place for replicates or covariates. Fit one replicate, and make the covariates columns "
                "of x, with mean='linear'."
            )
        super().__init__()
        self.fitted, self.parameter_uncertainty = posterior, parameter_uncertainty

    @property
    def num_outputs(self) -> int:
        """The number p of outputs."""
        return self.fitted.field.outputs

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape, which is empty because this is a single model."""
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: Sequence[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """Return the joint normal distribution of the outputs at each batch of candidates.

        Args:
            X: The candidates, `(..., q, d)`. The q points of each batch are described jointly.
            output_indices: The numbers of the outputs to keep. If `None`, all are kept.
            observation_noise: Whether to add the field's noise and the mean of any known error variances, or else
                variances `(..., q, p)` to add in their place. Those are for all p outputs, whichever are kept.
            posterior_transform: A BoTorch transform to apply to the result.

        Returns:
            A `GPyTorchPosterior` in the dtype of `X`, whose means are `(..., q, p)`.

        Examples:
            >>> from torchgrf.botorch import GRFModel
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> model = GRFModel(grf.condition(field, torch.rand(10, 2), torch.randn(10)))
            >>> model.posterior(torch.rand(4, 3, 2)).mean.shape
            torch.Size([4, 3, 1])
        """
        mean, matrix = self._joint(X, observation_noise is True)
        # A `ModelList` may ask a model with one output for that output's number in the whole list.
        kept = list(output_indices if output_indices and self.num_outputs > 1 else range(self.num_outputs))
        mean, noise = mean[..., kept], self._known_noise() if observation_noise is True else observation_noise
        places = torch.arange(matrix.shape[-1], device=mean.device).reshape(-1, self.num_outputs)[:, kept]
        interleaved = posterior_transform is None  # Some transforms need all the points of one output side by side.
        if isinstance(noise, Tensor):
            own = noise[..., kept] if noise.shape[-1:] == (self.num_outputs,) else noise
            whole = mean.new_zeros(*mean.shape[:-2], matrix.shape[-1])
            whole[..., places] = own.to(mean).expand_as(mean)
            matrix = matrix + whole.diag_embed()
        order = (places if interleaved else places.T).flatten()
        mean, operator = mean.to(X.dtype), DenseCovariance(matrix[..., order, :][..., order].to(X.dtype))
        if len(kept) == 1:
            normal = MultivariateNormal(mean[..., 0], operator)
        else:
            normal = MultitaskMultivariateNormal(mean, operator, interleaved=interleaved)
        result = GPyTorchPosterior(without_floor(normal))
        return result if posterior_transform is None else _transformed(result, posterior_transform, X)

    def _joint(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        """Return the means `(..., q, p)` and the covariances `(..., q p, q p)`, with the field's `noise` if asked."""
        # Without `joint`, a point has the same mean whether or not it is being differentiated.
        normal = self.fitted.distribution(X, noise, joint=False, parameter_uncertainty=self.parameter_uncertainty)
        return normal.mean.reshape(*X.shape[:-1], self.num_outputs), normal.lazy_covariance_matrix.to_dense()

    def _field_noise(self, X: Tensor) -> Tensor:
        """Return the covariances `(..., q p, q p)` of the field's noise at `X` `(..., q, d)`."""
        field = self.fitted._ready()[0]
        variance = field.noise_at(stack(X.double().flatten(0, -2), self.num_outputs))
        return noise_covariance(variance.reshape(*X.shape[:-2], -1), field.noise_correlation)

    def _known_noise(self) -> Tensor | None:
        """Return each output's mean `(p,)` of the known error variances in training, if there were any."""
        data = self.fitted._data()
        if data.noise_variance is None:
            return None
        known = data.noise_variance.where(~data.y.isnan(), torch.nan)
        return data.by_output(known).nan_to_num(known.nanmean().item())

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> "GRFModel":
        """Return a model that has also seen more observations, with the same parameters.

        Args:
            X: The new locations, `(..., k, d)`.
            Y: The values there, `(..., k, p)`. They may have more leading axes than `X`, as fantasies do.
            noise: Known error variances of those values, `(..., k, p)`, which are added to the field's own noise.

        Returns:
            A new `GRFModel`, with a member for each batch. This one is not changed.

        Examples:
            >>> from torchgrf.botorch import GRFModel
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> model = GRFModel(grf.condition(field, [0.0, 1.0], [2.0, 3.0]))
            >>> larger = model.condition_on_observations(torch.tensor([[5.0]]), torch.tensor([[7.0]]))
            >>> larger.posterior(torch.tensor([[5.0]])).mean.round()
            tensor([[7.]])
        """
        if X.ndim > 2 or Y.ndim > 2 or isinstance(self, _Fantasies):
            return _Fantasies(self, X, Y, self._field_noise(X) + _on_diagonal(noise, X, self.num_outputs))
        return GRFModel(
            self.fitted.update(X, Y, noise_variance=noise), parameter_uncertainty=self.parameter_uncertainty
        )

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **unused: Any) -> "GRFModel":
        """Return a batch of models, each of which has also seen one draw of new observations.

        Args:
            X: The locations of those observations, `(..., q, d)`. Gradients reach them.
            sampler: A BoTorch sampler, whose sample shape becomes the first batch axes.
            observation_noise: The variances `(..., q, p)` of the observations, in place of the model's own.
            unused: Further options that BoTorch passes to its own models.

        Returns:
            A `GRFModel` with that `batch_shape`.

        Examples:
            >>> from botorch.sampling import SobolQMCNormalSampler
            >>> from torchgrf.botorch import GRFModel
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> model = GRFModel(grf.condition(field, torch.rand(10, 2), torch.randn(10)))
            >>> model.fantasize(torch.rand(4, 3, 2), SobolQMCNormalSampler(torch.Size([8]))).batch_shape
            torch.Size([8, 4])
        """
        is_own = observation_noise is None
        noise = _on_diagonal(self._known_noise() if is_own else observation_noise, X, self.num_outputs)
        values = sampler(self.posterior(X, observation_noise=True if observation_noise is None else observation_noise))
        return _Fantasies(self, X, values, noise + self._field_noise(X) if is_own else noise)


class _Fantasies(GRFModel):
    """A `base` model given batches of values `Y` at `X`, whose errors have the covariances `noise`."""

    def __init__(self, base: GRFModel, X: Tensor, Y: Tensor, noise: Tensor) -> None:
        if base.fitted.field.likelihood is not None:
            raise ValueError("Fantasies need Gaussian values. Use an acquisition function that does not look ahead.")
        super().__init__(base.fitted, parameter_uncertainty=base.parameter_uncertainty)
        self.base, self.X, self.Y, self.noise = base, X, Y, noise

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.base.batch_shape, self.X.shape[:-2], self.Y.shape[:-2])

    def _joint(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        batch = torch.broadcast_shapes(X.shape[:-2], self.X.shape[:-2])
        both = torch.cat([part.double().expand(*batch, -1, -1) for part in (self.X, X)], dim=-2)
        (mean, matrix), rows, seen = self.base._joint(both, False), self.X.shape[-2], self.noise.shape[-1]
        old = matrix[..., :seen, :seen] + self.noise
        lower = torch.linalg.cholesky(old + (_FLOOR * old.diagonal(dim1=-2, dim2=-1) + 1e-100).diag_embed())
        loadings = torch.linalg.solve_triangular(lower, matrix[..., :seen, seen:], upper=False)
        white = torch.linalg.solve_triangular(lower, (self.Y - mean[..., :rows, :]).flatten(-2)[..., None], upper=False)
        mean = mean[..., rows:, :] + (white * loadings).sum(-2).unflatten(-1, (-1, self.num_outputs))
        matrix = matrix[..., seen:, seen:] - loadings.mT @ loadings + (self._field_noise(X) if noise else 0.0)
        return mean, matrix.expand(*mean.shape[:-2], -1, -1)


def _on_diagonal(variance: Tensor | None, X: Tensor, outputs: int) -> Tensor:
    """Return any `variance` `(..., q, p)` of the values at `X` `(..., q, d)` as matrices `(..., q p, q p)`."""
    zeros = X.new_zeros(X.shape[-2], outputs, dtype=torch.float64)
    return (zeros if variance is None else zeros + variance).flatten(-2).diag_embed()


def _transformed(posterior: Any, transform: Any, X: Tensor) -> Any:
    """Return the `transform` of `posterior`, which is also given the candidates `X` if it takes them."""
    takes_candidates = "X" in inspect.signature(getattr(transform, "forward", transform)).parameters
    result = transform(posterior, X=X) if takes_candidates else transform(posterior)
    return GPyTorchPosterior(without_floor(result.distribution)) if type(result) is GPyTorchPosterior else result
