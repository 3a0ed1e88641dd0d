"""Kernels with several outputs, alone and inside GPyTorch's multitask models."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgrf as grf
from tests.reference import sites
from tests.reference_outputs import GAMMA, KERNELS, NUGGETS, draw, krige, nll, separable, strongest_correlation

OURS = ["separable", "coregionalised", "multivariate Matern", "modulated"]
X, NEW = sites(12), sites(5, seed=2)


@pytest.mark.parametrize("name", OURS)
def test_matrix_diagonal_and_batches(name):
    build, matrix = KERNELS[name]
    kernel, a, b = build().requires_grad_(False), torch.tensor(X), torch.tensor(NEW)
    np.testing.assert_allclose(kernel(a, b).to_dense(), matrix(X, NEW), atol=1e-10)
    np.testing.assert_allclose(kernel(a, diag=True), matrix(X, X).diagonal(), atol=1e-10)
    np.testing.assert_allclose(kernel(a.reshape(2, 6, 2)).to_dense()[1], matrix(X[6:], X[6:]), atol=1e-10)
    assert kernel(a.float()).to_dense().dtype == torch.float32


@pytest.mark.parametrize("name", OURS)
def test_works_in_a_gpytorch_multitask_model(name):
    build, matrix = KERNELS[name]
    y = draw(X, matrix=matrix)

    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            mean = torch.tensor([0.7, -2.0, 5.0], dtype=x.dtype).expand(len(x), 3)
            return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.kernel(x))

    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, has_global_noise=False).double()
    likelihood.task_noises = torch.tensor(NUGGETS)
    model = Model(torch.tensor(X), torch.tensor(y), likelihood)
    model.kernel = build()
    value = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)(model(torch.tensor(X)), torch.tensor(y))
    assert -value.item() * y.size == pytest.approx(nll(X, y, matrix), abs=1e-6)
    value.backward()
    assert all(p.grad.abs().sum() > 0 for p in model.kernel.parameters() if p.requires_grad)
    found, (mean, covariance) = model.eval()(torch.tensor(NEW)), krige(X, y, NEW, matrix)
    np.testing.assert_allclose(found.mean.detach(), mean, atol=1e-6)
    np.testing.assert_allclose(found.covariance_matrix.detach(), covariance, atol=1e-6)


def test_the_output_covariance_owns_the_scale():
    scaled = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    scaled.outputscale = 4.0
    for base in (grf.Matern(variance=4.0), scaled):
        kernel = grf.Separable(base, 3)
        np.testing.assert_allclose(kernel.output_covariance.detach(), 4 * np.eye(3), atol=1e-6)
        kernel.output_covariance = GAMMA
        np.testing.assert_allclose(kernel(torch.tensor(X[:1])).to_dense().detach(), GAMMA, atol=1e-12)
        assert sum(p.numel() for p in kernel.parameters() if p.requires_grad) == 1 + 6


@given(
    st.lists(st.floats(0.1, 6), min_size=3, max_size=3),
    st.lists(st.floats(-9, 9), min_size=3, max_size=3),
    st.integers(1, 3),
)
def test_multivariate_matern_is_valid_at_any_parameters(nu, raw, dims):
    kernel = grf.MultivariateMatern(nu, lengthscale=0.4, variance=1.0).requires_grad_(False)
    kernel.raw_output_correlation.copy_(torch.tensor(raw))
    assert torch.linalg.eigvalsh(kernel(torch.tensor(sites(40, dims))).to_dense()).min() > -1e-9


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_multivariate_matern_reaches_the_published_bound(dims):
    kernel = grf.MultivariateMatern([0.5, 2.5], dims=dims).requires_grad_(False)
    kernel.raw_output_correlation.fill_(30.0)
    assert kernel.output_correlation[0, 1].item() == pytest.approx(strongest_correlation(0.5, 2.5, dims))


def test_equal_smoothness_is_separable():
    kernel, x = grf.MultivariateMatern([1.5] * 3, lengthscale=0.3, dims=2, output_covariance=GAMMA), torch.tensor(X)
    torch.testing.assert_close(kernel(x).to_dense(), separable()(x).to_dense())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: grf.Separable(grf.Matern(), 0), "outputs must be"),
        (lambda: grf.Separable(2, grf.Matern()), "takes a kernel"),
        (lambda: grf.Separable(separable(), 2), "one output"),
        (lambda: separable(between=np.ones((3, 3))), "positive definite.*add a little"),
        (lambda: separable(between=np.triu(GAMMA)), "symmetric"),
        (lambda: separable(between=np.eye(2)), "3 x 3"),
        (lambda: grf.MultivariateMatern(1.5), "each output"),
        (lambda: grf.MultivariateMatern([0.5, 1.5], output_covariance=np.eye(2)), "pass dims"),
        (lambda: grf.MultivariateMatern([0.2, 5], dims=2, output_covariance=[[1, 0.9], [0.9, 1]]), "stronger"),
        (lambda: grf.RandomField(grf.Matern() + separable()), r"Separable\(kernel, 3\)"),
        (lambda: grf.RandomField(separable(), noise=grf.Nugget([1, 2])), "2 values, but the kernel has 3"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
