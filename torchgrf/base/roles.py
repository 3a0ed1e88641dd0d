"""What a module says about its own parameters, and their bounds, so that trainers need not know them by name."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

_EDGE = 27.0  # On the free scale. It leaves a share of 2e-12 of the width, so that rounding never crosses a bound.
_NEAR = 3.0  # The same for a starting value, which must have room to move.


@dataclass(frozen=True)
class Role:
    """A class lists these in its `parameter_roles`, under the names of its raw parameters or buffers."""

    name: str | None = None  # The attribute that users read, unless it is the raw name without "raw_"
    is_variance: bool = False
    unitless: bool = False  # Whether a step of 1 in the raw value is a fair size, whatever its constraint
    may_lose_rank: bool = False  # Whether it is the root of a matrix whose rank the data decide
    first_diagonal: int | None = None  # Of a symmetric matrix, the first that is worth showing
    limits: Callable[[Tensor, Tensor], Tensor] | None = None  # From a value and steps about it to where they lead
    at_boundary: Callable[[Tensor, Tensor], Tensor] | None = None  # From a value and its errors to a mask of entries


def role_of(root: nn.Module, name: str) -> Role:
    """Return the role of a parameter of `root`, given its raw or its public dotted `name`."""
    path, _, last = name.rpartition(".")
    for kind in type(root.get_submodule(path)).__mro__:
        for raw, role in vars(kind).get("parameter_roles", {}).items():
            if last in (raw, role.name or raw.removeprefix("raw_")):
                return role
    return Role()


def public_name(root: nn.Module, name: str) -> str:
    """Return the dotted attribute through which users read the raw parameter `name` of `root`."""
    path, dot, last = name.rpartition(".")
    return path + dot + (role_of(root, name).name or last.removeprefix("raw_"))


def named_values(root: nn.Module) -> Iterator[tuple[str, Tensor, bool]]:
    """Yield each parameter as users read it: its name, a copy of its value, and whether it is trained."""
    for name, parameter in root.named_parameters():
        path, _, last = (public := public_name(root, name)).rpartition(".")
        value = getattr(root.get_submodule(path), last, None)
        name, value = (public, value) if isinstance(value, Tensor) else (name, parameter)
        yield name, value.detach().clone(), parameter.requires_grad


def log_limits(value: Tensor, steps: Tensor) -> Tensor:
    """Take the `steps` from a positive `value` on the log scale."""
    return value * (steps / value).exp()


def interval_about(root: nn.Module, name: str, value: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Return `value` minus and plus `reach`, on a scale that keeps the parameter of `named_values` in its range."""
    path, _, last = name.rpartition(".")
    constraint = getattr(root.get_submodule(path), f"raw_{last}_constraint", None)
    positive = constraint is not None and (constraint.lower_bound >= 0).all()
    take = role_of(root, name).limits or (log_limits if positive else torch.add)
    limits = take(value, torch.stack([-reach, reach]))
    if constraint is not None:
        limits = limits.clamp(constraint.lower_bound, constraint.upper_bound)
    return limits[0], limits[1]


@dataclass(frozen=True)
class Bounds:
    """The range of a parameter's value, and a free scale on which any number lies inside it."""

    lower: Tensor
    upper: Tensor
    constraint: Interval | None

    def to_raw(self, free: Tensor) -> Tensor:
        """Return the raw parameter for values on the `free` scale."""
        lower, upper = (end.nan_to_num(0.0, 0.0, 0.0) for end in (self.lower, self.upper))
        value = lower + (upper - lower) * free.clamp(-_EDGE, _EDGE).sigmoid()
        value = torch.where(self.upper.isinf(), lower + free.exp(), value)
        value = torch.where(self.lower.isinf(), upper - (-free).exp(), value)
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def from_raw(self, raw: Tensor) -> Tensor:
        """Return the inverse of `to_raw`. A value outside the bounds is taken to be just inside."""
        value = raw if self.constraint is None else self.constraint.transform(raw)
        above, below = (
            gap.maximum(1e-14 * value.abs() + 1e-300).log().nan_to_num(posinf=0.0)
            for gap in (value - self.lower, self.upper - value)
        )
        return above - below

    @torch.no_grad()
    def pull_inside(self, raw: Tensor) -> None:
        """Move the entries of `raw` that are on or beyond a bound a little way inside."""
        value = raw if self.constraint is None else self.constraint.transform(raw)
        low, high = value <= self.lower, value >= self.upper
        crossed = torch.where(low, self.lower, self.upper).abs()
        size = crossed.where(crossed > 0, 1.0).log() * (self.upper - self.lower).isinf()
        raw.copy_(torch.where(low | high, self.to_raw(torch.where(low, size - _NEAR, _NEAR - size)), raw))


def bounds_of(module: nn.Module, raw_name: str) -> Bounds | None:
    """Return the bounds of a parameter of `module`, unless its constraint already keeps it inside them."""
    raw, constraint = getattr(module, raw_name), getattr(module, f"{raw_name}_constraint", None)
    name, priors = raw_name.removeprefix("raw_"), getattr(module, "_priors", {})
    if not priors and (constraint is None or constraint.enforced):
        return None
    kept = torch.full_like(raw.detach(), -torch.inf), torch.full_like(raw.detach(), torch.inf)
    lower, upper = kept if constraint is None else _narrowed(*kept, constraint)
    kept = (lower, upper) if constraint is not None and constraint.enforced else kept
    for prior_name, (prior, *_) in priors.items():
        only = prior_name == "mean_prior" and len(module._parameters) == 1  # That of GPyTorch's ConstantMean
        if (only or prior_name == f"{name}_prior") and prior._transform is None:
            with suppress(NotImplementedError):
                lower, upper = _narrowed(lower, upper, getattr(prior.support, "base_constraint", prior.support))
    if (lower >= upper).any():
        raise ValueError(f"No value of {name} suits both its constraint and its prior. Widen one of them.")
    bounded = (lower.isfinite() | upper.isfinite()).all()
    return Bounds(lower, upper, constraint) if bounded and not all(map(torch.equal, kept, (lower, upper))) else None


def _narrowed(lower: Tensor, upper: Tensor, limits: Any) -> tuple[Tensor, Tensor]:
    def end(name: str, default: Tensor) -> Tensor:
        return torch.as_tensor(getattr(limits, name, default), dtype=default.dtype, device=default.device)

    return lower.maximum(end("lower_bound", lower)), upper.minimum(end("upper_bound", upper))
