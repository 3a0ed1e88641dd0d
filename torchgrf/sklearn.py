"""scikit-learn estimators. They need `pip install torchgrf[sklearn]`."""

import copy
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.special import softmax

from torchgrf.base.arrays import as_tensor
from torchgrf.base.compiling import as_array
from torchgrf.base.frames import column_labels, to_array
from torchgrf.base.limits import check_limit
from torchgrf.base.tasks import in_order_of
from torchgrf.fitting.fit import fit
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.separable import for_outputs
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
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
            X: The features, `(n, d)`, with at least two rows. Dates and times count as days, as in `torchgrf.fit`.
            y: The targets, `(n,)` or `(n, p)`. With several outputs, NaN marks a missing value.

        Returns:
            The estimator itself.
        """
        X = _features(self, X, training=True)
        values = _targets(y)
        if len(X) != len(values):
            raise ValueError(f"X has {len(X)} rows, but y has {len(values)}. Give y one row for each.")
        kernel, mean, noise = copy.deepcopy((self.kernel, self.mean, self.noise))
        kernel = Matern(1.5, metric="diagonal") if kernel is None else kernel
        field = RandomField(for_outputs(kernel, self.n_features_in_, values[0].size, self.rank), mean, noise)
        self.posterior_ = fit(field, X, y if column_labels(y) else values, self.method, progress=False)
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
        X = _features(self, X)
        if not return_std and self.posterior_.field.likelihood is None:
            return as_array(self.posterior_.predict_mean(X, joint=False))
        found = self.posterior_.predict(X, noise=True, joint=False)
        return (as_array(found.mean), as_array(found.stddev)) if return_std else as_array(found.mean)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², averaged over the outputs.

        Args:
            X: The features, `(k, d)`.
            y: The true values, `(k,)` or `(k, p)`. Each output is scored on the rows where it is not NaN, and the
                columns of a frame are matched to those of the training `y` by name.
            sample_weight: The weight of each row, `(k,)`.

        Returns:
            The score, which is 1 for a perfect prediction, and 0 for one that is no better than a constant.
        """
        found = np.asarray(self.predict(X))
        truth = _targets(in_order_of("y", y, self.posterior_._labels()), scoring=True)
        truth, found = (part.reshape(len(part), -1) for part in (truth, found))
        seen = ~np.isnan(truth)
        if seen.all() or truth.shape != found.shape:
            return r2_score(truth, found, sample_weight=sample_weight)
        weights = np.ones(len(truth)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(truth[rows, output], found[rows, output], sample_weight=weights[rows])
            for output, rows in enumerate(seen.T)
            if rows.sum() > 1
        ]
        if not scores:
            raise ValueError("R² needs two values of some output, but y has fewer. Score more rows.")
        return float(np.mean(scores))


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
        X, y = _features(self, X, training=True), _classes(y)
        check_consistent_length(X, y)
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class only, {classes[0]}. Add rows of another.")
        check_limit("y", len(classes), "classes", "If it holds amounts, use GRFRegressor.")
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
        X = _features(self, X)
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


def _features(estimator: BaseEstimator, X: Any, training: bool = False) -> Any:
    """Check `X`. Frames, times and masks are left for `fit` to read, since scikit-learn would misread some of them."""
    is_special = isinstance(X, np.ndarray) and X.ndim == 2 and (X.dtype.kind in "mM" or np.ma.is_masked(X))
    if not (is_special or column_labels(X)):
        return validate_data(estimator, X, reset=training, dtype=np.float64, ensure_min_samples=2 if training else 1)
    if training and len(X) < 2:
        raise ValueError(f"X has {len(X)} sample(s), but a fit needs at least 2.")
    return validate_data(estimator, X, reset=training, skip_check_array=True)


def _targets(y: Any, scoring: bool = False) -> np.ndarray:
    """Return the values `y`, `(n,)` or `(n, p)`. Unless they are for `scoring`, only several outputs may have gaps."""
    _check_given(y)
    if column_labels(y) or np.ma.is_masked(array := to_array(y)) or array.dtype.kind in "mM":
        y = as_array(as_tensor("y", y))
    finite = "allow-nan" if scoring or np.asarray(y).shape[1:] > (1,) else True
    return check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite=finite, input_name="y")


def _classes(y: Any) -> np.ndarray:
    """Return the labels `y`, `(n,)`."""
    _check_given(y)
    if np.ma.is_masked(labels := to_array(y)):
        raise ValueError("y has missing labels. Fill them in, or drop those rows.")
    return check_array(column_or_1d(np.asarray(labels), warn=True), dtype=None, ensure_2d=False, input_name="y")


def _check_given(y: Any) -> None:
    if y is None:  # scikit-learn's checks look for these words.
        raise ValueError("The estimator requires y to be passed, but the target y is None.")
