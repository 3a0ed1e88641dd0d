"""`fit` needs no tuning."""

import gpytorch
import numpy as np
import pytest
import torch
from torch import nn

import torchgrf as grf
from tests.cases import FAR, UNCOMPILED
from tests.reference import NUGGET, draw, known_field, matern, sites


def test_recovers_every_parameter_of_a_large_anisotropic_field():
    x, truth = sites(20_000), grf.RandomField(grf.Matern(0.9, variance=3.0, metric="full"), "linear", grf.Nugget(0.05))
    truth.kernel.metric_matrix, truth.mean.slopes = [[2500.0, -1500.0], [-1500.0, 1600.0]], [6.0, -4.0]
    field = grf.RandomField(grf.Matern(metric="full", learn_nu=True), "linear")
    report = grf.fit(field, x, grf.simulate(truth, x, seed=0)).report
    assert report.method == grf.Vecchia(30) and report.converged and report.iterations == len(report.history) < 20
    for name in ("kernel.nu", "kernel.variance", "kernel.metric_matrix", "noise.variance", "mean.slopes"):
        part, attribute = name.split(".")
        torch.testing.assert_close(*(getattr(getattr(f, part), attribute) for f in (field, truth)), rtol=0.25, atol=0)


def test_mean_coefficients_are_generalised_least_squares(exact_limit, rng):
    x, z = sites(50), rng.random((50, 2))
    y, field = draw(x, 3) + z @ [2, -1], grf.RandomField(known_field().kernel, "linear", grf.Nugget(NUGGET))
    field.kernel.requires_grad_(False), field.noise.requires_grad_(False)
    grf.fit(field, x, y, exact_limit, covariates=z)
    design = np.c_[np.ones(50), x, z]
    solved = np.linalg.solve(matern(x, x) + NUGGET * np.eye(50), design)
    found = torch.cat([field.mean.constant[None], field.mean.slopes, field.covariate_coefficients])
    np.testing.assert_allclose(found.detach(), np.linalg.solve(solved.T @ design, solved.T @ y.mean(0)), atol=1e-8)


@pytest.mark.slow(method=[grf.Composite])
@pytest.mark.slow(offset=[0.0])
@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_a_module_mean_reaches_the_linear_fit(method, offset):
    torch.manual_seed(0)
    x = sites(150)
    y = offset + draw(x) + x @ [5, -3]
    linear, module = (
        grf.fit(grf.RandomField(grf.Matern(), mean), x, y, method) for mean in ("linear", nn.Linear(2, 1))
    )
    torch.testing.assert_close(module.field.mean.weight[0], linear.field.mean.slopes, rtol=0, atol=1e-2)


@pytest.mark.slow(loss_method=[grf.Composite, *UNCOMPILED])
def test_a_module_with_many_parameters_is_trained_too(loss_method, monkeypatch):
    monkeypatch.setattr("torchgrf.trainers.parameter_vector.MOST_FOR_SCORING", 40)

    class Levels(nn.Module):
        def __init__(self):
            super().__init__()
            self.levels = nn.Parameter(torch.zeros(45))

        def forward(self, x):
            return self.levels[(45 * x[:, 0]).long()]

    x = sites(300)
    y = draw(x) + np.sin(np.floor(45 * x[:, 0]))
    by_gradient = grf.fit(grf.RandomField(grf.Matern(), Levels()), x, y, loss_method)
    dummies = np.eye(45)[(45 * x[:, 0]).astype(int)]
    by_least_squares = grf.fit(grf.RandomField(grf.Matern(), "zero"), x, y, loss_method, covariates=dummies)
    assert by_gradient.report.history[-1] == pytest.approx(by_least_squares.report.history[-1], abs=1e-3)


@pytest.mark.slow(loss_method=[grf.Composite, *UNCOMPILED])
def test_stops_cleanly_when_the_nugget_goes_to_zero(loss_method):
    x = sites(300)
    y = draw(x, nu=2.5, noise=0.0)
    free = grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, loss_method)
    none = grf.fit(grf.RandomField(grf.Matern(0.5), noise=None), x, y, loss_method)
    assert free.report.converged and free.report.iterations < 20
    assert free.report.history[-1] == pytest.approx(none.report.history[-1], abs=1e-4)
    assert "At a boundary, or not determined by the data: noise.variance" in free.summary()
    noisy = draw(x)  # The same field, fitted again, must get its nugget back.
    expected = grf.fit(grf.RandomField(grf.Matern(0.5)), x, noisy, loss_method).report.history[-1]
    assert grf.fit(free.field, x, noisy, loss_method).report.history[-1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow(method=[grf.EMVecchia])
@pytest.mark.filterwarnings(FAR)
def test_stops_cleanly_on_white_noise(method, rng):
    y = rng.standard_normal(300)
    prediction = grf.fit(grf.RandomField(grf.Matern()), sites(300), y, method).predict(sites(50, seed=1), noise=True)
    assert prediction.variance.mean().item() == pytest.approx(y.var(), rel=0.05)


@pytest.mark.slow(loss_method=[grf.Composite, *UNCOMPILED])
@pytest.mark.parametrize(
    ("lengthscale", "variance", "nugget"),
    [(30.0, 1e4, 1e-6), (0.02, 1e-3, 50.0), (0.3, 1e-12, None), (None, None, 1e-14)],
)
def test_poor_starting_values_reach_the_same_optimum(loss_method, lengthscale, variance, nugget):
    x = sites(200)
    expected = grf.fit(grf.RandomField(grf.Matern()), x, draw(x), loss_method).report.history[-1]
    field = grf.RandomField(grf.Matern(lengthscale=lengthscale, variance=variance), noise=grf.Nugget(nugget))
    assert grf.fit(field, x, draw(x), loss_method).report.history[-1] == pytest.approx(expected, abs=1e-4)


def test_a_sum_of_like_kernels_separates_two_scales():
    x = sites(600, 1)
    y = draw(x, lengthscale=0.2, noise=0.01) + draw(x, seed=2, lengthscale=0.005, variance=0.3, noise=0.0)
    field = grf.RandomField(grf.Matern() + grf.Matern())
    grf.fit(field, x, y)
    short, long = sorted(part.lengthscale.item() for part in field.kernel.kernels)
    assert 0.003 < short < 0.008 and long > 0.08


def test_a_users_own_loop_reaches_the_fit(loss_method):
    x = sites(150)
    y, field = draw(x), grf.RandomField(grf.Matern(), "linear")
    loss = loss_method.loss(field, x)
    optimizer = torch.optim.LBFGS(loss.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (value := loss(y)).backward()
        return value

    optimizer.step(closure)
    expected = grf.fit(grf.RandomField(grf.Matern(), "linear"), x, y, loss_method).report.history[-1]
    assert loss(y).item() == pytest.approx(expected, abs=1e-4)


def test_summary_and_progress(capsys):
    x, field = sites(60), grf.RandomField(grf.Matern(lengthscale=0.25))
    field.kernel.raw_lengthscale.requires_grad_(False)
    text = grf.fit(field, x, draw(x)).summary()
    assert capsys.readouterr() == ("", "")
    assert text.startswith("Exact() on 60 values at 60 sites\nConverged after")
    assert "kernel.lengthscale  0.25 (fixed)" in text and f"{field.noise.variance.item():.5g}" in text
    grf.fit(field, x, draw(x), progress=True)
    assert "iterations" in capsys.readouterr().err


@pytest.mark.slow
def test_satellite_scores(real_data):
    table = real_data("heaton_satellite.csv.gz")
    train, test = (table[table.split == split] for split in ("train", "test"))
    field = grf.RandomField(grf.Matern(nu=0.5, dims=2, metric="full"), mean="linear")
    posterior = grf.fit(field, train[["lon", "lat"]], train.temp, grf.Vecchia(neighbors=30))
    found = grf.scores(posterior.predict(test[["lon", "lat"]], noise=True), test.temp)
    published = {"rmse": 1.38, "crps": 0.712, "interval": 6.45, "coverage": 0.956}  # In docs/benchmarks.md
    assert {name: found[name] for name in published} == pytest.approx(published, rel=0.005)


def test_station_replicates_with_gaps(real_data):
    table = real_data("ozone2.csv.gz")
    wide = table.pivot(index="date", columns="station", values="ozone").iloc[:30]
    x, y = table.groupby("station")[["lon", "lat"]].first().loc[wide.columns].to_numpy(), wide.to_numpy()
    held = np.arange(len(x)) % 5 == 0
    predictions = [
        grf.fit(grf.RandomField(grf.Matern(0.5)), x[~held], y[:, ~held], method).predict(x[held], noise=True)
        for method in (grf.Exact(), grf.Vecchia())
    ]
    exact, vecchia = (grf.scores(prediction, y[:, held]) for prediction in predictions)
    assert vecchia["crps"] == pytest.approx(exact["crps"], rel=0.01) and exact["rmse"] < 0.6 * np.nanstd(y)


def test_restarts_escape_a_local_optimum():
    x = 3 * sites(40, 1)
    y = np.sin(2 * np.pi * x[:, 0] / 0.9) + 0.1 * np.random.default_rng(0).standard_normal(40)

    def run(restarts):
        field = grf.RandomField(gpytorch.kernels.CosineKernel(), noise=grf.Nugget(0.5))
        field.kernel.period_length = 0.2
        return field, grf.fit(field, x, y, grf.Exact(restarts=restarts)).report

    (_, stuck), (field, report) = run(0), run(20)
    assert report.history[0] == stuck.history[-1] > report.history[-1] + 10 and report.iterations == 21
    assert field.kernel.period_length.item() == pytest.approx(0.45, rel=0.02)  # GPyTorch's is half the period.
    assert grf.Exact().loss(field, x)(y).item() == pytest.approx(report.history[-1])
