"""`Periodic`, and the starting values of periods and of sums."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import PeriodicKernel, ScaleKernel
from sklearn.gaussian_process.kernels import ExpSineSquared
from torch.testing import assert_close

import torchgrf as grf
from tests.reference import draw
from torchgrf.kernels.forms import radial_forms
from torchgrf.trainers.periods import find_period

TIMES = np.sort(np.random.default_rng(0).uniform(0, 70, 120))
Y = np.sin(2 * np.pi * TIMES / 7.3) + 0.2 * np.random.default_rng(1).standard_normal(120)


@pytest.mark.parametrize(
    "week", [7, datetime.timedelta(weeks=1), np.timedelta64(168, "h"), pd.Timedelta(days=7)], ids=str
)
def test_its_values_are_those_of_scikit_learn(week):
    kernel, x = grf.Periodic(week, lengthscale=0.6, variance=2.0), torch.tensor(TIMES[:, None]) + 20_000
    np.testing.assert_allclose(kernel(x).to_dense().detach(), 2 * ExpSineSquared(0.6, 7)(TIMES[:, None]), atol=1e-9)
    assert_close(kernel(x, diag=True), torch.full_like(x[:, 0], 2.0))


@pytest.mark.parametrize("period", [0, "week", [1.0, 2.0]])
def test_a_bad_period_is_refused(period):
    with pytest.raises(ValueError, match="period must be"):
        grf.Periodic(period)


def test_the_compiled_loss_and_its_gradient_are_exact():
    cycle = grf.Periodic(7.3, lengthscale=0.8, variance=1.0, learn_period=True, active_dims=[1])
    kernel = cycle * grf.Matern(lengthscale=90.0, variance=1.0) + grf.Matern(0.5, lengthscale=2.0, variance=0.1)
    field, x = grf.RandomField(kernel, "zero", grf.Nugget(0.05)), np.column_stack([TIMES % 1, TIMES])[:30]
    assert len(radial_forms(kernel, torch.tensor(x))) == 2
    sets = [list(range(row)) for row in range(30)]
    losses = [method.loss(field, x)(Y[:30]) for method in (grf.Exact(), grf.Vecchia(neighbor_sets=sets))]
    assert_close(*([loss, *torch.autograd.grad(loss, field.parameters())] for loss in losses))


def test_a_period_is_learned_saved_and_summarised(tmp_path):
    posterior = grf.fit(grf.RandomField(grf.Periodic(7.2, learn_period=True) + grf.Periodic(1.0)), TIMES, Y)
    posterior.save(tmp_path / "model.grf")
    loaded = grf.load(tmp_path / "model.grf")
    assert loaded.field.kernel.kernels[0].period.item() == pytest.approx(7.3, abs=0.03)
    assert_close(loaded.predict([100.0]).mean, posterior.predict([100.0]).mean)
    assert "kernels.1.period" in loaded.summary()


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_an_unset_period_of_gpytorchs_starts_from_the_data_or_warns(likelihood, rng):
    def fitted(f):
        field = grf.RandomField(ScaleKernel(PeriodicKernel()), likelihood=likelihood)
        grf.fit(field, TIMES, f if likelihood == "gaussian" else np.exp(2 + f).round())
        return field.kernel.base_kernel.period_length.item()

    assert fitted(Y) == pytest.approx(7.3, abs=0.03)
    with pytest.warns(grf.GRFWarning) as caught:
        fitted(rng.standard_normal(120))
    assert "period_length of a PeriodicKernel was never set" in str(caught[0].message)


def test_the_periodogram_finds_the_fundamental_and_rarely_a_cycle_in_a_random_walk(rng):
    steps = torch.arange(240.0, dtype=torch.float64)
    two_peaks = (2 * torch.pi * steps / 24).sin() + 2 * (2 * torch.pi * steps / 12).sin()
    assert find_period(steps, two_peaks + torch.tensor(rng.standard_normal(240))) == pytest.approx(24, rel=0.01)
    assert (
        sum(find_period(steps, torch.tensor(rng.standard_normal(240).cumsum())) is not None for _ in range(100)) <= 15
    )


@pytest.mark.parametrize("order", [(0.5, 1.5), (1.5, 0.5)])
def test_a_sum_reaches_its_optimum_in_either_order(order):
    x = np.linspace(0, 1, 600)[:, None]
    truth = {1.5: {"lengthscale": 0.005, "variance": 1.0}, 0.5: {"lengthscale": 1.0, "variance": 20.0}}
    y = sum(draw(x, seed=int(2 * nu), nu=nu, noise=1e-4, **values) for nu, values in truth.items())
    kernels = (
        grf.Matern(order[0]) + grf.Matern(order[1]),
        grf.Matern(1.5, **truth[1.5]) + grf.Matern(0.5, **truth[0.5]),
    )
    found, best = (grf.fit(grf.RandomField(kernel), x, y, grf.Vecchia(20)).log_likelihood() for kernel in kernels)
    assert found == pytest.approx(best, abs=0.1)
