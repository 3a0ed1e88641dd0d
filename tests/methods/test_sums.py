"""Sums of radial kernels on the compiled path, against the PyTorch path and dense algebra."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import stats

import torchgrf as grf
from tests.reference import assert_same, matern, sites
from torchgrf.kernels.forms import radial_forms
from torchgrf.kernels.stacked import stack


def short(nu=0.5, **options):
    return grf.Matern(nu, **{"lengthscale": 0.1, "variance": 0.5, **options})


def long(nu=2.5, **options):
    return grf.Matern(nu, **{"lengthscale": 0.6, "variance": 2.0, **options})


def mixed(kernel, correlation):
    return grf.Separable(kernel, 2, output_covariance=[[1.0, correlation], [correlation, 2.0]])


SUMS = {
    "two": lambda: short() + long(),
    "learned and tabulated": lambda: short(0.8, learn_nu=True) + long(1.2) + long(1.5, learn_nu=True, metric="full"),
    "own columns": lambda: short(active_dims=[0]) + kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1])),
    "scaled": lambda: kernels.ScaleKernel(short() + grf.Modulated(long(), grf.KnotWeights(sites(2), [1.0, 2.0]))),
    "warped": lambda: grf.Warped(short(), torch.nn.Linear(2, 3)) + long(),
    "separable sum": lambda: mixed(short() + long(), 0.7),
    "coregionalised": lambda: kernels.ScaleKernel(mixed(short(0.9, learn_nu=True), 0.7) + mixed(long(), -0.5)),
    "LCM": lambda: kernels.LCMKernel([kernels.MaternKernel(1.5), kernels.RBFKernel()], 2),
}


@pytest.mark.parametrize("kind", [grf.Vecchia, grf.Composite])
@pytest.mark.parametrize("name", SUMS)
def test_values_gradients_and_predictions_match_the_pytorch_path(name, kind, rng):
    torch.manual_seed(0)
    field, x = grf.RandomField(SUMS[name](), "zero", grf.Nugget(0.1)), torch.tensor(sites(61))
    y = np.where(rng.random((61, field.outputs)) < 0.2, np.nan, rng.normal(size=(61, field.outputs)))
    assert len(radial_forms(field.point_kernel, stack(x, field.outputs))) > 1
    found, predictions = [], []
    for compiled in (True, False):
        method = kind(compiled=compiled, **{"neighbors" if kind is grf.Vecchia else "block_size": 9})
        value = method.loss(field, x)(y, x=(moved := x.clone().requires_grad_()))
        found.append([value, *torch.autograd.grad(value, [moved, *(p for p in field.parameters() if p.requires_grad)])])
        predictions.append(grf.condition(field, x, y, method).predict(sites(5, seed=3)))
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)
    assert_same(*predictions, 1e-8)


def test_full_conditioning_is_the_dense_likelihood(rng):
    x, y = sites(30), rng.normal(size=30)
    matrix = matern(x, x, 0.5, 0.1, 0.5) + matern(x, x, 1.2, 0.6, 2.0) + 0.1 * np.eye(30)
    loss = grf.Vecchia(29).loss(grf.RandomField(short() + long(1.2), "zero", grf.Nugget(0.1)), x)
    assert loss(y).item() == pytest.approx(-stats.multivariate_normal(cov=matrix).logpdf(y), rel=1e-9)


def test_one_foreign_part_sends_the_whole_sum_to_pytorch():
    assert radial_forms(short() + kernels.LinearKernel(), torch.tensor(sites(3))) == []


def test_a_fit_separates_two_scales():
    x = sites(3000)
    truth = grf.RandomField(short(1.5, lengthscale=0.015) + long(1.5, lengthscale=0.2), noise=grf.Nugget(0.05))
    field = grf.RandomField(grf.Matern() + grf.Matern())
    grf.fit(field, x, grf.simulate(truth, x, replicates=3, seed=0), grf.Vecchia(20))
    assert [part.lengthscale.item() for part in field.kernel.kernels] == pytest.approx([0.2, 0.015], rel=0.3)
