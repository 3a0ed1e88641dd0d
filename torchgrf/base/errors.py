"""The library's own warning and error types, and the checks on settings that raise them."""

import contextlib
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection
from types import FrameType

import torch

_MARK = re.compile(r"<(\w+)(?:\|([^<>]*))?>|([^<]+|<)")


class GRFWarning(UserWarning):
    """The warning for a result that was returned, but that needs a second look.

    A fit that did not converge is one example. The message says what to do. Use the `warnings` module to silence these
    warnings, or to turn them into errors.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", grf.GRFWarning)
        ...     y = grf.simulate(grf.RandomField(), torch.rand(5, 2))  # its parameters were never set
        >>> caught[0].category is grf.GRFWarning
        True
    """


class NumericalError(RuntimeError):
    """The error for a computation that broke down although its arguments were valid.

    It is raised when a covariance matrix cannot be factorised, when a solver fails, or when a likelihood or a
    prediction is not finite. The message says what to change.

    Examples:
        >>> try:
        ...     grf.hutchinson(lambda columns: columns / 0, size=3)
        ... except grf.NumericalError as error:
        ...     print(error)
        The product with the matrix has NaN or inf. Check the matrix.
    """


class Advice(str):
    """A message that knows which of its words name arguments, so that the command line can put its flags there.

    `Advice("Set <decimal> to it.")` reads "Set decimal to it.", and `<key|words>` reads as its words. Add anything that
    a user has supplied with `+`, so that it cannot be taken for such a mark.
    """

    pieces: tuple[tuple[str, str | None], ...]  # Its words, in runs that each have the key of their mark or none

    def __new__(cls, *parts: str | tuple[str, str | None]) -> "Advice":
        pieces: list[tuple[str, str | None]] = []
        for part in parts:
            if isinstance(part, tuple):
                pieces.append(part)
            else:
                pieces += [(words or key or plain, key or None) for key, words, plain in _MARK.findall(part)]
        message = super().__new__(cls, "".join(words for words, _ in pieces))
        message.pieces = tuple(pieces)
        return message

    def __add__(self, other: str) -> "Advice":
        return Advice(*self.pieces, *pieces_of(other))

    def __radd__(self, other: str) -> "Advice":
        return Advice(*pieces_of(other), *self.pieces)


def pieces_of(message: object) -> tuple[tuple[str, str | None], ...]:
    """Return the `pieces` of any message, or of that of an error or a warning."""
    if isinstance(message, Exception) and len(message.args) == 1 and isinstance(message.args[0], Advice):
        message = message.args[0]
    return message.pieces if isinstance(message, Advice) else ((str(message), None),)


def warn(message: str) -> None:
    """Issue a `GRFWarning` that points at the caller's line rather than at ours."""
    packages = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(torch.__file__)
    inside = *(package + os.sep for package in packages), contextlib.__file__
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GRFWarning, stacklevel=level)


def check_count(name: str, value: object, least: int = 0) -> None:
    """Refuse anything but a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse anything but one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Refuse anything but a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive number; got {value!r}.")


def check_flag(name: str, value: object, optional: bool = False) -> None:
    """Refuse anything but `True` or `False`, or `None` too if the setting is `optional`."""
    if not (isinstance(value, bool) or (optional and value is None)):
        raise ValueError(f"{name} must be {'True, False or None' if optional else 'True or False'}; got {value!r}.")
