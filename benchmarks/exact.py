"""`Exact()` beside scikit-learn and GPyTorch, in about a minute.

The part `distance` measures how far `fit` with no method is from exact kriging. It takes about 7 minutes.
"""

import math
import warnings
from functools import partial

import gpytorch
import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import torchgrf as grf
from benchmarks.common import best_times, print_header, print_table, run_parts, timed

NEW = np.random.default_rng(1).random((100_000, 2))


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
    jobs = {"fit": (ours, theirs)}
    for some in (new, NEW):  # The peer takes them in batches, which is quicker for it than all at once.
        pair = partial(posterior.predict, some), partial(in_batches, peer, some)
        jobs[f"{len(some):,} predictions"] = best_times(pair, 1)
    return [[job, "scikit-learn", *pair, pair[1] / pair[0]] for job, pair in jobs.items()]


def in_batches(peer, new):
    return [peer.predict(some, return_std=True) for some in np.split(new, len(new) // 5000)]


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
    return [[job, "GPyTorch", *pair, pair[1] / pair[0]] for job, pair in jobs.items()]


def speed():
    grf.fit(grf.RandomField(grf.Matern()), *data(1100), grf.Exact())  # Loads the compiled code.
    rows = beside_scikit_learn(2000) + beside_gpytorch(2000)
    print_table(["2,000 sites", "peer", "ours (s)", "peer's (s)", "ratio"], rows)


def designs(count):
    """Each design's sites, the smoothness of its field, the lengthscale and the noise variance."""
    random = np.random.default_rng(0)
    stations = np.repeat(random.random((40, 2)), math.ceil(count / 40), axis=0)[:count]
    headings = random.uniform(0, 2 * np.pi, (5, 1)) + 0.1 * random.standard_normal((5, count // 5)).cumsum(1)
    walks = random.random((5, 1, 2)) + 0.003 * np.stack([np.cos(headings), np.sin(headings)], -1).cumsum(1)
    tracks = np.abs((walks.reshape(-1, 2) + 1) % 2 - 1)  # They turn back at the edges of the square.
    return {
        "40 stations": (stations + 1e-4 * random.standard_normal(stations.shape), 1.5, 0.2, 0.25),
        "five tracks": (tracks, 1.5, 0.2, 0.05),
        "smooth and noisy": (random.random((count, 2)), 2.5, 0.2, 0.25),
        "eight columns": (random.random((count, 8)), 2.5, 1.5, 0.01),
    }


def kriging(field, x, y, new):
    """The exact means and standard deviations, from one matrix that is factorised in place."""
    x, new, matrix = torch.tensor(x), torch.tensor(new), torch.empty(len(x), len(x), dtype=torch.float64)
    for rows, sites in zip(matrix.split(500), x.split(500), strict=True):
        rows[:] = field.kernel(sites, x).to_dense()
    matrix.diagonal().add_(field.noise.variance)
    lower = torch.linalg.cholesky(matrix.T, out=matrix.T)
    columns = torch.column_stack([field.kernel(x, new).to_dense(), y - field.mean.constant])
    white = torch.linalg.solve_triangular(lower, columns, upper=False)
    mean = field.mean.constant + white[:, -1] @ white[:, :-1]
    return mean, (field.kernel.variance - white[:, :-1].square().sum(0)).sqrt()


def distances(x, nu, lengthscale, noise):
    """Those of `RandomField()` with no method, and of neighbours alone at the same parameters."""
    truth = grf.RandomField(grf.Matern(nu, lengthscale=lengthscale, variance=1.0), "zero", grf.Nugget(noise))
    y, new = grf.simulate(truth, x, seed=0), np.random.default_rng(1).random((500, x.shape[1]))
    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        posterior = grf.fit(grf.RandomField(), x, y)
    field = posterior.field
    found = [each.predict(new).mean for each in (posterior, grf.condition(field, x, y, grf.Vecchia()))]
    with torch.no_grad():
        mean, stddev = kriging(field, x, y, new)
    return tuple(f"{((each - mean) / stddev).square().mean().sqrt():.2f}" for each in found)


def distance():
    small, large = designs(3500), designs(20_000)
    rows = [[name, distances(*small[name]), distances(*large[name])] for name in small]
    print_table(["distance: no method, `Vecchia()`", "3,500 values", "20,000 values"], rows)


if __name__ == "__main__":
    print_header("scikit-learn", "gpytorch")
    run_parts(speed, distance)
