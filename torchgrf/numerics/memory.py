"""Refusing dense algebra that cannot fit, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

_ASSUMED_BYTES = 16e9  # Where the operating system does not say.


def check_dense(what: str, size: int, copies: float, remedy: str) -> None:
    """Refuse `what` if `copies` float64 matrices of `size` x `size` exceed this machine's memory."""
    needed = 8.0 * copies * size * size
    if needed > 1e8 and needed > (available := _memory()):
        raise TooLargeError(
            f"{what} on {size:,} points needs about {needed / 1e9:,.0f} GB of memory, but there is "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


class TooLargeError(MemoryError, ValueError):
    """A problem too large for the method asked for."""


def _memory() -> float:
    total = _ASSUMED_BYTES
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(container_limit).read_text()))
    return total
