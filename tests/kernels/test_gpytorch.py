"""Our kernels inside GPyTorch, and GPyTorch's inside a field."""

import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from scipy import stats

import torchgrf as grf
from tests.cases import FAR
from tests.reference import draw, known_field, krige, sites


class Conformance(BaseKernelTestCase):
    def create_kernel_no_ard(self, **options):
        return self.build(**options)

    def create_kernel_ard(self, num_dims, **options):
        return self.build(ard_num_dims=num_dims, **options)

    def test_kernel_dtype_device(self):
        # GPyTorch's test takes a new kernel to have the default dtype, and ours are always float64.
        self.addCleanup(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float64)
        super().test_kernel_dtype_device()


class TestMatern(Conformance, unittest.TestCase):
    def build(self, **options):
        return grf.Matern(1.5, **options)


class TestLearnedMaternWithFullMetric(Conformance, unittest.TestCase):
    def build(self, **options):
        return grf.Matern(0.8, learn_nu=True, metric="full", **options)


class TestSquaredExponential(Conformance, unittest.TestCase):
    def build(self, **options):
        return grf.SquaredExponential(**options)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_our_kernel_trains_and_predicts_in_an_exact_gp(dtype, tolerance):
    x, new = sites(30), sites(5, seed=2)
    inputs, y = torch.tensor(x, dtype=dtype), torch.tensor(draw(x), dtype=dtype)
    model = Model(inputs, y, known_field().kernel)
    model = model.double() if dtype == torch.float64 else model
    model.likelihood.noise, model.mean.constant = 0.1, 0.7
    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(inputs), y).backward()
    assert model.kernel.raw_lengthscale.grad.abs() > 0
    prediction, (mean, covariance) = model.eval()(torch.tensor(new, dtype=dtype)), krige(x, draw(x), new)
    np.testing.assert_allclose(prediction.mean.detach(), mean, atol=tolerance)
    np.testing.assert_allclose(prediction.variance.detach(), covariance.diagonal(), atol=tolerance)


FOREIGN = {
    "scaled Matérn": lambda: kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=2)),
    "one column": lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1])),
    "rational quadratic": lambda: kernels.ScaleKernel(kernels.RQKernel()),
    "sum": lambda: grf.Matern(0.5) + kernels.LinearKernel(),
    "product": lambda: kernels.ScaleKernel(kernels.RQKernel(active_dims=[0]) * kernels.RBFKernel(active_dims=[1])),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_any_kernel_has_its_dense_likelihood(exact_loss_method, name):
    x = torch.tensor(sites(30))
    y, field = draw(x.numpy()), grf.RandomField(FOREIGN[name](), "zero", grf.Nugget(0.1))
    matrix = field.kernel(x).to_dense().detach().numpy() + 0.1 * np.eye(30)
    expected = -stats.multivariate_normal(cov=matrix).logpdf(y)
    assert exact_loss_method.loss(field, x)(y).item() == pytest.approx(expected, abs=1e-8)


# Whether EM's noise-free field needs jitter under the smoothest of these depends on the processor's rounding.
@pytest.mark.slow(name=["product"])
@pytest.mark.slow(likelihood_method=[grf.EMVecchia, grf.Composite], name=["rational quadratic", "scaled Matérn"])
@pytest.mark.filterwarnings("ignore:The covariance was singular to working precision")
@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.filterwarnings(FAR)
def test_any_kernel_fits_and_predicts(likelihood_method, name):
    x = sites(150)
    y = np.sin(5 * x[:, 1]) + 0.1 * np.random.default_rng(0).standard_normal(150)
    posterior = grf.fit(grf.RandomField(FOREIGN[name]()), x[:120], y[:120], likelihood_method)
    assert grf.scores(posterior.predict(x[120:], noise=True), y[120:])["rmse"] < 0.16


@pytest.mark.slow(method=[grf.Composite, grf.EMVecchia])
def test_stock_matern_reaches_the_same_fit_as_ours(method):
    x = 1000 * sites(120)
    y = 50 * draw(x / 1000)
    ours, stock = grf.RandomField(grf.Matern()), grf.RandomField(kernels.ScaleKernel(kernels.MaternKernel(1.5)))
    for field in (ours, stock):
        grf.fit(field, x, y, method)
    assert stock.kernel.outputscale.item() == pytest.approx(ours.kernel.variance.item(), rel=2e-3)
    assert stock.kernel.base_kernel.lengthscale.item() == pytest.approx(ours.kernel.lengthscale.item(), rel=2e-3)


def test_priors_enter_the_loss_and_the_fit(loss_method):
    x = sites(60)
    y, prior = draw(x), gpytorch.priors.LogNormalPrior(torch.tensor(0.0).double(), 0.01)
    plain, informed = known_field(), known_field(lengthscale_prior=prior)
    penalty = loss_method.loss(informed, x)(y) - loss_method.loss(plain, x)(y)
    assert penalty.item() == pytest.approx(-stats.lognorm(0.01).logpdf(0.3), rel=1e-6)
    grf.fit(informed, x, y, loss_method)
    assert informed.kernel.lengthscale.item() == pytest.approx(1.0, abs=0.01)


def test_constraints_bound_the_fit(method):
    x, bound = sites(80), gpytorch.constraints.GreaterThan(0.5)
    field = grf.RandomField(grf.Matern(), noise=grf.Nugget(variance_constraint=bound))
    grf.fit(field, x, draw(x), method)
    assert field.noise.variance.item() == pytest.approx(0.5, abs=1e-4)
