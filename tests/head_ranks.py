"""A module with a head. `test_conditioning` also runs this file, which Lightning turns into two processes."""

import sys

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, TensorDataset

import torchgrf as grf
from tests.ranks import QUIET
from torchgrf.pytorch_lightning import ConditionHead, FieldModule

GENERATOR = torch.Generator().manual_seed(0)
X, TASK = torch.randn(141, 3, generator=GENERATOR), torch.randint(2, (141,), generator=GENERATOR)
Y = torch.sin(X[:, 0] + TASK / 2) + 0.1 * torch.randn(141, generator=GENERATOR)
TRAIN, HELD = slice(101), slice(101, None)


def loader(rows=TRAIN, **options):
    return DataLoader(TensorDataset(X[rows], Y[rows], TASK[rows]), **{"batch_size": 16, **options})


class Steps:
    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 2))
        self.head = grf.GPHead(2, 2)

    def forward(self, x, task=None):
        return self.head(self.backbone(x), task=task)

    def training_step(self, batch, batch_idx):
        x, y, task = batch
        self.log("rows", float(len(x)))
        return self.head.loss(self.backbone(x), y, task=task)

    def validation_step(self, batch, batch_idx):
        self.log("val_nll", grf.scores(self.predict_step(batch), batch[1])["nll"])

    test_step = validation_step

    def predict_step(self, batch, batch_idx=0):
        return self(batch[0], batch[2])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


class Model(Steps, pl.LightningModule):
    pass


if __name__ == "__main__":
    options = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "max_epochs": 2, **QUIET}
    trainer = pl.Trainer(callbacks=ConditionHead(), accumulate_grad_batches=2, **options)
    trainer.fit(model := Model(), loader(shuffle=True), loader(HELD))
    module = FieldModule(grf.RandomField(), grf.Vecchia(8))
    pl.Trainer(**options).fit(module, DataLoader(TensorDataset(X, Y), batch_size=20, shuffle=True))
    # Ranks that divide the rows themselves: by their samplers, or by having other data sets.
    rows, rank, counts = loader().dataset, trainer.global_rank, []
    for own in (
        DataLoader(rows, batch_sampler=BatchSampler(DistributedSampler(rows, 2, rank), 16, True)),
        loader(slice(50 * rank, 50 * rank + 50)),
        loader(),
    ):
        pl.Trainer(callbacks=ConditionHead(), use_distributed_sampler=False, **options).fit(other := Model(), own)
        counts.append(len(other.head.posterior.x))
    assert counts == [101, 100, 101], counts
    torch.save((model.state_dict(), module(X).mean), f"{sys.argv[1]}/{trainer.global_rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
