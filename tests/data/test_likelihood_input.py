"""Values that a likelihood cannot have, and data from which a fit could run away."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import likelihoods

import torchgrf as grf
from tests.likelihoods import OwnPoisson, known, problem, smooth, values
from tests.reference import sites

X, CLASSES = problem("bernoulli", 60)


def changed(value, rows=(4, 9)):
    y = CLASSES.copy()
    y[list(rows)] = value
    return y


@pytest.mark.parametrize(
    ("likelihood", "y", "options", "message"),
    [
        ("poisson", changed(-1), {}, "-1 in rows 4, 9, but counts"),
        ("negative_binomial", changed(2.5), {}, "2.5 in rows 4, 9, but counts.*offset="),
        ("binomial", changed(4), {"trials": 3}, "rows 4, 9, but there cannot be more successes"),
        ("binomial", CLASSES, {}, "needs trials="),
        ("binomial", CLASSES, {"trials": changed(0.5) + 1}, "trials has values such as 1.5 in rows 4, 9"),
        ("bernoulli", changed(2), {}, "2 in rows 4, 9, but two classes.*categorical"),
        ("bernoulli", changed(-1), {}, "-1 in rows 4, 9, but two classes"),
        ("gamma", changed(-1) + 1, {}, "0 in rows 4, 9, but gamma values must be positive"),
        (likelihoods.BetaLikelihood(), changed(7) / 2 + 0.2, {}, "rows 4, 9, but the likelihood BetaLikelihood"),
        (OwnPoisson(), changed(-1), {}, "rows 4, 9, but the likelihood OwnPoisson"),
        ("poisson", CLASSES, {"offset": changed(-np.inf)}, "offset has NaN or inf in rows 4, 9. An exposure of 0"),
        ("poisson", CLASSES, {"offset": np.zeros(7)}, r"offset must be one number.*\(7,\)"),
        ("poisson", CLASSES, {"offset": changed(900)}, "rows 4, 9, but it must be the logarithm"),
        ("poisson", CLASSES, {"trials": 3}, "trials is for"),
        ("bernoulli", np.ones(60), {}, "one class only"),
        ("binomial", 1 + CLASSES, {"trials": 1 + CLASSES}, "one class only"),
        ("poisson", np.zeros(60), {"offset": X[:, 0]}, "one value only"),
        ("student_t", np.full(60, 0.3), {}, "one value only"),
    ],
)
def test_bad_input_is_named_and_leaves_the_field_alone(likelihood, y, options, message):
    field = grf.RandomField(grf.Matern(), likelihood=likelihood)
    with pytest.raises(ValueError, match=message):
        grf.fit(field, X, y, **options)
    assert not any(parameter.any() for parameter in field.kernel.parameters())


@pytest.mark.parametrize(
    ("likelihood", "error", "message"),
    [
        ("logit", ValueError, "'bernoulli'"),
        (torch.nn.Tanh(), TypeError, "log_prob"),
        (likelihoods.SoftmaxLikelihood(3, 3), ValueError, "categorical"),
    ],
)
def test_other_likelihoods_are_refused(likelihood, error, message):
    with pytest.raises(error, match=message):
        grf.RandomField(likelihood=likelihood)


@pytest.mark.parametrize(
    "kind", [grf.Exact, grf.Vecchia, grf.EMVecchia, grf.Composite, grf.SPS, grf.GSPS, grf.FixedRank]
)
def test_other_methods_refuse_and_name_the_remedy(kind):
    field, posterior = known("bernoulli"), grf.condition(known("bernoulli"), X, CLASSES)
    attempts = [lambda: grf.fit(field, X, CLASSES, kind()), lambda: grf.condition(field, X, CLASSES, kind())]
    attempts += [lambda: posterior.update(X, CLASSES, kind())]
    attempts += [lambda: kind().loss(field, X)] * hasattr(kind, "loss")
    for attempt in attempts:
        with pytest.raises(ValueError, match=r"likelihood is bernoulli.*VariationalVecchia"):
            attempt()


def test_what_needs_normal_values_is_refused_and_a_lost_offset_warns():
    posterior = grf.condition(known("poisson"), X, CLASSES, offset=1.0)
    with pytest.raises(ValueError, match="predict or sample"):
        posterior.distribution(X, noise=True)
    with pytest.warns(grf.GRFWarning, match="Pass offset="):
        posterior.predict(X, noise=True)


def test_names_of_three_classes_are_sent_to_the_categorical_likelihood():
    with pytest.raises(ValueError, match=r"'maybe', 'no', 'yes'.*categorical"):
        grf.fit(grf.RandomField(likelihood="bernoulli"), X[:3], pd.Series(["no", "yes", "maybe"]))


def test_every_spelling_of_two_classes_gives_the_same():
    gaps = np.arange(60) % 7 == 0
    spellings = [CLASSES[~gaps] == 1, 2 * CLASSES[~gaps].astype(int) - 1, torch.tensor(CLASSES[~gaps]).bool()]
    expected = grf.condition(known("bernoulli"), X, pd.Series(CLASSES == 1, dtype="boolean").mask(gaps)).predict(X)
    for y in spellings:
        torch.testing.assert_close(grf.condition(known("bernoulli"), X[~gaps], y).predict(X).mean, expected.mean)


@pytest.mark.parametrize("by_covariate", [False, True])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The values say so little")
def test_separable_classes_give_a_finite_fit_and_a_warning(by_covariate):
    x = sites(150)
    y, options = x.sum(1) > 1, {"covariates": x.sum(1)} if by_covariate else {}
    with pytest.warns(grf.GRFWarning, match="can be separated"):
        posterior = grf.fit(grf.RandomField(likelihood="bernoulli"), x, y, **options)
    found = grf.scores(posterior.predict(x, True, **options), y)
    assert found["accuracy"] > 0.98 and found["nll"] < 0.1


@pytest.mark.parametrize(("name", "first"), [("bernoulli", 1), ("poisson", 30), ("negative_binomial", 3)])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The values say so little")
def test_nearly_all_zeros(name, first):
    x, y = sites(200), np.r_[first, 1, np.zeros(198)]
    found = grf.fit(grf.RandomField(likelihood=name), x, y).predict(sites(50, seed=3), True)
    assert found.variance.isfinite().all() and 0 < found.mean.median() < 0.2


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
@pytest.mark.slow
def test_counts_near_a_million(name):
    x = sites(300)
    f = smooth(x) + 13.5
    posterior = grf.fit(grf.RandomField(likelihood=name), x[:250], values(name, f)[:250])
    assert posterior.report.converged
    assert grf.scores(posterior.predict(x[250:]), f[250:])["rmse"] < (0.02 if name == "poisson" else 0.3)


def test_counts_of_ten_million_in_a_very_smooth_field():
    x = sites(400)
    f = np.sin(6 * x[:, 0]) + 16
    posterior = grf.fit(grf.RandomField(grf.Matern(), likelihood="poisson"), x, values("poisson", f))
    assert grf.scores(posterior.predict(x), f)["rmse"] < 1e-3


@pytest.mark.slow
def test_tasks_with_one_class_or_no_rows_stay_finite():
    x, y = problem("bernoulli", 200)
    task = np.where(np.arange(200) < 15, 2, np.arange(200) % 2)
    field = grf.RandomField(grf.Separable(grf.Matern(), 4, rank=1), likelihood="bernoulli")
    posterior = grf.fit(field, x, y * (task != 2), task=task)
    chances = posterior.predict(X, True).mean.mean(0)
    assert 0.003 < chances[2] < 0.15 and chances[2] < chances[3] < chances[:2].max()
    assert any("are alike" in note and note.endswith("2.") for note in posterior.report.notes)


def test_one_point_and_no_neighbors():
    alone = grf.condition(known("poisson"), X[:1], [3]).predict(X[:1])
    apart = grf.condition(known("poisson"), X, np.full(60, 3), grf.VariationalVecchia(0, prediction_neighbors=1))
    torch.testing.assert_close(apart.predict(X[:1]).mean, alone.mean, rtol=1e-3, atol=0)
