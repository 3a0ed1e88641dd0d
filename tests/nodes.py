"""Run by `test_distributed`, once for each of two nodes. The second kills itself in the epoch that it is told."""

import os
import signal
import sys

import pytorch_lightning as pl
import torch

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.numerics import kd_tree
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
from torchgrf.solvers.vecchia import layout

X = sites(1200)
SMALL_REGIONS = (layout, "MOST_WHOLE", 500), (kd_tree, "_REGION", 200)


def train(checkpoint=None, **options):
    """Return the fit's history, its parameters, and how many rows this rank has held."""
    module = FieldModule(grf.RandomField(grf.Matern(0.5, metric="diagonal"), "linear"), grf.Vecchia(10))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(accelerator="cpu", devices=1, max_epochs=-1, **quiet, **options)
    trainer.fit(module, FieldDataModule(X, draw(X, nu=0.5, lengthscale=[0.05, 0.2])), ckpt_path=checkpoint)
    fit = module._run.trainer
    held = torch.cat([group.layout.rows for group in fit.groups]).unique()
    return torch.tensor(fit.status.history, dtype=torch.float64), module.field.state_dict(), len(held)


class Kill(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        if (trainer.global_rank, trainer.current_epoch) == (1, int(sys.argv[2])):
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    for setting in SMALL_REGIONS:
        setattr(*setting)
    folder = sys.argv[1]
    saving = pl.callbacks.ModelCheckpoint(folder, save_last=True)
    found = train("last", num_nodes=2, strategy="ddp", callbacks=[Kill(), saving])
    torch.save(found, f"{folder}/{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
