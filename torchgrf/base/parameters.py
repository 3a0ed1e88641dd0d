"""Parameters that are positive, that wait for a value from the data, or that wait for a size."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgrf.base.errors import NumericalError, warn


class LogScaled:
    """Marks a module whose own raw parameters are free of units, so that a step of 1 is a fair size."""


class HasVariance(gpytorch.Module, LogScaled):
    """A module with a positive `variance`."""

    def _register_variance(self, shape: Sequence[int], prior: Prior | None, constraint: Interval | None) -> None:
        self.raw_variance = unset(*shape)
        self.register_constraint("raw_variance", constraint or log_constraint())
        if prior is not None:  # Not by name or lambda, which would leave closures that cannot be pickled.
            self.register_prior("variance_prior", prior, _variance_of, _set_variance_of)
        self.double()

    @property
    def variance(self) -> Tensor:
        """The variance. Assign a number to set it."""
        return get_positive(self, "variance")

    @variance.setter
    def variance(self, value: Any) -> None:
        set_positive(self, "variance", value)


def _variance_of(module: HasVariance) -> Tensor:
    return module.variance


def _set_variance_of(module: HasVariance, value: Tensor) -> None:
    module.variance = value


def unset(*shape: int) -> nn.Parameter:
    """A float64 parameter that `fit` will initialise from the data.

    The mark is a negative zero. It computes as zero, and being a value rather than a flag it survives
    `state_dict`, pickling and `.to()`, and is erased by any assignment or optimiser step.
    """
    with torch.inference_mode(False):
        return nn.Parameter(torch.full(shape, -0.0, dtype=torch.float64))


def is_unset(parameter: Tensor) -> bool:
    """Whether `parameter` still holds the mark that `unset` gave it."""
    return bool(((parameter == 0) & parameter.signbit()).all())


def log_constraint() -> Positive:
    """Positivity through exp: unlike softplus, it treats metres and kilometres alike."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def get_positive(module: gpytorch.Module, name: str) -> Tensor:
    """The value of `module.raw_<name>` under its constraint."""
    return getattr(module, f"raw_{name}_constraint").transform(getattr(module, f"raw_{name}"))


def set_positive(module: gpytorch.Module, name: str, value: Any) -> None:
    """Set `module.raw_<name>` so that its constrained value is `value`, without passing through float32."""
    raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint")
    value = positive_tensor(name, value).to(raw.device)
    target = constraint.inverse_transform(value)
    if not target.isfinite().all():
        raise ValueError(f"{name} must lie inside its constraint, {constraint}; got {value.tolist()}.")
    if target.numel() == raw.numel():
        target = target.reshape(raw.shape)
    try:
        target = target.expand_as(raw)
    except RuntimeError:
        raise ValueError(
            f"{name} takes one value or shape {tuple(raw.shape)}; got shape {tuple(value.shape)}."
        ) from None
    with torch.no_grad():
        raw.copy_(target)


def positive_tensor(name: str, value: Any) -> Tensor:
    """`value` as a detached float64 tensor, refused unless positive and finite."""
    tensor = torch.as_tensor(value, dtype=torch.float64).detach()
    if not (tensor.isfinite() & (tensor > 0)).all():
        raise ValueError(f"{name} must be positive and finite; got {tensor.tolist()}.")
    return tensor


def free_scale(module: nn.Module | None) -> str | None:
    """The name of a parameter that multiplies all of `module` and may take any positive value, if there is one."""
    name = "variance" if isinstance(module, HasVariance) else "outputscale" if isinstance(module, ScaleKernel) else None
    if name is None or not getattr(module, f"raw_{name}").requires_grad:
        return None
    constraint = getattr(module, f"raw_{name}_constraint")
    return name if (constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all() else None


def set_coefficients(parameter: Tensor, name: str, value: Any) -> None:
    """Copy `value` into `parameter`, which takes its size from `value` if it is still empty."""
    tensor = torch.as_tensor(value, dtype=torch.float64).detach()
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite; got {tensor.tolist()}.")
    if not parameter.numel():
        rows = parameter.shape[:-1]
        resize(parameter, (*rows, max(1, tensor.numel() // rows.numel())))
    if tensor.numel() != parameter.numel():
        raise ValueError(f"{name} takes {parameter.numel()} values; got {tensor.numel()}.")
    if parameter.ndim == 2 and tensor.ndim == 2 and tensor.shape != parameter.shape:
        raise ValueError(f"{name} takes a row for each output, {tuple(parameter.shape)}; got {tuple(tensor.shape)}.")
    with torch.no_grad():
        parameter.copy_(tensor.reshape(parameter.shape) + 0.0)  # The sum turns the mark of `unset` into a zero.


def evaluate_at(name: str, module: nn.Module, x: Tensor, outputs: int = 1) -> Tensor:
    """A user's `module` at `x` `(n, d)`, checked and as `(n, outputs)`. One number for a row serves all outputs."""
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), x.dtype)
    values = module(x.to(dtype))
    if not isinstance(values, Tensor) or tuple(values.shape) not in ((len(x),), (len(x), 1), (len(x), outputs)):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        expected = (len(x),) if outputs == 1 else (len(x), outputs)
        raise ValueError(f"The {name} module must map x {tuple(x.shape)} to shape {expected}; it gave {found}.")
    values = (values[:, None] if values.ndim == 1 else values).to(x.dtype).expand(-1, outputs)
    if not values.isfinite().all():
        where = x[~values.isfinite().all(1)][0].tolist()
        raise NumericalError(f"The {name} module gave NaN or inf at x = {where}. Check its parameters and domain.")
    return values


def evaluate_features(name: str, module: nn.Module, x: Tensor) -> Tensor:
    """A user's `module` at `x` `(n, d)`, checked and in float64, `(n, K)`."""
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float64)
    values = module(x.to(dtype))
    if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(x) or not values.shape[1]:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"The {name} must map x {tuple(x.shape)} to shape ({len(x)}, K); it gave {found}.")
    if not values.sum().isfinite():
        where = x[~values.isfinite().all(1)][:1].tolist()
        raise NumericalError(f"The {name} gave NaN or inf at x = {where}. Check its parameters and domain.")
    return values.double()


def resize(parameter: Tensor, shape: Sequence[int], values: Tensor | float = -0.0) -> None:
    """Give `parameter` a new shape in place, so that optimisers that hold it stay valid."""
    with torch.inference_mode(False):
        parameter.data = parameter.new_empty(tuple(shape)).copy_(torch.as_tensor(values).detach())
    parameter.grad = None


def one_per_output(name: str, parameter: Tensor, outputs: int) -> None:
    """Give `parameter` shape `(outputs,)` if it is one number, and refuse it if it is for other outputs."""
    if parameter.numel() not in (1, outputs):
        raise ValueError(f"{name} has {parameter.numel()} values, but the kernel has {outputs} output(s).")
    if parameter.numel() < outputs:
        resize(parameter, (outputs,), parameter)


@contextmanager
def restored_on_error(root: nn.Module) -> Iterator[None]:
    """Undo every change to `root`'s values, shapes and dtypes if the block raises (Ctrl-C aside)."""
    attributes = [
        (
            module,
            {**vars(module), **{name: dict(vars(module)[name]) for name in ("_parameters", "_buffers", "_modules")}},
        )
        for module in root.modules()
    ]
    tensors = (*root.parameters(), *root.buffers())
    values = [(tensor, tensor.detach().clone()) for tensor in tensors if not nn.parameter.is_lazy(tensor)]
    try:
        yield
    except Exception:
        for module, saved in attributes:
            vars(module).update(saved)
        for tensor, value in values:
            tensor.data = value
        raise


@contextmanager
def in_eval_mode(root: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off for the block: an optimiser needs a fixed objective."""
    modes = [(module, module.training) for module in root.modules()]
    try:
        for module, _ in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes:
            module.training = mode


def device_only(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The part of a module's `.to()` that moves tensors. Rounding data to float32 would merge nearby sites."""

    def move(tensor: Tensor) -> Tensor:
        converted = convert(tensor)
        return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

    return move


def leave_inference_mode(root: nn.Module) -> None:
    """Replace the tensors that `root` got in inference mode, which can be neither trained nor changed."""
    copies: dict[int, Any] = {}
    for module in root.modules():
        for store in (module._parameters, module._buffers):
            for name, tensor in store.items():
                if tensor is not None and not nn.parameter.is_lazy(tensor) and tensor.is_inference():
                    values = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
                    with torch.inference_mode():
                        values.copy_(tensor)
                    is_parameter = isinstance(tensor, nn.Parameter)
                    fresh = nn.Parameter(values, tensor.requires_grad) if is_parameter else values
                    store[name] = copies.setdefault(id(tensor), (fresh, tensor))[0]


@torch.no_grad()
def mark_as_set(root: nn.Module) -> None:
    """Turn every mark of `unset` in `root` into an ordinary zero."""
    for parameter in root.parameters():
        parameter.add_(0)


def public_name(name: str) -> str:
    """The attribute through which users read the parameter `name`."""
    return name.replace("raw_shear", "metric_matrix").replace("raw_", "")


def named_values(root: nn.Module) -> Iterator[tuple[str, Tensor, bool]]:
    """Each parameter as users read it: its name, a copy of its value, and whether it is trained."""
    for name, parameter in root.named_parameters():
        path, _, last = name.rpartition(".")
        value = getattr(root.get_submodule(path), public_name(last), None)
        name, value = (public_name(name), value) if isinstance(value, Tensor) else (name, parameter)
        yield name, value.detach().clone(), parameter.requires_grad


def interval_about(root: nn.Module, name: str, value: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """`value` plus and minus `reach`, on a scale that keeps the parameter of `named_values` in its range."""
    path, _, last = name.rpartition(".")
    constraint = getattr(root.get_submodule(path), f"raw_{last}_constraint", None)
    steps = torch.stack([-reach, reach])
    limits = value + steps
    if last == "output_correlation":  # Fisher's z, off the diagonal.
        limits = torch.where(value.abs() < 1 - 1e-12, (value.atanh() + steps / (1 - value.square())).tanh(), value)
    elif last == "metric_matrix":
        limits = torch.where(torch.eye(value.shape[-1]).to(value).bool(), value * (steps / value).exp(), limits)
    elif constraint is not None:
        limits = value * (steps / value).exp() if (constraint.lower_bound >= 0).all() else limits
        if last == "variance" and path == "noise":  # Near zero, its likelihood is quadratic but that of its log flat.
            limits = torch.where(reach < value, limits, value + steps * (math.e - 1))
        limits = limits.clamp(constraint.lower_bound, constraint.upper_bound)
    return limits[0], limits[1]


def warn_if_unset(root: nn.Module, harmless: Collection[Tensor] = ()) -> None:
    """Warn about trainable parameters, bar the `harmless`, that are about to be used without a value."""
    names = [
        public_name(name)
        for name, p in root.named_parameters()
        if p.requires_grad and p.numel() and is_unset(p) and not any(p is other for other in harmless)
    ]
    if names:
        warn(
            f"Never set or fitted: {', '.join(names)}. Variances and lengthscales are taken as 1, and mean "
            "coefficients as 0. Set them, or call fit first."
        )
