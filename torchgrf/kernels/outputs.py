"""What kernels with several outputs share: a covariance between those that is always valid."""

import math
from typing import Any, ClassVar

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from torchgrf.base.compiling import as_array
from torchgrf.base.parameters import HasVariance, resize
from torchgrf.base.roles import Role
from torchgrf.kernels.radial import factor_to_shear, positive_definite, shear_to_factor

_TILT = 0.1  # The size of the loadings at the start. At zero they would have no gradient.
_LEAST_ROOM = 1e-8  # Of 1 less a squared correlation, below which finite differences cannot find its error.
_NEARLY_ONE = 0.995  # A correlation below this keeps its error, however wide its interval.
_WIDEST_Z = 2.0  # The error of Fisher's z, above which an interval says nothing.


def _correlation_limits(value: Tensor, steps: Tensor) -> Tensor:
    # Fisher's z, off the diagonal. An entry without an error gets no limits.
    takes_steps = (value.abs() < 1 - 1e-12) | steps.isnan()
    return torch.where(takes_steps, (value.atanh() + steps / (1 - value.square())).tanh(), value)


def _correlation_at_boundary(value: Tensor, error: Tensor) -> Tensor:
    """Mark the correlations `(p, p)` that are 1 or -1 to within rounding, or nearly so and within their `error`."""
    room = 1 - value.square()  # The error of Fisher's z is `error / room`.
    indistinguishable = (value.abs() > _NEARLY_ONE) & (error > _WIDEST_Z * room)
    return ((room < _LEAST_ROOM) | indistinguishable).fill_diagonal_(False)


class HasOutputs(HasVariance):
    """A module with a `variance` `(p,)` for each of its `outputs`, and a correlation between them.

    With a `rank`, each output has a raw row of loadings and then the logarithm of the size of its own part. Only the
    row's direction matters.
    """

    outputs: int
    rank: int | None = None
    parameter_roles: ClassVar = {
        "raw_output_correlation": Role(
            first_diagonal=1, limits=_correlation_limits, at_boundary=_correlation_at_boundary
        )
    }

    def _register_outputs(self, outputs: int, rank: int | None = None) -> None:
        self.outputs, self.rank = int(outputs), None if rank is None else int(rank)
        shape = (outputs * (outputs - 1) // 2,) if rank is None else (outputs, rank + 1)
        resize(self.raw_variance, (outputs,))
        with torch.inference_mode(False):
            self.raw_output_correlation = nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def _ceiling(self) -> Tensor | float:
        """The largest correlation `(p, p)` that each pair of outputs can have."""
        return 1.0

    def output_root(self) -> Tensor:
        """Return a root `(p, q)` of `output_covariance`, before any ceiling on the correlations.

        It is the Cholesky factor, or with a rank, W beside the square root of the diagonal.
        """
        raw = self.raw_output_correlation
        if self.rank is None:
            return self.variance.sqrt()[:, None] * shear_to_factor(raw, self.outputs)
        rows = torch.cat([raw[:, :-1] + self._tilt(), raw[:, -1].exp().diag()], dim=1)
        return self.variance.sqrt()[:, None] * rows / rows.norm(dim=1, keepdim=True)

    def _tilt(self) -> Tensor:
        raw = self.raw_output_correlation
        places, waves = (torch.arange(size).to(raw) for size in (self.outputs, raw.shape[1] - 1))
        return _TILT * (math.pi * (places[:, None] + 0.5) * waves / self.outputs).cos()

    @torch.no_grad()
    def set_factors(self, loadings: Tensor, diagonal: Tensor) -> None:
        """Set the correlation of a kernel with a rank to that of `loadings` `(p, rank)` and a `diagonal` `(p,)`."""
        size = (loadings.square().sum(1) + diagonal).sqrt()
        self.raw_output_correlation[:, :-1] = loadings / size[:, None] - self._tilt()
        self.raw_output_correlation[:, -1] = (diagonal.sqrt() / size).log()

    def _set_low_rank(self, matrix: Tensor, rank: int) -> None:
        scale = matrix.diagonal().rsqrt()
        correlation = matrix * scale.outer(scale)
        loadings, diagonal = (
            matrix.new_tensor(part) for part in factor_model(as_array(correlation), rank, 1e-12, 5000)
        )
        if (misfit := (loadings @ loadings.T + diagonal.diag() - correlation).abs().max()) > 1e-5:
            raise ValueError(
                f"output_covariance is not of rank {rank} plus a diagonal: the closest such matrix misses a "
                f"correlation by {misfit:.2g}. Raise rank, or leave it out."
            )
        self.variance = matrix.diagonal()
        self.set_factors(loadings, diagonal)

    @property
    def output_covariance(self) -> Tensor:
        """The covariance `(p, p)` between the outputs at one site. Assign a positive definite matrix to set it."""
        root = self.output_root()
        return root @ root.T * self._ceiling()

    @output_covariance.setter
    def output_covariance(self, value: Any) -> None:
        matrix = positive_definite("output_covariance", value).to(self.raw_variance.device)
        if matrix.shape != (self.outputs, self.outputs):
            raise ValueError(f"output_covariance must be {self.outputs} x {self.outputs}; got {tuple(matrix.shape)}.")
        if self.rank is not None:
            self._set_low_rank(matrix, self.rank)
            return
        with torch.no_grad():
            factor, failed = torch.linalg.cholesky_ex(matrix / self._ceiling())
            if failed:
                raise ValueError(
                    "output_covariance has stronger correlations than outputs of such different smoothness can have. "
                    "Weaken them, or bring the values of nu closer together."
                )
            self.variance = matrix.diagonal()
            self.raw_output_correlation.copy_(factor_to_shear(factor))

    @property
    def output_correlation(self) -> Tensor:
        """The correlation `(p, p)` between the outputs at one site."""
        scale = self.variance.rsqrt()
        return self.output_covariance * scale.outer(scale)


def factor_model(correlation: np.ndarray, rank: int, least: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return W `(p, rank)` and the diagonal `(p,)`, which is at `least`, that come closest to `correlation`."""

    def loadings(diagonal: np.ndarray) -> np.ndarray:
        values, axes = np.linalg.eigh(correlation - np.diag(diagonal))
        return (axes * np.sqrt(values.clip(0)))[:, : -rank - 1 : -1].copy()

    def misfit(diagonal: np.ndarray) -> tuple[float, np.ndarray]:
        factor = loadings(diagonal)
        left = correlation - np.diag(diagonal) - factor @ factor.T
        return np.square(left).sum() / 2, -left.diagonal()

    start = np.full(len(correlation), np.clip(np.linalg.eigvalsh(correlation)[0] / 2, least, 1.0))
    options = {"maxiter": steps, "ftol": 0.0, "gtol": 1e-14}
    diagonal = scipy.optimize.minimize(
        misfit, start, jac=True, method="L-BFGS-B", bounds=[(least, 1.0)], options=options
    ).x
    return loadings(diagonal), diagonal
