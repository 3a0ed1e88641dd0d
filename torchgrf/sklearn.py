"""scikit-learn estimators. They need `pip install torchgrf[sklearn]`."""

import copy
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.special import softmax

from torchgrf.base.compiling import as_array
from torchgrf.fitting.fit import fit
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.separable import for_outputs
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchgrf.sklearn needs scikit-learn 1.6 or newer: pip install 'torchgrf[sklearn]'.") from error

__all__ = ["GRFClassifier", "GRFRegressor"]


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


class GRFClassifier(ClassifierMixin, BaseEstimator):
    """Classification by `torchgrf.fit` with a Bernoulli likelihood. X needs no scaling, and labels may be of any kind.

    With more than two classes, each gets a field of its own against the rest, and their probabilities are normalised.

    Args:
        kernel: If `None`, `Matern(1.5, metric="diagonal")`.
        mean: As for `RandomField`.
        method: A `VariationalVecchia`, or `None` for its defaults.

    Attributes:
        classes_: The labels, in sorted order.
        posteriors_: What `fit` returned for each class, or with two classes for the second alone.
    """

    def __init__(self, kernel: Kernel | None = None, *, mean: Any = "constant", method: Method | None = None) -> None:
        self.kernel = kernel
        self.mean = mean
        self.method = method

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to `X` `(n, d)` and the labels `y` `(n,)`."""
        X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class only, {classes[0]}. Add rows of another.")
        posteriors = []
        for number in range(len(classes)) if len(classes) > 2 else [1]:
            field = RandomField(*copy.deepcopy((self.kernel, self.mean)), likelihood="bernoulli")
            posteriors.append(fit(field, X, numbers == number, self.method, progress=False))
        self.classes_, self.posteriors_ = classes, posteriors
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability `(k, classes)` of each of `classes_` at `X` `(k, d)`."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        found = [posterior.predict(X, noise=True, joint=False) for posterior in self.posteriors_]
        ones = torch.ones_like(found[0].mean)
        logs = [found[0].log_prob(0 * ones)] if len(found) == 1 else []
        return softmax(as_array(torch.stack([*logs, *(each.log_prob(ones) for each in found)], dim=1)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable label `(k,)` at `X` `(k, d)`."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
