"""The methods that the shared tests run over. A new method joins by adding itself to these lists."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import torchgrf as grf

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

WITH_LOSS = [grf.Exact(), grf.Vecchia(neighbors=8), grf.Vecchia(neighbors=8, compiled=False)]
LIKELIHOODS = [grf.Exact(), grf.Vecchia(neighbors=8), grf.EMVecchia(neighbors=8)]
METHODS = [*LIKELIHOODS, grf.SPS(block_size=40, tolerance=1e-7)]
# Settings under which nothing is approximated, for up to 60 sites.
EXACT_WITH_LOSS = [grf.Exact(), grf.Vecchia(neighbors=60), grf.Vecchia(neighbors=60, compiled=False)]
EXACT_LIMITS = [grf.Exact(), grf.Vecchia(neighbors=60), grf.EMVecchia(neighbors=60)]


def _over(methods):
    return pytest.fixture(params=methods, ids=repr)(lambda request: request.param)


method, likelihood_method, loss_method = _over(METHODS), _over(LIKELIHOODS), _over(WITH_LOSS)
exact_limit, exact_loss_method = _over(EXACT_LIMITS), _over(EXACT_WITH_LOSS)
noiseless_method = _over([grf.Exact(), grf.Vecchia(neighbors=8)])


@pytest.fixture
def real_data():
    """Reads a table from the folder of public data sets, which is not part of the repository."""
    import pandas as pd

    def read(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not in ../shared/data")
        return pd.read_csv(path)

    return read


@pytest.fixture
def rng():
    return np.random.default_rng(7)
