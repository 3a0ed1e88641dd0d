"""From a field and data to a posterior, with or without training."""

import time
from dataclasses import replace
from typing import Any

import torch

from torchgrf.base.arrays import ColumnNames, time_columns
from torchgrf.base.errors import warn
from torchgrf.base.frames import column_names
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.unset import mark_as_set, warn_if_unset
from torchgrf.data.observations import Observations
from torchgrf.fitting.cautions import cautions, warn_of_cautions
from torchgrf.fitting.progress import progress_bar
from torchgrf.methods.default import choose_method
from torchgrf.model.field import RandomField, safely
from torchgrf.numerics.jitter import describe_jitter
from torchgrf.protocol.method import Method, Trainer
from torchgrf.protocol.report import Report
from torchgrf.results.labels import entry_labels, labelled
from torchgrf.results.posterior import Posterior


def fit(
    field: RandomField,
    x: Any,
    y: Any,
    method: Method | None = None,
    *,
    covariates: Any = None,
    noise_variance: Any = None,
    task: Any = None,
    offset: Any = None,
    trials: Any = None,
    progress: bool | None = None,
) -> Posterior:
    """Train `field` in place, and condition it on the data.

    Parameters that were left `None` start from the data, and those with `requires_grad` off stay fixed. An
    error leaves the field as it was; Ctrl-C leaves it with the best parameters so far. A fit that does not
    converge warns, and says why in its report.

    Args:
        x: Locations `(n, d)`, or `(n,)` in one dimension. Dates and times count as days since 1970, in UTC.
        y: Values `(n,)` or `(replicates, n)`. A last axis holds the outputs; with one, it may be left out. NaN is
            a missing value.
        method: If `None`: `VariationalVecchia()` for a likelihood that is not Gaussian; `FixedRank()` for a
            `BasisKernel` that it can fit; otherwise `Exact()` for up to 1,000 observed values in a replicate, and
            `Vecchia(inducing="auto")` beyond.
        covariates: `(n, q)` or `(n,)`, which add a linear term to the mean.
        noise_variance: Known error variances, added to the field's noise: one number, or shaped like y with or
            without its replicates.
        task: For data in long format, each row's output `(n,)`; y then has no axis of outputs. Integers from 0 to
            p - 1 are the outputs' numbers. Anything else is a label, and the outputs take those in sorted order.
        offset: Added to the latent value of a likelihood that is not Gaussian, such as the logarithm of a count's
            exposure: one number, `(n,)`, or shaped like y.
        trials: The number behind each value of a binomial likelihood, in the same shapes.
        progress: Whether to show a progress bar; if `None`, only on a terminal or in a notebook.
    """
    start = time.perf_counter()
    with safely(field):
        data = Observations.read(x, y, covariates, noise_variance, field, task, offset, trials).snapshot()
        method = choose_method(method, field, data, training=True)
        with progress_bar(method, progress) as show:
            trainer = method.trainer(field.double(), data)
            while not (status := trainer.status).finished:
                trainer.step()
                show(trainer.status)
        if status.history:  # Otherwise the data said nothing, and a later fit must start afresh.
            mark_as_set(field)
        fitted, report = outcome(trainer, method)
        del trainer  # Its graph would double the memory that prediction needs.
        posterior = build_posterior(fitted, data, report, names_of(data, x, y, covariates), start)
    if not status.converged:
        warn(f"The fit did not converge: {status.message}.")
    warn_of_cautions(posterior)
    return posterior


def condition(
    field: RandomField,
    x: Any,
    y: Any,
    method: Method | None = None,
    *,
    covariates: Any = None,
    noise_variance: Any = None,
    task: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> Posterior:
    """Condition `field` on the data without training: every parameter, the mean's too, stays as it is.

    The arguments are those of `fit`.
    """
    start = time.perf_counter()
    with safely(field), in_eval_mode(field):
        data = Observations.read(x, y, covariates, noise_variance, field, task, offset, trials).snapshot()
        report = untrained(choose_method(method, field, data))
        data.bind(field)
        posterior = build_posterior(field, data, report, names_of(data, x, y, covariates), start)
        warn_if_unset(field)
    warn_of_cautions(posterior)
    return posterior


def outcome(trainer: Trainer, method: Method) -> tuple[RandomField, Report]:
    """The field to predict with, and the report on `trainer` as it stands."""
    status, (fitted, details) = trainer.status, trainer.result()
    message = status.message or "it was stopped before its own rule was met"
    method = replace(method, **decided) if (decided := trainer.decided()) else method  # type: ignore[type-var]
    progress = status.converged, len(status.history), tuple(status.history), 0.0, message
    return fitted, Report(method, *progress, status.jitter, tuple(status.notes), details)


def untrained(method: Method) -> Report:
    """The report on conditioning alone."""
    return Report(method, True, 0, (), 0.0, "conditioned without training")


def names_of(data: Observations, x: Any, y: Any, covariates: Any) -> ColumnNames:
    """The names that the arguments behind `data` carry, if they are frames or series."""
    outputs = column_names(y) if data.shape.column else (y.name,) if isinstance(getattr(y, "name", 0), str) else None
    times = time_columns("x", x) + time_columns("covariates", covariates)
    return {"x": column_names(x), "covariates": column_names(covariates), "y": outputs, "times": times}


def build_posterior(
    field: RandomField, data: Observations, report: Report, names: ColumnNames, start: float
) -> Posterior:
    """A posterior that is ready to predict, whose report counts the seconds since `start`."""
    posterior = Posterior(field, data, report, names)
    with torch.no_grad(), in_eval_mode(posterior.field):
        method = report.method.decided(posterior.field, posterior._usable_data())
    posterior.report = replace(report, method=method)
    predictor = posterior._ready()[1]  # Built now, so that any fault shows here and in the report.
    # Conditioning with a method of the user's own is meant to be quick, and so is not checked.
    error = method.approximation_error(predictor) if report.history or method is not report.method else None
    posterior.report = replace(posterior.report, jitter=predictor.jitter, approximation_error=error)
    posterior.report = replace(posterior.report, sampling_error=method.sampling_error(predictor))
    labels = entry_labels(posterior.field, names)
    notes = [labelled(note, labels) for note in report.notes] + cautions(posterior)
    notes += [describe_jitter(predictor.jitter)] if predictor.jitter else []
    posterior.report = replace(posterior.report, notes=tuple(notes), seconds=time.perf_counter() - start)
    return posterior
