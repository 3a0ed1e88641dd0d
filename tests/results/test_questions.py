"""Totals, thresholds, quantiles, and parts of a prediction."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchgrf as grf
from tests.likelihoods import known, problem
from tests.reference import NUGGET, draw, known_field, matern, sites

X, NEW = sites(40), sites(9, seed=3)
WEIGHTS, BY = np.linspace(1, 2, 9), list("bab") * 3
SUMS = (np.array(BY) == np.array([["a"], ["b"]])) * WEIGHTS


def test_a_gaussian_total_is_that_of_universal_kriging(monkeypatch):
    y, vague = draw(X), 1e6
    weights = np.linalg.solve(matern(X, X) + vague + NUGGET * np.eye(40), matern(X, NEW) + vague).T
    spread = SUMS @ (matern(NEW, NEW) + vague - weights @ (matern(X, NEW) + vague)) @ SUMS.T
    posterior = grf.condition(known_field(), X, y)
    found = posterior.total(NEW, WEIGHTS, by=BY)
    np.testing.assert_allclose([found.mean, found.variance], [SUMS @ weights @ y, spread.diagonal()], rtol=1e-4)
    assert posterior.total(NEW, WEIGHTS).variance.item() == pytest.approx(spread.sum(), rel=1e-4)
    monkeypatch.setattr("torchgrf.results.totals._MOST_EXACT", 0)
    monkeypatch.setattr("torchgrf.results.totals._MOST_DRAWN", 9000)
    np.testing.assert_allclose(posterior.total(NEW, WEIGHTS, by=BY, draws=8000).variance, spread.diagonal(), rtol=0.05)
    for options in ({"weights": [1, 2]}, {"by": [None] * 9}):
        with pytest.raises(ValueError, match=next(iter(options))):
            posterior.total(NEW, **options)


def test_a_total_of_counts_is_skewed_and_includes_the_error_of_the_mean():
    x, y = problem("poisson", 40)
    posterior = grf.condition(known("poisson"), x, y)
    joint = posterior.distribution(NEW, mean_uncertainty=True)
    levels = SUMS * (joint.mean + joint.variance / 2).exp().numpy()
    found = posterior.total(NEW, WEIGHTS, by=BY, draws=20_000)
    np.testing.assert_allclose(found.mean, levels.sum(1))
    np.testing.assert_allclose(
        found.variance, (levels @ joint.covariance_matrix.expm1().numpy() @ levels.T).diagonal(), 0.1
    )
    assert (found.quantile(0.5) < found.mean).all() and found[1].cdf(found[1].quantile(0.9)) == pytest.approx(0.9, 1e-3)
    far, plain = (posterior.predict([[50.0, 50.0]], mean_uncertainty=flag).variance for flag in (True, False))
    assert (far - plain).item() == pytest.approx(posterior.standard_errors()["mean.constant"].item() ** 2, rel=1e-3)


@pytest.fixture(scope="module")
def several():
    field = grf.RandomField(
        grf.Separable(grf.Matern(lengthscale=0.3), 2, output_covariance=[[1, 0.5], [0.5, 2]]), "zero", grf.Nugget(0.1)
    )
    return grf.condition(field, X, pd.DataFrame(draw(X, 2).T, columns=["u", "v"]))


def test_each_output_has_its_own_total(several):
    found, one = several.total(NEW, WEIGHTS, by=BY), several.total(NEW, WEIGHTS, by=BY, task="v")
    assert_close((found.mean[:, 1], found.variance[:, 1]), (one.mean, one.variance))


def test_a_prediction_is_indexed_like_its_mean(several):
    whole = several.predict(NEW)
    for key in (slice(2, 5), [4, 1], pd.Series(BY) == "a", 3, (..., slice(None))):
        part, key = whole[key], np.array(key) if isinstance(key, pd.Series) else key
        assert_close((part.mean, part.output_covariance), (whole.mean[key], whole.output_covariance[key]))
        assert part.output_names == ("u", "v")
    assert whole[:, 1].output_covariance is None and torch.equal(whole[:, 1].variance, whole.variance[:, 1])
    with pytest.raises(TypeError):
        _, _ = whole[:2]


def test_thresholds_and_quantiles(several):
    found = several.predict(NEW)
    normal = stats.norm(found.mean, found.stddev)
    np.testing.assert_allclose(found.cdf([0.5, np.inf]), normal.cdf([0.5, np.inf]))
    np.testing.assert_allclose(found.quantile([0.1, 0.7]), [normal.ppf(0.1), normal.ppf(0.7)])
    counts = grf.condition(known("poisson"), *problem("poisson", 40)).predict(NEW, noise=True)
    expected = sum(counts.log_prob(np.full(9, count)).exp() for count in range(3))
    assert_close(
        (counts.cdf(2), counts.cdf(2.9), counts.cdf(-0.5)), (expected, expected, 0 * expected), atol=1e-5, rtol=0
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        found.quantile(95)
