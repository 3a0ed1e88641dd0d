"""How time and memory grow with the number of points. `alone` takes about 9 minutes and 8 GB, and `sharded` 8."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import in_fresh_process, print_header, print_table, resident_bytes, run_parts, timed

COUNTS = 100_000, 1_000_000, 10_000_000
POINTS, NEW = 4_000_000, 2000  # Of the sharded fit


def sites(count):
    """Those to fit, and a tenth as many to predict. Their density stays the same."""
    import numpy as np

    return np.random.default_rng(0).random((count + count // 10, 2)) * (count / 1e5) ** 0.5


def simulate(count, path):
    import numpy as np

    import torchgrf as grf

    truth = grf.RandomField(grf.Matern(lengthscale=0.02, variance=1.0), "zero", grf.Nugget(0.01))
    grf.simulate(truth, sites(50_000))  # Loads the compiled code.
    seconds, y = timed(lambda: grf.simulate(truth, sites(count), seed=0))
    np.save(path, y.numpy())
    return seconds


def fit_and_predict(count, path, by_default):
    import numpy as np

    import torchgrf as grf

    def run(count):
        method = None if by_default else grf.Vecchia(30)
        fitting, posterior = timed(grf.fit, grf.RandomField(grf.Matern()), x[:count], y[:count], method)
        predicting, prediction = timed(posterior.predict, x[count : count + count // 10], True)
        coverage = grf.scores(prediction, y[count : count + count // 10])["coverage"]
        return fitting, posterior.report.iterations, predicting, coverage

    x, y = sites(count), np.load(path)
    run(3000)  # Loads the compiled code.
    return resident_bytes(), *run(count)


def alone():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in COUNTS:
            simulating, _ = in_fresh_process(simulate, count, path := Path(folder) / "y.npy")
            for by_default in (False, True) if count == 1_000_000 else (False,):
                (before, fitting, *rest), peak = in_fresh_process(fit_and_predict, count, path, by_default)
                label = f"{count:,}" + ", no method" * by_default
                rows.append([label, fitting, *rest, simulating, peak, round((1e9 * peak - before) / count)])
    header = ["points", "fit (s)", "iterations", "predict (s)", "95% coverage", "`simulate` (s)", "peak GB"]
    print_table([*header, "bytes a point"], rows)


def on_rank(folder, divided):
    """What each rank does. Its memory is the peak above that after a small job, and includes its rows."""
    import numpy as np
    import torch.distributed as dist

    import torchgrf as grf

    rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])

    def job(count):
        own = slice(rank * count // ranks, (rank + 1) * count // ranks)
        x, y = (np.array(np.load(f"{folder}/{name}.npy", mmap_mode="r")[own]) for name in "xy")
        seconds, posterior = timed(lambda: grf.fit(grf.RandomField(grf.Matern()), x, y, grf.Vecchia(), sharded=divided))
        return seconds, posterior, posterior.predict(np.load(f"{folder}/new.npy"))

    job(6000)
    before = resident_bytes()
    seconds, posterior, found = job(POINTS)
    peaks = [resident_bytes(peak=True) - before] * ranks
    if divided:
        dist.all_gather_object(peaks, peaks[0])
    else:
        np.save(f"{folder}/errors.npy", [error.item() for error in posterior.standard_errors().values()])
    if not rank:
        field = posterior.field
        estimates = [part.item() for part in (field.kernel.lengthscale, field.kernel.variance, field.mean.constant)]
        result = seconds, max(peaks) / 1e9, [*estimates, field.noise.variance.item()], found.mean.tolist()
        print("result", json.dumps([*result, found.stddev.tolist()]))


def measure(folder, ranks, divided):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [*launch, f"--nproc-per-node={ranks}", "-m", "benchmarks.scaling", folder, str(int(divided))]
    output = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    return json.loads(output.split("result")[1].splitlines()[0])


def sharded():
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(simulate, POINTS, f"{folder}/y.npy")
        np.save(f"{folder}/x.npy", x := sites(POINTS))
        new = x[-NEW:]
        new[: NEW // 2, 0] = x[:, 0].mean() + np.linspace(-0.05, 0.05, NEW // 2)  # Across a border
        np.save(f"{folder}/new.npy", new)
        runs = {"one process": measure(folder, 1, False)}
        runs |= {f"sharded, {ranks}": measure(folder, ranks, True) for ranks in (1, 2, 4)}
        errors = np.load(f"{folder}/errors.npy")
    one, rows = runs["one process"], []
    for name, (seconds, memory, estimates, mean, _) in runs.items():
        apart = np.abs(np.subtract(estimates, one[2]) / errors).max(), np.abs(np.subtract(mean, one[3]) / one[4]).max()
        rows.append([name, seconds, one[0] / seconds, memory, f"{memory / one[1]:.0%}", *(f"{d:.3f}" for d in apart)])
    distances = ["largest difference: estimates, in standard errors", "means, in standard deviations"]
    print_table(["ranks", "seconds", "ratio", "GB of the fullest rank", "share", *distances], rows)


if __name__ == "__main__":
    if "RANK" in os.environ:
        on_rank(sys.argv[1], sys.argv[2] == "1")
    else:
        print_header()
        run_parts(alone, sharded)
