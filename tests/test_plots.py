"""What each picture holds. Drawing it, too, shows that matplotlib can."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import pdist

import torchgrf as grf
from tests.cases import CASES, X, case
from tests.reference import NUGGET, draw, known_field, krige, matern, sites

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed():
    yield
    matplotlib.pyplot.close("all")


def test_the_variogram_is_the_textbook_one():
    y = draw(X, 3)
    ax = grf.plots.variogram(grf.condition(known_field(), X, y), bins=4, max_distance=0.8).axes[0]
    distance, half = pdist(X), pdist(y.T, "sqeuclidean") / 6
    model = 2 + NUGGET - matern(distance[:, None], np.zeros((1, 1)))[:, 0]
    expected = np.array([[part[distance // 0.2 == k].mean() for part in (distance, half, model)] for k in range(4)])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected[:, :2])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected[:, 2])


def test_the_variogram_of_large_data_finds_the_range_and_follows_the_model():
    x, field = sites(20_000), known_field(lengthscale=0.01)
    ax = grf.plots.variogram(grf.condition(field, x, grf.simulate(field, x, seed=0, method=grf.Vecchia(10)))).axes[0]
    assert 0.02 < ax.get_xlim()[1] < 0.1
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], ax.lines[0].get_ydata(), rtol=0.15)


def test_maps_hold_the_predictions_with_the_first_column_across():
    x = sites(40, 3)
    figure = grf.plots.maps(grf.condition(known_field(), x, draw(x)), resolution=3, at=[0.25])
    mean, matrix = krige(x, draw(x), np.array([[x[:, 0].max(), x[:, 1].min(), 0.25]]))
    found = [ax.collections[0].get_array()[0, 2] for ax in figure.axes[:2]]
    assert found == pytest.approx([mean[0], matrix[0, 0] ** 0.5]) and "x[2] = 0.25" in figure.axes[0].get_title()


def test_maps_take_given_points_and_one_column():
    posterior = grf.fit(grf.RandomField(grf.Matern()), X, draw(X), covariates=X[:, 0] ** 2)
    with pytest.raises(ValueError, match="Pass x"):
        grf.plots.maps(posterior)
    drawn = grf.plots.maps(posterior, X[:5], covariates=np.ones(5)).axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn, posterior.predict(X[:5], covariates=np.ones(5)).mean)
    line = grf.plots.maps(grf.condition(known_field(), X[:, 0], draw(X))).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), krige(X[:, :1], draw(X), line.get_xdata()[:, None])[0])


def test_calibration_shows_intervals_that_are_too_narrow(rng):
    prediction = grf.Prediction(torch.zeros(9000, dtype=torch.float64), torch.ones(9000, dtype=torch.float64))
    levels, covered = grf.plots.calibration(prediction, 2 * rng.normal(size=9000)).axes[0].lines[1].get_data()
    assert (levels[190], covered[190]) == pytest.approx((0.95, 0.673), abs=0.015)


@pytest.mark.slow(name=["vecchia, outputs", "composite", "gsps"])
@pytest.mark.parametrize("name", CASES)
def test_every_method_can_be_drawn(name):
    field, y, method = case(name)
    posterior = grf.fit(field, X, y, method)
    history = np.array(posterior.report.history)
    if isinstance(method, grf.SPS | grf.GSPS):
        with pytest.raises(ValueError, match="different objectives"):
            grf.plots.convergence(posterior)
    else:
        drawn = grf.plots.convergence(posterior).axes[0].lines[0].get_ydata()
        np.testing.assert_allclose(drawn, history - history[-1])
    for figure in (grf.plots.variogram(posterior), grf.plots.maps(posterior, resolution=5, output=field.outputs - 1)):
        figure.canvas.draw()
    if field.outputs > 1:
        drawn = grf.plots.output_correlation(posterior).axes[0].images[0].get_array()
        np.testing.assert_allclose(drawn, field.kernel.output_correlation.detach())
    else:
        with pytest.raises(ValueError, match="one output"):
            grf.plots.output_correlation(posterior)


def test_a_map_over_dates_says_its_unit_and_can_show_them_as_dates():
    days = pd.DataFrame({"date": pd.date_range("2024-03-01", periods=20)})
    field = grf.RandomField(grf.Matern(lengthscale=3.0, variance=1.0), "zero", grf.Nugget(0.1))
    ax = grf.plots.maps(grf.condition(field, days, np.sin(np.arange(20.0))), resolution=5).axes[0]
    assert ax.get_xlabel() == "date (days)"
    assert f"{matplotlib.dates.num2date(ax.lines[0].get_xdata()[0]):%F}" == "2024-03-01"


def test_names_are_drawn_as_typed_and_maps_keep_their_shape():
    x = pd.DataFrame(np.random.default_rng(0).random((30, 2)) * [3, 1], columns=["$_$east", "$^$north"])
    y = pd.DataFrame(np.sin(x.to_numpy()), columns=["under_$5", "$5_to_$10"])
    kernel = grf.Separable(grf.Matern(lengthscale=1.0), 2, output_covariance=np.eye(2))
    field = grf.RandomField(kernel, "zero", grf.Nugget(0.1))
    posterior = grf.condition(field, x, y)
    figures = grf.plots.maps(posterior, output=1, resolution=5), grf.plots.variogram(posterior, output=1)
    for figure in (*figures, grf.plots.output_correlation(posterior)):
        figure.canvas.draw()  # As mathematics, these names would raise.
    assert figures[0].axes[0].get_title() == "Mean of $5_to_$10" and figures[0].axes[0].get_aspect() == 1
    assert grf.plots.maps(grf.condition(field, x * [100, 1], y), resolution=5).axes[0].get_aspect() == "auto"
