"""Classes and counts in files, Lightning and tables."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchgrf as grf
from tests.adapters.test_lightning import Kill, trainer
from tests.likelihoods import NAMES, OwnNormal, extras, problem
from tests.reference import assert_same, sites
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule, TableDataModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|exists and is not empty)")
NEW = sites(9, seed=2)


def field_for(name):
    return grf.RandomField(likelihood=name)


@pytest.mark.slow(name=["bernoulli", "poisson", "gamma", "student_t"])
@pytest.mark.parametrize("name", NAMES)
def test_a_saved_posterior_is_the_same(name, tmp_path):
    x, y = problem(name, 70)
    options = {"offset": 0.2, **extras(name)}
    posterior = grf.fit(field_for(name), x, y, grf.VariationalVecchia(probes=16, tolerance=1e-3), **options)
    posterior.save(tmp_path / "model.grf")
    loaded = grf.load(tmp_path / "model.grf")
    assert_same(loaded.predict(NEW, True, **options), posterior.predict(NEW, True, **options), 0)
    assert loaded.summary() == posterior.summary() and name in loaded.summary()
    (fresh := field_for(name)).bind(torch.tensor(x), None)
    fresh.load_state_dict(posterior.field.state_dict())
    assert_same(grf.condition(fresh, x, y, posterior.report.method, **options)(NEW), posterior(NEW), 1e-3)


def test_a_likelihood_of_your_own_needs_its_skeleton(tmp_path):
    x, y = problem("student_t")
    (posterior := grf.fit(field_for(OwnNormal()), x, y)).save(tmp_path / "model.grf")
    with pytest.raises(ValueError, match="OwnNormal"):
        grf.load(tmp_path / "model.grf")
    assert_same(grf.load(tmp_path / "model.grf", field_for(OwnNormal()))(NEW), posterior(NEW), 0)
    (other := field_for(OwnNormal())).likelihood.log_prob = lambda y, f: -(y - f).abs()
    with pytest.raises(ValueError, match="The likelihood loaded"):
        grf.load(tmp_path / "model.grf", other)


@pytest.mark.slow(name=["student_t"])
@pytest.mark.parametrize("name", ["negative_binomial", "student_t"])
def test_lightning_ends_where_fit_does_also_if_killed(name, tmp_path):
    (x, y), offset = problem(name, 300), np.linspace(0, 0.5, 300)
    expected, data = grf.fit(field_for(name), x, y, offset=offset), FieldDataModule(x, y, offset=offset)
    with pytest.raises(RuntimeError, match="killed"):
        trainer(callbacks=[Kill(2), pl.callbacks.ModelCheckpoint(tmp_path, "saved")]).fit(
            FieldModule(field_for(name)), data
        )
    torch.load(tmp_path / "saved.ckpt", weights_only=True)
    (resumer := trainer()).fit(resumed := FieldModule(field_for(name)), data, ckpt_path=tmp_path / "saved.ckpt")
    assert resumed.posterior.report.history == expected.report.history
    resumer.save_checkpoint(tmp_path / "end.ckpt")
    for module in (resumed, FieldModule.load_from_checkpoint(tmp_path / "end.ckpt")):
        assert_same(module(NEW, True, offset=0.1), expected.predict(NEW, True, offset=0.1), 0)


@pytest.mark.slow
def test_ordinary_loaders_log_the_scores_of_classes():
    x, y = map(torch.tensor, problem("bernoulli", 200))
    first, second = (DataLoader(TensorDataset(x[rows], y[rows] == 1), 32) for rows in (slice(150), slice(150, None)))
    run = trainer(callbacks=[pl.callbacks.EarlyStopping("val_auc", patience=50, mode="max")])
    run.fit(module := FieldModule(field_for("bernoulli")), first, second)
    for name, value in grf.scores(module(x[150:], True), y[150:]).items():
        assert run.callback_metrics[f"val_{name}"].item() == pytest.approx(value, abs=5e-3)


@pytest.mark.slow
def test_a_table_brings_trials_and_offsets_for_each_replicate(tmp_path):
    x, y = problem("binomial", 120)
    trials, offset = 7 + np.arange(120) % 3, np.linspace(0, 1, 120)
    columns = {"a": np.tile(x[:60, 0], 2), "b": np.tile(x[:60, 1], 2), "hits": y, "tries": trials, "shift": offset}
    pd.DataFrame({**columns, "day": np.repeat(["mon", "tue"], 60)}).to_csv(tmp_path / "table.csv", index=False)
    table = TableDataModule(tmp_path / "table.csv", "hits", trials="tries", offset="shift", replicate="day")
    trainer().fit(module := FieldModule(field_for("binomial")), table)
    expected = grf.fit(
        field_for("binomial"), x[:60], y.reshape(2, 60), trials=trials.reshape(2, 60), offset=offset.reshape(2, 60)
    )
    torch.testing.assert_close(module(NEW).mean[..., 0], expected(NEW).mean)


@pytest.mark.filterwarnings("ignore:The fit did not converge. the Trainer")
def test_many_tasks_resume_to_where_an_unbroken_fit_ends(tmp_path):
    def field():
        return grf.RandomField(grf.Separable(grf.Matern(), 6, rank=2), likelihood="negative_binomial")

    x, task = sites(300), np.arange(300) % 6
    y = np.random.default_rng(0).negative_binomial(5, 5 / (5 + np.exp(1 + np.sin(6 * x[:, 0] + task / 2))))
    method, data = grf.VariationalVecchia(10, probes=32), FieldDataModule(x, y, task=task)
    (first := trainer(max_epochs=2)).fit(FieldModule(field(), method), data)
    first.save_checkpoint(tmp_path / "early.ckpt")
    trainer().fit(resumed := FieldModule(field(), method), data, ckpt_path=tmp_path / "early.ckpt")
    unbroken = grf.fit(field(), x, y, method, task=task).report.history
    assert resumed.posterior.report.history == pytest.approx(unbroken, rel=1e-11)
