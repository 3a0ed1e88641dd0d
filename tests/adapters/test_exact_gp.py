"""GPyTorch scripts that move to our likelihoods, and our kernels in GPyTorch's other models."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means, priors, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from scipy import stats

import torchgrf as grf
from tests.reference import draw, known_field, krige, sites

X, NEW = torch.tensor(sites(40, 3)), torch.tensor(sites(6, 3, seed=2))
Y = torch.tensor(draw(X.numpy()))


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, mean=None, network=None):
        super().__init__(x, y, likelihood or likelihoods.GaussianLikelihood())
        self.mean, self.kernel, self.network = mean or means.ConstantMean(), kernel, network or torch.nn.Identity()

    def forward(self, x):
        x = self.network(x)
        mean = self.mean(x)
        return (MultivariateNormal if mean.ndim == 1 else MultitaskMultivariateNormal)(mean, self.kernel(x))


def multitask(kernel, rank=0):
    likelihood, mean = (
        likelihoods.MultitaskGaussianLikelihood(2, rank=rank),
        means.MultitaskMean(means.ConstantMean(), 2),
    )
    return Model(X, torch.stack([Y, Y.flip(0)], 1), kernel, likelihood, mean)


MODELS = {
    "priors and constraints": lambda: Model(
        X,
        Y,
        kernels.ScaleKernel(
            kernels.MaternKernel(1.5, ard_num_dims=3, lengthscale_prior=priors.GammaPrior(3.0, 6.0)),
            outputscale_constraint=gpytorch.constraints.Interval(0.1, 5),
        ),
        likelihoods.GaussianLikelihood(noise_prior=priors.LogNormalPrior(-2.0, 1.0)),
        means.LinearMean(3),
    ),
    "some columns": lambda: Model(X, Y, kernels.ScaleKernel(kernels.RBFKernel(active_dims=[2, 0], ard_num_dims=2))),
    "a sum": lambda: Model(X, Y, grf.Matern(0.5, active_dims=[1]) + kernels.PeriodicKernel()),
    "deep": lambda: Model(X, Y, grf.Matern(), network=torch.nn.Linear(3, 2)),
    "fixed noise": lambda: Model(X, Y, grf.Matern(), likelihoods.FixedNoiseGaussianLikelihood(X[:, 0] + 0.1, True)),
    "multitask": lambda: multitask(kernels.MultitaskKernel(kernels.RBFKernel(), 2)),
    "separable": lambda: multitask(grf.Separable(grf.Matern(), 2, output_covariance=[[1, 0.5], [0.5, 2]])),
}


@pytest.mark.parametrize("name", MODELS)
def test_value_gradient_and_prediction_equal_gpytorchs(exact_loss_method, name):
    torch.manual_seed(0)
    model = MODELS[name]().double()
    ours = grf.MarginalLogLikelihood(model.likelihood, model, exact_loss_method)
    theirs = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    values = [mll(model(X), model.train_targets) for mll in (ours, theirs)]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value, trained) for value in values))
    assert len(list(ours.parameters())) == len(list(theirs.parameters()))
    found, expected = ours.posterior()(NEW), model.eval()(NEW)
    assert type(found) is type(expected)
    for part in ("mean", "variance", "covariance_matrix"):
        torch.testing.assert_close(getattr(found, part), getattr(expected, part))
    if name != "fixed noise":
        torch.testing.assert_close(model.likelihood(found).variance, model.likelihood(expected).variance)


def test_a_float32_script_trains_and_keeps_its_dtype():
    x = torch.tensor(sites(700), dtype=torch.float32)
    y = torch.tensor(draw(sites(700), lengthscale=[0.1, 0.8]), dtype=torch.float32)
    y[::7] = torch.nan
    model = Model(x[:600], y[:600], kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2)))
    mll = grf.MarginalLogLikelihood(model.likelihood, model, grf.Vecchia(15))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(100):
        optimizer.zero_grad()
        (-mll(model(x[:600]), y[:600])).backward()
        optimizer.step()
    predicted = model.likelihood(mll.posterior()(x[600:]))
    assert {predicted.variance.dtype, *(parameter.dtype for parameter in model.parameters())} == {torch.float32}
    best = krige(sites(700)[:600], y[:600].double().numpy(), sites(700)[600:], lengthscale=[0.1, 0.8])[0]
    assert np.abs(predicted.mean.numpy() - best).mean() < 0.03
    copy.deepcopy(mll)


def test_what_cannot_be_done_is_named():
    model = multitask(kernels.MultitaskKernel(kernels.RBFKernel(), 2), rank=1).double()
    mll = grf.MarginalLogLikelihood(model.likelihood, model)
    with pytest.raises(ValueError, match="rank=0"):
        mll(model(X), model.train_targets)
    with pytest.raises(ValueError, match="training mode"):
        mll(model.eval()(NEW), NEW[:, :2])
    with pytest.raises(TypeError, match="must have a loss"):
        grf.MarginalLogLikelihood(model.likelihood, model, grf.SPS())


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, kernel):
        distribution = variational.CholeskyVariationalDistribution(10, mean_init_std=0.0)
        super().__init__(variational.VariationalStrategy(self, X[:10].clone(), distribution))
        self.kernel = kernel

    def forward(self, x):
        return MultivariateNormal(torch.zeros_like(x[..., 0]), self.kernel(x))


def test_our_kernel_trains_a_variational_model_as_the_stock_one_does():
    stock, ours = kernels.MaternKernel(1.5).double(), grf.Matern(lengthscale=0.5, variance=1.0)
    stock.lengthscale = torch.tensor(0.5).double()
    results = []
    for kernel in (stock, ours):
        model, likelihood = (
            Variational(kernel.requires_grad_(False)).double(),
            likelihoods.GaussianLikelihood().double(),
        )
        elbo, optimizer = gpytorch.mlls.VariationalELBO(likelihood, model, 40), torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(10):
            optimizer.zero_grad()
            (-elbo(model(X), Y)).backward()
            optimizer.step()
        results.append(model.eval()(NEW).mean)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("method", [grf.SPS(), grf.SPS(20, stationary=False), grf.FixedRank()], ids=repr)
def test_a_fitted_kernel_predicts_the_same_in_gpytorch(method):
    y = draw(X.numpy(), 200)
    kernel = grf.BasisKernel(8) if isinstance(method, grf.FixedRank) else grf.Matern()
    posterior = grf.fit(grf.RandomField(kernel), X, y, method)
    field, new = posterior.field, torch.cat([NEW, X[:2]])
    with gpytorch.settings.min_fixed_noise(double_value=0.0):
        likelihood = likelihoods.FixedNoiseGaussianLikelihood(field.noise(X).detach())
    model = Model(X, torch.tensor(y[0]), field.kernel, likelihood, field.mean).double().eval()
    expected = posterior.predict(new)
    torch.testing.assert_close(model(new).mean, expected.mean[0])
    torch.testing.assert_close(model(new).variance, expected.variance[0])


def test_a_distribution_of_many_points_forms_no_matrix():
    posterior, new = grf.condition(known_field(), X, Y, grf.Vecchia(3)), sites(60_000, 3, seed=4)
    distribution = posterior.distribution(new, noise=True)
    torch.testing.assert_close(distribution.variance, posterior.predict(new, noise=True).variance)
    assert distribution.sample(torch.Size([2])).shape == (2, 60_000)
    assert "matrix" not in vars(distribution.lazy_covariance_matrix.spread)


@pytest.mark.parametrize("replicates", [None, 2])
def test_a_lazy_distribution_behaves_as_a_dense_one(replicates):
    y, new = draw(X.numpy(), replicates), sites(900, 3, seed=4)
    lazy = grf.condition(known_field(), X, y).distribution(new, noise=True)
    mean, matrix = (np.reshape(part, (-1, *part.shape[y.ndim - 1 :]))[0] for part in krige(X.numpy(), y, new))
    matrix, value = matrix + 0.1 * np.eye(900), torch.zeros(3, *lazy.mean.shape).double()
    expected = stats.multivariate_normal(mean, matrix).logpdf(np.zeros(900))
    assert lazy.log_prob(value[0]).flatten()[0].item() == pytest.approx(expected, rel=1e-9)
    assert lazy.log_prob(value).flatten()[0].item() == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(lazy[..., 2:5].covariance_matrix.reshape(-1, 3, 3)[0], matrix[2:5, 2:5], atol=1e-9)
    torch.manual_seed(0)
    assert ((lazy.sample(torch.Size([2000])) - lazy.mean) / lazy.stddev).square().mean() == pytest.approx(1, abs=0.05)
