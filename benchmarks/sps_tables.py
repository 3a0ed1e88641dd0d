"""Table 2 of the SPS paper: errors beside maximum likelihood and the covariogram fit. About 10 minutes.

Like the paper it has 5 replicates. Maximum likelihood has 3 starts, where the paper has 1, 10 and 100.
"""

from functools import partial
from itertools import product

from benchmarks.common import print_header, print_table

REPLICATES = 5


def on_sphere(rng, dims):
    import numpy as np

    return np.abs(point := rng.standard_normal(dims)) / np.linalg.norm(point)


def compare(case, methods, replicates, errors, dimensions):
    """Tabulate mean errors and seconds. `case` gives a fresh field, x, y and a function from a fit to its `errors`."""
    import warnings

    import numpy as np

    import torchgrf as grf

    warnings.simplefilter("ignore", grf.GRFWarning)  # Fits that do not converge are counted below.
    for dims, sites in product(dimensions, (100, 500)):
        rows = []
        for count, (name, method) in product((1, 40), methods.items()):
            results = []
            for seed in range(replicates):
                field, x, y, judge = case(dims, sites, count, seed)
                report = grf.fit(field, x, y, method).report
                results.append([*judge(field.requires_grad_(False)), report.seconds, not report.converged])
            means = np.mean(results, 0)
            rows.append([dims, sites, count, name, *means[:-1], round(means[-1] * replicates)])
        print_table(["d", "n", "N", "method", *errors, "seconds", "not converged"], rows)


def case(dims, sites, count, seed, side=10):
    import numpy as np

    import torchgrf as grf

    rng = np.random.default_rng((dims, seed))
    ranges, x = 10 * on_sphere(rng, dims), side * rng.random((sites, dims))
    kernel = grf.SquaredExponential(lengthscale=ranges / 2**0.5, variance=1.0, metric="diagonal")
    y = grf.simulate(grf.RandomField(kernel, "zero", grf.Nugget(0.1)), x, replicates=count, seed=seed)

    def judge(field):
        # Capped at the largest possible truth, since one range that runs to infinity would hide all else.
        found = np.minimum(2**0.5 * field.kernel.lengthscale.numpy()[0], 10)
        return [np.linalg.norm(np.r_[found - ranges, field.kernel.variance - 1, field.noise.variance - 0.1])]

    return grf.RandomField(grf.SquaredExponential(metric="diagonal"), "zero"), x, y, judge


def main(dimensions=(2, 10), side=10):
    import torchgrf as grf

    print_header()
    methods = {
        "SPS": grf.SPS(500, weighted=False),
        "covariogram": grf.SPS(500, covariogram=True, weighted=False),
        "likelihood": grf.Exact(restarts=2),
    }
    compare(partial(case, side=side), methods, REPLICATES, ["error"], dimensions)


if __name__ == "__main__":
    main()
