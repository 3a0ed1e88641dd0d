"""Every method at its defaults, on the same data and folds. About 4 minutes."""

import numpy as np

import torchgrf as grf
from benchmarks.common import print_header, print_table, read_table


def data_sets():
    """Each with its Matérn smoothness and its number of basis functions."""
    rng = np.random.default_rng(0)
    x = rng.random((3000, 2))
    truth = grf.RandomField(grf.Matern(1.5, lengthscale=0.05, variance=1.0), noise=grf.Nugget(0.1))
    yield "one stationary field", x, grf.simulate(truth, x, seed=0, method=grf.Exact()), 1.5, 300

    truth = grf.RandomField(grf.Matern(0.5, lengthscale=0.3, variance=1.0), noise=grf.Nugget(4.0))
    yield "a rough field under heavy noise", x, grf.simulate(truth, x, seed=0, method=grf.Exact()), 0.5, 300

    x = rng.random((300, 2))
    patterns = np.stack([np.cos(np.pi * np.linalg.norm(x - [0, 1], axis=1)), np.cos(6 * x[:, 0] * x[:, 1])])
    yield (
        "replicates of two patterns",
        x,
        rng.normal(size=(100, 2)) * [3, 2] @ patterns + rng.normal(size=(100, 300)),
        1.5,
        30,
    )

    table = read_table("heaton_satellite.csv.gz").query("split == 'train'").sample(3000, random_state=0)
    yield "satellite cells", table[["lon", "lat"]], table.temp, 0.5, 300


def main():
    print_header()
    rows = []
    for name, x, y, nu, functions in data_sets():
        methods = [grf.Exact(), grf.Vecchia(), grf.EMVecchia(), grf.Composite(), grf.SPS()]
        fields = {type(method).__name__: (grf.RandomField(grf.Matern(nu)), method) for method in methods}
        fields["FixedRank"] = grf.RandomField(grf.BasisKernel(functions)), grf.FixedRank()
        table = grf.cross_validate(fields, x, y, folds=4, progress=False)
        assert table["converged"].all(), table
        rows.append([name, *zip(table["crps"], table["seconds"], strict=True)])
    print_table(["CRPS, seconds", *(f"`{name}`" for name in fields)], rows)


if __name__ == "__main__":
    main()
