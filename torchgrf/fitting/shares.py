"""The rows that each rank brings to a sharded fit, and the sample by which all ranks decide alike."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchgrf.base.arrays import ColumnNames, as_tensor, check_same_times
from torchgrf.base.frames import to_array
from torchgrf.base.sharding import gathered, separately, with_own_input
from torchgrf.base.tasks import Labels, distinct_labels, read_tasks
from torchgrf.data.extras import RawData
from torchgrf.data.observations import Observations
from torchgrf.fitting.choosing import size_outputs
from torchgrf.fitting.fit import read_training_data
from torchgrf.model.field import RandomField
from torchgrf.solvers.sharded.regions import as_rows, from_rows, hashes

_SAMPLE, _MOST_SAMPLED, _FOR_A_TASK = 10_000, 1 / 4, 400  # Rows, their share of all, and the rows of each task
_HOLDING = 1 << 32  # Sets the seeds that hold rows out apart from those of other hashes.
_WITHOUT = "or fit in one process, without sharded=True."


@dataclass(frozen=True)
class Share:
    """One rank's `rows` `(n, w)`, as `as_rows` lays them out, and what is the same on all ranks."""

    rows: np.ndarray
    held: Observations  # Its rows that are held out
    sample: Observations  # It depends on neither the number of ranks nor who has which rows.
    names: ColumnNames
    count: int  # Of the rows of all ranks
    ranks: int
    fingerprint: str  # Of those rows, in any order

    @classmethod
    def read(cls, field: RandomField, given: RawData, held_out: float = 0.0, seed: int = 0) -> "Share":
        """Read what each rank was `given`, which may be no rows at all. A fault on any rank is raised on all."""
        with separately():
            _refuse_other_models(field, given)
            has_rows = given.x is not None and len(given.x) > 0
            labels = distinct_labels(to_array(given.task).reshape(-1))[0] if has_rows and given.task is not None else []
        tasks = _all_tasks(field, [label for own in gathered(labels) for label in own])
        with with_own_input():
            data, names = _read(field, given, tasks) if has_rows else (None, {})
        described = gathered(None if data is None else (data.at(slice(0)).snapshot(), names))
        like, names = _common([own for own in described if own is not None])
        rows = as_rows(data or like)
        rows = rows[~np.isnan(rows[:, like.x.shape[1]])]
        is_held = hashes(rows, _HOLDING + seed) < held_out
        rows, held, keys = rows[~is_held], from_rows(rows[is_held], like), hashes(rows)[~is_held]
        counts, sums = zip(*gathered((len(rows), int((keys * 2**53).astype(np.uint64).sum()))), strict=True)
        sample = from_rows(_sample(rows, keys, like, sum(counts)), like).snapshot()
        return cls(rows, held, sample, names, sum(counts), len(counts), f"{sum(counts)} {sum(sums) % 2**64}")


def _refuse_other_models(field: RandomField, given: RawData) -> None:
    if field.likelihood is not None or field.noise_correlation is not None:
        raise ValueError(f"A sharded fit takes only Gaussian values with independent noise. Use those, {_WITHOUT}")
    if given.groups is not None:
        raise ValueError(f"A sharded fit cannot take groups. Leave them out, {_WITHOUT}")
    if any(getattr(part, "is_cuda", False) for part in (given.x, *field.parameters())):
        raise ValueError("A sharded fit runs on the CPU. Move the field and the data there.")


def _all_tasks(field: RandomField, labels: list[Any]) -> Labels:
    """Return the labels of the outputs, given the task `labels` of all ranks. There are none if they go by number."""
    labels = distinct_labels(np.array(labels, object))[0]
    task, x = np.array(labels, object), torch.zeros(max(len(labels), 1), 1, device="cpu")
    size_outputs(field, RawData(x, x[:, 0], task=task if labels else None))
    found = read_tasks(task, x, field.outputs, field.tasks) if labels and field.outputs > 1 else None
    return (found and found.labels) or ()


def _read(field: RandomField, given: RawData, tasks: Labels) -> tuple[Observations | None, ColumnNames]:
    y = as_tensor("y", given.y)
    if (y.ndim != 1 and y.shape[1:] != (1,)) or (field.outputs > 1 and given.task is None):
        raise ValueError(f"A sharded fit takes one value in each row. Pass several outputs by task=, {_WITHOUT}")
    if y.isnan().all():
        return None, {}
    twin = copy.deepcopy(field)  # What it learns from these rows alone must not last.
    twin.automatic = None
    if given.task is not None and field.outputs > 1:
        own = read_tasks(given.task, torch.empty(len(y), 0, device="cpu"), field.outputs, tasks)
        given = RawData(**vars(given) | {"task": own})
    data, names = read_training_data(twin, given)
    if twin.encoding is not None and not twin.encoding.is_plain():
        columns = *twin.encoding.x, *twin.encoding.covariates
        marked = [column.name for column in columns if column.is_category or column.gaps] or "y"
        raise ValueError(f"A sharded fit cannot take categories or gaps, as in {marked}. Make them numbers, {_WITHOUT}")
    return data, names


def _common(described: list[tuple[Observations, ColumnNames]]) -> tuple[Observations, ColumnNames]:
    """Return the table without rows and the names that all ranks have `described`."""
    if not described:
        raise ValueError("No rank has an observed value. Pass each rank its share of the rows.")

    def columns(like: Observations, names: ColumnNames) -> dict[str, Any]:
        return {name: names.get(name) or max(part.shape) for name, part in like.columns().items()}

    for other in described:
        if (found := columns(*other)) != (expected := columns(*described[0])):
            raise ValueError(f"The ranks have different columns: {expected} and {found}. Give all of them the same.")
    check_same_times([names for _, names in described])
    return described[0]


def _sample(rows: np.ndarray, keys: np.ndarray, like: Observations, count: int) -> np.ndarray:
    """Return some of each task's `rows` from all ranks, and the rows with the least and the most of each column.

    Without those, a covariate that is nearly always 0 could seem to be constant.
    """
    each = max(int(min(_SAMPLE, _MOST_SAMPLED * count)) // like.outputs, _FOR_A_TASK)

    def picked(rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
        task = rows[:, like.x.shape[1] - 1] if like.outputs > 1 else np.zeros(len(rows))
        order = np.lexsort((keys, task))
        places = np.arange(len(rows)) - np.searchsorted(task[order], task[order])
        inputs = range(rows.shape[1] if len(rows) else 0)
        tied = (np.flatnonzero(rows[:, k] == extreme(rows[:, k])) for k in inputs for extreme in (np.min, np.max))
        kept = np.unique(np.r_[order[places < each], [own[keys[own].argmin()] for own in tied]].astype(np.int64))
        return rows[kept[keys[kept].argsort()]]

    pooled = np.concatenate(gathered(picked(rows, keys)))
    return picked(pooled, hashes(pooled))
