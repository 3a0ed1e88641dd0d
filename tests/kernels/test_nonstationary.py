import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchgrf as grf
from tests.reference import assert_same, matern, sites

KNOTS, SCALES, NOISES = np.array([0.1, 0.5, 0.9]), np.array([3.0, 1.0, 0.3]), np.array([0.02, 0.1, 0.5])


def knot_weights(values=None):
    return grf.KnotWeights(KNOTS, values, decay=8.0, active_dims=[0])


def by_hand(x, values):
    weights = np.exp(-8 * np.abs(x[:, :1] - KNOTS))
    return weights @ values / weights.sum(1)


def true_field():
    kernel = grf.Modulated(grf.Matern(lengthscale=0.1), knot_weights(SCALES))
    return grf.RandomField(kernel, "zero", knot_weights(NOISES))


def signal(a, b):
    return np.outer(by_hand(a, SCALES), by_hand(b, SCALES)) * matern(a, b, lengthscale=0.1, variance=1.0)


def test_likelihood_equals_dense_algebra(exact_loss_method, rng):
    x, y = sites(40), rng.standard_normal(40)
    expected = -stats.multivariate_normal(cov=signal(x, x) + np.diag(by_hand(x, NOISES))).logpdf(y)
    assert exact_loss_method.loss(true_field(), x)(y).item() == pytest.approx(expected, abs=1e-8)


def test_prediction_equals_dense_algebra(exact_limit, rng):
    x, y, new = sites(40), rng.standard_normal(40), sites(6, seed=2)
    weights = np.linalg.solve(signal(x, x) + np.diag(by_hand(x, NOISES)), signal(x, new))
    variance = (signal(new, new) - signal(new, x) @ weights).diagonal() + by_hand(new, NOISES)
    prediction = grf.condition(true_field(), x, y, exact_limit).predict(new, noise=True)
    assert_same(prediction, grf.Prediction(y @ weights, variance), 1e-8)


@pytest.mark.slow(likelihood_method=[grf.Composite, grf.EMVecchia])
def test_fit_recovers_scale_and_noise_from_no_starting_values(likelihood_method):
    x = sites(400)
    y = grf.simulate(true_field(), x, replicates=8, seed=0)
    field = grf.RandomField(grf.Modulated(grf.Matern(), knot_weights()), "zero", knot_weights())
    posterior = pickle.loads(pickle.dumps(grf.fit(field, x, y, likelihood_method)))
    np.testing.assert_allclose(posterior.field.kernel.scale.values.detach(), SCALES, rtol=0.2)
    np.testing.assert_allclose(posterior.field.noise.values.detach(), NOISES, rtol=0.2, atol=0.015)
    assert "kernel.base_kernel.variance     1 (fixed)" in posterior.summary()


def test_any_modules_serve_as_scale_and_noise(likelihood_method):
    class LogLinear(nn.Linear):
        def forward(self, x):
            return super().forward(x).exp()

    def field(scale_slope, noise_slope, **kernel):
        scale, noise = LogLinear(2, 1, bias=False), LogLinear(2, 1)
        scale.weight.data, noise.weight.data = torch.tensor([[scale_slope, 0]]), torch.tensor([[0, noise_slope]])
        noise.bias.data.fill_(-2)
        return grf.RandomField(grf.Modulated(grf.Matern(**kernel), scale), noise=noise)

    x, fitted = sites(400), field(0.0, 0.0)
    grf.fit(
        fitted,
        x,
        grf.simulate(field(1.5, -2.0, lengthscale=0.15, variance=1.0), x, replicates=8, seed=0),
        likelihood_method,
    )
    np.testing.assert_allclose(
        torch.cat([fitted.kernel.scale.weight, fitted.noise.weight]).detach(), [[1.5, 0], [0, -2]], atol=0.5
    )


def test_works_as_a_gpytorch_kernel():
    x, new, kernel = sites(7), sites(4, seed=2), true_field().kernel
    np.testing.assert_allclose(
        kernel(torch.tensor(x), torch.tensor(new)).to_dense().detach(), signal(x, new), rtol=1e-11
    )
    batch = gpytorch.kernels.ScaleKernel(kernel).double()(torch.tensor(x).expand(3, 7, 2), diag=True)
    np.testing.assert_allclose(batch.detach(), np.tile(np.log(2) * signal(x, x).diagonal(), (3, 1)))


def test_knots_in_several_columns_with_the_default_decay():
    weights = grf.KnotWeights([[0, 0], [3, 4]], [1.0, 2.0])
    assert weights(torch.zeros(1, 2)).item() == pytest.approx((1 + 2 * np.exp(-2)) / (1 + np.exp(-2)))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: grf.KnotWeights([0.2, 0.7]), "Set active_dims"),
        (lambda: grf.KnotWeights([0.2, 0.2]), "distinct"),
        (lambda: grf.KnotWeights([0.2, 0.7], [1, 2, 3]), "values takes one value or shape"),
        (lambda: nn.Sequential(nn.Linear(2, 1), nn.LogSigmoid()), "negative variance.*Softplus"),
    ],
)
def test_bad_noise_modules_are_named(noise, message):
    with pytest.raises(ValueError, match=message):
        grf.fit(grf.RandomField(grf.Matern(), noise=noise()), sites(20), sites(20, 1))
