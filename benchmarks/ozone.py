"""SPS on daily ozone, with the days as replicates and each station held out once in five folds. About 2 minutes."""

from benchmarks.common import print_header, print_table, read_table

FOLDS = 5


def main():
    import numpy as np

    import torchgrf as grf

    print_header()
    table = read_table("ozone2.csv.gz")
    y = table.pivot(index="date", columns="station", values="ozone")
    lon, lat = table.groupby("station")[["lon", "lat"]].first().loc[y.columns].to_numpy().T
    x, y = 111.2 * np.c_[lon * np.cos(np.radians(lat.mean())), lat], y.to_numpy()  # In km.
    folds = np.random.default_rng(0).permutation(len(x)) % FOLDS
    methods = {
        "`SPS()`": grf.SPS(),
        "`SPS(weighted=False)`": grf.SPS(weighted=False),
        'the same, `penalty="cv"`': grf.SPS(penalty="cv", weighted=False),
        "the same, `covariogram=True`": grf.SPS(covariogram=True, weighted=False),
        "`Exact()`": grf.Exact(),
    }
    rows = []
    for name, method in methods.items():
        results = []
        for test in (folds == fold for fold in range(FOLDS)):
            field = grf.RandomField(grf.Matern(0.5))
            posterior = grf.fit(field, x[~test], y[:, ~test], method)
            scores = grf.scores(posterior.predict(x[test], noise=True), y[:, test])
            found = [value.item() for value in (field.kernel.lengthscale, field.kernel.variance, field.noise.variance)]
            results.append([*found, scores["rmse"], scores["crps"], scores["coverage"], posterior.report.seconds])
        rows.append([name, *np.mean(results, 0)])
    print_table(
        ["mean over folds", "range (km)", "variance", "nugget", "RMSE", "CRPS", "95% coverage", "seconds"], rows
    )


if __name__ == "__main__":
    main()
