"""How time and memory grow with the number of points, on simulated data. About 7 minutes."""

from benchmarks.common import in_fresh_process, print_header, print_table, timed


def job(count):
    """Simulate, then fit `count` points and predict a tenth as many. The density of points stays the same."""
    import numpy as np

    import torchgrf as grf

    def run(count):
        x = np.random.default_rng(0).random((count + count // 10, 2)) * (count / 1e5) ** 0.5
        truth = grf.RandomField(grf.Matern(lengthscale=0.02, variance=1.0), "zero", grf.Nugget(0.01))
        simulating, y = timed(lambda: grf.simulate(truth, x, seed=0))
        fitting, posterior = timed(grf.fit, grf.RandomField(grf.Matern()), x[:count], y[:count], grf.Vecchia(30))
        predicting, prediction = timed(posterior.predict, x[count:], True)
        coverage = grf.scores(prediction, y[count:])["coverage"]
        return fitting + predicting, fitting, posterior.report.iterations, predicting, simulating, coverage

    run(3000)  # Loads the compiled code.
    return run(count)


def many_predictions(method_name):
    import numpy as np

    import torchgrf as grf

    x = np.random.default_rng(0).random((2_001_000, 2))
    field = grf.RandomField(grf.Matern(lengthscale=0.1, variance=1.0), "zero", grf.Nugget(0.01))
    posterior = grf.condition(field, x[:1000], grf.simulate(field, x[:1000], seed=0), getattr(grf, method_name)())
    return timed(posterior.predict, x[1000:])[0]


def main():
    print_header()
    runs = [(count, *in_fresh_process(job, count)) for count in (100_000, 1_000_000, 5_000_000, 100_000)]
    small = min(runs[0], runs[-1], key=lambda run: run[1][0])
    header = [
        "points",
        "ratio",
        "fit and predict (s)",
        "fit (s)",
        "iterations",
        "predict (s)",
        "simulate (s)",
        "coverage",
    ]
    rows = [[f"{count:,}", result[0] / small[1][0], *result, memory] for count, result, memory in (small, *runs[1:-1])]
    print_table([*header, "peak GB"], rows)
    rows = [[name, *in_fresh_process(many_predictions, name)] for name in ("Exact", "Vecchia")]
    print_table(["2,000,000 predictions from 1,000 values", "seconds", "peak GB"], rows)


if __name__ == "__main__":
    main()
