"""The settings of `FixedRank`."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from torch import nn

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import check_count, check_positive
from torchgrf.kernels.basis_kernel import check_basis


@dataclass(frozen=True, eq=False, repr=False)
class FixedRankSettings:
    """See `FixedRank` for the meaning of each."""

    penalty: Any = "cv"
    _: KW_ONLY
    folds: Any = 4
    bases: tuple[nn.Module, ...] = ()
    bin_size: Any = "auto"
    seed: int = 0
    max_iterations: int = 1000
    tolerance: float = 1e-4
    calibrate: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.penalty, str) and self.penalty == "cv"):
            values = _listed(self.penalty)
            if not values or not all(isinstance(v, numbers.Real) and 0 <= float(v) < np.inf for v in values):
                raise ValueError(f"penalty must be 'cv', a number that is 0 or more, or a list; got {self.penalty!r}.")
            self._set("penalty", float(values[0]) if np.ndim(self.penalty) == 0 else tuple(map(float, values)))
        if not (isinstance(self.bin_size, str) and self.bin_size == "auto"):
            for size in _listed(self.bin_size) or [None]:
                check_count("bin_size, unless it is 'auto' or a list,", size, 1)
            self._set("bin_size", self.bin_size if np.ndim(self.bin_size) == 0 else tuple(_listed(self.bin_size)))
        if np.ndim(self.folds):
            self._set("folds", _read_folds(self.folds))
        else:
            check_count("folds, unless it is an array,", self.folds, 2)
        self._set("bases", tuple(self.bases) if isinstance(self.bases, list | tuple) else (self.bases,))
        for basis in self.bases:
            check_basis(basis)
        if not isinstance(self.calibrate, bool):
            raise ValueError(f"calibrate must be True or False; got {self.calibrate!r}.")
        check_count("seed", self.seed)
        check_count("max_iterations", self.max_iterations, 1)
        check_positive("tolerance", self.tolerance)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _listed(value: Any) -> list[Any]:
    return np.asarray(value).ravel().tolist()


def _read_folds(value: Any) -> np.ndarray:
    folds = as_tensor("folds", value).cpu().numpy()
    if folds.ndim != 1 or not (folds == folds.round()).all() or not (folds >= 0).any():
        raise ValueError("folds must be a count, or a fold's number for each site, with -1 for never held out.")
    folds = folds.astype(np.int64)
    folds.flags.writeable = False
    return folds
