"""Machine code on disk. Numba's own cache watches only the file of the loop itself, and lets any failed write raise."""

import functools
import hashlib
import inspect
import logging
import pickle
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache

from torchgrf.base.errors import warn


class CodeCache(FunctionCache):
    """A cache whose entries also depend on all that a loop calls or reads, and that a fit can do without."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        digest = hashlib.sha256(b"".join(sorted(set(_ingredients(self._py_func, set())))))
        return *super()._index_key(signature, codegen), digest.hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if (found := super().load_overload(signature, context)) is not None:
                return found
        except (OSError, EOFError, pickle.UnpicklingError):  # A file was cut short.
            self._forget()
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._forget()  # The index is written first, and may now point at older code.
            warn_of_no_cache()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


@functools.cache
def _explain_the_wait() -> None:
    logging.getLogger("torchgrf").warning(
        "torchgrf is compiling for this machine, which can take half a minute. Later runs load the result."
    )


@functools.cache
def warn_of_no_cache() -> None:
    """Say, once, that compiled code cannot be kept."""
    warn(
        "There is nowhere to keep compiled code, so every run compiles it. Set NUMBA_CACHE_DIR to a writable folder "
        "that has room."
    )


def _ingredients(function: Any, visited: set[Any]) -> Iterator[bytes]:
    """Yield the sources and the constants that go into the machine code of `function`."""
    visited.add(function)
    with suppress(OSError):  # A function that was typed in has no file.
        yield Path(inspect.getfile(function)).read_bytes()
    used = {name: function.__globals__.get(name) for name in _names(function.__code__)}
    for name, value in (used | dict(inspect.getclosurevars(function).nonlocals)).items():
        if isinstance(value, int | float | np.ndarray):
            yield name.encode() + np.asarray(value).tobytes()
        elif isinstance(value, tuple) and all(isinstance(item, int | float) for item in value):
            yield f"{name}={value}".encode()
        elif hasattr(value, "__wrapped__") and inspect.isfunction(inner := value.__wrapped__) and inner not in visited:
            yield from _ingredients(inner, visited)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names that `code` looks up, also within its comprehensions and inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
