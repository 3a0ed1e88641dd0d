"""Inducing points, tasks, likelihoods, heads and estimators. The release with format version 2 ran it, once."""

import io
import json
import pickle
import tempfile
import warnings
import zipfile
from pathlib import Path

import gpytorch
import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.botorch import GRFModel
from torchgrf.pytorch_lightning import ConditionHead, FieldDataModule, FieldModule
from torchgrf.sklearn import GRFClassifier, GRFRegressor

PATH = Path(__file__).parent / "version_2" / "features.zip"
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)

# A checkpoint knows its data by a digest, so they are rounded to be the same on every processor.
X, NEW = sites(60).round(3), sites(4, seed=2).round(3)
ONE = draw(X).round(3)
WIDE = np.stack([(k - 1.5) * ONE / 2 + draw(X, seed=k + 5) for k in range(5)], -1).round(3)
COLUMN = sites(60, 1, seed=3).round(3)
# In long format, each task has about two thirds of the sites.
SITE, TASK = np.nonzero(sites(60, 5, seed=4) < 0.65)
LABELS, LONG, FEW = np.array(list("edcba"))[TASK], WIDE[SITE, TASK], TASK < 2
COUNTS = np.exp(ONE / 2 + COLUMN[:, 0]).round()
TRIALS = 3.0 + np.arange(60) % 4
WITH_TASK_COLUMN = np.column_stack([X[SITE], TASK])


def _tasks(count=5, rank=1, **options):
    return grf.RandomField(grf.Separable(grf.Matern(), count, rank=rank), **options)


def _long(rows=slice(None), y=LONG):
    return {"x": X[SITE[rows]], "y": y[rows], "task": LABELS[rows]}


def _with_index_kernel():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        between = gpytorch.kernels.IndexKernel(5, active_dims=[2])
    return grf.RandomField(grf.Matern(active_dims=[0, 1]) * between)


def _variational(likelihood, y, **more):
    field = grf.RandomField(grf.Matern(), likelihood=likelihood)
    return field, grf.VariationalVecchia(6, probes=16), {"x": X, "y": y, **more}


# Each gives a new field, its method and its data.
RUNS = {
    "inducing": lambda: (
        grf.RandomField(),
        grf.Vecchia(5, inducing=8),
        {"x": X, "y": ONE, "covariates": COLUMN, "noise_variance": COLUMN[:, 0] / 8},
    ),
    "given points": lambda: (grf.RandomField(), grf.Vecchia(5, inducing=X[:6]), {"x": X, "y": ONE}),
    "automatic": lambda: (grf.RandomField(grf.Matern(2.5)), grf.Vecchia(2, inducing="auto"), {"x": X, "y": ONE}),
    "repeats": lambda: (grf.RandomField(), grf.Vecchia(5, merge_repeats=True), {"x": X[SITE], "y": LONG}),
    "two long tasks": lambda: (_tasks(2, None), grf.Vecchia(5), _long(FEW)),
    "many long tasks": lambda: (_tasks(), grf.Vecchia(8, prediction_neighbors=20), _long()),
    "long and exact": lambda: (_tasks(share_mean=True, share_noise=True), grf.Exact(), _long()),
    "long by EM": lambda: (_tasks(2, None), grf.EMVecchia(5, probes=16), _long(FEW)),
    "low rank": lambda: (_tasks(rank=2), grf.Vecchia(5, inducing=6), {"x": X, "y": WIDE}),
    "independent": lambda: (grf.RandomField(grf.Independent(grf.Matern(), 2)), grf.Vecchia(5), _long(FEW)),
    "task column": lambda: (_with_index_kernel(), grf.Vecchia(8), {"x": WITH_TASK_COLUMN, "y": LONG}),
    "bernoulli": lambda: _variational("bernoulli", ONE + WIDE[:, 2] > 1.5),
    "binomial": lambda: _variational("binomial", (TRIALS / (1 + np.exp(-ONE))).round(), trials=TRIALS),
    "poisson": lambda: _variational("poisson", COUNTS, offset=COLUMN[:, 0]),
    "negative binomial": lambda: _variational("negative_binomial", np.exp(WIDE[:, 2] / 2 + 1).round()),
    "gamma": lambda: _variational("gamma", np.exp(ONE / 2).round(3)),
    "student t": lambda: _variational("student_t", ONE + 6 * (np.arange(60) % 20 == 0)),
    "counts of tasks": lambda: (
        _tasks(likelihood="poisson"),
        grf.VariationalVecchia(6, probes=16),
        _long(y=np.exp(LONG / 3).round()),
    ),
}
LOSSES = ["inducing", "automatic", "repeats", "two long tasks", "many long tasks", "long by EM", "low rank"]
UPDATED = ["inducing", "many long tasks", "poisson"]


def new_module(name):
    field, method, _ = RUNS[name]()
    return FieldModule(field, method)


def new_data(name):
    return FieldDataModule(**RUNS[name]()[2])


def train(module, data, epochs=-1, checkpoint=None):
    trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs, **QUIET)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return trainer


def first_rows(name):
    """The first training rows, a little moved, as `update` takes them."""
    rows = {key: value[:4] for key, value in RUNS[name]()[2].items()}
    return rows | {"x": rows["x"] + 0.02 * (np.arange(rows["x"].shape[1]) < 2)}


def predicted(name, posterior):
    rows = first_rows(name)
    del rows["y"]
    return posterior.predict(noise=True, **rows)


def numbers(prediction):
    parts = prediction.mean, prediction.variance, *prediction.interval()
    return torch.cat([part.detach().flatten()[:8] for part in parts]).tolist()


def new_loss(name, field):
    _, method, data = RUNS[name]()
    return method.loss(field, **{key: value for key, value in data.items() if key != "y"})


def loss_value(name, loss):
    return loss(RUNS[name]()[2]["y"]).item()


def as_bytes(state):
    torch.save(state, buffer := io.BytesIO())
    return buffer.getvalue()


def written_by(save):
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder) / "file")
        return path.read_bytes()


def stored_run(name):
    """The content of each file of a run, and the numbers that it must give."""
    train(whole := new_module(name), new_data(name))
    trainer = train(halfway := new_module(name), data := new_data(name), epochs=2)
    posterior = whole.posterior
    prediction = predicted(name, posterior)
    files = {
        "ckpt": written_by(trainer.save_checkpoint),
        "grf": written_by(posterior.save),
        "module.pickle": pickle.dumps(halfway),
        "data.pickle": pickle.dumps(data),
        "posterior.pickle": pickle.dumps(posterior),
        "prediction.pickle": pickle.dumps(prediction),
        "posterior.pt": as_bytes(posterior.state_dict()),
        "field.pt": as_bytes(posterior.field.state_dict()),
    }
    expected = {
        "halfway": numbers(predicted(name, halfway.posterior)),
        "whole": numbers(prediction),
        "objective": posterior.report.history[-1],
        "converged": posterior.report.converged,
        "tasks": posterior.tasks,
    }
    if name in LOSSES:
        expected["loss"] = loss_value(name, loss := new_loss(name, whole.field))
        files |= {"loss.pickle": pickle.dumps(loss), "loss.pt": as_bytes(loss.state_dict())}
    if name in UPDATED:
        larger = posterior.update(**first_rows(name))
        files["updated.grf"] = written_by(larger.save)
        expected["updated"] = numbers(predicted(name, larger))
    return {f"{name}.{ending}": content for ending, content in files.items()}, expected


HEADS = {
    "head of one": lambda: (grf.GPHead(2), {"z": X, "y": ONE}, grf.Vecchia(5, inducing=8)),
    "head of wide": lambda: (grf.GPHead(2, 5, rank=1), {"z": X, "y": WIDE}, None),
    "head of long": lambda: (
        grf.GPHead(2, 5, rank=2, tasks=list("badce")),
        {"z": X[SITE], "y": LONG, "task": LABELS},
        None,
    ),
}


class Network(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone, self.head = torch.nn.Linear(2, 2).double(), grf.GPHead(2, 5, rank=1)

    def training_step(self, batch):
        return self.head.loss(self.backbone(batch[0]), batch[1], task=batch[2])

    def forward(self, x):
        return self.head(self.backbone(x))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def train_network(epochs, checkpoint=None):
    rows = TensorDataset(*map(torch.tensor, (X[SITE], LONG, TASK)))
    trainer = pl.Trainer(accelerator="cpu", max_epochs=epochs, callbacks=[ConditionHead()], **QUIET)
    trainer.fit(network := Network(), DataLoader(rows, batch_size=64), ckpt_path=checkpoint)
    return trainer, network


def stored_heads():
    files, expected = {}, {}
    for name, build in HEADS.items():
        head, data, method = build()
        head.loss(**data)
        head.condition(**data, method=method).calibrate(**data | {"z": data["z"] + 0.05})
        files |= {f"{name}.pt": as_bytes(head.state_dict()), f"{name}.pickle": pickle.dumps(head)}
        expected[name] = numbers(head(torch.tensor(NEW)))
    torch.manual_seed(0)
    trainer, network = train_network(2)
    files["network.ckpt"] = written_by(trainer.save_checkpoint)
    torch.manual_seed(0)
    ends = {"halfway": network, "whole": train_network(4)[1]}
    expected["network"] = {stage: numbers(each(torch.tensor(NEW))) for stage, each in ends.items()}
    return files, expected


ESTIMATORS = {
    "regressor": lambda: GRFRegressor(method=grf.Vecchia(5, inducing=8)).fit(X, ONE),
    "regressor of many": lambda: GRFRegressor(rank=1).fit(X, WIDE),
    "classifier": lambda: GRFClassifier().fit(X, np.where(ONE + WIDE[:, 2] > 1.5, "yes", "no")),
    "classifier of three": lambda: GRFClassifier().fit(X, np.array(list("abc"))[WIDE[:, 1:4].argmax(1)]),
    "botorch": lambda: GRFModel(grf.fit(grf.RandomField(), X, ONE)),
}


def estimated(estimator):
    if isinstance(estimator, GRFModel):
        found = estimator.posterior(torch.tensor(NEW))
        return torch.cat([found.mean, found.variance]).flatten().tolist()
    if isinstance(estimator, GRFClassifier):
        return estimator.predict_proba(NEW).ravel().tolist()
    return np.ravel(estimator.predict(NEW, return_std=True)).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    files, expected = stored_heads()
    for name in RUNS:
        own, expected[name] = stored_run(name)
        files |= own
    for name, build in ESTIMATORS.items():
        files[f"{name}.pickle"], expected[name] = pickle.dumps(estimator := build()), estimated(estimator)
    with zipfile.ZipFile(PATH, "x", zipfile.ZIP_LZMA) as archive:
        for name, content in {**files, "expected.json": json.dumps(expected)}.items():
            archive.writestr(name, content)
