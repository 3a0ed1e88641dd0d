"""From a field and data to a posterior, with or without training."""

import time
from dataclasses import replace
from typing import Any

import torch

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.errors import check_flag, warn
from torchgrf.base.files import PathLike
from torchgrf.base.frames import column_names
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import mark_as_set, warn_if_unset
from torchgrf.base.tasks import unless_numbers
from torchgrf.data.extras import RawData
from torchgrf.data.groups import group_names
from torchgrf.data.inputs import encoded, in_known_order, time_columns
from torchgrf.data.observations import Observations
from torchgrf.fitting.cautions import cautions, warn_of_cautions
from torchgrf.fitting.choosing import choose_model, size_outputs
from torchgrf.fitting.progress import progress_bar
from torchgrf.methods.default import check_room, choose_method
from torchgrf.model.choice import Automatic
from torchgrf.model.field import RandomField, safely
from torchgrf.numerics.jitter import describe_jitter
from torchgrf.numerics.memory import release_freed_memory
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
    groups: Any = None,
    progress: bool | None = None,
    sharded: bool = False,
    checkpoint: PathLike | None = None,
) -> Posterior:
    """Train the parameters of a field in place, and return its posterior given the data.

    Parameters that were left as `None` get starting values from the data, and those with `requires_grad` turned off
    stay fixed. An error leaves the field as it was, and Ctrl-C leaves it with the best parameters so far. A fit that
    does not converge warns, and its report says why.

    The data may be tensors, NumPy arrays, or frames and series of pandas, polars or pyarrow. Rows are matched by their
    position, and not by any index. The field is converted to float64.

    Args:
        field: The model to train. `RandomField("auto")` has its kernel chosen first.
        x: The locations, `(n, d)`, or `(n,)` in one dimension. They may repeat. A frame may also have text, categories
            and gaps. Dates and times count as days since the start of 1970, in UTC.
        y: The observed values, `(n,)`, or `(replicates, n)` for several independent draws of the field at the same
            locations. Several outputs add a last axis. NaN or a masked entry marks a missing value. If the field has
            seen labels for its outputs, the columns of a frame are matched to those, and results keep their order.
        method: How to fit and predict. If `None`, it is `VariationalVecchia(inducing="auto")` for a likelihood that is
            not Gaussian or for hundreds of `groups`, and `FixedRank()` for a `BasisKernel` that this method can fit.
            Otherwise it is `Exact()` for up to 1,000 observed values in a replicate, and `Vecchia(inducing="auto")`
            for more. A categorical likelihood gets `IndicatorKriging(inducing="auto")` if `x` has more than three
            columns, and the rows times the classes are over 20,000.
        covariates: Explanatory variables, `(n, q)` or `(n,)`, which add a linear term to the mean. A category in a
            frame gets an effect for each level.
        noise_variance: Known error variances, which are added to the field's own noise. Give one number, or an array
            shaped like `y`, with or without its axis of replicates. With p outputs, the shapes `(p,)` and `(n, 1)` are
            also taken.
        task: For data in long format, where each row holds one value of one output, the output of each row, `(n,)`.
            Then `y` has no axis of outputs. For p outputs, integers from 0 to p - 1 are the outputs' numbers. Anything
            else is a label, and the outputs take the labels in sorted order.
        offset: A known term that is added to the mean, or to the latent value, such as the logarithm of a count's
            exposure. Give one number, `(n,)`, or an array shaped like `y`.
        trials: For a binomial likelihood, the number of trials behind each value, in the same shapes as `offset`.
        groups: A column of labels, `(n,)`, such as each row's vessel or school, or a frame of several, `(n, c)`. Each
            label gets a random intercept, and each column a learned variance for those, `field.group_variance`.
        progress: Whether to show a progress bar. If `None`, one is shown only on a terminal or in a notebook.
        sharded: Whether each rank of `torch.distributed` passes only its own share of the rows, which may be empty. It
            takes `Vecchia` and Gaussian values. The posterior stays divided, and all ranks must call it together.
        checkpoint: For a sharded fit, a file in which to keep each step. If it is there, the fit resumes from it.

    Returns:
        A `Posterior`, which has its own copy of the trained field and of the data.

    Examples:
        >>> x = torch.rand(60, 2)
        >>> y = torch.sin(6 * x[:, 0]) + x[:, 1] + 0.1 * torch.randn(60)
        >>> posterior = grf.fit(grf.RandomField(grf.Matern()), x, y)
        >>> posterior.report.method
        Exact()
        >>> posterior.predict(torch.rand(5, 2)).mean.shape
        torch.Size([5])
    """
    start = time.perf_counter()
    extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
    given = RawData(x, y, task=task, groups=groups, **extras)
    check_flag("sharded", sharded)
    if sharded:
        from torchgrf.fitting.sharded import fit_sharded  # It builds on this module.

        return fit_sharded(field, given, method, progress, checkpoint)
    if checkpoint is not None:
        raise ValueError("checkpoint is for sharded=True. To resume any other fit, train it in Lightning.")
    with safely(field):
        data, names = read_training_data(field, given)
        field.column_labels = data.column_labels or field.column_labels  # Its parameters will be theirs.
        choose_method(method, field, data)  # It refuses a method that cannot serve, before any search.
        search = choose_model(field.double(), data, names, progress)
        method = choose_method(method, field, data, training=True)
        check_room(method, field, data)
        with progress_bar(method, progress) as show:
            trainer = method.trainer(field, data)
            while not (status := trainer.status).finished:
                trainer.step()
                show(trainer.status)
        if status.history:  # Otherwise the data said nothing, and a later fit must start afresh.
            mark_as_set(field)
        fitted, report = outcome(trainer, method)
        del trainer  # Its graph would double the memory that prediction needs.
        release_freed_memory(len(data.x))
        posterior = build_posterior(fitted, data, replace(report, search=search), names, start)
    if search is not None and not status.history:  # The data said nothing, so the choice is open again.
        field.automatic = Automatic()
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
    groups: Any = None,
) -> Posterior:
    """Return the posterior of a field given the data, without training it.

    Every parameter stays as it is, including those of the mean. Use this when you know the parameters, or have fitted
    them to other data. It warns if a parameter has never been given a value.

    Args:
        field: The model, with its parameters set.
        x: The locations, `(n, d)`, or `(n,)` in one dimension.
        y: The observed values, `(n,)` or `(replicates, n)`. Several outputs add a last axis, and NaN is missing.
        method: How to predict. If `None`, it is chosen as in `fit`.
        covariates: Explanatory variables, `(n, q)` or `(n,)`, for the linear term of the mean.
        noise_variance: Known error variances, which are added to the field's own noise, as in `fit`.
        task: For data in long format, the output of each row, `(n,)`, as in `fit`.
        offset: A known term that is added to the mean, or to the latent value, as in `fit`.
        trials: The number of trials behind each value of a binomial likelihood, as in `fit`.
        groups: The labels of each row's groups, as in `fit`. Set `field.group_variance` first.

    Returns:
        A `Posterior`, which has its own copy of the field and of the data.

    Examples:
        With as much noise as signal, one observation moves the mean halfway towards it.

        >>> field = grf.RandomField(grf.Matern(lengthscale=1.0, variance=1.0), "zero", grf.Nugget(1.0))
        >>> posterior = grf.condition(field, x=[0.0], y=[3.0])
        >>> posterior.predict([0.0]).mean
        tensor([1.5000], dtype=torch.float64)
    """
    start = time.perf_counter()
    extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
    given = RawData(x, y, task=task, groups=groups, **extras)
    with safely(field), in_eval_mode(field):
        data, names = read_training_data(field, given)
        report = untrained(choose_method(method, field, data))
        data.bind(field)
        posterior = build_posterior(field, data, report, names, start)
        warn_if_unset(field)
    warn_of_cautions(posterior)
    return posterior


def outcome(trainer: Trainer, method: Method) -> tuple[RandomField, Report]:
    """Return the field to predict with, and the report on `trainer` as it stands."""
    status, (fitted, details) = trainer.status, trainer.result()
    message = status.message or "it was stopped before its own rule was met"
    if chosen := trainer.chosen_settings():
        method = replace(method, **chosen)  # type: ignore[type-var]
    progress = status.converged, len(status.history), tuple(status.history), 0.0, message
    return fitted, Report(method, *progress, status.jitter, tuple(status.notes), details)


def untrained(method: Method) -> Report:
    """Return the report on conditioning alone."""
    return Report(method, True, 0, (), 0.0, "conditioned without training")


def read_training_data(field: RandomField, given: RawData) -> tuple[Observations, ColumnNames]:
    """Return a copy of the `given` data as a table for `field`, and the names that they carry if they are frames."""
    size_outputs(field, given)
    given = in_known_order(field, given)
    data = Observations.read(field=field, **vars(encoded(field, given))).snapshot()
    data.warn_of_unseen_levels(field)
    names: ColumnNames = {name: column_names(getattr(given, name)) for name in ("x", "covariates")}
    times = tuple(label for name in names for label in time_columns(name, getattr(given, name)))
    if data.shape.column:
        outputs = unless_numbers(data.column_labels, data.outputs) if data.outputs > 1 else column_names(given.y)
    else:
        outputs = (given.y.name,) if isinstance(getattr(given.y, "name", None), str) else None
    return data, {**names, "y": outputs, "times": times, **group_names(given.groups)}


def build_posterior(
    field: RandomField, data: Observations, report: Report, names: ColumnNames, start: float
) -> Posterior:
    """Return a posterior that is ready to predict, whose report counts the seconds since `start`."""
    posterior = Posterior(field, data, report, names)
    with torch.no_grad(), in_eval_mode(posterior.field):
        method = report.method.resolved(posterior.field, posterior._usable_data())
    posterior.report = replace(report, method=method)
    predictor = posterior._ready()[1]  # Built now, so that any fault shows here and in the report.
    # Conditioning with a method of the user's own is meant to be quick, and so is not checked.
    accuracy = method.accuracy(predictor, thorough=bool(report.history) or method is not report.method)
    posterior.report = replace(posterior.report, jitter=predictor.jitter, **accuracy)
    add_notes(posterior, predictor.jitter, start)
    release_freed_memory(len(data.x))
    return posterior


def add_notes(posterior: Posterior, jitter: float, start: float) -> None:
    """Complete the report of `posterior` with its notes, and with the seconds since `start`."""
    report = posterior.report
    labels = entry_labels(posterior.field, posterior._names) if report.notes else {}
    posterior._cautions = tuple(cautions(posterior))
    notes = [*(labelled(note, labels) for note in report.notes), *posterior._cautions]
    notes += posterior.field.encoding.notes(posterior.field.has_classes) if posterior.field.encoding else []
    notes += [describe_jitter(jitter)] if jitter else []
    posterior.report = replace(posterior.report, notes=tuple(notes), seconds=time.perf_counter() - start)
