"""Random intercepts, against dense algebra and with the other features."""

import pickle

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import torchgrf as grf
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.random((60, 2)), RANDOM.random((5, 2))
GROUPS = pd.DataFrame({"boat": RANDOM.choice(list("abcdef"), 60), "day": RANDOM.integers(9, size=60)})
NEW_GROUPS = pd.DataFrame({"boat": ["a", "new", "new", None, None], "day": [1, 2, 77, 1, 77]})
VARIANCES, NOISE = [0.5, 0.2], 0.1
FULL = [grf.Exact(), grf.Vecchia(60), grf.Vecchia(58, inducing=5, prediction_neighbors=64), grf.VariationalVecchia(60)]


def field(**options):
    made = grf.RandomField(
        grf.Matern(lengthscale=0.3, variance=1.0), "zero", **(options or {"noise": grf.Nugget(NOISE)})
    )
    made.group_variance = VARIANCES
    return made


Y = grf.simulate(field(), X, groups=GROUPS, seed=1).numpy()


def dense(variances=VARIANCES):
    """The covariance of the old and the new rows, without noise."""
    groups, x = pd.concat([GROUPS, NEW_GROUPS]), np.r_[X, NEW]
    distance = np.sqrt(3) * np.linalg.norm(x[:, None] - x, axis=2) / 0.3
    matrix = (1 + distance) * np.exp(-distance)
    for name, variance in zip(groups, variances, strict=True):
        labels = pd.factorize(groups[name])[0]
        matrix += variance * ((labels[:, None] == labels) & (labels >= 0) | np.eye(65, dtype=bool))
    return matrix


def kriging(y=Y):
    seen, matrix = np.flatnonzero(~np.isnan(y)), dense()
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)] + NOISE * np.eye(len(seen)), matrix[seen, 60:])
    return y[seen] @ weights, matrix[60:, 60:] - matrix[60:, seen] @ weights


@pytest.mark.parametrize("method", FULL, ids=repr)
def test_known_new_and_missing_labels_are_predicted_as_by_dense_algebra(method):
    posterior, (mean, covariance) = grf.condition(field(), X, Y, method, groups=GROUPS), kriging()
    found = posterior.predict(NEW, groups=NEW_GROUPS[["day", "boat"]])
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    np.testing.assert_allclose(found.variance, covariance.diagonal(), atol=1e-4)
    np.testing.assert_allclose(posterior.distribution(NEW, groups=NEW_GROUPS).covariance_matrix, covariance, atol=1e-4)
    draws = posterior.sample(NEW, 4000, groups=NEW_GROUPS, seed=0)
    np.testing.assert_allclose(draws.T.cov(), covariance, atol=0.07)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.07)
    expected = multivariate_normal(cov=dense()[:60, :60] + NOISE * np.eye(60)).logpdf(Y)
    assert posterior.log_likelihood() == pytest.approx(expected, abs=1e-3)


def test_the_table_of_effects_is_that_of_dense_algebra():
    table = grf.condition(field(), X, Y, groups=GROUPS).group_effects()
    assert list(table) == ["group", "label", "mean", "stddev"]
    design = np.column_stack([GROUPS[row.group] == row.label for row in table.itertuples()])
    prior = np.where(table["group"] == "boat", *VARIANCES)
    weights = np.linalg.solve(dense()[:60, :60] + NOISE * np.eye(60), design * prior)
    np.testing.assert_allclose(table["mean"], Y @ weights, atol=1e-8)
    np.testing.assert_allclose(table["stddev"] ** 2, prior - (design * prior * weights).sum(0), atol=1e-8)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(59), grf.VariationalVecchia(60)], ids=repr)
def test_the_variances_are_those_of_maximum_likelihood(method):
    def loss(logs):
        return -multivariate_normal(cov=dense(np.exp(logs))[:60, :60] + NOISE * np.eye(60)).logpdf(Y)

    fixed = grf.RandomField(field().kernel, "zero", grf.Nugget(NOISE)).requires_grad_(False)
    posterior = grf.fit(fixed, X, Y, method, groups=GROUPS)
    np.testing.assert_allclose(fixed.group_variance.detach(), np.exp(minimize(loss, [0.0, 0.0]).x), rtol=0.03)
    assert "group_variance[boat]" in posterior.summary()


def test_a_loss_has_the_gradient_of_finite_differences():
    made = field()
    loss = grf.Vecchia(8, inducing=4).loss(made, X, groups=GROUPS)
    loss(Y).backward()
    made.group_variance = [VARIANCES[0] * np.exp(1e-5), VARIANCES[1]]
    higher = loss(Y).item()
    made.group_variance = VARIANCES
    assert made.raw_group_variance.grad[0].item() == pytest.approx((higher - loss(Y).item()) / 1e-5, abs=1e-3)


def test_replicates_with_gaps_have_intercepts_of_their_own():
    y = np.stack([Y, np.where(np.arange(60) % 4, -Y, np.nan)])
    found = grf.condition(field(), X, y, groups=GROUPS).predict_mean(NEW, groups=NEW_GROUPS)
    np.testing.assert_allclose(found, [kriging(row)[0] for row in y], atol=1e-8)


def test_independent_outputs_are_each_as_if_alone():
    kernel = grf.Separable(field().kernel, 2, output_covariance=np.eye(2))
    both = grf.RandomField(kernel, "zero", grf.Nugget(NOISE))
    both.group_variance = [VARIANCES, VARIANCES]
    y = np.column_stack([Y, Y[::-1]])
    found = grf.condition(both, X, y, grf.Vecchia(60), groups=GROUPS).predict_mean(NEW, groups=NEW_GROUPS)
    np.testing.assert_allclose(found.T, [kriging(column)[0] for column in y.T], atol=1e-7)


def test_the_error_of_the_mean_is_that_of_a_broad_prior():
    made = grf.RandomField(field().kernel, "constant", grf.Nugget(NOISE))
    made.group_variance, made.mean.constant = VARIANCES, 0.0
    found = grf.condition(made, X, Y, groups=GROUPS).predict(NEW, groups=NEW_GROUPS, mean_uncertainty=True)
    matrix = dense() + 1e6
    weights = np.linalg.solve(matrix[:60, :60] + NOISE * np.eye(60), matrix[:60, 60:])
    np.testing.assert_allclose(found.variance, (matrix[60:, 60:] - matrix[60:, :60] @ weights).diagonal(), atol=1e-5)


def test_an_update_with_new_labels_survives_saving(tmp_path):
    is_late = (GROUPS["boat"] == "a").to_numpy()
    first = grf.condition(field(), X[~is_late], Y[~is_late], groups=GROUPS[~is_late])
    whole = first.update(X[is_late], Y[is_late], groups=GROUPS[is_late])
    whole.save(tmp_path / "model.grf")
    for posterior in (whole, grf.load(tmp_path / "model.grf"), pickle.loads(pickle.dumps(whole))):
        np.testing.assert_allclose(posterior.predict_mean(NEW, groups=NEW_GROUPS), kriging()[0], atol=1e-8)
        assert posterior.group_effects()["label"].tolist()[:6] == list("abcdef")


def test_thousands_of_crossed_labels_with_counts():
    x, groups = RANDOM.random((3000, 2)), RANDOM.integers([40, 600], size=(3000, 2))
    effects = RANDOM.normal(0, 0.7, 40), RANDOM.normal(0, 0.4, 600)
    y = RANDOM.poisson(np.exp(1 + np.sin(6 * x[:, 0]) + effects[0][groups[:, 0]] + effects[1][groups[:, 1]]))
    posterior = grf.fit(grf.RandomField(likelihood="poisson"), x, y, groups=groups)
    np.testing.assert_allclose(posterior.field.group_variance.detach(), [part.var() for part in effects], rtol=0.15)
    table = posterior.group_effects().query("group == 1")
    assert 0.9 < ((table["mean"] - effects[1][table["label"]]) / table["stddev"]).std() < 1.1


def test_cross_validation_gains_from_known_groups_alone():
    y, fixed = Y + 3 * (GROUPS["boat"] < "d").to_numpy(), grf.RandomField(field().kernel.requires_grad_(False))
    known, new = (grf.cross_validate(fixed, X, y, groups=GROUPS, partition=by) for by in ("random", GROUPS["boat"]))
    assert known["rmse"].item() < 0.6 * new["rmse"].item()


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_lightning_gives_what_fit_does():
    module = FieldModule(grf.RandomField(grf.Matern()))
    data = FieldDataModule(X, Y, groups=GROUPS, predict={"x": NEW, "groups": NEW_GROUPS})
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    trainer = pl.Trainer(max_epochs=-1, enable_model_summary=False, **options)
    trainer.fit(module, datamodule=data)
    expected = grf.fit(grf.RandomField(grf.Matern()), X, Y, groups=GROUPS).predict(NEW, groups=NEW_GROUPS)
    torch.testing.assert_close(trainer.predict(module, datamodule=data)[0].mean, expected.mean)


@pytest.mark.parametrize("method", [grf.EMVecchia(), grf.Composite(), grf.SPS(), grf.FixedRank()], ids=repr)
def test_other_methods_refuse_with_the_remedy(method):
    with pytest.raises(ValueError, match=r"cannot take groups. Use Vecchia\(\)"):
        grf.fit(grf.RandomField(), X, Y, method, groups=GROUPS)


def test_bad_labels_are_named():
    with pytest.raises(ValueError, match="no label in row 3"):
        grf.fit(grf.RandomField(), X, Y, groups=GROUPS["boat"].mask(np.arange(60) == 3))
    with pytest.raises(ValueError, match="fitted without"):
        grf.fit(grf.RandomField(), X, Y).predict(NEW, groups=NEW_GROUPS)
    with pytest.warns(grf.GRFWarning, match="label of its own in column 'id'"):
        grf.fit(grf.RandomField(), X, Y, groups=pd.Series(np.arange(60), name="id"))
