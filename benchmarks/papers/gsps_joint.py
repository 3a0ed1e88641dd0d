"""Tables 3 and 4 of the GSPS paper: one joint fit beside a separate fit of each output. About 3 minutes.

It has 3 replicates (the paper has 10), and leaves out ten dimensions and N = 10. The data are those of `gsps_tables`.
Tables 5 and 6 are of measurements that the paper does not supply.
"""

import warnings
from itertools import product

import numpy as np

from benchmarks.common import in_workers, print_header, print_table
from benchmarks.papers.gsps_tables import case

REPLICATES, NEW, NOISE = 3, 300, 1e-6
DESIGNS = list(product((2, 5), (2, 5), (100, 400), (1, 40)))


def run(outputs, dims, sites, count, seed):
    """The mean squared prediction error of the joint fit, and of the separate ones."""
    import torchgrf as grf

    field, x, y, _ = case(dims, sites + NEW, count, seed, outputs, noise=NOISE)

    def error(own, values, method):
        posterior = grf.fit(own, x[:sites], values[:, :sites], method)
        return np.square(posterior.predict(x[sites:]).mean.numpy() - values[:, sites:]).mean()

    def single():
        return grf.RandomField(
            grf.SquaredExponential(metric="diagonal"), "zero", grf.Nugget(NOISE).requires_grad_(False)
        )

    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        separate = [error(single(), y[..., output], grf.SPS(starts=1)) for output in range(outputs)]
        return error(field, y, grf.GSPS(starts=1, reduced=True)), np.mean(separate)


if __name__ == "__main__":
    print_header()
    results = in_workers(run, [(*design, seed) for design in DESIGNS for seed in range(REPLICATES)])
    means = np.reshape(results, (-1, 2, REPLICATES, 2)).mean(2)
    rows = [[*design[:3], *cells.ravel()] for design, cells in zip(DESIGNS[::2], means, strict=True)]
    print_table(["outputs", "dimensions", "n", "N = 1: joint", "separate", "N = 40: joint", "separate"], rows)
