"""Hide patches of an elevation map, fit a field to the rest, and predict them back.

The data are 138,632 elevations around the Jacksboro fault, Tennessee, which come with matplotlib.

    python examples/quickstart.py [quickstart.png]
"""

import common
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import torchgrf as grf


def main(picture, size):
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:
        elevation = sample["elevation"][:size, :size].astype(float)
    rows, columns = np.indices(elevation.shape)
    x = np.column_stack([columns.ravel(), rows.ravel()])
    y = elevation.ravel()

    hidden = np.zeros(len(x), bool)
    patches = max(1, len(x) // 2300)
    for center in np.random.default_rng(0).uniform(0, x.max(0), (patches, 2)):
        hidden |= np.linalg.norm(x - center, axis=1) < 9

    field = grf.RandomField(grf.Matern(learn_nu=True, metric="full"))
    posterior = grf.fit(field, x[~hidden], y[~hidden], grf.Vecchia(neighbors=30), progress=True)
    prediction = posterior.predict(x[hidden], noise=True)

    print(posterior.summary())
    print(f"\nScores on {hidden.sum():,} hidden cells (metres; coverage is of the 95% interval)")
    for name, value in grf.scores(prediction, y[hidden]).items():
        print(f"  {name:<9}{value:8.3f}")
    draw(elevation, hidden.reshape(elevation.shape), prediction).savefig(picture, dpi=110)
    print(f"\nSaved {picture}")


def draw(elevation, hidden, prediction):
    """Return a figure with maps of the data, the predictions, their errors and their standard deviations."""

    def as_map(in_patches, elsewhere=np.nan):
        values = np.full(elevation.shape, elsewhere)
        values[hidden] = in_patches
        return values

    mean = prediction.mean.numpy()
    error = mean - elevation[hidden]
    reach = np.abs(error).max()
    terrain = {"cmap": "cividis", "vmin": elevation.min(), "vmax": elevation.max()}
    panels = {
        "Data, with patches hidden": (as_map(np.nan, elevation), terrain),
        "Prediction in the patches": (as_map(mean, elevation), terrain),
        "Error (prediction minus truth)": (as_map(error), {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}),
        "Predicted standard deviation": (as_map(prediction.stddev.numpy()), {"cmap": "viridis", "vmin": 0}),
    }
    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    for axis, (title, (values, style)) in zip(axes.flat, panels.items(), strict=True):
        figure.colorbar(axis.imshow(values, **style), label="metres")
        axis.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    parser = common.parser(__doc__, 403, "the most cells along a side of the map", picture="quickstart.png")
    main(**vars(parser.parse_args()))
