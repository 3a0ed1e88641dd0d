"""scikit-learn estimators. They need `pip install torchgrf[sklearn]`."""

import copy
from typing import Any, Literal, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.sparse import issparse
from scipy.special import softmax

from torchgrf.base.arrays import as_tensor
from torchgrf.base.classes import Memberships
from torchgrf.base.compiling import as_array
from torchgrf.base.frames import column_labels, to_array
from torchgrf.base.limits import check_limit
from torchgrf.base.tasks import in_order_of, plain_label
from torchgrf.data.extras import RawData
from torchgrf.fitting.choosing import automatic_field, has_correlated_noise
from torchgrf.fitting.fit import fit, read_training_data
from torchgrf.fitting.weighted import fit_weighted
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.separable import for_outputs
from torchgrf.model.encoding import Encoding
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.discrete import WeightedBernoulli
from torchgrf.model.noise import Nugget
from torchgrf.protocol.method import Method
from torchgrf.results.posterior import Posterior

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import _safe_indexing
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
_MOST_DISTINCT = 0.8  # The share of the rows, up to which exact copies count as weights.


class GRFRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that fits a Gaussian random field with `torchgrf.fit`.

    Neither `X` nor `y` needs scaling, and a frame may have text, categories, dates and gaps. The columns of a
    two-dimensional `y` are modelled as correlated outputs. The fit works on copies, so the arguments are never changed.
    To search over a kernel's settings, list whole kernels under `"kernel"`.

    Args:
        kernel: The covariance kernel, or `"auto"` to choose it from the data as `RandomField` does. If `None`, it is
            `Matern(1.5, metric="diagonal")`. A kernel with a single output is shared by the columns of `y`, with a
            learned covariance between them.
        mean: `"zero"`, `"constant"`, `"linear"` or a module, as in `RandomField`.
        noise: `"nugget"`, a module that gives variances, or `None`, as in `RandomField`. A likelihood that is not
            Gaussian has noise of its own, and gets a nugget only if you pass a `Nugget`. Without a `method`, `"nugget"`
            gives way to `"correlated"` if the errors of several outputs plainly go together.
        likelihood: The distribution of the targets, such as `"poisson"` or `"student_t"`, as in `RandomField`. It
            may be a list with one for each column of `y`, or a dict by their names.
        method: How to fit and predict. If `None`, it is chosen as in `torchgrf.fit`.
        rank: The rank of the covariance between outputs, as in `Separable`. If `None`, it is full for up to ten
            outputs, and 5 for more, unless `"auto"` chooses it.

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

    likelihood: Any = "gaussian"  # Older pickles have neither of these.
    _noise_variance: Any = None  # After a weighted fit, that of a row of average weight

    def __init__(
        self,
        kernel: Kernel | Literal["auto"] | None = None,
        *,
        mean: Any = "constant",
        noise: Any = "nugget",
        method: Method | None = None,
        rank: int | None = None,
        likelihood: Any = "gaussian",
    ) -> None:
        self.likelihood = likelihood
        self.kernel = kernel
        self.mean = mean
        self.noise = noise
        self.method = method
        self.rank = rank

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the field to the data.

        Args:
            X: The features, `(n, d)`, with at least two rows. A sparse matrix is made dense.
            y: The targets, `(n,)` or `(n, p)`. With several outputs, NaN marks a missing value.
            sample_weight: The weight of each row, `(n,)`, which divides its noise variance. Only their ratios matter,
                and a row of weight 0 is left out. It needs Gaussian values and a nugget.

        Returns:
            The estimator itself.
        """
        X = _features(self, X, training=True)
        values = _targets(y)
        if len(X) != len(values):
            raise ValueError(f"X has {len(X)} rows, but y has {len(values)}. Give y one row for each.")
        if isinstance(self.likelihood, str) and self.likelihood == "categorical":
            raise ValueError("A regressor has no classes. Use GRFClassifier.")
        kernel, mean, noise, likelihood = copy.deepcopy((self.kernel, self.mean, self.noise, self.likelihood))
        noise = "auto" if noise == "nugget" else noise
        kernel = Matern(1.5, metric="diagonal") if kernel is None else kernel
        if isinstance(kernel, str) and kernel == "auto":
            field = automatic_field(self.rank, mean=mean, noise=noise, likelihood=likelihood)
        else:
            kernel = for_outputs(kernel, self.n_features_in_, values[0].size, self.rank)
            field = RandomField(kernel, mean, noise, likelihood=likelihood)
        takes_weights = field.likelihood is None and type(field.noise) is Nugget
        X, y, weights = _weighted_rows(X, y if column_labels(y) else values, sample_weight, takes_weights)
        if weights is None or not np.ptp(weights):
            if noise == "auto" and self.method is None and field.outputs > 1 and field.automatic is None:
                twin = copy.deepcopy(field)
                if has_correlated_noise(twin, read_training_data(twin, RawData(X, y))[0]):
                    field = RandomField(kernel, mean, "correlated")
            self.posterior_, self._noise_variance = fit(field, X, y, self.method, progress=False), None
        elif takes_weights:
            self.posterior_, self._noise_variance = fit_weighted(field, X, y, weights, self.method)
        else:
            raise ValueError(
                "sample_weight needs likelihood='gaussian' and noise='nugget'. Leave it out, or use those."
            )
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict the targets. Each row's result does not depend on the other rows.

        Args:
            X: The features, `(k, d)`.
            return_std: Whether to return the standard deviations of new observations too, noise included.
            return_cov: Whether to return their covariance instead. It needs Gaussian values.

        Returns:
            The means, `(k,)` or `(k, p)`. With `return_std`, a pair of those and the standard deviations in the same
                shape. With `return_cov`, a pair of those and the covariances, `(k, k)` or `(k, k, p)`.
        """
        check_is_fitted(self)
        X = _features(self, X)
        if return_std and return_cov:
            raise ValueError("Ask for return_std or for return_cov, but not for both.")
        if not (return_std or return_cov) and self.posterior_.field.likelihood is None:
            return as_array(self.posterior_.predict_mean(X, joint=False))
        known = None if self._noise_variance is None else self._noise_variance.expand(len(X), -1)
        found = self.posterior_.predict(X, noise=True, joint=False, noise_variance=known)
        if not return_cov:
            return (as_array(found.mean), as_array(found.stddev)) if return_std else as_array(found.mean)
        matrix = self.posterior_.distribution(X, noise=True, joint=False, noise_variance=known).covariance_matrix
        by_output = matrix.unflatten(0, (len(X), -1)).unflatten(2, (len(X), -1)).diagonal(dim1=1, dim2=3)
        return as_array(found.mean), as_array(by_output.squeeze(2))

    def __sklearn_tags__(self) -> Any:
        return _taking_sparse(super().__sklearn_tags__())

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
    r"""A scikit-learn classifier that fits latent Gaussian random fields.

    With two classes, the second has the probability $\operatorname{sigmoid}(f(x))$, averaged over the posterior of the
    latent field $f$. With more classes, the likelihood is `"categorical"`. That takes neither a `mean` beyond a
    constant nor a `likelihood` module, so with those each class is fitted against the rest. `X` needs no scaling, a
    frame may have text, categories, dates and gaps, and the labels may be of any kind.

    Args:
        kernel: The covariance kernel of the latent field, or `"auto"` to choose it from the data. If `None`, it is
            `Matern(1.5, metric="diagonal")`.
        mean: `"zero"`, `"constant"`, `"linear"` or a module, as in `RandomField`.
        method: How to fit and predict. If `None`, it is chosen as in `torchgrf.fit`.
        likelihood: `"bernoulli"`, which is for two classes and gives way to `"categorical"` for more; or a module for
            two classes, such as GPyTorch's `BernoulliLikelihood()`.

    Attributes:
        classes_ (ndarray): The labels, in sorted order.
        posterior_ (Posterior | None): What `torchgrf.fit` returned, unless each class was fitted against the rest.
        posteriors_ (list): The fit of each class against the rest, or with two classes that of the second alone. After
            a categorical fit, these fits are made when you first read them.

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

    likelihood: Any = "bernoulli"  # Older pickles have none.

    def __init__(
        self,
        kernel: Kernel | Literal["auto"] | None = None,
        *,
        mean: Any = "constant",
        method: Method | None = None,
        likelihood: Any = "bernoulli",
    ) -> None:
        self.likelihood = likelihood
        self.kernel = kernel
        self.mean = mean
        self.method = method

    def __sklearn_tags__(self) -> Any:
        return _taking_sparse(super().__sklearn_tags__())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a latent field for each class, or a single one for two classes.

        Args:
            X: The features, `(n, d)`.
            y: The labels, `(n,)`, of at least two classes.
            sample_weight: How many rows each row counts as, `(n,)`. The weights need not be whole numbers.

        Returns:
            The estimator itself.
        """
        X, y = _features(self, X, training=True), _classes(y)
        check_consistent_length(X, y)
        check_classification_targets(y)
        is_named = self.likelihood in ("bernoulli", "categorical")
        X, y, weights = _weighted_rows(X, y, sample_weight, is_named)
        if not is_named and (weights is not None or isinstance(self.likelihood, str)):
            raise ValueError(
                "likelihood must be 'bernoulli' or 'categorical', or without sample_weight a module for two classes."
            )
        classes, numbers = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has one class only, {classes[0]}. Add rows of another.")
        check_limit("y", len(classes), "classes", "If it holds amounts, use GRFRegressor.")
        memberships = np.eye(len(classes))[numbers] * (1.0 if weights is None else weights[:, None])
        rows = copy.deepcopy(X), memberships, weights
        if is_named and self.mean in ("zero", "constant") and (len(classes) > 2 or self.likelihood == "categorical"):
            field = RandomField(copy.deepcopy(self.kernel), self.mean, likelihood="categorical")
            field.encoding = Encoding(classes=tuple(map(plain_label, classes)))
            values = Memberships(torch.from_numpy(memberships))
            self.posterior_: Posterior | None = fit(field, X, values, self.method, progress=False)
            self.__dict__.pop("posteriors_", None)
            self._rows = rows
        else:
            self.posteriors_ = self._against_the_rest(*rows)
            self.posterior_ = self.posteriors_[0] if len(classes) == 2 else None
        self.classes_ = classes
        return self

    def __getattr__(self, name: str) -> Any:
        if name != "posteriors_" or "_rows" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self.posteriors_ = self._against_the_rest(*self._rows)
        return self.posteriors_

    def _against_the_rest(self, X: Any, memberships: np.ndarray, weights: np.ndarray | None) -> list[Posterior]:
        posteriors = []
        for values in memberships.T[memberships.shape[1] == 2 :]:
            likelihood = "bernoulli" if isinstance(self.likelihood, str) else copy.deepcopy(self.likelihood)
            kernel, mean = copy.deepcopy((self.kernel, self.mean))
            field = RandomField(kernel, mean, likelihood=likelihood if weights is None else WeightedBernoulli())
            posteriors.append(fit(field, X, values, self.method, trials=weights, progress=False))
        return posteriors

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Args:
            X: The features, `(k, d)`.

        Returns:
            The probabilities, `(k, classes)`, with the columns in the order of `classes_`.
        """
        check_is_fitted(self)
        X = _features(self, X)
        if (posterior := vars(self).get("posterior_")) is not None and posterior.field.has_classes:
            return as_array(posterior.predict(X, noise=True, joint=False).mean)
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
        options = {"accept_sparse": "csr", "dtype": np.float64, "ensure_min_samples": 2 if training else 1}
        X = validate_data(estimator, X, reset=training, **options)
        if issparse(X):
            check_limit("X", X.shape[1], "columns", "Reduce them first, as by TruncatedSVD.")
        return X.toarray() if issparse(X) else X
    if training and len(X) < 2:
        raise ValueError(f"X has {len(X)} sample(s), but a fit needs at least 2.")
    return validate_data(estimator, X, reset=training, skip_check_array=True)


def _taking_sparse(tags: Any) -> Any:
    tags.input_tags.sparse = True
    return tags


def _weighted_rows(X: Any, y: Any, sample_weight: Any, merges: bool) -> tuple[Any, Any, np.ndarray | None]:
    """Return the rows whose weights are not zero, and those weights unless they are all 1."""
    if sample_weight is None:
        return _without_copies(X, y) if merges else (X, y, None)
    weights = np.full(len(X), sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (len(X),) or (weights < 0).any() or not weights.any():
        raise ValueError(
            f"sample_weight must have shape ({len(X)},), with no weight negative and not all weights zero."
        )
    rows = np.flatnonzero(weights)
    X, y = (_safe_indexing(part, rows) if len(rows) < len(weights) else part for part in (X, y))
    return X, y, None if (weights[rows] == 1).all() else weights[rows]


def _without_copies(X: Any, y: Any) -> tuple[Any, Any, np.ndarray | None]:
    """If many rows are exact copies, as in a bootstrap sample, return one of each with their number as its weight.

    As repeated measurements they would say that there is no noise. Repeats whose values differ are such measurements.
    """
    if type(X) is not np.ndarray or not isinstance(y, np.ndarray):
        return X, y, None
    _, first, row, counts = np.unique(X, axis=0, return_index=True, return_inverse=True, return_counts=True)
    are_copies = len(first) <= _MOST_DISTINCT * len(X) and (y == y[first[row.ravel()]]).all()
    return (X[first], y[first], counts.astype(float)) if are_copies and len(first) > 1 else (X, y, None)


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
