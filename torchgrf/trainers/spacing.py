"""The short scales of a design. Its spread says nothing of them when sites come in groups, or one has strayed."""

import math

import numpy as np
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.structure import structure_of

_QUERIES = 1000
_MOST_SITES = 1 << 17  # Enough to show groups. Larger designs are thinned.
_WIDE_GAP = 20  # Times the gap that nine in ten are below.


def spacings_across(kernel: Kernel, x: Tensor) -> float:
    """Return how many near-neighbour distances of the sites `x` `(n, d)` make one lengthscale of `kernel`."""
    embed = structure_of(kernel).embed
    assert embed is not None
    scaled = embed(x[:: math.ceil(len(x) / _MOST_SITES)], x.amin(0))
    points = as_array(scaled)[distinct_rows(scaled)[0]]
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    distances = tree.query(points[:: math.ceil(len(points) / _QUERIES)], k=2)[0][:, 1]
    return 0.5 / max(float(np.quantile(distances, 0.25, method="lower")), 1e-10)


def occupied_share(x: Tensor) -> Tensor:
    """Return the share `(d,)` of each column's spread in `x` `(n, d)` that is left once wide gaps are closed."""
    shares = []
    for column in as_array(x).T:
        gaps = np.diff(np.unique(column))
        closed = np.minimum(gaps, _WIDE_GAP * np.quantile(gaps, 0.9, method="lower")).sum() if len(gaps) else 0.0
        shares.append(min(1.0, closed / 12**0.5 / column.std()) if closed else 1.0)
    return x.new_tensor(shares)
