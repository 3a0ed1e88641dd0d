"""Examples 4.1 to 4.3 of Tzeng and Huang, on regularised spatial covariance estimation. About 4 minutes."""

import warnings

import numpy as np

from benchmarks.common import in_workers, print_header, print_table

REPLICATES, MATERN_REPLICATES = 50, 4  # The second is for Example 4.3, where the Matérn fit is slow.


def grid(count):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 2, indexing="ij"), -1).reshape(-1, 2)


def bisquares(count):
    import torchgrf as grf

    centers = np.r_[grid(4), np.array([[1, 1], [1, 5], [3, 3], [5, 1], [5, 5]]) / 6]
    return grf.BisquareBasis(centers[:count], np.r_[[0.5] * 16, [0.5**0.5] * 5][:count])


def cosines(x):
    distance = [np.linalg.norm(x - center, axis=1) for center in ([0, 1], [0.75, 0.25], [0, 0], [1, 1])]
    return np.c_[np.cos(np.pi * distance[0]), np.cos(2 * np.pi * distance[1]), distance[2] * distance[3]]


class Truth:
    """Replicates of `functions` with coefficients of covariance `matrix`, function by function, and `noise` `(p,)`."""

    def __init__(self, functions, matrix, noise, x, new, count, generator):
        eye, noise = np.eye(len(noise)), np.tile(noise, len(x))
        old, fresh = np.kron(functions(x), eye), np.kron(functions(new), eye)
        weights = generator.multivariate_normal(np.zeros(len(matrix)), matrix, count)
        y = weights @ old.T + noise**0.5 * generator.standard_normal((count, len(noise)))
        self.x, self.y, self.new, self.values = x, y.reshape(count, len(x), -1), new, weights @ fresh.T
        best = np.linalg.solve(np.eye(len(matrix)) + matrix @ (old.T / noise) @ old, matrix @ (old.T / noise) @ y.T)
        self.least_error = self.error((fresh @ best).T)

    def error(self, mean):
        """The paper's MSPE, which adds up the outputs."""
        return float(np.square(np.reshape(mean, self.values.shape) - self.values).mean() * self.y.shape[2])

    def fit(self, kernel, method, noise="nugget"):
        import torchgrf as grf

        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):  # The tables count failures.
            posterior = grf.fit(grf.RandomField(kernel, "zero", noise), self.x, self.y, method, progress=False)
        return self.error(posterior.predict(self.new).mean.numpy()), posterior.report


def univariate(count, seed):
    import torchgrf as grf

    generator = np.random.default_rng(seed)
    truth = Truth(cosines, np.diag([25.0, 9.0, 0.0]), [3.0], generator.random((50, 2)), grid(40), count, generator)
    fits = [truth.fit(grf.BasisKernel(bisquares(21)), grf.FixedRank(penalty)) for penalty in (0.0, "cv")]
    values = fits[0][1].details.eigenvalues.numpy()[:2]
    fits.append(truth.fit(grf.Matern(0.5), grf.Exact()))
    failures = sum(not report.converged for _, report in fits)
    return *values, len(fits[1][1].details.eigenvalues), *(error for error, _ in fits), truth.least_error, failures


def bivariate(count, seed):
    from scipy.linalg import block_diag

    import torchgrf as grf

    def bumps(x):
        return (1 - 4 * (x[:, None] - np.linspace(0, 1, 5)) ** 2).clip(0) ** 2

    pairs = zip((8, 10, 12, 14, 16), (17, 14, 11, 8, 5), strict=True)
    matrix = block_diag(*([[a, (a * b) ** 0.5 / 2], [(a * b) ** 0.5 / 2, b]] for a, b in pairs))
    generator = np.random.default_rng(seed)
    truth = Truth(bumps, matrix, [2.5, 3.5], np.linspace(0, 1, 10), np.linspace(0, 1, 101), count, generator)
    folds = np.r_[-1, generator.permutation(8) % 4, -1]
    fits = [
        truth.fit(grf.BasisKernel(grf.BSplineBasis(knots), 2), grf.FixedRank(penalty, folds=folds))
        for knots in ([0, 1], np.linspace(0, 1, 5))
        for penalty in (0.0, "cv")
    ]
    fits.append(truth.fit(grf.MultivariateMatern([0.5, 0.5]), grf.Exact()))
    return *(error for error, _ in fits), truth.least_error, sum(not report.converged for _, report in fits)


def single(seed):
    """The paper's M, laid out function by function. Errors are means over the outputs."""
    import torchgrf as grf

    matrix = np.diag([15.0, 0, 0, 5, 0, 18])
    matrix[0, 5] = matrix[5, 0] = 10.0
    matrix[3, 5] = matrix[5, 3] = 6.0
    truth = Truth(cosines, matrix, [2.0, 3.0], grid(48), grid(60), 1, np.random.default_rng(seed))
    bases = [bisquares(16), bisquares(21), grf.ThinPlateBasis(grid(4)), grf.ThinPlateBasis(grid(5))]
    cases = [(basis, grf.FixedRank(bin_size=size)) for basis in bases for size in (4, 9)]
    cases.append((bases[0], grf.FixedRank(bases=bases[1:], bin_size=[4, 9])))
    cases = [(grf.BasisKernel(basis, 2), method) for basis, method in cases]
    if seed < MATERN_REPLICATES:
        cases.append((grf.MultivariateMatern([0.5, 0.5]), grf.Vecchia(15, tolerance=1e-7)))
    fits = [truth.fit(*case, grf.Nugget([2.0, 3.0]).requires_grad_(False)) for case in cases]
    rows = [(error / 2, report.seconds) for error, report in fits]
    return [(truth.least_error / 2, 0.0), *rows, *[(np.nan, np.nan)] * (10 - len(rows))]


def summary(function, average):
    for count in (20, 50):
        results = np.array(in_workers(function, [(count, seed) for seed in range(REPLICATES)]))
        yield [count, *average(results[:, :-1], axis=0), int(results[:, -1].sum())]


if __name__ == "__main__":
    print_header()
    values = ["eigenvalues at zero penalty: first", "second", "rank by cross-validation"]
    errors = ["MSPE: zero penalty", "cross-validated", "exponential kernel", "true model", "not converged"]
    print_table(["Example 4.1: T", *values, *errors], list(summary(univariate, np.median)))
    splines = ["4 splines: zero penalty", "cross-validated", "7 splines: zero penalty", "cross-validated"]
    others = ["bivariate Matérn", "true model", "not converged"]
    print_table(["Example 4.2: T", *splines, *others], list(summary(bivariate, np.mean)))
    results = np.array(in_workers(single, [(seed,) for seed in range(REPLICATES)]))
    bases = "16 bisquares", "21 bisquares", "19 thin plates", "28 thin plates"
    names = [f"{basis}, bins of {size}" for basis in bases for size in (4, 9)]
    columns = np.nanmean(results[..., 0], 0), results[:MATERN_REPLICATES, :, 0].mean(0), np.nanmean(results[..., 1], 0)
    rows = list(zip(["true model", *names, "chosen by cross-validation", "bivariate Matérn"], *columns, strict=True))
    print_table(["Example 4.3", "mean MSPE", f"in the first {MATERN_REPLICATES} draws", "seconds on one thread"], rows)
