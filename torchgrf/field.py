"""The model: a mean, a covariance kernel and noise."""

from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgrf.errors import check_choice
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.means import MEANS, Term, ZeroMean, evaluate_term
from torchgrf.noise import Nugget
from torchgrf.parameters import evaluate_at, resize, set_coefficients, unset


class RandomField(gpytorch.Module):
    """y(x) = mean(x) + covariates b + f(x) + noise, where f is a Gaussian field with covariance `kernel`.

    It holds parameters and no data. The modules passed in are converted to float64, in place.

    Args:
        kernel: One of this library's kernels, or any GPyTorch kernel.
        mean: `"zero"`, `"constant"`, `"linear"` (in x), or a module from `(n, d)` to `(n,)` or `(n, 1)`.
            Covariates, where they are passed, add a linear term to any of these.
        noise: `"nugget"`, a module from `(n, d)` to variances `(n,)`, or `None`.
    """

    raw_covariate_coefficients: nn.Parameter | None

    def __init__(
        self, kernel: Kernel, mean: str | nn.Module = "constant", noise: str | nn.Module | None = "nugget"
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel, such as Matern(); got {kernel!r}.")
        if kernel.batch_shape:
            raise ValueError(f"kernel has batch_shape {tuple(kernel.batch_shape)}; use one field for each member.")
        if not isinstance(mean, nn.Module):
            check_choice("mean, unless it is a module,", mean, MEANS)
            mean = MEANS[mean]()
        if isinstance(noise, str) and noise == "nugget":
            noise = Nugget()
        if isinstance(noise, gpytorch.likelihoods.Likelihood) or not isinstance(noise, nn.Module | None):
            raise ValueError(
                f"noise must be 'nugget', None or a module that gives variances, such as Nugget(0.1); got {noise!r}."
            )
        self.kernel, self.mean, self.noise = kernel, mean, noise
        self.register_parameter("raw_covariate_coefficients", None)
        self.double()

    @property
    def covariate_coefficients(self) -> Tensor | None:
        """The coefficients b `(q,)`, or `None` for a field that has seen no covariates."""
        return self.raw_covariate_coefficients

    @covariate_coefficients.setter
    def covariate_coefficients(self, value: Any) -> None:
        coefficients = unset(0) if self.raw_covariate_coefficients is None else self.raw_covariate_coefficients
        set_coefficients(coefficients, "covariate_coefficients", value)
        self.raw_covariate_coefficients = coefficients

    def bind(self, x: Tensor, covariates: Tensor | None) -> None:
        """Size the parameters that wait for data, and check that the parts accept `x` `(n, d)`."""
        for name, parameter in self.named_parameters():
            if parameter.device != x.device:
                raise ValueError(f"x is on {x.device}, but the field is on {parameter.device}. Move one with .to().")
            if not isinstance(parameter, nn.UninitializedParameter) and not parameter.isfinite().all():
                raise ValueError(f"The field's parameter {name} is NaN or inf. Set it, or build the field again.")
        few = x[:2].detach()
        if self.kernel.num_outputs_per_input(few, few) != 1:
            raise ValueError("kernel has several outputs per location, but a RandomField models one.")
        if covariates is not None and self.raw_covariate_coefficients is None:
            self.raw_covariate_coefficients = unset(0)
            resize(self.raw_covariate_coefficients, covariates.shape[1:])
            self.raw_covariate_coefficients.data = self.raw_covariate_coefficients.data.to(x.device)
        with torch.no_grad():
            try:
                marginal_variance(self.kernel, few)
            except (IndexError, RuntimeError) as error:
                raise ValueError(f"The kernel cannot take x with {x.shape[1]} columns: {error}") from error
            self.mean_at(few, None if covariates is None else covariates[:2])
            self.noise_at(few)

    def linear_terms(self, x: Tensor, covariates: Tensor | None) -> list[Term]:
        """The parameters in which the mean is linear, each with its design columns `(n, k)`."""
        terms = self.mean.terms(x) if isinstance(self.mean, ZeroMean) else []
        coefficients = self.raw_covariate_coefficients
        expected, found = (
            0 if coefficients is None else len(coefficients),
            0 if covariates is None else covariates.shape[1],
        )
        if found != expected:
            raise ValueError(
                f"covariates has {found or 'no'} columns, but the field has coefficients for {expected or 'none'}. "
                "Pass the same covariates as in training, at these locations."
            )
        return terms if coefficients is None or covariates is None else [*terms, (coefficients, covariates)]

    def mean_at(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        """The mean `(n,)` at `x` `(n, d)`, with the effect of `covariates` `(n, q)`."""
        start = x.new_zeros(len(x)) if isinstance(self.mean, ZeroMean) else evaluate_at("mean", self.mean, x)
        return sum(map(evaluate_term, self.linear_terms(x, covariates)), start)

    def noise_at(self, x: Tensor) -> Tensor:
        """The noise variance `(n,)` at `x` `(n, d)`."""
        if self.noise is None:
            return x.new_zeros(len(x))
        variance = evaluate_at("noise", self.noise, x)
        if (variance < 0).any():
            raise ValueError(
                f"The noise module gave a negative variance at x = {x[variance.argmin()].tolist()}. "
                "End it with a positive function, such as nn.Softplus()."
            )
        return variance

    def log_prior(self) -> Tensor | float:
        """The summed log density of every GPyTorch prior in the field."""
        return sum(prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in self.named_priors())

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "raw_covariate_coefficients")
        if saved is not None and self.raw_covariate_coefficients is None:
            self.raw_covariate_coefficients = nn.Parameter(torch.empty_like(saved))
        super()._load_from_state_dict(state_dict, prefix, *args)


def check_field(field: object) -> None:
    """Refuse anything but a `RandomField`."""
    if not isinstance(field, RandomField):
        hint = " Wrap the kernel: RandomField(kernel)." if isinstance(field, Kernel) else ""
        raise TypeError(f"field must be a RandomField; got {type(field).__name__}.{hint}")
