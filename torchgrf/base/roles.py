"""What a module says about its own parameters, so that trainers and summaries need not know them by name."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn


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
