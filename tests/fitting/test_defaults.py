"""With no method, the answer is nearly the exact one, or the user is told that it is not."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torchgrf as grf
from tests.reference import assert_same, draw, known_field, krige, parameters_of, sites

GRID = np.stack(np.meshgrid(np.linspace(0, 1, 200), np.linspace(0, 1, 6)), -1).reshape(-1, 2)
STATIONS = np.repeat(sites(30), 40, axis=0)
DESIGNS = {
    "noisy curve": lambda: (sites(1200, 1), np.inf),
    "stations": lambda: (STATIONS, 1.5),
    "nearly repeated sites": lambda: (STATIONS + 1e-4 * sites(1200, seed=3), 1.5),
    "survey lines": lambda: (GRID, 2.5),
}


def distances(posterior, x, y, new):
    """How far the means and the deviations are from dense kriging, both relative to its deviations."""
    mean, covariance = krige(x, y, new, **parameters_of(posterior.field))
    found, deviation = posterior.predict(new), covariance.diagonal() ** 0.5
    errors = (found.mean.numpy() - mean) / deviation
    return np.sqrt(np.mean(errors**2)), np.abs(found.stddev.numpy() / deviation - 1).max()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_default_is_close_to_exact_where_neighbours_alone_are_not(name):
    x, nu = DESIGNS[name]()
    y, new = draw(x, nu=nu), sites(200, x.shape[1], seed=2)
    field = grf.RandomField(grf.SquaredExponential() if np.isinf(nu) else grf.Matern(nu))
    posterior = grf.fit(field, x, y)
    mean, deviation = distances(posterior, x, y, new)
    assert mean < 0.15
    assert deviation < 0.1
    assert posterior.report.approximation_error < 0.15
    assert isinstance(posterior.report.method.inducing, int)
    assert_same(grf.condition(field, x, y, posterior.report.method).predict(new), posterior.predict(new))
    with pytest.warns(grf.GRFWarning, match='from exact kriging.*inducing="auto"'):
        plain = grf.fit(field, x, y, grf.Vecchia())
    assert distances(plain, x, y, new)[0] > 0.3
    assert "from exact kriging" in plain.report.notes[-1]


def test_a_rough_field_pays_for_no_points():
    x = sites(1200)
    y = draw(x, nu=0.5)
    default, plain = (grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, method) for method in (None, grf.Vecchia()))
    assert default.report.method == grf.Vecchia()
    assert default.report.history == plain.report.history


@pytest.mark.parametrize("neighbors", [3, 6, 12])
def test_the_reported_distance_is_near_the_true_one(neighbors):
    x = sites(600)
    y = draw(x, 20)
    field = known_field().requires_grad_(False)
    field.noise.requires_grad_(True)
    with pytest.warns(grf.GRFWarning) if neighbors < 12 else np.errstate():
        posterior = grf.fit(field, x, y, grf.Vecchia(neighbors))
    new = 0.1 + 0.8 * sites(300, seed=2)
    mean, covariance = krige(x, y, new, **parameters_of(field))
    errors = (posterior.predict(new, joint=False).mean.numpy() - mean) ** 2 / covariance[0].diagonal()
    assert posterior.report.approximation_error == pytest.approx(errors.mean() ** 0.5, rel=0.25)
    assert f"{posterior.report.approximation_error:.2g}" in str(posterior.summary())


def test_the_choice_counts_observed_values():
    x = sites(1100)
    y = draw(x)
    assert isinstance(grf.condition(known_field(), x, y).report.method, grf.Vecchia)
    y[1000:] = np.nan
    assert grf.condition(known_field(), x, y).report.method == grf.Exact()


def test_condition_chooses_too_and_the_choice_is_saved(tmp_path):
    y, new = draw(GRID), sites(50, seed=2)
    posterior = grf.condition(known_field(), GRID, y)
    assert distances(posterior, GRID, y, new)[0] < 0.15
    posterior.save(tmp_path / "model.grf")
    loaded = grf.load(tmp_path / "model.grf")
    assert loaded.report == posterior.report
    assert_same(loaded.predict(new), posterior.predict(new), 0)


@pytest.mark.parametrize("size", [100, 1200])
def test_a_gpytorch_model_gets_the_same_choice(size):
    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    x, new = sites(size, 1), sites(30, 1, seed=2)
    y = draw(x, nu=np.inf)
    model = Model(torch.tensor(x), torch.tensor(y), gpytorch.likelihoods.GaussianLikelihood())
    model.kernel = gpytorch.kernels.RBFKernel()
    model.double().initialize(**{"kernel.lengthscale": 0.3, "likelihood.noise": 0.1})
    mll = grf.MarginalLogLikelihood(model.likelihood, model)
    exact = model.likelihood(model.forward(torch.tensor(x))).covariance_matrix
    expected = torch.distributions.MultivariateNormal(torch.zeros(size), exact).log_prob(torch.tensor(y))
    assert size * mll(model(torch.tensor(x)), torch.tensor(y)).item() == pytest.approx(expected.item(), abs=0.01)
    mean, covariance = krige(x, y, new, mean=0.0, nu=np.inf, variance=1.0)
    for joint in (True, False):
        found = mll.posterior(joint=joint)(torch.tensor(new))
        assert (np.abs(found.mean.numpy() - mean) < 0.02 * covariance.diagonal() ** 0.5).all()


def test_points_that_need_a_gradient_are_predicted_one_by_one():
    x = sites(100, 1)
    posterior = grf.condition(known_field(), x, draw(x), grf.Vecchia(5))
    new = torch.linspace(0, 1, 300, dtype=torch.float64)
    alone, joint = posterior.predict(new, joint=False), posterior.predict(new, joint=True)
    assert (alone.mean - joint.mean).abs().max() > 1e-3
    assert_same(posterior.predict(new), joint, 0)
    for call in (posterior.predict, posterior.distribution):
        torch.testing.assert_close(call(new.clone().requires_grad_()).mean, alone.mean)
        torch.testing.assert_close(call(new.clone().requires_grad_(), joint=True).mean, joint.mean)


def table():
    unit = sites(250, 3)
    y = np.sin(5 * unit[:, 0]) + 2 * unit[:, 1] ** 2 + 0.1 * np.random.default_rng(1).standard_normal(250)
    return pd.DataFrame(unit * [0.01, 500, 3], columns=["dose", "weight", "idle"]), y


def test_the_default_kernel_takes_columns_in_any_units():
    x, y = table()
    posterior = grf.fit(grf.RandomField(), x[:200], y[:200])
    assert grf.scores(posterior.predict(x[200:]), y[200:])["rmse"] < 0.13
    assert "kernel.lengthscale[weight]" in str(posterior.summary())


def test_the_one_column_of_values_in_long_format_does_not_name_a_task():
    x, y = table()
    field = grf.RandomField(grf.Separable(grf.Matern(metric="diagonal"), 3))
    summary = grf.fit(field, x[:90], pd.DataFrame({"harvest": y[:90]}), task=np.arange(90) % 3).summary(errors=False)
    assert "lengthscale[weight]" in summary
    assert "harvest" not in summary


def test_notes_name_columns():
    x, y = table()
    twice = pd.concat([x[:100], x[:100].assign(idle=x.idle[100:200].to_numpy())])  # Nothing changes with `idle`.
    posterior = grf.fit(grf.RandomField(), twice, np.tile(y[:100], 2), noise_variance=0.01)
    assert any("kernel.lengthscale[idle]" in note for note in posterior.report.notes)


def test_one_lengthscale_for_very_different_columns_warns():
    with pytest.warns(grf.GRFWarning, match=r"'weight' of x has .* of column 'dose'.*metric=\"diagonal\""):
        grf.fit(grf.RandomField(grf.Matern()), *table())


def test_the_order_of_many_tasks_changes_nothing():
    x, task, order = np.random.default_rng(0).random((1200, 2)), np.arange(1200) % 6, np.array([3, 0, 5, 1, 4, 2])
    y = (1 + task / 5) * np.sin(6 * x[:, 0]) + 0.3 * np.random.default_rng(1).normal(size=1200)
    found = []
    for numbers in (task, order[task]):
        posterior = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 6, rank=1)), x, y, task=numbers)
        found.append((posterior.report.history[-1], posterior.predict(x[:20] / 2, task=numbers[:20]).mean))
    torch.testing.assert_close(*found, rtol=0, atol=1e-5)


def test_three_whole_outputs_are_fitted_apart_with_the_likelihood_of_whole_sites():
    x, y = np.random.default_rng(0).random((400, 2)), np.random.default_rng(1).normal(size=(400, 3))
    kernel = grf.Separable(grf.Matern(lengthscale=0.02), 3, output_covariance=np.eye(3) + 0.5)
    field = grf.RandomField(kernel, "zero", grf.Nugget([0.1, 0.2, 0.3]))
    assert grf.condition(field, x, y).report.method.outputs_alike
    apart, whole = (grf.Vecchia(outputs_alike=alike).loss(field, x)(y) for alike in (True, False))
    assert apart.item() == pytest.approx(whole.item(), rel=1e-10)
