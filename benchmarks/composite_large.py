"""Composite inference on large data: the Schwefel function, scaling, and the satellite data. About 6 minutes.

Name some of the tables to run only those: schwefel, scaling, partition, satellite.
"""

import sys

from benchmarks.common import best_times, in_fresh_process, print_header, print_table, timed
from benchmarks.satellite import SCORES, split


def schwefel(method):
    """The paper's case: a sliced design in (-1, 1)^4, and a squared exponential kernel. We add a nugget."""
    import torchgrf as grf

    x = grf.sliced_latin_hypercube(200, 500, 4, seed=0)[0]
    x, new = 2 * x - 1, 2 * grf.sliced_latin_hypercube(1, 20_000, 4, seed=1)[0] - 1
    y, truth = (-(points * (1000 * points).abs().sqrt().sin()).sum(1) for points in (x, new))
    field = grf.RandomField(grf.SquaredExponential())
    fitting, posterior = timed(grf.fit, field, x, y, method)
    predicting, prediction = timed(posterior.predict, new, True)
    print(posterior.summary(), file=sys.stderr)
    found = grf.scores(prediction, truth)
    return found["rmse"] ** 2, found["coverage"], fitting, predicting


def schwefel_table():
    import torchgrf as grf

    methods = [grf.Composite("marginal", 128, prediction_block_size=500, tolerance=1e-6), grf.Vecchia()]
    results = [in_fresh_process(schwefel, method) for method in methods]
    rows = [[f"`{method}`", *found, memory] for method, (found, memory) in zip(methods, results, strict=True)]
    print_table(["Schwefel", "MSPE", "95% coverage", "fit (s)", "predict (s)", "peak GB"], rows)


def scaling_table():
    import torch

    import torchgrf as grf

    def tasks(count):
        field = grf.RandomField(grf.Matern(lengthscale=5 / count**0.5, variance=1.0), "zero", grf.Nugget(0.1))
        x = torch.rand(count + count // 5, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        x, new, y = x[:count], x[count:], grf.simulate(field, x[:count], seed=0)

        def job():
            grf.fit(grf.RandomField(grf.Matern()), x, y, grf.Composite()).predict(new)

        loss = grf.Composite().loss(field, x)
        return lambda: loss(y).backward(), lambda: grf.condition(field, x, y, grf.Composite()).predict(new), job

    small, large = tasks(10_000), tasks(100_000)
    times = [best_times(pair, 1) for pair in zip(small[:2], large[:2], strict=True)]
    times.append([timed(task[2])[0] for task in (small, large)])
    names = "value and gradient", "condition, and predict n / 5 points", "fit and predict"
    rows = [[name, a, b, b / a] for name, (a, b) in zip(names, times, strict=True)]
    print_table(["`Composite()`", "10,000 points (s)", "100,000 points (s)", "ratio"], rows)


def partition_table():
    """Spatial blocks beside the slices of the design that the data came from."""
    import torchgrf as grf

    x, labels = grf.sliced_latin_hypercube(50, 64, 2, seed=0)
    field = grf.RandomField(grf.Matern(lengthscale=0.1, variance=1.0), "zero", grf.Nugget(0.01))
    y, rows = grf.simulate(field, x, seed=0, method=grf.Exact()), []
    x, new, y, truth, labels = x[:2560], x[2560:], y[:2560], y[2560:], labels[:2560]
    methods = {
        "`Exact()`": grf.Exact(),
        "spatial blocks": grf.Composite(),
        "spatial blocks, `within_block=False`": grf.Composite(within_block=False),
        "the slices": grf.Composite(partition=labels, debias=False),
        "the slices, `max_blocks=None`": grf.Composite(partition=labels, max_blocks=None, debias=False),
    }
    for name, method in methods.items():
        field = grf.RandomField(grf.Matern())
        seconds, posterior = timed(grf.fit, field, x, y, method)
        estimates = (value.item() for value in (field.kernel.lengthscale, field.kernel.variance, field.noise.variance))
        rows.append([name, seconds, *estimates, grf.scores(posterior.predict(new, True), truth)["rmse"]])
    print_table(["40 slices of 64", "fit (s)", "lengthscale (0.1)", "variance (1)", "nugget (0.01)", "RMSE"], rows)


def satellite_table():
    import torchgrf as grf

    (x, y), (new, truth), rows = split("train"), split("test"), []
    grf.fit(grf.RandomField(grf.Matern(nu=0.5, metric="full")), x[::20], y[::20], grf.Vecchia())  # It compiles.
    kinds = "optimal", "marginal", "pairwise_conditional"
    for method in (grf.Vecchia(), *(grf.Composite(kind, tolerance=1e-7) for kind in kinds)):
        field = grf.RandomField(grf.Matern(nu=0.5, metric="full"), mean="linear")
        fitting, posterior = timed(grf.fit, field, x, y, method)
        predicting, prediction = timed(posterior.predict, new, True)
        print(posterior.summary(), file=sys.stderr)
        found = grf.scores(prediction, truth)
        rows.append([method, fitting + predicting, *(found[score] for score in SCORES)])
    table = [[method.kind.replace("_", " "), seconds / rows[0][1], *scores] for method, seconds, *scores in rows[1:]]
    print_table(["kind", "time over that of `Vecchia()`", *SCORES.values()], table)


if __name__ == "__main__":
    print_header()
    for name in sys.argv[1:] or ("schwefel", "scaling", "partition", "satellite"):
        globals()[f"{name}_table"]()
