"""Many tasks: real tables, in about 6 minutes. `hadamard` runs beside GPyTorch, and `cost` beside one output."""

import sys
import warnings

from benchmarks.common import best_times, print_header, print_table, read_table, run_parts, timed

RANK, LENGTHSCALE, NEW = 3, 0.2, 2000
OTHERS = {"school": "9.90 (ridge)", "ozone": "8.21 (factor analysis)", "colorado": "0.94 (factor analysis)"}


def true_field(count, lengthscale=LENGTHSCALE):
    import numpy as np

    import torchgrf as grf

    random = np.random.default_rng(0)
    loadings = random.standard_normal((count, RANK)) / RANK**0.5
    gamma = loadings @ loadings.T + np.diag(random.uniform(0.1, 0.3, count))
    kernel = grf.Separable(grf.Matern(lengthscale=lengthscale), count, rank=RANK, output_covariance=gamma)
    return grf.RandomField(kernel, "zero", grf.Nugget(random.uniform(0.05, 0.15, count)))


def rows(count, values):
    """Training rows, each at a site of its own, and new rows with the noise-free field."""
    import numpy as np
    import torch

    import torchgrf as grf

    random, field = np.random.default_rng(0), true_field(count)
    x, task = random.random((values, 2)), np.arange(values) % count
    x, task = np.r_[x, random.random((NEW, 2))], np.r_[task, random.integers(count, size=NEW)]
    signal = grf.simulate(grf.RandomField(field.kernel, "zero", None), x, task=task, seed=0, method=grf.Exact())
    noise = field.noise.variance.detach()[task[:values]].sqrt() * torch.tensor(random.standard_normal(values))
    return x[:values], signal[:values] + noise, task[:values], x[values:], signal[values:], task[values:]


def cost(values=40_000):
    import numpy as np

    import torchgrf as grf

    random, method = np.random.default_rng(0), grf.Vecchia()
    x, y = random.random((values, 2)), random.standard_normal(values)
    one = grf.RandomField(grf.Matern(lengthscale=0.05, variance=1.0), noise=grf.Nugget(0.1))
    calls = {
        "one output": (method.loss(one, x), y),
        "20 tasks, no gaps": (method.loss(true_field(20, 0.05), x[: values // 20]), y.reshape(-1, 20)),
        "100 tasks in long format": (method.loss(true_field(100, 0.05), x, task=np.arange(values) % 100), y),
    }
    times = best_times([lambda loss=loss, y=y: loss(y).backward() for loss, y in calls.values()], repeats=5)
    ratios = {f"value and gradient: {name}": each / times[0] for name, each in zip(calls, times, strict=True)}
    y = np.sin(6 * x[:2000, :1] + np.arange(3)) * x[:2000, 1:] + 0.1 * random.standard_normal((2000, 3))
    one, three = best_times(
        [
            lambda: grf.fit(grf.RandomField(), x[:2000], y[:, 0]),
            lambda: grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 3)), x[:2000], y),
        ],
        repeats=1,
    )
    table = [*list(ratios.items())[1:], ["a fit of three smooth outputs at 2,000 sites", three / one]]
    print_table(["job", "time over that of one output"], table)


def ours(x, y, task, new, new_task):
    import torchgrf as grf

    field = grf.RandomField(grf.Separable(grf.Matern(1.5), task.max() + 1, rank=RANK))
    return grf.fit(field, x, y, task=task).predict(new, task=new_task)


def gpytorch_model(x, y, task, new, new_task, steps=150):
    """GPyTorch's exact model with the same covariance. Adam's score on the training data has levelled off by then."""
    import gpytorch
    import torch

    import torchgrf as grf

    class Model(gpytorch.models.ExactGP):
        def __init__(self, inputs, y):
            super().__init__(inputs, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean, self.spatial = gpytorch.means.ConstantMean(), gpytorch.kernels.MaternKernel(1.5)
            self.tasks = gpytorch.kernels.IndexKernel(int(task.max()) + 1, rank=RANK)

        def forward(self, x, i):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.spatial(x).mul(self.tasks(i)))

    torch.manual_seed(0)
    inputs = torch.tensor(x), torch.tensor(task)[:, None]
    model = Model(inputs, y).double()
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.max_cholesky_size(len(y)):  # Its iterative solver leaves the larger job 60% less accurate.
        for _ in range(steps):
            optimizer.zero_grad()
            (-mll(model(*inputs), y)).backward()
            optimizer.step()
        with torch.no_grad():
            found = model.eval()(torch.tensor(new), torch.tensor(new_task)[:, None])
            return grf.Prediction(found.mean, found.variance)


def hadamard():
    import torchgrf as grf

    table = []
    for count, each in ((12, 50), (30, 100)):
        x, y, task, new, truth, new_task = rows(count, count * each)
        ours(x, y, task, new, new_task)  # It compiles.
        (mine, found), (theirs, rival) = (timed(model, x, y, task, new, new_task) for model in (ours, gpytorch_model))
        errors = [grf.scores(prediction, truth)["rmse"] for prediction in (found, rival)]
        table.append([f"{count}, of {each} points each", mine, theirs, theirs / mine, *errors])
    print_table(["tasks", "torchgrf (s)", "GPyTorch (s)", "ratio", "torchgrf's RMSE", "GPyTorch's"], table)


def real_row(name, source):
    """The scores of the kernel that this `source` builds. Colorado has the stations with 60 training values."""
    import torchgrf as grf

    table = read_table(f"tasks_{name}.csv.gz")
    if name == "colorado":
        table = table.eval("time = 12 * year + month").rename(columns={"tmax": "y"})
        table = table[(table.test == 0).groupby(table.task).transform("sum") >= 60]
    columns = {"ozone": ["day"], "colorado": ["time"]}.get(name) or list(table.columns.drop(["task", "y", "test"]))
    train, test = table[table.test == 0], table[table.test == 1]

    def job():
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
            posterior = grf.fit(grf.RandomField(eval(source, vars(grf))), train[columns], train.y, task=train.task)
        return grf.scores(posterior.predict(test[columns], noise=True, task=test.task), test.y), posterior.report

    seconds, (scores, report) = timed(job)
    row = [name, f"`{source}`", f"{scores['rmse']:.3f}", scores["coverage"], report.converged, seconds, OTHERS[name]]
    print(*row, file=sys.stderr)
    return row


def real():
    cases = [("school", '"auto"'), ("ozone", '"auto"'), ("colorado", "Separable(Matern(0.5), 310, rank=8)")]
    header = ["table", "kernel", "RMSE", "95% coverage", "converged", "seconds", "another model's RMSE"]
    print_table(header, [real_row(*case) for case in cases])


if __name__ == "__main__":
    print_header("gpytorch")
    run_parts(real, hadamard, cost)
