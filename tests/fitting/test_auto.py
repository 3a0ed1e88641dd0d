"""`RandomField("auto")` finds the model behind simulated data, and goes with all the other features."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
from torchgrf.sklearn import GRFClassifier, GRFRegressor

X, NEW = sites(60), sites(5, seed=3)
Y = draw(X)
BOTH = np.column_stack([Y, Y + draw(X, seed=2)])
TURN = np.array([[1.0, 1.0], [-1.0, 1.0]]) * [1, 6]


def chosen(x, y, **options):
    return grf.fit(grf.RandomField("auto"), x, y, **options)


def choice(posterior):
    return posterior.field.automatic.choice


@pytest.mark.parametrize("nu", [0.5, np.inf])
def test_it_finds_the_smoothness(nu):
    x = sites(600)
    assert choice(chosen(x, draw(x, nu=nu, noise=1e-4))).smoothness == (nu,)


def test_it_finds_a_rotation_and_a_trend_but_invents_neither():
    x = sites(140)
    assert choice(chosen(x, draw(x @ TURN, lengthscale=1.0, noise=0.01))).metric == "full"
    short = draw(x, lengthscale=0.05)
    plain = choice(chosen(x, short))
    assert choice(chosen(x, short + 12 * x[:, 1])).trend and not plain.trend
    assert plain.metric != "full" and not plain.cycles and not plain.skewed


@pytest.mark.slow
def test_it_finds_two_scales_from_a_sample_whatever_the_order_of_the_rows(monkeypatch):
    monkeypatch.setattr("torchgrf.fitting.choosing._SAMPLE", 900)
    x = np.linspace(0, 1, 3000)[:, None]
    y = draw(x, lengthscale=0.001, variance=1.0, noise=1e-3) + draw(
        x, nu=0.5, lengthscale=0.3, variance=30.0, noise=0.0
    )
    order = np.random.default_rng(0).permutation(len(x))
    first, second = chosen(x, y), chosen(x[order], y[order])
    assert len(choice(first).smoothness) == 2
    assert dict(first.report.search.compared) == pytest.approx(dict(second.report.search.compared), abs=1e-3)


def test_a_column_with_a_long_tail_is_measured_on_a_logarithmic_scale(rng, tmp_path):
    logs = 2 * rng.standard_normal(200)
    x, y = (
        pd.DataFrame({"income": np.exp(logs), "town": list("ab") * 100}),
        np.sin(2 * logs) + 0.1 * rng.normal(size=200),
    )
    posterior = chosen(x[:120], y[:120])
    errors = [
        grf.scores(p.predict(x[120:]), y[120:])["mae"]
        for p in (posterior, grf.fit(grf.RandomField(), x[:120], y[:120]))
    ]
    assert choice(posterior).skewed == (0,) and errors[0] < 0.6 * errors[1]
    posterior.save(tmp_path / "model.grf")
    beyond = x[:2].assign(income=[-5.0, np.nan])
    assert_close(grf.load(tmp_path / "model.grf").predict(beyond).variance, posterior.predict(beyond).variance)


@pytest.mark.parametrize("kind", ["periods", "numbers"])
def test_it_forecasts_the_seasons(kind, rng):
    months = pd.period_range("2000-01", periods=108, freq="M") if kind == "periods" else np.arange(108)
    cycle = 2 * np.sin(2 * np.pi * np.arange(108) / 12) + np.cos(4 * np.pi * np.arange(108) / 12)
    posterior = chosen(months[:72], (cycle + 0.3 * rng.standard_normal(108))[:72])
    assert choice(posterior).cycles == ((365.2425 if kind == "periods" else 12.0, False),)
    assert grf.scores(posterior.predict(months[72:]), cycle[72:])["rmse"] < 0.2


def test_longitudes_that_wrap_around_put_it_on_the_sphere(rng):
    points = rng.standard_normal((140, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    places = {"lat": np.degrees(np.arcsin(points[:, 2])), "lon": np.degrees(np.arctan2(points[:, 1], points[:, 0]))}
    posterior = chosen(pd.DataFrame(places), draw(points, lengthscale=1.0, noise=1e-3))
    assert 'metric="sphere", active_dims=[1, 0]' in posterior.report.search.winner


def test_the_printed_line_builds_the_winner_and_units_do_not_matter():
    posterior, scaled = chosen(X, Y), chosen(1e4 * X, 1e-5 * Y)
    search = posterior.report.search
    assert search.winner in posterior.summary() and all(words in posterior.summary() for words, _ in search.compared)
    assert len(search.compared) > 3 and (str(choice(posterior)), 0.0) in search.compared
    rebuilt = eval(search.winner)
    rebuilt.load_state_dict(posterior.field.state_dict())
    assert_close(grf.condition(rebuilt, X, Y).predict(NEW).variance, posterior.predict(NEW).variance)
    assert_close(scaled.predict(1e4 * NEW).stddev, 1e-5 * posterior.predict(NEW).stddev, rtol=1e-3, atol=0)


def test_the_choice_is_kept_by_files_copies_and_later_fits(tmp_path):
    field = pickle.loads(pickle.dumps(grf.RandomField("auto")))
    posterior = grf.fit(field, X, BOTH + 30 * X)
    posterior.save(tmp_path / "model.grf")
    fresh, loaded = grf.RandomField("auto"), grf.load(tmp_path / "model.grf")
    fresh.load_state_dict(field.state_dict())
    assert loaded.report.search == posterior.report.search and fresh.outputs == 2
    for other in (loaded, copy.deepcopy(posterior), grf.condition(fresh, X, posterior.y.reshape(60, 2))):
        assert_close(other.predict(NEW).variance, posterior.predict(NEW).variance)
    kernel = field.kernel
    assert grf.fit(field, X, BOTH).report.search is None and field.kernel is kernel


def test_only_fit_can_choose_and_an_error_leaves_the_choice_open():
    field = grf.RandomField("auto")
    for attempt in (grf.condition, lambda f, x, _: grf.simulate(f, x), lambda f, x, _: grf.Exact().loss(f, x)):
        with pytest.raises(ValueError, match="Fit it first, or name a kernel"):
            attempt(field, X, Y)
    with pytest.raises(ValueError, match="FixedRank"):
        grf.fit(field, X, BOTH, grf.FixedRank())
    assert field.is_undecided and field.outputs == 1
    assert grf.fit(field, X, draw(X, 3)).predict(NEW).mean.shape == (3, 5)
    with pytest.raises(TypeError, match="or 'auto'"):
        grf.RandomField("best")


@pytest.mark.slow
def test_it_counts_the_tasks_and_finds_their_rank(rng):
    x, labels = np.linspace(0, 1, 40)[:, None], np.array([f"well {k}" for k in range(16)])
    signal = rng.standard_normal((16, 4)) @ draw(x, 4, lengthscale=0.05, noise=0.0)
    task, rows = np.divmod(rng.permutation(640), 40)
    y = signal[task, rows] + 0.3 * rng.standard_normal(640)
    posterior = chosen(x[rows[:520]], y[:520], task=labels[task[:520]])
    found = grf.scores(posterior.predict(x[rows[520:]], True, task=labels[task[520:]]), y[520:])
    assert posterior.field.kernel.rank == 4 and found["rmse"] < 0.5 and found["coverage"] > 0.9


@pytest.mark.slow
def test_a_table_of_counts_with_groups_and_an_offset(rng):
    table = pd.DataFrame(sites(200, 8), columns=list("abcdefgh")).assign(town=list("uv") * 100)
    vessel, offset = np.arange(200) % 7, rng.normal(size=200)
    rate = np.exp(1 + np.sin(5 * table.a) + (table.town == "u") + vessel / 7)
    table.loc[:5, "b"] = np.nan
    field, options = grf.RandomField("auto", likelihood="poisson"), {"groups": vessel, "offset": offset}
    posterior = grf.fit(field, table, rng.poisson(rate * np.exp(offset)), **options)
    assert 'likelihood="poisson"' in posterior.report.search.winner
    assert grf.scores(posterior.predict(table, groups=vessel), np.log(rate))["rmse"] < 0.25


def test_the_estimators_and_cross_validation_choose_as_fit_does():
    expected = chosen(X, Y).predict(NEW, noise=True)
    found = GRFRegressor("auto").fit(X, Y).predict(NEW, return_std=True)
    np.testing.assert_allclose(found, [expected.mean, expected.stddev])
    table = grf.cross_validate([grf.RandomField("auto")], X[:40], BOTH[:40], folds=2)
    assert table.index.tolist() == [("auto", "default", 0), ("auto", "default", 1)]


@pytest.mark.slow
def test_estimators_with_a_rank_weights_or_classes():
    model = GRFRegressor("auto", rank=1).fit(X, BOTH, sample_weight=1 + X[:, 0])
    assert model.posterior_.field.kernel.rank == 1 and "rank=1" in model.posterior_.report.search.winner
    assert GRFClassifier("auto").fit(X, np.median(Y) < Y).score(X, np.median(Y) < Y) > 0.8


def test_lightning_chooses_as_fit_does_and_its_checkpoints_keep_the_choice(tmp_path):
    y = Y + 30 * X[:, 0]
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    module, trainer = FieldModule(grf.RandomField("auto")), pl.Trainer(accelerator="cpu", max_epochs=-1, **quiet)
    trainer.fit(module, FieldDataModule(X, y))
    trainer.save_checkpoint(tmp_path / "field.ckpt")
    expected = chosen(X, y)
    assert module.posterior.report.search == expected.report.search
    for options in ({}, {"field": grf.RandomField("auto")}):
        loaded = FieldModule.load_from_checkpoint(tmp_path / "field.ckpt", **options)
        assert_close(loaded.posterior.predict(NEW).variance, expected.predict(NEW).variance)


def test_the_search_shows_its_progress_and_leaves_the_global_seed(capsys):
    state = torch.get_rng_state()
    chosen(X[:20], Y[:20], progress=True)
    assert "Choosing the model" in capsys.readouterr().err and torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_a_week_does_not_hide_a_year():
    days, step = pd.date_range("2021-01-01", periods=1100), np.arange(1100)
    truth = 0.01 * step + 8 * (days.day_of_week > 4) + 6 * np.sin(2 * np.pi * step / 365.25)
    y = truth + np.random.default_rng(1).normal(0, 2, 1100)
    posterior = grf.fit(grf.RandomField("auto"), days[:-91], y[:-91])
    assert choice(posterior).cycles == ((7.0, False), (365.2425, False))
    assert grf.scores(posterior.predict(days[-91:]), truth[-91:])["rmse"] < 1.5
