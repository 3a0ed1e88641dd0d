"""How far `fit` with no method is from exact kriging at its own parameters, on awkward designs. About 4 minutes."""

import math
import warnings

from benchmarks.common import print_header, print_table, timed

VALUES, NEW = 3500, 500


def designs():
    """Each design's sites, the smoothness of its field, the lengthscale and the noise variance."""
    import numpy as np

    random = np.random.default_rng(0)
    stations = np.repeat(random.random((40, 2)), math.ceil(VALUES / 40), axis=0)[:VALUES]
    lines = np.c_[random.random(VALUES), (np.arange(VALUES) % 6 + 0.5) / 6]
    headings = random.uniform(0, 2 * np.pi, (7, 1)) + 0.1 * random.standard_normal((7, VALUES // 7)).cumsum(1)
    walks = random.random((7, 1, 2)) + 0.003 * np.stack([np.cos(headings), np.sin(headings)], -1).cumsum(1)
    tracks = np.abs((walks.reshape(-1, 2) + 1) % 2 - 1)  # They turn back at the edges of the square.
    turn = np.linspace(0, 1, VALUES)
    spiral = 0.5 + 0.5 * turn[:, None] * np.c_[np.cos(8 * np.pi * turn), np.sin(8 * np.pi * turn)]
    return {
        "squared exponential, 1-D, noisy": (random.random((VALUES, 1)), math.inf, 0.1, 0.25),
        "40 stations": (stations, 1.5, 0.2, 0.25),
        "the same, nearly repeated": (stations + 1e-4 * random.standard_normal(stations.shape), 1.5, 0.2, 0.25),
        "six survey lines": (lines, 1.5, 0.2, 0.05),
        "seven tracks": (tracks, 1.5, 0.2, 0.05),
        "a spiral": (spiral, 1.5, 0.2, 0.05),
        "nu = 2.5, noisy": (random.random((VALUES, 2)), 2.5, 0.2, 0.25),
        "nu = 0.5": (random.random((VALUES, 2)), 0.5, 0.2, 0.05),
        "nu = 2.5, eight dimensions": (random.random((VALUES, 8)), 2.5, 1.5, 0.01),
    }


def compared(x, y, new, nu, method):
    """The fit's report, its seconds, and how far its means and deviations are from exact ones."""
    import torchgrf as grf

    field = grf.RandomField(kernel(nu))
    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        seconds, posterior = timed(grf.fit, field, x, y, method)
    found, exact = posterior.predict(new), grf.condition(field, x, y, grf.Exact()).predict(new)
    mean = ((found.mean - exact.mean) / exact.stddev).square().mean().sqrt().item()
    return posterior.report, seconds, mean, (found.stddev / exact.stddev - 1).abs().max().item()


def kernel(nu, **parameters):
    import torchgrf as grf

    return grf.SquaredExponential(**parameters) if math.isinf(nu) else grf.Matern(nu, **parameters)


def main():
    import numpy as np

    import torchgrf as grf

    print_header()
    rows = []
    for name, (x, nu, lengthscale, noise) in designs().items():
        truth = grf.RandomField(kernel(nu, lengthscale=lengthscale, variance=1.0), "zero", grf.Nugget(noise))
        y, new = grf.simulate(truth, x, method=grf.Exact(), seed=0), np.random.default_rng(1).random((NEW, x.shape[1]))
        plain, _, plain_mean, _ = compared(x, y, new, nu, grf.Vecchia())
        report, seconds, mean, deviation = compared(x, y, new, nu, None)
        distances = (
            f"{plain_mean:.2f} ({plain.approximation_error:.2f})",
            f"{mean:.2f} ({report.approximation_error:.2f})",
        )
        rows.append([name, *distances, report.method.inducing, f"{deviation:.1%}", seconds])
    header = ["distance: `Vecchia()`", "no method", "inducing points", "largest error of a standard deviation"]
    print_table(["design", *header, "seconds"], rows)


if __name__ == "__main__":
    main()
