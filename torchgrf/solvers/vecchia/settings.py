"""The settings that decide a Vecchia graph, checked once for every method that uses one."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeVar

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count
from torchgrf.data.sites import count_sites
from torchgrf.kernels.outputs import FEW_OUTPUTS
from torchgrf.kernels.stacked import outputs_of
from torchgrf.kernels.tasks import has_own_kernels, has_task_column, task_column
from torchgrf.model.field import RandomField
from torchgrf.solvers.vecchia.graph import Graph, listed_graph
from torchgrf.solvers.vecchia.neighbor_rule import NeighborRule
from torchgrf.solvers.vecchia.outputs import listed_site_graph
from torchgrf.solvers.vecchia.similarity import similarity_of

T = TypeVar("T")
_MOST_DENSE = 2000  # Values of many tasks that are solved exactly because their sites are few.


@dataclass(frozen=True, eq=False, repr=False)
class Neighborhoods:
    """See `Vecchia` for the meaning of each setting."""

    neighbors: int = 30
    _: KW_ONLY
    ordering: Any = "maxmin"
    neighbor_sets: Any = None
    prediction_neighbors: int | None = None
    by_site: bool | None = None
    seed: int = 0
    compiled: bool = True

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)
        check_count("seed", self.seed)
        if self.prediction_neighbors is not None:
            check_count("prediction_neighbors", self.prediction_neighbors)
        if not isinstance(self.by_site, bool | None):
            raise ValueError(f"by_site must be True, False or None; got {self.by_site!r}.")
        if isinstance(self.ordering, str):
            check_choice("ordering, unless it is an array,", self.ordering, ("maxmin", "random", "given"))
        else:
            object.__setattr__(self, "ordering", _read_ordering(self.ordering))
        if self.neighbor_sets is not None:
            object.__setattr__(self, "neighbor_sets", _read_neighbor_sets(self.neighbor_sets))

    def neighbors_to_predict(self) -> int:
        """How many neighbours a new point conditions on."""
        return 2 * self.neighbors if self.prediction_neighbors is None else self.prediction_neighbors

    def merges(self) -> bool:
        """Say whether the values at one place are merged."""
        return False

    def check_rows(self, count: int) -> None:
        """Refuse an ordering or neighbour sets that were made for other data."""
        for name in ("ordering", "neighbor_sets"):
            if isinstance(value := getattr(self, name), np.ndarray) and len(value) != count:
                raise ValueError(f"{name} has {len(value)} rows, but x has {count}; expected one for each.")

    def groups_rows(self) -> bool:
        """Say whether rows in long format may be grouped into sites, as they may unless a setting names them."""
        return self.neighbor_sets is None and isinstance(self.ordering, str) and self.ordering != "given"

    def by_value(self, kernel: Kernel, x: Tensor) -> bool:
        """Say whether the neighbours of points like `x` `(n, d)` are single values of any task, not whole sites."""
        if self.by_site or task_column(kernel, x) is None:
            return False
        return self.by_site is False or not 1 < outputs_of(kernel) <= FEW_OUTPUTS or has_own_kernels(kernel)

    def rule(self, kernel: Kernel, x: Tensor, noise: Tensor) -> NeighborRule:
        """Return how to choose neighbours among the points `x` `(n, d)`, which have `noise` variances `(n,)`."""
        return NeighborRule(kernel, similarity_of(kernel, x, noise) if self.by_value(kernel, x) else None)

    def holds_all(self, count: int, kernel: Kernel, x: Tensor, rows: Tensor) -> bool:
        """Say whether `count` neighbours are as good as all the points `x`, with `rows` as in `graph`."""
        affordable = len(rows) <= max(count, _MOST_DENSE) or not self.by_value(kernel, x)
        return affordable and count_sites(rows, outputs_of(kernel)) <= count

    def graph(self, coordinates: Tensor, labels: np.ndarray, rows: Tensor, rule: NeighborRule) -> Graph:
        """The graph of points from their search `coordinates` and `labels`, as in `Cloud`.

        Their `rows` `(k,)` are numbered as by `Pattern.slots`.
        """
        outputs = rule.outputs
        if self.neighbor_sets is not None and count_sites(rows, outputs) == len(rows):
            return listed_graph(self.neighbor_sets, as_array(rows) // outputs)
        if self.neighbor_sets is not None:
            return listed_site_graph(self.neighbor_sets, as_array(rows), outputs)
        cloud = rule.cloud(as_array(coordinates), labels, self.seed, as_array(rows))
        return cloud.graph(self.neighbors, self.ordering_of(rows, outputs), self.seed)

    def ordering_of(self, rows: Tensor, outputs: int) -> str | np.ndarray:
        """Return the name of the ordering, or a sort key `(k,)` for these `rows` `(k,)`."""
        if isinstance(self.ordering, np.ndarray):
            return np.argsort(self.ordering)[as_array(rows) // outputs]
        return as_array(rows) if self.ordering == "given" else self.ordering


def as_first_released(method: T, field: RandomField) -> T:
    """Return a `method` that was stored before it had `by_site`, when neighbours were always whole sites."""
    if not isinstance(method, Neighborhoods):
        return method
    changed = field.outputs > FEW_OUTPUTS or has_task_column(field.kernel)
    return replace(method, by_site=True) if changed else method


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
