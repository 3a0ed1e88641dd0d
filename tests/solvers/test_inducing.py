"""Neighbours with inducing points and merged repeats, against dense algebra."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import stats
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import MEAN, NUGGET, assert_predicts, assert_same, draw, known_field, krige, matern, nll, sites
from tests.solvers.test_vecchia_paths import KERNELS, value_and_gradients
from torchgrf.solvers.inducing import layout
from torchgrf.solvers.vecchia import conditionals

X, NEW, POINTS = sites(70), sites(6, seed=2), sites(9, seed=3)
Y = draw(X, 3)


def low_rank(a, b):
    return matern(a, POINTS) @ np.linalg.solve(matern(POINTS, POINTS), matern(POINTS, b))


def full_scale(x, sets, noise):
    """The covariance that the approximation implies, when row i conditions on the rows `sets[i]`."""
    rest = matern(x, x) - low_rank(x, x) + np.diag(noise)
    factor, variance = np.eye(len(x)), np.zeros(len(x))
    for row, near in enumerate(sets):
        weights = np.linalg.solve(rest[np.ix_(near, near)], rest[near, row])
        factor[row, near], variance[row] = -weights, rest[row, row] - weights @ rest[near, row]
    inverse = np.linalg.inv(factor)
    return low_rank(x, x) + inverse * variance @ inverse.T


def nearest_earlier(x, count):
    return [np.argsort(cdist(x[[row]], x[:row])[0])[:count] for row in range(len(x))]


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(layout, "FEW_ENTRIES", 300)
        monkeypatch.setattr(layout, "_MOST_ENTRIES", 600)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("neighbors", [0, 4])  # With none, it is the FITC approximation.
def test_the_loss_equals_dense_algebra(neighbors, compiled, pieces):
    known = sites(70, 1, seed=4)[:, 0] / 10
    method = grf.Vecchia(neighbors, inducing=POINTS, ordering="given", compiled=compiled)
    matrix = full_scale(X, nearest_earlier(X, neighbors), NUGGET + known)
    expected = -stats.multivariate_normal(cov=matrix).logpdf(Y - MEAN).sum()
    assert method.loss(known_field(), X, noise_variance=known)(Y).item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("compiled", [True, False])
def test_prediction_equals_dense_algebra(compiled, pieces):
    method = grf.Vecchia(4, inducing=POINTS, ordering="given", prediction_neighbors=7, compiled=compiled)
    sets = nearest_earlier(X, 4) + list(np.argsort(cdist(NEW, X))[:, :7])
    matrix = full_scale(np.r_[X, NEW], sets, np.r_[np.full(70, NUGGET), np.zeros(6)])
    weights = np.linalg.solve(matrix[:70, :70], matrix[:70, 70:])
    expected = MEAN + (Y[0] - MEAN) @ weights, matrix[70:, 70:] - matrix[70:, :70] @ weights
    posterior = grf.condition(known_field(), X, Y[0], method)
    assert_predicts(posterior.predict(NEW, joint=False), expected, 1e-6)
    np.testing.assert_allclose(posterior.distribution(NEW, joint=False).variance, expected[1].diagonal(), atol=1e-6)


def test_a_point_at_every_site_is_exact():
    y = np.where(sites(3, 70, seed=5) < 0.2, np.nan, Y)
    method = grf.Vecchia(2, inducing=1000)
    assert method.loss(known_field(), X)(y).item() == pytest.approx(nll(X, y), rel=1e-6)
    assert_predicts(grf.condition(known_field(), X, y, method).predict(NEW, joint=False), krige(X, y, NEW), 1e-5)


@pytest.mark.parametrize("gaps", [0.0, 0.3])
def test_several_outputs_with_a_point_at_every_value_are_exact(gaps):
    y = np.where(sites(70, 3, seed=5) < gaps, np.nan, Y.T)
    kernel = grf.Separable(known_field().kernel, 3, output_covariance=np.eye(3) + 0.7)
    field, method = grf.RandomField(kernel, "zero", grf.Nugget([0.1, 0.2, 0.3])), grf.Vecchia(2, inducing=X)
    torch.testing.assert_close(method.loss(field, X)(y), grf.Exact().loss(field, X)(y), rtol=1e-6, atol=0)
    found, exact = (grf.condition(field, X, y, each).predict(NEW, joint=False) for each in (method, grf.Exact()))
    assert_same(found, exact, 1e-5)
    torch.testing.assert_close(found.output_covariance, exact.output_covariance, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["nu=0.5", "learned nu, full", "gaussian", "some columns", "signed scale", "stock"])
def test_paths_agree_in_value_and_gradient(name, pieces, monkeypatch):
    torch.manual_seed(0)
    field = grf.RandomField(KERNELS[name](), noise=grf.Nugget(0.05))
    expected = value_and_gradients(grf.Vecchia(5, inducing=11, compiled=False), field, 83, 2)
    monkeypatch.setattr(conditionals, "torch_conditionals", None)  # So the compiled path cannot have fallen back.
    monkeypatch.delattr("torchgrf.solvers.vecchia.conditionals._from_entries")
    found = value_and_gradients(grf.Vecchia(5, inducing=11), field, 83, 2)
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("inducing", [5, POINTS], ids=["count", "locations"])
def test_the_loss_passes_gradcheck(inducing, pieces):
    loss = grf.Vecchia(3, inducing=inducing).loss(known_field(), X[:40])
    names, values = zip(*((n, p.detach().clone().requires_grad_()) for n, p in loss.named_parameters()), strict=True)

    def value(x, y, *parameters):
        return torch.func.functional_call(loss, dict(zip(names, parameters, strict=True)), (y,), {"x": x})

    x, y = (torch.tensor(part, requires_grad=True) for part in (X[:40], Y[0, :40]))
    assert torch.autograd.gradcheck(value, (x, y, *values), fast_mode=True)


@pytest.mark.parametrize("joint", [True, False])
def test_prediction_passes_gradcheck_in_x(joint):
    posterior = grf.condition(known_field(), X, Y[0], grf.Vecchia(3, inducing=9))

    def moments(x):
        prediction = posterior.predict(x, joint=joint)
        return prediction.mean, prediction.variance

    assert torch.autograd.gradcheck(moments, torch.tensor(NEW, requires_grad=True))


def test_samples_have_the_predicted_distribution():
    posterior = grf.condition(known_field(), X, Y, grf.Vecchia(3, inducing=9))
    draws, distribution = posterior.sample(NEW / 2, 20_000, seed=0), posterior.distribution(NEW / 2)
    assert_same(distribution, posterior.predict(NEW / 2), 1e-9)
    root = torch.linalg.cholesky(distribution.covariance_matrix)
    white = torch.linalg.solve_triangular(root, (draws - distribution.mean).permute(1, 2, 0), upper=False)
    assert stats.chi2(18).sf(20_000 * white.mean(-1).square().sum()) > 1e-3
    assert (white @ white.mT / 20_000 - torch.eye(6)).abs().max() < 5 / 20_000**0.5


@pytest.mark.parametrize("reml", [False, True])
def test_a_fit_with_enough_points_has_the_exact_estimates_and_errors(reml):
    x = sites(200, 1)
    y = draw(x, 200, nu=np.inf, lengthscale=0.1)  # The information of the terms then nears the expected one.
    methods = grf.Vecchia(3, inducing=40, reml=reml), grf.Exact(reml=reml)
    found, exact = (grf.fit(grf.RandomField(grf.SquaredExponential(), "linear"), x, y, each) for each in methods)
    assert found.log_likelihood() == pytest.approx(exact.log_likelihood(), abs=1e-4)
    torch.testing.assert_close(found.standard_errors(), exact.standard_errors(), rtol=0.02, atol=0)
    assert_same(*(each.predict(x[:9] + 0.3, mean_uncertainty=True) for each in (found, exact)), 1e-3)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: kernels.RQKernel() * kernels.PeriodicKernel(),
        lambda: kernels.LinearKernel(),  # Its rank is lower than the count.
        lambda: grf.Warped(grf.SquaredExponential(lengthscale=1.0, variance=1.0), torch.nn.Linear(2, 3)),
    ],
    ids=["product", "linear", "warped"],
)
def test_any_kernel_is_exact_with_enough_points(kernel):
    torch.manual_seed(0)
    field = grf.RandomField(kernel(), "zero", grf.Nugget(0.1))
    found, exact = (method.loss(field, X)(Y) for method in (grf.Vecchia(2, inducing=70), grf.Exact()))
    torch.testing.assert_close(found, exact, rtol=1e-6, atol=0)
    gradients = (torch.autograd.grad(value, list(field.parameters())) for value in (found, exact))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_a_field_without_noise_passes_through_its_data():
    y = draw(X, noise=0.0)
    prediction = grf.condition(known_field(noise=None), X, y, grf.Vecchia(5, inducing=9)).predict(X)
    assert_predicts(prediction, (y, np.zeros((70, 70))), 1e-4)


@pytest.mark.parametrize("inducing", [0, 5])
def test_merging_repeats_loses_nothing(inducing, rng):
    x = X[rng.integers(12, size=70)]
    y, known = np.where(rng.random((2, 70)) < 0.2, np.nan, draw(x, 2)), rng.random(70)
    method = grf.Vecchia(11, inducing=inducing, merge_repeats=True)  # Room for the places, but not for the rows.
    loss = method.loss(known_field(), x, noise_variance=known)
    assert loss(y).item() == pytest.approx(nll(x, y, NUGGET + known), rel=1e-9)
    posterior = grf.condition(known_field(), x, y, method, noise_variance=known)
    assert_predicts(posterior.predict(NEW), krige(x, y, NEW, NUGGET + known))


def test_minibatches_of_merged_repeats_average_to_the_loss(rng):
    x = X[rng.integers(25, size=70)]
    loss = grf.Vecchia(4, merge_repeats=True).loss(known_field(), x)
    parts = torch.stack([loss(Y, terms=batch) for batch in rng.permutation(70).reshape(10, 7)])
    assert parts.mean().item() == pytest.approx(loss(Y).item(), rel=1e-12)


def test_the_points_depend_on_neither_row_order_nor_units(rng):
    method, rows = grf.Vecchia(4, inducing=9), rng.permutation(70)
    moved = method.loss(known_field(lengthscale=300.0), 1000 * X[rows])(Y[:, rows])
    torch.testing.assert_close(moved, method.loss(known_field(), X)(Y))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="inducing=0"):
        grf.Vecchia(4, inducing=9).loss(known_field(), X)(Y, terms=[1, 2])
    with pytest.raises(ValueError, match="inducing has 3 columns, but x has 2"):
        grf.fit(known_field(), X, Y, grf.Vecchia(inducing=sites(4, 3)))
    for wrong in (-1, 2.5, "many", [[np.nan, 0.0]]):
        with pytest.raises((ValueError, TypeError), match="inducing"):
            grf.Vecchia(inducing=wrong)
