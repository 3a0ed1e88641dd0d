"""A scikit-learn estimator. It needs `pip install torchgrf[sklearn]`."""

import copy
from typing import Any, Self

import numpy as np
from gpytorch.kernels import Kernel

from torchgrf.base.compiling import as_array
from torchgrf.fitting.fit import fit
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.separable import for_outputs
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchgrf.sklearn needs scikit-learn 1.6 or newer: pip install 'torchgrf[sklearn]'.") from error

__all__ = ["GRFRegressor"]


class GRFRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Regression by `torchgrf.fit`. Neither X nor y needs scaling, and the arguments are never changed.

    Args:
        kernel: If `None`, `Matern(1.5, metric="diagonal")`. One with a single output is shared by the columns of y,
            with a covariance between them.
        mean, noise: As for `RandomField`.
        method: As for `fit`.
        rank: That of the covariance between outputs. If `None`, it is full for up to ten outputs, and 5 beyond.

    Attributes:
        posterior_: What `fit` returned, with the fitted field and a `summary`.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        mean: Any = "constant",
        noise: Any = "nugget",
        method: Method | None = None,
        rank: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.mean = mean
        self.noise = noise
        self.method = method
        self.rank = rank

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to `X` `(n, d)` and `y` `(n,)` or `(n, p)`. With several outputs, NaN in `y` is a missing value."""
        gaps = y is not None and np.asarray(y).shape[1:] > (1,)
        targets = {"dtype": np.float64, "ensure_2d": False, "ensure_all_finite": "allow-nan" if gaps else True}
        X, y = validate_data(self, X, y, validate_separately=({"dtype": np.float64, "ensure_min_samples": 2}, targets))
        if len(X) != len(y):
            raise ValueError(f"X has {len(X)} rows, but y has {len(y)}. Give y one row for each.")
        kernel, mean, noise = copy.deepcopy((self.kernel, self.mean, self.noise))
        kernel = Matern(1.5, metric="diagonal") if kernel is None else kernel
        field = RandomField(for_outputs(kernel, X.shape[1], y.size // len(y), self.rank), mean, noise)
        self.posterior_ = fit(field, X, y, self.method, progress=False)
        return self

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the means `(k,)` or `(k, p)` at `X` `(k, d)`.

        With `return_std`, also return the standard deviations of new observations there, in the same shape.
        """
        check_is_fitted(self)
        found = self.posterior_.predict(validate_data(self, X, reset=False, dtype=np.float64), noise=True, joint=False)
        return (as_array(found.mean), as_array(found.stddev)) if return_std else as_array(found.mean)
