import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgrf as grf
from tests.reference import matern, sites


def dense(kernel, a, b=None):
    return kernel(torch.as_tensor(a), None if b is None else torch.as_tensor(b)).to_dense().detach().numpy()


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.25, 2.5, 12.0, math.inf])
@pytest.mark.parametrize("lengthscale", [0.3, [0.2, 0.9]])
def test_values_match_scipy(nu, lengthscale):
    options = {
        "lengthscale": lengthscale,
        "variance": 2.0,
        "metric": "diagonal" if np.ndim(lengthscale) else "isotropic",
    }
    kernel = grf.SquaredExponential(**options) if math.isinf(nu) else grf.Matern(nu, **options)
    a, b = sites(9), sites(12)
    np.testing.assert_allclose(dense(kernel, a, b), matern(a, b, nu, lengthscale), rtol=1e-11)


def test_full_metric_is_the_quadratic_form_that_was_set():
    matrix = np.array([[9.0, -4.0, 1.0], [-4.0, 5.0, 0.0], [1.0, 0.0, 2.0]])
    kernel = grf.Matern(0.5, variance=2.0, metric="full")
    kernel.metric_matrix = matrix
    x = sites(8, 3)
    mapped = x @ np.linalg.cholesky(matrix)
    np.testing.assert_allclose(dense(kernel, x), matern(mapped, mapped, 0.5, 1.0), rtol=1e-12)
    np.testing.assert_allclose(kernel.metric_matrix.detach(), matrix, atol=1e-12)


def test_setters_keep_double_precision():
    kernel = grf.Matern(learn_nu=True)
    kernel.nu, kernel.lengthscale, kernel.variance = 0.7, 0.1, 1e-13
    found = [kernel.nu.item(), kernel.lengthscale.item(), kernel.variance.item()]
    np.testing.assert_allclose(found, [0.7, 0.1, 1e-13], rtol=1e-14)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.5, 2.25])
def test_gradient_at_distance_zero_is_finite_and_repeatable(nu):
    kernel = grf.Matern(nu, metric="full", learn_nu=nu == 2.25)
    x = torch.tensor([[0.1, 0.2], [0.1, 0.2], [0.5, 0.5]], dtype=torch.float64, requires_grad=True)
    first, second = (torch.autograd.grad(kernel(x).to_dense().sum(), [x, *kernel.parameters()]) for _ in range(2))
    assert all(a.isfinite().all() and torch.equal(a, b) for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("nu", [1.5, 2.25])
def test_second_derivatives_match_finite_differences(nu):
    kernel, other = grf.Matern(nu, lengthscale=0.4), torch.tensor(sites(3, seed=1))
    x = torch.tensor(sites(3), requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: kernel(x, other).to_dense(), x)


def test_projected_coordinates_keep_their_digits():
    x = np.round(sites(10) * 2**20) / 2**20  # Exactly representable after the shift as well.
    np.testing.assert_allclose(dense(grf.Matern(lengthscale=0.3, variance=2.0), x + 5e6), matern(x, x), rtol=1e-13)


@given(st.floats(0.05, 30), st.floats(0.01, 10), st.floats(-3, 3))
def test_covariance_is_positive_semidefinite(nu, lengthscale, shear):
    kernel = grf.Matern(nu, lengthscale=lengthscale, dims=2, metric="full")
    kernel.raw_shear.data.fill_(shear)
    assert np.linalg.eigvalsh(dense(kernel, sites(25))).min() > -1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": 0}, "nu must be positive"),
        ({"nu": math.inf}, "SquaredExponential"),
        ({"lengthscale": -1}, "lengthscale must be positive"),
        ({"variance": math.nan}, "variance must be positive"),
        ({"lengthscale": [1, 2]}, "metric='diagonal'"),
        ({"lengthscale": [1, 2], "dims": 3, "metric": "diagonal"}, "dims=3"),
        ({"metric": "round"}, "metric must be one of"),
        ({"range": 1}, "no argument 'range'"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grf.Matern(**options)
