"""The settings that decide a Vecchia graph, checked once for every method that uses one."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import read_matrix
from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count, check_flag
from torchgrf.kernels.description import Description, reads_labels
from torchgrf.kernels.stacked import FEW_OUTPUTS, stack
from torchgrf.model.field import RandomField

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Neighborhoods:
    """See `Vecchia` for the meaning of each setting."""

    neighbors: int = 30
    _: KW_ONLY
    ordering: Any = "maxmin"
    neighbor_sets: Any = None
    prediction_neighbors: int | None = None
    by_site: bool | None = None
    greedy: bool = True
    seed: int = 0
    compiled: bool = True

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)
        check_count("seed", self.seed)
        if self.prediction_neighbors is not None:
            check_count("prediction_neighbors", self.prediction_neighbors)
        check_flag("by_site", self.by_site, optional=True)
        check_flag("greedy", self.greedy)
        if isinstance(self.ordering, str):
            check_choice("ordering, unless it is an array,", self.ordering, ("maxmin", "random", "given"))
        else:
            object.__setattr__(self, "ordering", _read_ordering(self.ordering))
        if self.neighbor_sets is not None:
            object.__setattr__(self, "neighbor_sets", _read_neighbor_sets(self.neighbor_sets))

    def neighbors_to_predict(self) -> int:
        """Return how many neighbours a new point conditions on."""
        return 2 * self.neighbors if self.prediction_neighbors is None else self.prediction_neighbors

    def merges(self) -> bool:
        """Say whether the values at one place are merged."""
        return False

    def treats_outputs_alike(self) -> bool:
        """Say whether outputs are treated in one way, whatever their number and their order."""
        return False

    def check_rows(self, count: int) -> None:
        """Refuse an ordering or neighbour sets that were made for other data."""
        for name in ("ordering", "neighbor_sets"):
            if isinstance(value := getattr(self, name), np.ndarray) and len(value) != count:
                raise ValueError(f"{name} has {len(value)} rows, but x has {count}; expected one for each.")

    def groups_rows(self) -> bool:
        """Say whether rows in long format may be grouped into sites, as they may unless a setting names them."""
        return self.neighbor_sets is None and isinstance(self.ordering, str) and self.ordering != "given"


def as_stored(method: T, field: RandomField, columns: int, settings: Collection[str]) -> T:
    """Return a `method` that was stored with only these `settings`, so that it chooses neighbours as it did then.

    The sites have so many `columns`. Before `by_site` the neighbours were always whole sites, and before `greedy` the
    nearest in one metric.
    """
    if not isinstance(method, Neighborhoods):
        return method
    former = {}
    if "by_site" not in settings and (field.outputs > FEW_OUTPUTS or reads_labels(field.kernel)):
        former["by_site"] = True
    description = Description(field.point_kernel, torch.empty(0, columns + (field.outputs > 1), device="cpu"))
    if "greedy" not in settings and (description.needs_choice or description.has_many_coordinates):
        former["greedy"] = False
    return replace(method, **former) if former else method  # type: ignore[arg-type]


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
    twice = ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(1)
    if twice.any():
        raise ValueError(f"neighbor_sets lists a neighbour of row {twice.argmax()} twice; list each once.")
    return sets


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InducingSettings(Neighborhoods):
    """The settings of a graph, and those that bring it closer to exact."""

    inducing: Any = 0
    exact_means: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "inducing", _read_inducing(self.inducing))
        check_flag("exact_means", self.exact_means, optional=True)

    def is_automatic(self) -> bool:
        """Say whether the number of inducing points has yet to be chosen."""
        return isinstance(self.inducing, str)

    def without_automatic_points(self) -> Self:
        """Return these settings with no inducing points in place of `"auto"`."""
        return replace(self, inducing=0) if self.is_automatic() else self

    def may_induce(self) -> bool:
        """Say whether there are inducing points, or may be."""
        return not isinstance(self.inducing, int) or self.inducing > 0

    def given_points(self, field: RandomField, x: Tensor) -> Tensor | None:
        """Return the inducing points, for data at the points `x` `(n, d)`, if their locations were given."""
        if not isinstance(self.inducing, np.ndarray):
            return None
        if (columns := field.locations(x).shape[1]) != self.inducing.shape[1]:
            raise ValueError(f"inducing has {self.inducing.shape[1]} columns, but x has {columns}; expected the same.")
        return stack(torch.tensor(self.inducing, device=x.device), field.outputs)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VecchiaSettings(InducingSettings):
    """The settings that only `Vecchia` has."""

    merge_repeats: bool | None = None
    outputs_alike: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("outputs_alike", self.outputs_alike)
        check_flag("merge_repeats", self.merge_repeats, optional=True)
        if self.merge_repeats and self.neighbor_sets is not None:
            raise ValueError("neighbor_sets name rows, so repeats cannot be merged. Leave merge_repeats unset.")

    def merges(self) -> bool:
        return self.may_induce() and self.neighbor_sets is None if self.merge_repeats is None else self.merge_repeats

    def treats_outputs_alike(self) -> bool:
        return self.outputs_alike


def _read_inducing(value: Any) -> int | str | np.ndarray:
    if isinstance(value, str):
        check_choice("inducing, unless it is a count or locations,", value, ("auto",))
        return value
    if not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        check_count("inducing", value)
        return int(value)
    locations = as_array(read_matrix("inducing", value, torch.device("cpu"))).copy()
    locations.flags.writeable = False
    return locations if len(locations) else 0
