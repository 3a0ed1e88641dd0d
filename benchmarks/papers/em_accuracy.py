"""Geoga and Stein's simulation and their prediction experiment: EM-Vecchia beside plain Vecchia. About 5 minutes.

The ten replicates (the paper has 50) are exact draws at shared sites. Estimates are judged by Vecchia's likelihood
with 100 neighbours, which stands in for the exact one.
"""

import warnings

from benchmarks.common import in_workers, print_header, print_table

SITES, REPLICATES, NEIGHBORS = 15_000, 10, 10
NEAREST = 2000  # Values from which the centre is predicted. The paper takes 5,000.
TRUTH = {"variance": 10.0, "lengthscale": 0.025, "nu": 2.25, "nugget": 0.25}
PAPER = {**TRUTH, "lengthscale": 0.053}  # Its range of 0.025, for a Matérn without the factor sqrt(2 nu).


def exact_factor(x, variance, lengthscale, nu, nugget):
    """The dense Cholesky factor, from SciPy's Bessel function interpolated on a grid of 2^20 distances."""
    import numpy as np
    from scipy import linalg, special
    from scipy.spatial.distance import cdist

    spacing = 1.5 / 2**20
    z = np.sqrt(2 * nu) / lengthscale * spacing * np.arange(1, 2**20)
    grid = variance * np.r_[1.0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)]
    grid[grid < 1e-30] = 0.0  # Subnormal products would slow the factorisation.
    slopes, matrix = np.diff(grid), np.zeros((len(x), len(x)))
    for row in range(0, len(x), 16):
        steps = cdist(x[row : row + 16], x[row:]) / spacing
        whole = steps.astype(np.intp)
        matrix[row : row + 16, row:] = grid[whole] + (steps - whole) * slopes[whole]
    matrix.flat[:: len(x) + 1] += nugget
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def exact_draws(replicates, sites=SITES, truth=TRUTH):
    import numpy as np

    rng = np.random.default_rng(0)
    x = rng.random((sites, 2))
    return x, rng.standard_normal((replicates, sites)) @ exact_factor(x, **truth).T


def estimate(x, y, method):
    """The four parameters, from starting values that the data give, and the report."""
    import torchgrf as grf

    field = grf.RandomField(grf.Matern(learn_nu=True), mean="zero")
    report = grf.fit(field, x, y, method).report
    kernel = field.kernel
    return [value.item() for value in (kernel.variance, kernel.lengthscale, kernel.nu, field.noise.variance)], report


def methods():
    import torchgrf as grf

    return {
        "Vecchia()": grf.Vecchia(),
        "EMVecchia()": grf.EMVecchia(),
        "Vecchia(10)": grf.Vecchia(NEIGHBORS),
        "EMVecchia(10)": grf.EMVecchia(NEIGHBORS),
        "EMVecchia(10, step_tolerance=0.01)": grf.EMVecchia(NEIGHBORS, step_tolerance=0.01),
    }


def judged(x, y, truth):
    """For each method: the estimates, their log-likelihood, their error at the centre, the coverage and the seconds."""
    import numpy as np
    import torch

    import torchgrf as grf

    def field(variance, lengthscale, nu, nugget):
        return grf.RandomField(grf.Matern(nu, lengthscale=lengthscale, variance=variance), "zero", grf.Nugget(nugget))

    near = np.argsort(np.linalg.norm(x - 0.5, axis=1))[:NEAREST]

    def center(values):
        return grf.condition(field(*values), x[near], y[near], grf.Exact()).predict([[0.5, 0.5]]).mean.item()

    rows, best = [], center(truth.values())
    for method in methods().values():
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning), torch.no_grad():
            posterior = grf.fit(grf.RandomField(grf.Matern(learn_nu=True), mean="zero"), x, y, method)
            intervals, kernel = posterior.confidence_intervals(), posterior.field.kernel
            found = [
                value.item()
                for value in (kernel.variance, kernel.lengthscale, kernel.nu, posterior.field.noise.variance)
            ]
            names = "kernel.variance", "kernel.lengthscale", "kernel.nu", "noise.variance"
            covered = [
                bool(intervals[name][0] <= value <= intervals[name][1])
                for name, value in zip(names, truth.values(), strict=True)
            ]
            likelihood = -grf.Vecchia(100).loss(field(*found), x)(y).item()
        rows.append([*found, likelihood, abs(center(found) - best), np.mean(covered), posterior.report.seconds])
    return rows


def compare(sites, truth):
    import numpy as np

    x, draws = exact_draws(REPLICATES, sites, truth)
    results = np.array(in_workers(judged, [(x, y, truth) for y in draws])).transpose(1, 0, 2)
    rows = [["the truth", *(f"{value:g}" for value in truth.values()), *[""] * 4]]
    for name, found in zip(methods(), results, strict=True):
        values = np.c_[found[:, :4], found[:, 4] - results[0, :, 4]]
        means, errors = values.mean(0), values.std(0, ddof=1) / np.sqrt(REPLICATES)
        cells = [f"{mean:.3g} ({error:.1g})" for mean, error in zip(means, errors, strict=True)]
        rows.append([f"`{name}`", *cells, *found[:, 5:7].mean(0), np.median(found[:, 7])])
    judges = ["gain", "error", "coverage", "seconds on one thread"]
    print_table([f"{sites:,} sites", *truth, *judges], rows)


def main():
    print_header()
    compare(SITES, PAPER)


if __name__ == "__main__":
    main()
