"""The coverage and the error of SPS, GSPS and fixed rank at their defaults, on ten fields each. About 3 minutes."""

import warnings

import numpy as np

from benchmarks.common import in_workers, print_header, print_table, timed

SITES, NEW, FIELDS = 3000, 3000, 10
CASES = {
    "`SPS()`": {},
    "`SPS()`, 5 replicates with 20% gaps": {"replicates": 5, "gaps": 0.2},
    "`GSPS()`, two outputs": {"outputs": 2},
    "`GSPS()`, two outputs with 30% gaps": {"outputs": 2, "gaps": 0.3},
    "`FixedRank()`, 300 functions": {"functions": 300},
}


def run(seed, replicates=None, gaps=0.0, outputs=1, functions=None):
    """The least and the most coverage among the outputs, and the RMSE over that of `Vecchia()`."""
    import torchgrf as grf

    def kernel(**values):
        if outputs == 1:
            return grf.Matern(**values, **({"variance": 1.0} if values else {}))
        return grf.Separable(grf.Matern(**values), 2, output_covariance=[[1, 1.5], [1.5, 4]] if values else None)

    generator = np.random.default_rng(seed)
    x, truth = (
        generator.random((SITES + NEW, 2)),
        grf.RandomField(kernel(lengthscale=0.05 + 0.01 * seed), noise=grf.Nugget(0.1)),
    )
    y = grf.simulate(truth, x, replicates=replicates or 1, seed=seed).numpy().reshape(-1, len(x), outputs)
    training = np.where(generator.random(y[:, :SITES].shape) < gaps, np.nan, y[:, :SITES])
    own = (
        (grf.BasisKernel(functions), grf.FixedRank())
        if functions
        else (kernel(), grf.GSPS() if outputs > 1 else grf.SPS())
    )
    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        found, peer = (
            grf.fit(grf.RandomField(k), x[:SITES], training, m).predict(x[SITES:], True)
            for k, m in (own, (kernel(), grf.Vecchia()))
        )
    lower, upper = (end.numpy() for end in found.interval())
    covered = ((lower <= y[:, SITES:]) & (y[:, SITES:] <= upper)).mean((0, 1))
    return (
        covered.min(),
        covered.max(),
        grf.scores(found, y[:, SITES:])["rmse"] / grf.scores(peer, y[:, SITES:])["rmse"],
    )


def run_case(name, seed):
    return run(seed, **CASES[name])


def speed():
    import torchgrf as grf

    rows = []
    for sites in (200, SITES, 64_000):
        x = np.random.default_rng(0).random((sites, 2))
        y = grf.simulate(grf.RandomField(grf.Matern(lengthscale=0.05, variance=1.0), noise=grf.Nugget(0.1)), x, seed=0)
        methods = [grf.SPS(), grf.Vecchia(), *[grf.SPS(weighted=False)] * (sites <= SITES)]
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
            times = [timed(grf.fit, grf.RandomField(grf.Matern()), x, y, method)[0] for method in methods]
        rows.append([f"{sites:,} sites", *times, *[""] * (3 - len(times))])
    print_table(["seconds to fit", "`SPS()`", "`Vecchia()`", "`SPS(weighted=False)`"], rows[1:])  # The first warms up.


if __name__ == "__main__":
    print_header()
    results = np.reshape(
        in_workers(run_case, [(name, seed) for name in CASES for seed in range(FIELDS)]), (-1, FIELDS, 3)
    )
    table = [
        [name, r[:, 0].min(), r[:, 1].max(), f"{r[:, 2].max():.3f}"] for name, r in zip(CASES, results, strict=True)
    ]
    print_table(["method", "95% coverage: least", "most", "largest RMSE over that of `Vecchia()`"], table)
    speed()
