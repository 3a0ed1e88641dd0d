"""Awkward input works, and bad input gets a clear error that leaves the field unchanged."""

import copy
import dataclasses

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import torchgrf as grf
from tests.cases import FAR
from tests.reference import assert_predicts, assert_same, draw, known_field, krige, nll, sites

X, NEW = sites(60), sites(5, seed=2)
Y = draw(X)


def fresh(**options):
    return grf.RandomField(grf.Matern(), **options)


def changed(array, rows, value):
    array = array.copy()
    array[rows] = value
    return array


@pytest.mark.slow(method=[grf.Composite, grf.SPS])
@pytest.mark.parametrize(
    ("shift", "x_unit", "y_unit", "y_shift"),
    [(5e6, 1e3, 1, 0), (0, 1e-3, 1, 0), (0, 1, 1e6, 0), (0, 1, 1e-6, 0), (0, 1, 1, 1e7)],
)
def test_the_fit_is_the_same_up_to_units(method, shift, x_unit, y_unit, y_shift):
    x = sites(150)
    y, fields = draw(x), [grf.RandomField(grf.Matern(metric="diagonal"), "linear") for _ in range(2)]
    expected = grf.fit(fields[0], x, y, method).predict(NEW, noise=True)
    found = grf.fit(fields[1], shift + x_unit * x, y_shift + y_unit * y, method).predict(shift + x_unit * NEW, True)
    assert_same(grf.Prediction((found.mean - y_shift) / y_unit, found.variance / y_unit**2), expected, 1e-5)
    torch.testing.assert_close(fields[1].kernel.lengthscale / x_unit, fields[0].kernel.lengthscale, rtol=1e-4, atol=0)


@pytest.mark.slow(method=[grf.Composite, grf.SPS])
@pytest.mark.filterwarnings("ignore:The fitted model's errors")  # Least squares finds no nugget in this one draw.
def test_float32_far_from_the_origin(method):
    x = torch.tensor(500 + sites(500, 1), dtype=torch.float32)
    y = torch.tensor(draw(x.double().numpy() - 500, lengthscale=0.05), dtype=torch.float32)
    expected = grf.fit(fresh(), x.double() - 500, y.double(), method).predict(x[:9].double() - 500)
    assert_same(grf.fit(fresh(), x, y, method).predict(x[:9]), expected, 1e-6)


def test_gradients_flow_back_to_float32(loss_method):
    x, y = (torch.tensor(array, dtype=torch.float32, requires_grad=True) for array in (X, Y))
    loss_method.loss(known_field(), x)(y).backward()
    assert x.grad.dtype == y.grad.dtype == torch.float32 and x.grad.abs().min() > 0


BAD = {
    "NaN in x": ({"x": changed(X, 3, np.nan)}, "x must be finite.*row 3"),
    "inf in x": ({"x": changed(X, [3, 4], np.inf)}, "x must be finite.*rows 3, 4"),
    "inf in y": ({"y": changed(Y, 7, -np.inf)}, "y has inf in row 7"),
    "nothing observed": ({"y": Y * np.nan}, "y has no observed value"),
    "no rows": ({"x": X[:0], "y": Y[:0]}, "x has shape.*at least one row"),
    "lengths": ({"y": Y[:-1]}, r"y has shape \(59,\), but x has 60 rows: expected \(60,\)"),
    "transposed y": ({"y": np.stack([Y, Y, Y], 1)}, r"y has shape \(60, 3\).*transpose"),
    "x of three axes": ({"x": X[None]}, r"x must have shape \(n, d\).*\(1, 60, 2\)"),
    "text": ({"x": pd.DataFrame({"a": X[:, 0], "b": "north"})}, "'b' of x is a category"),
    "dates": ({"y": pd.date_range("2020-01-01", periods=60)}, "y must be.*dates"),
    "complex": ({"y": Y * 1j}, "y must be.*complex"),
    "covariate rows": ({"covariates": Y[:5]}, "covariates must have one row per row of x, 60"),
    "NaN covariate": ({"covariates": changed(Y, 2, np.nan)}, "covariates must be finite.*row 2"),
    "negative variance": ({"noise_variance": changed(Y**2, 4, -1)}, "noise_variance must be.*row 4"),
    "NaN variance": ({"noise_variance": changed(Y**2, 4, np.nan)}, "noise_variance is NaN in row 4"),
    "variance shape": ({"noise_variance": [1, 2]}, r"noise_variance must be.*got shape \(2,\)"),
    "method class": ({"method": grf.Vecchia}, r"such as Vecchia\(neighbors=30\)"),
}


@pytest.mark.parametrize("case", BAD)
@pytest.mark.parametrize("verb", [grf.fit, grf.condition])
def test_bad_input_is_named_and_changes_nothing(method, verb, case):
    field = grf.RandomField(grf.Matern(metric="full"), "linear")
    before, (arguments, message) = copy.deepcopy(field.state_dict()), BAD[case]
    with pytest.raises((ValueError, TypeError), match=message):
        verb(field, **{"x": X, "y": Y, "method": method, **arguments})
    torch.testing.assert_close(field.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("verb", [grf.fit, grf.condition])
def test_repeats_that_disagree_need_a_nugget(noiseless_method, verb):
    field = grf.RandomField(grf.Matern(metric="full"), "linear", None)
    before = copy.deepcopy(field.state_dict())
    with pytest.raises(ValueError, match=r"rows 2 and 41.*nugget"):
        verb(field, changed(X, 41, X[2]), Y, noiseless_method, covariates=Y**2)
    torch.testing.assert_close(field.state_dict(), before, rtol=0, atol=0)
    assert grf.fit(field, X[:, :1], Y, noiseless_method).report.converged  # Nothing remembers two columns.


def test_repeats_that_agree_count_once(exact_loss_method):
    x, y, field = np.r_[X[:30], X[:4]], np.r_[Y[:30], Y[:4]], known_field(noise=None)
    assert exact_loss_method.loss(field, x)(y).item() == pytest.approx(nll(X[:30], Y[:30], 0.0), abs=1e-8)
    assert_predicts(grf.condition(field, x, y, exact_loss_method).predict(NEW), krige(X[:30], Y[:30], NEW, 0.0))


def test_known_noise_explains_repeats(exact_limit):
    x = changed(X, 41, X[2])
    posterior = grf.condition(known_field(noise=None), x, Y, exact_limit, noise_variance=0.3)
    assert_predicts(posterior.predict(NEW), krige(x, Y, NEW, 0.3))


@pytest.mark.slow(method=[grf.EMVecchia, grf.Composite, grf.SPS])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": sites(4, 3)}, "x has 3 columns, but the training data had 2"),
        ({"x": [0.1, 0.2]}, r"single point, pass shape \(1, 2\)"),
        ({"x": changed(NEW, 1, np.nan)}, "x must be finite.*row 1"),
        (
            {"x": pd.DataFrame(NEW, columns=["lat", "depth"])},
            r"lacks or repeats \['lon'\]",
        ),
        ({"covariates": None}, "covariates has no columns, but the field has coefficients for 1"),
        ({"covariates": NEW}, "covariates has 2 columns"),
        ({"noise_variance": 0.1}, "pass noise=True"),
    ],
)
def test_bad_prediction_input_is_named(method, arguments, message):
    posterior = grf.fit(fresh(), pd.DataFrame(X, columns=["lon", "lat"]), Y, method, covariates=X[:, 0])
    with pytest.raises(ValueError, match=message):
        posterior.predict(**{"x": NEW, "covariates": NEW[:, 0], **arguments})


@pytest.mark.parametrize(
    ("terms", "message"), [([], "one or more"), ([0.5], "row numbers"), ([60], "0 to 59"), ([-1], "0 to 59")]
)
def test_bad_terms_are_named(loss_method, terms, message):
    with pytest.raises(ValueError, match=message):
        loss_method.loss(known_field(), X)(Y, terms=terms)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: grf.Matern(), r"RandomField\(kernel\)"),
        (lambda: grf.RandomField("matern"), "kernel must be"),
        (lambda: fresh(mean="quadratic"), "'zero', 'constant', 'linear'"),
        (lambda: fresh(noise=0.1), r"Nugget\(0.1\)"),
        (lambda: fresh(noise=gpytorch.likelihoods.GaussianLikelihood()), r"Nugget\(0.1\)"),
        (lambda: fresh(noise=grf.Nugget(0)), "noise=None"),
        (lambda: fresh(mean=torch.nn.Linear(2, 2)), r"mean module must map.*it gave \(\d+, 2\)"),
        (lambda: grf.RandomField(grf.Matern(dims=3)), "dims=3, but got 2"),
        (lambda: grf.RandomField(gpytorch.kernels.RBFKernel(ard_num_dims=3)), "cannot take x with 2 columns"),
    ],
)
def test_bad_models_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grf.fit(build(), X, Y)


@pytest.mark.slow(method=[grf.EMVecchia, grf.Composite, grf.SPS])
def test_containers_give_the_same_result(method):
    x, y = np.random.default_rng(0).integers(0, 50, (60, 2)), np.round(10 * Y).astype(int)
    gaps = np.arange(60) % 7 == 0
    expected = grf.fit(fresh(), x.astype(float), np.where(gaps, np.nan, y), method).predict(x[:3])
    for sites_as, values_as in [
        (pd.DataFrame(x), pd.Series(y, dtype="Int64").mask(gaps)),
        (x.tolist(), np.ma.masked_array(y, gaps)),
        (
            torch.tensor(x),
            torch.tensor(y).masked_fill(torch.tensor(gaps), 0).double().where(~torch.tensor(gaps), np.nan),
        ),
        (x[::-1].copy()[::-1], np.where(gaps, np.nan, y).astype(">f8")),
    ]:
        assert_same(grf.fit(fresh(), sites_as, values_as, method).predict(x[:3]), expected)


@pytest.mark.parametrize("shape", [(60,), (60, 1), (3, 60), (1, 60), (3, 60, 1)])
@pytest.mark.parametrize("count", [0, 1, 4])
def test_results_have_the_layout_of_y(method, shape, count):
    y = np.resize(draw(X, 3), shape)
    posterior, expected = (
        grf.condition(known_field(), X[:, 0], y, method),
        tuple(count if s == 60 else s for s in shape),
    )
    prediction = posterior.predict(NEW[:count, 0], noise=True)
    assert prediction.mean.shape == prediction.variance.shape == expected
    assert posterior.sample(NEW[:count, 0], 2).shape == (2, *expected)


def test_one_training_point(exact_limit):
    assert_predicts(grf.condition(known_field(), X[:1], Y[:1], exact_limit).predict(NEW), krige(X[:1], Y[:1], NEW))


@pytest.mark.parametrize("count", [1, 60])
def test_constant_y_gives_that_constant_and_a_warning(method, count):
    with pytest.warns(grf.GRFWarning, match="mean explains y exactly"):
        posterior = grf.fit(fresh(), X[:count], np.full(count, 3.7), method)
    prediction = posterior.predict(NEW)
    assert not posterior.report.converged and prediction.variance.isfinite().all()
    np.testing.assert_allclose(prediction.mean, 3.7)


@pytest.mark.filterwarnings(FAR)
def test_no_neighbours_means_independence():
    field = fresh()
    prediction = grf.fit(field, X, Y, grf.Vecchia(0)).predict(NEW, noise=True)
    np.testing.assert_allclose(prediction.mean, Y.mean())
    np.testing.assert_allclose(prediction.variance, Y.var(), rtol=1e-4)


@pytest.mark.parametrize("count", [60, 300])
def test_more_neighbours_than_points(count):
    x = sites(count)
    assert grf.Vecchia(10**6).loss(known_field(), x)(draw(x)).item() == pytest.approx(nll(x, draw(x)), abs=1e-8)


@pytest.mark.slow(exact_limit=[grf.EMVecchia, grf.Composite], metric=["diagonal", "isotropic"])
@pytest.mark.parametrize("metric", ["isotropic", "diagonal", "full"])
def test_a_constant_column_changes_nothing(exact_limit, metric):
    expected = grf.fit(fresh(), X[:, 0], Y, exact_limit).predict(NEW[:, 0])
    padded = [np.c_[points[:, 0], np.full(len(points), 0.1)] for points in (X, NEW)]
    posterior = grf.fit(grf.RandomField(grf.Matern(metric=metric)), padded[0], Y, exact_limit)
    assert_same(posterior.predict(padded[1]), expected, 1e-3)


@pytest.mark.slow(method=[grf.Composite])
def test_collinear_covariates_warn_and_predict_the_same(method):
    def columns(x):
        return np.c_[x[:, 0], 2 * x[:, 0] + 1, np.full(len(x), 0.3)]

    expected = grf.fit(fresh(), X, Y, method, covariates=X[:, 0]).predict(NEW, covariates=NEW[:, 0])
    with pytest.warns(grf.GRFWarning, match="collinear"):
        posterior = grf.fit(fresh(), X, Y, method, covariates=columns(X))
    assert_same(posterior.predict(NEW, covariates=columns(NEW)), expected, 1e-6)


@pytest.mark.parametrize("verb", [grf.fit, grf.condition, lambda field, x, y, method: method.loss(field, x)])
def test_a_dense_method_refuses_large_data(verb):
    x = sites(200_000)
    with pytest.raises(MemoryError, match=r"200,000 points needs about [\d,]+ GB.*Vecchia"):
        verb(known_field(), x, x[:, 0], grf.Exact())


def test_methods_are_frozen(method):
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.tolerance = 1
