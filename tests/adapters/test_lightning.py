import lightning
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchgrf as grf
import torchgrf.lightning
from tests.cases import CASES, NEW, ONE, X, case
from tests.reference import assert_same, draw, known_field, parameters_of, sites
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|exists and is not empty)")
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


def trainer(kind=pl.Trainer, callbacks=(), **options):
    saves = any(isinstance(callback, pl.callbacks.ModelCheckpoint) for callback in callbacks)
    return kind(
        **{"logger": False, "max_epochs": -1, **options}, callbacks=list(callbacks), enable_checkpointing=saves, **QUIET
    )


class Kill(pl.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *args):
        if trainer.global_step == self.step:
            raise RuntimeError("killed")


@pytest.mark.slow(name=["vecchia, outputs", "automatic", "gsps"])
@pytest.mark.parametrize("name", CASES)
def test_every_method_ends_where_fit_does_also_if_killed(name, tmp_path):
    field, y, method = case(name)
    expected, data = grf.fit(field, X, y, method), FieldDataModule(X, y, predict=NEW)
    trainer().fit(whole := FieldModule(case(name)[0], method), data)
    with pytest.raises(RuntimeError, match="killed"):
        callbacks = Kill(1), pl.callbacks.ModelCheckpoint(tmp_path, "saved")
        trainer(callbacks=callbacks).fit(FieldModule(case(name)[0], method), data)
    torch.load(tmp_path / "saved.ckpt", weights_only=True)
    (resumer := trainer()).fit(resumed := FieldModule(case(name)[0], method), data, ckpt_path=tmp_path / "saved.ckpt")
    for module in (whole, resumed):
        assert (module.posterior.report.history, module.posterior.report.converged) == (expected.report.history, True)
        assert_same(module(NEW), expected.predict(NEW), 0)
    resumer.save_checkpoint(tmp_path / "end.ckpt")
    (found,) = trainer().predict(FieldModule(case(name)[0], method), data, ckpt_path=tmp_path / "end.ckpt")
    assert_same(found, expected.predict(NEW), 0)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_the_other_package_works_too(precision):
    field, y, method = case("vecchia")
    module = torchgrf.lightning.FieldModule(field, method)
    trainer(lightning.Trainer, precision=precision).fit(module, torchgrf.lightning.FieldDataModule(X, y))
    assert_same(module(NEW), grf.fit(case("vecchia")[0], X, y, method).predict(NEW), 0)


def test_logs_scores_and_the_best_checkpoint(tmp_path):
    x, y, field = sites(300), draw(sites(300)), known_field(lengthscale=3.0)
    data = FieldDataModule(x[:200], y[:200], validation=(x[200:250], y[200:250]), test=(x[250:], y[250:]))
    best = pl.callbacks.ModelCheckpoint(tmp_path, monitor="val_crps")
    stop = pl.callbacks.EarlyStopping("val_crps", min_delta=10.0, patience=2)
    logger, module = pl.loggers.CSVLogger(tmp_path), FieldModule(field, grf.Vecchia(10))
    (run := trainer(callbacks=(best, stop), logger=logger, log_every_n_steps=1)).fit(module, data)
    log = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("epoch").last()
    assert not module.posterior.report.converged
    np.testing.assert_allclose(log.train_loss, module.posterior.report.history[:3], rtol=1e-6)
    assert log["kernel.lengthscale"].iloc[-1] == pytest.approx(field.kernel.lengthscale.item())
    (found,) = run.test(datamodule=data, ckpt_path="best", verbose=False)
    assert grf.scores(module(x[200:250], True), y[200:250])["crps"] == pytest.approx(log.val_crps.min())
    assert found["test_rmse"] == pytest.approx(grf.scores(module(x[250:], True), y[250:])["rmse"])
    loaded = FieldModule.load_from_checkpoint(best.best_model_path, field=known_field(), method=grf.Vecchia(10))
    assert parameters_of(loaded.field) == parameters_of(field)


def test_plain_loaders_are_scored_as_one_set():
    module, y = FieldModule(known_field(), grf.Exact()), draw(NEW)
    trainer().fit(module, FieldDataModule(X, ONE[0]))
    loader = DataLoader(TensorDataset(torch.tensor(NEW), torch.tensor(y)), batch_size=4)
    (found,) = trainer().validate(module, loader, verbose=False)
    assert found["val_rmse"] == pytest.approx(grf.scores(module(NEW, True), y)["rmse"])
    torch.testing.assert_close(torch.cat([part.mean for part in trainer().predict(module, loader)]), module(NEW).mean)


def test_held_out_sites_are_not_trained_on():
    data = FieldDataModule(X, ONE, covariates=X[:, 0] ** 2, noise_variance=0.01, validation=0.2)
    (run := trainer()).fit(module := FieldModule(known_field()), data)
    held = module.posterior.y.isnan().all(0).numpy()
    found = module(X[held], True, covariates=X[held, 0] ** 2, noise_variance=0.01)
    assert held.sum() == 18
    assert run.callback_metrics["val_nll"] == pytest.approx(grf.scores(found, ONE[:, held])["nll"])


def test_minibatches_approach_the_fit():
    x, y, method = sites(600), 1e3 + draw(sites(600), 3), grf.Vecchia(10)
    best = grf.fit(grf.RandomField(grf.Matern()), x, y, method).report.history[-1]
    module = FieldModule(known_field(lengthscale=1.0, noise=0.5), method)
    trainer(max_epochs=30).fit(module, FieldDataModule(x, y, batch_size=200))
    assert method.loss(module.field, x)(y).item() - best < 3 < module.posterior.report.history[0] - best


@pytest.mark.parametrize("step", [3, 7])
@pytest.mark.parametrize("name", ["vecchia", "composite"])
def test_minibatches_resume_within_an_epoch(name, step, tmp_path):
    def run(callbacks=(), **options):
        field, y, method = case(name)
        module = FieldModule(field, method, learning_rate=0.2)
        trainer(callbacks=callbacks, max_epochs=4).fit(module, FieldDataModule(X, y, batch_size=30), **options)
        return module

    with pytest.raises(RuntimeError, match="killed"):
        run([Kill(step), pl.callbacks.ModelCheckpoint(tmp_path, "saved", every_n_train_steps=1)])
    resumed, whole = run(ckpt_path=tmp_path / "saved.ckpt"), run()
    assert resumed.posterior.report.history == whole.posterior.report.history
    assert_same(resumed(NEW), whole(NEW), 0)


def test_minibatches_train_without_inducing_points():
    data = FieldDataModule(X, ONE[0], batch_size=30)
    with pytest.raises(ValueError, match="inducing=0"):
        trainer().fit(FieldModule(known_field(), grf.Vecchia(3, inducing=9)), data)
    trainer(max_epochs=1).fit(module := FieldModule(known_field(), grf.Vecchia(3, inducing="auto")), data)
    assert module.posterior.report.method.inducing > 0


def test_mistakes_are_named(tmp_path):
    data = FieldDataModule(X, ONE[0])
    with pytest.warns(grf.GRFWarning, match="max_epochs"):
        (run := trainer(max_epochs=1)).fit(FieldModule(known_field()), data)
    run.save_checkpoint(path := tmp_path / "saved.ckpt")
    with pytest.raises(ValueError, match="other training data"):
        trainer().fit(FieldModule(known_field()), FieldDataModule(X, ONE[1]), ckpt_path=path)
    with pytest.raises(ValueError, match=r"Exact\(\), not Vecchia"):
        trainer().fit(FieldModule(known_field(), grf.Vecchia()), data, ckpt_path=path)
    with pytest.raises(ValueError, match="no minibatch loss"):
        trainer().fit(FieldModule(known_field(), grf.SPS()), FieldDataModule(X, ONE, batch_size=9))
    with pytest.raises(ValueError, match="float64"):
        trainer(precision="bf16-mixed").fit(FieldModule(known_field()), data)
    with pytest.raises(TypeError, match="FieldDataModule"):
        trainer().fit(FieldModule(known_field()), DataLoader(X))
    with pytest.raises(ValueError, match="no data"):
        FieldModule(known_field())(NEW)
