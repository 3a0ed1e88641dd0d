"""The one jitter policy: none unless needed, relative to the kernel's variance, capped, and reported."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError, warn

T = TypeVar("T")

LADDER = (0.0, 1e-10, 1e-8, 1e-6)
LEAST_PIVOT = 1e-11  # Relative to its diagonal entry. Below this, rounding decides the log-likelihood.
# Noise-free new points may coincide with data or with each other, so prediction always gives them a trace.
PREDICTION_FLOOR = 1e-12
LEAST_PREDICTION_PIVOT = 1e-13


class SingularError(NumericalError):
    """A covariance that more jitter might repair."""


def check_pivots(worst: float, least: float) -> None:
    """Refuse a factorisation whose `worst` relative pivot is below `least`, or NaN."""
    if not worst >= least:
        raise SingularError("The covariance is singular to working precision.")


def checked_cholesky(matrix: Tensor, least_pivot: float) -> Tensor:
    """Return the lower Cholesky factor of `matrix` `(..., n, n)`, or a `SingularError`."""
    if not matrix.numel():
        return torch.linalg.cholesky_ex(matrix).L
    factor, worst = unchecked_cholesky(matrix)
    check_pivots(worst.min().item(), least_pivot)
    return factor


def unchecked_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factor of `matrix` `(..., n, n)`, and its worst relative pivot `(...)`, which is -1 if it failed."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    pivots = factor.detach().diagonal(dim1=-2, dim2=-1).square() / matrix.detach().diagonal(dim1=-2, dim2=-1)
    return factor, pivots.amin(-1).masked_fill(failed != 0, -1.0)


def with_jitter(attempt: Callable[[float], T], least: float = 0.0) -> tuple[T, float]:
    """Return the result of `attempt` at the first jitter from `least` upwards that works, and that jitter."""
    for jitter in LADDER:
        if jitter >= least:
            try:
                return attempt(jitter), jitter
            except SingularError:
                continue
    raise NumericalError(
        f"The covariance is not positive definite, even with jitter of {LADDER[-1]:g} times the variance. "
        "Check that the kernel is valid and its parameters finite, or give the field a nugget."
    )


def describe_jitter(jitter: float) -> str:
    """Return what to tell the user about a jitter that was needed."""
    return (
        f"The covariance was singular to working precision, so {jitter:g} times the kernel's variance was "
        "added to its diagonal. A nugget or a rougher kernel avoids this."
    )


def warn_of_jitter(jitter: float, reported: float = 0.0) -> None:
    """Warn if `jitter` is more than the amount that has been `reported` to the user already."""
    if jitter > reported:
        warn(describe_jitter(jitter))
