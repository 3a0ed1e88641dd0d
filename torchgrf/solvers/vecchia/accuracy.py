"""How far predictions from neighbours are from exact ones, measured at a few probes.

Predictions from two nested sets of data differ, in mean square, by the difference of their variances. So each probe is
predicted from its neighbours and from a much wider set, which stands for all the data. What lies beyond even that goes
unseen, so a large figure is an underestimate.
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import GRFWarning
from torchgrf.kernels.description import Description
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.stacked import stack
from torchgrf.solvers.vecchia.predictor import Extension, Solve, VecchiaPredictor

_PROBES = 72
_ADDED = 120, 300  # The least and the most nearest sites beyond the predictor's own; between those, twice as many.
_ADDED_VALUES = 400  # The same for values of many tasks, of which many say a little each.
_THINNING = 4  # From each thinned copy of the data to the next.
_FROM_THINNED = 24  # The nearest sites of each such copy.
_NEGLIGIBLE = 1e-8  # A variance, relative to the kernel's, that is no worse than zero.


class Probes:
    """Points at and between the data of `predictor`, with their neighbours and their wider sets."""

    @torch.no_grad()
    def __init__(self, predictor: VecchiaPredictor, neighbors: int | None = None) -> None:
        neighbors = predictor.neighbors if neighbors is None else neighbors
        self.predictor, generator = predictor, np.random.default_rng((predictor.settings.seed, 13))
        cloud, outputs = predictor.cloud, predictor.together
        places = _places(predictor.plan.description, predictor.x, generator)[: _PROBES // min(outputs, 3)]
        self.x = places if outputs == 1 else stack(places[:, :-1], outputs)
        queries = predictor.coordinates(self.x)
        self.near = cloud.nearest(queries, neighbors)
        share = min(1.0, 3 / outputs)  # A site brings all its outputs, at a cubic cost.
        added = _ADDED_VALUES if predictor.plan.by_value else np.clip(2 * neighbors, *_ADDED)
        wider = neighbors + math.ceil(share * added)
        lists = [self.near, cloud.nearest(queries, wider)]
        chance, fraction = generator.random(len(cloud.tree.points)), 1.0
        while fraction * len(chance) > _FROM_THINNED:
            fraction /= _THINNING
            thinned = cloud.only(chance < fraction)
            lists.append(thinned.nearest(queries, math.ceil(share * _FROM_THINNED)))
        self.wide = _united(lists, len(predictor.x), outputs)

    @torch.no_grad()
    def extensions(self, solve: Solve | None = None) -> list[Extension]:
        """Return the probes' distributions given the neighbours, and given the wider sets."""
        rows = np.arange(len(self.x))
        with warnings.catch_warnings(action="ignore", category=GRFWarning):  # Of jitter that only the probes need.
            return [self.predictor.extend_along(self.x, rows, index, solve) for index in (self.near, self.wide)]

    @torch.no_grad()
    def variances(self, solve: Solve | None = None) -> tuple[Tensor, Tensor]:
        """Return the predictive variances `(t,)` from the neighbours and from the wider sets."""
        predictor = self.predictor
        negligible = _NEGLIGIBLE * marginal_variance(predictor.kernel, self.x).clamp_min(1e-290)
        spreads = (predictor.stored_moments(new, False)[1] for new in self.extensions(solve))
        near, wide = (spread.diagonal(dim1=1, dim2=2).flatten().clamp_min(0) + negligible for spread in spreads)
        return near, wide


def distance(near: Tensor, wide: Tensor) -> float:
    """Return the root mean square distance between predictions with these variances `(t,)`, in `wide` deviations."""
    return ((near - wide).abs() / wide).mean().sqrt().item()


def places_between(description: Description, sites: Tensor, seed: int) -> Tensor:
    """Return some points between the `sites` `(n, d)`, which are stored region by region."""
    return _places(description, sites, np.random.default_rng((seed, 14)))[np.flatnonzero(np.arange(_PROBES) % 3)]


def _places(description: Description, sites: Tensor, generator: np.random.Generator) -> Tensor:
    """Return some points. A third lie at the `sites`, a third on the way to one nearby, and a third to any."""
    first, second = generator.integers(len(sites), size=(2, _PROBES))
    kind = np.arange(_PROBES) % 3
    # Sites are stored region by region, so a short step in that order leads to one nearby.
    nearby = first + np.ceil(len(sites) ** generator.uniform(0, 0.7, _PROBES)).astype(np.int64)
    second = np.select([kind == 0, kind == 1], [first, nearby % len(sites)], second)
    start, end = sites[first], sites[second]
    # Whole numbers may be labels, between which nothing lies, unless the kernel measures distances in them.
    movable = ((start != start.round()) | (end != end.round())).any(0)
    movable[description.ranged_columns] = True
    movable[description.category_columns] = False
    return start + movable * (end - start) * torch.from_numpy(generator.random((_PROBES, 1))).to(sites)


def _united(lists: list[np.ndarray], data: int, outputs: int) -> np.ndarray:
    """Return one index with all the `data` that the indices in `lists` name. A site's outputs follow each other."""
    named = np.hstack([index[::outputs] for index in lists])
    named = np.sort(np.where(named < data, named, -1), axis=1)
    named[:, 1:][named[:, 1:] == named[:, :-1]] = -1
    named = np.sort(named, axis=1)[:, (named < 0).sum(1).min() :]
    whole = np.hstack([named, data + np.arange(len(named) * outputs).reshape(-1, outputs)])
    shifted = [np.pad(whole, ((0, 0), (back, 0)), constant_values=-1)[:, : whole.shape[1]] for back in range(outputs)]
    return np.stack(shifted[::-1], axis=1).reshape(-1, whole.shape[1]).astype(np.int32)
