"""How time and memory grow with the number of points, on simulated data. About 9 minutes, and 8 GB."""

import tempfile
from pathlib import Path

from benchmarks.common import in_fresh_process, print_header, print_table, resident_bytes, timed

COUNTS = 100_000, 1_000_000, 10_000_000


def sites(count):
    """Those to fit, and a tenth as many to predict. Their density stays the same."""
    import numpy as np

    return np.random.default_rng(0).random((count + count // 10, 2)) * (count / 1e5) ** 0.5


def simulate(count, path):
    import numpy as np

    import torchgrf as grf

    truth = grf.RandomField(grf.Matern(lengthscale=0.02, variance=1.0), "zero", grf.Nugget(0.01))
    grf.simulate(truth, sites(50_000))  # Loads the compiled code.
    seconds, y = timed(lambda: grf.simulate(truth, sites(count), seed=0))
    np.save(path, y.numpy())
    return seconds


def fit_and_predict(count, path, by_default):
    import numpy as np

    import torchgrf as grf

    def run(count):
        method = None if by_default else grf.Vecchia(30)
        fitting, posterior = timed(grf.fit, grf.RandomField(grf.Matern()), x[:count], y[:count], method)
        predicting, prediction = timed(posterior.predict, x[count : count + count // 10], True)
        coverage = grf.scores(prediction, y[count : count + count // 10])["coverage"]
        return fitting, posterior.report.iterations, predicting, coverage

    x, y = sites(count), np.load(path)
    run(3000)  # Loads the compiled code.
    return resident_bytes(), *run(count)


def main():
    print_header()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in COUNTS:
            simulating, _ = in_fresh_process(simulate, count, path := Path(folder) / "y.npy")
            for by_default in (False, True) if count == 1_000_000 else (False,):
                (before, fitting, *rest), peak = in_fresh_process(fit_and_predict, count, path, by_default)
                label = f"{count:,}" + ", no method" * by_default
                rows.append([label, fitting, *rest, simulating, peak, round((1e9 * peak - before) / count)])
    header = ["points", "fit (s)", "iterations", "predict (s)", "95% coverage", "`simulate` (s)", "peak GB"]
    print_table([*header, "bytes a point"], rows)


if __name__ == "__main__":
    main()
