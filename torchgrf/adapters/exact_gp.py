"""This library's likelihoods and predictors for a GPyTorch `ExactGP` model."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from torchgrf.data.observations import Observations
from torchgrf.fitting.cautions import warn_of_cautions
from torchgrf.fitting.fit import build_posterior, untrained
from torchgrf.kernels.calling import SETTINGS_LOCK
from torchgrf.methods.default import default_likelihood
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method
from torchgrf.protocol.objective import Objective
from torchgrf.trainers.full_batch import DISTORTION
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood


class MarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """In place of `ExactMarginalLogLikelihood`: the log-likelihood and log priors of an `ExactGP`, per value.

    The model's `forward` may use any mean, and may pass features to its kernel. Neighbours follow the kernel's metric
    as it is learned. NaN in the targets is a missing value.

    Args:
        likelihood: A Gaussian likelihood with independent noise: homoskedastic, fixed, or multitask of rank 0.
        model: An `ExactGP` without a batch shape.
        method: One that has a loss; if `None`, it is chosen by the number of training values, as in `fit`.
    """

    _chooses = False  # Older pickles have a method of their own.

    def __init__(
        self, likelihood: gpytorch.likelihoods.Likelihood, model: nn.Module, method: Method | None = None
    ) -> None:
        super().__init__(likelihood, model)
        self._chooses = method is None
        method = _default_for(model.train_targets) if method is None else method
        if not isinstance(method, MaximumLikelihood):
            raise TypeError(f"method must have a loss, as Vecchia(), Composite() and Exact() do; got {method!r}.")
        if getattr(method, "reml", False):
            raise ValueError("reml=True needs a RandomField's linear mean, not a model's own. Use reml=False, or fit.")
        self.method = method
        self._losses: dict[tuple[Any, ...], Objective] = {}  # Not a submodule: it holds the model's own kernel.

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """A scalar, from the model's output in training mode and the `target` `(n,)` or `(n, tasks)`."""
        output = _ModelOutput.read(function_dist)
        residuals, noise = output.residuals(target), output.noise(self.likelihood, *params, **kwargs)
        key = id(output.kernel), output.x.shape, output.x.device
        if key not in self._losses:
            self.method = _default_for(target) if self._chooses else self.method
            self._losses = {key: self.method.loss(_Borrowed(output.kernel), output.x.detach())}
        loss = self._losses[key]
        loss.move_sites(output.x)
        loss.refresh(DISTORTION)
        # The model's priors include the kernel's, and are added once.
        value = -loss(residuals, x=output.x, noise_variance=noise) - loss.field.log_prior()
        return (self._add_other_terms(value, params) / (~target.isnan()).sum()).to(output.mean.dtype)

    def posterior(self, method: Method | None = None, *, joint: bool | None = None) -> nn.Module:
        """A snapshot of the model given its training data, to call in its place: `likelihood(posterior(x))`.

        Args:
            method: The one to predict with, if not the one that trained.
            joint: As in `Posterior.predict`. A call of the result takes it too.
        """
        if method is None:
            method = _default_for(self.model.train_targets) if self._chooses else self.method
        return _ModelPosterior(self.model, self.likelihood, method, joint)


def _default_for(target: Any) -> MaximumLikelihood:
    return default_likelihood(0 if target is None else int((~target.isnan()).sum()))


class _Borrowed(RandomField):
    """A field about a model's kernel, whose dtype is the model's business."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel, "zero", None)

    def double(self) -> Self:
        return self


@dataclass(frozen=True)
class _ModelOutput:
    """What a model's `forward` returned, taken apart."""

    kernel: Kernel
    x: Tensor  # (n, d), in float64, as the kernel was given it
    mean: Tensor  # (n,) or (n, tasks)

    @classmethod
    def read(cls, output: MultivariateNormal) -> "_ModelOutput":
        lazy = getattr(output, "lazy_covariance_matrix", None)
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.params or not getattr(output, "_interleaved", True):
            raise ValueError(
                "The model must be in training mode, and its forward must return a normal whose covariance is one "
                "call of a kernel, covar_module(x). Add and multiply kernels, not the matrices that they give."
            )
        if output.batch_shape:
            raise ValueError(f"The model has batch shape {tuple(output.batch_shape)}; use one model for each member.")
        x, columns = lazy.x1.double(), lazy.kernel.active_dims
        if columns is not None:  # The kernel has already picked these, and will again.
            x = x.new_zeros(len(x), int(columns.max()) + 1).index_copy(1, columns, x)
        return cls(lazy.kernel, x, output.mean)

    def residuals(self, target: Tensor) -> Tensor:
        if target.shape != self.mean.shape:
            raise ValueError(f"The target has shape {tuple(target.shape)}, but the model {tuple(self.mean.shape)}.")
        return target.double() - self.mean

    def noise(self, likelihood: Any, *params: Any, **kwargs: Any) -> Tensor:
        matrix = likelihood._shaped_noise_covar(self.mean.shape, *params, **kwargs)
        if not isinstance(matrix, DiagLinearOperator):
            raise ValueError("The likelihood must give each value noise of its own. If it is multitask, use rank=0.")
        return matrix.diagonal(dim1=-2, dim2=-1).reshape(self.mean.shape).double()


class _ModelPosterior(nn.Module):
    joint: bool | None = None

    @torch.no_grad()
    def __init__(self, model: Any, likelihood: Any, method: Method, joint: bool | None) -> None:
        super().__init__()
        self.joint = joint
        self.model = copy.deepcopy(model).requires_grad_(False).eval()
        output = self._output(*model.train_inputs)
        field = RandomField(copy.deepcopy(output.kernel), "zero", None)
        noise = output.noise(likelihood, *(model.train_inputs if output.mean.ndim == 1 else ()))
        data = Observations.read(output.x, output.residuals(model.train_targets), None, noise, field).snapshot()
        data.bind(field)
        self.residuals = build_posterior(field, data, untrained(method), {"x": None, "covariates": None}, 0.0)
        warn_of_cautions(self.residuals)

    def _output(self, *inputs: Tensor) -> _ModelOutput:
        with SETTINGS_LOCK, gpytorch.settings.lazily_evaluate_kernels(True):
            return _ModelOutput.read(self.model.forward(*(x[:, None] if x.ndim == 1 else x for x in inputs)))

    def forward(self, *inputs: Tensor, joint: bool | None = None) -> MultivariateNormal:
        """The noise-free function at `inputs` `(k, d)`, in the model's dtype."""
        output = self._output(*inputs)
        found = self.residuals.distribution(output.x, joint=self.joint if joint is None else joint)
        mean = (found.mean + output.mean).to(output.mean.dtype)
        return type(found)(mean, found.lazy_covariance_matrix.to(mean.dtype))
