"""Map the wind speed on the globe and in time, from values along the tracks of a satellite.

The data are simulated, unless you give the table of the Jason-3 satellite. docs/examples.md says how to make that file.

    python examples/jason3.py [jason3.csv.gz] [jason3.png]
"""

import common
import matplotlib.pyplot as plt
import simulated

import torchgrf as grf


def main(path, picture, size, folds):
    table = common.load(path, simulated.jason3, size, ["windspeed", "lon", "lat", "time"])
    table["hour"] = (table.time - table.time.min()) / 3600
    x = table[["lon", "lat", "hour"]]
    y = table.windspeed

    # Along a track, distance and time go together. Left to itself, a short scale can mistake one for the other.
    storms = grf.Matern(1.5, metric="sphere", lengthscale=[300.0, 10.0])
    climate = grf.Matern(0.5, metric="sphere", lengthscale=[3000.0, 100.0])
    fields = {
        "space alone": grf.RandomField(grf.Matern(0.5, metric="sphere", active_dims=[0, 1])),
        "space and time": grf.RandomField(grf.Matern(metric="sphere", learn_nu=True)),
        "two scales": grf.RandomField(storms + climate),
    }
    # Neighbours along a track are nearly alike, so whole hours are held out.
    scores = grf.cross_validate(fields, x, y, grf.Vecchia(), partition=table.hour // 1, folds=folds)
    print(scores[["rmse", "crps", "crps_se", "coverage", "seconds"]].round(3))

    posterior = grf.fit(fields[scores.crps.idxmin()[0]], x, y, grf.Vecchia())
    print(posterior.summary())  # Each lengthscale is in km, and then in hours.

    figure, axes = plt.subplot_mosaic("mmdd;.vv.", figsize=(13, 7.5), layout="constrained")
    cells = min(150, round(2 * len(x) ** 0.5))  # Few values need no fine map.
    grf.plots.maps(posterior, at=[72.0], resolution=cells, axes=[axes["m"], axes["d"]])
    grf.plots.variogram(posterior, ax=axes["v"])
    figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


if __name__ == "__main__":
    parser = common.parser(__doc__, 6000, "the number of rows to simulate", table=True, picture="jason3.png")
    parser.add_argument("--folds", type=common.count, default=4, help="of the cross-validation (default: 4)")
    main(**vars(parser.parse_args()))
