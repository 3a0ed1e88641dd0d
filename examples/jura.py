"""Predict cadmium in topsoil, alone and with the help of nickel and zinc, which are measured at every site.

The data are simulated, unless you give the Swiss Jura table of Atteia, Dubois and Webster (1994).
docs/examples.md says how to make that file.

    python examples/jura.py [jura.csv] [jura.png]
"""

import common
import matplotlib.pyplot as plt
import numpy as np
import simulated

import torchgrf as grf


def main(path, picture, size):
    table = common.load(path, simulated.jura, size, ["x", "y", "cd", "ni", "zn", "split"])
    x = table[["x", "y"]].to_numpy()
    y = np.log(table[["cd", "ni", "zn"]].to_numpy())
    test = (table.split == "test").to_numpy()
    truth = table.cd[test].to_numpy()
    y[test, 0] = np.nan  # Cadmium is hidden at the test sites; nickel and zinc are not.

    fits = {
        "cadmium alone": (grf.Matern(0.5), y[:, :1], grf.Exact()),
        "with nickel and zinc": (grf.Separable(grf.Matern(0.5), 3), y, grf.Exact()),
        "the same by GSPS": (grf.Separable(grf.Matern(0.5), 3), y, grf.GSPS()),
    }
    figure, axes = plt.subplots(1, len(fits), sharex=True, sharey=True, figsize=(11, 4.2), layout="constrained")
    for (name, (kernel, values, method)), axis in zip(fits.items(), axes, strict=True):
        posterior = grf.fit(grf.RandomField(kernel), x, values, method)
        prediction = posterior.predict(x[test], noise=True)
        median, lower, upper = (logs[:, 0].exp().numpy() for logs in (prediction.mean, *prediction.interval(0.95)))
        error = np.abs(median - truth).mean()
        coverage = np.mean((lower < truth) & (truth < upper))
        result = f"MAE {error:.3f} mg/kg, 95% coverage {coverage:.2f}"
        print(f"{posterior.summary()}\n\n{name}: {result}\n")
        axis.errorbar(truth, median, [median - lower, upper - median], fmt="o", markersize=3, ecolor="0.8")
        axis.axline((1, 1), (2, 2), color="black", linewidth=0.8)
        axis.set(xscale="log", yscale="log", xlabel="measured cadmium (mg/kg)", title=f"{name}\n{result}")
    ticks = [0.25, 0.5, 1, 2, 4]
    axes[0].minorticks_off()
    axes[0].set(xticks=ticks, xticklabels=ticks, yticks=ticks, yticklabels=ticks)
    axes[0].set(ylabel="predicted median and 95% interval (mg/kg)")
    figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")


if __name__ == "__main__":
    parser = common.parser(__doc__, 359, "the number of rows to simulate", table=True, picture="jura.png")
    main(**vars(parser.parse_args()))
