"""The methods that the shared tests run over. A new method joins by adding itself to these lists."""

import gc
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

import torchgrf as grf

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers have the cores between them.
    torch.set_num_threads(1)
    threadpool_limits(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

BLOCKS = grf.Composite(block_size=12, max_blocks=2)
WITH_LOSS = [grf.Exact(), grf.Vecchia(neighbors=8), grf.Vecchia(neighbors=8, compiled=False), BLOCKS]
LIKELIHOODS = [grf.Exact(), grf.Vecchia(neighbors=8), grf.EMVecchia(neighbors=8), BLOCKS]
METHODS = [*LIKELIHOODS, grf.SPS(block_size=40, tolerance=1e-7)]
# Settings under which nothing is approximated, for up to 60 sites.
EXACT_WITH_LOSS = [grf.Exact(), grf.Vecchia(neighbors=60), grf.Vecchia(neighbors=60, compiled=False), grf.Composite()]
EXACT_LIMITS = [grf.Exact(), grf.Vecchia(neighbors=60), grf.EMVecchia(neighbors=60), grf.Composite()]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the cases that are marked as slow, too")


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        mark = item.get_closest_marker("slow")
        return mark is not None and (not mark.args or re.search(mark.args[0], item.callspec.id))

    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]
    gc.freeze()  # Spares the collector from walking through all of PyTorch, again and again.


def _over(methods):
    return pytest.fixture(params=methods, ids=repr)(lambda request: request.param)


method, likelihood_method, loss_method = _over(METHODS), _over(LIKELIHOODS), _over(WITH_LOSS)
exact_limit, exact_loss_method = _over(EXACT_LIMITS), _over(EXACT_WITH_LOSS)
noiseless_method = _over([grf.Exact(), grf.Vecchia(neighbors=8), BLOCKS])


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
