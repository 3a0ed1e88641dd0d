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
    """A scikit-learn regressor that fits a Gaussian random field with `torchgrf.fit`.

    Neither `X` nor `y` needs scaling. The columns of a two-dimensional `y` are modelled as correlated outputs. The fit
    works on copies, so the arguments are never changed. To search over a kernel's settings, list whole kernels under
    `"kernel"`.

    Args:
        kernel: The covariance kernel. If `None`, it is `Matern(1.5, metric="diagonal")`. A kernel with a single output
            is shared by the columns of `y`, with a learned covariance between them.
        mean: `"zero"`, `"constant"`, `"linear"` or a module, as in `RandomField`.
        noise: `"nugget"`, a module that gives variances, or `None`, as in `RandomField`.
        method: How to fit and predict. If `None`, it is chosen as in `torchgrf.fit`.
        rank: The rank of the covariance between outputs, as in `Separable`. If `None`, it is full for up to ten
            outputs, and 5 for more.

    Attributes:
        posterior_ (Posterior): What `torchgrf.fit` returned, which has the fitted `field` and a `summary`.

    Examples:
        >>> from torchgrf.sklearn import GRFRegressor
        >>> X = torch.linspace(0, 1, 30)[:, None]
        >>> y = torch.sin(6 * X[:, 0]) + 0.1 * torch.randn(30)
        >>> model = GRFRegressor().fit(X.numpy(), y.numpy())
        >>> mean, stddev = model.predict([[0.25], [0.75]], return_std=True)
        >>> mean.round()
        array([ 1., -1.])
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
        """Fit the field to the data.

        Args:
            X: The features, `(n, d)`, with at least two rows.
            y: The targets, `(n,)` or `(n, p)`. With several outputs, NaN marks a missing value.

        Returns:
            The estimator itself.
        """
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
        """Predict the targets. Each row's result does not depend on the other rows.

        Args:
            X: The features, `(k, d)`.
            return_std: Whether to return the standard deviations of new observations too, noise included.

        Returns:
            The means, `(k,)` or `(k, p)`. With `return_std`, a pair of those and the standard deviations in the same
                shape.
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        if not return_std and self.posterior_.field.likelihood is None:
            return as_array(self.posterior_.predict_mean(X, joint=False))
        found = self.posterior_.predict(X, noise=True, joint=False)
        return (as_array(found.mean), as_array(found.stddev)) if return_std else as_array(found.mean)


class GRFClassifier(ClassifierMixin, BaseEstimator):
    r"""A scikit-learn classifier that fits a latent Gaussian random field with a Bernoulli likelihood.

    With two classes, the second has the probability $\operatorname{sigmoid}(f(x))$, averaged over the posterior of the
    latent field $f$. With more classes, each gets a field of its own against all the rest, and their probabilities are
    normalised to sum to one. `X` needs no scaling, and the labels may be of any kind.

    Args:
        kernel: The covariance kernel of the latent field. If `None`, it is `Matern(1.5, metric="diagonal")`.
        mean: `"zero"`, `"constant"`, `"linear"` or a module, as in `RandomField`.
        method: A `VariationalVecchia`, or `None` for one with its default settings.

    Attributes:
        classes_ (ndarray): The labels, in sorted order.
        posteriors_ (list): What `torchgrf.fit` returned for each class, or with two classes for the second alone.

    Examples:
        >>> from torchgrf.sklearn import GRFClassifier
        >>> X = torch.linspace(0, 1, 60)[:, None]
        >>> labels = ["wet" if value > 0 else "dry" for value in torch.sin(6 * X[:, 0]) + 0.5 * torch.randn(60)]
        >>> model = GRFClassifier().fit(X.numpy(), labels)
        >>> model.predict([[0.25], [0.75]]).tolist()
        ['wet', 'dry']
        >>> model.predict_proba([[0.25], [0.5], [0.75]]).shape
        (3, 2)
    """

    def __init__(self, kernel: Kernel | None = None, *, mean: Any = "constant", method: Method | None = None) -> None:
        self.kernel = kernel
        self.mean = mean
        self.method = method

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a latent field for each class, or a single one for two classes.

        Args:
            X: The features, `(n, d)`.
            y: The labels, `(n,)`, of at least two classes.

        Returns:
            The estimator itself.
        """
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
        """Predict the probability of each class.

        Args:
            X: The features, `(k, d)`.

        Returns:
            The probabilities, `(k, classes)`, with the columns in the order of `classes_`.
        """
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        found = [posterior.predict(X, noise=True, joint=False) for posterior in self.posteriors_]
        ones = torch.ones_like(found[0].mean)
        logs = [found[0].log_prob(0 * ones)] if len(found) == 1 else []
        return softmax(as_array(torch.stack([*logs, *(each.log_prob(ones) for each in found)], dim=1)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable class.

        Args:
            X: The features, `(k, d)`.

        Returns:
            The labels, `(k,)`.
        """
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
