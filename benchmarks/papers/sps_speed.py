"""Stage I beside GGLasso's ADMM. About 2 minutes."""

import contextlib
import io

from benchmarks.common import print_header, print_table, timed
from benchmarks.papers.sps_large import TRUTH

SITES, GAP = 500, 0.5  # The gap is SPS's default of 0.001 for each site.
PATIENCE = 8  # GGLasso is stopped once it has had this many times our time.


def problem(count):
    """The sample covariance and the default penalty, for the model and the density of sites in the paper's Table 3."""
    import numpy as np
    from scipy.spatial.distance import cdist

    rng = np.random.default_rng(0)
    x = 100 * (SITES / 1000) ** 0.5 * rng.random((SITES, 2))
    distance = cdist(x, x)
    covariance = TRUTH["variance"] * np.exp(-((distance / TRUTH["range"]) ** 2)) + TRUTH["nugget"] * np.eye(SITES)
    y = np.linalg.cholesky(covariance) @ rng.standard_normal((SITES, count))
    np.fill_diagonal(distance, np.sort(distance)[:, 1])
    weights = (distance / np.median(distance.diagonal())).clip(0.1)
    # Standardised, which suits GGLasso's first step size and makes no difference to ours.
    return y @ y.T / count / np.mean(y**2), 1e-3 * np.sqrt(np.log(SITES) / count) * weights


def duality_gap(sample, penalty, precision, covariance):
    """One yardstick for both solvers."""
    import numpy as np

    feasible = sample + (covariance - sample).clip(-penalty, penalty)
    try:
        log_dets = sum(2 * np.log(np.linalg.cholesky(matrix).diagonal()).sum() for matrix in (precision, feasible))
    except np.linalg.LinAlgError:
        return np.inf
    return (sample * precision + penalty * np.abs(precision)).sum() - log_dets - len(sample)


def gglasso_run(sample, penalty, budget):
    """Seconds, iterations and gap. It has no such stopping rule, so its iterates are watched, off the clock."""
    import time

    import numpy as np
    from gglasso.solver import single_admm_solver as solver

    original, state = solver.ADMM_stopping_criterion, {"steps": 0, "paused": 0.0}

    def watched(dense, previous, sparse, low_rank, dual, sample, rho, *rest):
        primal_residual, dual_residual, *_ = original(dense, previous, sparse, low_rank, dual, sample, rho, *rest)
        state["steps"] += 1
        done, now = False, time.perf_counter()
        if state["steps"] % 5 == 0:
            state["gap"] = min(duality_gap(sample, penalty, each, sample + rho * dual) for each in (sparse, dense))
            state["seconds"] = now - start - state["paused"]
            done = state["gap"] <= GAP or state["seconds"] > budget
            state["paused"] += time.perf_counter() - now
        return primal_residual, dual_residual, *[np.inf if done else 0.0] * 2

    options = {"lambda1_mask": penalty, "off_diagonal_l1": False}
    with contextlib.redirect_stdout(io.StringIO()):
        solver.ADMM_SGL(sample, 1.0, np.eye(SITES), max_iter=2, **options)  # Compiles its loops.
        solver.ADMM_stopping_criterion, start = watched, time.perf_counter()
        solver.ADMM_SGL(sample, 1.0, np.eye(SITES), max_iter=100_000, **options)
    solver.ADMM_stopping_criterion = original
    return state["seconds"], state["steps"], state["gap"]


def main():
    import torchgrf as grf

    print_header("gglasso")
    rows = []
    for count in (40, 1):
        sample, penalty = problem(count)
        seconds, found = timed(lambda s, p: grf.sparse_precision(s, p, tolerance=GAP), sample, penalty)
        gap = duality_gap(sample, penalty, found.precision.numpy(), found.covariance.numpy())
        peer = gglasso_run(sample, penalty, PATIENCE * seconds)
        rows.append(
            [count, seconds, found.iterations, gap, *peer, f"{'over ' * int(peer[2] > GAP)}{peer[0] / seconds:.1f}"]
        )
    print_table(["N", "ours: seconds", "steps", "gap", "GGLasso: seconds", "steps", "gap", "ratio"], rows)


if __name__ == "__main__":
    main()
