"""Two one-thread ranks beside one, fitting a million points in Lightning. About 4 minutes."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from benchmarks import scaling
from benchmarks.common import in_fresh_process, print_header, print_table, resident_bytes, timed

POINTS = 1_000_000


def run(ranks, path):
    """What each rank does. Lightning starts the second by running this command again."""
    import numpy as np
    import pytorch_lightning as pl
    import torch

    import torchgrf as grf
    from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

    torch.set_num_threads(1)
    x, y = scaling.sites(POINTS), np.load(path)

    def fit(count):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(accelerator="cpu", devices=ranks, max_epochs=-1, enable_model_summary=False, **quiet)
        module = FieldModule(grf.RandomField(grf.Matern()), grf.Vecchia(30))
        seconds, _ = timed(trainer.fit, module, FieldDataModule(x[:count], y[:count]))
        return seconds, trainer, module.field

    fit(3000)  # Starts the other rank, and loads the compiled code.
    before = resident_bytes()
    seconds, trainer, field = fit(POINTS)
    memory = trainer.strategy.reduce(torch.tensor(resident_bytes(peak=True) - before), reduce_op="max").item()
    if trainer.is_global_zero:
        print("result", json.dumps([seconds, memory / 1e9, trainer.global_step, field.kernel.lengthscale.item()]))
    if ranks > 1:
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


def measure(ranks, path):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "benchmarks.distributed", str(ranks), path]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.split("result")[1].splitlines()[0])


def main():
    print_header("pytorch-lightning")
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(scaling.simulate, POINTS, path := f"{folder}/y.npy")
        rounds = [[measure(ranks, path) for ranks in (1, 2)] for _ in range(2)]
        with ThreadPoolExecutor(2) as pool:
            side_by_side = max(pool.map(measure, (1, 1), (path, path)))[0]
    best = [min(runs) for runs in zip(*rounds, strict=True)]
    rows = [
        [ranks, seconds, best[0][0] / seconds, memory, f"{memory / best[0][1]:.0%}", steps, f"{lengthscale:.12g}"]
        for ranks, (seconds, memory, steps, lengthscale) in enumerate(best, 1)
    ]
    rows.append(["two separate fits at once", side_by_side, 2 * best[0][0] / side_by_side, *[""] * 4])
    print_table(["ranks", "seconds", "ratio", "GB of the fullest rank", "share", "steps", "lengthscale"], rows)


if __name__ == "__main__":
    run(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
