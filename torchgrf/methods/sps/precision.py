"""Stage I for any covariance matrix: the graphical lasso with a weight for each entry."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import NumericalError, check_count, check_positive, warn
from torchgrf.kernels.metrics import is_symmetric
from torchgrf.methods.sps import admm
from torchgrf.numerics.memory import check_dense


@dataclass(frozen=True, eq=False)
class SparsePrecision:
    """The result of `sparse_precision`.

    Attributes:
        precision: The estimate, `(..., n, n)`, as a dense tensor that has exact zeros.
        covariance: Its inverse, `(..., n, n)`, to within the gap. It comes from the solver's dual solution, and is more
            accurate than what you would get by inverting `precision`.
        gap: The duality gap, which means that the objective at `precision` is at most this far above its minimum. For a
            batch it is a tensor with the batch's shape.
        iterations: The number of steps that were taken. For a batch it is a tensor with the batch's shape.
        converged: Whether every gap met the tolerance.
    """

    precision: Tensor
    covariance: Tensor
    gap: Any
    iterations: Any
    converged: bool


def sparse_precision(
    covariance: Any,
    penalty: Any,
    *,
    bounds: tuple[float, float] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 10_000,
    start: SparsePrecision | None = None,
) -> SparsePrecision:
    r"""Estimate a sparse inverse of a covariance matrix, by the graphical lasso with a weight for each entry.

    For the sample covariance $S$ and the penalties $W$, it finds

    $$
    \hat P = \arg\min_P\; \operatorname{tr}(S P) - \log \det P + \sum_{ij} W_{ij} \lvert P_{ij} \rvert.
    $$

    A zero in $\hat P$ says that two variables are independent given all the others. The solver is the alternating
    direction method of multipliers (ADMM), and the result is not differentiable. This is stage I of `SPS`. See Davanloo
    Tajbakhsh, Aybat and del Castillo, *On the Theoretical Guarantees for Parameter Estimation of Gaussian Random Field
    Models*.

    Args:
        covariance: A sample covariance, `(n, n)`, or a batch of them, `(..., n, n)`. It may be singular.
        penalty: One number for every entry, or symmetric weights, `(..., n, n)`. One number penalises the diagonal too,
            unlike in scikit-learn. Pass a matrix with a zero diagonal to leave that free.
        bounds: A lower and an upper limit on the eigenvalues of the result. The lower may be 0, and the upper infinite.
        tolerance: The solver stops when the objective is certain to be within this of its minimum.
        max_iterations: The largest number of steps to take. Reaching it gives a warning.
        start: An earlier result of the same shape to start from, such as that for a similar penalty.

    Returns:
        A `SparsePrecision`, with the `precision`, its inverse `covariance`, and how the solver ended.

    Examples:
        >>> covariance = [[1.0, 0.6, 0.3], [0.6, 1.0, 0.6], [0.3, 0.6, 1.0]]
        >>> grf.sparse_precision(covariance, penalty=0.15).precision != 0
        tensor([[ True,  True, False],
                [ True,  True,  True],
                [False,  True,  True]])
    """
    sample = as_tensor("covariance", covariance).detach()
    weights, bounds = as_tensor("penalty", penalty, sample.device).detach(), read_bounds(bounds)
    check_positive("tolerance", tolerance)
    check_count("max_iterations", max_iterations, 1)
    if not sample.numel() or not is_symmetric(sample) or (sample.diagonal(dim1=-2, dim2=-1) < 0).any():
        raise ValueError(
            f"covariance must be finite and symmetric, (n, n) or (..., n, n), with no negative variance; the one of "
            f"shape {tuple(sample.shape)} is not. From data (N, n), compute it as data.T @ data / N."
        )
    fits = not weights.ndim or (
        weights.shape[-2:] == sample.shape[-2:] and weights.shape[:-2] in ((), sample.shape[:-2])
    )
    if not fits or not is_symmetric(weights := weights.expand_as(sample)) or (weights < 0).any():
        raise ValueError(
            f"penalty must be one number or symmetric weights {tuple(sample.shape)}, finite and not negative; got "
            f"shape {tuple(weights.shape)} with least entry {weights.min():g}."
        )
    if start is not None and not (isinstance(start, SparsePrecision) and start.precision.shape == sample.shape):
        raise ValueError(f"start must be an earlier result of sparse_precision, with shape {tuple(sample.shape)}.")
    shape, size = sample.shape, sample.shape[-1]
    check_dense("sparse_precision", size, admm.MATRICES * shape[:-2].numel(), "Solve fewer or smaller blocks at once.")
    sample, weights = ((matrix + matrix.mT).reshape(-1, size, size) / 2 for matrix in (sample, weights))
    if bounds is None or bounds[1] == math.inf:
        _check_solvable(sample, weights)
    warm = None if start is None else [each.reshape(sample.shape) for each in (start.precision, start.covariance)]
    found = admm.solve(sample, weights, bounds, tolerance, max_iterations, warm)
    if not found.gap.isfinite().all():
        raise NumericalError(
            f"No solution was certified in max_iterations={max_iterations}. There is none if covariance is indefinite "
            "by more than the penalty can make up; raise the penalty or max_iterations, or give an upper bound."
        )
    if not (converged := bool((found.gap <= tolerance).all())):
        warn(
            f"sparse_precision reached max_iterations={max_iterations} at a duality gap of {found.gap.max():.3g}. "
            "Raise that or tolerance, or pass the result as start to go on."
        )
    gap, iterations = (each.reshape(shape[:-2]) if len(shape) > 2 else each.item() for each in found[-2:])
    return SparsePrecision(found.precision.reshape(shape), found.covariance.reshape(shape), gap, iterations, converged)


def read_bounds(bounds: Any) -> admm.Bounds:
    """Checked limits on eigenvalues, or `None` if they limit nothing."""
    if bounds is None:
        return None
    values = as_tensor("bounds", bounds)
    if values.shape != (2,) or not (0 <= values[0] <= values[1] and values[0] < math.inf and values[1] > 0):
        raise ValueError(f"bounds must be (a, b) with 0 <= a <= b; use 0 or math.inf for no limit. Got {bounds!r}.")
    low, high = values.tolist()
    return None if (low, high) == (0, math.inf) else (low, high)


def _check_solvable(sample: Tensor, weights: Tensor) -> None:
    """Refuse the plain cases in which the objective has no minimum."""
    variance, unpenalised = (sample + weights).diagonal(dim1=1, dim2=2), ~weights.flatten(1).any(1)
    scale = variance[unpenalised].rsqrt()
    if (
        not variance.all()
        or (torch.linalg.eigvalsh(sample[unpenalised] * scale[:, :, None] * scale[:, None]) < 1e-13).any()
    ):
        raise ValueError(
            "covariance is singular where the penalty is zero, so the precision would be infinite. Give a positive "
            "penalty, on the diagonal too, or an upper bound."
        )
