"""The short list of models that `RandomField("auto")` compares, as changes to the best one so far."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from torchgrf.base.arrays import ColumnNames, time_label
from torchgrf.data.inputs import time_column
from torchgrf.data.observations import Observations
from torchgrf.fitting.noise_check import may_have_correlated_noise
from torchgrf.kernels.skew import skewness
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.model.choice import Choice
from torchgrf.model.field import RandomField
from torchgrf.model.means import ConstantMean
from torchgrf.trainers.periods import find_period, pooled_values
from torchgrf.trainers.relevance import pooled_lengthscales

FEW_COLUMNS = 3
_CALENDAR = 365.2425, 7.0, 1.0  # In days
_LONGEST_WHOLE = 60  # The most steps of a regular series in a period that is likely to be a whole number of them
_MOST_CYCLES, _PHASES = 3, 24
_SKEWED, _FEWEST_DISTINCT = 1.5, 10
_ALIKE = 3.0  # The ratio of the columns' spreads, up to which they may well share a unit
_WIDE = 20.0  # Degrees, from which the globe is no plane
_PER_PARAMETER = 50  # The values that each parameter of a second scale needs
_EAST, _NORTH = re.compile(r"(?i)lon|lng|long|longitude"), re.compile(r"(?i)lat|latitude")

Stage = Callable[[Choice], Iterator[Choice]]


class Candidates:
    """Those that make sense for `field` on `data`, whose columns have these `names`.

    Each of the `stages` yields changes to one aspect of a choice. They are tried in turn until one is no better.
    """

    def __init__(self, field: RandomField, data: Observations, names: ColumnNames) -> None:
        self.field, self.data, self.names, self.x = field, data, names, data.observed_sites
        columns = field.encoding.x if field.encoding else ()
        self.categories = {number for number, column in enumerate(columns) if column.is_category}
        self.marked = self.categories | {number for number, column in enumerate(columns) if column.gaps}

    def stages(self) -> list[Stage]:
        """Return the stages. A cycle changes what the rest should be, but in several columns it slows every fit."""
        shape = [
            self._unskewed,
            self._sphere,
            self._isotropic,
            self._rotated,
            self._rougher,
            self._smoother,
            self._trend,
        ]
        cycles: list[Stage] = [partial(self._cycle, cycle) for cycle in self._cycles()]
        first, last = (cycles, shape) if self.x.shape[1] == 1 else (shape, cycles)
        return [self._correlated, *first, *last, self._two_scales]

    def _correlated(self, best: Choice) -> Iterator[Choice]:
        is_judged_by_rows = self.data.outputs <= FEW_OUTPUTS and not pooled_lengthscales(self.field, self.data)
        if is_judged_by_rows and not best.correlated and may_have_correlated_noise(self.field, self.data):
            yield replace(best, correlated=True)

    def _cycle(self, cycle: tuple[float, bool], best: Choice) -> Iterator[Choice]:
        column = time_column(self.names, self.x.shape[1])
        if column is not None:
            yield replace(best, cycles=(*best.cycles, cycle), time=(column,) if self.x.shape[1] > 1 else ())

    def _cycles(self) -> list[tuple[float, bool]]:
        """Return the clear periods, each with whether it is to be trained.

        Those of the calendar come first, from the shortest. While a week is unexplained, a year seems to gain nothing.
        """
        column, found = time_column(self.names, self.x.shape[1]), dict[float, bool]()
        if column is None or column in self.marked:
            return []
        x, values = pooled_values(self.data)
        times, steps = x[:, column], x[:, column].unique().diff()
        likely = list(_CALENDAR) if time_label("x", column) in (self.names.get("times") or ()) else []
        step = steps[(steps / steps.median() - 1).abs() < 0.2].mean().item() if len(steps) else 1.0  # As of months
        for _ in range(_MOST_CYCLES):
            if (period := find_period(times, values, likely)) is None:
                break
            whole = [round(period / step) * step] if period < _LONGEST_WHOLE * step and period not in likely else []
            period = find_period(times, values, likely + whole) or period
            found[float(f"{period:.7g}")] = period not in likely + whole
            phase = ((times / period).remainder(1) * _PHASES + 1e-6).long() % _PHASES
            means = values.new_zeros(_PHASES).scatter_reduce(0, phase, values, "mean", include_self=False)
            values = values - means[phase]
        return sorted(found.items(), key=lambda cycle: cycle[0] if cycle[0] in likely else math.inf)

    def _unskewed(self, best: Choice) -> Iterator[Choice]:
        others = {
            *self.categories,
            *self._globe(),
            time_column(self.names, self.x.shape[1]) if self.names.get("times") else None,
        }
        tailed = (skewness(self.x).abs() > _SKEWED).nonzero().flatten().tolist()
        if skewed := [k for k in tailed if k not in others and len(self.x[:, k].unique()) >= _FEWEST_DISTINCT]:
            yield replace(best, skewed=tuple(skewed))

    def _rougher(self, best: Choice) -> Iterator[Choice]:
        yield replace(best, smoothness=(0.5,))

    def _smoother(self, best: Choice) -> Iterator[Choice]:
        if best.smoothness == (1.5,):
            yield from (replace(best, smoothness=(nu,)) for nu in (2.5, math.inf))

    def _globe(self) -> list[int]:
        """Return the columns of longitude and latitude, if x has those."""
        names = self.names.get("x") or ()
        found = [[k for k, name in enumerate(names) if pattern.fullmatch(name)] for pattern in (_EAST, _NORTH)]
        return [*found[0], *found[1]] if len(found[0]) == len(found[1]) == 1 else []

    def _sphere(self, best: Choice) -> Iterator[Choice]:
        globe, columns = self._globe(), range(self.x.shape[1])
        if not globe or self.marked or best.skewed or self.x[:, globe[1]].abs().max() > 90:
            return
        if (self.x[:, globe].amax(0) - self.x[:, globe].amin(0)).max() > _WIDE:
            order = () if globe == [0, 1] else (*globe, *(k for k in columns if k not in globe))
            yield replace(best, metric="sphere", order=order)

    def _isotropic(self, best: Choice) -> Iterator[Choice]:
        spread = self.x.std(0, correction=0)
        if best.metric == "diagonal" and not self.marked and len(spread) > 1 and spread.max() < _ALIKE * spread.min():
            yield replace(best, metric="isotropic")

    def _rotated(self, best: Choice) -> Iterator[Choice]:
        if best.metric != "sphere" and not self.marked and 1 < self.x.shape[1] <= FEW_COLUMNS:
            yield replace(best, metric="full")

    def _two_scales(self, best: Choice) -> Iterator[Choice]:
        """One rough field often stands in for a smooth one at short range and a rough one beyond."""
        if self.data.count >= _PER_PARAMETER * (1 + min(self.x.shape[1], FEW_COLUMNS)):
            nu = best.smoothness[0]
            yield replace(best, smoothness=(1.5, 0.5) if nu <= 1.5 else (nu, 1.5))

    def _trend(self, best: Choice) -> Iterator[Choice]:
        mean, spread = self.field.mean, self.x.amax(0) - self.x.amin(0)
        is_open = type(mean) is ConstantMean and mean.raw_constant.requires_grad
        if is_open and not self.categories and best.metric != "sphere" and spread.all():
            yield replace(best, trend=True)

    def ranks(self, best: Choice) -> Iterator[Choice]:
        """Yield ever higher ranks for the covariance between the outputs, the last of which may be full."""
        rank = 2
        while 2 * rank < best.outputs:
            yield replace(best, rank=rank)
            rank *= 2
        yield replace(best, rank=None)
