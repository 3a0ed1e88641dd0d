"""EM-Vecchia beside GPBoost, with the smoothness estimated. About 2 minutes."""

from benchmarks.common import THREADS, print_header, print_table, timed
from benchmarks.papers.em_accuracy import NEIGHBORS, SITES, TRUTH, estimate, exact_draws


def gpboost_estimate(x, y):
    import gpboost
    import numpy as np

    options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBORS, "num_parallel_threads": THREADS}
    model = gpboost.GPModel(gp_coords=x, cov_function="matern_estimate_shape", **options)
    model.fit(y)
    nugget, variance, lengthscale, nu = np.asarray(model.get_cov_pars())[0]
    return variance, lengthscale, nu, nugget


def whole_fits(x, y):
    import torchgrf as grf

    rows = []
    for method in (grf.Vecchia(NEIGHBORS), grf.EMVecchia(NEIGHBORS)):
        estimate(x[:500], y[:500], method)  # Loads the compiled code.
        seconds, (found, _) = timed(estimate, x, y, method)
        rows.append([f"`{type(method).__name__}({NEIGHBORS})`", *found, seconds])
    seconds, found = timed(gpboost_estimate, x, y)
    rows.append(["GPBoost", *found, seconds])
    print_table([f"a fit to {SITES:,} sites", *TRUTH, "seconds", "ratio"], [[*row, seconds / row[-1]] for row in rows])


if __name__ == "__main__":
    print_header("gpboost")
    x, (y,) = exact_draws(1)
    whole_fits(x, y)
