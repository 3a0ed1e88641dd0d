"""The Matérn correlation as compiled loops take it: a closed form where there is one, and otherwise a table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgrf.base.compiling import compiled, helper
from torchgrf.numerics.matern_table import COEFFICIENTS, matern_table
from torchgrf.numerics.simd import LANES, exp, load, lookup, sqrt, store

TABULATED, HALF, THREE_HALVES, FIVE_HALVES, GAUSSIAN = range(5)
_CLOSED_FORMS = {0.5: HALF, 1.5: THREE_HALVES, 2.5: FIVE_HALVES, math.inf: GAUSSIAN}
_NO_TABLE = np.empty((0, COEFFICIENTS))


def value_profile(nu: float) -> tuple[int, np.ndarray]:
    """Return the profile's number, and its table unless it has a closed form."""
    return (_CLOSED_FORMS[nu], _NO_TABLE) if nu in _CLOSED_FORMS else (TABULATED, matern_table(nu))


def adjoint_profile(nu: float, with_nu: bool) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return `value_profile`, and any tables of the derivatives in the squared distance and in nu."""
    slope_table = _NO_TABLE if nu in _CLOSED_FORMS else matern_table(nu, 1, 0)
    return *value_profile(nu), slope_table, matern_table(nu, 0, 1) if with_nu else _NO_TABLE


def stacked_tables(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return one table for each profile, in one array. Those that are not needed are zero."""
    stacked = np.zeros((len(tables), max(map(len, tables), default=0), COEFFICIENTS))
    for place, table in zip(stacked, tables, strict=True):
        place[: len(table)] = table
    return stacked


@helper
def evaluate_profile(profile: int, table: np.ndarray, slope_table: np.ndarray, squared: Any) -> tuple[Any, Any]:
    """Return the correlation and its derivative in the squared distance, which is dropped where it is not used."""
    if profile == TABULATED:
        value = exp(lookup(table, squared))
        return value, value * lookup(slope_table, squared)
    if profile == GAUSSIAN:
        value = exp(-0.5 * squared)
        return value, -0.5 * value
    z = sqrt((2.0 * profile - 1.0) * squared)
    decay = exp(0.0 - z)
    if profile == HALF:
        return decay, -0.5 * decay / (z + 1e-100)
    if profile == THREE_HALVES:
        return (1.0 + z) * decay, -1.5 * decay
    return (1.0 + z + (5 / 3) * squared) * decay, (-5 / 6) * (1.0 + z) * decay


def correlate(squared: np.ndarray, nu: float, slopes: np.ndarray | None = None) -> None:
    """Replace the `squared` distances `(k,)` by their correlations, and write the derivatives to any `slopes`."""
    whole, profile = len(squared) // LANES * LANES, adjoint_profile(nu, False)[:3]
    rest = np.resize(squared[whole:], (2, LANES))
    _correlate(squared[:whole], squared[:0] if slopes is None else slopes, *profile)
    _correlate(rest[0], rest[1], *profile)
    squared[whole:] = rest[0, : len(squared) - whole]
    if slopes is not None:
        slopes[whole:] = rest[1, : len(squared) - whole]


@compiled
def _correlate(
    values: np.ndarray, slopes: np.ndarray, profile: int, table: np.ndarray, slope_table: np.ndarray
) -> None:
    for k in range(len(values) // LANES):
        value, slope = evaluate_profile(profile, table, slope_table, load(values, k))
        store(values, k, value)
        if len(slopes):
            store(slopes, k, slope)
