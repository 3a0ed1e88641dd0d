"""Run by `test_distributed`, which Lightning turns into two processes. Each saves what it found."""

import sys

import numpy as np
import pytorch_lightning as pl
import torch

import torchgrf as grf
from tests.cases import NEW, ONE, X, case
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
from torchgrf.solvers.vecchia import conditionals

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def counts():
    return (
        grf.RandomField(likelihood="negative_binomial"),
        np.exp(ONE[0] + ONE[1] / 2).round(),
        grf.VariationalVecchia(8, probes=16),
    )


def results(names, **options):
    found = {}
    for name, batch_size in [*((name, None) for name in names), ("vecchia", 31)]:
        field, y, method = counts() if name == "counts" else case(name)
        module = FieldModule(field, method)
        data = FieldDataModule(X, y, validation=0.1, predict=NEW, batch_size=batch_size)
        limits = {"max_epochs": 3 if batch_size else -1, "check_val_every_n_epoch": 3, "num_sanity_val_steps": 0}
        (trainer := pl.Trainer(accelerator="cpu", **limits, **QUIET, **options)).fit(module, data)
        (scores,), (prediction,) = trainer.validate(module, data, verbose=False), trainer.predict(module, data)
        loss = module.posterior.report.history[-1]
        found[f"{name}, {batch_size}"] = prediction.mean, prediction.variance, torch.tensor([loss, scores["val_nll"]])
    return found


if __name__ == "__main__":
    sizes, forward = set(), conditionals.PlainConditionals.forward
    conditionals.PlainConditionals.forward = lambda ctx, *inputs: sizes.add(len(inputs[-2])) or forward(ctx, *inputs)
    found = results(sys.argv[2:], devices=2, strategy="ddp")
    torch.save(
        (found, sorted(sizes), torch.distributed.get_backend()), f"{sys.argv[1]}/{torch.distributed.get_rank()}.pt"
    )
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
