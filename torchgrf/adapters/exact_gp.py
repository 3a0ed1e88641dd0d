"""This library's likelihoods and predictors for a GPyTorch `ExactGP` model."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import BlockInterleavedLinearOperator, ConstantMulLinearOperator, DiagLinearOperator
from torch import Tensor, nn

from torchgrf.adapters.model_kernels import Members, identity_of, inputs_of, with_formulas
from torchgrf.adapters.standalone import standalone
from torchgrf.base.files import PathLike
from torchgrf.data.observations import Observations
from torchgrf.fitting.cautions import warn_of_cautions
from torchgrf.fitting.fit import build_posterior, untrained
from torchgrf.kernels.description import Description
from torchgrf.kernels.evaluate import SETTINGS_LOCK
from torchgrf.methods.default import default_likelihood
from torchgrf.methods.em.method import EMVecchia
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method
from torchgrf.protocol.objective import Objective
from torchgrf.results.normals import without_floor
from torchgrf.trainers.full_batch import DISTORTION
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood

_NOT_KERNELS = (
    "The model must be in training mode, and its forward must return a normal whose covariance is a call of a kernel, "
    "covar_module(x), or a sum or product of such calls. Put anything else into the kernels."
)


class MarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    r"""A replacement for GPyTorch's `ExactMarginalLogLikelihood` that trains an `ExactGP` on large data.

    For $n$ observed values and the parameters $\theta$, its value is

    $$
    \frac{1}{n} \big( \log p(y \mid \theta) + \log p(\theta) \big),
    $$

    where `method` computes or approximates the first term, and the second comes from any priors. Maximise it as you
    would GPyTorch's, and then predict with `posterior` in place of the model.

    The model's `forward` may use any mean, and may pass the features of a network to its kernel. Its covariance must be
    a call of a kernel, or a sum or product of such calls. It may also make independent tasks from a batch of kernels.
    Neighbours follow the kernel's metric as that is learned.

    Args:
        likelihood: A Gaussian likelihood with independent noise. That may be one variance for all values, fixed
            variances, or a multitask likelihood with `rank=0`.
        model: An `ExactGP` without a batch shape.
        method: `Exact`, `Vecchia`, `EMVecchia` or `Composite`, without `reml`. If `None`, it is chosen by the number of
            training values, as in `fit`.

    Examples:
        >>> import gpytorch
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y, likelihood):
        ...         super().__init__(x, y, likelihood)
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x = torch.rand(100, 2)
        >>> y = torch.sin(6 * x[:, 0]) + 0.1 * torch.randn(100)
        >>> likelihood = gpytorch.likelihoods.GaussianLikelihood()
        >>> model = Model(x, y, likelihood)
        >>> mll = grf.MarginalLogLikelihood(likelihood, model, grf.Vecchia(neighbors=20))
        >>> optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        >>> for _ in range(3):
        ...     optimizer.zero_grad()
        ...     (-mll(model(x), y)).backward()
        ...     optimizer.step()
        >>> posterior = mll.posterior()
        >>> likelihood(posterior(torch.rand(5, 2))).mean.shape
        torch.Size([5])
    """

    _chooses = False  # Older pickles have a method of their own.

    def __init__(
        self, likelihood: gpytorch.likelihoods.Likelihood, model: nn.Module, method: Method | None = None
    ) -> None:
        super().__init__(likelihood, model)
        self._chooses = method is None
        method = _default_for(model.train_targets) if method is None else method
        if not isinstance(method, MaximumLikelihood | EMVecchia):
            raise TypeError(
                f"method must have a loss, as Vecchia(), EMVecchia(), Composite() and Exact() do; got {method!r}."
            )
        if getattr(method, "reml", False):
            raise ValueError("reml=True needs a RandomField's linear mean, not a model's own. Use reml=False, or fit.")
        self.method = method
        self._losses: dict[tuple[Any, ...], Objective] = {}  # Not a submodule: it holds the model's own kernel.

    def forward(self, function_dist: MultivariateNormal | None, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """Compute the log-likelihood and the log priors, per observed value.

        If the model multiplies the matrices of several kernels, it is called again on its training inputs, in a way
        that forms no matrix. Pass `None` for its output to spare the first call.

        Args:
            function_dist: The model's output in training mode, or `None` to have the model called on its training
                inputs.
            target: The observed values, `(n,)` or `(n, tasks)`, with NaN where one is missing.
            *params: Passed on to the likelihood, as in GPyTorch.
            **kwargs: Also passed on to the likelihood.

        Returns:
            A scalar to maximise, in the model's dtype.
        """
        output = None if function_dist is None else _ModelOutput.read(function_dist)
        if output is None and not self.model.training:
            raise ValueError(_NOT_KERNELS)
        output = output or _ModelOutput.of(self.model, *self.model.train_inputs)
        residuals, noise = output.residuals(target), output.noise(self.likelihood, *params, **kwargs)
        key = identity_of(output.kernel), output.x.shape, output.x.device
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
        """Condition the model on its training data, and return a module to call in the model's place.

        The result is a snapshot, so ask for it again after more training. It applies the input and outcome transforms
        of a BoTorch model. Its `save(path)` writes a file from which `load` gives an ordinary `Posterior`, provided
        that the model's mean and the inputs of its kernel are linear in `x`.

        Args:
            method: How to predict. If `None`, it is the method that trained.
            joint: Whether new points also condition on each other, as in `Posterior.predict`. A call of the result
                takes this argument too.

        Returns:
            A module that maps new inputs, `(k, d)`, to a GPyTorch normal distribution of the noise-free function, in
                the model's dtype. Pass that through the likelihood to describe new observations.

        Examples:
            >>> import gpytorch
            >>> class Model(gpytorch.models.ExactGP):
            ...     def __init__(self, x, y, likelihood):
            ...         super().__init__(x, y, likelihood)
            ...         self.kernel = gpytorch.kernels.RBFKernel()
            ...
            ...     def forward(self, x):
            ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
            >>> model = Model(torch.rand(30, 2), torch.randn(30), gpytorch.likelihoods.GaussianLikelihood())
            >>> posterior = grf.MarginalLogLikelihood(model.likelihood, model).posterior()
            >>> posterior(torch.rand(5, 2)).variance.shape
            torch.Size([5])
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
    def read(cls, output: MultivariateNormal) -> "_ModelOutput | None":
        """Return `None` unless its covariance is one call of a kernel, or of a batch of them."""
        if output.batch_shape:
            raise ValueError(f"The model has batch shape {tuple(output.batch_shape)}; use one model for each member.")
        lazy = getattr(output, "lazy_covariance_matrix", None)
        members = isinstance(lazy, BlockInterleavedLinearOperator)
        lazy = lazy.base_linear_op if members else lazy  # type: ignore[union-attr]
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.params or not getattr(output, "_interleaved", True):
            return None
        x = inputs_of(lazy)
        if not members:
            return cls(lazy.kernel, x, output.mean)
        if lazy.kernel.batch_shape != output.mean.shape[-1:] or (x.ndim == 3 and (x != x[0]).any()):
            raise ValueError(
                "Independent tasks need a kernel with a batch shape of (tasks,), and the same inputs for all of them. "
                "For tasks at their own inputs, use fit with Independent(kernel, tasks) and task=."
            )
        return cls(Members(lazy.kernel), x[0] if x.ndim == 3 else x, output.mean)

    @classmethod
    def of(cls, model: Any, *inputs: Tensor) -> "_ModelOutput":
        """Return the prior of `model` at `inputs`."""
        with SETTINGS_LOCK, gpytorch.settings.lazily_evaluate_kernels(True), with_formulas(model):
            found = model.forward(*(x[:, None] if x.ndim == 1 else x for x in inputs))
        if (output := cls.read(found)) is None:
            raise ValueError(_NOT_KERNELS)
        return output

    def residuals(self, target: Tensor) -> Tensor:
        if target.shape != self.mean.shape:
            raise ValueError(f"The target has shape {tuple(target.shape)}, but the model {tuple(self.mean.shape)}.")
        return target.double() - self.mean

    def noise(self, likelihood: Any, *params: Any, **kwargs: Any) -> Tensor:
        # A multitask likelihood ignores the inputs, and its own method would take them for flags.
        params = () if isinstance(likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood) else params
        matrix = likelihood._shaped_noise_covar(self.mean.shape, *params, **kwargs)
        if not isinstance(matrix, DiagLinearOperator):
            raise ValueError("The likelihood must give each value noise of its own. If it is multitask, use rank=0.")
        noise = matrix.diagonal(dim1=-2, dim2=-1).reshape(self.mean.shape).double()
        by_task = type(likelihood) is gpytorch.likelihoods.MultitaskGaussianLikelihood and noise.shape[1] > 1
        return noise[0] if by_task else noise


class _ModelPosterior(nn.Module):
    joint: bool | None = None

    @torch.no_grad()
    def __init__(self, model: Any, likelihood: Any, method: Method, joint: bool | None) -> None:
        super().__init__()
        self.joint = joint
        # In eval mode a BoTorch model holds its training inputs transformed, and its forward expects such inputs.
        self.model = copy.deepcopy(model).requires_grad_(False).eval()
        output = _ModelOutput.of(self.model, *self.model.train_inputs)
        field = RandomField(copy.deepcopy(output.kernel), "zero", None)
        inputs = self.model.train_inputs if output.mean.ndim == 1 else ()
        if getattr(likelihood, "task_feature_index", 0) is None and (
            tasks := Description(output.kernel, output.x).tasks
        ):
            inputs = (tasks.of(output.x)[:, None],)  # A likelihood with a noise for each task asks for those alone.
        noise = output.noise(likelihood, *inputs)
        data = Observations.read(
            output.x, output.residuals(model.train_targets), field, noise_variance=noise
        ).snapshot()
        data.bind(field)
        self._outcome_units(output.mean)  # So that an unsuitable transform is refused before the work is done.
        self.residuals = build_posterior(field, data, untrained(method), {"x": None, "covariates": None}, 0.0)
        warn_of_cautions(self.residuals)

    def forward(self, *inputs: Tensor, joint: bool | None = None) -> MultivariateNormal:
        """Return the noise-free function at `inputs` `(k, d)`, in the model's dtype and in the units of its data."""
        output = self._prior(*inputs)
        found = self.residuals.distribution(output.x, joint=self.joint if joint is None else joint)
        mean, matrix = found.mean + output.mean, found.lazy_covariance_matrix
        if (units := self._outcome_units(output.mean)) is not None:
            mean, matrix = units[0] + units[1] * mean, ConstantMulLinearOperator(matrix, units[1].square())
        return without_floor(type(found)(mean.to(output.mean.dtype), matrix.to(output.mean.dtype)))

    def save(self, path: PathLike) -> None:
        """Write a file from which `torchgrf.load` gives a `Posterior` in the units of the model's data."""
        original = getattr(self.model, "_original_train_inputs", None)
        inputs = self.model.train_inputs if original is None else (original,)
        widths, like = [part.reshape(len(part), -1).shape[1] for part in inputs], self.model.train_targets

        def prior(x: Tensor) -> tuple[Tensor, Tensor]:
            output = self._prior(*(part.to(own.dtype) for part, own in zip(x.split(widths, 1), inputs, strict=True)))
            return output.x, output.mean.double()

        with torch.no_grad():
            x = torch.cat([part.reshape(len(part), -1).double() for part in inputs], dim=1)
            standalone(self.residuals, x, prior, self._outcome_units(like)).save(path)

    def _prior(self, *inputs: Tensor) -> _ModelOutput:
        if hasattr(self.model, "input_transform"):
            inputs = (self.model.transform_inputs(inputs[0]), *inputs[1:])
        return _ModelOutput.of(self.model, *inputs)

    def _outcome_units(self, like: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the shift and the factor that undo the model's outcome transform, if it has one."""
        if (transform := getattr(self.model, "outcome_transform", None)) is None:
            return None
        steps = like.new_tensor([[0.0], [1.0], [-3.0]])
        try:
            shift, one, other = transform.untransform(steps)[0].double()[:, 0]
        except (TypeError, ValueError, RuntimeError):  # It depends on the inputs, or is for several outputs.
            shift = one = other = steps.new_tensor(torch.nan)
        if not (other - shift + 3 * (one - shift)).abs() <= 1e-5 * (shift.abs() + one.abs()):
            raise ValueError(
                f"The model's {type(transform).__name__} is not one shift and one factor, as Standardize is, so its "
                "posterior is not a normal one. Transform y yourself, and pass outcome_transform=None."
            )
        factor = getattr(transform, "stdvs", one - shift)  # A large shift would round the difference.
        return shift, factor.double().reshape(())
