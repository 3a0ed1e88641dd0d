"""How often 95% sandwich intervals cover the truth, for each kind of composite likelihood. About 12 minutes.

With an argument, it runs only the kinds whose names hold that word.
"""

import sys
import warnings

import numpy as np

from benchmarks.common import in_workers, print_header, print_table

SITES, REPLICATES, RUNS = 200, 10, 200
TRUTH = {"kernel.lengthscale": 0.1, "kernel.variance": 2.0, "noise.variance": 0.3, "mean.constant": 1.0}
CASES = {
    "optimal": {},
    "optimal, random blocks": {"partition": "random"},
    "optimal, random blocks of 10, `max_blocks=3`": {"partition": "random", "block_size": 10, "max_blocks": 3},
    **{
        kind.replace("_", " "): {"kind": kind}
        for kind in ("marginal", "conditional", "pairwise", "pairwise_conditional")
    },
}


def run(case, seed):
    """Whether each interval covers. One that is missing, at a boundary, does not."""
    import torchgrf as grf

    truth = grf.RandomField(grf.Matern(1.5, lengthscale=0.1, variance=2.0), noise=grf.Nugget(0.3))
    truth.mean.constant = 1.0
    x = np.random.default_rng(seed).random((SITES, 2))
    y = grf.simulate(truth, x, replicates=REPLICATES, seed=seed)
    method = grf.Composite(**{"block_size": 40, "tolerance": 1e-7, **CASES[case]})
    with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):
        posterior = grf.fit(grf.RandomField(grf.Matern(1.5)), x, y, method, progress=False)
        intervals = posterior.confidence_intervals(seed=RUNS + seed)
    return [bool(intervals[name][0] <= value <= intervals[name][1]) for name, value in TRUTH.items()]


if __name__ == "__main__":
    print_header()
    cases = [case for case in CASES if all(word in case for word in sys.argv[1:])]
    covered = np.reshape(in_workers(run, [(case, seed) for case in cases for seed in range(RUNS)]), (-1, RUNS, 4))
    rows = [[case, *shares] for case, shares in zip(cases, covered.mean(1), strict=True)]
    print_table(["kind", "lengthscale", "variance", "nugget", "mean"], rows)
