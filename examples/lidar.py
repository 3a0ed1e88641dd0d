"""Fit a nonstationary model to Doppler LIDAR wind profiles by three estimators, and compare their exact likelihoods.

The model, data and estimators are those of Geoga and Stein, A Scalable Method to Exploit Screening in Gaussian
Process Models with Noise, section 3.2. The table (alt in km, time in hours, velocity in m/s) was measured by the
US Department of Energy's ARM programme; docs/benchmarks.md says where to get it.

    python examples/lidar.py [lidar.csv.gz] [lidar.png]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

import torchgrf as grf

source = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared" / "data" / "lidar.csv.gz"
picture = sys.argv[2] if len(sys.argv) > 2 else "lidar.png"
if not source.exists():
    sys.exit(f"{source} is missing. Pass the path of the LIDAR table; docs/benchmarks.md says where to get it.")
table = pd.read_csv(source).sort_values(["time", "alt"])
x, y = table[["alt", "time"]].to_numpy(), table.velocity.to_numpy()
heights = table.alt.nunique()


def model():
    """Ten parameters: three scales, a full metric, the smoothness and three noise variances. None is given."""

    def by_height():
        return grf.KnotWeights([0.2, 0.75, 1.1], decay=5.0, active_dims=[0])

    kernel = grf.Modulated(grf.Matern(metric="full", learn_nu=True), by_height())
    return grf.RandomField(kernel, mean="zero", noise=by_height())


@torch.no_grad()
def exact_nll(field, profiles=20):
    """Without the 2 pi term, as in the paper. Conditioning on more than 20 earlier profiles changes it by 0.001."""

    def dense(start, stop):
        return grf.Exact().loss(field, x[start:stop])(y[start:stop]).item()

    size = profiles * heights
    later = sum(dense(row - size, row + size) - dense(row - size, row) for row in range(size, len(x), size))
    return dense(0, size) + later - len(x) * math.log(2 * math.pi) / 2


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
    score = exact_nll(field)
    print(f"\nExact negative log-likelihood, {name}: {score:,.1f}\n", flush=True)
    with torch.no_grad():
        left.plot(field.kernel.scale(column), column[:, 0], style, label=f"{name}: {score:,.1f}")
        right.plot(field.noise(column).sqrt(), column[:, 0], style)
left.set(xlabel="standard deviation of the wind (m/s)", ylabel="height (km)", xlim=(0, None))
right.set(xlabel="standard deviation of the noise (m/s)", xlim=(0, None))
left.legend(title="exact negative log-likelihood")
figure.savefig(picture, dpi=110)
print(f"Saved {picture}")
