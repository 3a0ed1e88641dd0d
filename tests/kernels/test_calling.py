"""None of GPyTorch's hidden switches changes a number."""

from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from torch.autograd.functional import hessian

import torchgrf as grf
from tests.reference import draw, known_field, matern, sites
from torchgrf.kernels.evaluate import covariance, marginal_variance


class Opaque(kernels.Kernel):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x1, x2, **options):
        return self.kernel(x1, x2, **options)


@pytest.mark.parametrize("wrap", [Opaque, lambda kernel: grf.Warped(kernel, torch.nn.Identity())])
def test_a_large_product_inside_a_wrapper_is_exact(wrap):
    x = sites(900)
    lines = [kernels.LinearKernel().double().initialize(variance=1.0) for _ in range(2)]
    kernel = (lines[0] + known_field(0.5).kernel) * (lines[1] + known_field(1.5).kernel)
    expected = (x @ x.T + matern(x, x, 0.5)) * (x @ x.T + matern(x, x, 1.5))
    np.testing.assert_allclose(covariance(wrap(kernel), torch.tensor(x)).detach(), expected, atol=1e-6)


def test_a_kernel_that_caches_in_eval_mode_is_trained(rng):
    x = sites(150, 1)
    y = np.sin(25 * x[:, 0]) + 0.1 * rng.standard_normal(150)
    base, plain = (kernels.RBFKernel().initialize(lengthscale=0.15) for _ in range(2))
    grf.fit(
        grf.RandomField(kernels.ScaleKernel(kernels.GridInterpolationKernel(base, 200, grid_bounds=[(0, 1)]))), x, y
    )
    grf.fit(grf.RandomField(kernels.ScaleKernel(plain)), x, y)
    assert base.lengthscale.item() == pytest.approx(plain.lengthscale.item(), rel=0.01)


def test_threads_leave_the_settings_and_the_answers_alone():
    x = sites(200, 3)
    kernel = kernels.RQKernel(active_dims=[1, 2]) + kernels.LinearKernel()
    posterior = grf.condition(grf.RandomField(kernel, "zero", grf.Nugget(0.1)), x, draw(x))
    expected = posterior.predict(x[:50]).mean
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: posterior.predict(x[:50]).mean, range(200)):
            torch.testing.assert_close(found, expected)
    assert gpytorch.settings.lazily_evaluate_kernels.on() and gpytorch.settings.trace_mode.off()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("rows", [1, 2, 3, 4])
def test_a_diagonal_with_as_many_rows_as_columns(rows):
    kernel = kernels.NewtonGirardAdditiveKernel(kernels.RBFKernel(ard_num_dims=3), 3).double()
    x = torch.tensor(sites(10, 3))
    torch.testing.assert_close(marginal_variance(kernel, x[:rows]), kernel(x).to_dense().diagonal()[:rows])


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.2])
def test_the_second_derivative_at_distance_zero(nu):
    zero, both = torch.zeros(1, 1, dtype=torch.float64), [grf.Matern(nu, lengthscale=0.5, variance=1.0)]
    both += [kernels.MaternKernel(nu).double().initialize(lengthscale=0.5)] if nu < 3 else []
    for kernel in both:
        found = hessian(lambda x, kernel=kernel: covariance(kernel, x, zero).sum(), zero.clone())
        assert found.item() == pytest.approx(-nu / (nu - 1) / 0.25, rel=1e-4)


def test_a_grid_that_would_move_is_refused():
    kernel = kernels.ScaleKernel(kernels.GridInterpolationKernel(kernels.RBFKernel(), 30, num_dims=1))
    with pytest.raises(ValueError, match="grid_bounds"):
        grf.fit(grf.RandomField(kernel), sites(20, 1), draw(sites(20, 1)))
