"""Calling a kernel with GPyTorch's hidden switches held where they give exact, repeatable values."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torchgrf.kernels.structure import active_columns

# GPyTorch's settings belong to the process, so blocks that overlap would restore each other's values.
SETTINGS_LOCK = threading.RLock()


def is_own_kernel(kernel: Kernel) -> bool:
    """Say whether the class of `kernel` is one of this library's, which depend on no setting."""
    return type(kernel).__module__.startswith("torchgrf.")


def called(kernel: Kernel, x1: Tensor, x2: Tensor | None, diag: bool = False) -> Tensor:
    """Return what `kernel` itself gives for `x1` `(..., n, d)` and `x2`, as a dense matrix or its diagonal."""
    if is_own_kernel(kernel):
        x1 = active_columns(kernel, x1)
        return to_dense(kernel.forward(x1, x1 if x2 is None else active_columns(kernel, x2), diag=diag))
    # Trace mode keeps second derivatives right, and the size keeps any factorisation from being an approximation.
    with (
        SETTINGS_LOCK,
        settings.lazily_evaluate_kernels(False),
        settings.trace_mode(True),
        settings.max_cholesky_size(sys.maxsize),
        _without_shortcuts(kernel),
    ):
        return to_dense(kernel(x1, x2, diag=diag))


@contextmanager
def _without_shortcuts(kernel: Kernel) -> Iterator[None]:
    """Drop the matrices that parts cache in eval mode, and make parts that may be multiplied return dense ones.

    A cached matrix would freeze the parameters behind it. Operators that are not dense are multiplied through their
    roots, which is inexact.
    """
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    patched = [part for part in parts[1:] if "forward" not in vars(part)] if len(parts) > 2 else []
    for part in parts:
        part._clear_cache()
    try:
        for part in patched:
            vars(part)["forward"] = functools.partial(_dense, part.forward)
        yield
    finally:
        for part in patched:
            vars(part).pop("forward", None)
        for part in parts:
            part._clear_cache()


def _dense(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Tensor:
    return to_dense(forward(*arguments, **options))
