import numpy as np
import pytest
import torch

import torchgrf as grf
from tests.reference import MEAN, NUGGET, known_field, matern, sites
from torchgrf.fitting import simulation
from torchgrf.solvers.prior_draws import LargeDraws


@pytest.mark.parametrize(("count", "replicates"), [(30, 20_000), (2500, 400)])
def test_draws_whiten_under_the_dense_covariance(count, replicates):
    x = sites(count)
    draws = grf.simulate(known_field(noise=1e-3), x, replicates=replicates, seed=0).numpy()
    white = np.linalg.solve(np.linalg.cholesky(matern(x, x) + 1e-3 * np.eye(count)), (draws - MEAN).T)
    assert abs(white.mean()) < 4 / white.size**0.5
    assert abs(white.var() - 1) < 4 * (2 / white.size) ** 0.5
    assert np.abs(np.cov(white[:30]) - np.eye(30)).max() < 5.5 / replicates**0.5


def test_covariates_and_known_noise_are_added():
    field = known_field()
    field.covariate_coefficients = [10.0]
    draws = grf.simulate(field, sites(2), replicates=40_000, seed=0, covariates=[0, 1], noise_variance=[0, 5])
    np.testing.assert_allclose(draws.mean(0), [MEAN, MEAN + 10], atol=0.05)
    np.testing.assert_allclose(draws.var(0), [2 + NUGGET, 7 + NUGGET], rtol=0.03)


def test_seeds_and_shapes():
    field, x = known_field(), sites(20)
    assert torch.equal(grf.simulate(field, x, seed=1), grf.simulate(field, x, seed=1))
    assert not torch.equal(grf.simulate(field, x), grf.simulate(field, x))
    shapes = [grf.simulate(field, x[:n], replicates=r).shape for n, r in ((20, None), (20, 1), (1, 3), (0, None))]
    assert shapes == [(20,), (1, 20), (3, 1), (0,)]


def test_a_smooth_noise_free_field_keeps_its_variance():
    field = grf.RandomField(grf.SquaredExponential(lengthscale=0.05, variance=1.0), "zero", None)
    assert grf.simulate(field, sites(20_000), replicates=10, seed=0).var().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("nu", "dims", "neighbors"), [(0.5, 2, 20), (1.5, 2, 30), (2.5, 5, 60)])
def test_a_large_draw_takes_the_neighbours_that_it_needs(nu, dims, neighbors):
    x, kernel = torch.tensor(sites(1200, dims)), known_field(nu).kernel.requires_grad_(False)
    assert LargeDraws(kernel, x)._graph(x).index.shape[1] == neighbors + 1


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_a_large_draw_whitens_under_the_dense_covariance(nu, monkeypatch):
    monkeypatch.setattr(simulation, "_MOST_SMALL", 1000)
    x = sites(2100)
    draws = grf.simulate(known_field(nu, noise=0.0), x, replicates=50, seed=0).numpy() - MEAN
    white = np.linalg.solve(np.linalg.cholesky(matern(x, x, nu)), draws.T)
    assert white.var() == pytest.approx(1, abs=0.03)
