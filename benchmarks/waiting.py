"""Where users wait besides a large fit: the first call, busy cores, one row, a head's step and a BoTorch loop.

About 4 minutes.
"""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import THREADS, best_times, print_header, print_table, timed

FIRST_FIT = """
import torch, torchgrf as grf
x = torch.rand(2000, 2)
posterior = grf.fit(grf.RandomField("auto"), x, torch.sin(6 * x[:, 0]) * x[:, 1] + 0.1 * torch.randn(2000))
posterior.predict(x[:5], noise=True)
posterior.save("model.grf")
"""
SATELLITE = """
import torchgrf as grf
from benchmarks.satellite import split
grf.fit(grf.RandomField(grf.Matern(0.5), "linear"), *split("train")).predict(split("test")[0], noise=True)
"""
JOB = """
import time, numpy as np, torchgrf as grf
x = np.random.default_rng(0).random((20_000, 2))
y = np.sin(9 * x).sum(1) + 0.3 * np.random.default_rng(1).normal(size=len(x))
for rows in (6000, len(x)):
    start = time.perf_counter()
    grf.fit(grf.RandomField(), x[:rows], y[:rows]).predict(x[:5000] / 2)
    grf.fit(grf.RandomField(), x[:900], y[:900]).predict(x[:5000] / 2)
print(time.perf_counter() - start)
"""


def python(code, folder=None, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, check=True).stdout


def first_call():
    """Each job is timed with its imports, in a new process."""
    python("import torchgrf")  # It reads the files once.
    imports = timed(python, "import torch, gpytorch")[0]
    load = "import torchgrf as grf; grf.load('model.grf').predict([[0.5, 0.5]])"
    with tempfile.TemporaryDirectory() as folder:

        def seconds(code, cache, where=folder):
            return timed(lambda: python(code, where, NUMBA_CACHE_DIR=f"{folder}/{cache}"))[0]

        yield 'a first `"auto"` fit, 2,000 points', seconds(FIRST_FIT, "fit"), "importing torch and gpytorch", imports
        yield "the same, once compiled", seconds(FIRST_FIT, "fit"), "the same", imports
        yield "the first `load`, and one prediction", seconds(load, "load"), "the same", imports
        cold, warm = (seconds(SATELLITE, "satellite", None) for _ in range(2))
        yield "the first satellite job", cold, "the second", warm


def busy_cores():
    alone, others = float(python(JOB)), [subprocess.Popen([sys.executable, "-c", "while 1: 0"]) for _ in range(THREADS)]
    try:
        shared = float(python(JOB))
    finally:
        for other in others:
            other.kill()
    yield "fits beside a busy process for each core", shared, "the same alone", alone


def one_row():
    import torch

    import torchgrf as grf

    torch.manual_seed(0)
    x, new = torch.rand(2000, 2), torch.rand(1, 2)
    posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x[:, 0]) * x[:, 1] + 0.1 * torch.randn(2000))
    module = posterior.export()
    quick, slow = best_times([lambda: module(new), lambda: posterior.predict(new, noise=True)], 50)
    yield "one row by `export()`, from 2,000", quick, "`predict`", slow


def head_step():
    import torch
    from torch import nn

    import torchgrf as grf

    def steps(head, loss, y):
        network = nn.Sequential(nn.Linear(8, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, 8))
        optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], lr=0.002)

        def run():
            for _ in range(20):
                optimizer.zero_grad()
                loss(head, network(x), y).backward()
                optimizer.step()

        return run

    def squares(head, z, y):
        return (head(z) - y.nan_to_num(0.0)).square()[~y.isnan()].mean()

    torch.manual_seed(0)
    x = torch.randn(256, 8)
    y = x[:, :4].sin() + 0.1 * torch.randn(256, 4)
    for name, own in (("one output", y[:, :1]), ("four with gaps", y.masked_fill(torch.rand(256, 4) < 0.2, torch.nan))):
        count = own.shape[1]
        jobs = [steps(nn.Linear(8, count), squares, own), steps(grf.GPHead(8, count), grf.GPHead.loss, own)]
        linear, ours = best_times(jobs, 5)
        yield f"a step of `GPHead` on 256 rows, {name}", ours / 20, "a linear head", linear / 20


def optimization():
    import torch
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.test_functions import Hartmann
    from gpytorch.mlls import ExactMarginalLogLikelihood

    import torchgrf as grf
    from torchgrf.botorch import GRFModel

    def theirs(x, y):
        model = SingleTaskGP(x, y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def loop(build, steps=8):
        torch.manual_seed(0)
        function, x = Hartmann(6, noise_std=0.05, negate=True), torch.rand(40, 6, dtype=torch.float64)
        y = function(x)
        for _ in range(steps):
            new = optimize_acqf(qLogExpectedImprovement(build(x, y), y.max()), function.bounds, 2, 5, 128)[0]
            x, y = torch.cat([x, new]), torch.cat([y, function(new)])

    models = {
        "`SingleTaskGP`": theirs,
        "`RandomField()`": lambda x, y: GRFModel(grf.fit(grf.RandomField(), x, y)),
        '`RandomField("auto")`': lambda x, y: GRFModel(grf.fit(grf.RandomField("auto"), x, y)),
    }
    seconds = {name: (loop(build, 1), timed(loop, build)[0])[1] for name, build in models.items()}
    for name in list(models)[1:]:
        yield f"8 rounds of qLogEI, {name}", seconds[name], "`SingleTaskGP`", seconds["`SingleTaskGP`"]


if __name__ == "__main__":
    print_header("botorch")
    rows = [row for part in (first_call, busy_cores, one_row, head_step, optimization) for row in part()]
    print_table(["job", "seconds", "beside", "its seconds", "ratio"], [[*row, row[1] / row[3]] for row in rows])
