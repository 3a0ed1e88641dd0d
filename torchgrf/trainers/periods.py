"""Finding a cycle in the values, as a peak that stands clear of its surroundings in their periodogram."""

import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from gpytorch.kernels import PeriodicKernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import warn
from torchgrf.base.parameters import try_setting, waits
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import leaves
from torchgrf.kernels.periodic import Periodic
from torchgrf.model.field import RandomField

_FEWEST_TIMES, _FEWEST_CYCLES = 12, 2.5
_MOST_STEPS = 1 << 15  # Denser times are pooled.
_BINS = 4  # In a typical step between two times
_FINENESS = 8  # Frequencies that are tried, for each one that the span of the times can tell from the next
_SURROUNDINGS = 20  # The frequencies on each side of a peak that it is compared with
_CLEAR = 4.6  # The power, over that of its surroundings, that noise has at one frequency once in a hundred times
_NEAR = 0.5  # The difference in the number of cycles, below which two periods count as the same


def find_period(times: Tensor, values: Tensor, likely: Sequence[float] = ()) -> float | None:
    """Return the period of the strongest clear cycle in `values` `(n,)` at `times` `(n,)`, if they have one.

    One of the `likely` periods needs less evidence, and is returned just as it was given.
    """
    distinct, place = np.unique(as_array(times), return_inverse=True)
    if len(distinct) < _FEWEST_TIMES:
        return None
    span = distinct[-1] - distinct[0]
    means = np.bincount(place, as_array(values)) / np.bincount(place)
    cycles, power = _periodogram((distinct - distinct[0]) / span, means)
    # Most series have far more power at slow frequencies. That of a first-order autoregression is divided out.
    memory = np.corrcoef(means[1:], means[:-1])[0, 1] if np.ptp(means[1:]) and np.ptp(means[:-1]) else 0.0
    level = power * (1 + memory**2 - 2 * memory * np.cos(2 * np.pi * cycles / len(means)))
    usual = scipy.ndimage.median_filter(level[::_FINENESS], 2 * _SURROUNDINGS + 1, mode="mirror") / math.log(2)
    excess = level / np.interp(cycles, cycles[::_FINENESS], usual).clip(1e-300)
    is_clear = (excess > _CLEAR + math.log(cycles[-1])) & (cycles >= _FEWEST_CYCLES)
    for count in (span / period for period in likely):
        is_clear |= (excess > _CLEAR) & (np.abs(cycles - count) < _NEAR / 2) & (count >= _FEWEST_CYCLES - 1)
    if not is_clear.any():
        return None
    strongest = cycles[np.argmax(power * is_clear)]
    # A pattern that is no sine wave may have most of its power at two or three times its own frequency.
    slower = [strongest / multiple for multiple in (3, 2) if strongest / multiple >= _FEWEST_CYCLES]
    count = next((count for count in slower if np.interp(count, cycles, excess) > 2 * _CLEAR), strongest)
    return next((period for period in likely if abs(span / period - count) < _NEAR), float(span / count))


def _periodogram(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return numbers of cycles `(f,)`, and the power at each, of `values` `(n,)` at sorted `times` from 0 to 1."""
    steps = math.ceil(min(1 / np.median(np.diff(times)), _MOST_STEPS))
    values = values - np.polyval(np.polyfit(times, values, 2), times)
    binned = np.bincount(np.rint(times * steps * _BINS).astype(int), values)
    power = np.square(np.abs(np.fft.rfft(binned, steps * _BINS * _FINENESS)))[: steps * _FINENESS // 2 + 1]
    return np.arange(len(power)) / _FINENESS, power


def pooled_values(data: Observations) -> tuple[Tensor, Tensor]:
    """Return the location `(k, d)` of each observed value, and the value `(k,)`, standardised within its output."""
    centered = data.y - data.by_output(data.y)[data.output]
    scaled = centered / data.by_output(centered.square()).sqrt().clamp_min(1e-300)[data.output]
    replicate, point = (~data.y.isnan()).nonzero().T
    return data.sites[point // data.per_row], scaled[replicate, point]


@torch.no_grad()
def start_periods(field: RandomField, data: Observations) -> None:
    """Start each period of GPyTorch's that was never set. The likelihood has far too many peaks to find it."""
    if not any(isinstance(part, PeriodicKernel | Periodic) for part in field.kernel.modules()):
        return
    x, values = pooled_values(data)
    for part, seen in leaves(field.kernel, x):
        if isinstance(part, Periodic) and len(steps := seen[:, 0].unique().diff()) > 1 and steps.min() > part.period:
            warn(
                f"The period, {part.period:.6g}, is shorter than every step between the times, so the data show no "
                "such cycle. With dates, a period counts days: a year is 365.25."
            )
        if isinstance(part, PeriodicKernel) and waits(part, "period_length"):
            period = find_period(seen[:, 0], values) if seen.shape[1] == 1 else None
            if period is None or not try_setting(part, "period_length", period):
                warn(
                    "The period_length of a PeriodicKernel was never set, and the data show no clear period to start "
                    "from. The fit is unlikely to find one, so set it, or use torchgrf.Periodic(period)."
                )
