"""Writes the small tables that the configs run on. All are draws from known fields."""

from pathlib import Path

import numpy as np
import pandas as pd

import torchgrf as grf


def save(name, x, **columns):
    table = pd.DataFrame({"east": x[:, 0], "north": x[:, 1], **columns})
    table.to_csv(Path(__file__).with_name(name), index=False, float_format="%.4f")


def draw(kernel, x, noise, replicates=None):
    return grf.simulate(grf.RandomField(kernel, noise=grf.Nugget(noise)), x, replicates=replicates, seed=0).numpy()


sites = np.random.default_rng(0).uniform(0, 10, (410, 2)).round(4)
save("sites.csv", sites[400:])
save("field.csv", sites[:400], value=5 + draw(grf.Matern(lengthscale=1.0, variance=2.0), sites[:400], 0.3))
both = draw(grf.Separable(grf.Matern(lengthscale=1.0), 2, output_covariance=[[1, 1.2], [1.2, 3]]), sites[:200], 0.4)
save("outputs.csv", sites[:200], first=both[:, 0], second=both[:, 1])
days = draw(grf.Matern(2.5, lengthscale=5.0, variance=2.0), sites[:50], 0.3, replicates=20)
save("days.csv", np.tile(sites[:50], (20, 1)), day=np.arange(1, 21).repeat(50), value=days.ravel())
rates = grf.RandomField(grf.Matern(lengthscale=2.0, variance=1.0), likelihood="poisson")
save("counts.csv", sites[:200], count=grf.simulate(rates, sites[:200], seed=0, offset=1.0).numpy().astype(int))
