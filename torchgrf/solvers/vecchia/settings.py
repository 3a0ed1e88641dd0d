"""The settings that decide a Vecchia graph, checked once for every method that uses one."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count
from torchgrf.solvers.vecchia.graph import Graph
from torchgrf.solvers.vecchia.outputs import build_cloud, listed_site_graph


@dataclass(frozen=True, eq=False, repr=False)
class Neighborhoods:
    """See `Vecchia` for the meaning of each setting."""

    neighbors: int = 30
    _: KW_ONLY
    ordering: Any = "maxmin"
    neighbor_sets: Any = None
    prediction_neighbors: int | None = None
    seed: int = 0
    compiled: bool = True

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)
        check_count("seed", self.seed)
        if self.prediction_neighbors is not None:
            check_count("prediction_neighbors", self.prediction_neighbors)
        if isinstance(self.ordering, str):
            check_choice("ordering, unless it is an array,", self.ordering, ("maxmin", "random", "given"))
        else:
            object.__setattr__(self, "ordering", _read_ordering(self.ordering))
        if self.neighbor_sets is not None:
            object.__setattr__(self, "neighbor_sets", _read_neighbor_sets(self.neighbor_sets))

    def neighbors_to_predict(self) -> int:
        """How many neighbours a new point conditions on."""
        return 2 * self.neighbors if self.prediction_neighbors is None else self.prediction_neighbors

    def check_rows(self, count: int) -> None:
        """Refuse an ordering or neighbour sets that were made for other data."""
        for name in ("ordering", "neighbor_sets"):
            if isinstance(value := getattr(self, name), np.ndarray) and len(value) != count:
                raise ValueError(f"{name} has {len(value)} rows, but x has {count}; expected one for each.")

    def graph(self, coordinates: Tensor, labels: np.ndarray, rows: Tensor, outputs: int = 1) -> Graph:
        """The graph of the data's `rows` `(k,)`, from their search `coordinates` and `labels`, as in `Cloud`."""
        if self.neighbor_sets is not None:
            return listed_site_graph(self.neighbor_sets, as_array(rows), outputs)
        ordering = self.ordering
        if isinstance(ordering, np.ndarray):
            ordering = np.argsort(ordering)[as_array(rows) // outputs]
        elif ordering == "given":
            ordering = as_array(rows)
        cloud = build_cloud(as_array(coordinates), labels, self.seed, as_array(rows), outputs)
        return cloud.graph(self.neighbors, ordering, self.seed)


def _row_numbers(name: str, value: Any) -> np.ndarray:
    array = np.array(value.cpu().numpy() if isinstance(value, Tensor) else value)
    if array.size and array.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold row numbers, which are integers; got {array.dtype}.")
    array = array.astype(np.int64)
    array.flags.writeable = False
    return array


def _read_ordering(value: Any) -> np.ndarray:
    ordering = _row_numbers("ordering", value)
    if ordering.ndim != 1 or not np.array_equal(np.sort(ordering), np.arange(len(ordering))):
        raise ValueError("ordering must list each of the rows 0 to n - 1 once, in the order of conditioning.")
    return ordering


def _read_neighbor_sets(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and all(hasattr(row, "__len__") for row in value):
        width = max(map(len, value), default=0)
        value = [[*row, *[-1] * (width - len(row))] for row in value]
    sets = _row_numbers("neighbor_sets", value)
    if sets.ndim != 2 or sets.min(initial=0) < -1 or sets.max(initial=0) >= len(sets):
        raise ValueError("neighbor_sets must be (n, m), or n lists, of row numbers from 0 to n - 1; -1 is padding.")
    ordered = np.sort(sets, axis=1)
    for row in np.flatnonzero(((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(1))[:1]:
        raise ValueError(f"neighbor_sets lists a neighbour of row {row} twice; list each once.")
    return sets
