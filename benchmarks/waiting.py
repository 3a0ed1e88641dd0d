"""Where users wait besides a large fit: the first call, busy cores, one row, a head's step and a BoTorch loop.

About 4 minutes. Name a part to run that alone.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import THREADS, best_times, print_header, print_table, timed

README = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL)[0]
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
    jobs = {
        "import torch and gpytorch": "import torch, gpytorch",
        "the README's first example": README + "posterior.save('model.grf')",
        "`load`, and one prediction": "import torchgrf as grf; grf.load('model.grf').predict([[0.5, 0.5]])",
    }
    python("import torchgrf")  # It reads the files once.
    with tempfile.TemporaryDirectory() as folder:
        seconds = [
            timed(lambda code, name: python(code, folder, NUMBA_CACHE_DIR=f"{folder}/{name}"), code, number)[0]
            for number, code in enumerate(jobs.values())
        ]
    rows = [[name, own, own / seconds[0]] for name, own in zip(jobs, seconds, strict=True)]
    print_table(["a new process, with nothing compiled", "seconds", "ratio"], rows)


def busy_cores():
    alone, others = float(python(JOB)), [subprocess.Popen([sys.executable, "-c", "while 1: 0"]) for _ in range(THREADS)]
    try:
        shared = float(python(JOB))
    finally:
        for other in others:
            other.kill()
    print_table(["alone (s)", "beside a busy process for each core (s)", "ratio"], [[alone, shared, shared / alone]])


def one_row():
    import torch

    import torchgrf as grf

    torch.manual_seed(0)
    rows = []
    for count in (2000, 50_000):
        x, new = torch.rand(count, 2), torch.rand(200, 2)
        posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x[:, 0]) * x[:, 1] + 0.1 * torch.randn(count))
        module, expected = posterior.export(), posterior.predict(new, noise=True)
        jobs = [lambda p=posterior, at=new[:1]: p.predict(at, noise=True), lambda m=module, at=new[:1]: m(at)]
        (slow, quick), (mean, variance) = best_times(jobs, 50), module(new)
        errors = ((mean - expected.mean) / expected.stddev).abs().max(), (variance / expected.variance - 1).abs().max()
        rows.append([count, 1000 * slow, 1000 * quick, slow / quick, *(error.item() for error in errors)])
    differences = ["largest difference: means, in standard deviations", "variances, relative"]
    print_table(["training rows", "`predict` (ms)", "`export()` (ms)", "ratio", *differences], rows)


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
    x, rows = torch.randn(256, 8), []
    y = x[:, :4].sin() + 0.1 * torch.randn(256, 4)
    for name, own in (("one", y[:, :1]), ("four, with 20% gaps", y.masked_fill(torch.rand(256, 4) < 0.2, torch.nan))):
        count = own.shape[1]
        jobs = [steps(nn.Linear(8, count), squares, own), steps(grf.GPHead(8, count), grf.GPHead.loss, own)]
        linear, ours = best_times(jobs, 5)
        rows.append([name, 50 * linear, 50 * ours, ours / linear])
    print_table(["outputs", "a step of a linear head (ms)", "of `GPHead` (ms)", "ratio"], rows)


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
        return function(x, noise=False).max().item()

    models = {
        "`SingleTaskGP`": theirs,
        "`RandomField()`": lambda x, y: GRFModel(grf.fit(grf.RandomField(), x, y)),
        '`RandomField("auto")`': lambda x, y: GRFModel(grf.fit(grf.RandomField("auto"), x, y)),
    }
    found = [(loop(build, 1), timed(loop, build))[1] for build in models.values()]
    rows = [[name, own, own / found[0][0], best] for name, (own, best) in zip(models, found, strict=True)]
    print_table(["8 rounds of qLogEI", "seconds", "ratio", "best value"], rows)


if __name__ == "__main__":
    print_header("botorch")
    parts = {part.__name__: part for part in (first_call, busy_cores, one_row, head_step, optimization)}
    for name in sys.argv[1:] or parts:
        parts[name]()
