"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

_MEMORY = 5
_WORSE = 1.5  # The growth of the residual at which the past is forgotten, and steps are damped.
_LEAST_DAMPING = 1 / 16


class Anderson:
    """Extrapolates from the last few points and their residuals.

    See Walker and Ni, Anderson Acceleration for Fixed-Point Iterations. It avoids BLAS, whose idle threads spin.
    """

    def __init__(self) -> None:
        self.past: list[tuple[np.ndarray, np.ndarray]] = []
        self.damping = 1.0

    def step(self, point: np.ndarray, residual: np.ndarray, weights: np.ndarray, is_near: bool) -> np.ndarray:
        """Return the step to take from `point`, where the plain one is `residual`. All are `(n,)`.

        The `weights` put the entries of a residual on one scale. Unless the point `is_near` the fixed one, the
        iteration is too far from linear to extrapolate.
        """
        scaled = weights * residual
        if self.past and np.square(scaled).sum() > _WORSE**2 * np.square(weights * self.past[-1][1]).sum():
            self.past, self.damping = [], max(self.damping / 2, _LEAST_DAMPING)
        else:
            self.damping = min(1.0, 1.2 * self.damping)
        step = self.damping * residual
        self.past = self.past if is_near else []
        if self.past:
            changes = np.stack([weights * (residual - old) for _, old in self.past])
            products = np.einsum("in,jn->ij", changes, changes)
            shares = np.linalg.lstsq(products, np.einsum("in,n->i", changes, scaled), rcond=1e-10)[0]
            for share, (old_point, old) in zip(shares, self.past, strict=True):
                step -= share * (point - old_point + self.damping * (residual - old))
        # While residuals grow, as on the way to a distant point, extrapolation leads back to where they were small.
        if (weights * step * scaled).sum() <= 0:
            self.past, step = [], self.damping * residual
        self.past = [*self.past, (point, residual)][-_MEMORY:]
        return step
