"""Rare counts, huge counts, exposures that lack their logarithm, and outputs that never change."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

import torchgrf as grf
from torchgrf.model.likelihoods.choice import LIKELIHOODS

X, NEW = np.split(np.random.default_rng(0).random((280, 2)), [80])
TRUTH = np.sin(5 * X[:, 0])


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "bernoulli"])
def test_one_positive_count_among_zeros(likelihood):
    with pytest.warns(grf.GRFWarning, match="shrunk to almost nothing"):
        posterior = grf.fit(grf.RandomField(likelihood=likelihood), X, np.arange(80) == 0)
    assert posterior.predict(NEW, noise=True).mean.mean().item() == pytest.approx(1 / 80, rel=0.3)


def test_gpytorchs_poisson_takes_counts_in_the_thousands():
    y = np.random.default_rng(0).poisson(1000 * np.exp(TRUTH + X[:, 1]))
    posterior = grf.fit(grf.RandomField(likelihood=gpytorch.likelihoods.PoissonLikelihood()), X, y)
    assert np.median(np.abs(posterior.predict(X, noise=True).mean.numpy() / y - 1)) < 0.03


def test_an_exposure_without_its_logarithm():
    def fit(least, most, transform):
        random = np.random.default_rng(0)
        hours = random.uniform(least, most, 80)
        y = random.poisson(5 * hours * np.exp(TRUTH / 2))
        return grf.fit(grf.RandomField(likelihood="poisson"), X, y, offset=transform(hours))

    with pytest.raises(ValueError, match="logarithm of the exposure"):
        fit(10, 100, np.abs)
    with pytest.warns(grf.GRFWarning, match="logarithm of the exposure"):
        fit(1, 6, np.abs)
    posterior = fit(1, 100, np.log)
    with pytest.warns(grf.GRFWarning, match="logarithm of the exposure"):
        posterior.predict(NEW, offset=50.0)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma"])
def test_quantiles_behind_a_latent_value_whose_moments_overflow(name):
    family, (mean, stddev) = LIKELIHOODS[name](), torch.tensor([[[100.0], [200.0]], [[25.0], [70.0]]]).double()
    own = family.row_parameters(torch.zeros(2, dtype=torch.int64), None)
    for share in (0.025, 0.975):
        found = family.quantile(share, mean, stddev.square(), *own).log()
        torch.testing.assert_close(found, mean + stats.norm.ppf(share) * stddev, atol=1.5, rtol=0)


def test_a_count_may_be_whole_but_for_rounding():
    field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", likelihood="binomial")
    assert grf.condition(field, [0.0, 1.0], [0.28 * 25, 3.0], trials=25).y.tolist() == [[7, 3]]
    with pytest.raises(ValueError, match=r"such as 7\.0001 in row 0"):
        grf.condition(field, [0.0, 1.0], [7.0001, 3.0], trials=25)


def test_a_truncated_likelihood_that_is_finite_at_zero():
    class Truncated(torch.nn.Module):
        def log_prob(self, y, f):
            return y * f - f.exp() - torch.lgamma(y + 1) - torch.log(-torch.expm1(-f.exp()))

    field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1e-6), "zero", likelihood=Truncated())
    found = grf.condition(field, X, 1 + np.arange(80) % 3).predict(NEW[:2], noise=True)
    np.testing.assert_allclose(found.mean, 1 / (1 - np.exp(-1)), rtol=1e-3)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(15), grf.EMVecchia(15), grf.Composite()], ids=repr)
@pytest.mark.parametrize("outputs", [2, 5])
@pytest.mark.slow(outputs=[5])
def test_constant_outputs_leave_the_other_as_it_is_alone(method, outputs):
    y = TRUTH + 0.1 * np.random.default_rng(1).standard_normal(80)
    alone = grf.fit(grf.RandomField(grf.Matern()), X, y, method).predict(NEW)
    field = grf.RandomField(grf.Separable(grf.Matern(), outputs))
    posterior = grf.fit(field, X, np.column_stack([np.full((80, outputs - 1), 3.0), y]), method)
    found = posterior.predict(NEW).mean
    assert ((found[:, -1] - alone.mean) / alone.stddev).square().mean().sqrt() < 0.3
    np.testing.assert_allclose(found[:, :-1], 3.0, atol=0.01)
    assert "explains some outputs exactly" in posterior.summary()
