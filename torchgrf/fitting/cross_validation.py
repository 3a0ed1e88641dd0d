"""Cross-validation of several fields and methods on the same folds."""

import copy
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.base.frames import column_names
from torchgrf.data.extras import RawData
from torchgrf.data.holdout import hold_out
from torchgrf.data.inputs import INPUTS, Inputs, encoded, time_column, time_columns
from torchgrf.data.observations import Observations
from torchgrf.fitting.choosing import size_outputs
from torchgrf.fitting.fit import fit
from torchgrf.fitting.folds import Split, split_rows
from torchgrf.fitting.progress import counted
from torchgrf.kernels.description import Description, places
from torchgrf.methods.default import check_method
from torchgrf.model.field import RandomField, check_field
from torchgrf.protocol.method import Method
from torchgrf.results.prediction import Terms, average, normal_quantile, score_terms

if TYPE_CHECKING:
    import pandas as pd


def cross_validate(
    fields: Any,
    x: Any,
    y: Any,
    methods: Any = None,
    *,
    folds: int | None = None,
    partition: Any = "random",
    block_size: int | None = None,
    covariates: Any = None,
    noise_variance: Any = None,
    task: Any = None,
    offset: Any = None,
    trials: Any = None,
    groups: Any = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Compare models and methods by how well they predict data that they have not seen.

    The sites are divided into folds. A copy of each field is fitted by each method to all folds but one, and its
    predictions of new observations are scored on the fold that was left out. Every field and method uses the same
    folds, and your fields are not changed.

    A location is held out with all its rows, outputs and replicates, unless your labels divide it. In long format,
    however, the random folds are made of single rows, so that other tasks at the same site can help. So they are for
    one output with `groups`. Give the sites labels in `partition` to keep them whole.

    Args:
        fields: A field, a list of fields, or a dict of them by name. An entry may also be a pair `(field, method)`, and
            that field is then fitted only by that method, or list of methods.
        x: The locations, `(n, d)`, or `(n,)` in one dimension.
        y: The observed values, `(n,)` or `(replicates, n)`. Several outputs add a last axis, and NaN is missing.
        methods: A method, a list of methods, or a dict of them by name. `None` stands for the default of `fit`.
        folds: The number of folds. If `None`, there are 5, or one for each label in `partition`.
        partition: What is held out together. `"random"` holds out single locations, which tests filling in between
            nearby data. `"spatial"` holds out compact blocks, found in standardised columns, which tests bridging gaps.
            A label for each site, `(n,)`, holds out whole groups such as tracks or days, which tests predicting new
            groups. `"forward"` cuts the times into runs, and predicts each from all earlier ones, which tests
            forecasting. The time is the column of x that holds dates, or has a name such as `time` or `day`, or else
            the one by which the rows are sorted. A splitter of scikit-learn's is also taken, as is a list of pairs of
            row numbers to train on and to predict.
        block_size: The largest number of locations in a spatial block. Make the blocks as large as the gaps that you
            need to bridge. If `None`, there are about four blocks in each fold.
        covariates: Explanatory variables, `(n, q)` or `(n,)`, as in `fit`.
        noise_variance: Known error variances, as in `fit`.
        task: For data in long format, the output of each row, `(n,)`, as in `fit`.
        offset: A known term that is added to the latent value, as in `fit`.
        trials: The number of trials behind each value of a binomial likelihood, as in `fit`.
        groups: The labels of each row's groups, as in `fit`. To test predicting new groups, also pass a column of them
            as the `partition`.
        level: The probability of the interval behind the scores `interval` and `coverage`.
        seed: The seed that decides the folds.
        progress: Whether to show a progress bar. If `None`, one is shown only on a terminal or in a notebook.

    Returns:
        A pandas table with a row for each `model` and `method`, and for each `output` if there are several. Its first
            columns are the `scores` over all folds. `crps_se` is the standard error of `crps`, from the spread of the
            folds, though differences between rows are usually more precise than that. A likelihood that is not Gaussian
            has `nll_se` in its place. `seconds` is the mean time of a fold, and `converged` says whether every fit
            converged.

    Examples:
        >>> x = torch.linspace(0, 1, 40)
        >>> y = torch.sin(6 * x) + 0.1 * torch.randn(40)
        >>> fields = {"rough": grf.RandomField(grf.Matern(0.5)), "smooth": grf.RandomField(grf.Matern(2.5))}
        >>> table = grf.cross_validate(fields, x, y, folds=2)
        >>> table["crps"].idxmin()
        ('smooth', 'default')
    """
    import pandas as pd

    normal_quantile(level)
    runs = _runs(fields, methods)
    extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
    given = RawData(x, y, task=task, groups=groups, **extras)
    copies = [copy.deepcopy(field) for field, _ in runs.values()]
    for field in copies:
        size_outputs(field, given)
        field.automatic = None  # These copies only read the data, so the kernel that stands in will do.
    data, *others = (Observations.read(field=field, **vars(encoded(field, given))) for field in copies)
    # Each fold learns its own encoding, from its own rows.
    tables = {name: table for name in INPUTS if (table := Inputs.read(name, getattr(given, name)))}
    tables = tables if any(field.encoding for field in copies) else {}
    if len({(each.outputs, each.task_labels, each.column_labels) for each in (data, *others)}) > 1:
        raise ValueError("The fields have different outputs, and so read y differently. Compare them apart.")
    (data := data.snapshot()).bind(copies[0])
    located = data.x
    for field, _ in runs.values():
        located = places(field.point_kernel, located)
    if isinstance(partition, str) and partition == "spatial":  # Levels lie nowhere.
        located = located.index_fill(
            1, data.output.new_tensor(Description(copies[0].point_kernel, located).category_columns), 0
        )
    time_axis = time_column({"x": column_names(x), "times": time_columns("x", x)}, data.sites.shape[1])
    splits = split_rows(replace(data, x=located), folds, partition, block_size, seed, time_axis)
    results: dict[tuple[str, str], list[tuple[Terms, Tensor, float, bool]]] = {key: [] for key in runs}
    # Fold by fold, so that a field and method that do not go together fail early.
    for number, key in counted([(number, key) for number in range(len(splits)) for key in runs], progress):
        try:
            results[key].append(_score_fold(*runs[key], data, tables, splits[number], level))
        except (ValueError, NumericalError) as error:
            raise type(error)(f"Model {key[0]!r} with {key[1]}, fold {number + 1}: {error}") from error
    rows, names = {}, list(data.task_labels or data.column_labels or ())
    names += range(len(names), data.outputs)
    for key, found in results.items():
        terms, outputs, seconds, converged = zip(*found, strict=True)
        for output in data.output[~data.y.isnan().all(0)].unique().tolist():
            row = _pooled([_of_output(part, own == output) for part, own in zip(terms, outputs, strict=True)])
            row |= {"seconds": float(np.mean(seconds)), "converged": all(converged)}
            rows[key if data.outputs == 1 else (*key, names[output])] = row
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.rename_axis(["model", "method", "output"][: table.index.nlevels])


def _runs(fields: Any, methods: Any) -> dict[tuple[str, str], tuple[RandomField, Method | None]]:
    runs = {}
    for name, entry in _named("fields", [fields] if _is_pair(fields) else fields, _field_name).items():
        field, own = entry if _is_pair(entry) else (entry, methods)
        check_field(field)
        for label, method in _named("methods", own, lambda each: "default" if each is None else repr(each)).items():
            check_method(method)
            runs[name, label] = field, method
    return runs


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], Method | list | dict | None)


def _field_name(entry: Any) -> str:
    field = entry[0] if _is_pair(entry) else entry
    return "auto" if getattr(field, "is_undecided", False) else type(getattr(field, "kernel", None)).__name__


def _named(what: str, entries: Any, describe: Any) -> dict[str, Any]:
    if not isinstance(entries, Mapping):
        entries = list(entries) if isinstance(entries, list | tuple) else [entries]
        names = [describe(entry) for entry in entries]
        names = [name if names.count(name) == 1 else f"{name} [{k}]" for k, name in enumerate(names)]
        entries = dict(zip(names, entries, strict=True))
    if not entries:
        raise ValueError(f"{what} is empty; pass at least one.")
    return dict(entries)


def _score_fold(
    field: RandomField,
    method: Method | None,
    data: Observations,
    tables: dict[str, Inputs],
    split: Split,
    level: float,
) -> tuple[Terms, Tensor, float, bool]:
    """The terms and outputs `(k,)` of the values that are held out, the seconds, and whether the fit converged."""
    start, (kept, held), field = time.perf_counter(), split, copy.deepcopy(field)
    training, test = hold_out(data, held, kept)
    size_outputs(field, training)
    field.column_labels = data.column_labels or field.column_labels  # A dict of likelihoods needs them.
    encoded(field, RawData(**{"x": None} | {name: rows[kept] for name, rows in tables.items()}))
    for name, table in tables.items():
        vars(training)[name], vars(test)[name] = table, table[held]
    posterior = fit(field, method=method, progress=False, **vars(training))
    found, seconds = posterior.predict(test.x, True, **test.options()), time.perf_counter() - start
    terms, seen = score_terms(found, test.y, level)
    output = data.output[np.repeat(held, data.per_row)].repeat(1 if data.shape.by_class else len(data.y))
    return terms, output[seen.flatten()], seconds, posterior.report.converged


def _of_output(terms: Terms, chosen: Tensor) -> Terms:
    return {name: values[chosen] for name, values in terms.items()} if chosen.any() else {}


def _pooled(parts: list[Terms]) -> dict[str, Any]:
    found = average(*parts)
    name = "crps" if "crps" in found else "nll"
    each = [average(part)[name] for part in parts if part]
    return {**found, f"{name}_se": float(np.std(each, ddof=1)) / len(each) ** 0.5 if len(each) > 1 else np.nan}
