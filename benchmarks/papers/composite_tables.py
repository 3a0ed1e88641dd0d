"""Tables 1 and 2 and Figure 1 of Li, Tsui and Cabrera, Composite Inference for Gaussian Processes. About 3 minutes."""

import warnings

import numpy as np

from benchmarks.common import in_workers, print_header, print_table

REPLICATES, PHI = 300, 2.0
MOST_PHI = 10.0  # Sparse blocks often show no correlation at all, and one estimate near infinity would be the MSE.
KINDS = ("optimal", "marginal", "conditional")


def field_with(phi, noise=None):
    """The paper's kernel is exp(-sum phi_i d_i^2)."""
    import torchgrf as grf

    kernel = grf.SquaredExponential(lengthscale=(2 * np.asarray(phi)) ** -0.5, variance=1.0, metric="diagonal")
    return grf.RandomField(kernel, noise=noise)


def replicate(dims, seed):
    """For each method: phi, the mean, the variance, the RMSE of its predictions, and whether it converged."""
    import torch

    import torchgrf as grf

    side = 100.0 if dims == 1 else 10.0
    x, labels = grf.sliced_latin_hypercube(10, 10, dims, seed=seed)
    new = side * torch.from_numpy(np.random.default_rng(seed).random((100, dims)))
    values = grf.simulate(field_with([PHI] * dims), torch.cat([side * x, new]), seed=seed)
    rules = ("block", "weighted", "weighted")
    methods = [
        grf.Composite(k, partition=labels, prediction=r, tolerance=1e-7) for k, r in zip(KINDS, rules, strict=True)
    ]
    rows = []
    for method in (grf.Exact(tolerance=1e-7), *methods):
        field = grf.RandomField(grf.SquaredExponential(metric="diagonal"), noise=None)
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):  # Counted below.
            posterior = grf.fit(field, side * x, values[:100], method, progress=False)
        error = grf.scores(posterior.predict(new), values[100:])["rmse"]
        phi = (0.5 / field.kernel.lengthscale.flatten() ** 2).tolist()
        rows.append([*phi, field.mean.constant.item(), field.kernel.variance.item(), error, posterior.report.converged])
    return rows


def table(dims):
    results = np.array(in_workers(replicate, [(dims, seed) for seed in range(REPLICATES)]))
    capped = (results[:, :, :dims] > MOST_PHI).any(2).sum(0)
    results[:, :, :dims] = results[:, :, :dims].clip(max=MOST_PHI)
    errors = results[:, :, :-2] - [*[PHI] * dims, 0.0, 1.0]
    squares, rows = errors**2, []
    for k, name in enumerate(("full likelihood", *KINDS)):
        phi = squares[:, k, :dims].mean()
        cells = [errors[:, k, :dims].mean(), phi, phi / squares[:, 0, :dims].mean(), capped[k]]
        rows.append([name, *cells, np.median(results[:, k, -2]), int(REPLICATES - results[:, k, -1].sum())])
    header = ["bias of phi", "its MSE", "ratio", "capped", "median RMSE of predictions", "not converged"]
    print_table([f"{dims}-D", *header], rows)
    print("MSE of each phi, the mean and the variance:", squares.mean(0).round(3).tolist())


def figure(path="composite.png"):
    import matplotlib.pyplot as plt
    import torch

    import torchgrf as grf

    field, new = field_with([1.0]), torch.linspace(0, 16, 800, dtype=torch.float64)
    field.mean.constant = 0.0
    x, labels = grf.sliced_latin_hypercube(4, 4, 1, seed=0)
    x, y = 16 * x[:, 0], grf.simulate(field, 16 * x, seed=0)
    methods = {
        "Exact kriging": grf.Exact(),
        "Block predictor (13)": grf.Composite(partition=labels),
        "Weighted rule (9)": grf.Composite(partition=labels, prediction="weighted"),
    }
    _, axes = plt.subplots(3, figsize=(7, 6), sharex=True, sharey=True, layout="constrained")
    for axis, (title, method) in zip(axes, methods.items(), strict=True):
        prediction = grf.condition(field, x, y, method).predict(new)
        axis.fill_between(new, *(prediction.mean + side * prediction.stddev for side in (-3, 3)), color="0.87")
        axis.plot(new, prediction.mean, color="black")
        axis.scatter(x, y, c=labels, cmap="tab10", vmax=10, zorder=3)
        axis.set(title=title, ylabel="y")
    axes[-1].set_xlabel("x (colour: block; band: three standard deviations)")
    plt.savefig(path, dpi=90)


if __name__ == "__main__":
    print_header()
    figure()
    table(1)
    table(2)
