"""The methods that the shared tests run over. A new method joins by adding itself to these lists."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

import torchgrf as grf
from tests.cases import UNCOMPILED

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers have the cores between them.
    torch.set_num_threads(1)
    threadpool_limits(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

BLOCKS = grf.Composite(block_size=12, max_blocks=2)
WITH_LOSS = [grf.Exact(), grf.Vecchia(neighbors=8), UNCOMPILED[0], BLOCKS]
LIKELIHOODS = [grf.Exact(), grf.Vecchia(neighbors=8), grf.EMVecchia(neighbors=8), BLOCKS]
METHODS = [*LIKELIHOODS, grf.SPS(block_size=40, tolerance=1e-7)]
# Settings under which nothing is approximated, for up to 60 sites.
EXACT_WITH_LOSS = [grf.Exact(), grf.Vecchia(neighbors=60), UNCOMPILED[1], grf.Composite()]
EXACT_LIMITS = [grf.Exact(), grf.Vecchia(neighbors=60), grf.EMVecchia(neighbors=60), grf.Composite()]
# These go first, so that no worker is left with them at the end.
LONGEST = ("test_devices.py", "test_distributed.py", "test_sharded.py")


def pytest_addoption(parser):
    parser.addoption("--cases", choices=["fast", "slow", "all"], default="fast", help="which cases to run")


def is_slow(item):
    """Whether some `slow` mark lists this case's value, or its class, for each parameter that the mark names."""

    def listed(name, choices):
        value = item.callspec.params[name]
        return any(type(value) is choice or value == choice for choice in choices)

    return any(all(listed(*pair) for pair in mark.kwargs.items()) for mark in item.iter_markers("slow"))


def pytest_collection_modifyitems(config, items):
    if (cases := config.getoption("--cases")) != "all":
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item) != (cases == "slow")])
        items[:] = [item for item in items if is_slow(item) == (cases == "slow")]
    items.sort(key=lambda item: item.path.name not in LONGEST)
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
