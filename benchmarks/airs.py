"""Carbon dioxide on the globe and in time, with the error variance of each retrieval known. A minute."""

import numpy as np

from benchmarks.common import in_fresh_process, print_header, print_table, read_table, timed

SCORES = {"rmse": "RMSE (ppm)", "crps": "CRPS", "coverage": "95% coverage"}


def job(name):
    import torchgrf as grf

    kernels = {
        "space": lambda: grf.Matern(0.5, metric="sphere", active_dims=[0, 1]),
        "space and time": lambda: grf.Matern(0.5, metric="sphere"),
        "two scales": lambda: grf.Matern(0.5, metric="sphere") + grf.Matern(0.5, metric="sphere"),
    }
    table = read_table("airs_co2.csv.gz")
    x, y, known = table[["lon", "lat", "day"]].to_numpy(float), table.co2.to_numpy(), table.co2_se.to_numpy() ** 2
    held = np.random.default_rng(0).random(len(x)) < 0.1

    def run(train, test):
        field = grf.RandomField(kernels[name]())
        posterior = grf.fit(field, x[train], y[train], grf.Vecchia(), noise_variance=known[train], progress=False)
        return posterior, grf.scores(posterior.predict(x[test], noise=True, noise_variance=known[test]), y[test])

    run(np.flatnonzero(~held)[:3000], np.flatnonzero(held)[:300])  # Loads the compiled code.
    seconds, (posterior, found) = timed(run, ~held, held)
    print(posterior.summary(errors=False), flush=True)
    return seconds, posterior.report.iterations, *(found[score] for score in SCORES)


if __name__ == "__main__":
    print_header()
    runs = {name: in_fresh_process(job, name) for name in ("space", "space and time", "two scales")}
    rows = [[name, *result, memory] for name, (result, memory) in runs.items()]
    print_table(["kernel", "fit and predict (s)", "iterations", *SCORES.values(), "peak GB"], rows)
