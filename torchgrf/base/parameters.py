"""Reading and setting parameters, which may wait for a value or a size from the data.

Only this file knows that a parameter which waits is marked by a negative zero. The mark computes as zero. Being a value
rather than a flag, it survives `state_dict`, pickling and `.to()`, and is erased by any assignment or optimiser step.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgrf.base.errors import warn
from torchgrf.base.frames import to_floats
from torchgrf.base.roles import Role, bounds_of, public_name

_MARK = -0.0


def unset(*shape: int, device: torch.device | None = None) -> nn.Parameter:
    """Return a float64 parameter that `fit` will initialise from the data."""
    with torch.inference_mode(False):
        return nn.Parameter(torch.full(shape, _MARK, dtype=torch.float64, device=device))


def is_unset(parameter: Tensor) -> bool:
    """Say whether `parameter` still holds the mark that `unset` gave it."""
    return bool(((parameter == 0) & parameter.signbit()).all())


@torch.no_grad()
def assign(parameter: Tensor, values: Tensor) -> None:
    """Copy `values` into `parameter`, which then counts as set whatever they are."""
    parameter.copy_(values + 0.0)


def mark_as_set(root: nn.Module) -> None:
    """Turn every mark in `root` into an ordinary zero."""
    for parameter in root.parameters():
        assign(parameter, parameter)


@torch.no_grad()
def mark_as_unset(parameter: Tensor) -> None:
    """Drop the values of `parameter`, so that it is started from the data again."""
    parameter.fill_(_MARK)


def resize(parameter: Tensor, shape: Sequence[int], values: Tensor | float = _MARK) -> None:
    """Give `parameter` a new shape in place, so that optimisers that hold it stay valid. By default it is unset."""
    with torch.inference_mode(False):
        parameter.data = parameter.new_empty(tuple(shape)).copy_(
            torch.as_tensor(values, device=parameter.device).detach()
        )
    parameter.grad = None


def warn_if_unset(root: nn.Module, harmless: Collection[Tensor] = ()) -> None:
    """Warn about trainable parameters, bar the `harmless`, that are about to be used without a value."""
    names = [
        public_name(root, name)
        for name, p in root.named_parameters()
        if p.requires_grad and p.numel() and is_unset(p) and not any(p is other for other in harmless)
    ]
    if names:
        warn(
            f"Never set or fitted: {', '.join(names)}. Variances and lengthscales are taken as 1, and mean "
            "coefficients as 0. Set them, or call fit first."
        )


class LogScaled:
    """Marks a module whose own raw parameters are free of units, so that a step of 1 is a fair size."""


class HasMagnitude(gpytorch.Module, LogScaled):
    """A positive function of the location that is proportional to one parameter, which `magnitude` names."""

    magnitude: ClassVar[str]

    def waits(self) -> bool:
        """Say whether that parameter is to be started from the data."""
        return waits(self, self.magnitude)

    def start(self, level: Tensor) -> bool:
        """If it waits, bring the function to the mean of `level` `(p,)`. Say whether that was done."""
        return self.waits() and try_setting(self, self.magnitude, level.mean())


class HasVariance(gpytorch.Module, LogScaled):
    """A module with a positive `variance`."""

    parameter_roles: ClassVar = {"raw_variance": Role(is_variance=True)}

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


def log_constraint() -> Positive:
    """Positivity through exp: unlike softplus, it treats metres and kilometres alike."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def get_positive(module: gpytorch.Module, name: str) -> Tensor:
    """Return the value of `module.raw_<name>` under its constraint."""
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


def try_setting(module: Any, name: str, value: Tensor | float) -> bool:
    """Set a positive parameter if its constraint allows `value`, and say whether it did."""
    with suppress(ValueError):  # The user's constraint excludes the value, so its own default stands.
        set_positive(module, name, value)
        if bounds := bounds_of(module, f"raw_{name}"):
            bounds.pull_inside(getattr(module, f"raw_{name}"))
        return True
    return False


def waits(module: nn.Module, name: str) -> bool:
    """Say whether `module.raw_<name>` is trainable and has never been given a value."""
    raw = getattr(module, f"raw_{name}")
    # GPyTorch's own kernels have no mark; they start at a raw value of zero.
    return raw.requires_grad and (is_unset(raw) if isinstance(module, LogScaled) else not raw.any())


def is_free(module: nn.Module, name: str) -> bool:
    """Say whether `module.raw_<name>` is trainable, and its constraint allows any positive value."""
    constraint = getattr(module, f"raw_{name}_constraint")
    unbounded = (constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all()
    return getattr(module, f"raw_{name}").requires_grad and bool(unbounded)


def positive_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a detached float64 tensor, refused unless positive and finite. A duration counts as days."""
    if not isinstance(value, Tensor | float | int):
        with suppress(RuntimeError, TypeError):  # It may be a list of tensors that have gradients.
            value = to_floats(value)[0]
    tensor = torch.as_tensor(value, dtype=torch.float64).detach()
    if not (tensor.isfinite() & (tensor > 0)).all():
        raise ValueError(f"{name} must be positive and finite; got {tensor.tolist()}.")
    return tensor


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
    assign(parameter, tensor.reshape(parameter.shape))


def one_per_output(name: str, parameter: Tensor, outputs: int) -> None:
    """Give `parameter` shape `(outputs,)` if it is one number, and refuse it if it is for other outputs."""
    if parameter.numel() not in (1, outputs):
        raise ValueError(f"{name} has {parameter.numel()} values, but the kernel has {outputs} output(s).")
    if parameter.numel() < outputs:
        resize(parameter, (outputs,), parameter)
