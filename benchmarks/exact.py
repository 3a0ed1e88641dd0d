"""`Exact()` beside scikit-learn and GPyTorch's Cholesky path, and very many predictions. About 8 minutes."""

import gpytorch
import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import torchgrf as grf
from benchmarks.common import best_times, print_header, print_table, timed

NEW = np.random.default_rng(1).random((2_000_000, 2))


def truth():
    return grf.RandomField(grf.Matern(lengthscale=0.1, variance=1.0), "zero", grf.Nugget(0.01))


def data(count):
    x = np.random.default_rng(0).random((count, 2))
    return x, grf.simulate(truth(), x, seed=0).numpy()


def regressor(**options):
    return GaussianProcessRegressor(1.0 * kernels.Matern(0.1, nu=1.5) + kernels.WhiteKernel(0.01), **options)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))
        self.kernel.base_kernel.lengthscale, self.kernel.outputscale, self.likelihood.noise = 0.1, 1.0, 0.01

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def beside_scikit_learn(count):
    """Our fit finds its own starting values. The peer starts from the truth."""
    (x, y), new = data(count), NEW[:5000]
    ours, posterior = timed(grf.fit, grf.RandomField(grf.Matern(), "zero"), x, y, grf.Exact())
    theirs, peer = timed(regressor().fit, x, y)
    print(f"log-likelihoods: {-posterior.report.history[-1]:.3f} and {peer.log_marginal_likelihood_value_:.3f}")
    both = best_times([lambda: posterior.predict(new), lambda: peer.predict(new, return_std=True)], 1)
    means = best_times([lambda: posterior.predict_mean(new), lambda: peer.predict(new)], 2)
    jobs = {"fit": (ours, theirs), "5,000 predictions": both, "5,000 means": means}
    return [[f"{count:,}", job, "scikit-learn", *pair, pair[1] / pair[0]] for job, pair in jobs.items()]


def beside_gpytorch(count):
    x, y, new = map(torch.tensor, (*data(count), NEW[:5000]))
    model, loss, posterior = (
        Model(x, y).double(),
        grf.Exact().loss(truth(), x),
        grf.condition(truth(), x, y, grf.Exact()),
    )
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.max_cholesky_size(10**6):
        step = best_times([lambda: loss(y).backward(), lambda: likelihood(model(x), y).backward()], 1)
        with torch.no_grad():
            both = best_times([lambda: posterior.predict(new), lambda: model.eval()(new).variance], 1)
    jobs = {"value and gradient": step, "5,000 predictions": both}
    return [[f"{count:,}", job, "GPyTorch", *pair, pair[1] / pair[0]] for job, pair in jobs.items()]


def many_predictions():
    """The peer's time is that for a twentieth of the points, in batches, times twenty."""
    x, y = data(1000)
    peer, few = regressor(optimizer=None).fit(x, y), NEW[::20]
    seconds, parts = timed(lambda: [peer.predict(some, return_std=True)[1] for some in np.array_split(few, 50)])
    rows, variance = [["scikit-learn", 20 * seconds, 1, ""]], np.concatenate(parts) ** 2 - 0.01
    for method in (grf.Exact(), grf.Vecchia()):
        posterior, name = grf.condition(truth(), x, y, method), type(method).__name__
        posterior.predict(few)  # Loads the compiled code.
        ours, found = timed(posterior.predict, NEW)
        error = np.abs(found.variance[::20].numpy() / variance - 1).max()
        means, _ = timed(posterior.predict_mean, NEW)
        rows.append([f"`{name}()`", ours, 20 * seconds / ours, f"{error:.0e}"])
        rows.append([f"`{name}()`, means alone", means, 20 * seconds / means, ""])
    return rows


if __name__ == "__main__":
    print_header("scikit-learn", "gpytorch")
    grf.fit(grf.RandomField(grf.Matern()), *data(1100), grf.Exact())  # Loads the compiled code.
    rows = [row for count in (2000, 4000) for row in beside_scikit_learn(count) + beside_gpytorch(count)]
    print_table(["sites", "job", "peer", "ours (s)", "peer's (s)", "ratio"], rows)
    print_table(["2,000,000 predictions", "seconds", "ratio", "worst relative error of a variance"], many_predictions())
