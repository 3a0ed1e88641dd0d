"""Telling whether a module has changed in any way that could change its results."""

import hashlib
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.compiling import as_array

_DEPTH = 2  # How far to look into objects that are not modules. One that is merely referred to may be vast.


class Snapshot:
    """All that `root` holds: its parts, their tensors and their plain attributes. The training mode is left out."""

    def __init__(self, root: nn.Module) -> None:
        self.contents = [item.detach().clone() if isinstance(item, Tensor) else item for item in _walk(root, set())]

    def matches(self, root: nn.Module) -> bool:
        """Say whether `root` holds just the same."""
        contents = list(_walk(root, set()))
        return len(contents) == len(self.contents) and all(map(_same, self.contents, contents))


def _walk(value: Any, seen: set[int], depth: int = 0) -> Iterator[Any]:
    if isinstance(value, Tensor):
        yield from () if nn.parameter.is_lazy(value) else (value, value.requires_grad)
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield key
            yield from _walk(item, seen, depth)
    elif id(value) in seen or not hasattr(value, "__dict__"):
        yield value
    elif isinstance(value, nn.Module) or (depth < _DEPTH and not callable(value)):
        seen.add(id(value))
        yield type(value)
        yield from _walk({**vars(value), "training": None}, seen, depth + (not isinstance(value, nn.Module)))
    else:
        yield value


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Tensor):
        return isinstance(new, Tensor) and old.device == new.device and torch.equal(old, new)
    return old is new or (isinstance(old, numbers.Number | str | bytes) and type(old) is type(new) and old == new)


def parameter_digest(field: nn.Module) -> bytes:
    """Return a digest of the parameters of `field`."""
    return hashlib.sha256(b"".join(as_array(parameter).tobytes() for parameter in field.parameters())).digest()


def settings_digest(field: nn.Module) -> list[Any]:
    """Return the buffers and the public numbers of `field`, such as a fixed smoothness."""
    attributes = (pair for part in field.modules() for pair in vars(part).items())
    numbers = [value for name, value in attributes if type(value) in (int, float) and not name.startswith("_")]
    return [repr(numbers), hashlib.sha256(b"".join(as_array(buffer).tobytes() for buffer in field.buffers())).digest()]


def trained_flags(field: nn.Module) -> list[bool]:
    """Say for each parameter of `field` whether it is trained."""
    return [parameter.requires_grad for parameter in field.parameters()]
