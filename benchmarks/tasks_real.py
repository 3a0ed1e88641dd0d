"""Exam scores of 139 schools, and ozone at 153 stations with each as a task. About 4 minutes.

Candidates are fitted to four fifths of the training rows and scored on the rest. The best is then fitted to them all.
"""

import sys

from benchmarks.common import print_header, print_table, read_table, timed

# The smoothness, the metric, the rank, the number of inducing points if any are asked for, and what the tasks share.
CANDIDATES = {
    "school": [
        (1.5, "diagonal", 1, None, []),
        (1.5, "diagonal", 2, None, []),
        (1.5, "diagonal", 1, None, ["mean", "noise"]),
        (1.5, "diagonal", 1, 128, []),
        (1.5, "diagonal", 1, 128, ["noise"]),
    ],
    "ozone": [(0.5, "isotropic", rank, None, []) for rank in (2, 5, 8, 12)] + [(1.5, "isotropic", 8, None, [])],
}


def job(candidate, train, test, columns):
    import torchgrf as grf

    nu, metric, rank, points, shared = candidate
    options, method = {f"share_{name}": True for name in shared}, points and grf.Vecchia(inducing=points)
    field = grf.RandomField(grf.Separable(grf.Matern(nu, metric=metric), train.task.nunique(), rank=rank), **options)
    posterior = grf.fit(field, train[columns], train.y, method, task=train.task)
    scores = grf.scores(posterior.predict(test[columns], noise=True, task=test.task), test.y)
    return scores["rmse"], scores["coverage"], posterior.report.iterations, posterior.report.converged


def row(candidate, *data):
    seconds, (rmse, *rest) = timed(job, candidate, *data)
    nu, metric, rank, points, shared = candidate
    parts = [
        f"nu = {nu}",
        metric,
        f"rank {rank}",
        *[f"{points} inducing points"] * bool(points),
        *(f"one {s}" for s in shared),
    ]
    return [", ".join(parts), f"{rmse:.3f}", *rest, seconds]


def run(name):
    table = read_table(f"tasks_{name}.csv.gz")
    columns = ["day"] if name == "ozone" else list(table.columns.drop(["task", "y", "test"]))
    train, test = table[table.test == 0], table[table.test == 1]
    held = train.groupby("task").sample(frac=0.2, random_state=0)
    rows = [row(candidate, train.drop(held.index), held, columns) for candidate in CANDIDATES[name]]
    print(f"{name}, on the held-out training rows:", *rows, sep="\n")
    best = min(zip(rows, CANDIDATES[name], strict=True), key=lambda pair: float(pair[0][1]))[1]
    return [name, *row(best, train, test, columns)]


if __name__ == "__main__":
    print_header()
    header = ["table", "winner", "test RMSE", "95% coverage", "steps", "converged", "seconds"]
    print_table(header, [run(name) for name in sys.argv[1:] or CANDIDATES])
