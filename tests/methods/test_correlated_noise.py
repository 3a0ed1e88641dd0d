"""Outputs whose errors go together, against dense algebra."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchgrf as grf
from tests.reference import draw, matern, sites
from torchgrf.sklearn import GRFRegressor

X, NEW = sites(40)[np.arange(44) % 40], sites(3, seed=3)  # Some places repeat, but their rows' errors do not.
BETWEEN, NOISE = np.array([[1.0, 0.3], [0.3, 2.0]]), np.array([[0.2, -0.24], [-0.24, 0.45]])


def known():
    field = grf.RandomField(
        grf.Separable(grf.Matern(lengthscale=0.3), 2, output_covariance=BETWEEN), "zero", "correlated"
    )
    field.noise.variance, field.noise.correlation = NOISE.diagonal().copy(), [[1.0, -0.8], [-0.8, 1.0]]
    return field


Y = np.random.default_rng(0).standard_normal((44, 2))


@pytest.mark.parametrize(("method", "gaps"), [(grf.Exact(), False), (None, True), (grf.Vecchia(50), False)], ids=str)
def test_the_likelihood_and_the_predictions_are_exact(method, gaps):
    y, both = np.where(gaps & (sites(44, seed=5) < 0.2), np.nan, Y), np.r_[X, NEW]
    matrix = np.kron(matern(both, both, variance=1.0), BETWEEN) + np.kron(np.eye(47), NOISE)
    old, new, seen = np.flatnonzero(~np.isnan(y)), np.arange(88, 94), y[~np.isnan(y)]
    weights = np.linalg.solve(matrix[np.ix_(old, old)], matrix[np.ix_(old, new)]).T
    spread = matrix[np.ix_(new, new)] - weights @ matrix[np.ix_(old, new)]
    posterior = grf.condition(known(), X, y, method)
    assert posterior.log_likelihood() == pytest.approx(
        stats.multivariate_normal(cov=matrix[np.ix_(old, old)]).logpdf(seen), 1e-5
    )
    grown = grf.condition(known(), X[:41], y[:41], posterior.report.method).update(X[41:], y[41:])
    found = grown.predict(NEW, noise=True)
    np.testing.assert_allclose(found.mean.flatten(), weights @ seen, atol=1e-5)
    np.testing.assert_allclose(found.output_covariance[1], spread[2:4, 2:4], atol=1e-5)
    for x in (NEW, NEW[None]):
        np.testing.assert_allclose(posterior.distribution(x, True).covariance_matrix.squeeze(), spread, atol=1e-5)
    for draws in (
        posterior.sample(NEW, 20_000, 0, noise=True),
        posterior.distribution(NEW, True).sample(torch.Size([20_000])),
    ):
        np.testing.assert_allclose(draws.flatten(1).T.cov(), spread, atol=0.04)


def test_vecchia_finds_the_correlation_and_a_nugget_warns(tmp_path):
    x = sites(1200)
    y = grf.simulate(known(), x, seed=0)
    posterior = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 2), noise="correlated"), x, y)
    np.testing.assert_allclose(posterior.field.noise.covariance.detach(), NOISE, rtol=0.15)
    assert isinstance(posterior.report.method, grf.Vecchia) and "noise.correlation[0, 1]" in posterior.summary()
    posterior.save(tmp_path / "model.grf")
    assert_close(grf.load(tmp_path / "model.grf").predict(NEW).mean, posterior.predict(NEW).mean)
    with pytest.warns(grf.GRFWarning, match='noise="correlated"'):
        grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 2)), x[:200], y[:200])
    assert 'noise="correlated"' in grf.fit(grf.RandomField("auto"), x[:100], y[:100]).report.search.winner


@pytest.mark.slow
def test_many_outputs_that_share_a_field_but_no_noise_raise_no_alarm():
    x = sites(90)
    y = np.outer(draw(x, noise=0.0), 2 * np.arange(5) - 3) + draw(x, 5, seed=2).T
    assert type(GRFRegressor().fit(x, y).posterior_.field.noise) is grf.Nugget
    shared = y + np.random.default_rng(0).standard_normal((90, 1))
    assert GRFRegressor().fit(x, shared).posterior_.field.noise.correlation.min() > 0.5


def test_an_output_that_follows_from_another_does_no_harm():
    x, new = sites(60), sites(200, seed=1)
    y = np.sin(6 * x[:, 0]) + 0.1 * np.random.default_rng(0).standard_normal(60)
    together = GRFRegressor().fit(x, np.c_[y, 1 - y]).predict(new)[:, 0]
    np.testing.assert_allclose(together, alone := GRFRegressor().fit(x, y).predict(new), atol=0.05)
    np.testing.assert_allclose(GRFRegressor("auto").fit(x, np.c_[y, 1 - y]).predict(new)[:, 0], alone, atol=0.1)


def test_what_cannot_take_it_refuses():
    gaps = np.where(sites(44, seed=5) < 0.2, np.nan, Y)
    for attempt in (
        lambda: grf.fit(known(), X, gaps, grf.Vecchia(5)),
        lambda: grf.Vecchia(5).loss(known(), X)(gaps),
        lambda: grf.EMVecchia(5).loss(known(), X)(Y),
        lambda: grf.Composite().loss(known(), X)(Y),
        lambda: grf.fit(known(), X, Y, grf.EMVecchia()),
        lambda: grf.fit(known(), X, Y, noise_variance=0.1),
        lambda: grf.fit(known(), X, Y, groups=np.arange(44) % 3),
        lambda: grf.RandomField(noise="correlated", likelihood="poisson"),
    ):
        with pytest.raises(ValueError, match="Otherwise use noise='nugget'"):
            attempt()
