"""What each rank does in the tests of sharded fits. Run `python -m tests.shards FOLDER SCENARIO ...` on each."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchgrf as grf

ROWS, NEW, TASKS = 8000, 600, np.array(list("abcde"))


def problem(name):
    """A field, a method, the training rows and new rows, a third of which lie where regions meet."""
    random = np.random.default_rng(0)
    x, new = random.random((ROWS, 2)), random.random((NEW, 2))
    new[:100, 0], new[100:200, 1] = 0.5 + 0.01 * random.standard_normal((2, 100))
    truth = grf.RandomField(grf.Matern(lengthscale=0.08, variance=1.0), "zero", None)
    signal = grf.simulate(truth, x, replicates=6, seed=0).numpy()
    rows, new = {"x": x, "y": signal[0] + 0.3 * random.standard_normal(ROWS)}, {"x": new}
    if name == "tasks":
        task = random.integers(5, size=ROWS)
        rows |= {"y": rows["y"] + task + 0.5 * signal[1 + task, np.arange(ROWS)], "task": TASKS[task]}
        new["task"] = TASKS[random.integers(5, size=NEW)]
        return grf.RandomField(grf.Separable(grf.Matern(), 5, rank=1)), None, rows, new
    if name == "default":
        return grf.RandomField("auto"), None, rows, new
    rare, known = np.arange(ROWS) == 17, random.uniform(0.0, 0.1, ROWS)
    rows["covariates"], new["covariates"] = np.column_stack([x[:, 0] ** 2, rare]), new["x"] ** 2 * [1, 0]
    rows["y"] += rows["covariates"] @ [2.0, 5.0] + np.sqrt(known) * random.standard_normal(ROWS)
    method = grf.Vecchia(inducing=random.random((24, 2)) if name == "inducing" else 0)
    return grf.RandomField(grf.Matern()), method, rows | {"noise_variance": known}, new


def share(rows, kind, rank, ranks):
    """One rank's part of the `rows`. An uneven division leaves the first rank none."""
    count = len(rows["x"])
    key = rows.get("task", rows["x"][:, 0]) if kind == "sorted" else np.random.default_rng(1).random(count)
    edges = (count * (np.arange(ranks + 1) / ranks) ** (3 if kind == "uneven" else 1)).astype(int)
    edges[1] *= kind != "uneven" or ranks == 1
    own = np.argsort(key)[edges[rank] : edges[rank + 1]]
    return {name: part[own] for name, part in rows.items()}


def moments(posterior, new):
    found = posterior.predict(**new)
    return found.mean, found.stddev


def fitted(folder, rank, ranks, name, kind):
    field, method, rows, new = problem(name)
    posterior = grf.fit(field, method=method, **share(rows, kind, rank, ranks), sharded=True)
    posterior.save(folder / name)
    found = moments(posterior, share(new, kind, rank, ranks))
    return (
        posterior.field.state_dict(),
        posterior.report.history,
        len(posterior._predictor.rows),
        found,
    )


def loaded(folder, rank, ranks, name, kind):
    return moments(grf.load(folder / name), share(problem(name)[3], kind, rank, ranks))


def killed(folder, rank, ranks, step):
    """The last rank dies when it is about to take this step, counted from where the process started."""
    from torchgrf.fitting.sharded import ShardedTrainer

    steps, take = [], ShardedTrainer.step

    def counted(trainer):
        steps.append(len(trainer.status.history))
        if len(steps) == int(step) and rank == ranks - 1:
            os.kill(os.getpid(), signal.SIGKILL)
        take(trainer)

    ShardedTrainer.step = counted
    field, method, rows, _ = problem("plain")
    own = share(rows, "random", rank, ranks)
    return steps, grf.fit(field, method=method, **own, sharded=True, checkpoint=folder / "fit.pt").report.history


def faults(folder, rank, ranks):
    """The errors that this rank gets when only the last one has done something wrong."""
    field, _, rows, new = problem("plain")
    own, is_last, found = share(rows, "random", rank, ranks), rank == ranks - 1, []
    posterior, days = grf.load(folder / "plain"), np.arange(len(own["y"]))
    for call in (
        lambda: grf.fit(field, **own | {"x": own["x"] * (np.nan if is_last else 1)}, sharded=True),
        lambda: grf.fit(field, **own | {"covariates": None if is_last else own["covariates"]}, sharded=True),
        lambda: posterior.predict(**new | {"x": new["x"][:, : 2 - is_last]}),
        lambda: grf.fit(grf.RandomField(), days.astype("M8[D]") if is_last else days, own["y"], sharded=True),
    ):
        try:
            call()
        except ValueError as error:
            found.append(str(error))
    return found, moments(posterior, new)


def lightning(folder, rank, ranks):
    import pytorch_lightning as pl

    from torchgrf.pytorch_lightning import FieldModule, TableDataModule

    def train(epochs, resume=None):
        roles = {"x": ["east", "north"], "covariates": "c*", "noise_variance": "known"}
        data = TableDataModule(folder / "table", "y", **roles, validation=0.05, sharded=True)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = pl.Trainer(accelerator="cpu", devices=ranks, max_epochs=epochs, enable_checkpointing=False, **quiet)
        trainer.fit(module := FieldModule(grf.RandomField(grf.Matern()), grf.Vecchia()), data, ckpt_path=resume)
        return trainer, module

    train(2)[0].save_checkpoint(folder / "two.ckpt")
    (trainer, resumed), (_, whole) = train(-1, folder / "two.ckpt"), train(-1)
    histories = [module.posterior.report.history for module in (resumed, whole)]
    return histories, trainer.callback_metrics["val_coverage"].item(), whole.field.kernel.lengthscale.item()


def write_table(folder, files):
    rows = problem("plain")[2]
    columns = [rows[name] for name in ("x", "covariates", "y", "noise_variance")]
    table = pd.DataFrame(np.column_stack(columns), columns=["east", "north", "c1", "c2", "y", "known"])
    folder.mkdir()
    for number in range(files):
        table[number::files].to_parquet(folder / f"part-{number}.parquet", index=False)


if __name__ == "__main__":
    place = Path(sys.argv[1]), int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    results = [globals()[name](*place, *words) for name, *words in map(str.split, sys.argv[2:])]
    torch.save(results, place[0] / f"{place[1]}.pt")
