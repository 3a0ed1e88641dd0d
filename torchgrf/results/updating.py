"""Predictors for data whose last rows came later.

The work on the first rows is kept, and all later rows are added to it at once. So the result does not depend on
how many updates brought them, and a saved posterior can build just the same predictor again.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from torchgrf.data.joining import points_in
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method, Predictor
from torchgrf.protocol.patterns import kriging_problems
from torchgrf.protocol.report import Report

_MOST_APPENDED = 1 / 8  # Of the rows. Beyond it, little is saved, and inducing points had better be chosen again.


def build_predictors(
    field: RandomField, data: Observations, report: Report, first: Predictor | None = None
) -> tuple[Predictor, Predictor]:
    """Return the predictor of all `data`, and that of the rows before the `report.appended_rows`, unless it is given.

    They are one and the same if the method cannot add rows to its work.
    """
    if report.appended_rows:
        split = len(data.x) - report.appended_rows * data.per_row
        first = first or report.method.predictor(field, points_in(data, slice(split)), report.jitter)
        patterns = points_in(data, slice(split, None)).patterns()
        if len(patterns) == 1 and len(patterns[0].rows):
            grouped = getattr(report.method, "groups_rows", lambda: True)()
            if whole := first.with_data(next(kriging_problems(field, patterns, grouped))):
                return whole, first
    whole = report.method.predictor_from(field, data, report.jitter, report.details)
    return whole, whole


def updated_report(report: Report, method: Method | None, rows: int, added: int) -> Report:
    """Return the report on data of this many `rows` once `added` more have joined them."""
    if method is not None:
        return Report(method, True, 0, (), 0.0, "updated without training")
    _refuse_settings_by_row(report.method)
    appended = report.appended_rows + added
    appended = appended if appended <= _MOST_APPENDED * rows and not report.method.takes_any_likelihood else 0
    fresh = Report(report.method, True, 0, (), 0.0, "updated without training", report.jitter)
    return replace(fresh, approximation_error=report.approximation_error, appended_rows=appended)


def _refuse_settings_by_row(method: Any) -> None:
    for name in (setting.name for setting in fields(method)):
        if name in ("ordering", "neighbor_sets", "partition") and isinstance(getattr(method, name), np.ndarray):
            raise ValueError(f"The method's {name} lists the old rows alone. Pass update a method= for all the rows.")
