import copy
import os
import runpy
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import SubsetRandomSampler

import torchgrf.lightning
from tests.adapters.test_lightning import trainer
from tests.head_ranks import HELD, TASK, TRAIN, Model, Steps, X, Y, loader
from tests.reference import assert_same
from torchgrf.pytorch_lightning import ConditionHead

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|no `val_dataloader`|exists and is not empty)")


@torch.no_grad()
def assert_conditioned(model, calibrated, rows=TRAIN):
    """The head predicts as one that is conditioned by hand on the present features."""
    twin = copy.deepcopy(model.eval())
    twin.head.condition(twin.backbone(X[rows]), Y[rows], task=TASK[rows])
    if calibrated:
        twin.head.calibrate(twin.backbone(X[HELD]), Y[HELD], task=TASK[HELD])
    assert_same(model(X), twin(X), 1e-4)


@pytest.mark.parametrize("validates", [False, True])
def test_the_head_ends_conditioned_on_every_training_row(validates):
    model, run = Model(), trainer(callbacks=[ConditionHead()], max_epochs=2)
    run.fit(model, loader(shuffle=True, drop_last=True), loader(HELD) if validates else None)
    assert_conditioned(model, validates)
    assert run.test(model, loader(HELD), verbose=False)[0]["val_nll"] < 1.5


def test_training_is_as_without_the_callback():
    ends = []
    for callbacks in (
        [],
        [
            ConditionHead(),
            pl.callbacks.LambdaCallback(on_train_epoch_end=lambda t, m: t.callbacks[-1]._condition(t, m)),
        ],
    ):
        torch.manual_seed(0)
        trainer(callbacks=callbacks, max_epochs=3).fit(model := Model(), loader(shuffle=True))
        ends.append(model.backbone.state_dict())
    torch.testing.assert_close(*ends, rtol=0, atol=0)


@pytest.mark.parametrize("weights_only", [False, True])
@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 5}])
def test_every_checkpoint_predicts_by_itself(weights_only, when, tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, save_top_k=-1, save_weights_only=weights_only, **when)
    trainer(callbacks=[ConditionHead(), saver], max_epochs=2).fit(Model(), loader(shuffle=True))
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == 2
    for path in paths:
        assert_conditioned(loaded := Model.load_from_checkpoint(path, weights_only=True), False)
    found = trainer(callbacks=[ConditionHead()]).predict(Model(), loader(HELD, batch_size=99), ckpt_path=path)
    with torch.no_grad():
        assert_same(found[0], loaded(X[HELD], TASK[HELD]), 1e-6)


def test_the_other_package_mixed_precision_and_a_sampler_of_some_rows():
    class Other(Steps, lightning.LightningModule):
        pass

    run = trainer(lightning.Trainer, [torchgrf.lightning.ConditionHead()], max_epochs=1, precision="bf16-mixed")
    run.fit(model := Other(), loader(sampler=SubsetRandomSampler(range(10, 60))))
    units = model.head.units
    torch.testing.assert_close(model.head.posterior.y[0], units.standardized(Y[10:60], TASK[10:60]))


def test_a_loader_and_a_step_of_ones_own():
    trainer(max_epochs=1).fit(model := Model(), loader())
    with pytest.raises(ValueError, match=r"ConditionHead\(loader\)"):
        trainer(callbacks=[ConditionHead()]).test(model, loader(HELD), verbose=False)
    with pytest.raises(ValueError, match=r"no call of head\.loss"):
        trainer(callbacks=[ConditionHead(loader(), step=lambda *_: None)]).test(model, loader(HELD), verbose=False)
    callback = ConditionHead(
        [slice(50), slice(50, 70)], step=lambda m, rows: m.head.loss(m.backbone(X[rows]), Y[rows], task=TASK[rows])
    )
    trainer(callbacks=[callback]).test(model, loader(HELD), verbose=False)
    assert_conditioned(model, False, slice(70))


@pytest.mark.slow
def test_two_processes_agree_and_see_each_row_once(tmp_path):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "tests.head_ranks", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    (first, means), (second, other_means) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    models = [Model().eval(), Model().eval()]
    for model, state in zip(models, (first, second), strict=True):
        model.load_state_dict(state)
        assert_conditioned(model, True)
    torch.testing.assert_close(*([*model.parameters()] for model in models), rtol=0, atol=0)
    torch.testing.assert_close(means, other_means)


@pytest.mark.slow
def test_the_example_has_honest_intervals():
    rows = runpy.run_path(ROOT / "examples" / "head.py")["main"]()
    assert all(0.92 < row["coverage"] < 0.98 for row in rows)
    assert all(row["rmse"] < 0.2 * unit for row, unit in zip(rows, (1, 10, 0.5), strict=True))  # The noise is 0.1.


@pytest.mark.parametrize("kind", ["WeightAveraging", "EMAWeightAveraging", "StochasticWeightAveraging"])
def test_averaged_weights_are_conditioned_on(kind, tmp_path):
    arguments = {"StochasticWeightAveraging": {"swa_lrs": 0.02, "swa_epoch_start": 1}}.get(kind, {})
    callbacks = [ConditionHead(), getattr(pl.callbacks, kind)(**arguments), pl.callbacks.ModelCheckpoint(tmp_path, "a")]
    trainer(callbacks=callbacks, max_epochs=3).fit(model := Model(), loader(shuffle=True), loader(HELD))
    for each in (model, Model.load_from_checkpoint(tmp_path / "a.ckpt")):
        assert_conditioned(each, True)
