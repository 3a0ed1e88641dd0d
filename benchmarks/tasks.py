"""Many tasks on simulated data: the cost of a value, GPyTorch's Hadamard model, accuracy, and a large job.

About 13 minutes. Name some of cost, small, designs and large to run those alone.
"""

import sys
from itertools import product

from benchmarks.common import best_times, in_fresh_process, print_header, print_table, timed

RANK, LENGTHSCALE, NEW = 3, 0.2, 2000


def true_field(count, lengthscale=LENGTHSCALE):
    import numpy as np

    import torchgrf as grf

    random = np.random.default_rng(0)
    loadings = random.standard_normal((count, RANK)) / RANK**0.5
    gamma = loadings @ loadings.T + np.diag(random.uniform(0.1, 0.3, count))
    kernel = grf.Separable(grf.Matern(lengthscale=lengthscale), count, rank=RANK, output_covariance=gamma)
    return grf.RandomField(kernel, "zero", grf.Nugget(random.uniform(0.05, 0.15, count)))


def rows(count, values, gaps=None, lengthscale=LENGTHSCALE, seed=0):
    """Training rows and new rows with the noise-free field. Without `gaps`, each task has sites of its own."""
    import numpy as np
    import torch

    import torchgrf as grf

    random, field = np.random.default_rng(seed), true_field(count, lengthscale)
    x, task = random.random((values, 2)), np.arange(values) % count
    if gaps is not None:
        sites = round(values / count / (1 - gaps))
        cells = random.permutation(sites * count)[:values]
        x, task = x[cells // count], cells % count
    x, task = np.r_[x, random.random((NEW, 2))], np.r_[task, random.integers(count, size=NEW)]
    if values < 10_000:
        signal = grf.simulate(grf.RandomField(field.kernel, "zero", None), x, task=task, seed=seed, method=grf.Exact())
    else:  # Independent fields of one output are mixed, so that the draw owes nothing to the method under test.
        unit = grf.RandomField(grf.Matern(lengthscale=lengthscale, variance=1.0), "zero", None)
        root = field.kernel.output_root().detach()
        signal = (grf.simulate(unit, x, replicates=RANK, seed=seed).T * root[task, :RANK]).sum(1)
        for own in range(count):
            signal[task == own] += root[own, RANK + own] * grf.simulate(unit, x[task == own], seed=seed + 1 + own)
    noise = field.noise.variance.detach()[task[:values]].sqrt() * torch.tensor(random.standard_normal(values))
    return x[:values], signal[:values] + noise, task[:values], x[values:], signal[values:], task[values:]


def cost(values=200_000):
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
    table = [[name, 1e6 * each / values, each / times[0]] for name, each in zip(calls, times, strict=True)]
    print_table(["value and gradient", "microseconds a value", "ratio"], table)


def ours(x, y, task, new, new_task):
    import torchgrf as grf

    field = grf.RandomField(grf.Separable(grf.Matern(1.5), task.max() + 1, rank=RANK))
    return grf.fit(field, x, y, task=task).predict(new, task=new_task)


def hadamard(x, y, task, new, new_task, steps=150):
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


def small():
    import torchgrf as grf

    table = []
    for count, each in ((12, 50), (30, 100)):
        x, y, task, new, truth, new_task = rows(count, count * each)
        ours(x, y, task, new, new_task)  # It compiles.
        (mine, found), (theirs, rival) = (timed(model, x, y, task, new, new_task) for model in (ours, hadamard))
        errors = [grf.scores(prediction, truth)["rmse"] for prediction in (found, rival)]
        table.append([f"{count}, of {each} points each", mine, theirs, theirs / mine, *errors])
    print_table(["tasks", "torchgrf (s)", "GPyTorch (s)", "ratio", "torchgrf's RMSE", "GPyTorch's"], table)


def designs():
    import torchgrf as grf

    table = []
    for values, (count, gaps) in product((2500, 7000), ((30, None), (100, None), (30, 0.3), (50, 0.7))):
        x, y, task, new, truth, new_task = rows(count, values, gaps)
        posteriors = [grf.condition(true_field(count), x, y, m, task=task) for m in (grf.Exact(), grf.Vecchia(), None)]
        exact, plain, default = (grf.scores(each.predict(new, task=new_task), truth) for each in posteriors)
        name = f"{values:,} values, {count} tasks, " + ("each at its own sites" if gaps is None else f"{gaps:.0%} gaps")
        points = posteriors[2].report.method.inducing
        ratios = [each["rmse"] / exact["rmse"] for each in (plain, default)]
        table.append(
            [name, exact["rmse"], *(f"{ratio:.3f}" for ratio in ratios), points, default["coverage"], exact["coverage"]]
        )
    header = ["exact RMSE", "over that: `Vecchia()`", "no method", "inducing points", "95% coverage", "exact coverage"]
    print_table(["design", *header], table)


def large_job(x, y, task, new, truth, new_task):
    import torchgrf as grf

    seconds, posterior = timed(
        lambda: grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 100, rank=RANK)), x, y, task=task)
    )
    more, found = timed(lambda: posterior.predict(new, task=new_task))
    scores, report = grf.scores(found, truth), posterior.report
    return (
        seconds,
        more,
        report.iterations,
        report.converged,
        report.method.inducing,
        scores["rmse"],
        scores["coverage"],
    )


def large():
    result, memory = in_fresh_process(large_job, *rows(100, 500_000, lengthscale=0.03))
    header = ["fit (s)", "predict (s)", "steps", "converged", "inducing points", "RMSE", "95% coverage", "peak GB"]
    print_table(header, [[*result, memory]])


if __name__ == "__main__":
    print_header("gpytorch")
    parts = {part.__name__: part for part in (cost, small, designs, large)}
    for name in sys.argv[1:] or parts:
        parts[name]()
