"""Fit a model whose variance changes with height to wind profiles, by three estimators, and compare their likelihoods.

The model and the estimators are those of Geoga and Stein, A Scalable Method to Exploit Screening in Gaussian Process
Models with Noise, section 3.2. The data are simulated, unless you give their Doppler LIDAR table, which the US
Department of Energy's ARM programme measured. docs/examples.md says how to make that file.

    python examples/lidar.py [lidar.csv.gz] [lidar.png]
"""

import math

import common
import matplotlib.pyplot as plt
import numpy as np
import simulated
import torch

import torchgrf as grf


def model():
    """Return a field with ten parameters: three scales, a full metric, the smoothness and three noise variances."""

    def by_height():
        return grf.KnotWeights([0.2, 0.75, 1.1], decay=5.0, active_dims=[0])

    kernel = grf.Modulated(grf.Matern(metric="full", learn_nu=True), by_height())
    return grf.RandomField(kernel, mean="zero", noise=by_height())


@torch.no_grad()
def exact_nll(field, x, y, rows):
    """Return the negative log-likelihood without its 2 pi term, as the paper does.

    Each block of `rows` rows is conditioned on the block before it.
    """

    def dense(start, stop):
        return grf.Exact().loss(field, x[start:stop])(y[start:stop]).item()

    later = sum(dense(row - rows, row + rows) - dense(row - rows, row) for row in range(rows, len(x), rows))
    return dense(0, rows) + later - len(x) * math.log(2 * math.pi) / 2


def main(path, picture, size):
    table = common.load(path, simulated.lidar, size, ["alt", "time", "velocity"]).sort_values(["time", "alt"])
    x = table[["alt", "time"]].to_numpy()
    y = table.velocity.to_numpy()
    heights = table.alt.nunique()

    block = 2 * heights
    methods = {
        "independent blocks": grf.Vecchia(neighbor_sets=[range(row - row % block, row) for row in range(len(x))]),
        "plain Vecchia": grf.Vecchia(neighbors=30),
        "EM": grf.EMVecchia(neighbors=30),
    }
    figure, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(9, 4.5), layout="constrained")
    column = torch.tensor(np.column_stack([np.linspace(x[:, 0].min(), x[:, 0].max(), 200), np.zeros(200)]))
    for (name, method), style in zip(methods.items(), (":", "--", "-"), strict=True):
        field = model()
        print(f"{name}\n{grf.fit(field, x, y, method).summary()}")
        # On the real data, blocks of 10 and of 20 profiles give the same scores to one decimal.
        score = exact_nll(field, x, y, rows=10 * heights)
        print(f"\nExact negative log-likelihood, {name}: {score:,.1f}\n", flush=True)
        with torch.no_grad():
            left.plot(field.kernel.scale(column), column[:, 0], style, label=f"{name}: {score:,.1f}")
            right.plot(field.noise(column).sqrt(), column[:, 0], style)
    left.set(xlabel="standard deviation of the wind (m/s)", ylabel="height (km)", xlim=(0, None))
    right.set(xlabel="standard deviation of the noise (m/s)", xlim=(0, None))
    right.locator_params(axis="x", nbins=5)
    left.legend(title="exact negative log-likelihood")
    figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")


if __name__ == "__main__":
    parser = common.parser(__doc__, 8000, "the number of rows to simulate", table=True, picture="lidar.png")
    main(**vars(parser.parse_args()))
