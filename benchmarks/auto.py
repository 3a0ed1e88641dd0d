"""`RandomField("auto")` with no other setting, beside `RandomField()`, other kernels and simple peers. 9 minutes.

The best named kernel is picked by its score on the test rows, which favours it.
"""

import sys
import warnings

import numpy as np

import torchgrf as grf
from benchmarks.common import print_header, print_table, read_table, timed
from benchmarks.tables import real_table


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
    if share:
        test = np.random.default_rng(0).random(len(table)) < share
    else:
        test = (table["split"] == "test" if "split" in table else table["test"] == 1).to_numpy()
    return table[inputs or [name for name in table if name.startswith("x")]], table.eval(target), test


CASES = {
    "satellite": (lambda: columns("heaton_satellite.csv.gz", ["lon", "lat"], "temp"), [matern(0.5, metric="full")]),
    "lidar": (lambda: columns("lidar.csv.gz", ["alt", "time"], "velocity", 0.1), each_of("diagonal")),
    "jason3": (lambda: columns("jason3.csv.gz", ["lon", "lat", "time"], "windspeed", 0.1), each_of("sphere")),
    "meuse": (lambda: columns("meuse.csv", ["x", "y"], "log(zinc)", 0.2), each_of("isotropic", "diagonal", "full")),
    "sic97": (lambda: columns("sic97.csv", ["x", "y"], "rainfall"), each_of("isotropic", "diagonal", "full")),
    "elevators": (lambda: columns("uci_elevators.csv.gz", None, "y"), [matern(2.5)]),
    "ames": (lambda: real_table("ames", "log_price"), [matern(0.5), matern(2.5)]),
    "credit": (lambda: real_table("credit", "Status"), [matern(0.5), matern(2.5)]),
}


def on_test_rows(kernel, x, y, test):
    """The scores, the seconds, and the posterior."""
    field = grf.RandomField(kernel, likelihood="gaussian" if y.dtype.kind in "fi" else "bernoulli")

    def run():
        posterior = grf.fit(field, x[~test], y[~test])
        return grf.scores(posterior.predict(x[test], noise=True), y[test]), posterior

    seconds, (found, posterior) = timed(run)
    return found | {"score": found.get("crps", found["nll"])}, seconds, posterior


def by_folds(kernel, x, y, _):
    """The same over five folds, for a table that is too small to have test rows. The posterior is that of all rows."""
    found = grf.cross_validate(grf.RandomField(kernel), x, y).iloc[0]
    return {**found, "score": found["crps"]}, found["seconds"], grf.fit(grf.RandomField(kernel), x, y)


def choice_of(posterior):
    return str(posterior.field.automatic.choice)


def beside_named_kernels(name):
    read, kernels = CASES[name]
    data, job = read(), by_folds if name == "meuse" else on_test_rows
    (found, seconds, posterior), (plain, plain_seconds, _) = job("auto", *data), job(None, *data)
    named = {label: job(build(), *data)[0]["score"] for label, build in kernels if label != matern(1.5)[0]}
    best = min(named, key=named.get)
    ours = [choice_of(posterior), found.get("rmse", ""), found.get("coverage", ""), f"{found['score']:.4g}"]
    row = [name, *ours, f"{plain['score']:.4g}", f"{named[best]:.4g} ({best})", seconds, plain_seconds]
    print(*row, file=sys.stderr)
    return row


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
    return [["ozone, other stations", choice_of(posterior), *first], ["ozone, the next day", "the same", *second, peer]]


def wind():
    """The monthly means at each of the 12 stations by itself, 36 months ahead."""
    import pandas as pd

    table = read_table("irish_wind.csv.gz")
    monthly = table.groupby([pd.PeriodIndex(table.date, freq="M"), "station"]).speed.mean().unstack()
    angles = 2 * np.pi * np.arange(len(monthly))[:, None] * [1, 2] / 12
    design, rows, seasonal = np.column_stack([np.ones(len(monthly)), np.sin(angles), np.cos(angles)]), [], 0
    for station in monthly:
        y = monthly[station].to_numpy()
        posterior = grf.fit(grf.RandomField("auto"), monthly.index[:-36], y[:-36])
        found = grf.scores(posterior.predict(monthly.index[-36:], noise=True), y[-36:])
        peer = rmse(design[-36:] @ np.linalg.lstsq(design[:-36], y[:-36])[0], y[-36:])
        rows.append([found["rmse"], found["coverage"], peer])
        seasonal += "period" in choice_of(posterior)
        print(station, choice_of(posterior), rows[-1], file=sys.stderr)
    ours, coverage, peer = np.mean(rows, 0)
    worst = max(row[0] / row[2] for row in rows)
    return [
        [
            f"wind (at worst {worst:.2f} times the peer's)",
            f"a period at {seasonal} stations",
            f"{ours:.3f}",
            coverage,
            f"{peer:.3f} (two harmonics)",
        ]
    ]


def tasks():
    table = read_table("tasks_ozone.csv.gz")
    train, test, rows = table[table.test == 0], table[table.test == 1], []
    for kernel in ("auto", grf.Separable(grf.Matern(0.5), train.task.nunique(), rank=12)):
        seconds, posterior = timed(
            lambda kernel=kernel: grf.fit(grf.RandomField(kernel), train[["day"]], train.y, task=train.task)
        )
        for doubt in [None] if kernel == "auto" else [False, True]:
            found = grf.scores(
                posterior.predict(test[["day"]], True, task=test.task, parameter_uncertainty=doubt), test.y
            )
            name = (
                f'`"auto"`: {choice_of(posterior)}'
                if kernel == "auto"
                else f"nu = 0.5, rank 12, `parameter_uncertainty={doubt}`"
            )
            rows.append([name, f"{found['rmse']:.3f}", found["coverage"], seconds])
    print_table(["ozone as 153 tasks", "RMSE", "95% coverage", "seconds to fit"], rows)


def main(parts):
    print_header()
    warnings.simplefilter("ignore", grf.GRFWarning)  # Those of the poor models that are compared
    on_test_rows("auto", *columns("lidar.csv.gz", ["alt", "time"], "velocity", 0.9))  # It loads the compiled code.
    if rows := [beside_named_kernels(name) for name in CASES if name in parts]:
        header = ["data", '`"auto"` chose', "RMSE", "95% coverage", "CRPS or log loss", "that of `RandomField()`"]
        print_table([*header, "that of the best other kernel", "seconds", "those of `RandomField()`"], rows)
    if rows := [row for part in (ozone, wind) if part.__name__ in parts for row in part()]:
        print_table(["forecast", '`"auto"` chose', "RMSE", "95% coverage", "the peer's RMSE"], rows)
    if "tasks" in parts:
        tasks()


if __name__ == "__main__":
    main(sys.argv[1:] or [*CASES, "ozone", "wind", "tasks"])
