"""Checkpoints from the middle of a run, and pickles. Run it once for a new format version, and never for an old one."""

import io
import json
import pickle
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from gpytorch import priors

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
from torchgrf.storage.archive import VERSION

# A checkpoint knows its data by a digest, so they are rounded to be the same on every processor.
X, NEW = sites(24).round(3), sites(3, seed=2).round(3)
ONE = draw(X, 12).round(3)
TWO = np.stack([ONE, draw(X, 12, seed=5).round(3)], -1)
RUNS = {
    "default": lambda: (grf.Matern(), ONE[:3], None),
    "exact": lambda: (grf.Separable(grf.Matern(), 2), TWO[:3], grf.Exact()),
    "restarts": lambda: (grf.Matern(), ONE[:3], grf.Exact(restarts=3)),
    "vecchia": lambda: (grf.Matern(metric="diagonal"), ONE[:3], grf.Vecchia(4, ordering=np.arange(24)[::-1])),
    "minibatches": lambda: (grf.Matern(), ONE[:3], grf.Vecchia(4)),
    "em_vecchia": lambda: (grf.Matern(0.5), ONE[:6], grf.EMVecchia(4, probes=16)),
    "composite": lambda: (grf.Matern(), ONE[:3], grf.Composite(block_size=6, max_blocks=2)),
    "sps": lambda: (grf.Matern(), ONE, grf.SPS(12, stationary=False)),
    "gsps": lambda: (grf.Separable(grf.Matern(), 2), TWO, grf.GSPS(8)),
    "fixed_rank": lambda: (grf.BasisKernel(3), ONE, grf.FixedRank(bases=[grf.BisquareBasis.from_data(X, 2)])),
}
LOSSES = ["exact", "vecchia", "composite"]


def new_module(name):
    kernel, _, method = RUNS[name]()
    return FieldModule(grf.RandomField(kernel, "linear"), method)


def train(name, module, epochs=None, checkpoint=None):
    """Train for that many epochs or to the end, and return the Trainer."""
    batch_size, usual_epochs = (8, 4) if name == "minibatches" else (None, -1)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs or usual_epochs, **quiet)
    trainer.fit(module, FieldDataModule(X, RUNS[name]()[1], batch_size=batch_size), ckpt_path=checkpoint)
    return trainer


def outcome(posterior):
    found = posterior.predict(NEW, noise=True)
    return [*posterior.report.history, *found.mean.flatten()[:6].tolist(), *found.variance.flatten()[:6].tolist()]


def fancy_field():
    kernel = grf.Matern(lengthscale=0.3, variance=2.0, variance_prior=priors.GammaPrior(2.0, 1.0))
    kernel = grf.Modulated(kernel, grf.KnotWeights(X[:2], [1.0, 2.0]))
    return grf.RandomField(grf.Warped(kernel, torch.nn.Identity()), "linear", grf.Nugget(0.1))


def new_head():
    return grf.GPHead(2, 2, tasks=["b", "a"])


def head_outcome(head):
    found = head(torch.tensor(NEW))
    return torch.cat([found.mean, found.variance]).flatten().tolist()


def stored_things():
    """The content of each file, and the numbers that it must give."""
    files, expected = {}, {}
    for name in RUNS:
        train(name, whole := new_module(name))
        trainer = train(name, halfway := new_module(name), 1 if name in ("sps", "gsps", "fixed_rank") else 2)
        with tempfile.TemporaryDirectory() as folder:
            trainer.save_checkpoint(path := Path(folder) / "saved.ckpt")
            files[f"{name}.ckpt"] = path.read_bytes()
        files[f"{name}.halfway.pickle"] = pickle.dumps(halfway)
        expected[name] = {"halfway": outcome(halfway.posterior), "whole": outcome(whole.posterior)}
        files[f"{name}.whole.pickle"] = pickle.dumps(whole)
        files[f"{name}.posterior.pickle"] = pickle.dumps(whole.posterior)
        if name in LOSSES:
            loss = whole.method.loss(whole.field, X)
            expected[name]["loss"] = loss(RUNS[name]()[1]).item()
            files[f"{name}.loss.pickle"] = pickle.dumps(loss)
    torch.save(fancy_field(), buffer := io.BytesIO())
    files["field.pt"] = buffer.getvalue()
    expected["field"] = outcome(grf.fit(fancy_field(), X, ONE))
    (head := new_head()).loss(torch.tensor(X), TWO[0])
    head.condition(torch.tensor(X), TWO[0]).calibrate(torch.tensor(X), TWO[1])
    torch.save(head.state_dict(), buffer := io.BytesIO())
    files |= {"head.pt": buffer.getvalue(), "head.pickle": pickle.dumps(head)}
    expected["head"] = head_outcome(head)
    files["public.pickle"] = pickle.dumps({name: getattr(grf, name) for name in grf.__all__ if name != "plots"})
    return files, expected


if __name__ == "__main__":
    files, expected = stored_things()
    path = Path(__file__).parent / f"version_{VERSION}" / "runs.zip"
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive:
        for name, content in {**files, "expected.json": json.dumps(expected)}.items():
            archive.writestr(name, content)
