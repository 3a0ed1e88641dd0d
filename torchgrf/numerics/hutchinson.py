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
    """The result of `hutchinson`, which unpacks as a pair.

    Attributes:
        estimate: The estimate of the trace, as a scalar tensor. Gradients flow through it.
        standard_error: Its standard error, from the spread among the probes, as a scalar tensor without a gradient.
    """

    estimate: Tensor
    standard_error: Tensor


def hutchinson(matrix: Any, size: int | None = None, *, probes: int = 72, seed: int | None = 0) -> TraceEstimate:
    r"""Estimate the trace of a matrix from its products with random vectors.

    This is useful when you can multiply by a matrix $A$, but cannot afford to form it. With $S$ probe vectors $v_s$,
    whose entries are +1 or -1 at random,

    $$
    \operatorname{tr} A \approx \frac{1}{S} \sum_{s=1}^{S} v_s^\top A\, v_s.
    $$

    See Hutchinson, *A Stochastic Estimator of the Trace of the Influence Matrix for Laplacian Smoothing Splines*.

    Args:
        matrix: The matrix A, as an array `(n, n)`, a `LinearOperator`, or a function. A function is given float64
            columns `(n, probes)` on the CPU, and returns A times them.
        size: The number n of rows. It is needed only if `matrix` is a function.
        probes: The number S of random vectors, which is at least 2.
        seed: The seed of those vectors. With `None`, each call draws afresh.

    Returns:
        A `TraceEstimate`, which is a pair of the `estimate` and its `standard_error`.

    Examples:
        >>> estimate, standard_error = grf.hutchinson(lambda columns: 2 * columns, size=50)
        >>> estimate  # for a diagonal matrix it is exact
        tensor(100., dtype=torch.float64)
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
