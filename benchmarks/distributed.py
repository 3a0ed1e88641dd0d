"""Two one-thread ranks beside one, fitting a million points in Lightning. About 4 minutes."""

import os
import subprocess
import sys

from benchmarks.common import print_header, print_table, timed

POINTS = 1_000_000


def run(ranks):
    """What each rank does. Lightning starts the second by running this command again."""
    import numpy as np
    import pytorch_lightning as pl
    import torch

    import torchgrf as grf
    from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

    torch.set_num_threads(1)
    x = np.random.default_rng(0).random((POINTS, 2))
    y = grf.simulate(
        grf.RandomField(grf.Matern(lengthscale=0.006, variance=1.0), "zero", grf.Nugget(0.01)),
        x,
        seed=0,
        method=grf.Vecchia(10),
    )

    def fit(count):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(accelerator="cpu", devices=ranks, max_epochs=-1, enable_model_summary=False, **quiet)
        module = FieldModule(grf.RandomField(grf.Matern()), grf.Vecchia(30))
        seconds, _ = timed(trainer.fit, module, FieldDataModule(x[:count], y[:count]))
        return seconds, trainer, module.field

    fit(3000)  # Starts the other rank, and loads the compiled code.
    seconds, trainer, field = min((fit(POINTS) for _ in range(2)), key=lambda result: result[0])
    if trainer.is_global_zero:
        print("result", seconds, trainer.global_step, field.kernel.lengthscale.item(), field.noise.variance.item())


def measure(ranks):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "benchmarks.distributed", str(ranks)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [float(word) for word in output.split("result")[1].split()[:4]]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(int(sys.argv[1]))
    else:
        print_header("pytorch-lightning")
        found = {ranks: measure(ranks) for ranks in (1, 2)}
        rows = [[ranks, s, found[1][0] / s, int(steps), *map(str, rest)] for ranks, (s, steps, *rest) in found.items()]
        print_table(["ranks", "seconds", "ratio", "steps", "lengthscale", "nugget"], rows)
