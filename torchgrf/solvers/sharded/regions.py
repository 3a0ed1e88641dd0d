"""Each rank's region of the rows, and how a rank gets rows from the regions of others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.sharding import exchanged, gathered, rank_count, separately
from torchgrf.data.extras import BY_ROW
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.numerics.kd_tree import build_tree, search, spatial_order, with_ranks
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.tasks import apart

_TIE_BREAK = 1e-9  # Of the extent
_ODD = np.uint64(0xBF58476D1CE4E5B9)  # A multiplier of Steele, Lea and Flood's SplitMix
_ROUNDING = 1.001  # Widens a radius by more than a tie-break can move a point.


def as_rows(data: Observations) -> np.ndarray:
    """Return one replicate's `data` as one matrix `(n, w)`, which can be sent and saved. It starts with the points."""
    parts = [part if name == "x" or name in BY_ROW else part.T for name, part in data.columns().items()]
    return as_array(torch.cat(parts, dim=1))


def from_rows(rows: np.ndarray, like: Observations) -> Observations:
    """Undo `as_rows`, for data with the same columns as `like`."""
    found, start = {}, 0
    for name, part in like.columns().items():
        is_by_row = name == "x" or name in BY_ROW
        own = torch.from_numpy(rows[:, start : (start := start + (part.shape[1] if is_by_row else 1))])
        found[name] = own if is_by_row else own.T
    return replace(like, **found)  # type: ignore[arg-type]


def noise_of(field: RandomField, data: Observations) -> Tensor:
    """Return the variances `(n,)` of the errors in one replicate's `data`, the known ones included."""
    return field.noise_at(data.x) + (0.0 if data.noise_variance is None else data.noise_variance[0])


def hashes(rows: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return a number in [0, 1) for each of the `rows` `(n, w)` that looks random, but depends on that row alone."""
    mixed = np.full(len(rows), seed, np.uint64)
    for column in (*rows.view(np.uint64).T, np.uint64(1)):
        mixed = (mixed + column) * _ODD
        mixed ^= mixed >> np.uint64(31)
    return (mixed >> np.uint64(11)) / 2.0**53


@dataclass(frozen=True)
class Metric:
    """Distances by the `plan`'s kernel as it stands. All ranks measure alike, since they have the same `sample`."""

    plan: Plan
    sample: Tensor  # (s, d), some of all the points

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Return the coordinates `(n, d')` of some `rows`, in which no two lie at one place."""
        whole = self._coordinates(self.sample)
        places = self._coordinates(torch.from_numpy(rows[:, : self.sample.shape[1]]))
        size = max(np.ptp(whole, axis=0).max(), 1e-3 * np.abs(whole).max()) or 1.0
        for axis in range(places.shape[1]):
            places[:, axis] += _TIE_BREAK * size * hashes(rows, axis + 1)
        return places

    def by_task(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the `places` of `rows`, with a last coordinate that sets any tasks far apart."""
        tasks = self.plan.description.tasks
        return places if tasks is None else apart(places, rows[:, : self.sample.shape[1]][:, tasks.column])

    def _coordinates(self, x: Tensor) -> np.ndarray:
        return as_array(self.plan.description.coordinates(x, self.sample.amin(0), skip_labels=True))


def own_region(rows: np.ndarray, sample: np.ndarray, metric: Metric) -> np.ndarray:
    """Return the rows of this rank's region, given any share of all `rows`. Regions divide the `sample` evenly."""
    ranks = rank_count()
    with separately():
        places = metric.places(rows)
        parts = [rows[own] for own in _divided(metric.places(sample), places, np.arange(len(rows)), ranks)]
    return np.concatenate(exchanged(parts))


def _divided(sample: np.ndarray, places: np.ndarray, rows: np.ndarray, count: int) -> list[np.ndarray]:
    """Divide some `rows` of `places` into `count` boxes, by cutting the widest axis of the `sample` again and again."""
    if count == 1:
        return [rows]
    if len(sample) < 2 * count:
        raise ValueError("There are too few different rows to share among the ranks. Fit them without sharded=True.")
    axis, first = sample.std(0).argmax(), count // 2
    cut = np.quantile(sample[:, axis], first / count)
    is_low, are_low = sample[:, axis] < cut, places[rows, axis] < cut
    low = _divided(sample[is_low], places, rows[are_low], first)
    return low + _divided(sample[~is_low], places, rows[~are_low], count - first)


def boxes_of(places: np.ndarray) -> list[np.ndarray]:
    """Return the lower and the upper corner `(2, d)` of every rank's `places` `(n, d)`."""
    return gathered(np.stack([places.min(0, initial=np.inf), places.max(0, initial=-np.inf)]))


def fetched(
    queries: np.ndarray, wanted: list[np.ndarray], answer: Callable[[np.ndarray], np.ndarray]
) -> list[np.ndarray]:
    """Send each rank the `queries` `(k, q)` that are `wanted` of it, and return the rows that each `answer`s with."""
    asked = exchanged([queries[own] for own in wanted])
    with separately():
        answers = [answer(own) for own in asked]
    return exchanged(answers)


def within_reach(places: np.ndarray, radius: np.ndarray, boxes: list[np.ndarray]) -> list[np.ndarray]:
    """Return, for each of the `boxes`, those of the `places` `(k, d)` whose `radius` `(k,)` reaches it."""
    gaps = (np.linalg.norm(places - places.clip(*box), axis=1) for box in boxes)
    return [np.flatnonzero(gap <= _ROUNDING * radius) for gap in gaps]


class Nearest:
    """Searches among the `places` `(n, d)`. If they have `turns` `(n,)`, a query finds only those before its own."""

    def __init__(self, places: np.ndarray, turns: np.ndarray | None = None) -> None:
        self.places, self.rows = places, np.r_[spatial_order(places), -1]
        turns = np.zeros(len(places)) if turns is None else turns[self.rows[:-1]]
        self.turns = np.sort(turns)
        self.tree = with_ranks(build_tree(places[self.rows[:-1]]), np.searchsorted(self.turns, turns))

    def find(self, queries: np.ndarray, turns: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` nearest places `(k, count)` to the `queries` `(k, d)`, padded with -1."""
        limits, queries = np.searchsorted(self.turns, turns).astype(np.int32), np.ascontiguousarray(queries)
        return self.rows[search(build_tree(queries[:0]), self.tree, queries, limits, count)[:, :-1]]

    def radius(self, queries: np.ndarray, turns: np.ndarray, count: int) -> np.ndarray:
        """Return the distance `(k,)` within which each query has `count` of the places. It may be infinite."""
        last = self.find(queries, turns, count)[:, -1]
        return np.where(last < 0, np.inf, np.linalg.norm(queries - self.places[last], axis=1))
