"""Sums of kernels and a smooth, noisy function against exact kriging, and sums on a survey. About 4 minutes, 9 GB."""

import warnings

import numpy as np
import torch
from gpytorch.kernels import PeriodicKernel

import torchgrf as grf
from benchmarks.common import print_header, print_table, read_table, timed

VALUES, NEW = 4000, 500


def matern(lengthscale, variance, columns=None):
    metric = "diagonal" if isinstance(lengthscale, list) else "isotropic"
    return grf.Matern(lengthscale=lengthscale, variance=variance, active_dims=columns, metric=metric)


def seasonal():
    periodic = PeriodicKernel(active_dims=[2])
    periodic.period_length, periodic.lengthscale = 0.1, 0.7
    return matern(0.3, 1.0, [0, 1]) * periodic + matern(0.3, 0.3)


# Each kernel, and whether its third column holds one of nine years rather than a time from 0 to 1.
SUMS = {
    "space plus time": (lambda: matern(0.1, 1.0, [0, 1]) + matern(0.05, 1.0, [2]), False),
    "lasting plus yearly": (lambda: matern(0.1, 1.0, [0, 1]) + matern([0.1, 0.1, 0.1], 0.5), True),
    "lasting plus a negligible yearly": (lambda: matern(0.1, 1.0, [0, 1]) + matern([0.1, 0.1, 0.1], 1e-6), True),
    "broad plus a faint short scale": (lambda: matern([0.3, 0.3, 2.0], 1.0) + matern([0.01, 0.3, 0.01], 0.01), False),
    "seasonal plus a trend": (seasonal, False),
}
METHODS = {
    "no method": None,
    "`Vecchia()`": grf.Vecchia(),
    "`Vecchia(greedy=False)`": grf.Vecchia(greedy=False),
}


def distances(kernel, yearly):
    """The root mean square distance of each method's means from exact ones, in exact standard deviations."""
    random, field = np.random.default_rng(0), grf.RandomField(kernel(), "zero", grf.Nugget(0.05))
    count = VALUES + NEW
    places, times = random.random((count, 2)), random.integers(9, size=count) if yearly else random.random(count)
    x, new = np.split(np.column_stack([places, times]), [VALUES])
    y = grf.simulate(field, x, seed=0, method=grf.Exact())
    exact = grf.condition(field, x, y, grf.Exact()).predict(new)
    means = (grf.condition(field, x, y, method).predict(new).mean for method in METHODS.values())
    return [((mean - exact.mean) / exact.stddev).square().mean().sqrt().item() for mean in means]


def smooth_and_noisy(count=30_000):
    random = np.random.default_rng(0)
    x, new = np.split(random.random((count + NEW, 2)), [count])
    y = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + 0.5 * random.standard_normal(count)
    seconds, posterior = timed(grf.fit, grf.RandomField(), x, y)
    field, matrix = posterior.field.requires_grad_(False), torch.empty(count, count, dtype=torch.float64)
    for rows, sites in zip(matrix.split(500), torch.tensor(x).split(500), strict=True):
        rows[:] = field.kernel(sites, torch.tensor(x)).to_dense()
    matrix.diagonal().add_(field.noise.variance)
    lower = torch.linalg.cholesky(matrix.T, out=matrix.T)  # In place, since it takes 7 GB.
    cross = field.kernel(torch.tensor(x), torch.tensor(new)).to_dense()
    white = torch.linalg.solve_triangular(
        lower, torch.column_stack([cross, torch.tensor(y) - field.mean.constant]), upper=False
    )
    mean = field.mean.constant + white[:, -1] @ white[:, :-1]
    stddev = (field.kernel.variance - white[:, :-1].square().sum(0)).sqrt()
    found = posterior.predict(new)
    distance = ((found.mean - mean) / stddev).square().mean().sqrt().item()
    return [count, distance, (found.stddev / stddev).mean().item(), seconds]


def survey():
    table = read_table("biomass_pcod.csv.gz")
    train, test = (table[table["test"] == flag] for flag in (0, 1))

    def row(name, kernel, method):
        field, columns = grf.RandomField(kernel, likelihood="bernoulli"), ["X", "Y", "year"]
        seconds, posterior = timed(lambda: grf.fit(field, train[columns], train["present"], method, progress=False))
        found = grf.scores(posterior.predict(test[columns], noise=True), test["present"])
        return [name, found["nll"], posterior.log_likelihood(), seconds]

    def both():
        return grf.Matern(active_dims=[0, 1]) + grf.Matern(metric="diagonal")

    def independent_years():
        same_year = grf.Matern(lengthscale=0.01, variance=1.0, active_dims=[2]).requires_grad_(False)
        return grf.Matern(active_dims=[0, 1]) + grf.Matern(active_dims=[0, 1]) * same_year

    row("to compile", both(), None)
    return [
        row("lasting", grf.Matern(active_dims=[0, 1]), None),
        row("lasting plus independent years", independent_years(), None),
        row("the same, `greedy=False`", independent_years(), grf.VariationalVecchia(greedy=False)),
        row("lasting plus space and time", both(), None),
        row("the same, `greedy=False`", both(), grf.VariationalVecchia(greedy=False)),
    ]


def main():
    print_header()
    warnings.simplefilter("ignore", grf.GRFWarning)  # Of the distances that are measured here.
    print_table(["kernel", *METHODS], [[name, *distances(*case)] for name, case in SUMS.items()])
    print_table(["values", "distance", "standard deviation over the exact one", "seconds to fit"], [smooth_and_noisy()])
    print_table(["fields", "log loss", "bound", "seconds"], survey())


if __name__ == "__main__":
    main()
