"""What inducing points cost. About 3 minutes."""

from benchmarks import features
from benchmarks.common import THREADS, best_times, in_fresh_process, print_header, print_table

POINTS, NEIGHBORS = 200, 30


def beside_gpboost(rows):
    """Our value and gradient beside GPBoost's value, at the same parameters."""
    import gpboost
    import numpy as np

    import torchgrf as grf

    x, y = (part[:rows] for part in features.split("kin40k")[:2])
    field = grf.RandomField(grf.Matern(1.5, lengthscale=4.0, variance=2.0), "zero", grf.Nugget(0.01))
    loss = grf.Vecchia(NEIGHBORS, inducing=POINTS).loss(field, x)
    options = {"num_neighbors": NEIGHBORS, "num_ind_points": POINTS, "num_parallel_threads": THREADS}
    peer = gpboost.GPModel(
        gp_coords=x, cov_function="matern", cov_fct_shape=1.5, gp_approx="full_scale_vecchia", **options
    )

    def ours():
        (value := loss(y)).backward()
        return value.item()

    def theirs():
        return peer.neg_log_likelihood(cov_pars=np.array([0.01, 2.0, 4.0]), y=y)

    peer_time, our_time = best_times([theirs, ours], repeats=3)
    exact = -grf.condition(field, x, y, grf.Exact()).log_likelihood() if rows <= 6000 else ""
    return rows, our_time, peer_time, peer_time / our_time, ours(), float(theirs()), exact


def evaluation(count):
    """The seconds for a value and gradient on `count` points of equal density."""
    import numpy as np

    import torchgrf as grf

    random = np.random.default_rng(0)
    x, y = random.random((count, 2)) * (count / 1e5) ** 0.5, random.standard_normal(count)
    field = grf.RandomField(grf.Matern(2.5, lengthscale=0.2, variance=1.0), "zero", grf.Nugget(0.25))
    loss = grf.Vecchia(NEIGHBORS, inducing=POINTS).loss(field, x)
    return best_times([lambda: loss(y).backward()], repeats=2)[0]


def main():
    print_header("gpboost")
    header = [
        "rows of kin40k",
        "our value and gradient (s)",
        "GPBoost's value alone (s)",
        "ratio",
        "our value",
        "GPBoost's",
    ]
    print_table([*header, "exact"], [beside_gpboost(rows) for rows in (6000, 36_000)])
    runs = [(count, *in_fresh_process(evaluation, count)) for count in (100_000, 1_000_000)]
    rows = [[f"{count:,}", seconds, seconds / runs[0][1], memory] for count, seconds, memory in runs]
    print_table(["points", "value and gradient (s)", "ratio", "peak GB"], rows)


if __name__ == "__main__":
    main()
