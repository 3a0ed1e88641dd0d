"""The large example of Li, Tsui and Cabrera: the Schwefel function at 100,000 points. About 2 minutes."""

import sys

from benchmarks.common import in_fresh_process, print_header, print_table, timed


def schwefel(method):
    """The paper's case: a sliced design in (-1, 1)^4, and a squared exponential kernel. We add a nugget."""
    import torchgrf as grf

    x = grf.sliced_latin_hypercube(200, 500, 4, seed=0)[0]
    x, new = 2 * x - 1, 2 * grf.sliced_latin_hypercube(1, 20_000, 4, seed=1)[0] - 1
    y, truth = (-(points * (1000 * points).abs().sqrt().sin()).sum(1) for points in (x, new))
    field = grf.RandomField(grf.SquaredExponential())
    fitting, posterior = timed(grf.fit, field, x, y, method)
    predicting, prediction = timed(posterior.predict, new, True)
    print(posterior.summary(), file=sys.stderr)
    found = grf.scores(prediction, truth)
    return found["rmse"] ** 2, found["coverage"], fitting, predicting


def schwefel_table():
    import torchgrf as grf

    methods = [grf.Composite("marginal", 128, prediction_block_size=500, tolerance=1e-6), grf.Vecchia()]
    results = [in_fresh_process(schwefel, method) for method in methods]
    rows = [[f"`{method}`", *found, memory] for method, (found, memory) in zip(methods, results, strict=True)]
    print_table(["Schwefel", "MSPE", "95% coverage", "fit (s)", "predict (s)", "peak GB"], rows)


if __name__ == "__main__":
    print_header()
    schwefel_table()
