"""Estimate a nonstationary covariance of daily ozone in the US Midwest, and score it on held-out stations.

The table is that of Nychka, Cox and Piegorsch (1998), as the R package fields has it; docs/benchmarks.md says more.

    python examples/ozone.py [ozone2.csv.gz] [ozone.png]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

import torchgrf as grf

source = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared" / "data" / "ozone2.csv.gz"
picture = sys.argv[2] if len(sys.argv) > 2 else "ozone.png"
if not source.exists():
    sys.exit(f"{source} is missing. Pass the path of the ozone table; docs/benchmarks.md says where to get it.")
table = pd.read_csv(source)
y = table.pivot(index="date", columns="station", values="ozone")  # The days are replicates, with gaps.
lon, lat = table.groupby("station")[["lon", "lat"]].first().loc[y.columns].to_numpy().T
x, y = 111.2 * np.c_[(lon - lon.mean()) * np.cos(np.radians(lat.mean())), lat - lat.mean()], y.to_numpy()  # In km.


def fixed_rank(x, y):
    bases = [grf.ThinPlateBasis.from_data(x, count) for count in (10, 20, 30, 45)]
    return grf.fit(grf.RandomField(grf.BasisKernel(bases[0])), x, y, grf.FixedRank(bases=bases[1:]))


def stationary(x, y):
    return grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, grf.Exact())


folds = np.random.default_rng(0).permutation(len(x)) % 5
figure, axes = plt.subplots(2, 3, sharex=True, sharey=True, figsize=(11, 7), layout="constrained")
for row, (name, fit) in zip(axes, {"fixed rank": fixed_rank, "stationary": stationary}.items(), strict=True):
    scores = [
        grf.scores(fit(x[folds != k], y[:, folds != k]).predict(x[folds == k], True), y[:, folds == k])
        for k in range(5)
    ]
    posterior = fit(x, y)
    print(f"{posterior.summary()}\n\n{name}, held out: {pd.DataFrame(scores).mean().round(3).to_dict()}\n")
    with torch.no_grad():
        covariance = posterior.field.kernel(torch.tensor(x)).to_dense().numpy()
    deviation = covariance.diagonal() ** 0.5
    row[0].set(title=f"{name}: standard deviation", ylabel="north (km)")
    deviations = row[0].scatter(*x.T, c=deviation, vmin=10, vmax=26)
    for axis, (city, place) in zip(
        row[1:], {"Chicago": (-87.6, 41.9), "St. Louis": (-90.2, 38.6)}.items(), strict=True
    ):
        here = np.hypot(lon - place[0], lat - place[1]).argmin()
        correlations = axis.scatter(
            *x.T, c=covariance[here] / deviation / deviation[here], cmap="magma_r", vmin=0, vmax=1
        )
        axis.plot(*x[here], "c+", markersize=14, markeredgewidth=2)
        axis.set(title=f"correlation with {city}")
for axis in axes[1]:
    axis.set_xlabel("east (km)")
figure.colorbar(deviations, ax=axes[:, 0], label="ppb", shrink=0.6, extend="both")
figure.colorbar(correlations, ax=axes[:, 1:], shrink=0.6)
figure.savefig(picture, dpi=100)
print(f"Saved {picture}")
