"""Memory: refusing work that cannot fit before it starts, taking large arrays and handing them back."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_ASSUMED_BYTES = 16e9  # Where the operating system does not say.
_ALWAYS_FITS = 1e8
_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
MANY_POINTS = 1 << 17  # Beyond which work is divided by region, to bound the memory.


def check_memory(what: str, needed: float, remedy: str, device: torch.device | None = None) -> None:
    """Refuse `what` if the bytes that are `needed` exceed this machine's memory, or that of a CUDA `device`."""
    is_gpu = device is not None and device.type == "cuda"
    if needed > _ALWAYS_FITS and needed > (available := _gpu_memory(device) if is_gpu else _memory()):
        digits = 1 if available < 1e10 else 0
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.{digits}f} GB of {'GPU ' * is_gpu}memory, but there is "
            f"{available / 1e9:,.{digits}f} GB. {remedy}"
        )


def check_dense(what: str, size: int, copies: float, remedy: str, device: torch.device | None = None) -> None:
    """Refuse `what` if `copies` float64 matrices of `size` x `size` exceed the memory that `check_memory` finds."""
    check_memory(f"{what} on {size:,} points", 8.0 * copies * size * size, remedy, device)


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


def _gpu_memory(device: torch.device | None) -> float:
    """Return what this process has there, and what is free."""
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)


def _memory() -> float:
    total = _ASSUMED_BYTES
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for file in _group_limits():
        with suppress(OSError, ValueError):
            total = min(total, int(file.read_text()))
    if sys.platform == "linux":
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        total = min([total, *(limit for limit in limits if limit != resource.RLIM_INFINITY)])
    return total


def _group_limits() -> Iterator[Path]:
    """Yield the files that may limit the memory of this process's control groups, or of any group above them."""
    groups = ["/"]
    with suppress(OSError):
        entries = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        groups += [path for _, controllers, path in entries if not controllers or "memory" in controllers.split(",")]
    for own in (Path(path.lstrip("/")) for path in groups):
        for group in (own, *own.parents):
            yield _ALL_GROUPS / group / "memory.max"
            yield _ALL_GROUPS / "memory" / group / "memory.limit_in_bytes"  # The first version of control groups
