"""The coverage of 95% intervals from few values, and how often a fit warns. About 12 minutes."""

import sys
import warnings

import numpy as np

from benchmarks.common import in_workers, print_header, print_table

NEW = 200
FUNCTIONS = {"Branin": {}, "Hartmann": {"dim": 6}, "Ackley": {"dim": 4}, "Levy": {"dim": 3}, "Rosenbrock": {"dim": 2}}


def latent_field(random, rows, columns):
    """A Matérn 1.5 field of variance 1 on the unit cube, with a random lengthscale for each column."""
    x = random.random((rows + NEW, columns))
    scaled = x / (0.35 * columns**0.5 * np.exp(0.5 * random.standard_normal(columns)))
    z = np.sqrt(3 * np.square(scaled[:, None] - scaled).sum(-1))
    return x, np.linalg.cholesky((1 + z) * np.exp(-z) + 1e-9 * np.eye(len(x))) @ random.standard_normal(len(x))


def fitted(kernel, x, y, **options):
    """The posterior, and whether the fit warned."""
    import torchgrf as grf

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = grf.fit(grf.RandomField(kernel, **options), x, y)
    return posterior, any(warning.category is grf.GRFWarning for warning in caught)


def coverages(seed, likelihood, rows, columns):
    """That of new values, or of the latent field: under "auto", by default, and with the parameters' error."""
    random = np.random.default_rng([seed, rows, columns])
    x, f = latent_field(random, rows, columns)
    noisy = f + random.choice([0.1, 0.3, 0.6]) * random.standard_normal(len(f))
    y = {"gaussian": noisy, "poisson": random.poisson(np.exp(f)), "bernoulli": random.logistic(f) > 0}[likelihood]
    truth = (y if likelihood == "gaussian" else f)[rows:]

    def covered(posterior, **options):
        lower, upper = posterior.predict(x[rows:], likelihood == "gaussian", **options).interval()
        return ((lower.numpy() <= truth) & (truth <= upper.numpy())).mean()

    (chosen, _), (plain, warned) = (
        fitted(kernel, x[:rows], y[:rows], likelihood=likelihood) for kernel in ("auto", None)
    )
    return covered(chosen), covered(plain), covered(plain, parameter_uncertainty=True), warned


def log_losses(seed, name, rows):
    """Ours and SingleTaskGP's at new points, in units of the function's standard deviation."""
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
    ours = [GRFModel(fitted(kernel, x[:rows], y[:rows])[0]) for kernel in ("auto", None)]
    found = (model.posterior(x[rows:, None], observation_noise=True) for model in (*ours, peer))
    normals = (torch.distributions.Normal(each.mean.flatten(), each.variance.flatten().sqrt()) for each in found)
    return [-normal.log_prob(y[rows:]).mean().item() for normal in normals]


def means_of(function, cases, repeats):
    found = in_workers(function, [(seed, *case) for case in cases for seed in range(repeats)])
    return np.reshape(found, (len(cases), repeats, -1)).mean(1)


def print_coverages(cases, fields):
    header = ["likelihood", "values", "columns", '`"auto"`', "`RandomField()`", "with `parameter_uncertainty`"]
    rows = [
        [*case, *(f"{share:.2f}" for share in found)]
        for case, found in zip(cases, means_of(coverages, cases, fields), strict=True)
    ]
    print_table([*header, "share that warned"], rows)


def gaussian():
    print_coverages([("gaussian", rows, columns) for columns in (1, 2, 6) for rows in (10, 20, 50)], 40)


def latent():
    print_coverages([(likelihood, rows, 2) for likelihood in ("bernoulli", "poisson") for rows in (50, 200)], 20)


def warns_of_long_range(seed, nu, lengthscale, slope):
    """Whether `RandomField()` warns of 1,000 values of a Matérn field of variance 1, with a trend of this `slope`."""
    import torchgrf as grf

    x = np.random.default_rng(seed).random((1000, 2))
    truth = grf.RandomField(grf.Matern(nu, lengthscale=lengthscale, variance=1.0), "zero", grf.Nugget(0.05))
    posterior = fitted(None, x, grf.simulate(truth, x, seed=seed).numpy() + slope * x[:, 1])[0]
    return any("broad pattern" in note for note in posterior.report.notes)


def long_range():
    cases = [(1.5, 0.03, 0), (1.5, 0.1, 0), (1.5, 0.3, 0), (0.5, 0.05, 0), (0.5, 0.3, 0), (1.5, 0.03, 4)]
    rows = [
        [*case, f"{found[0]:.2f}"] for case, found in zip(cases, means_of(warns_of_long_range, cases, 50), strict=True)
    ]
    print_table(["nu", "lengthscale", "rise of a trend", "share that warned of a broad pattern"], rows)


def test_functions():
    cases = [(name, rows) for name in FUNCTIONS for rows in (10, 20, 30)]
    found = means_of(log_losses, cases, 5).reshape(len(FUNCTIONS), 3, -1).mean(1)
    rows = [
        [name, *(f"{loss:.2f}" for loss in own)]
        for name, own in zip([*FUNCTIONS, "all"], [*found, found.mean(0)], strict=True)
    ]
    print_table(["function, log loss", '`"auto"`', "`RandomField()`", "`SingleTaskGP`"], rows)


if __name__ == "__main__":
    print_header("botorch")
    for part in sys.argv[1:] or ("gaussian", "latent", "long_range", "test_functions"):
        globals()[part]()
