"""Table 2 of the SPS paper: errors beside maximum likelihood and the covariogram fit. About 12 minutes.

Like the paper it has 5 replicates. Maximum likelihood has 3 starts, where the paper has 1, 10 and 100.
"""

from itertools import product

from benchmarks.common import in_workers, print_header, print_table

REPLICATES = 5
# The dimensions and the side. In the paper's ten-dimensional cube of side 10, the sites are all but uncorrelated.
CUBES = (2, 10), (10, 10), (10, 3)


def on_sphere(rng, dims):
    import numpy as np

    return np.abs(point := rng.standard_normal(dims)) / np.linalg.norm(point)


def fitted(case, method, dims, sites, count, seed, side):
    """The errors of one fit, and whether it failed to converge."""
    import warnings

    import torchgrf as grf

    field, x, y, judge = case(dims, sites, count, seed, side=side)
    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        report = grf.fit(field, x, y, method).report
    return *judge(field.requires_grad_(False)), not report.converged


def compare(case, methods, replicates, errors):
    """Tabulate mean errors. `case` gives a fresh field, x, y and a function from a fit to its `errors`."""
    import numpy as np

    designs = list(product(CUBES, (100, 500)))
    runs = [
        (case, method, dims, sites, count, seed, side)
        for ((dims, side), sites), method, count, seed in product(designs, methods.values(), (1, 40), range(replicates))
    ]
    results = np.reshape(in_workers(fitted, runs), (len(designs), len(methods), 2, replicates, -1))
    rows = []
    for ((dims, side), sites), found in zip(designs, results, strict=True):
        cells = [tuple(pair) for error in range(len(errors)) for pair in found[..., error].mean(2)]
        rows.append([dims, side, sites, *cells, round(found[..., -1].sum())])
    columns = [f"{error}: {name}" for error, name in product(errors, methods)]
    print_table(["dimensions", "side", "n", *columns, "fits not converged"], rows)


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


def main():
    import torchgrf as grf

    print_header()
    methods = {
        "SPS": grf.SPS(500, weighted=False),
        "covariogram": grf.SPS(500, covariogram=True, weighted=False),
        "likelihood": grf.Exact(restarts=2),
    }
    compare(case, methods, REPLICATES, ["error"])


if __name__ == "__main__":
    main()
