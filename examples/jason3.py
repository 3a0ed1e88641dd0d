"""Ocean wind speed along the tracks of the Jason-3 satellite, on the globe and in time. About a minute.

docs/benchmarks.md names the source of the table.

    python examples/jason3.py [jason3.csv.gz]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import torchgrf as grf

source = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared" / "data" / "jason3.csv.gz"
if not source.exists():
    sys.exit(f"{source} is missing. Pass the path of the Jason-3 table; docs/benchmarks.md says where to get it.")
table = pd.read_csv(source)
table["hour"] = (table.time - table.time.min()) / 3600
x, y = table[["lon", "lat", "hour"]], table.windspeed

# Along a track, distance and time go together. Left to itself, a short scale can mistake one for the other.
storms = grf.Matern(1.5, metric="sphere", lengthscale=[300.0, 10.0])
climate = grf.Matern(0.5, metric="sphere", lengthscale=[3000.0, 100.0])
fields = {
    "space alone": grf.RandomField(grf.Matern(0.5, metric="sphere", active_dims=[0, 1])),
    "space and time": grf.RandomField(grf.Matern(metric="sphere", learn_nu=True)),
    "two scales": grf.RandomField(storms + climate),
}
# Neighbours along a track are nearly alike, so whole hours are held out.
scores = grf.cross_validate(fields, x, y, grf.Vecchia(), partition=table.hour // 1, folds=4)
print(scores[["rmse", "crps", "crps_se", "coverage", "seconds"]].round(3))

posterior = grf.fit(fields[scores.crps.idxmin()[0]], x, y, grf.Vecchia())
print(posterior.summary())  # Each lengthscale is in km, and then in hours.

figure, axes = plt.subplot_mosaic("mmdd;.vv.", figsize=(13, 7.5), layout="constrained")
grf.plots.maps(posterior, at=[72.0], axes=[axes["m"], axes["d"]])
grf.plots.variogram(posterior, ax=axes["v"])
figure.savefig("jason3.png", dpi=100)
print("Saved jason3.png")
