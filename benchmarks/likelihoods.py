"""Classes and counts beside GPBoost, in about 8 minutes. The part `groups` has random intercepts."""

from benchmarks.common import THREADS, in_fresh_process, print_header, print_table, read_table, run_parts, timed

NEIGHBORS = 20
# The likelihood, and the columns of the coordinates, the values and the covariates.
REAL = {
    "binary_cloud": ("bernoulli", ["x", "y"], "cloud", []),
    "binary_hemlock": ("bernoulli", ["x_km", "y_km"], "present", ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"]),
    "counts_bei": ("poisson", ["x", "y"], "count", ["elev", "grad"]),
    "counts_yelloweye": ("negative_binomial", ["X", "Y"], "catch_count", ["log_depth", "log_depth_squared"]),
}
SCHOOLS, PUPILS = ["primary", "second"], ["verbal", "female", "social"]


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


def real():
    rows = []
    for name in REAL:
        (seconds, ours), (peer_seconds, theirs) = (in_fresh_process(job, name)[0] for job in (our_job, gpboost_job))
        losses = (f"{log_loss(name, *found):.4f}" for found in (ours, theirs))
        rows.append([f"`{name}`", f"`{REAL[name][0]}`", seconds, peer_seconds, peer_seconds / seconds, *losses])
    print_table(["data", "likelihood", "seconds: ours", "GPBoost's", "ratio", "test log loss: ours", "GPBoost's"], rows)


def groups():
    """The attainment of pupils in crossed schools, with no field."""
    import gpboost
    import numpy as np

    import torchgrf as grf

    table = read_table("groups_scotssec.csv.gz")
    train, test = (table[table["test"] == flag] for flag in (0, 1))

    def ours():
        field = grf.RandomField()
        extras = {"covariates": train[PUPILS], "groups": train[SCHOOLS]}
        posterior = grf.fit(field, np.zeros(len(train)), train["attain"], **extras)
        means = posterior.predict_mean(np.zeros(len(test)), covariates=test[PUPILS], groups=test[SCHOOLS])
        return field.group_variance.tolist(), means.numpy()

    def theirs():
        old, new = (np.column_stack([np.ones(len(part)), part[PUPILS]]) for part in (train, test))
        model = gpboost.GPModel(group_data=train[SCHOOLS], matrix_inversion_method="cholesky").fit(train["attain"], old)
        means = model.predict(group_data_pred=test[SCHOOLS], X_pred=new)["mu"]
        return model.get_cov_pars(std_err=False, format_pandas=False).ravel()[1:].tolist(), means

    ours()  # It compiles.
    rows = []
    for name, job in {"torchgrf": ours, "GPBoost": theirs}.items():
        seconds, (variances, means) = timed(job)
        error = np.sqrt(np.mean(np.square(means - test["attain"])))
        rows.append([name, *(f"{value:.3f}" for value in (*variances, error)), seconds])
    print_table(["library", "variance: primary", "secondary", "test RMSE", "seconds"], rows)


if __name__ == "__main__":
    print_header("gpboost")
    run_parts(real, groups)
