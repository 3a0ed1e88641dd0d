"""Hide patches of an elevation model, fit a field to the rest, and predict them back.

The data are 138,632 elevations around the Jacksboro fault, Tennessee, which ship with matplotlib.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import torchgrf as grf

picture = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
with cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:
    elevation = sample["elevation"].astype(float)
rows, columns = np.indices(elevation.shape)
x, y = np.column_stack([columns.ravel(), rows.ravel()]), elevation.ravel()

hidden = np.zeros(len(x), bool)
for center in np.random.default_rng(0).uniform(0, x.max(0), (60, 2)):
    hidden |= np.linalg.norm(x - center, axis=1) < 9

field = grf.RandomField(grf.Matern(learn_nu=True, metric="full"))
posterior = grf.fit(field, x[~hidden], y[~hidden], grf.Vecchia(neighbors=30), progress=True)
prediction = posterior.predict(x[hidden], noise=True)

print(posterior.summary())
print(f"\nScores on {hidden.sum():,} hidden cells (metres; coverage is of the 95% interval)")
for name, value in grf.scores(prediction, y[hidden]).items():
    print(f"  {name:<9}{value:8.3f}")


def as_map(in_patches, elsewhere=np.nan):
    values = np.full(len(y), elsewhere)
    values[hidden] = in_patches
    return values.reshape(elevation.shape)


mean, stddev = prediction.mean.numpy(), prediction.stddev.numpy()
terrain, reach = {"cmap": "cividis", "vmin": y.min(), "vmax": y.max()}, np.abs(mean - y[hidden]).max()
panels = {
    "Data, with patches hidden": (as_map(np.nan, y), terrain),
    "Prediction in the patches": (as_map(mean, y), terrain),
    "Error (prediction minus truth)": (as_map(mean - y[hidden]), {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}),
    "Predicted standard deviation": (as_map(stddev), {"cmap": "viridis", "vmin": 0}),
}
figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
for axis, (title, (values, style)) in zip(axes.flat, panels.items(), strict=True):
    figure.colorbar(axis.imshow(values, **style), label="metres")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(picture, dpi=110)
print(f"\nSaved {picture}")
