"""Trainable parameters as one vector, with the size of step that suits each entry."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from torchgrf.base.parameters import HasMagnitude, LogScaled
from torchgrf.base.roles import Bounds, bounds_of, public_name, role_of
from torchgrf.base.sharding import averaged

MOST_FOR_SCORING = 100  # The information costs one evaluation per parameter.
_LOG_STEP = 2.0
_LEAST_RATIO = 1e-3  # The most that one step multiplies or divides a nugget by.


class ParameterVector:
    """The trainable parameters of `root`, bar those `excluded`, as a float64 CPU vector.

    A parameter with `Bounds` stands in it on their free scale, unless `raw` asks for exact copies.

    Steps are taken in those numbers, with one exception. The likelihood is close to quadratic in a
    nugget but flat in its logarithm, so a nugget's step is its relative change. That takes it to zero,
    or back from near zero, in a few iterations.
    """

    def __init__(self, root: nn.Module, excluded: Collection[Tensor] = (), *, raw: bool = False) -> None:
        self.names: list[str] = []
        self.entries: list[str] = []  # The names, with the place of each entry where users read them one by one.
        self.parameters: list[nn.Parameter] = []
        self.bounds: list[Bounds | None] = []
        kinds, excluded = [], set(excluded)
        for name, parameter in root.named_parameters():
            if not parameter.requires_grad or not parameter.numel() or parameter in excluded:
                continue
            path, _, last = name.rpartition(".")
            owner = root.get_submodule(path)
            constraint: Interval | None = getattr(owner, f"{last}_constraint", None)
            self.bounds.append(bounds := None if raw else bounds_of(owner, last))
            logarithmic = constraint is not None and constraint._transform is torch.exp and not bounds
            self.parameters.append(parameter)
            self.names += [public_name(root, name)] * parameter.numel()
            listed = (constraint is not None or last == "raw_group_variance") and parameter.squeeze().ndim == 1
            self.entries += [f"{self.names[-1]}[{k}]" if listed else self.names[-1] for k in range(parameter.numel())]
            role = role_of(root, name)
            unitless = role.unitless or (isinstance(owner, LogScaled) and (logarithmic or constraint is None))
            nugget = logarithmic and isinstance(owner, HasMagnitude) and owner is getattr(root, "noise", None)
            variance = nugget or (logarithmic and role.is_variance)
            kinds += [(unitless or bool(bounds), constraint is not None, variance, nugget)] * parameter.numel()
        columns = torch.tensor(kinds, dtype=torch.bool, device="cpu").reshape(-1, 4).T
        self._unitless, self._constrained, self.variances, self.relative = columns
        # A root of a matrix that may lose rank has no information where it matters most.
        roots = [parameter for name, parameter in root.named_parameters() if role_of(root, name).may_lose_rank]
        self.suit_scoring = len(self) <= MOST_FOR_SCORING and not any(root.requires_grad for root in roots)

    def __len__(self) -> int:
        return len(self.names)

    def get(self) -> Tensor:
        """Return the present point `(p,)`."""
        return self.from_raw(_flatten(self.parameters))

    def from_raw(self, values: Tensor) -> Tensor:
        """Return the point `(p,)` at which the parameters have these raw `values` `(p,)`."""
        return self._converted(values, Bounds.from_raw)

    def _converted(self, values: Tensor, convert: Callable[[Bounds, Tensor], Tensor]) -> Tensor:
        if not any(self.bounds):
            return values
        parts = zip(self.bounds, self._split(values), strict=True)
        return torch.cat([(convert(b, part.to(b.lower)) if b else part).flatten().cpu() for b, part in parts])

    def _split(self, values: Tensor) -> list[Tensor]:
        parts = values.split([parameter.numel() for parameter in self.parameters])
        return [part.reshape(parameter.shape) for parameter, part in zip(self.parameters, parts, strict=False)]

    def slopes(self, point: Tensor) -> Tensor | float:
        """Return the derivative `(p,)` of each raw value in its entry of `point`."""
        if not any(self.bounds):
            return 1.0
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            return torch.autograd.grad(self._converted(point, Bounds.to_raw).sum(), point)[0]

    def pull_inside(self) -> None:
        """Move any parameter that is on or beyond its bounds a little way inside."""
        for bounds, parameter in zip(self.bounds, self.parameters, strict=True):
            if bounds:
                bounds.pull_inside(parameter)

    @torch.no_grad()
    def set(self, point: Tensor) -> None:
        """Copy `point` `(p,)` into the parameters."""
        for parameter, values in zip(self.parameters, self._split(self._converted(point, Bounds.to_raw)), strict=True):
            parameter.copy_(values)

    @contextmanager
    def at(self, point: Tensor) -> Iterator[None]:
        """A block that starts with the parameters at `point` `(p,)`, after which they are as they were before."""
        before = self.get()
        try:
            self.set(point)
            yield
        finally:
            self.set(before)

    def marks(self, parameters: Collection[Tensor]) -> Tensor:
        """Return which entries `(p,)` belong to any of `parameters`."""
        chosen = set(parameters)
        return _flatten([torch.full((p.numel(),), p in chosen, device="cpu") for p in self.parameters]).bool()

    def gradient(self, value: Tensor) -> Tensor:
        """Return the gradient `(p,)` of `value`. The parameters' `.grad` is left alone."""
        if not self.parameters or not value.requires_grad:
            return averaged(torch.zeros_like(self.get()))
        by_raw = _flatten(torch.autograd.grad(value, self.parameters, materialize_grads=True))
        return averaged(by_raw) * self.slopes(self.get())

    def linearized(self, value: float, gradient: Tensor) -> Tensor:
        """Return a tensor that has this `value`, and this `gradient` `(p,)` in the parameters."""
        live = torch.cat([gradient[:0], *(parameter.reshape(-1).cpu() for parameter in self.parameters)])
        return value + (gradient / self.slopes(self.get())).nan_to_num(0.0, 0.0, 0.0) @ (live - live.detach())

    def moved(self, point: Tensor, step: Tensor, trading: bool = False) -> Tensor:
        """Return `point` after `step`. With `trading`, every variance moves as a nugget does.

        The two curves set out in the same direction. The first follows a ridge on which variance grows as a
        power of the range; the second, one on which variances keep their sum.
        """
        relative = self.variances if trading else self.relative
        return point + torch.where(relative, step.clamp_min(_LEAST_RATIO - 1).log1p(), step)

    def secant(self, point: Tensor, other: Tensor, other_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step from `point` to `other`, and the gradient at `other` in the steps that start at `point`."""
        change = other - point
        step = torch.where(self.relative, change.expm1(), change)
        return step, torch.where(self.relative, other_gradient / change.exp(), other_gradient)

    def _logarithmic(self, point: Tensor) -> Tensor:
        return self._unitless | (self._constrained & (point < 0))  # Softplus is exp on that side.

    def sizes(self, point: Tensor) -> Tensor:
        """Return a change `(p,)` in each raw value that matters, but is not drastic."""
        return torch.where(self._logarithmic(point), 1.0, point.abs().clamp_min(1.0))

    def scattered(self, point: Tensor, generator: np.random.Generator) -> Tensor:
        """Return a random start about `point`: a positive parameter is typically within a factor of four of it."""
        return point + 1.5 * self.sizes(point) * torch.from_numpy(generator.standard_normal(len(self)))

    def limits(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far one step may go down and up, each positive and `(p,)`."""
        inward, outward = (0.75 * point.abs()).clamp_min(1.0), (2 * point.abs()).clamp_min(1.0)
        down = torch.where(self._logarithmic(point), _LOG_STEP, torch.where(point > 0, inward, outward))
        up = torch.where(self._logarithmic(point), _LOG_STEP, torch.where(point > 0, outward, inward))
        return down.masked_fill(self.relative, 1 - _LEAST_RATIO), up.masked_fill(self.relative, 1 / _LEAST_RATIO)


def _flatten(tensors: Collection[Tensor]) -> Tensor:
    return torch.cat(
        [torch.empty(0, dtype=torch.float64, device="cpu"), *(t.detach().reshape(-1).cpu() for t in tensors)]
    )
