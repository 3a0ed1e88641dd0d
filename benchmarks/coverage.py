"""How often 95% intervals from the Fisher information cover the truth. About 12 minutes."""

import warnings

import numpy as np

from benchmarks.common import in_workers, print_header, print_table

RUNS = 300
NAMES = "kernel.lengthscale", "kernel.variance", "noise.variance", "mean.constant", "mean.slopes"
# The method, its settings, the number of sites, the lengthscale in the unit square, and the nugget.
CASES = [
    ("Exact", {}, 500, 0.05, 0.2),
    ("Exact", {"reml": True}, 500, 0.05, 0.2),
    ("Vecchia", {}, 1500, 0.05, 0.2),
    ("Vecchia", {"reml": True}, 1500, 0.05, 0.2),
    ("EMVecchia", {"neighbors": 30}, 1500, 0.05, 0.2),
    ("Vecchia", {}, 1500, 0.2, 0.2),
    ("Vecchia", {"reml": True}, 1500, 0.2, 0.2),
    ("Vecchia", {}, 1500, 0.05, 0.0),
]


def run(case, seed):
    """Whether each interval covers, which a missing one does not, and whether the nugget's is missing."""
    import torchgrf as grf

    name, settings, sites, lengthscale, nugget = case
    kernel = grf.Matern(1.5, lengthscale=lengthscale, variance=2.0)
    x = np.random.default_rng(seed).random((sites, 2))
    truth = grf.RandomField(kernel, "zero", grf.Nugget(nugget) if nugget else None)
    y = grf.simulate(truth, x, seed=seed, method=grf.Exact()).numpy() + 1.0 + x @ [3.0, -2.0]
    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        posterior = grf.fit(
            grf.RandomField(grf.Matern(1.5), "linear"), x, y, getattr(grf, name)(**settings), progress=False
        )
        intervals = posterior.confidence_intervals()
    limits = [[limit.flatten()[0].item() for limit in intervals[parameter]] for parameter in NAMES]
    values = lengthscale, 2.0, nugget, 1.0, 3.0
    covers = [lower <= value <= upper for (lower, upper), value in zip(limits, values, strict=True)]
    return [*covers, np.isnan(limits[2][0]), not posterior.report.converged]


if __name__ == "__main__":
    print_header()
    runs = [(case, RUNS * index + seed) for index, case in enumerate(CASES) for seed in range(RUNS)]
    shares = np.reshape(in_workers(run, runs), (len(CASES), RUNS, -1)).mean(1)
    rows = []
    for (name, settings, *design), (*covered, missing, failed) in zip(CASES, shares, strict=True):
        arguments = ", ".join(f"{key}={value}" for key, value in settings.items())
        rows.append([f"`{name}({arguments})`", *map(str, design), *covered, f"{missing:.0%}", round(failed * RUNS)])
    design = ["method", "sites", "true lengthscale", "true nugget"]
    parameters = ["lengthscale", "variance", "nugget", "constant", "first slope"]
    print_table([*design, *parameters, "nugget at its boundary", "not converged"], rows)
