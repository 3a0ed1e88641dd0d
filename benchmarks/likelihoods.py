"""Classes and counts beside GPBoost, a million binary sites, and simulated fields.

`real` takes about 8 minutes, `million` 5 and `simulated` 3. Name the parts or data sets to run;
without a name, `real` runs.
"""

import sys
from functools import partial

from benchmarks.common import THREADS, in_fresh_process, in_workers, print_header, print_table, read_table, timed

NEIGHBORS = 20
# The likelihood, and the columns of the coordinates, the values and the covariates.
REAL = {
    "binary_cloud": ("bernoulli", ["x", "y"], "cloud", []),
    "binary_hemlock": ("bernoulli", ["x_km", "y_km"], "present", ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"]),
    "counts_bei": ("poisson", ["x", "y"], "count", ["elev", "grad"]),
    "counts_yelloweye": ("negative_binomial", ["X", "Y"], "catch_count", ["log_depth", "log_depth_squared"]),
}
# The parameters of each likelihood, and the mean of its latent field.
SIMULATED = {
    "bernoulli": ({}, 0.0),
    "binomial": ({}, 0.0),
    "poisson": ({}, 0.5),
    "negative_binomial": ({"concentration": 2.0}, 1.5),
    "gamma": ({"concentration": 3.0}, 0.0),
    "student_t": ({"scale": 0.3, "df": 3.0}, 0.0),
}
FIELDS = 10


def split(name, test):
    """The coordinates, values, covariates and offset of the training or the test rows."""
    import numpy as np

    _, coordinates, values, covariates = REAL[name]
    table = read_table(f"{name}.csv.gz")
    offset = np.log(table.hook_count.to_numpy()) if "hook_count" in table else None
    if "depth" in table:
        table["log_depth"] = np.log(table.depth / 100)
        table["log_depth_squared"] = table.log_depth**2
    rows = (table.test == test).to_numpy()
    x, y, columns = (table[names].to_numpy(float)[rows] for names in (coordinates, values, covariates))
    return x, y, columns if covariates else None, None if offset is None else offset[rows]


def our_job(name):
    import torchgrf as grf

    def job(step):
        (x, y, columns, offset), (new, _, new_columns, new_offset) = (
            [None if part is None else part[::step] for part in rows] for rows in data
        )
        field = grf.RandomField(grf.Matern(0.5), likelihood=REAL[name][0])
        posterior = grf.fit(field, x, y, grf.VariationalVecchia(NEIGHBORS), covariates=columns, offset=offset)
        found = posterior.predict(new, covariates=new_columns, offset=new_offset)
        return found.mean.numpy(), found.variance.numpy(), [p.exp().item() for p in field.likelihood.parameters()]

    data = split(name, 0), split(name, 1)
    job(len(data[0][0]) // 600)  # Loads the compiled code.
    return timed(job, 1)


def gpboost_job(name):
    import gpboost
    import numpy as np

    def design(x, columns):
        return np.ones((len(x), 1)) if columns is None else np.c_[np.ones(len(x)), columns]

    def job():
        likelihood = REAL[name][0].replace("bernoulli", "bernoulli_logit")
        options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBORS, "num_parallel_threads": THREADS}
        model = gpboost.GPModel(likelihood, gp_coords=x, cov_function="matern", cov_fct_shape=0.5, **options)
        model.fit(y, X=design(x, columns), offset=offset)
        found = model.predict(
            gp_coords_pred=new, X_pred=design(new, new_columns), predict_var=True, predict_response=False, offset=offset
        )
        own = model.get_aux_pars(format_pandas=False)
        return found["mu"] + (0 if offset is None else new_offset), found["var"], [] if own is None else list(own)

    (x, y, columns, offset), (new, _, new_columns, new_offset) = split(name, 0), split(name, 1)
    return timed(job)


def log_loss(name, mean, variance, own):
    """From either library's latent moments and parameters, by SciPy's distributions and a fine grid."""
    import numpy as np
    from scipy import special, stats

    y, nodes = split(name, 1)[1][:, None], np.linspace(-8, 8, 801)
    f = mean[:, None] + np.sqrt(variance)[:, None] * nodes
    if REAL[name][0] == "bernoulli":
        logs = special.log_expit((2 * y - 1) * f)
    elif REAL[name][0] == "poisson":
        logs = stats.poisson.logpmf(y, np.exp(f))
    else:
        logs = stats.nbinom.logpmf(y, own[0], own[0] / (own[0] + np.exp(f)))
    return -special.logsumexp(logs + special.log_softmax(-(nodes**2) / 2), axis=1).mean()


def real(names=tuple(REAL)):
    rows = []
    for name in names:
        (seconds, ours), (peer_seconds, theirs) = (in_fresh_process(job, name)[0] for job in (our_job, gpboost_job))
        losses = (f"{log_loss(name, *found):.4f}" for found in (ours, theirs))
        rows.append([f"`{name}`", f"`{REAL[name][0]}`", seconds, peer_seconds, peer_seconds / seconds, *losses])
    print_table(["data", "likelihood", "seconds: ours", "GPBoost's", "ratio", "test log loss: ours", "GPBoost's"], rows)


def million_values():
    import numpy as np

    import torchgrf as grf

    x = np.random.default_rng(0).random((1_000_000, 2))
    field = grf.RandomField(grf.Matern(0.5, lengthscale=0.02, variance=2.0), "zero", likelihood="bernoulli")
    return x, grf.simulate(field, x, seed=0).numpy()


def million_job(x, y):
    import torchgrf as grf

    def job(step):
        posterior = grf.fit(grf.RandomField(grf.Matern(0.5), likelihood="bernoulli"), x[::step], y[::step])
        posterior.predict(x[:10_000] + 1e-4, noise=True)
        return posterior.field.kernel.variance.item(), posterior.field.kernel.lengthscale.item()

    job(500)
    return timed(job, 1)


def million():
    (seconds, estimates), memory = in_fresh_process(million_job, *in_fresh_process(million_values)[0])
    header = ["binary sites", "seconds", "peak GB", "variance (2)", "lengthscale (0.02)"]
    print_table(header, [["1,000,000", seconds, memory, *estimates]])


def _latent(seed):
    import numpy as np

    import torchgrf as grf

    x = np.random.default_rng(seed).random((3000, 2))
    field = grf.RandomField(grf.Matern(1.5, lengthscale=0.1, variance=1.0), "zero", None)
    return x, grf.simulate(field, x, seed=seed, method=grf.Exact()).numpy()


def coverage(name, seed):
    """Of 95% intervals: for the latent field at 1,000 new sites, and for a covariate's coefficient."""
    import numpy as np

    import torchgrf as grf

    (x, f), (parameters, level) = _latent(seed), SIMULATED[name]
    covariate = np.random.default_rng((seed, 1)).standard_normal(len(x))
    f, trials = f + level + 0.5 * covariate, 5 if name == "binomial" else None
    truth = grf.RandomField(grf.Matern(variance=1e-12, lengthscale=1.0), "zero", likelihood=name)
    for key, value in parameters.items():
        setattr(truth.likelihood, key, value)
    y = grf.simulate(truth, x[:2000], seed=1000 + seed, offset=f[:2000], trials=trials)
    posterior = grf.fit(grf.RandomField(likelihood=name), x[:2000], y, covariates=covariate[:2000], trials=trials)
    error = (posterior.field.covariate_coefficients - 0.5) / posterior.standard_errors()["covariate_coefficients"]
    found = grf.scores(posterior.predict(x[2000:], covariates=covariate[2000:]), f[2000:])
    return found["coverage"], error.item(), posterior.report.sampling_error


def outliers(seed):
    """The RMSE of the field after a Gaussian and a Student t fit, when 5% of the values are off by 3 to 10."""
    import numpy as np

    import torchgrf as grf

    (x, f), generator = _latent(seed), np.random.default_rng((seed, 2))
    gross = (generator.random(2000) < 0.05) * generator.choice([-1, 1], 2000) * generator.uniform(3, 10, 2000)
    y = f[:2000] + 0.1 * generator.standard_normal(2000) + gross
    fits = (grf.fit(grf.RandomField(likelihood=name), x[:2000], y) for name in ("gaussian", "student_t"))
    return [grf.scores(posterior.predict(x[2000:]), f[2000:])["rmse"] for posterior in fits]


def simulated():
    import numpy as np

    rows = []
    for name in SIMULATED:
        covered, errors, sampling = np.array(in_workers(coverage, [(name, seed) for seed in range(FIELDS)])).T
        spread = f"{covered.min():.3f} to {covered.max():.3f}"
        rows.append([f"`{name}`", covered.mean(), spread, np.sqrt(np.mean(errors**2)), f"{sampling.max():.2%}"])
    print_table(["likelihood", "mean coverage", "by field", "coefficient", "largest Monte Carlo error"], rows)
    gaussian, student = np.array(in_workers(outliers, [(seed,) for seed in range(FIELDS)])).T
    row = [gaussian.mean(), student.mean(), (student / gaussian).max()]
    print_table(["RMSE of the field: Gaussian fit", "Student t fit", "largest ratio in a field"], [row])


if __name__ == "__main__":
    print_header("gpboost")
    for part in sys.argv[1:] or ["real"]:
        parts = {name: partial(real, [name]) for name in REAL}
        {**parts, "real": real, "million": million, "simulated": simulated}[part]()
