import numpy as np
import pytest
import torch

import torchgrf as grf
from tests.cases import CASES, X, case
from tests.results.test_updating import LAYOUTS, SITES, data_of

BATCHES = torch.tensor(np.random.default_rng(3).random((2, 2, 3, 2)))


def assert_each_batch_is_alone(posterior, x, joint, **options):
    found, normal = (
        posterior.predict(x, True, joint=joint, **options),
        posterior.distribution(x, True, joint=joint, **options),
    )
    lead = (slice(None),) * (posterior._shape.replicates is not None)
    for place in np.ndindex(x.shape[:-2]):
        alone = posterior.predict(x[place], True, joint=joint, **options)
        for name in ("mean", "variance", "output_covariance"):
            if (expected := getattr(alone, name)) is not None:
                torch.testing.assert_close(getattr(found, name)[lead + place], expected, rtol=1e-6, atol=1e-7)
        own = posterior.distribution(x[place], True, joint=joint, **options)
        torch.testing.assert_close(normal.mean[lead + place], own.mean)
        matrix = normal.covariance_matrix[lead + place]
        torch.testing.assert_close(matrix.diagonal(dim1=-2, dim2=-1), own.variance.flatten(len(lead)))
        # EM estimates its joint variances from probes, and its matrix exactly.
        slack = 0.02 if isinstance(posterior.report.method, grf.EMVecchia) else 1e-6
        torch.testing.assert_close(matrix, own.covariance_matrix, rtol=slack, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_every_method_predicts_each_batch_alone(name):
    field, y, method = case(name)
    posterior = grf.fit(field, X, y, method)
    for joint in (True, False):
        assert_each_batch_is_alone(posterior, BATCHES[0], joint)
    assert_each_batch_is_alone(posterior, BATCHES[0, :, :1], True)


@LAYOUTS
@pytest.mark.parametrize("inducing", [0, 9])
def test_outputs_and_tasks(layout, inducing):
    field, y, task = data_of(layout)
    posterior = grf.condition(field, SITES, y, grf.Vecchia(4, inducing=inducing, prediction_neighbors=8), task=task)
    assert_each_batch_is_alone(posterior, BATCHES, False)
    if layout != "one":
        assert_each_batch_is_alone(posterior, BATCHES[0], True, task=[1, 0, 1])


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(5), grf.Vecchia(5, inducing=9)], ids=repr)
def test_gradients_are_those_of_finite_differences(method):
    field, y, _ = data_of("one")
    posterior = grf.condition(field, SITES[:80], y[:80, 0], method)

    def moments(x):
        normal = posterior.distribution(x, joint=False)
        return normal.mean, normal.covariance_matrix

    assert torch.autograd.gradcheck(moments, BATCHES[0].clone().requires_grad_())


def test_covariates_known_noise_and_samples():
    field, y, _ = data_of("one")
    field.covariate_coefficients = [2.0]
    posterior = grf.condition(field, SITES[:50], y[:50, 0], covariates=SITES[:50, 0])
    extra, known = BATCHES[..., 0], BATCHES[..., 1]
    found = posterior.predict(BATCHES, True, covariates=extra, noise_variance=known)
    alone = posterior.predict(BATCHES[1, 0], True, covariates=extra[1, 0], noise_variance=known[1, 0])
    torch.testing.assert_close((found.mean[1, 0], found.variance[1, 0]), (alone.mean, alone.variance))
    draws = posterior.sample(BATCHES, 4000, 0, noise=True, covariates=extra, noise_variance=known)
    torch.testing.assert_close((draws.mean(0), draws.var(0)), (found.mean, found.variance), atol=0.06, rtol=0.05)
    with pytest.raises(ValueError, match=r"covariates must start with the axes \(2, 2, 3\)"):
        posterior.predict(BATCHES, covariates=np.ones(12))


def test_draws_on_a_grid_that_is_taken_for_batches_warn():
    field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.5))
    posterior = grf.condition(field, [[0.0, 0.0]], [1.0])
    grid = torch.cartesian_prod(torch.arange(4.0), torch.arange(3.0)).reshape(4, 3, 2)
    for x in (grid, grid @ torch.tensor([[0.6, 0.8], [-0.8, 0.6]])):
        with pytest.warns(grf.GRFWarning, match="looks like a grid"):
            posterior.sample(x)
    for x in (torch.rand(4, 3, 2), grid[:1].expand(4, 3, 2), grid[:, :1]):
        assert posterior.sample(x).shape == (1, *x.shape[:-1])
