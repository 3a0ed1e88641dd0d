"""`FieldModule` with ordinary loaders, and from its checkpoint alone."""

import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchgrf as grf
from tests.adapters.test_lightning import Kill, trainer
from tests.cases import CASES, NEW, ONE, X, case
from tests.reference import assert_same
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|exists and is not empty)")
ROWS = TensorDataset(torch.tensor(X), torch.tensor(ONE[0]))


@pytest.mark.parametrize(("batch_size", "method"), [(200, None), (32, grf.Vecchia(8, reml=True))], ids=repr)
def test_one_batch_or_a_method_without_minibatches_ends_where_fit_does(batch_size, method):
    trainer().fit(module := FieldModule(grf.RandomField(), method), DataLoader(ROWS, batch_size, shuffle=True))
    assert_same(module(NEW), grf.fit(grf.RandomField(), X, ONE[0], method)(NEW), 0)


def test_batches_are_minibatches_and_resume(tmp_path):
    def run(data, callbacks=(), **options):
        trainer(callbacks=callbacks, max_epochs=3).fit(module := FieldModule(grf.RandomField()), data, **options)
        return module

    loader = DataLoader(ROWS, 30, shuffle=True)
    with pytest.raises(RuntimeError, match="killed"):
        run(loader, [Kill(4), pl.callbacks.ModelCheckpoint(tmp_path, "saved")])
    expected = run(FieldDataModule(X, ONE[0], batch_size=30))
    for module in (run(loader), run(loader, ckpt_path=tmp_path / "saved.ckpt")):
        assert_same(module(NEW), expected(NEW), 0)
    assert "Trained by minibatches for 3 epochs" in expected.posterior.summary()


def test_a_data_module_of_dicts_with_tasks_and_covariates():
    task = np.array(["b", "a"] * 45)

    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            rows = zip(X, ONE[0], task.tolist(), ONE[1], strict=True)
            return DataLoader([dict(zip(("x", "y", "task", "covariates"), row, strict=True)) for row in rows], 90)

    field, twin = (grf.RandomField(grf.Separable(grf.Matern(), 2)) for _ in range(2))
    trainer().fit(module := FieldModule(field), Data())
    expected = grf.fit(twin, X, ONE[0], task=task, covariates=ONE[1])
    assert_same(*(each(NEW, covariates=np.ones(9), task="b") for each in (module, expected)), 0)


@pytest.mark.parametrize("data", ["module", "validated", "loader"])
def test_a_normal_run_is_quiet(data, tmp_path):
    given = {"module": FieldDataModule(X, ONE[0]), "validated": FieldDataModule(X, ONE[0], validation=0.2)}
    run = pl.Trainer(accelerator="cpu", max_epochs=25, default_root_dir=tmp_path, logger=pl.loggers.CSVLogger(tmp_path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run.fit(module := FieldModule(grf.RandomField()), given.get(data, DataLoader(ROWS, 32)))
    assert [str(w.message) for w in caught if not any(k in str(w.message) for k in ("LeafSpec", "many workers"))] == []
    assert "val_rmse" in trainer().validate(module, DataLoader(ROWS, 32), verbose=False)[0]


@pytest.mark.parametrize("name", ["val_loss", "val_crps"])
def test_early_stopping_on_a_name_that_is_not_logged(name):
    with pytest.raises(RuntimeError, match=r"Monitor 'train_loss'.*validation=0\.1"):
        trainer(callbacks=[pl.callbacks.EarlyStopping(name)]).fit(FieldModule(grf.RandomField()), DataLoader(ROWS, 32))


@pytest.mark.slow(name=["vecchia, outputs", "automatic", "gsps", "mixed tasks"])
@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_alone_predicts(name, tmp_path):
    field, y, method = case(name)
    (run := trainer()).fit(module := FieldModule(field, method, predict_noise=True), FieldDataModule(X, y))
    run.save_checkpoint(tmp_path / "a.ckpt")
    loaded = FieldModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    (found,) = trainer().predict(loaded, DataLoader(torch.tensor(NEW), 99))
    assert_same(found, module(NEW, True), 0)
    assert loaded.posterior.report.history == module.posterior.report.history


class Mean(torch.nn.Linear):
    pass


def test_modules_of_ones_own_are_asked_for(tmp_path):
    def field():
        return grf.RandomField(mean=Mean(2, 1))

    (run := trainer(max_epochs=1)).fit(
        module := FieldModule(field(), grf.Vecchia(9, ordering=np.arange(90))), DataLoader(ROWS, 32)
    )
    run.save_checkpoint(path := tmp_path / "a.ckpt")
    with pytest.raises(TypeError, match=r"mean is a Mean.*load_from_checkpoint\(path, field=field\)"):
        FieldModule.load_from_checkpoint(path)
    assert_same(FieldModule.load_from_checkpoint(path, field=field())(NEW), module(NEW), 0)


def test_a_checkpoint_of_weights_alone_predicts(tmp_path):
    (run := trainer()).fit(module := FieldModule(grf.RandomField()), FieldDataModule(X, ONE[0]))
    run.save_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    with (tmp_path / "a.ckpt").open("rb") as file:
        assert_same(FieldModule.load_from_checkpoint(file)(NEW), module(NEW), 0)
