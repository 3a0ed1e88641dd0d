"""Parameters that wait for a value or a size from the data. Only this file knows how they are marked.

The mark is a negative zero. It computes as zero, and being a value rather than a flag it survives `state_dict`,
pickling and `.to()`, and is erased by any assignment or optimiser step.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from torchgrf.base.errors import warn
from torchgrf.base.roles import public_name

_MARK = -0.0


def unset(*shape: int) -> nn.Parameter:
    """Return a float64 parameter that `fit` will initialise from the data."""
    with torch.inference_mode(False):
        return nn.Parameter(torch.full(shape, _MARK, dtype=torch.float64))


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
