"""The settings that `Vecchia` has beyond those of its graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import read_matrix
from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count
from torchgrf.kernels.stacked import stack
from torchgrf.model.field import RandomField
from torchgrf.solvers.vecchia.settings import Neighborhoods


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InducingSettings(Neighborhoods):
    """See `Vecchia` for the meaning of each setting."""

    inducing: Any = 0
    merge_repeats: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "inducing", _read_inducing(self.inducing))
        if not isinstance(self.merge_repeats, bool | None):
            raise ValueError(f"merge_repeats must be True, False or None; got {self.merge_repeats!r}.")
        if self.merge_repeats and self.neighbor_sets is not None:
            raise ValueError("neighbor_sets name rows, so repeats cannot be merged. Leave merge_repeats unset.")

    def is_automatic(self) -> bool:
        """Say whether the number of inducing points has yet to be chosen."""
        return isinstance(self.inducing, str)

    def may_induce(self) -> bool:
        """Say whether there are inducing points, or may be."""
        return not isinstance(self.inducing, int) or self.inducing > 0

    def merges(self) -> bool:
        return self.may_induce() and self.neighbor_sets is None if self.merge_repeats is None else self.merge_repeats

    def given_points(self, field: RandomField, x: Tensor) -> Tensor | None:
        """Return the inducing points, for data at the points `x` `(n, d)`, if their locations were given."""
        if not isinstance(self.inducing, np.ndarray):
            return None
        if (columns := field.locations(x).shape[1]) != self.inducing.shape[1]:
            raise ValueError(f"inducing has {self.inducing.shape[1]} columns, but x has {columns}; expected the same.")
        return stack(torch.tensor(self.inducing, device=x.device), field.outputs)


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
