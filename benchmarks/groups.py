"""Random intercepts beside GPBoost: on pupils in crossed schools, and with a field on 20,000 rows. About 5 minutes."""

import signal
from concurrent.futures.process import BrokenProcessPool

import numpy as np

import torchgrf as grf
from benchmarks.common import in_fresh_process, print_header, print_table, read_table, timed

ROWS, NEW = 20_000, 2000
LABELS, VARIANCES = (200, 3000), (0.3, 0.1)
# GPBoost's default solver is random, and with a field on 1,000 rows it was no quicker.
DIRECT = {"matrix_inversion_method": "cholesky"}
LIMIT = 120  # Seconds
SCHOOLS, PUPILS = ["primary", "second"], ["verbal", "female", "social"]


def schools():
    import gpboost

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
        model = gpboost.GPModel(group_data=train[SCHOOLS], **DIRECT).fit(train["attain"], old)
        means = model.predict(group_data_pred=test[SCHOOLS], X_pred=new)["mu"]
        return model.get_cov_pars(std_err=False, format_pandas=False).ravel()[1:].tolist(), means

    ours()  # It compiles.
    for name, job in {"torchgrf": ours, "GPBoost": theirs}.items():
        seconds, (variances, means) = timed(job)
        yield [name, *(f"{value:.3f}" for value in (*variances, rmse(means, test["attain"]))), seconds]


def rmse(means, truth):
    return float(np.sqrt(np.mean(np.square(means - truth))))


def simulated(likelihood):
    """The locations, the groups and the values, and the latent values of the rows that are held out."""
    random = np.random.default_rng(0)
    x, groups = random.random((ROWS + NEW, 2)), random.integers(LABELS, size=(ROWS + NEW, 2))
    latent = grf.simulate(grf.RandomField(grf.Matern(lengthscale=0.1, variance=1.0), "zero", None), x, seed=0).numpy()
    for column, count, variance in zip(groups.T, LABELS, VARIANCES, strict=True):
        latent = latent + random.normal(0, variance**0.5, count)[column]
    y = random.normal(latent, 0.5) if likelihood == "gaussian" else random.poisson(np.exp(latent))
    return x, groups, y[:ROWS].astype(float), latent[ROWS:]


def our_job(likelihood, with_groups):
    x, groups, y, truth = simulated(likelihood)

    def run(rows):
        field = grf.RandomField(grf.Matern(), likelihood=likelihood)
        old, new = (groups[:rows], groups[ROWS:]) if with_groups else (None, None)
        means = grf.fit(field, x[:rows], y[:rows], groups=old).predict(x[ROWS:], groups=new).mean.numpy()
        return tuple(field.group_variance.tolist()) if with_groups else "", rmse(means, truth)

    run(ROWS)  # It compiles.
    return timed(run, ROWS)


def gpboost_job(likelihood):
    import gpboost

    x, groups, y, truth = simulated(likelihood)

    signal.alarm(LIMIT)  # It ends the process.

    def run():
        field = {"gp_coords": x[:ROWS], "cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
        model = gpboost.GPModel(likelihood, group_data=groups[:ROWS], num_neighbors=20, **field, **DIRECT)
        model.fit(y, np.ones((ROWS, 1)))
        new = {"group_data_pred": groups[ROWS:], "gp_coords_pred": x[ROWS:], "X_pred": np.ones((NEW, 1))}
        means = model.predict(**new, predict_response=False)["mu"]
        return tuple(model.get_cov_pars(std_err=False, format_pandas=False).ravel()[-4:-2].tolist()), rmse(means, truth)

    return timed(run)


def with_a_field():
    for likelihood in ("gaussian", "poisson"):
        jobs = {"without groups": (our_job, likelihood, False), "with groups": (our_job, likelihood, True)}
        for name, job in (jobs | {"GPBoost": (gpboost_job, likelihood)}).items():
            try:
                (seconds, found), memory = in_fresh_process(*job)
                yield [likelihood, name, *found, seconds, memory]
            except BrokenProcessPool:
                yield [likelihood, name, "", "", f"stopped after {LIMIT}", ""]


def main():
    print_header("gpboost")
    print_table(["library", "variance: primary", "secondary", "test RMSE", "seconds"], list(schools()))
    print_table(
        ["likelihood", "fit", "variances", "RMSE of the latent mean", "seconds", "peak GB"], list(with_a_field())
    )


if __name__ == "__main__":
    main()
