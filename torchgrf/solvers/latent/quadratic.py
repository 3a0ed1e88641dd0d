"""Products of innovations summed over many columns, with their gradient, in one pass over the columns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array, compiled, in_threads, refuse_second_derivative
from torchgrf.numerics.simd import LANES, load, splat, store, total, vectors


def side_by_side(*parts: np.ndarray) -> np.ndarray:
    """The columns of `parts`, each `(n, c)`, followed by zeros up to a whole number of vectors."""
    spare = -sum(part.shape[1] for part in parts) % LANES
    return np.ascontiguousarray(np.concatenate([*parts, np.zeros((len(parts[0]), spare))], axis=1))


def innovation_products(index: np.ndarray, weights: Tensor, left: np.ndarray, right: np.ndarray) -> Tensor:
    """Row sums `(t,)` of (B left) * (B right), for arrays from `side_by_side`; differentiable in `weights`."""
    return _Products.apply(index, weights.cpu(), left, right).to(weights.device)


class _Products(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, index: np.ndarray, weights: Tensor, left: np.ndarray, right: np.ndarray) -> Tensor:
        rows, sums, slopes = as_array(weights), np.empty(len(index)), np.zeros(weights.shape)

        def task(start: int, stop: int) -> None:
            part = slice(start, stop)
            for a, b, share in [(left, left, 2.0)] if left is right else [(left, right, 1.0), (right, left, 1.0)]:
                _accumulate(index[part], rows[part], a, b, share, sums[part], slopes[part])

        in_threads(task, len(index), index.shape[1] * left.shape[1] // 2)
        ctx.slopes = torch.from_numpy(slopes)
        return torch.from_numpy(sums)

    @staticmethod
    def backward(ctx: Any, by_sums: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        return None, by_sums[:, None] * ctx.slopes, None, None


@compiled
def _accumulate(
    index: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    share: float,
    sums: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Set `sums`, and add `share` times their derivative through `right` to `slopes`."""
    count, width = weights.shape[1], left.shape[1] // LANES
    innovation = vectors(width)
    for term in range(len(index)):
        own = index[term, count] * width
        for part in range(width):
            store(innovation, part, load(left, own + part))
        for j in range(count):
            start, weight = max(index[term, j], 0) * width, weights[term, j]  # Padding has weight zero.
            for part in range(width):
                store(innovation, part, load(innovation, part) - weight * load(left, start + part))
        # Forming the second innovation too, rather than summing the products below, avoids their cancellation.
        product = splat(0.0)
        for part in range(width):
            other = load(innovation, part)
            if share == 1.0:
                other = load(right, own + part)
                for j in range(count):
                    other -= weights[term, j] * load(right, max(index[term, j], 0) * width + part)
            product += other * load(innovation, part)
        sums[term] = total(product)
        for j in range(count):
            if index[term, j] >= 0:
                start, product = index[term, j] * width, splat(0.0)
                for part in range(width):
                    product += load(innovation, part) * load(right, start + part)
                slopes[term, j] -= share * total(product)
