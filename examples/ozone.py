"""Estimate a covariance of daily ozone that changes from place to place, and score it on held-out stations.

The data are simulated, unless you give the table of Nychka, Cox and Piegorsch (1998) for the US Midwest.
docs/examples.md says how to make that file.

    python examples/ozone.py [ozone2.csv.gz] [ozone.png]
"""

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import simulated
import torch

import torchgrf as grf

CITIES = {"Chicago": (-87.6, 41.9), "St. Louis": (-90.2, 38.6)}
KM_PER_DEGREE = 111.2


def fixed_rank(x, y):
    counts = [count for count in (10, 20, 30, 45) if count == 10 or count < len(x) / 2]
    bases = [grf.ThinPlateBasis.from_data(x, count) for count in counts]
    return grf.fit(grf.RandomField(grf.BasisKernel(bases[0])), x, y, grf.FixedRank(bases=bases[1:]))


def stationary(x, y):
    return grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, grf.Exact())


def held_out_scores(fit, x, y, folds):
    """Return the mean scores at stations that `fit` did not see."""
    fold = np.random.default_rng(0).permutation(len(x)) % folds
    scores = []
    for number in range(folds):
        held = fold == number
        prediction = fit(x[~held], y[:, ~held]).predict(x[held], noise=True)
        scores.append(grf.scores(prediction, y[:, held]))
    return pd.DataFrame(scores).mean()


def main(path, picture, size, folds):
    table = common.load(path, simulated.ozone, size, ["date", "station", "lon", "lat", "ozone"])
    days = table.pivot(index="date", columns="station", values="ozone")  # The days are replicates, with gaps.
    lon, lat = table.groupby("station")[["lon", "lat"]].first().loc[days.columns].to_numpy().T
    x = KM_PER_DEGREE * np.column_stack([(lon - lon.mean()) * np.cos(np.radians(lat.mean())), lat - lat.mean()])
    y = days.to_numpy()

    figure, axes = plt.subplots(2, 3, sharex=True, sharey=True, figsize=(11, 7), layout="constrained")
    for row, (name, fit) in zip(axes, {"fixed rank": fixed_rank, "stationary": stationary}.items(), strict=True):
        scores = held_out_scores(fit, x, y, folds)
        posterior = fit(x, y)
        print(f"{posterior.summary()}\n\n{name}, held out: {scores.round(3).to_dict()}\n")
        with torch.no_grad():
            covariance = posterior.field.kernel(torch.tensor(x)).to_dense().numpy()
        deviation = covariance.diagonal() ** 0.5
        row[0].set(title=f"{name}: standard deviation", ylabel="north (km)")
        deviations = row[0].scatter(*x.T, c=deviation, vmin=10, vmax=26)
        for axis, (city, place) in zip(row[1:], CITIES.items(), strict=True):
            here = np.hypot(lon - place[0], lat - place[1]).argmin()
            correlation = covariance[here] / deviation / deviation[here]
            correlations = axis.scatter(*x.T, c=correlation, cmap="magma_r", vmin=0, vmax=1)
            axis.plot(*x[here], "c+", markersize=14, markeredgewidth=2)
            axis.set(title=f"correlation with {city}")
    for axis in axes[1]:
        axis.set_xlabel("east (km)")
    figure.colorbar(deviations, ax=axes[:, 0], label="ppb", shrink=0.6, extend="both")
    figure.colorbar(correlations, ax=axes[:, 1:], shrink=0.6)
    figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


if __name__ == "__main__":
    parser = common.parser(__doc__, 8000, "the number of rows to simulate", table=True, picture="ozone.png")
    parser.add_argument("--folds", type=common.count, default=5, help="of the cross-validation (default: 5)")
    main(**vars(parser.parse_args()))
