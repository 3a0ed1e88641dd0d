"""Geoga and Stein's simulation: EM-Vecchia beside plain Vecchia, judged by the exact likelihood. About 13 minutes.

The ten replicates (the paper has 50) share their sites, which saves nine dense factorisations. A second, smaller
simulation has a rougher field and more noise.
"""

from benchmarks.common import print_header, print_table

SITES, REPLICATES, NEIGHBORS = 15_000, 10, 10
TRUTH = {"variance": 10.0, "lengthscale": 0.025, "nu": 2.25, "nugget": 0.25}
ROUGH = {"variance": 10.0, "lengthscale": 0.2, "nu": 1.0, "nugget": 2.0}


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


def exact_nll(x, y, parameters):
    import numpy as np
    from scipy import linalg

    factor = exact_factor(x, *parameters)
    white = linalg.solve_triangular(factor, y, lower=True, check_finite=False)
    return np.log(factor.diagonal()).sum() + (white @ white + len(y) * np.log(2 * np.pi)) / 2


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


def compare(sites, truth):
    import numpy as np

    import torchgrf as grf

    x, draws = exact_draws(REPLICATES, sites, truth)
    rows, likelihoods = [[f"truth, {sites:,} sites", *truth.values(), *[""] * 5]], []
    for method in (grf.Vecchia(NEIGHBORS), grf.EMVecchia(NEIGHBORS), grf.EMVecchia(3 * NEIGHBORS)):
        estimate(x[:500], draws[0, :500], method)  # Loads the compiled code.
        estimates, reports = zip(*(estimate(x, y, method) for y in draws), strict=True)
        means, errors = np.mean(estimates, 0), np.std(estimates, 0, ddof=1) / np.sqrt(REPLICATES)
        worst = np.max(np.abs(means - list(truth.values())) / errors)
        cells = [f"{mean:.4g} ({error:.2g})" for mean, error in zip(means, errors, strict=True)]
        likelihoods.append([exact_nll(x, y, found) for y, found in zip(draws, estimates, strict=True)])
        gains = np.subtract(likelihoods[0], likelihoods[-1])
        noted = sum(any("Raise neighbors" in note for note in report.notes) for report in reports)
        seconds = np.median([report.seconds for report in reports])
        rows.append([repr(method), *cells, worst, np.sum(gains > 0), gains.mean(), noted, seconds])
    judged = ["largest bias in standard errors", "wins over plain", "mean gain", "asked for more neighbours", "seconds"]
    print_table(["mean (standard error)", *truth, *judged], rows)


def main():
    print_header()
    compare(5000, ROUGH)
    compare(SITES, TRUTH)


if __name__ == "__main__":
    main()
