import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.metrics import log_loss, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchgrf as grf
from tests.cases import NEW, ONE, TWO, X
from torchgrf.sklearn import GRFClassifier, GRFRegressor


@pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning")  # The checks' data are often constant or free of noise.
@parametrize_with_checks([GRFRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning")  # The checks' classes can often be separated.
@parametrize_with_checks([GRFClassifier()])
def test_scikit_learns_own_checks_of_the_classifier(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_the_classifier_takes_any_labels_and_several_classes():
    generator, x = np.random.default_rng(0), np.random.default_rng(1).random((500, 2))
    chances = softmax(np.c_[6 * x - 3, np.zeros(500)], axis=1)
    y = np.array(["ash", "elm", "oak"])[(generator.random((500, 1)) > chances.cumsum(1)).sum(1)]
    model = GRFClassifier().fit(x[:250], y[:250])
    assert log_loss(y[250:], model.predict_proba(x[250:])) < log_loss(y[250:], chances[250:]) + 0.04
    assert list(model.predict([[1, 0], [0, 1], [0, 0]])) == list(model.classes_) == ["ash", "elm", "oak"]
    two = GRFClassifier().fit(x[:100], y[:100] == "oak")
    expected = grf.fit(grf.RandomField(likelihood="bernoulli"), x[:100], y[:100] == "oak")(x, True, joint=False)
    np.testing.assert_allclose(two.predict_proba(x)[:, 1], expected.mean)


def test_it_agrees_with_scikit_learns_gaussian_process():
    theirs = GaussianProcessRegressor(kernels.ConstantKernel() * kernels.Matern([0.2, 0.2]) + kernels.WhiteKernel(0.1))
    found = (model.fit(X, ONE[0]).predict(NEW, return_std=True) for model in (GRFRegressor(mean="zero"), theirs))
    np.testing.assert_allclose(*found, atol=1e-3)


def test_outputs_with_gaps_feature_names_and_a_search():
    frame, y, kernel = pd.DataFrame(X, columns=["east", "north"]), TWO[0].copy(), grf.Matern()
    search = GridSearchCV(GRFRegressor(kernel), {"mean": ["zero", "linear"]}, cv=2).fit(frame, y)
    y[::3, 1] = np.nan
    model = search.best_estimator_.fit(frame, y)
    expected = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 2), model.mean), X, y)(X[:4], True)
    np.testing.assert_allclose(model.predict(frame[:4], return_std=True), (expected.mean, expected.stddev))
    assert (list(model.feature_names_in_), kernel.lengthscale.item()) == (["east", "north"], 1.0)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["north", "east"]])


@pytest.mark.parametrize("estimator", [GRFRegressor, GRFClassifier])
def test_dates_are_days_at_any_resolution(estimator):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=60).as_unit("us"), "price": random.random(60)})
    y = np.sin(np.arange(60) / 4) + (0.05 if estimator is GRFRegressor else 0.5) * random.standard_normal(60)
    y = y if estimator is GRFRegressor else y > 0
    model = estimator().fit(frame, y)
    assert model.score(frame, y) > 0.8
    np.testing.assert_array_equal(model.predict(frame.astype({"day": "M8[ns]"})), model.predict(frame))
    times = frame[["day"]].to_numpy()
    model.fit(times, y)
    np.testing.assert_array_equal(model.predict(times.astype("M8[s]")), model.predict(times))


def test_a_score_skips_gaps_and_matches_columns_by_name():
    random = np.random.default_rng(0)
    x, weights = random.random((2, 40, 2))
    y = pd.DataFrame(np.sin(3 * x) + 0.05 * random.standard_normal((40, 2)), columns=["a", "b"])
    y.loc[::7, "a"] = np.nan
    model, seen = GRFRegressor().fit(x, y), y["a"].notna()
    found, weights = model.predict(x), weights[:, 0]
    first = r2_score(y["a"][seen], found[seen, 0], sample_weight=weights[seen])
    expected = (first + r2_score(y["b"], found[:, 1], sample_weight=weights)) / 2
    assert model.score(x, y[["b", "a"]], weights) == pytest.approx(expected)


def test_weights_divide_the_noise_at_its_most_likely_level():
    generator = np.random.default_rng(0)
    weights = np.exp(generator.normal(0, 1.5, len(X)))
    y = np.sin(5 * X[:, 0]) + 0.1 * generator.standard_normal(len(X)) / np.sqrt(weights)
    model = GRFRegressor(grf.Matern()).fit(X, y, sample_weight=weights)
    known = model.posterior_.noise_variance[0]
    np.testing.assert_allclose(known * weights, known[0] * weights[0])
    lower, found, higher = (
        grf.fit(grf.RandomField(grf.Matern(), noise=None), X, y, noise_variance=factor * known).log_likelihood()
        for factor in (0.85, 1.0, 1.15)
    )
    assert lower < found > higher


@pytest.mark.slow
def test_the_classifiers_weights_count_as_repeats():
    y, weights = ONE[0] > 0, np.resize([0, 1, 3], len(X))
    weighted = GRFClassifier(grf.Matern()).fit(X, y, sample_weight=weights)
    field = grf.RandomField(grf.Matern(), likelihood="bernoulli")
    repeated = grf.fit(field, X.repeat(weights, axis=0), y.repeat(weights)).predict(NEW, noise=True)
    np.testing.assert_allclose(weighted.predict_proba(NEW)[:, 1], repeated.mean, atol=0.01)


@pytest.mark.filterwarnings("ignore:The values say so little")
def test_covariances_sparse_matrices_raw_frames_and_counts():
    model = GRFRegressor().fit(csr_array(X), TWO[0])
    covariance, stddev = (model.predict(NEW, **{name: True})[1] for name in ("return_cov", "return_std"))
    np.testing.assert_allclose(covariance.diagonal().T, stddev**2)
    frame = pd.DataFrame({"size": np.where(X[:, 0] < 0.1, np.nan, X[:, 0]), "shop": np.where(X[:, 1] < 0.5, "a", "b")})
    counts = np.random.default_rng(0).poisson(np.where(frame["shop"] == "a", 2, 20))
    found = GRFRegressor(likelihood="poisson").fit(frame, counts).predict(frame)
    np.testing.assert_allclose(found, np.where(frame["shop"] == "a", 2, 20), rtol=0.25)
