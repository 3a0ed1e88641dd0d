"""What the compiled loops need to evaluate a Matérn correlation of any smoothness."""

import math
from collections.abc import Sequence

import numpy as np

from torchgrf.numerics.matern_table import COEFFICIENTS, matern_table
from torchgrf.solvers.vecchia import loops

_CLOSED_FORMS = {0.5: loops.HALF, 1.5: loops.THREE_HALVES, 2.5: loops.FIVE_HALVES, math.inf: loops.GAUSSIAN}
_NO_TABLE = np.empty((0, COEFFICIENTS))


def value_profile(nu: float) -> tuple[int, np.ndarray]:
    """The profile's number, and its table unless it has a closed form."""
    return (_CLOSED_FORMS[nu], _NO_TABLE) if nu in _CLOSED_FORMS else (loops.TABULATED, matern_table(nu))


def adjoint_profile(nu: float, with_nu: bool) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The same, and the tables that are needed of the derivatives in the squared distance and in nu."""
    slope_table = _NO_TABLE if nu in _CLOSED_FORMS else matern_table(nu, 1, 0)
    return *value_profile(nu), slope_table, matern_table(nu, 0, 1) if with_nu else _NO_TABLE


def stacked_tables(tables: Sequence[np.ndarray]) -> np.ndarray:
    """One table for each profile, in one array. Those that are not needed are zero."""
    stacked = np.zeros((len(tables), max(map(len, tables), default=0), COEFFICIENTS))
    for place, table in zip(stacked, tables, strict=True):
        place[: len(table)] = table
    return stacked
