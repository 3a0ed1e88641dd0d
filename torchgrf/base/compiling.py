"""How compiled loops are built, and how they are spread over threads."""

import gc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.core.compiler_lock import global_compiler_lock
from torch import Tensor

from torchgrf.base.code_cache import CodeCache, warn_of_no_cache

T = TypeVar("T")
_LEAST_WORK = 500_000  # Operations below which starting a thread costs more than it saves.


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Compile a loop that Python calls, keeping the machine code on disk for the next process."""
    loop = _jitted(function, nogil=True)
    loop._compile_for_args = _compiling()(loop._compile_for_args)
    try:
        loop._cache = CodeCache(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written to.
        warn_of_no_cache()
    return loop


def helper(function: Callable[..., T], allocates: bool = False) -> Callable[..., T]:
    """Compile a function that only compiled loops call. Unless it `allocates`, it is spared counting references."""
    return _jitted(function, no_cpython_wrapper=True, forceinline=True, _nrt=allocates)


def _jitted(function: Callable[..., T], **options: bool) -> Any:
    with _compiling():
        options["no_cfunc_wrapper"] = True
        return numba.njit(error_model="numpy", fastmath={"contract", "reassoc"}, **options)(function)


@contextmanager
def _compiling() -> Iterator[None]:
    """The loops are written in vector instructions that Python cannot run, so NUMBA_DISABLE_JIT does not apply.

    The compiler makes millions of objects, and collecting garbage meanwhile would add a tenth to the wait.
    """
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        collects = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled
            if collects:
                gc.enable()


def in_threads(task: Callable[[int, int], T], count: int, work_each: int) -> list[T]:
    """Call `task(start, stop)` on consecutive parts of `range(count)`, and return the results in order.

    The threads live for one call, because a standing pool (Numba's included) does not survive a fork.
    """
    parts = max(1, min(torch.get_num_threads(), count * work_each // _LEAST_WORK, count))
    edges = [count * part // parts for part in range(parts + 1)]
    if parts == 1:
        return [task(0, count)]
    with ThreadPoolExecutor(parts - 1) as pool:
        try:
            others = [pool.submit(task, edges[part], edges[part + 1]) for part in range(1, parts)]
        except RuntimeError:  # The main thread has ended, after which Python starts no workers.
            pool.shutdown()
            return [task(edges[part], edges[part + 1]) for part in range(parts)]
        return [task(0, edges[1]), *(future.result() for future in others)]


def as_array(tensor: Tensor) -> np.ndarray:
    """Return `tensor` in the one layout that the loops are compiled for."""
    return np.require(tensor.detach().cpu().numpy(), requirements=["C", "W"])


def refuse_second_derivative() -> None:
    """Call in a compiled backward pass, whose result would otherwise silently count as a constant."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "The compiled path has first derivatives only, but create_graph=True asks for more, as do "
            "torch.func.hessian, jacfwd and jvp. For first derivatives use torch.func.grad or jacrev. For second "
            "derivatives of a loss give the method compiled=False; of a Vecchia prediction, use Exact()."
        )
