"""`RandomField()` with no settings on three tables of features, beside neighbours alone. About 9 minutes."""

import warnings

from benchmarks.common import in_fresh_process, print_header, print_table, read_table, timed

TABLES = ("kin40k", "elevators", "pol")


def split(name):
    """The training x and y, and the test x and y. Both y are divided by the training standard deviation."""
    table = read_table(f"uci_{name}.csv.gz")
    x, test = table.filter(regex=r"^x\d+$").to_numpy(), table.test.to_numpy() == 1
    y = (table.y / table.y[~test].std()).to_numpy()
    return x[~test], y[~test], x[test], y[test]


def job(name, neighbors_alone):
    import torchgrf as grf

    def run(x, y, new):
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
            posterior = grf.fit(grf.RandomField(), x, y, grf.Vecchia() if neighbors_alone else None)
        return posterior.report, posterior.predict(new, noise=True)

    x, y, new, truth = split(name)
    seconds, (report, prediction) = timed(run, x, y, new)
    found = grf.scores(prediction, truth)
    label = "Vecchia()" if neighbors_alone else "none"
    settings = report.method.inducing, report.method.neighbors_to_predict()
    return name, label, *settings, found["rmse"], found["coverage"], report.approximation_error, seconds


def main():
    print_header()
    runs = [in_fresh_process(job, name, alone) for name in TABLES for alone in (True, False)]
    header = ["table", "method", "points", "neighbours to predict", "RMSE", "coverage", "distance", "seconds"]
    print_table([*header, "peak GB"], [[*row, memory] for row, memory in runs])


if __name__ == "__main__":
    main()
