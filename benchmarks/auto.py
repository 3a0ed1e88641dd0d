"""`RandomField("auto")` beside named kernels, simple forecasts and BoTorch's model.

The parts are `kernels`, `forecasts` and `few_values`. Each takes about 3 minutes.
"""

import warnings

import numpy as np

import torchgrf as grf
from benchmarks.common import in_workers, print_header, print_table, read_table, run_parts, timed

NEW = 200
FUNCTIONS = {"Branin": {}, "Hartmann": {"dim": 6}, "Ackley": {"dim": 4}, "Levy": {"dim": 3}, "Rosenbrock": {"dim": 2}}


def matern(*smoothness, metric="diagonal"):
    """A function that builds a sum of Matérn kernels, and its name."""
    name = f"nu = {' + '.join(map(str, smoothness))}, {metric}"
    return name, lambda: sum(
        (grf.Matern(nu, metric=metric) for nu in smoothness[1:]), grf.Matern(smoothness[0], metric=metric)
    )


def each_of(*metrics):
    return [matern(*nu, metric=metric) for metric in metrics for nu in ([0.5], [1.5], [2.5], [1.5, 0.5])]


def columns(file, inputs, target, share=None):
    """x, y and the test rows, which are the table's own or else a random share."""
    table = read_table(file)
    test = np.random.default_rng(0).random(len(table)) < share if share else (table["split"] == "test").to_numpy()
    return table[inputs], table.eval(target), test


CASES = {
    "lidar": (lambda: columns("lidar.csv.gz", ["alt", "time"], "velocity", 0.1), each_of("diagonal")),
    "jason3": (lambda: columns("jason3.csv.gz", ["lon", "lat", "time"], "windspeed", 0.1), each_of("sphere")),
    "meuse": (lambda: columns("meuse.csv", ["x", "y"], "log(zinc)", 0.2), each_of("isotropic", "diagonal", "full")),
    "sic97": (lambda: columns("sic97.csv", ["x", "y"], "rainfall"), each_of("isotropic", "diagonal", "full")),
}


def on_test_rows(kernel, x, y, test):
    """The scores and the seconds."""

    def run():
        return grf.scores(grf.fit(grf.RandomField(kernel), x[~test], y[~test]).predict(x[test], noise=True), y[test])

    return timed(run)[::-1]


def by_folds(kernel, x, y, _):
    """The same over five folds, for a table that is too small to have test rows."""
    found = grf.cross_validate(grf.RandomField(kernel), x, y).iloc[0]
    return found, found["seconds"]


def beside_named_kernels(name):
    read, named = CASES[name]
    data, job = read(), by_folds if name == "meuse" else on_test_rows
    (found, seconds), (plain, plain_seconds) = job("auto", *data), job(None, *data)
    best = min(job(build(), *data)[0]["crps"] for label, build in named if label != matern(1.5)[0])
    return [name, *(f"{crps:.4g}" for crps in (found["crps"], plain["crps"], best)), (seconds, plain_seconds)]


def kernels():
    on_test_rows("auto", *columns("lidar.csv.gz", ["alt", "time"], "velocity", 0.9))  # It loads the compiled code.
    header = ["CRPS", '`"auto"`', "`RandomField()`", "best other", "seconds of the first two"]
    print_table(header, [beside_named_kernels(name) for name in CASES])


def rmse(found, truth):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(found) - np.asarray(truth)))))


def ozone():
    """A fifth of the stations and the last nine days are held out. Each of those days is predicted from all before."""
    import pandas as pd

    table = read_table("ozone2.csv.gz").dropna().assign(date=lambda rows: pd.to_datetime(rows.date))
    x, y, days = table[["lon", "lat", "date"]], table.ozone, np.sort(table.date.unique())
    away = table.station.isin(np.random.default_rng(0).permutation(table.station.unique())[::5]).to_numpy()
    late = (table.date >= days[-9]).to_numpy()
    posterior = grf.fit(grf.RandomField("auto"), x[~away & ~late], y[~away & ~late])
    across = grf.scores(posterior.predict(x[away & ~late], noise=True), y[away & ~late])
    means, ends = [], []
    for day in days[-9:]:
        before = grf.condition(posterior.field, x[table.date < day], y[table.date < day])
        found = before.predict(x[table.date == day], noise=True)
        means.append(pd.Series(found.mean.numpy(), y.index[table.date == day]))
        ends.append((y[means[-1].index] - means[-1]).abs() < 1.96 * found.stddev.numpy())
    wide, places = (
        table.pivot(index="date", columns="station", values="ozone"),
        table.groupby("station")[["lon", "lat"]].first(),
    )
    held = wide.columns.isin(table.station[away])
    weights = 1 / np.square(places.to_numpy()[held, None] - places.to_numpy()[~held]).sum(-1).clip(1e-8)
    known = wide.iloc[:-9, ~held]
    inverse_distance = known.fillna(0).to_numpy() @ weights.T / (known.notna().to_numpy() @ weights.T)
    level = wide.iloc[:-9].mean().fillna(y.mean())
    today, yesterday = wide - level, (wide - level).shift().fillna(0)
    slope = np.nansum((today * yesterday).iloc[:-9]) / np.nansum(np.square(yesterday + 0 * today).iloc[:-9])
    first = [
        f"{across['rmse']:.3f}",
        across["coverage"],
        f"{rmse(inverse_distance, wide.iloc[:-9, held]):.3f} (inverse distance)",
    ]
    second = [f"{rmse(pd.concat(means), y[pd.concat(means).index]):.3f}", float(pd.concat(ends).mean())]
    peer = f"{rmse(slope * yesterday.iloc[-9:], today.iloc[-9:]):.3f} (AR(1))"
    return [["ozone, other stations", *first], ["ozone, the next day", *second, peer]]


def wind():
    """The monthly means at each of the 12 stations by itself, 36 months ahead."""
    import pandas as pd

    table = read_table("irish_wind.csv.gz")
    monthly = table.groupby([pd.PeriodIndex(table.date, freq="M"), "station"]).speed.mean().unstack()
    angles = 2 * np.pi * np.arange(len(monthly))[:, None] * [1, 2] / 12
    design, rows = np.column_stack([np.ones(len(monthly)), np.sin(angles), np.cos(angles)]), []
    for station in monthly:
        y = monthly[station].to_numpy()
        posterior = grf.fit(grf.RandomField("auto"), monthly.index[:-36], y[:-36])
        found = grf.scores(posterior.predict(monthly.index[-36:], noise=True), y[-36:])
        peer = rmse(design[-36:] @ np.linalg.lstsq(design[:-36], y[:-36])[0], y[-36:])
        rows.append([found["rmse"], found["coverage"], peer])
    ours, coverage, peer = np.mean(rows, 0)
    return [["monthly wind, three years ahead", f"{ours:.3f}", coverage, f"{peer:.3f} (two harmonics)"]]


def forecasts():
    print_table(["forecast", "RMSE", "95% coverage", "the peer's RMSE"], ozone() + wind())


def on_test_function(seed, name, rows):
    """The log loss and the coverage of each model at new points, for a function scaled to a variance of 1."""
    import torch
    from botorch import fit_gpytorch_mll, models, test_functions
    from gpytorch.mlls import ExactMarginalLogLikelihood

    from torchgrf.botorch import GRFModel

    torch.manual_seed(seed)
    function = getattr(test_functions, name)(**FUNCTIONS[name])
    x = torch.rand(rows + NEW, function.dim, dtype=torch.float64)
    y = function(function.bounds[0] + x * function.bounds.diff(dim=0))
    y = (y - y.mean()) / y.std()
    with warnings.catch_warnings(action="ignore"):
        peer = models.SingleTaskGP(x[:rows], y[:rows, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(peer.likelihood, peer))
        ours = [GRFModel(grf.fit(grf.RandomField(kernel), x[:rows], y[:rows])) for kernel in ("auto", None)]
    found = (model.posterior(x[rows:, None], observation_noise=True) for model in (*ours, peer))
    scores = (grf.scores(grf.Prediction(each.mean.flatten(), each.variance.flatten()), y[rows:]) for each in found)
    return [[each["nll"], each["coverage"]] for each in scores]


def few_values():
    cases = [(seed, name, rows) for name in FUNCTIONS for rows in (10, 20, 30) for seed in range(5)]
    losses, coverages = np.mean(in_workers(on_test_function, cases), 0).T
    header = ["from 10 to 30 values", '`"auto"`', "`RandomField()`", "`SingleTaskGP`"]
    print_table(header, [["log loss", *losses], ["95% coverage", *coverages]])


if __name__ == "__main__":
    print_header("botorch")
    warnings.simplefilter("ignore", grf.GRFWarning)  # Those of the poor models that are compared
    run_parts(kernels, forecasts, few_values)
