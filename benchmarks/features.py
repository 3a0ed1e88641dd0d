"""`RandomField()` with no settings on three tables of features, beside neighbours alone. About 9 minutes."""

import warnings

from benchmarks.common import in_fresh_process, print_header, print_table, read_table, timed

# The size of each table, and the published RMSE of an exact fit.
TABLES = {"kin40k": ("40,000 x 8", "0.099"), "elevators": ("16,599 x 18", "0.35"), "pol": ("15,000 x 26", "0.08")}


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
    settings = report.method.inducing, bool(report.method.exact_means)
    return f"{found['rmse']:.4f}", found["coverage"], *settings, f"{report.approximation_error:.2f}", seconds


def main():
    print_header()
    rows = []
    for name, (size, published) in TABLES.items():
        (plain, _), (default, memory) = (in_fresh_process(job, name, alone) for alone in (True, False))
        rows.append([f"{name}: {size}", published, plain[0], *default, memory])
    errors = ["RMSE: published, exact", "`Vecchia()`", "no method"]
    default = ["95% coverage", "inducing points", "exact means", "estimated distance", "seconds", "peak GB"]
    print_table(["table: rows x columns", *errors, *default], rows)


if __name__ == "__main__":
    main()
