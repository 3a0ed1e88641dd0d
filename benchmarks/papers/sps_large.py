"""Table 3 of the SPS paper: one draw of a squared exponential field, in spatial and random blocks. About 12 minutes.

The paper has five draws.
"""

from itertools import product

from benchmarks.common import in_fresh_process, print_header, print_table

TRUTH = {"range": 4.0, "variance": 8.0, "nugget": 4.0}  # The range is sqrt(2) lengthscales.
PLAIN = "Exact", "Vecchia"


def draw(sites, seed):
    """On [0, 100]^2, as white noise on a fine grid smoothed by a Gaussian. That is exact to rounding at any size."""
    import numpy as np

    rng, width = np.random.default_rng(seed), TRUTH["range"]
    x, grid = 100 * rng.random((sites, 2)), np.arange(-4 * width, 100 + 4 * width, width / 4)
    east, north = (np.exp(-2 * ((x[:, [axis]] - grid) / width) ** 2) for axis in range(2))
    signal = (east @ rng.standard_normal((len(grid), len(grid))) * north).sum(1)
    signal /= np.linalg.norm(east, axis=1) * np.linalg.norm(north, axis=1)
    return x, TRUTH["variance"] ** 0.5 * signal + TRUTH["nugget"] ** 0.5 * rng.standard_normal(sites)


def estimates(sites, replicates, name, settings):
    import warnings

    import torchgrf as grf

    warnings.simplefilter("ignore", grf.GRFWarning)  # They are counted below.
    rows = []
    for seed in range(replicates):
        field = grf.RandomField(grf.SquaredExponential(), "zero")
        report = grf.fit(field, *draw(sites, seed), getattr(grf, name)(**settings)).report
        found = 2**0.5 * field.kernel.lengthscale, field.kernel.variance, field.noise.variance
        rows.append([*(value.item() for value in found), report.seconds, not report.converged or bool(report.notes)])
    return rows


def table(sites, replicates, size, kinds):
    import numpy as np

    rows, methods = [], {f"`{kind}()`": (kind, {}) for kind in kinds if kind in PLAIN}
    for partition, kind in product(("spatial", "random"), [kind for kind in kinds if kind not in PLAIN]):
        settings = {"block_size": size, "partition": partition, "covariogram": kind == "covariogram", "weighted": False}
        methods[f"{kind}, {partition} blocks"] = "SPS", settings
    for label, method in methods.items():
        found, memory = in_fresh_process(estimates, sites, replicates, *method)
        means, spreads = np.mean(found, 0), np.std(found, 0)
        cells = [f"{means[k]:.2f}" + f" ({spreads[k]:.2f})" * (replicates > 1) for k in range(3)]
        rows.append([label, *cells, means[3], memory, round(means[4] * replicates)])
    title = f"{sites:,} sites, blocks of {size}, " + (f"{replicates} draws" if replicates > 1 else "one draw")
    print_table([title, *TRUTH, "seconds", "peak GB", "fits that warned"], rows)


def main():
    print_header()
    table(64_000, 1, 200, ["Vecchia", "SPS", "covariogram"])


if __name__ == "__main__":
    main()
