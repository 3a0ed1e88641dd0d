"""Tables with categories, gaps and many columns, against dense algebra and with the other features."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from gpytorch.kernels import RBFKernel

import torchgrf as grf
from torchgrf.numerics import kd_tree

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(
    {"size": RANDOM.random(60), "shop": RANDOM.choice(["a", "b", "c", None], 60), "age": RANDOM.random(60)}
)
X.loc[:7, "size"] = np.nan
Y = np.sin(4 * X["age"].to_numpy()) + (X["shop"] == "a").to_numpy() + 0.2 * RANDOM.standard_normal(60)
NEW = pd.DataFrame({"size": [0.5, None, 0.2, 0.2], "shop": ["a", None, "new", "newer"], "age": [None, 0.3, 0.7, 0.7]})
LENGTHSCALES, NOISE = [0.8, 1.5, 0.4], 0.05


def field(mean="zero"):
    return grf.RandomField(
        grf.Matern(lengthscale=LENGTHSCALES, variance=1.0, metric="diagonal"), mean, grf.Nugget(NOISE)
    )


def kriging():
    table, squared = pd.concat([X, NEW]), 0.0
    for name, lengthscale in zip(table, LENGTHSCALES, strict=True):
        if name == "shop":
            codes = pd.factorize(table[name])[0]
            own = codes[:, None] != codes
        else:
            values, gaps = table[name].astype(float).fillna(X[name].mean()).to_numpy(), table[name].isna().to_numpy()
            own = (values[:, None] - values) ** 2 + X[name].var(ddof=0) * (gaps[:, None] != gaps)
        squared = squared + own / lengthscale**2
    matrix = (1 + np.sqrt(3 * squared)) * np.exp(-np.sqrt(3 * squared))
    weights = np.linalg.solve(matrix[:60, :60] + NOISE * np.eye(60), matrix[:60, 60:])
    return Y @ weights, matrix[60:, 60:] - matrix[60:, :60] @ weights


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(59), grf.EMVecchia(59)], ids=repr)
def test_levels_and_gaps_are_as_far_apart_as_stated(method):
    posterior, (mean, covariance) = grf.condition(field(), X, Y, method), kriging()
    found = posterior.distribution(NEW[["age", "shop", "size"]].assign(extra="ignored"))
    np.testing.assert_allclose(found.mean, mean, atol=1e-6)
    np.testing.assert_allclose(found.covariance_matrix, covariance, atol=1e-6)
    assert "size (8)" in posterior.report.notes[0]


def test_the_compiled_likelihood_is_the_exact_one():
    found, expected = (method.loss(field(), X)(Y) for method in (grf.Vecchia(59), grf.Exact()))
    torch.testing.assert_close(found, expected)


def renamed(table):
    return table.assign(shop=pd.Categorical(table["shop"].map({"a": 900, "b": 3, "c": 17}), [900, 17, 3]))


def as_arrow(table):
    return pa.Table.from_pandas(table)


@pytest.mark.parametrize("convert", [renamed, as_arrow, lambda table: pl.from_arrow(as_arrow(table))])
def test_neither_the_library_nor_the_names_of_levels_matter(convert):
    found, expected = (grf.fit(grf.RandomField(), x, Y) for x in (convert(X), X))
    assert found.field.kernel.lengthscale.shape == (1, 3)
    torch.testing.assert_close(found.predict(convert(X)).mean, expected.predict(X).mean, atol=1e-4, rtol=0)


def test_the_first_gap_may_come_in_new_rows(tmp_path):
    x, new = X[["size", "age"]][8:], NEW[["size", "age"]][:1]
    posterior = grf.condition(
        grf.RandomField(grf.Matern(lengthscale=0.5, variance=1.0), "zero", grf.Nugget(NOISE)), x, Y[8:]
    )
    assert posterior.predict(new).variance > 2 * posterior.predict(new.astype(float).fillna(x.mean())).variance
    (larger := posterior.update(new, [3.0])).save(tmp_path / "model.grf")
    torch.testing.assert_close(grf.load(tmp_path / "model.grf").predict(new).mean, larger.predict(new).mean)


def test_updates_files_pickles_and_state_dicts_keep_the_encoding(tmp_path):
    is_late = (X["shop"] == "c").to_numpy() & X["size"].notna().to_numpy()
    (made := field()).load_state_dict(grf.condition(field(), X, Y).field.state_dict())
    whole = grf.condition(made, X[~is_late][["shop", "age", "size"]], Y[~is_late]).update(X[is_late], Y[is_late])
    whole.save(tmp_path / "model.grf")
    for posterior in (whole, grf.load(tmp_path / "model.grf"), pickle.loads(pickle.dumps(whole))):
        np.testing.assert_allclose(posterior.predict_mean(NEW), kriging()[0], atol=1e-6)


def test_rows_with_gaps_get_wider_intervals_that_hold(tmp_path):
    generator = np.random.default_rng(2)
    x = pd.DataFrame(generator.standard_normal((1200, 3)), columns=list("abc"))
    y = (x["a"] + np.sin(x["b"]) + 0.1 * generator.standard_normal(1200)).to_numpy()
    x.loc[generator.random(1200) < 0.15, "a"] = np.nan
    grf.fit(fitted := grf.RandomField(), x[:400], y[:400]).save(tmp_path / "model.grf")
    (made := grf.RandomField()).load_state_dict(fitted.state_dict())
    for posterior in (grf.load(tmp_path / "model.grf"), grf.condition(made, x[:400], y[:400])):
        for rows in (x[400:].dropna().index, x[400:].query("a != a").index):
            assert 0.9 < grf.scores(posterior.predict(x.loc[rows], noise=True), y[rows])["coverage"] < 0.98


def test_a_category_among_the_covariates_has_an_effect_for_each_level():
    posterior = grf.fit(grf.RandomField(), X["age"], Y, covariates=X[["shop", "size"]])
    dummies = pd.get_dummies(X["shop"], dummy_na=True, drop_first=True).set_axis(list("bcn"), axis=1)
    dummies = dummies.assign(size=X["size"].fillna(X["size"].mean()), gap=X["size"].isna())
    expected = grf.fit(grf.RandomField(), X["age"], Y, covariates=dummies).predict(X["age"], covariates=dummies)
    torch.testing.assert_close(posterior.predict(X["age"], covariates=X).mean, expected.mean, atol=1e-5, rtol=0)
    assert all(name in posterior.summary() for name in ("shop=a", "shop=b", "shop is missing", "size is missing"))
    known = posterior.predict(np.full(60, 0.5), covariates=X.assign(size=0.5))
    new = posterior.predict([0.5], covariates=pd.DataFrame({"shop": ["new"], "size": 0.5}))
    with pytest.warns(grf.GRFWarning, match="new level of the covariate 'shop'"):
        posterior.update([0.5], [1.0], covariates=pd.DataFrame({"shop": ["new"], "size": 0.5}))
    torch.testing.assert_close(new.mean[0], known.mean.mean())
    torch.testing.assert_close(new.variance[0], known.variance[0] + known.mean.var(correction=0))


def test_outputs_folds_and_simulation_take_tables():
    y = grf.simulate(field(), X, replicates=2, seed=0).T
    table = grf.cross_validate(grf.RandomField(grf.Separable(field().kernel, 2)), X, y, folds=3, partition="spatial")
    assert (table["rmse"] < y.std(0).numpy()).all()


def test_two_labels_are_a_target():
    labels = pd.Series(np.where(Y > 0.8, "up", "down"))
    posterior, expected = (grf.fit(grf.RandomField(likelihood="bernoulli"), X, y) for y in (labels, labels == "up"))
    assert posterior.classes == ("down", "up")
    assert grf.scores(posterior.predict(X, noise=True), labels) == grf.scores(expected.predict(X, noise=True), Y > 0.8)
    assert posterior.update(X[:1], ["up"]).y[0, -1] == 1
    with pytest.raises(TypeError, match="likelihood='bernoulli'"):
        grf.fit(grf.RandomField(), X, labels)


@pytest.mark.parametrize(
    ("made", "x", "message"),
    [
        (grf.RandomField, X.assign(note=[f"row {k}" for k in range(60)]), "'note' of x has 60 different values"),
        (grf.RandomField, X.assign(customer_id=np.arange(60)), "'customer_id' of x .* an id"),
        (grf.RandomField, X.assign(day="2024-03-01"), "'day' of x holds dates as text"),
        (grf.RandomField, X.assign(age=[*map(str, range(59)), "old"]), "'age' of x holds numbers, but also 'old'"),
        (grf.RandomField, X.assign(price=[f"${k % 30}.5" for k in range(60)]), "'price' of x holds amounts as text"),
        (grf.RandomField, X.assign(age=np.inf), "'age' of x has inf in rows 0"),
        (grf.RandomField, X.rename(columns={"size": "lon"}), "'lon' of x has no value in rows 0"),
        (grf.RandomField, X[["age", "size"]].to_numpy(), "rows 0, 1.*column 1"),
        (lambda: grf.RandomField(grf.Matern(metric="sphere")), X[["size", "age"]], "'size' .* on the sphere"),
        (lambda: grf.RandomField(RBFKernel()), X, "'shop' of x is a category, but is used by a RBFKernel"),
        (lambda: grf.RandomField(mean="linear"), X, "a linear mean"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(made, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grf.fit(made(), x, Y)


def test_methods_that_need_plain_numbers_refuse():
    with pytest.raises(ValueError, match=r"SPS cannot take categories or gaps in x. Use Vecchia"):
        grf.fit(grf.RandomField(), X, Y, grf.SPS())


def wide(weights):
    generator = np.random.default_rng(1)
    x = generator.standard_normal((700, 60))
    return x, np.sin(x[:, : len(weights)] @ weights) + 0.2 * generator.standard_normal(700)


def test_a_few_relevant_columns_among_many_are_found():
    x, y = wide(np.array([0.5, 1.0]))
    posterior = grf.fit(grf.RandomField(), x[:400], y[:400])
    assert "distances: x[1]" in " ".join(posterior.summary().split())
    assert grf.scores(posterior.predict(x[400:], noise=True), y[400:])["rmse"] < 0.24


def test_columns_that_are_alike_do_not_overfit():
    x, y = wide(np.full(60, 0.08))
    fits = (grf.fit(grf.RandomField(kernel), x[:200], y[:200]) for kernel in (None, grf.Matern()))
    found, isotropic = (grf.scores(posterior.predict(x[200:], noise=True), y[200:]) for posterior in fits)
    assert found["rmse"] < 1.05 * isotropic["rmse"]
    assert found["coverage"] > 0.9


def test_wide_algebra_agrees_with_the_loops(monkeypatch):
    x, y = wide(np.ones(1))
    made = grf.RandomField(grf.Matern(0.5, lengthscale=9.0, variance=1.0), "zero", grf.Nugget(0.1))

    def results():
        method = grf.Vecchia(8, inducing=9, prediction_neighbors=8)
        return method.loss(made, x[:300])(y[:300]), grf.condition(made, x[:300], y[:300], method).predict(x[300:]).mean

    found = results()
    monkeypatch.setattr(kd_tree, "_MOST_SEARCHED", 100)
    monkeypatch.setattr("torchgrf.solvers.cross.MANY_COORDINATES", 100)
    torch.testing.assert_close(found, results())
