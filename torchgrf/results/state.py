"""A field with its data, and what has been worked out from them for as long as neither changes.

Rows that came by an update are added to the work on the first rows all at once. So the result does not depend on how
many updates brought them, and a saved posterior can build just the same predictor again.
"""

import copy
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.modules import HoldsData, device_only
from torchgrf.base.snapshot import Snapshot, parameter_digest, settings_digest, trained_flags
from torchgrf.base.tasks import ColumnLabels, Labels, saved_output_labels
from torchgrf.data.observations import COLUMNS, Observations, without_exact_repeats
from torchgrf.methods.default import choose_method
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import describe_jitter
from torchgrf.protocol.method import Method
from torchgrf.protocol.predictor import Predictor, kriging_problems
from torchgrf.protocol.report import Report
from torchgrf.results.inference import Inference
from torchgrf.solvers.refined import Refinement
from torchgrf.solvers.vecchia.settings import as_stored

_MOST_APPENDED = 1 / 8  # Of the rows. Beyond it, little is saved, and inducing points had better be chosen again.
_UPDATED = "updated without training"
_unchanging: ContextVar["Conditioned | None"] = ContextVar("unchanging", default=None)


class Conditioned(HoldsData):
    """Its attributes are the columns of the table of data, which a `state_dict` therefore holds."""

    x: Tensor
    y: Tensor
    covariates: Tensor | None
    noise_variance: Tensor | None
    groups: Tensor | None
    data_names = saved_names = COLUMNS
    _inference: Inference | None = None
    _cautions: tuple[str, ...] = ()  # Those of the report's notes that are also warned of
    _seen: tuple[Snapshot, list[Any], list[Tensor]] | None = None
    _fitted_settings: list[Any] | None = None  # Older pickles have none.
    _first_rows: Predictor | None = None  # With `_cache`: the predictor of the data before any appended rows

    def __init__(self, field: RandomField, data: Observations, report: Report, names: ColumnNames) -> None:
        super().__init__()
        self.field, self.report = copy.deepcopy(field).double(), report
        self.field.zero_grad()
        vars(self).update(dict.fromkeys(COLUMNS) | data.columns())
        self._shape, self._names = data.shape, names
        self._as_fitted = parameter_digest(self.field), trained_flags(self.field)
        self._fitted_settings = settings_digest(self.field)
        self._cache: tuple[RandomField, Predictor] | None = None

    def _labels(self) -> Labels:
        columns = saved_output_labels(self._names, self._shape)
        return ColumnLabels(columns) if columns else self.field.output_order or ()

    def _data(self) -> Observations:
        return Observations(shape=self._shape, task_labels=self.field.tasks, column_labels=None, **self.held())

    def _usable_data(self) -> Observations:
        return without_exact_repeats(self._data(), self.field)

    def _forget_if_changed(self) -> None:
        """Drop what was worked out if the field, the data or the method have been changed since."""
        if _unchanging.get() is self:
            return
        data = list(self.held().values())  # Too large to compare, so they are known by their counts of writes.
        inputs = [self.report.method, *((id(part), part.is_inference() or part._version) for part in data)]
        if self._seen is None or self._seen[1] != inputs or not self._seen[0].matches(self.field):
            self._cache = self._inference = None
            self._seen = Snapshot(self.field), inputs, data

    @contextmanager
    def _checked_once(self) -> Iterator[None]:
        """A block that changes nothing, and so looks for changes only once. Looking costs a millisecond."""
        self._forget_if_changed()
        token = _unchanging.set(self)
        try:
            yield
        finally:
            _unchanging.reset(token)

    def _changed(self) -> bool:
        same_settings = self._fitted_settings in (None, settings_digest(self.field))
        return not same_settings or parameter_digest(self.field) != self._as_fitted[0]

    def _ready(self) -> tuple[RandomField, Predictor]:
        """Return a frozen copy of the field and its predictor, built again if `self.field` has been changed."""
        self._forget_if_changed()
        if self._cache is None:
            with torch.inference_mode(False), torch.no_grad():
                field = copy.deepcopy(self.field).double().requires_grad_(False).eval()
                predictor, self._first_rows = _build_predictors(field, self._usable_data(), self.report)
                self._cache = field, predictor
        return self._cache

    def _infer(self) -> Inference:
        self._forget_if_changed()
        if self._inference is None:
            as_fitted = not self._changed() and trained_flags(self.field) == self._as_fitted[1]
            self._inference = Inference(self.field, self._usable_data(), self.report, as_fitted)
        return self._inference

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        device = self.x.device
        super()._apply(device_only(fn), recurse)
        if self.x.device != device:  # BoTorch calls `.to()` before every prediction.
            self._cache = self._first_rows = self._inference = None
        return self

    def _load_from_state_dict(self, *args: Any) -> None:
        self._cache = self._inference = None
        super()._load_from_state_dict(*args)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None, "_first_rows": None, "_inference": None, "_seen": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(dict.fromkeys(COLUMNS) | state)  # Older pickles lack the later columns.
        if "greedy" not in (settings := vars(self.report.method)):
            method = as_stored(self.report.method, self.field, self.field.locations(self.x).shape[1], settings)
            self.report = replace(self.report, method=method)

    def _with_rows(self, more: Observations, names: ColumnNames, method: Method | None) -> Self:
        """Return a posterior that has also seen `more` data. With a `method`, it starts afresh by that."""
        start, field, data = time.perf_counter(), self._ready()[0], self._data().joined(more)
        if method is None:
            report = _updated_report(self.report, len(self.x) // data.per_row, len(data.sites))
        else:
            report = Report(choose_method(method, field, data), True, 0, (), 0.0, _UPDATED)
        larger = type(self)(self.field, data, report, names)
        if field.encoding is not None:  # The new rows may have brought the first gaps.
            larger.field.use_encoding(field.encoding, data.sites)
            if field.encoding.marks_x():  # They may also have levels that the old neighbours know nothing of.
                field = copy.deepcopy(larger.field).requires_grad_(False).eval()
                larger.report = report = replace(report, appended_rows=0)
        usable = larger._usable_data()
        larger.report = report = replace(report, method=report.method.resolved(field, usable))
        predictor, first = _build_predictors(field, usable, report, self._first_rows)
        larger._forget_if_changed()
        larger._cache, larger._first_rows = (field, predictor), first
        larger.report = replace(
            report,
            seconds=time.perf_counter() - start,
            jitter=predictor.jitter,
            notes=(describe_jitter(predictor.jitter),) if predictor.jitter else (),
            appended_rows=0 if first is predictor else report.appended_rows,
        )
        return larger


def _build_predictors(
    field: RandomField, data: Observations, report: Report, first: Predictor | None = None
) -> tuple[Predictor, Predictor]:
    """Return the predictor of all `data`, and that of the rows before the `report.appended_rows`, unless it is given.

    They are one and the same if the method cannot add rows to its work.
    """
    if report.appended_rows and data.groups is None:
        split = len(data.x) - report.appended_rows * data.per_row
        first = first or report.method.predictor_from(field, data.at(slice(split)), report.jitter, report.details)
        patterns = data.at(slice(split, None)).patterns()
        if len(patterns) == 1 and len(patterns[0].rows):
            grouped = getattr(report.method, "groups_rows", lambda: True)()
            if whole := first.with_data(next(kriging_problems(field, patterns, grouped))):
                return whole, first
    whole = report.method.predictor_from(field, data, report.jitter, report.details)
    return whole, whole


def _updated_report(report: Report, rows: int, rows_now: int) -> Report:
    """Return the report on data that have grown from this many `rows`."""
    method: Any = report.method
    for name in (setting.name for setting in fields(method)):
        if name in ("ordering", "neighbor_sets", "partition") and isinstance(getattr(method, name), np.ndarray):
            raise ValueError(f"The method's {name} lists the old rows alone. Pass update a method= for all the rows.")
    appended = report.appended_rows + rows_now - rows
    appended = appended if appended <= _MOST_APPENDED * rows and not method.takes_any_likelihood else 0
    fresh = Report(method, True, 0, (), 0.0, _UPDATED, report.jitter)
    if isinstance(report.details, Refinement):  # It belongs to the rows before the appended ones.
        fresh = replace(fresh, details=report.details)
    return replace(fresh, approximation_error=report.approximation_error, appended_rows=appended)
