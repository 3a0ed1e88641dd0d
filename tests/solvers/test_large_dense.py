"""The paths that exact algebra takes on large problems, against dense algebra in SciPy."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from tests.cases import CASES, FAR, NEW, X, case
from tests.reference import assert_predicts, draw, known_field, krige, nll, parameters_of, sites
from torchgrf.methods import exact
from torchgrf.solvers import clusters, cross, dense


@pytest.mark.parametrize("nu", [0.5, 1.2])
def test_compiled_matrices_have_the_same_first_and_second_derivatives(nu, monkeypatch):
    x = sites(45)
    y, field = draw(x, 2), known_field(nu, metric="diagonal")
    loss = grf.Exact().loss(field, x)
    parameters = [p for p in field.parameters() if p.requires_grad]

    def derivatives():
        first = torch.autograd.grad(loss(y), parameters)
        again = torch.autograd.grad(loss(y), parameters, create_graph=True)
        return first, torch.autograd.grad(sum(part.sum() for part in again), parameters)

    expected = derivatives()
    monkeypatch.setattr(cross, "_LEAST_COMPILED", 0)
    monkeypatch.setattr(dense, "_LEAST_HALVED", 8)
    assert loss(y).item() == pytest.approx(nll(x, y, nu=nu), rel=1e-9)
    torch.testing.assert_close(derivatives(), expected, rtol=1e-7, atol=1e-7)


def test_compiled_predictions_can_be_transformed(monkeypatch):
    posterior = grf.condition(known_field(2.5), X, draw(X), grf.Exact())

    def derivatives():
        functions = lambda x: posterior.predict(x).variance.sum(), lambda x: posterior.predict_mean(x).sum()
        return [
            transform(f)(torch.tensor(NEW[:2]))
            for f in functions
            for transform in (torch.func.grad, torch.func.hessian)
        ]

    expected = derivatives()
    monkeypatch.setattr(cross, "_LEAST_COMPILED", 0)
    torch.testing.assert_close(derivatives(), expected)


def test_a_fit_that_neighbours_steer_reaches_the_exact_optimum(monkeypatch):
    x = sites(200, 3)
    y = draw(x, lengthscale=[0.1, 0.5, 3.0])
    expected = grf.fit(grf.RandomField(), x, y, grf.Exact()).report.history[-1]
    monkeypatch.setattr(exact, "_MOST_SELF_STEERED", 100)
    found = grf.fit(field := grf.RandomField(), x, y, grf.Exact()).report.history[-1]
    assert found == pytest.approx(expected, abs=1e-4)
    assert found == pytest.approx(nll(x, y, **parameters_of(field)), rel=1e-9)


@pytest.mark.parametrize(
    ("method", "dims", "noise"), [(grf.Exact(), 2, 0.0), (grf.Vecchia(), 2, 0.1), (grf.Exact(), 6, 0.1)], ids=str
)
def test_clusters_of_many_points_get_the_exact_answer(method, dims, noise, monkeypatch):
    monkeypatch.setattr(clusters, "_LEAST_RATIO", 5)
    monkeypatch.setattr(clusters, "_CLUSTER", 600)
    monkeypatch.setattr(clusters, "_REGION", 1500)
    x = sites(400, dims)
    new = np.concatenate([0.4 + sites(2400, dims, seed=1) / 12, x[:9]])
    y = draw(x, 2, noise=noise)
    posterior, expected = grf.condition(known_field(noise=noise), x, y, method), krige(x, y, new, noise)
    assert_predicts(posterior.predict(new), expected, 1e-8)
    np.testing.assert_allclose(posterior.predict_mean(new), expected[0], atol=1e-8)


def test_many_points_stay_exact_when_that_takes_jitter(monkeypatch):
    monkeypatch.setattr(clusters, "_LEAST_RATIO", 5)
    x, new = sites(400), sites(2000, seed=1)
    field = grf.RandomField(grf.SquaredExponential(lengthscale=0.3, variance=1.0), "zero", None)
    posterior = grf.condition(field, x, np.sin(3 * x[:, 0]), grf.Vecchia())
    with pytest.warns(grf.GRFWarning, match="1e-10 times"):
        found = posterior.predict(new)
    expected = krige(x, np.sin(3 * x[:, 0]), new, 1e-10, 0.0, nu=np.inf, variance=1.0)
    assert_predicts(found, expected, 1e-8)


def test_a_basis_serves_a_small_cluster():
    x, new = (torch.tensor(points) for points in (sites(400), 0.4 + sites(300, seed=1) / 30))
    kernel = known_field().kernel.requires_grad_(False)
    matrix, between = kernel(x).to_dense() + 0.1 * torch.eye(400), kernel(new, x).to_dense()
    found, probed = clusters._Basis(kernel, x, torch.linalg.cholesky(matrix), new[:64]).explained(new, x)
    torch.testing.assert_close(found, (between.T * torch.linalg.solve(matrix, between.T)).sum(0), rtol=1e-8, atol=0)
    torch.testing.assert_close(probed, between @ x)


@pytest.mark.filterwarnings(FAR)
@pytest.mark.filterwarnings("ignore:.*(unset|not been|never)")
@pytest.mark.parametrize("name", [name for name in CASES if name != "fixed rank"])
def test_means_alone_are_those_of_a_prediction(name, monkeypatch):
    monkeypatch.setattr(cross, "_LEAST_COMPILED", 0)
    field, y, method = case(name)
    posterior = grf.condition(field, X, y, method)
    for new, options in ((NEW, {}), (NEW, {"task": 0, "joint": False}), (NEW[:0], {}), (NEW.reshape(3, 3, 2), {})):
        expected = posterior.predict(new, **options).mean
        torch.testing.assert_close(posterior.predict_mean(new, **options), expected, rtol=1e-9, atol=1e-9)


def test_means_alone_take_covariates_and_any_kernel():
    field = grf.RandomField(kernels.ScaleKernel(kernels.RQKernel()))
    posterior = grf.fit(field, X, draw(X) + 3 * X[:, 0] ** 2, covariates=X[:, 0] ** 2)
    given = {"covariates": NEW[:, 0] ** 2}
    torch.testing.assert_close(posterior.predict_mean(NEW, **given), posterior.predict(NEW, **given).mean)
    with pytest.raises(ValueError, match="covariates"):
        posterior.predict_mean(NEW)
