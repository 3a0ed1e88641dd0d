"""The cost of EM-Vecchia: beside GPBoost, in the number of probes, and in the number of points. About 5 minutes."""

from benchmarks.common import THREADS, best_times, in_fresh_process, print_header, print_table, timed
from benchmarks.em_accuracy import NEIGHBORS, SITES, TRUTH, estimate, exact_draws


def true_field(learn_nu):
    import torchgrf as grf

    kernel = grf.Matern(TRUTH["nu"], lengthscale=TRUTH["lengthscale"], variance=TRUTH["variance"], learn_nu=learn_nu)
    return grf.RandomField(kernel, "zero", grf.Nugget(TRUTH["nugget"]))


def gpboost_estimate(x, y):
    import gpboost
    import numpy as np

    options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBORS, "num_parallel_threads": THREADS}
    model = gpboost.GPModel(gp_coords=x, cov_function="matern_estimate_shape", **options)
    model.fit(y)
    nugget, variance, lengthscale, nu = np.asarray(model.get_cov_pars())[0]
    return variance, lengthscale, nu, nugget


def whole_fits(x, y):
    import torchgrf as grf

    rows = []
    for method in (grf.Vecchia(NEIGHBORS), grf.EMVecchia(NEIGHBORS)):
        estimate(x[:500], y[:500], method)  # Loads the compiled code.
        seconds, (found, _) = timed(estimate, x, y, method)
        rows.append([f"`{type(method).__name__}({NEIGHBORS})`", *found, seconds])
    seconds, found = timed(gpboost_estimate, x, y)
    rows.append(["GPBoost", *found, seconds])
    print_table([f"a fit to {SITES:,} sites", *TRUTH, "seconds", "ratio"], [[*row, seconds / row[-1]] for row in rows])


def e_function_times(x, y, learn_nu):
    import torchgrf as grf
    from torchgrf.data.observations import Observations
    from torchgrf.methods.em.expectation import Expectation, make_groups
    from torchgrf.protocol.least_squares import LeastSquares

    field, data = true_field(learn_nu), Observations.read(x, y)
    plain = grf.Vecchia(NEIGHBORS).loss(field, x)

    def evaluation(probes):
        method = grf.EMVecchia(NEIGHBORS, probes)
        function = Expectation(field, make_groups(method, data, plain), LeastSquares(field, data), method, 0.0)

        def evaluate():
            if learn_nu:  # As in a fit, each evaluation has to build its own table.
                field.kernel.nu = field.kernel.nu.item() + 1e-12
            function().backward()

        return evaluate

    few, many = best_times([evaluation(5), evaluation(72)], repeats=30)
    return "nu learned" if learn_nu else "nu fixed", 1000 * few, 1000 * many, many / few


def iteration_time(count):
    """Seconds per iteration after the plain fit. The density of points stays the same."""
    import numpy as np

    import torchgrf as grf
    from torchgrf.data.observations import Observations

    def run(count):
        x = np.random.default_rng(0).random((count, 2)) * (count / SITES) ** 0.5
        data = Observations.read(x, grf.simulate(true_field(False), x, seed=0))
        trainer = grf.EMVecchia(NEIGHBORS).trainer(grf.RandomField(grf.Matern(learn_nu=True), "zero"), data)
        times = []
        while not trainer.status.finished:
            times.append(timed(trainer.step)[0])
        return float(np.mean(times[1:]))

    run(3000)  # Loads the compiled code.
    return run(count)


def main():
    print_header("gpboost")
    x, (y,) = exact_draws(1)
    header = ["E function and gradient", "5 probes (ms)", "72 probes (ms)", "ratio"]
    print_table(header, [e_function_times(x, y, learn_nu) for learn_nu in (True, False)])
    runs = [(count, *in_fresh_process(iteration_time, count)) for count in (SITES, 10 * SITES)]
    rows = [[count, seconds, seconds / runs[0][1], memory] for count, seconds, memory in runs]
    print_table(["points", "seconds an iteration", "ratio", "peak GB"], rows)
    whole_fits(x, y)


if __name__ == "__main__":
    main()
