"""Memory: refusing work that cannot fit before it starts, taking large arrays and handing them back."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_ASSUMED_BYTES = 16e9  # Where the operating system does not say.
_ALWAYS_FITS = 1e8
MANY_POINTS = 1 << 17  # Beyond which work is divided by region, to bound the memory.


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse `what` if the bytes that are `needed` exceed this machine's memory."""
    if needed > _ALWAYS_FITS and needed > (available := _memory()):
        digits = 1 if available < 1e10 else 0
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.{digits}f} GB of memory, but there is "
            f"{available / 1e9:,.{digits}f} GB. {remedy}"
        )


def check_dense(what: str, size: int, copies: float, remedy: str) -> None:
    """Refuse `what` if `copies` float64 matrices of `size` x `size` exceed this machine's memory."""
    check_memory(f"{what} on {size:,} points", 8.0 * copies * size * size, remedy)


class TooLargeError(MemoryError, ValueError):
    """A problem too large for the method asked for."""


def new_empty(tensor: Tensor, *shape: int) -> Tensor:
    """Return `tensor.new_empty(shape)`. NumPy asks the system for large pages, which are far quicker to fill."""
    is_plain = tensor.device.type == "cpu" and tensor.dtype == torch.float64
    return torch.from_numpy(np.empty(shape)) if is_plain else tensor.new_empty(shape)


def release_freed_memory(points: int) -> None:
    """After work on many `points`, return freed memory to the system.

    The GNU C library keeps any that lies between blocks that are in use, and cannot put a large array there.
    """
    if points > MANY_POINTS and sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _memory() -> float:
    total = _ASSUMED_BYTES
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(container_limit).read_text()))
    if sys.platform == "linux":
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        total = min([total, *(limit for limit in limits if limit != resource.RLIM_INFINITY)])
    return total
