"""The models behind the compatibility fixtures. Run it once for a new format version, and never for an old one."""

import json
from pathlib import Path

import numpy as np

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.storage.archive import VERSION

X, NEW = sites(12), sites(3, seed=2)
ONE, TWO = draw(X, 30), np.stack([draw(X, 30), draw(X, 30, seed=5)], -1)
CASES = {
    "exact": lambda: (grf.Separable(grf.Matern(), 2), TWO[:5], grf.Exact()),
    "vecchia": lambda: (grf.Matern(1.2, learn_nu=True, metric="full"), ONE[:9], grf.Vecchia(3)),
    "em_vecchia": lambda: (grf.Matern(0.5), ONE[:9], grf.EMVecchia(3)),
    "sps": lambda: (grf.Matern(), ONE, grf.SPS(6, stationary=False)),
    "gsps": lambda: (grf.Separable(grf.Matern(), 2), TWO, grf.GSPS(6)),
    "composite": lambda: (grf.SquaredExponential(), ONE[0], grf.Composite(block_size=4)),
    "fixed_rank": lambda: (grf.BasisKernel(2), ONE, grf.FixedRank([0.0, 1.0])),
}


def fitted(name):
    kernel, y, method = CASES[name]()
    return grf.fit(grf.RandomField(kernel, "linear"), X, y, method)


def save_sharded(folder):
    posterior = grf.fit(grf.RandomField(grf.Matern(0.5)), X, ONE[0], grf.Vecchia(3, inducing=2), sharded=True)
    posterior.save(folder)
    (folder / "means.json").write_text(json.dumps(posterior.predict(NEW).mean.tolist()) + "\n")


if __name__ == "__main__":
    (folder := Path(__file__).parent / f"version_{VERSION}").mkdir()
    save_sharded(folder / "sharded")
    expected = {}
    for name in CASES:
        (posterior := fitted(name)).save(folder / f"{name}.grf")
        found = posterior.predict(NEW, noise=True)
        expected[name] = [part.flatten()[:6].tolist() for part in (found.mean, found.variance)]
    (folder / "predictions.json").write_text(json.dumps(expected) + "\n")
