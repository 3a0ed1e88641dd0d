"""Exact means, and neighbours and inducing points in many columns, against dense kriging."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

import torchgrf as grf
from torchgrf.solvers import refined

RANDOM = np.random.default_rng(0)
X, NEW = np.split(RANDOM.normal(size=(1300, 8)), [1200])
ROUGH = {"neighbors": 8, "exact_means": True}


def field(**options):
    kernel = grf.Matern(2.5, lengthscale=6.0, variance=4.0)
    return grf.RandomField(kernel, "zero", **(options or {"noise": grf.Nugget(0.01)}))


Y = grf.simulate(field(), X, method=grf.Exact(), seed=0)
EXACT = grf.condition(field(), X, Y, grf.Exact())


def distance(posterior, exact=EXACT):
    found, expected = posterior.predict(NEW), exact.predict(NEW)
    return ((found.mean - expected.mean) / expected.stddev).square().mean().sqrt().item()


@pytest.mark.parametrize("inducing", [0, 40])
def test_greedy_choices_bring_the_likelihood_closer_in_many_columns(inducing):
    losses = (grf.Vecchia(15, inducing=inducing, greedy=flag).loss(field(), X)(Y).item() for flag in (True, False))
    greedy, nearest = (loss + EXACT.log_likelihood() for loss in losses)
    assert 0 < greedy < 0.85 * nearest


def excess_width(posterior):
    return (posterior.predict(NEW).stddev / EXACT.predict(NEW).stddev).median().log().abs().item()


def test_the_default_has_exact_means_and_intervals_that_suit_them():
    posterior = grf.condition(field(), X, Y)
    assert posterior.report.method.exact_means
    assert distance(posterior) < 0.05
    assert excess_width(posterior) < 0.05


@pytest.mark.parametrize("method", [grf.Vecchia(8), grf.Vecchia(8, inducing=20), grf.VariationalVecchia(8)], ids=repr)
def test_they_mend_a_very_rough_approximation(method):
    rough, found = (grf.condition(field(), X, Y, replace(method, exact_means=flag)) for flag in (False, True))
    assert distance(found) < 0.1 < 0.5 < distance(rough)
    assert excess_width(found) < 0.4 * excess_width(rough)


def test_draws_and_the_distribution_agree_with_predictions():
    posterior = grf.condition(field(), X, Y, grf.Vecchia(**ROUGH))
    expected, draws = posterior.predict(NEW[:5]), posterior.sample(NEW[:5], 4000, seed=0)
    torch.testing.assert_close(posterior.distribution(NEW[:5]).covariance_matrix.diagonal(), expected.variance)
    torch.testing.assert_close(draws.std(0), expected.stddev, rtol=0.05, atol=0)
    assert ((draws.mean(0) - expected.mean).abs() < 0.06 * expected.stddev).all()
    new = torch.tensor(NEW[:2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: posterior.predict(x).mean, new)


def test_updating_and_loading_do_not_iterate_again(tmp_path):
    first = grf.condition(field(), X[:-20], Y[:-20], grf.Vecchia(inducing=20, **ROUGH))
    with mock.patch.object(refined, "_solve", side_effect=AssertionError):
        whole = first.update(X[-20:], Y[-20:])
        whole.save(tmp_path / "model.grf")
        assert distance(grf.load(tmp_path / "model.grf"), whole) < 1e-6
    assert distance(whole) < 0.8 * distance(first)


def test_other_parameters_get_other_weights():
    posterior, changed = grf.condition(field(), X, Y, grf.Vecchia(**ROUGH)), field()
    posterior.field.kernel.lengthscale = changed.kernel.lengthscale = 4.0
    assert distance(posterior, grf.condition(changed, X, Y, grf.Exact())) < 0.1


def test_two_outputs_of_a_sum_get_them_too():
    parts = (grf.Matern(lengthscale=0.5, variance=1.0, active_dims=columns) for columns in ([0, 1], [2]))
    first, second = (grf.Separable(part, 2, output_covariance=[[1, 0.5], [0.5, 1]]) for part in parts)
    made = grf.RandomField(first + second, "zero", grf.Nugget(0.1))
    y = grf.simulate(made, X[:520], method=grf.Exact(), seed=0)
    assert distance(grf.condition(made, X[:520], y), grf.condition(made, X[:520], y, grf.Exact())) < 0.1


@pytest.mark.parametrize("inducing", [40, 0.3 * X[:40]], ids=["count", "locations"])
def test_inducing_points_bring_the_latent_field_closer(inducing):
    noisy = field(noise=grf.Nugget(2.0))
    y = grf.simulate(noisy, X[:500], seed=0)
    methods = grf.Exact(), grf.VariationalVecchia(5), grf.VariationalVecchia(5, inducing=inducing)
    exact, without, found = (grf.condition(noisy, X[:500], y, method) for method in methods)
    assert distance(found, exact) < 0.5 * distance(without, exact)
    errors = [abs(posterior.log_likelihood() - exact.log_likelihood()) for posterior in (found, without)]
    assert errors[0] < 0.5 * errors[1]


def test_a_latent_field_that_is_far_from_exact_warns():
    made = field(likelihood="poisson")
    y = grf.simulate(made, X[:300], offset=2.0, seed=0)
    with pytest.warns(grf.GRFWarning, match="exact_means=True"):
        posterior = grf.fit(made, X[:300], y, grf.VariationalVecchia(3), offset=2.0)
    assert posterior.report.approximation_error > 0.3


def test_very_many_new_points_keep_the_variance_of_the_latent_field():
    x, new = RANDOM.random((300, 1)), torch.linspace(0, 1, 50).double()
    made = grf.RandomField(grf.Matern(0.5, lengthscale=0.3, variance=1.0), "zero", likelihood="bernoulli")
    posterior = grf.condition(made, x, grf.simulate(made, x, seed=0))
    expected = posterior.predict(new).variance
    with mock.patch("torchgrf.solvers.vecchia.predictor.are_many", return_value=True):
        torch.testing.assert_close(posterior.predict(new).variance, expected)
