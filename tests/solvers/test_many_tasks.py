"""Neighbours of any task, and independent fields where there are no gaps."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from tests.reference import assert_predicts, assert_same, matern, nll
from tests.tasks import new_rows, tasks
from torchgrf.kernels.forms import radial_forms
from torchgrf.kernels.stacked import stack
from torchgrf.solvers.vecchia import plan


def own_kernels():
    kernel = grf.Independent(grf.Matern(lengthscale=0.3, variance=1.0, metric="diagonal", dims=2), 6)
    for number, part in enumerate(kernel.kernels):
        part.lengthscale, part.variance = [0.1 + 0.1 * number, 0.4], 1.0 + number
    return kernel


def hadamard():
    return kernels.MaternKernel(1.5, active_dims=[0, 1]) * kernels.IndexKernel(6, rank=2, active_dims=[2])


KERNELS = {
    "separable": lambda: tasks(6, 1).field().kernel,
    "rank": lambda: tasks(6, 1).field(2).kernel,
    "sum": lambda: tasks(6, 1).field(2).kernel + grf.Separable(grf.Matern(0.8, lengthscale=0.1, learn_nu=True), 6),
    "independent": own_kernels,
    "common and own": lambda: tasks(6, 1).field(2).kernel + own_kernels(),
    "multitask": lambda: kernels.MultitaskKernel(kernels.RBFKernel(), 6, rank=2),
    "lcm": lambda: kernels.LCMKernel([kernels.RBFKernel(), kernels.MaternKernel(0.5)], 6, rank=1),
    "index": hadamard,
    "index and common": lambda: kernels.ScaleKernel(hadamard()) + kernels.RBFKernel(active_dims=[0, 1]),
}


def arguments(field, data):
    return (np.c_[data.x, data.task], {}) if field.outputs == 1 else (data.x, {"task": data.task})


def value_and_gradient(method, field, x, y, **task):
    value = method.loss(field, x, **task)(y)
    trained = [parameter for parameter in field.parameters() if parameter.requires_grad]
    return value.detach(), torch.cat([part.flatten() for part in torch.autograd.grad(value, trained)])


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("settings", [{}, {"inducing": 5}], ids=["plain", "inducing"])
def test_the_compiled_path_agrees_with_pytorch(name, settings):
    torch.manual_seed(0)
    data, field = tasks(6, 15, 0.3), grf.RandomField(KERNELS[name](), noise=grf.Nugget(0.1))
    x, task = arguments(field, data)
    assert radial_forms(field.point_kernel, stack(torch.tensor(x), field.outputs))
    found = [
        value_and_gradient(grf.Vecchia(7, compiled=c, **settings), field, x, data.y, **task) for c in (True, False)
    ]
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", KERNELS)
def test_with_all_earlier_values_as_neighbours_it_is_the_kernels_own_density(name):
    torch.manual_seed(0)
    data, field = tasks(6, 6), grf.RandomField(KERNELS[name](), "zero", grf.Nugget(0.1))
    x, task = arguments(field, data)
    rows = np.arange(36) * field.outputs + data.task * (field.outputs > 1)
    with gpytorch.settings.lazily_evaluate_kernels(False), torch.no_grad():
        matrix = field.kernel(torch.tensor(x)).to_dense()[rows][:, rows] + 0.1 * torch.eye(36).double()
    expected = -torch.distributions.MultivariateNormal(torch.zeros(36).double(), matrix).log_prob(torch.tensor(data.y))
    earlier = [list(range(row)) for row in range(36)]
    for method in (grf.Vecchia(neighbor_sets=earlier), grf.Exact(), grf.Composite()):
        assert method.loss(field, x, **task)(data.y).item() == pytest.approx(expected.item(), rel=1e-7)


def test_independent_outputs_are_separate_fields():
    data, (new, task) = tasks(6, 25), new_rows(6)
    field = grf.RandomField(own_kernels(), "zero", grf.Nugget(0.1))
    parts = [{"lengthscale": [0.1 + 0.1 * k, 0.4], "variance": 1.0 + k} for k in range(6)]
    expected = sum(nll(data.x[data.task == k], data.y[data.task == k], mean=0, **parts[k]) for k in range(6))
    assert grf.Vecchia(24).loss(field, data.x, task=data.task)(data.y).item() == pytest.approx(expected)
    found = grf.condition(field, data.x, data.y, grf.Vecchia(prediction_neighbors=30), task=data.task).predict(
        new, task=task
    )
    assert_same(found, grf.condition(field, data.x, data.y, grf.Exact(), task=data.task).predict(new, task=task), 1e-8)
    np.testing.assert_allclose(
        field.kernel(torch.tensor(new)).to_dense()[2::6, 2::6].detach(), matern(new, new, **parts[2])
    )


@pytest.mark.parametrize("case", ["general", "equal eigenvalues", "low rank", "no noise"])
@pytest.mark.parametrize(
    "settings", [{}, {"inducing": np.random.default_rng(0).random((4, 2))}], ids=["plain", "points"]
)
def test_without_gaps_mixing_loses_nothing_against_whole_sites(case, settings):
    data = tasks(5, 30, 0.0)
    if case != "general":
        data.gamma, data.noise = np.eye(5) + (case == "low rank"), np.full(5, 0.1)
    field, (x, y) = data.field(), data.wide()
    field.noise = None if case == "no noise" else field.noise
    mixed, whole = (grf.Vecchia(6, by_site=choice, **settings) for choice in (None, True))
    (value, gradient), expected = (value_and_gradient(method, field, x, y) for method in (mixed, whole))
    assert value.item() == pytest.approx(expected[0].item(), rel=1e-8)
    torch.testing.assert_close(gradient, expected[1], rtol=1e-5, atol=1e-5 * expected[1].abs().max())
    new = new_rows(5, 4)[0]
    found = [grf.condition(field, x, y, method).predict(new, joint=False) for method in (mixed, whole)]
    assert_same(*found, 1e-6)
    torch.testing.assert_close(found[0].output_covariance, found[1].output_covariance, rtol=0, atol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
def test_mixing_and_whole_sites_are_fitted_alike(reml):
    x, y = tasks(4, 60, 0.0).wide()
    methods = [grf.Vecchia(12, by_site=choice, reml=reml, tolerance=1e-11) for choice in (None, True)]
    found = [grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 4), "linear"), x, y, m) for m in methods]
    assert found[0].log_likelihood() == pytest.approx(found[1].log_likelihood(), abs=0.05)
    errors = [each.standard_errors()["kernel.base_kernel.lengthscale"] for each in found]
    torch.testing.assert_close(*errors, rtol=0.02, atol=0)


def test_a_known_variance_for_each_value_gets_its_own_gradient():
    data = tasks(5, 30, 0.0)
    (x, y), known = data.wide(), torch.full((30, 5), 0.2, dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(grf.Vecchia(20).loss(data.field(), x)(y, noise_variance=known), known)
    (exact,) = torch.autograd.grad(grf.Exact().loss(data.field(), x)(y, noise_variance=known), known)
    assert np.corrcoef(slopes.flatten(), exact.flatten())[0, 1] > 0.99


@pytest.mark.parametrize("shape", [(30, 50, None), (30, 70, 0.3)], ids=str)
@pytest.mark.slow(shape=[(30, 70, 0.3)])
def test_the_default_is_close_to_exact(shape, monkeypatch):
    data, (new, task) = tasks(*shape, rank=3), new_rows(30, 300)
    mean, covariance = data.krige(new, task)
    assert_predicts(
        grf.condition(data.field(3), data.x, data.y, task=data.task).predict(new, task=task), (mean, covariance), 1e-6
    )
    monkeypatch.setattr(plan, "_MOST_DENSE_PREDICTION", 0)  # As if the data were large.
    posterior = grf.condition(data.field(3), data.x, data.y, task=data.task)
    for joint in (True, False):
        found = posterior.predict(new, task=task, joint=joint)
        assert np.mean((found.mean.numpy() - mean) ** 2 / covariance.diagonal()) < 0.2**2
        np.testing.assert_allclose(found.stddev, covariance.diagonal() ** 0.5, rtol=0.1)
    covariance = data.krige(new[:1].repeat(30, 0), np.arange(30))[1]
    error = posterior.predict(new[:1]).output_covariance[0].numpy() - covariance
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(covariance)


def test_a_correlation_that_starts_at_zero_has_a_gradient():
    data = tasks(6, 60)
    field = grf.RandomField(grf.Separable(grf.Matern(lengthscale=0.3), 6))
    y, raw = data.y - data.mean[data.task], field.kernel.raw_output_correlation
    values = [method.loss(field, data.x, task=data.task)(y) for method in (grf.Vecchia(), grf.Exact())]
    assert np.corrcoef([torch.autograd.grad(value, raw)[0] for value in values])[0, 1] > 0.5


def test_a_column_of_tasks_predicts_as_long_format_does():
    data, (new, task) = tasks(6, 40), new_rows(6)
    field = grf.RandomField(hadamard(), "zero", grf.Nugget(0.1))
    field.kernel.kernels[0].lengthscale = torch.tensor(0.3, dtype=torch.float64)
    data.gamma = field.kernel.kernels[1].covar_matrix.to_dense().detach().numpy()
    data.noise, data.mean = np.full(6, 0.1), np.zeros(6)
    posterior = grf.condition(field, np.c_[data.x, data.task], data.y, grf.Vecchia(prediction_neighbors=80))
    assert_predicts(posterior.predict(np.c_[new, task]), data.krige(new, task), 0.1)
    with pytest.raises(ValueError, match="whole numbers from 0 to 5"):
        posterior.predict(np.c_[new, task + 0.5])
