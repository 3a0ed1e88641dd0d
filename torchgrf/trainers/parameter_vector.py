"""Trainable parameters as one vector, with the size of step that suits each entry."""

from collections.abc import Collection

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn

from torchgrf.base.parameters import HasMagnitude, LogScaled
from torchgrf.base.roles import public_name, role_of
from torchgrf.base.sharding import averaged

MOST_FOR_SCORING = 100  # The information costs one evaluation per parameter.
_LOG_STEP = 2.0
_LEAST_RATIO = 1e-3  # The most that one step multiplies or divides a nugget by.


class ParameterVector:
    """The trainable parameters of `root`, bar those `excluded`, as a float64 CPU vector.

    Steps are taken in the raw parameters, with one exception. The likelihood is close to quadratic in a
    nugget but flat in its logarithm, so a nugget's step is its relative change. That takes it to zero,
    or back from near zero, in a few iterations.
    """

    def __init__(self, root: nn.Module, excluded: Collection[Tensor] = ()) -> None:
        self.names: list[str] = []
        self.parameters: list[nn.Parameter] = []
        kinds = []
        for name, parameter in root.named_parameters():
            if not parameter.requires_grad or not parameter.numel() or any(parameter is p for p in excluded):
                continue
            path, _, last = name.rpartition(".")
            owner = root.get_submodule(path)
            constraint: Interval | None = getattr(owner, f"{last}_constraint", None)
            logarithmic = constraint is not None and constraint._transform is torch.exp
            self.parameters.append(parameter)
            self.names += [public_name(root, name)] * parameter.numel()
            role = role_of(root, name)
            unitless = role.unitless or (isinstance(owner, LogScaled) and (logarithmic or constraint is None))
            nugget = logarithmic and isinstance(owner, HasMagnitude) and owner is getattr(root, "noise", None)
            variance = nugget or (logarithmic and role.is_variance)
            kinds += [(unitless, constraint is not None, variance, nugget)] * parameter.numel()
        columns = torch.tensor(kinds, dtype=torch.bool).reshape(-1, 4).T
        self._unitless, self._constrained, self.variances, self.relative = columns
        # A root of a matrix that may lose rank has no information where it matters most.
        roots = [parameter for name, parameter in root.named_parameters() if role_of(root, name).may_lose_rank]
        self.suit_scoring = len(self) <= MOST_FOR_SCORING and not any(root.requires_grad for root in roots)

    def __len__(self) -> int:
        return len(self.names)

    def get(self) -> Tensor:
        """The raw values `(p,)`."""
        return _flatten(self.parameters)

    @torch.no_grad()
    def set(self, point: Tensor) -> None:
        """Copy `point` `(p,)` into the parameters."""
        for parameter, values in zip(self.parameters, point.split([p.numel() for p in self.parameters]), strict=False):
            parameter.copy_(values.reshape(parameter.shape))

    def gradient(self, value: Tensor) -> Tensor:
        """The gradient `(p,)` of `value`. The parameters' `.grad` is left alone."""
        if not self.parameters or not value.requires_grad:
            return averaged(torch.zeros(len(self), dtype=torch.float64))
        return averaged(_flatten(torch.autograd.grad(value, self.parameters, materialize_grads=True)))

    def linearized(self, value: float, gradient: Tensor) -> Tensor:
        """A tensor that has this `value`, and this `gradient` `(p,)` in the parameters."""
        live = torch.cat([gradient[:0], *(parameter.reshape(-1).cpu() for parameter in self.parameters)])
        return value + gradient @ (live - live.detach())

    def moved(self, point: Tensor, step: Tensor, trading: bool = False) -> Tensor:
        """`point` after `step`. With `trading`, every variance moves as a nugget does.

        The two curves set out in the same direction. The first follows a ridge on which variance grows as a
        power of the range; the second, one on which variances keep their sum.
        """
        relative = self.variances if trading else self.relative
        return point + torch.where(relative, step.clamp_min(_LEAST_RATIO - 1).log1p(), step)

    def secant(self, point: Tensor, other: Tensor, other_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The step from `point` to `other`, and the gradient at `other` in the steps that start at `point`."""
        change = other - point
        step = torch.where(self.relative, change.expm1(), change)
        return step, torch.where(self.relative, other_gradient / change.exp(), other_gradient)

    def _logarithmic(self, point: Tensor) -> Tensor:
        return self._unitless | (self._constrained & (point < 0))  # Softplus is exp on that side.

    def sizes(self, point: Tensor) -> Tensor:
        """A change `(p,)` in each raw value that matters, but is not drastic."""
        return torch.where(self._logarithmic(point), 1.0, point.abs().clamp_min(1.0))

    def scattered(self, point: Tensor, generator: np.random.Generator) -> Tensor:
        """A random start about `point`: a positive parameter is typically within a factor of four of it."""
        return point + 1.5 * self.sizes(point) * torch.from_numpy(generator.standard_normal(len(self)))

    def limits(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """How far one step may go down and up, each positive and `(p,)`."""
        inward, outward = (0.75 * point.abs()).clamp_min(1.0), (2 * point.abs()).clamp_min(1.0)
        down = torch.where(self._logarithmic(point), _LOG_STEP, torch.where(point > 0, inward, outward))
        up = torch.where(self._logarithmic(point), _LOG_STEP, torch.where(point > 0, outward, inward))
        return down.masked_fill(self.relative, 1 - _LEAST_RATIO), up.masked_fill(self.relative, 1 / _LEAST_RATIO)


def _flatten(tensors: Collection[Tensor]) -> Tensor:
    return torch.cat([torch.empty(0, dtype=torch.float64), *(t.detach().reshape(-1).cpu() for t in tensors)])
