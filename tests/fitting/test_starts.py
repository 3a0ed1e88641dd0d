"""Starting values on awkward designs. Each fit must reach the optimum that a helped one reaches."""

import numpy as np
import pytest
from gpytorch import kernels

import torchgrf as grf
from tests.reference import nll, parameters_of, sites

UNIT = sites(120)
NOISE = 0.1 * np.random.default_rng(1).standard_normal(120)
Y = np.sin(5 * UNIT[:, 0]) * np.cos(3 * UNIT[:, 1]) + NOISE
UTM = 1000 * UNIT + [5e5, 5e6]
NIGHTS = 365.0 * (np.arange(120) // 30)[:, None] + 0.3 * UNIT[:, :1]
DESIGNS = {
    "groups": (np.r_[UNIT[:60], UNIT[60:] + 1000], Y, 0.3),
    "bursts": (NIGHTS, np.sin(60 * NIGHTS[:, 0]) + NOISE, 0.03),
    "a stray site": (np.r_[UTM[1:], [[0, 0]]], np.r_[Y[1:], 0.1], 300.0),
}


def shortfall(field, helped, x, y):
    return nll(x, y, **parameters_of(field)) - nll(x, y, **parameters_of(helped))


@pytest.mark.slow(method=[grf.Composite])
@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(), grf.Composite()], ids=repr)
@pytest.mark.parametrize("metric", ["isotropic", "diagonal"])
@pytest.mark.parametrize("name", DESIGNS)
def test_uneven_designs(name, metric, method):
    x, y, good = DESIGNS[name]
    fields = [grf.RandomField(grf.Matern(lengthscale=start, metric=metric)) for start in (None, good)]
    for field in fields:
        grf.fit(field, x, y, method)
    assert shortfall(*fields, x, y) < 0.5


def test_an_end_at_all_noise_is_tried_again():
    x, y, good = DESIGNS["groups"]
    fields = [grf.RandomField(grf.Matern(lengthscale=start)) for start in (1e5, good)]
    for field in fields:
        grf.fit(field, x, y)
    assert shortfall(*fields, x, y) < 0.5


def test_white_noise_stays_noise():
    posterior = grf.fit(grf.RandomField(grf.Matern()), UNIT, NOISE)
    assert posterior.report.converged
    assert posterior.predict(sites(50, seed=2)).mean.std() < 0.02


@pytest.mark.parametrize("part", [kernels.LinearKernel, kernels.ConstantKernel])
def test_a_part_on_projected_coordinates_does_no_harm(part):
    both, alone = (grf.fit(grf.RandomField(kernel), UTM, Y) for kernel in (grf.Matern() + part(), grf.Matern()))
    assert both.log_likelihood() > alone.log_likelihood() - 0.1


def test_a_fit_to_one_point_does_not_spoil_the_next():
    field, fresh = grf.RandomField(grf.Matern()), grf.RandomField(grf.Matern())
    with pytest.warns(grf.GRFWarning):
        grf.fit(field, UNIT[:1] / 100, Y[:1])
    for each in (field, fresh):
        grf.fit(each, UNIT / 100, Y)
    assert abs(shortfall(field, fresh, UNIT / 100, Y)) < 1e-6
