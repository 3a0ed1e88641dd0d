"""Vecchia with three outputs, a third of the values missing, beside one output. About 2 minutes."""

from benchmarks.common import best_times, in_fresh_process, print_header, print_table, timed

SITES, NEIGHBORS = 100_000, 30
GAMMA = [[2.0, 0.9, -0.3], [0.9, 1.0, 0.1], [-0.3, 0.1, 0.5]]


def evaluation_times():
    """Seconds for a value and gradient with one output and with three, and the whole job with three.

    One output is timed twice: fused into one pass, and in the two passes of `fit`, which a second replicate forces.
    """
    import numpy as np

    import torchgrf as grf

    rng, method = np.random.default_rng(0), grf.Vecchia(NEIGHBORS)
    x = rng.random((SITES + 5000, 2))
    one = grf.RandomField(grf.Matern(lengthscale=0.01, variance=2.0), noise=grf.Nugget(0.1))
    kernel = grf.Separable(grf.Matern(lengthscale=0.01), 3, output_covariance=GAMMA)
    three = grf.RandomField(kernel, noise=grf.Nugget([0.1, 0.3, 0.05]))
    complete = grf.simulate(three, x, seed=0, method=grf.Vecchia(15)).numpy()
    y = np.where(rng.random((SITES, 3)) < 1 / 3, np.nan, complete[:SITES])
    losses = [method.loss(field, x[:SITES]) for field in (one, three)]
    calls = [(losses[0], complete[:SITES, 0]), (losses[0], complete[:SITES, :2].T), (losses[1], y)]
    times = best_times([lambda loss=loss, values=values: loss(values).backward() for loss, values in calls], repeats=7)
    losses.clear()
    field = grf.RandomField(grf.Separable(grf.Matern(), 3))
    posterior = grf.fit(field, x[:SITES], y, method)
    seconds, prediction = timed(posterior.predict, x[SITES:], True)
    coverage = grf.scores(prediction, complete[SITES:])["coverage"]
    error = np.abs(field.kernel.output_covariance.detach().numpy() - GAMMA).max()
    return times, (posterior.report.seconds, error, seconds, coverage)


def main():
    print_header()
    (times, job), memory = in_fresh_process(evaluation_times)
    names = "one output, in one pass", "one output, in two passes", "three outputs"
    rows = [[name, seconds, seconds / times[0]] for name, seconds in zip(names, times, strict=True)]
    print_table(["value and gradient", "seconds", "ratio"], rows)
    header = ["fit (s)", "largest error of an output covariance", "predict 5,000 sites (s)", "95% coverage", "peak GB"]
    print_table(header, [[*job, memory]])


if __name__ == "__main__":
    main()
