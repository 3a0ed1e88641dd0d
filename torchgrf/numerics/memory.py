"""Refusing work that cannot fit in memory before it starts, and handing back what is no longer used."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

_ASSUMED_BYTES = 16e9  # Where the operating system does not say.
_ALWAYS_FITS = 1e8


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


def release_freed_memory() -> None:
    """Return freed memory to the system. The GNU C library keeps any that lies between blocks that are in use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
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
