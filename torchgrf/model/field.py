"""The model: a mean, a covariance kernel and noise."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Literal

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgrf.base.errors import Advice, NumericalError, check_choice
from torchgrf.base.idling import without_spinning
from torchgrf.base.modules import (
    device_of,
    evaluate_at,
    in_eval_mode,
    leave_inference_mode,
    needing_float64,
    restored_on_error,
)
from torchgrf.base.parameters import positive_tensor, set_coefficients, unset
from torchgrf.base.roles import Role, log_limits
from torchgrf.base.tasks import ColumnLabels, Labels, Tasks, labels_from_tensor, labels_to_tensor, read_tasks
from torchgrf.base.transforms import refuse_transforms
from torchgrf.kernels.description import leaves, measuring_parts
from torchgrf.kernels.evaluate import check_structure, marginal_variance
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.radial import RadialKernel
from torchgrf.kernels.separable import for_outputs
from torchgrf.kernels.stacked import count_outputs, on_points, stack, unstack
from torchgrf.kernels.structure import structure_of
from torchgrf.model.choice import Automatic, Choice
from torchgrf.model.encoding import Encoding
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.likelihoods.choice import count_likelihoods, family_of, read_likelihood
from torchgrf.model.likelihoods.mixed import Mixed
from torchgrf.model.means import MEANS, ConstantMean, LinearMean, Term, ZeroMean, evaluate_term, terms_of
from torchgrf.model.noise import CORRELATED, CorrelatedNoise, Nugget

_PRIVATE = re.compile("_transformed_|_buffered_")
_LABELS = "tasks", "column_labels"
SIZED_BY_DATA = "raw_covariate_coefficients", "raw_group_variance"  # A field has these only if its data need them.


class RandomField(gpytorch.Module):
    r"""A Gaussian process model, made of a mean, a covariance kernel and noise.

    The value at a location $x$ is

    $$
    y(x) = \mu(x) + c(x)^\top b + f(x) + \varepsilon,
    $$

    where $\mu$ is the `mean`, $c$ holds any covariates and $b$ their coefficients, $f$ is a Gaussian field with mean
    zero and the covariance `kernel`, and $\varepsilon$ is independent Gaussian `noise`. A field holds parameters and no
    data. The modules that you pass in are converted to float64, in place.

    With another `likelihood`, that sum is a latent value $\eta$, which is never seen itself. The observation is drawn
    from it as follows, and any learned parameters are attributes of `field.likelihood`.

    | `likelihood` | `y` holds | mean of `y` | learned parameters |
    |---|---|---|---|
    | `"bernoulli"` | 0 and 1, booleans, -1 and 1, or two labels | $\operatorname{sigmoid}(\eta)$ | none |
    | `"categorical"` | labels of any type | the softmax of an $\eta$ for each class | `intercepts` |
    | `"binomial"` | successes out of `trials` | `trials` times $\operatorname{sigmoid}(\eta)$ | none |
    | `"poisson"` | counts | $e^\eta$ | none |
    | `"negative_binomial"` | counts that vary more than Poisson's | $m = e^\eta$ | `concentration` |
    | `"gamma"` | positive amounts | $m = e^\eta$ | `concentration` |
    | `"tweedie"` | amounts, some of which are zero | $m = e^\eta$ | `power`, `dispersion` |
    | `"student_t"` | numbers with outliers | $\eta$ | `scale`, and `df` above 2.1 |

    With the concentration $\kappa$, the negative binomial has the variance $m + m^2 / \kappa$, and the gamma has the
    variance $m^2 / \kappa$. The Tweedie has the variance `dispersion` times $m$ to the `power`.

    A parameter that you leave as `None` starts from the data, and one that you give is where `fit` starts. To hold a
    parameter fixed, turn off the gradient of its `raw_` form, or of a whole module. `fit` finds the covariates'
    coefficients and a constant or linear mean by generalised least squares. The same goes for GPyTorch's `ConstantMean`
    and `LinearMean`, with one output and without priors or constraints. The optimiser trains any other mean.

    Attributes:
        kernel (Kernel): The covariance kernel.
        mean (Module): The mean. A constant or linear one has a `constant`, `()` or `(p,)`, and a linear one also has
            `slopes`, `(d,)` or `(p, d)`. Assign to these to set them.
        noise (Module | None): The noise. A nugget has a `variance`, `()` or `(p,)`.
        likelihood (Module | None): The likelihood, or `None` for the Gaussian one.
        outputs (int): The number p of outputs.
        tasks (tuple | None): The label of each output, once the field has seen a `task` with labels, and otherwise
            `None`.

    Args:
        kernel: One of this library's kernels, or any GPyTorch kernel without a batch shape. It decides the number p of
            outputs. If `None`, it is `Matern(1.5, metric="diagonal")`, which suits columns in any units. With
            `"auto"`, the first `fit` compares some kernels and keeps the best. It takes the number of outputs from the
            data, may turn a constant mean into a linear one, and gives the parameters weak priors.
        mean: `"zero"`, `"constant"`, `"linear"` for a constant plus a slope along each column of `x`, or a module that
            maps locations `(n, d)` to means `(n,)`, `(n, 1)` or `(n, p)`.
        noise: `"nugget"` for one learned variance for each output, a `Nugget` with a value of your own, a module that
            maps locations `(n, d)` to variances `(n,)` or `(n, p)`, or `None` for no noise. `"auto"` is a nugget with
            the Gaussian likelihood, and `None` with any other. With `"correlated"`, the errors of the outputs in one
            row also have a learned `correlation`.
        likelihood: `"gaussian"`, a name from the table above, a module that has `log_prob(y, f)` for the latent value
            `f`, or one of GPyTorch's one-dimensional likelihoods. For outputs of different kinds, give a list with one
            of those for each, or a dict by their labels. They then share any `kernel` that has a single output.
        share_mean: Whether all outputs have the same mean and covariate coefficients, rather than their own. That helps
            if they are in the same units and have few values each.
        share_noise: Whether all outputs have the same nugget, and the same parameters of their likelihood.

    Examples:
        >>> field = grf.RandomField(grf.Matern(nu=2.5), mean="linear", noise=grf.Nugget(0.01))
        >>> _ = field.noise.requires_grad_(False)  # hold the noise fixed
        >>> x = torch.linspace(0, 1, 30)
        >>> posterior = grf.fit(field, x, torch.sin(6 * x) + 0.1 * torch.randn(30))
        >>> round(field.noise.variance.item(), 4)
        0.01
    """

    raw_covariate_coefficients: nn.Parameter | None
    raw_group_variance: nn.Parameter | None
    parameter_roles: ClassVar = {"raw_group_variance": Role(unitless=True, limits=log_limits)}
    share_mean = share_noise = False  # Older pickles have none of these.
    tasks: Labels | None = None
    column_labels: Labels | None = None  # What other data called the outputs. A later fit may rename them.
    encoding: Encoding | None = None  # If it has seen a table with categories, gaps or text
    kernel: Kernel
    automatic: Automatic | None = None  # If its kernel was left to the data
    steadying: Any = None  # While a trainer runs: a function that gives a penalty, which counts as a prior.

    def __init__(
        self,
        kernel: Kernel | Literal["auto"] | None = None,
        mean: str | nn.Module = "constant",
        noise: str | nn.Module | None = "auto",
        *,
        likelihood: str | nn.Module | list[str | nn.Module] | dict[Any, str | nn.Module] = "gaussian",
        share_mean: bool = False,
        share_noise: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(kernel, str) and kernel == "auto":
            self.automatic, kernel = Automatic(), None
        kernel = Matern(1.5, metric="diagonal") if kernel is None else kernel
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel, such as Matern(), or 'auto'; got {kernel!r}.")
        if kernel.batch_shape:
            raise ValueError(f"kernel has batch_shape {tuple(kernel.batch_shape)}; use one field for each member.")
        if not isinstance(mean, nn.Module):
            check_choice("mean, unless it is a module,", mean, MEANS)
            mean = MEANS[mean]()
        own_likelihood = read_likelihood(likelihood)
        if (count := count_likelihoods(likelihood)) is not None:
            kernel = for_outputs(kernel, 1, count, None)
        if isinstance(own_likelihood, Categorical):
            mean = _mean_of_classes(kernel, mean, own_likelihood)
        if isinstance(own_likelihood, Mixed) and (share_mean or share_noise):
            raise ValueError("Outputs with different likelihoods cannot share a mean or noise. Drop that option.")
        if isinstance(noise, str) and noise in ("auto", "nugget"):
            noise = Nugget() if noise == "nugget" or own_likelihood is None else None
        noise = CorrelatedNoise() if isinstance(noise, str) and noise == "correlated" else noise
        if isinstance(noise, CorrelatedNoise) and own_likelihood is not None:
            raise ValueError(CORRELATED)
        if isinstance(noise, gpytorch.likelihoods.Likelihood) or not isinstance(noise, nn.Module | None):
            raise ValueError(
                f"noise must be 'nugget', 'correlated', None or a module that gives variances, such as Nugget(0.1); "
                f"got {noise!r}. A likelihood goes in likelihood=."
            )
        if not (isinstance(share_mean, bool) and isinstance(share_noise, bool)):
            raise ValueError(f"share_mean and share_noise must be True or False; got {share_mean!r}, {share_noise!r}.")
        self.kernel, self.mean, self.noise = kernel, mean, noise
        self.likelihood = own_likelihood
        self.share_mean, self.share_noise = share_mean, share_noise
        self.tasks = self.column_labels = self.encoding = None
        self.register_parameter("raw_covariate_coefficients", None)
        self.register_parameter("raw_group_variance", None)
        self.double()
        self.outputs = count_outputs(kernel)
        if self.outputs == count_outputs(kernel, 2):  # A kernel of derivatives has to wait for x.
            self._bind_outputs(self.outputs)

    def _bind_outputs(self, outputs: int) -> None:
        self.outputs = outputs
        if self.nugget:
            self.nugget.bind(outputs, self.share_noise)
        if isinstance(self.likelihood, Mixed) and len(self.likelihood) != outputs:
            raise ValueError(
                f"likelihood has {len(self.likelihood)} entries, but there are {outputs} outputs. Give it one for each."
            )
        if isinstance(self.likelihood, BuiltIn):
            self.likelihood.bind(1 if self.share_noise else outputs)
        if isinstance(self.mean, ZeroMean):
            self.mean.bind(self.means)

    def family(self, y: Tensor | None = None, output: Tensor | None = None) -> Any:
        """Return what `family_of` does for its likelihood, or `None` for the Gaussian one."""
        return None if self.likelihood is None else family_of(self.likelihood, self.output_order, y, output)

    @property
    def classes(self) -> Labels:
        """The labels of a categorical target, or of one with two classes that was text. Otherwise it is empty."""
        return self.encoding.classes if self.encoding else ()

    @property
    def has_classes(self) -> bool:
        """Whether its likelihood is categorical."""
        return isinstance(self.likelihood, Categorical)

    @property
    def is_undecided(self) -> bool:
        """Whether its kernel is `"auto"`, and has yet to be chosen."""
        return self.automatic is not None and self.automatic.choice is None

    def check_decided(self) -> None:
        """Refuse to go on with a kernel that has yet to be chosen."""
        if self.is_undecided:
            raise ValueError(
                'RandomField("auto") has no kernel until fit has chosen one. Fit it first, or name a kernel.'
            )

    def adopt(self, choice: Choice) -> None:
        """Take on a new kernel, and any trend, as a `choice` describes them."""
        device = device_of(self)
        self.automatic, self.kernel = Automatic(choice), choice.kernel().to(device)
        if choice.trend:
            self.mean = LinearMean().to(device)
        if choice.correlated:
            self.noise = CorrelatedNoise().to(device)
        self._bind_outputs(choice.outputs)
        self.use_encoding(self.encoding)

    @property
    def means(self) -> int:
        """The number of different means: one for each output, or one for all."""
        return 1 if self.share_mean else self.outputs

    def _per_output(self, count: int) -> tuple[int, ...]:
        return (count,) if self.means == 1 else (self.means, count)

    def read_tasks(self, task: Any, x: Tensor) -> Tasks | None:
        """Return the output of each row of `x` `(n, d)` that `task` names, or `None` if there is none to tell apart."""
        outputs = count_outputs(self.kernel, x.shape[1])
        tasks = read_tasks(task, x, outputs, self.tasks, self.column_labels or ())
        return tasks if outputs > 1 else None

    @property
    def output_order(self) -> Labels | None:
        """The labels by which the columns of a frame are matched to the outputs, if the field has seen any."""
        return self.tasks or (ColumnLabels(self.column_labels) if self.column_labels else None)

    def task_names(self, numbers: Tensor) -> list[Any]:
        """Return the label of each of the outputs with these `numbers` `(k,)`, or its number if it has none."""
        labels = self.tasks or ()
        return [labels[number] if number < len(labels) else number for number in numbers.tolist()]

    @property
    def covariate_coefficients(self) -> Tensor | None:
        """The coefficients b of the covariates, `(q,)`, or `(p, q)` if each of p outputs has its own.

        It is `None` for a field that has seen no covariates. Assign values to set it.
        """
        return self.raw_covariate_coefficients

    @covariate_coefficients.setter
    def covariate_coefficients(self, value: Any) -> None:
        coefficients = self.raw_covariate_coefficients
        coefficients = unset(*self._per_output(0)) if coefficients is None else coefficients
        set_coefficients(coefficients, "covariate_coefficients", value)
        self.raw_covariate_coefficients = coefficients

    @property
    def group_variance(self) -> Tensor | None:
        """The variance of the random intercepts in each column of `groups`, `(c,)`, or `(p, c)` for p outputs.

        It is `None` for a field that has seen no groups. Assign values to set it.
        """
        return None if self.raw_group_variance is None else self.raw_group_variance.exp()

    @group_variance.setter
    def group_variance(self, value: Any) -> None:
        raw = unset(*self._per_output(0)) if self.raw_group_variance is None else self.raw_group_variance
        set_coefficients(raw, "group_variance", positive_tensor("group_variance", value).log())
        self.raw_group_variance = raw

    def bind_groups(self, groups: Tensor | None) -> None:
        """Give each column of `groups` `(n, c)` a variance, or check that it has one."""
        if groups is not None and self.raw_group_variance is None:
            self.raw_group_variance = unset(*self._per_output(groups.shape[1]), device=groups.device)
        expected = 0 if self.raw_group_variance is None else self.raw_group_variance.shape[-1]
        if (found := 0 if groups is None else groups.shape[1]) != expected:
            raise ValueError(
                f"groups has {found or 'no'} columns, but the field has variances for {expected}. Pass as many, or "
                "build a new field."
            )

    def use_encoding(self, encoding: Encoding | None, x: Tensor | None = None) -> None:
        """Take on an `encoding`, and tell the kernel what the columns hold. It knows the levels in `x` `(n, d)`."""
        self.encoding, kinds = encoding, encoding and encoding.kinds()
        if kinds and x is not None and x.shape[1] != len(kinds.fill):
            raise ValueError(
                f"x has {x.shape[1]} columns, but the field has seen a table of {len(kinds.fill)}. Pass those."
            )
        if isinstance(self.likelihood, Categorical) and self.classes:
            self.likelihood.bind_classes(len(self.classes))
        for module in self.kernel.modules():
            vars(module).pop("kinds", None)
        for part, seen in measuring_parts(self.kernel, len(kinds.fill)) if kinds else ():
            if kinds and isinstance(part, RadialKernel):
                part.kinds = kinds.of_columns(seen) if x is None else kinds.of_columns(seen).knowing(x[:, seen])

    def unknown_variance(self, points: Tensor, covariates: Tensor | None) -> Tensor | float:
        """Return the variance `(n,)` that comes from levels and gaps in the `covariates` that training did not have."""
        if covariates is None or self.encoding is None or not self.encoding.covariates:
            return 0.0
        assert self.raw_covariate_coefficients is not None
        own = unstack(points)[1] if self.means > 1 else [0] * len(points)
        return self.encoding.unknown_variance(covariates, self.raw_covariate_coefficients.reshape(self.means, -1)[own])

    def bind(self, x: Tensor, covariates: Tensor | None) -> None:
        """Size the parameters that wait for data, and check that the parts accept `x` `(n, d)`."""
        self.check_decided()
        for name, parameter in self.named_parameters():
            if parameter.device != x.device:
                raise ValueError(f"x is on {x.device}, but the field is on {parameter.device}. Move one with .to().")
            if not isinstance(parameter, nn.UninitializedParameter) and not parameter.isfinite().all():
                raise ValueError(f"The field's parameter {name} is NaN or inf. Set it, or build the field again.")
        self._bind_outputs(count_outputs(self.kernel, x.shape[1]))
        if covariates is not None and self.raw_covariate_coefficients is None:
            self.raw_covariate_coefficients = unset(*self._per_output(covariates.shape[1]))
            self.raw_covariate_coefficients.data = self.raw_covariate_coefficients.data.to(x.device)
        with torch.no_grad(), in_eval_mode(self):
            few = stack(x[:2], self.outputs)
            try:
                self.use_encoding(self.encoding, x)
                _place(self.kernel, x)
                marginal_variance(self.point_kernel, few)
                check_structure(self.kernel, x[:3])
            except (IndexError, RuntimeError) as error:
                raise ValueError(f"The kernel cannot take x with {x.shape[1]} columns: {error}") from error
            self.mean_at(few, None if covariates is None else covariates[:2].repeat_interleave(self.outputs, dim=0))
            self.noise_at(few)

    # Methods see the field through what follows, on points: pairs of a site and an output (see `kernels.stacked`).

    @property
    def point_kernel(self) -> Kernel:
        """The kernel on points."""
        return on_points(self.kernel, self.outputs, self.noise_correlation)

    @property
    def noise_correlation(self) -> Tensor | None:
        """The correlation `(p, p)` between the errors of one row, unless they are independent."""
        return self.noise.correlation if isinstance(self.noise, CorrelatedNoise) and self.outputs > 1 else None

    @property
    def nugget(self) -> Nugget | None:
        """The noise, if each output's is one number that a trainer can solve for."""
        return self.noise if isinstance(self.noise, Nugget) else None

    @property
    def varying_noise(self) -> nn.Module | None:
        """The noise, if it may depend on the location."""
        return None if self.nugget else self.noise

    def locations(self, points: Tensor) -> Tensor:
        """Return where the n `points` are, `(n, d)`."""
        return points if self.outputs == 1 else unstack(points)[0]

    def _own_output(self, points: Tensor, values: Tensor) -> Tensor:
        """From `values` `(n, p)` or `(n, 1)`, the entry `(n,)` that belongs to each of the n `points`."""
        return (values if values.shape[1] == 1 else values.gather(1, unstack(points)[1][:, None]))[:, 0]

    def linear_terms(self, points: Tensor, covariates: Tensor | None) -> list[Term]:
        """Return the parameters in which the mean is linear, each with its columns `(n, k)` at the n `points`."""
        terms = terms_of(self.mean, self.locations(points), self.means) or []
        coefficients = self.raw_covariate_coefficients
        expected = 0 if coefficients is None else coefficients.shape[-1]
        if (found := 0 if covariates is None else covariates.shape[1]) != expected:
            raise ValueError(
                f"covariates has {found or 'no'} columns, but the field has coefficients for {expected or 'none'}. "
                + Advice("<same_covariates|Pass the same covariates as in training, at these locations.>")
            )
        return terms if coefficients is None or covariates is None else [*terms, (coefficients, covariates)]

    def mean_at(self, points: Tensor, covariates: Tensor | None = None) -> Tensor:
        """Return the mean `(n,)` at the n `points`, with the effect of `covariates` `(n, q)`."""
        mean = points.new_zeros(len(points))
        if terms_of(self.mean, self.locations(points[:0]), self.means) is None:
            mean = self._own_output(points, evaluate_at("mean", self.mean, self.locations(points), self.means))
        for coefficients, columns in self.linear_terms(points, covariates):
            if self.means == 1:
                mean = mean + evaluate_term((coefficients, columns))[:, 0]
            else:
                own = coefficients.reshape(self.means, -1).index_select(0, unstack(points)[1])
                mean = mean + (own * columns).sum(1)
        return mean

    def noise_at(self, points: Tensor) -> Tensor:
        """Return the noise variance `(n,)` at the n `points`."""
        if self.noise is None:
            return points.new_zeros(len(points))
        x, count = self.locations(points), 1 if self.share_noise else self.outputs
        if type(self.noise) is Nugget and count > 1:  # Without a column for every output.
            variance = evaluate_at("noise", self.noise, x[:1], count).flatten()[unstack(points)[1]]
        else:
            variance = self._own_output(points, evaluate_at("noise", self.noise, x, count))
        if (variance < 0).any():
            raise ValueError(
                f"The noise module gave a negative variance at x = {x[variance.argmin()].tolist()}. "
                "End it with a positive function, such as nn.Softplus()."
            )
        return variance

    def has_priors(self) -> bool:
        """Say whether it has any GPyTorch prior, or the weak ones that go with `"auto"`."""
        return self.automatic is not None or next(self.named_priors(), None) is not None

    def log_prior(self) -> Tensor | float:
        """Return the summed log density of every GPyTorch prior in the field, and of the library's own weak ones."""
        total: Tensor | float = 0.0 if self.steadying is None else -self.steadying()
        if self.automatic is not None:
            total = total + self.automatic.log_prior(self)
        for name, module, prior, closure, _ in self.named_priors():
            value = closure(module)
            try:
                total = total + prior.log_prob(value).sum()
            except ValueError as error:  # A trial step may go there, and is then shortened.
                raise NumericalError(
                    f"{name} has no density at {value.flatten().tolist()}. Keep the parameter inside the prior's "
                    "support, for instance by a constraint."
                ) from error
        return total

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._parameters.setdefault("raw_group_variance", None)
        if "likelihood" not in self._modules:  # Older pickles do not mention it.
            self.__dict__.setdefault("likelihood", None)

    def _apply(self, fn: Any, recurse: bool = True) -> "RandomField":
        with needing_float64():
            return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in _LABELS:
            if (labels := getattr(self, name)) is not None:
                destination[prefix + name] = labels_to_tensor(labels)
        for name in ("encoding", "automatic"):
            if (state := getattr(self, name)) is not None:
                destination[prefix + name] = state.to_tensor()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        for name in _LABELS:
            if prefix + name in state_dict:
                setattr(self, name, labels_from_tensor(state_dict.pop(prefix + name)))
        if prefix + "automatic" in state_dict:
            saved = Automatic.from_tensor(state_dict.pop(prefix + "automatic"))
            if self.automatic is not None and saved.choice not in (None, self.automatic.choice):
                self.adopt(saved.choice)
            self.automatic = saved
        if prefix + "encoding" in state_dict:
            encoding = Encoding.from_tensor(state_dict.pop(prefix + "encoding"))
            if encoding != self.encoding:
                self.use_encoding(encoding)
                if prefix + "noise.raw_gap_share" in state_dict and (noise := encoding.gap_noise()):
                    self.noise = noise.to(device_of(self))
        for name in SIZED_BY_DATA:
            if prefix + name in state_dict and getattr(self, name) is None:
                setattr(self, name, nn.Parameter(torch.empty_like(state_dict[prefix + name])))
        if count_outputs(self.kernel) != count_outputs(self.kernel, 2):  # The number of outputs waits for the data.
            sized = (state_dict.get(prefix + key) for key in ("noise.raw_variance", "mean.raw_constant"))
            self._bind_outputs(max((value.numel() for value in sized if value is not None), default=self.outputs))
        for path, part in self.named_modules():
            if isinstance(part, Prior):
                _respell_buffers(part, state_dict, f"{prefix}{path}.")
        super()._load_from_state_dict(state_dict, prefix, *args)


def _mean_of_classes(kernel: Kernel, mean: nn.Module, likelihood: Categorical) -> nn.Module:
    """Return the mean of each class's field. What they would have in common cancels, so it is zero."""
    if count_outputs(kernel) > 1:
        raise ValueError("The classes of a categorical likelihood share a kernel with one output. Pass such a kernel.")
    if type(mean) not in (ZeroMean, ConstantMean):
        raise ValueError(
            "With a categorical likelihood, each class has a constant mean. For a trend, add GPyTorch's LinearKernel "
            "to the kernel."
        )
    if type(mean) is ZeroMean:
        likelihood.requires_grad_(False)
    return ZeroMean()


def _respell_buffers(prior: Prior, state_dict: dict[str, Tensor], prefix: str) -> None:
    """GPyTorch's releases give the private buffers of a prior different names, or have none."""
    saved = {key[len(prefix) :]: state_dict.pop(key) for key in list(state_dict) if key.startswith(prefix)}
    plain = {_PRIVATE.sub("", name): value for name, value in saved.items()}
    for name, own in prior.state_dict().items():
        state_dict[prefix + name] = saved.get(name, plain.get(_PRIVATE.sub("", name), own))


def _place(kernel: Kernel, x: Tensor) -> None:
    if any(isinstance(part, Kernel) and structure_of(part).place for part in kernel.modules()):
        for part, seen in leaves(kernel, x):
            if place := structure_of(part).place:
                place(seen)


def check_field(field: object) -> None:
    """Refuse anything but a `RandomField`."""
    if not isinstance(field, RandomField):
        hint = " Wrap the kernel: RandomField(kernel)." if isinstance(field, Kernel) else ""
        raise TypeError(f"field must be a RandomField; got {type(field).__name__}.{hint}")


def refuse_likelihood(field: RandomField, user: str) -> None:
    """Raise if `field` has a likelihood that is not Gaussian, which the method `user` cannot take."""
    if field.likelihood is not None:
        name = field.family().name
        raise ValueError(
            f"{user} needs Gaussian data, but the field's likelihood is {name}. Pass fit or condition no method, or "
            "VariationalVecchia()."
        )


@contextmanager
def safely(field: RandomField) -> Iterator[None]:
    """A block in which `field` can be trained whatever the caller's mode, and which an error undoes."""
    check_field(field)
    refuse_transforms("Fitting or conditioning")
    with torch.inference_mode(False), without_spinning():
        leave_inference_mode(field)
        with restored_on_error(field):
            yield
