"""Short descriptions of a field, by which a posterior knows whether it is still as it was fitted."""

import hashlib
from typing import Any

from torch import nn

from torchgrf.base.compiling import as_array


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
