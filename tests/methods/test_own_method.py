"""A method from outside the package, which conditions each value on the few rows before it."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchgrf as grf
from torchgrf.protocol.objective import Objective
from torchgrf.solvers.vecchia.layout import SparseLayout
from torchgrf.trainers.maximum_likelihood import FullLikelihood


class LaggedObjective(Objective):
    def __init__(self, lags, *arguments):
        super().__init__(*arguments)
        self.lags = lags

    def _layout(self, pattern):
        # A row of the index lists what a term conditions on, padded with -1, and then the term's own point.
        own = np.arange(len(pattern.rows))
        index = np.column_stack([own - lag for lag in (*range(1, self.lags + 1), 0)]).clip(-1)
        return SparseLayout(pattern.rows, index.astype(np.int32), ranks=own, compiled=True)


@grf.register("tests.Lagged")
@dataclass(frozen=True, eq=False, repr=False)
class Lagged(FullLikelihood):
    lags: int = 5

    def _loss(self, field, x, covariates, noise_variance):
        return LaggedObjective(self.lags, field, x, covariates, noise_variance)

    def predictor(self, field, data, jitter=0.0):
        return grf.Vecchia().predictor(field, data, jitter)


def test_it_is_vecchia_in_the_given_order_and_can_be_saved(tmp_path):
    times = torch.arange(300.0)
    series = (times / 10).sin() + 0.1 * torch.randn(300, generator=torch.Generator().manual_seed(0))
    grf.fit(grf.RandomField(grf.Matern()), times, series, Lagged(lags=8)).save(tmp_path / "model.grf")
    same = grf.fit(grf.RandomField(grf.Matern()), times, series, grf.Vecchia(8, ordering="given"))
    assert grf.load(tmp_path / "model.grf").log_likelihood() == pytest.approx(same.log_likelihood(), abs=1e-3)
