"""Data in long format under Lightning."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import torchgrf as grf
from tests.cases import FAR
from tests.reference import assert_same
from tests.tasks import new_rows, tasks
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

pytestmark = pytest.mark.filterwarnings(FAR, "ignore:.*(LeafSpec|many workers|logging interval|did not converge)")
DATA, (NEW, TASK), NAMES = tasks(5, 40), new_rows(5), np.array(list("abcde"))


def trainer(epochs=-1):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return pl.Trainer(accelerator="cpu", max_epochs=epochs, **quiet)


def field():
    return grf.RandomField(grf.Separable(grf.Matern(), 5, rank=1))


@pytest.mark.parametrize("method", [None, grf.Vecchia(8)], ids=repr)
def test_a_resumed_run_ends_where_fit_does(method, tmp_path):
    expected = grf.fit(field(), DATA.x, DATA.y, method, task=NAMES[DATA.task]).predict(NEW, task=NAMES[TASK])
    other = {"x": NEW, "y": NEW[:, 0], "task": NAMES[TASK]}
    data = FieldDataModule(DATA.x, DATA.y, task=NAMES[DATA.task], test=other, predict=other)
    (first := trainer(5)).fit(FieldModule(field(), method), data)
    first.save_checkpoint(path := tmp_path / "run.ckpt")
    (second := trainer()).fit(module := FieldModule(field(), method), data, ckpt_path=path)
    assert module.posterior.tasks == list(NAMES)
    assert_same(second.predict(module, data)[0], expected, 1e-7)
    (scores,) = second.test(module, data, verbose=False)
    assert scores["test_rmse"] == pytest.approx(grf.scores(expected, NEW[:, 0])["rmse"], rel=1e-5)
    with pytest.raises(ValueError, match="other training data"):
        moved = FieldDataModule(DATA.x, DATA.y, task=np.roll(NAMES[DATA.task], 1))
        trainer().fit(FieldModule(field(), method), moved, ckpt_path=path)


def test_minibatches_and_a_held_out_share_keep_each_rows_task():
    data = FieldDataModule(DATA.x, DATA.y, task=NAMES[DATA.task], validation=0.2, batch_size=40)
    (run := trainer(3)).fit(module := FieldModule(field(), grf.Vecchia(8)), data)
    assert module.posterior.y.isfinite().sum() == 160
    assert run.callback_metrics["val_rmse"] < 0.5 * DATA.y.std()
    assert module(torch.tensor(NEW), task=NAMES[TASK]).mean.shape == (20,)
