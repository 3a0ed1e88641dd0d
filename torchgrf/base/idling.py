"""Letting PyTorch's waiting threads sleep.

After each operation, GNU OpenMP's threads spin for milliseconds. On a busy machine they then hold the cores that the
thread which they wait for needs, and a fit takes dozens of times as long. The setting for that is read when PyTorch is
imported, and cannot be changed later. But the threads hardly spin once there are more of them than cores. So as soon as
the work is seen to lack its core, a second, idle team of threads is kept until it ends. On a quiet machine, sleeping
would double the time of a small fit.
"""

import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

_WINDOW, _LEAST_SHARE = 0.3, 0.65  # Seconds, and the least share that the caller runs for on a quiet machine
_SETTINGS = "OMP_WAIT_POLICY", "GOMP_SPINCOUNT"  # If the user has set one of these, it decides.


@functools.cache
def _openmp() -> Any:
    """Return the library that holds PyTorch's threads, if it is GNU's."""
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(torch._C.__file__)
    return library if hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_set_blocktime") else None


@contextmanager
def without_spinning() -> Iterator[None]:
    """A block in which PyTorch's threads stop spinning if the machine turns out to be busy."""
    if torch.get_num_threads() == 1 or any(map(os.getenv, _SETTINGS)) or (library := _openmp()) is None:
        yield
        return
    done, clock = threading.Event(), time.pthread_getcpuclockid(threading.get_ident())

    def watch() -> None:
        with suppress(OSError):  # The thread that is watched may just have ended.
            began, used = time.perf_counter(), time.clock_gettime(clock)
            while not done.wait(_WINDOW):
                now, total = time.perf_counter(), time.clock_gettime(clock)
                if total - used < _LEAST_SHARE * (now - began):
                    library.GOMP_parallel(library.omp_get_thread_num, None, len(os.sched_getaffinity(0)) + 1, 0)
                    done.wait()
                began, used = now, total

    with suppress(RuntimeError):  # Python starts no threads once it has begun to shut down.
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
