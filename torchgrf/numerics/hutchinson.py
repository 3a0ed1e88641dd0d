"""Hutchinson's estimator of a trace."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from linear_operator import LinearOperator
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import NumericalError, check_count
from torchgrf.base.randomness import seeded_generator


class TraceEstimate(NamedTuple):
    """Two scalar tensors. Gradients flow through the `estimate`."""

    estimate: Tensor
    standard_error: Tensor


def hutchinson(matrix: Any, size: int | None = None, *, probes: int = 72, seed: int | None = 0) -> TraceEstimate:
    """Estimate the trace of A as the mean of v' A v over vectors v of random signs.

    Args:
        matrix: A as an array `(n, n)` or a `LinearOperator`, or a function from float64 columns `(n, probes)` on
            the CPU to A times them.
        size: n, which is needed for a function.
        probes: The number of vectors, at least 2.
        seed: `None` draws afresh.
    """
    check_count("probes", probes, 2)
    multiply: Callable[[Tensor], Any] = matrix
    if isinstance(matrix, LinearOperator) or not callable(matrix):
        matrix = matrix.double() if isinstance(matrix, LinearOperator) else as_tensor("matrix", matrix)
        size = matrix.shape[-1] if size is None and matrix.ndim else size
        if tuple(matrix.shape) != (size, size):
            raise ValueError(f"matrix must have shape ({size}, {size}); got {tuple(matrix.shape)}.")
        multiply = lambda columns: matrix @ columns.to(matrix.device)  # noqa: E731
    if size is None:
        raise ValueError("size, the matrix's number of rows, is needed when the matrix is a function.")
    check_count("size", size, 1)
    signs = (
        torch.randint(2, (size, probes), generator=seeded_generator(seed), dtype=torch.float64, device="cpu") * 2 - 1
    )
    product = as_tensor("The product", multiply(signs.clone()))
    if product.shape != signs.shape:
        raise ValueError(f"matrix must map shape {tuple(signs.shape)} to the same; it gave {tuple(product.shape)}.")
    samples = (signs.to(product.device) * product).sum(0)
    if not samples.isfinite().all():
        raise NumericalError("The product with the matrix has NaN or inf. Check the matrix.")
    return TraceEstimate(samples.mean(), samples.detach().std() / math.sqrt(probes))
