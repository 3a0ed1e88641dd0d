"""A head for classes, counts and mixed tasks, and weights in its loss."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from scipy import special, stats
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchgrf as grf
from tests import reference
from torchgrf.pytorch_lightning import ConditionHead

RANDOM = np.random.default_rng(0)
Z = torch.tensor(RANDOM.standard_normal((600, 2)))
F = 2 * torch.sin(2 * Z[:, 0]).numpy()
CLASSES = torch.tensor((np.column_stack([2 * F, -2 * F, 2 * Z[:, 1]]) + RANDOM.gumbel(size=(600, 3))).argmax(1))
KINDS = {"price": "gaussian", "click": "bernoulli", "visits": "poisson"}
MIXED = np.column_stack(
    [500 + 100 * F + 30 * RANDOM.standard_normal(600), RANDOM.logistic(size=600) < 2 * F, RANDOM.poisson(np.exp(F))]
)
MIXED = torch.tensor(np.where(RANDOM.random((600, 3)) < 0.2, np.nan, MIXED))


def matern(z, kernel, variance):
    return reference.matern(z.numpy(), z.numpy(), 1.5, kernel.lengthscale.item(), variance.item())


def new_head(kind):
    return grf.GPHead(2, 3, likelihood="categorical" if kind == "classes" else KINDS)


def trained(head, y, steps=60):
    optimizer = torch.optim.Adam(head.parameters(), lr=0.05)
    for step in range(steps):
        optimizer.zero_grad()
        head.loss(Z[:400][step % 4 :: 4], y[:400][step % 4 :: 4]).backward()
        optimizer.step()
    return head


def test_the_loss_of_classes_scores_each_row_by_the_others():
    head, z, y = trained(new_head("classes"), CLASSES, 5), Z[:15], CLASSES[:15].numpy()
    kernel, link, losses = head.field.kernel, head.link.requires_grad_(False), []
    matrix, linear = matern(z, kernel, kernel.variance), link.linear(z).numpy()
    for row in range(15):
        rest = np.arange(15) != row
        weights = np.linalg.solve(
            matrix[rest][:, rest] + head.field.noise.variance.item() * np.eye(14), matrix[rest, row]
        )
        logits = linear[row] + link.gain.item() * weights @ (np.eye(3)[y] - special.softmax(linear, 1))[rest]
        variance = link.spread.item() * (matrix[row, row] - weights @ matrix[rest, row])
        losses.append(-special.log_softmax(logits / np.sqrt(1 + np.pi / 8 * variance))[y[row]])
    assert head.loss(z, y).item() == pytest.approx(np.mean(losses))
    assert head.loss(z, y, weights=np.arange(1, 16)).item() == pytest.approx(np.average(losses, weights=range(1, 16)))


def test_a_gaussian_task_is_scored_by_exact_leave_one_out_in_either_format():
    head, z, y = trained(new_head("mixed"), MIXED, 5).requires_grad_(False), Z[:30], MIXED[:30]
    seen, (center, scale, _) = ~y[:, 0].isnan(), head.units.stacked()[:, 0].tolist()
    kernel, noise = head.field.kernel, head.field.likelihood["price"].variance.item()
    matrix = matern(z[seen], kernel.base_kernel, kernel.variance[0])
    inverse = np.linalg.inv(scale**2 * (matrix + noise * np.eye(len(matrix))))
    errors = inverse @ (y[:, 0] - center - scale * head.link.linear(z)[:, 0])[seen].numpy() / inverse.diagonal()
    expected = -stats.norm(0, inverse.diagonal() ** -0.5).logpdf(errors).mean()
    assert head.loss(z, y, task_weights={"click": 0, "visits": 0}).item() == pytest.approx(expected, abs=1e-3)
    assert_close(head.loss(z.repeat(3, 1), y.T.flatten(), task=np.repeat(list(KINDS), 30)), head.loss(z, y))


@pytest.mark.parametrize("kind", ["classes", "mixed"])
@pytest.mark.parametrize("steps", [60, pytest.param(0, marks=pytest.mark.slow)])
def test_it_learns_flags_far_inputs_and_is_restored_by_its_state(kind, steps):
    y = CLASSES if kind == "classes" else MIXED
    head = trained(new_head(kind), y, steps).condition(Z[:400], y[:400])
    before, found = grf.scores(head(Z[400:]), y[400:]), grf.scores(head.calibrate(Z[400:], y[400:])(Z[400:]), y[400:])
    assert found["accuracy"] > 0.75 and found["nll"] <= before["nll"] + 1e-3 and found.get("rmse/price", 0) < 45
    assert (head(Z[:5] + 30, noise=False).variance > 2 * head(Z[:5], noise=False).variance).all()
    (fresh := new_head(kind)).load_state_dict(head.state_dict())
    assert_close(fresh(Z[:6].reshape(2, 3, 2)).variance.flatten(0, 1), head(Z[:6]).variance)
    assert torch.autograd.grad(head(z := Z[:3].clone().requires_grad_()).mean[:, 0].sum(), z)[0].all()
    if kind == "mixed":
        assert_close(head(Z[:6], task="click").mean, head(Z[:6]).mean[:, 1], rtol=0, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers)")
@pytest.mark.parametrize("kind", ["classes", "mixed"])
def test_lightning_conditions_and_calibrates_it(kind):
    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.backbone, self.head = nn.Linear(2, 2), new_head(kind)

        def training_step(self, batch):
            return self.head.loss(self.backbone(batch[0]), batch[1], weights=1 + batch[0][:, 0].abs())

        def validation_step(self, batch):
            self.log("accuracy", grf.scores(self.head(self.backbone(batch[0])), batch[1])["accuracy"])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.05)

    torch.manual_seed(0)
    y = CLASSES if kind == "classes" else MIXED
    loaders = [DataLoader(TensorDataset(Z[rows].float(), y[rows]), 100) for rows in (slice(400), slice(400, None))]
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(
        accelerator="cpu", max_epochs=10, check_val_every_n_epoch=5, callbacks=[ConditionHead()], **quiet
    )
    trainer.fit(Model(), *loaders)
    assert trainer.callback_metrics["accuracy"] > 0.75


def test_weights_in_a_gaussian_head():
    head, y = grf.GPHead(2, 3), MIXED[:40]
    assert_close(head.loss(Z[:40], y), head.loss(Z[:40], y, weights=torch.full((40,), 3.0)))
    assert_close(head.loss(Z[:20], y[:20]), head.loss(Z[:40], y, weights=torch.arange(40) < 20))
    with pytest.raises(ValueError, match="none of them negative"):
        head.loss(Z[:40], y, task_weights=[1, -1, 1])


def test_wrong_targets_and_models_are_refused():
    with pytest.warns(grf.GRFWarning, match="takes for amounts"):
        grf.GPHead(2).loss(Z[:20], CLASSES[:20])
    with pytest.raises(ValueError, match=r"3 in row.*classes are 0 to 2"):
        new_head("classes").loss(Z[:20], CLASSES[:20] + 1)
    with pytest.raises(ValueError, match="the task 'click'"):
        new_head("mixed").loss(Z[:20], MIXED[:20] + 1)
    for options, words in (
        ({"rank": 1}, "no rank"),
        ({"likelihood": "binomial"}, "no trials"),
        ({"likelihood": ["gamma"]}, "Match"),
    ):
        with pytest.raises(ValueError, match=words):
            grf.GPHead(2, 3, **{"likelihood": "poisson"} | options)


@pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning")
def test_calibration_widens_counts_that_vary_too_much_but_keeps_their_mean():
    y = torch.tensor(np.random.default_rng(0).negative_binomial(0.15, 0.15 / 4.15, 600)).double()
    head = trained(grf.GPHead(2, likelihood="poisson"), y, 20).requires_grad_(False).condition(Z[:400], y[:400])
    before, exported = head(Z[400:]), head.export()(Z[400:])[0]
    after = head.calibrate(Z[400:], y[400:])(Z[400:])
    assert_close(after.mean, before.mean)
    assert after.log_prob(y[400:]).sum() > before.log_prob(y[400:]).sum() + 10
    assert_close(head.export()(Z[400:])[0], exported)
