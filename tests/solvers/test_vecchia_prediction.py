import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import NUGGET, assert_predicts, assert_same, draw, known_field, krige, sites
from torchgrf.solvers.vecchia import predictor, variance


@pytest.fixture(scope="module")
def gap():
    """Data around a hole, the points in the hole, and exact kriging there."""
    x = sites(1500)
    y, hole = draw(x, nu=0.5, noise=0.01), np.linalg.norm(x - 0.5, axis=1) < 0.25
    return x[~hole], y[~hole], x[hole], krige(x[~hole], y[~hole], x[hole], 0.01, nu=0.5)


def test_the_recursion_is_exact_with_complete_conditioning():
    x, new = sites(40), sites(70, seed=2)
    posterior = grf.condition(known_field(), x, draw(x), grf.Vecchia(60))
    posterior._ready()[1].dense = None  # Which would otherwise take so small a problem.
    mean, covariance = krige(x, draw(x), new)
    assert_predicts(posterior.predict(new), (mean, covariance))
    np.testing.assert_allclose(posterior.distribution(new).covariance_matrix, covariance, atol=1e-8)


def test_separate_prediction_is_local_kriging():
    x, new = sites(200), sites(6, seed=2)
    y = draw(x)
    prediction = grf.condition(known_field(), x, y, grf.Vecchia(prediction_neighbors=9)).predict(new, joint=False)
    for point, rows in enumerate(np.argsort(cdist(new, x))[:, :9]):
        one = grf.Prediction(prediction.mean[[point]], prediction.variance[[point]])
        assert_predicts(one, krige(x[rows], y[rows], new[[point]]))


def test_joint_prediction_is_closer_to_exact_kriging_across_a_gap(gap):
    x, y, new, (mean, covariance) = gap
    posterior = grf.condition(known_field(0.5, 0.01), x, y, grf.Vecchia(10))
    joint, separate = posterior.predict(new), posterior.predict(new, joint=False)
    errors = [np.sqrt(np.mean((each.mean.numpy() - mean) ** 2 / covariance.diagonal())) for each in (joint, separate)]
    assert errors[0] < min(0.1, errors[1] / 2)
    assert np.abs(joint.variance.numpy() / covariance.diagonal() - 1).mean() < 0.02


def test_variances_are_the_diagonal_of_the_joint_covariance(gap):
    x, y, new, _ = gap
    posterior = grf.condition(known_field(0.5, 0.01), x, y, grf.Vecchia(5))
    torch.testing.assert_close(
        posterior.predict(new).variance, posterior.distribution(new).variance, rtol=0, atol=1e-10
    )


def test_blocks_bound_the_size_and_keep_the_order(gap, monkeypatch):
    x, y, new, expected = gap
    posterior, sizes = grf.condition(known_field(0.5, 0.01), x, y, grf.Vecchia()), []
    separate, extend = posterior.predict(new, joint=False), predictor.VecchiaPredictor.extend
    monkeypatch.setattr(predictor, "BLOCK_ENTRIES", 61 * 100)
    monkeypatch.setattr(predictor.VecchiaPredictor, "extend", lambda s, x, j: sizes.append(len(x)) or extend(s, x, j))
    assert_same(posterior.predict(new, joint=False), separate)
    assert_predicts(posterior.predict(new), expected, 0.25)
    assert max(sizes) <= 100 < len(new)


def test_variance_gradient_over_several_groups_of_points():
    x = sites(50)
    posterior = grf.condition(known_field(), x, draw(x), grf.Vecchia(3))
    new = torch.tensor(sites(70, seed=2), requires_grad=True)
    assert torch.autograd.gradcheck(lambda new: posterior.predict(new).variance, new, fast_mode=True)


def test_skipping_negligible_ancestors_keeps_variances_and_gradients(monkeypatch):
    x, new, results = sites(100), torch.tensor(sites(6000, seed=2), requires_grad=True), []
    posterior = grf.condition(known_field(), x, draw(x), grf.Vecchia(10))
    for negligible in (variance.NEGLIGIBLE, 0.0):
        monkeypatch.setattr(variance, "NEGLIGIBLE", negligible)
        found = posterior.predict(new, joint=True).variance
        results.append((found, torch.autograd.grad(found.sum(), new)[0]))
    (fast, fast_gradient), (full, full_gradient) = results
    assert 0 < (fast / full - 1).abs().max() < 3e-5
    assert (fast_gradient - full_gradient).norm() < 2e-3 * full_gradient.norm()


def test_repeated_new_points_get_one_answer():
    x = sites(200)
    posterior, new = grf.condition(known_field(), x, draw(x), grf.Vecchia()), np.tile(sites(3, seed=2), (4, 1))
    prediction, draws = posterior.predict(new), posterior.sample(new, 5, seed=0)
    assert_same(
        *(grf.Prediction(prediction.mean[rows], prediction.variance[rows]) for rows in (slice(3), slice(9, 12))), 1e-8
    )
    torch.testing.assert_close(draws[:, :3], draws[:, 9:], rtol=0, atol=1e-4)


def test_a_smooth_kernel_predicts_a_dense_grid_stably():
    x, new = sites(400), np.stack(np.meshgrid(*[np.linspace(0, 1, 50)] * 2), -1).reshape(-1, 2)
    field, y = known_field(), draw(x, nu=np.inf, lengthscale=0.15)
    field.kernel = grf.SquaredExponential(lengthscale=0.15, variance=2.0)
    mean, covariance = krige(x, y, new, NUGGET, nu=np.inf, lengthscale=0.15)
    prediction = grf.condition(field, x, y, grf.Vecchia()).predict(new)
    assert np.sqrt(np.mean((prediction.mean.numpy() - mean) ** 2 / covariance.diagonal())) < 0.5
    assert 0.8 < np.median(prediction.variance.numpy() / covariance.diagonal()) < 1.25
