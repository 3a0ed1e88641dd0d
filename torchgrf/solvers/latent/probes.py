"""Random signs, and the variances of the latent field that are estimated from them."""

from typing import TypeVar

import numpy as np
from torch import Tensor

LEAST_SHARE = 0.05  # Of the plain estimate of a variance, that a correction must leave.

Values = TypeVar("Values", np.ndarray, Tensor)


def signs(key: tuple[int, ...], labels: np.ndarray, count: int) -> np.ndarray:
    """Return random signs `(u, count)` for the sites with these `labels` `(u,)`. More columns extend fewer."""
    words = np.random.default_rng(key).bit_generator.random_raw((count, len(labels) // 64 + 1))
    bits = np.unpackbits(words.astype("<u8").view(np.uint8), axis=1)
    return np.ascontiguousarray(bits.T)[labels] * 2.0 - 1.0


def white_pair(
    key: tuple[int, ...], labels: tuple[np.ndarray, np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two white arrays that `Precision.perturbation` takes, whose rows have these `labels`.

    They have `count` columns of signs. If that is as many as the rows of both or more, they have just so many that
    means over the columns are exact.
    """
    first, second = labels
    if count < (size := len(first) + len(second)):
        return signs((*key, 0), first, count), signs((*key, 1), second, count)
    exact = np.sqrt(size) * np.eye(size)
    return exact[: len(first)], exact[len(first) :]


def control_weight(squares: Values, products: Values, rough_squares: Values) -> Values:
    """Return how far to correct the mean `squares` of draws d = A^-1 b by the error in their mean `products` with r.

    Here r = (U'U)^-1 b, so the `products` have a known expectation. Where U is close to the factor of A, the weight
    is 1 and the estimate nearly exact. Where U is poor, the weight falls, and it is no worse than the `squares`.
    """
    return 2 * squares * products / (squares * rough_squares + products * products + 1e-300)


def controlled_variances(rough_variances: np.ndarray, draws: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Return the diagonal `(u,)` of A^-1 from that of (U'U)^-1, and from d and r `(u, c)` as in `control_weight`."""
    pairs = (draws, draws), (draws, rough), (rough, rough)
    squares, products, rough_squares = (np.einsum("uc,uc->u", *pair) / draws.shape[1] for pair in pairs)
    corrected = squares + control_weight(squares, products, rough_squares) * (rough_variances - products)
    return np.maximum(corrected, LEAST_SHARE * squares)
