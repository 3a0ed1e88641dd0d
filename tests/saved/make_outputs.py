"""Five outputs with gaps, for which format version 1 had whole sites as neighbours. That release ran it, once."""

import json
import pickle
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytorch_lightning as pl

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

X, NEW = sites(30).round(3), sites(3, seed=2).round(3)
Y = np.stack([draw(X, 4) / 2 + draw(X, 4, seed=k + 5) for k in range(5)], -1).round(3)
Y[:, np.random.default_rng(0).random((30, 5)) < 0.2] = np.nan
METHODS = {
    "vecchia": grf.Vecchia(3),
    "em_vecchia": grf.EMVecchia(3, probes=8, max_iterations=4),
    "composite": grf.Composite(block_size=6, max_blocks=2, max_iterations=4),
}
PATH = Path(__file__).parent / "version_1" / "outputs.zip"


def train(name, epochs, checkpoint=None):
    module = FieldModule(grf.RandomField(grf.Separable(grf.Matern(), 5)), METHODS[name])
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs, **quiet)
    trainer.fit(module, FieldDataModule(X, Y), ckpt_path=checkpoint)
    return trainer, module


def outcome(posterior):
    found = posterior.predict(NEW, noise=True)
    return [*found.mean[0].flatten().tolist(), *found.output_covariance[0, 0].flatten().tolist()]


if __name__ == "__main__":
    expected = {}
    with zipfile.ZipFile(PATH, "x", zipfile.ZIP_LZMA) as archive, tempfile.TemporaryDirectory() as folder:
        for name in METHODS:
            trainer, module = train(name, 2)
            trainer.save_checkpoint(Path(folder) / f"{name}.ckpt")
            module.posterior.save(Path(folder) / f"{name}.grf")
            archive.writestr(f"{name}.pickle", pickle.dumps(module.posterior))
            expected[name] = outcome(module.posterior)
        loss = METHODS["vecchia"].loss(module.field, X)
        archive.writestr("loss.pickle", pickle.dumps(loss))
        expected["loss"], expected["end"] = loss(Y).item(), train("vecchia", -1)[1].posterior.report.history[-1]
        for path in Path(folder).iterdir():
            archive.write(path, path.name)
        archive.writestr("expected.json", json.dumps(expected))
