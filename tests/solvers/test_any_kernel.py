"""Products of kernels, and kernels that only PyTorch can evaluate, against GPyTorch's own dense matrices."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import stats

import torchgrf as grf
from tests.reference import assert_same, sites
from torchgrf.kernels.forms import radial_forms
from torchgrf.kernels.stacked import stack
from torchgrf.solvers.vecchia import conditionals, entries


def space(nu=1.5, **options):
    return grf.Matern(nu, lengthscale=0.4, variance=2.0, active_dims=[0, 1], **options)


def time(nu=0.5, **options):
    return grf.Matern(nu, lengthscale=0.7, variance=0.5, active_dims=[2], **options)


def seasons(**options):
    return kernels.PeriodicKernel(**(options or {"active_dims": [2]}))


def two(kernel):
    return grf.Separable(kernel, 2, output_covariance=[[1.0, 0.6], [0.6, 2.0]])


PRODUCTS = {
    "space and time": lambda: space() * time(),
    "learned smoothness": lambda: space(1.2, learn_nu=True) * time(0.8, learn_nu=True) * seasons(),
    "periodic alone": lambda: kernels.ScaleKernel(seasons(ard_num_dims=3)),
    "smooth": lambda: kernels.RBFKernel() * seasons(),
    "of sums": lambda: (space() + time()) * (seasons() + time(2.5)) + space(0.5),
    "outputs": lambda: two(space() * time() * seasons()),
}
OTHERS = {
    "rational quadratic": lambda: kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=3)),
    "with a trend": lambda: space() + kernels.LinearKernel(),
    "polynomial outputs": lambda: two(kernels.PiecewisePolynomialKernel()),
    "many numbers": lambda: kernels.RFFKernel(80, num_dims=3),
}
KERNELS = PRODUCTS | OTHERS


def problem(name, count, rng):
    torch.manual_seed(0)
    field = grf.RandomField(KERNELS[name](), "zero", grf.Nugget(0.1)).double()
    return field, torch.tensor(sites(count, 3)), rng.normal(size=(count, field.outputs))


@pytest.mark.parametrize("name", KERNELS)
def test_full_conditioning_is_gpytorchs_likelihood(name, rng):
    field, x, y = problem(name, 20, rng)
    assert bool(radial_forms(field.point_kernel, stack(x, field.outputs))) == (name in PRODUCTS)
    with torch.no_grad():
        parts = getattr(field.kernel, "kernels", None)
        matrix = field.kernel(x).to_dense() if parts is None else field.kernel.forward(x, x).to_dense()
    expected = -stats.multivariate_normal(cov=matrix.numpy() + 0.1 * np.eye(y.size)).logpdf(y.ravel())
    assert grf.Vecchia(19).loss(field, x)(y).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"neighbors": 7}, {"neighbors": 4, "inducing": 8}, {"block_size": 9}], ids=lambda each: [*each][-1]
)
@pytest.mark.parametrize("name", KERNELS)
def test_gradients_and_predictions_match_the_pytorch_path(name, options, rng, monkeypatch):
    field, x, y = problem(name, 61, rng)
    y[::7, 0] = np.nan
    monkeypatch.setattr(entries, "_PAIRED_ENTRIES", 2000)  # So that there are several chunks.
    monkeypatch.setattr(entries, "CHUNK_ENTRIES", 1000)
    found, predictions = [], []
    for compiled in (False, True):
        if compiled:
            monkeypatch.delattr(conditionals, "torch_conditionals")
        method = (grf.Composite if "block_size" in options else grf.Vecchia)(compiled=compiled, **options)
        value = method.loss(field, x)(y, x=(moved := x.clone().requires_grad_()))
        found.append([value, *torch.autograd.grad(value, [moved, *(p for p in field.parameters() if p.requires_grad)])])
        predictions.append(grf.condition(field, x, y, method).predict(sites(5, 3, seed=3)))
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6)
    assert_same(*predictions, 1e-7)


def test_threads_list_the_same_pairs(monkeypatch):
    blocks = np.argsort(sites(700, 90), axis=1)[:, :20].astype(np.int32)
    blocks[::3, 2:5] = -1
    row, column = np.tril_indices(20)
    wanted = np.sort([blocks[:, row], blocks[:, column]], axis=0)
    real = wanted[0] >= 0
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        left, right, places = entries._distinct_pairs(blocks, 90)
        np.testing.assert_array_equal(places >= 0, real)
        np.testing.assert_array_equal([right.ravel()[places[real]], left[places[real] // 16]], wanted[:, real])
        assert len(np.unique(places[real])) == len(np.unique(wanted[:, real], axis=1).T)
