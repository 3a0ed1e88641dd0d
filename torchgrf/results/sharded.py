"""The posterior whose rows stay divided among the ranks."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.files import PathLike
from torchgrf.base.sharding import gathered, join_ranks, rank_count, separately, sharded
from torchgrf.base.transforms import Function
from torchgrf.data.extras import RawData
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import check_memory
from torchgrf.protocol.predictor import Predictor
from torchgrf.protocol.report import Report
from torchgrf.results.labels import entry_labels
from torchgrf.results.posterior import Posterior
from torchgrf.results.predicting import Doubt
from torchgrf.results.summary import summarize
from torchgrf.solvers.sharded.predictor import IN_ONE_PROCESS, Belief, ShardedPredictor
from torchgrf.solvers.sharded.regions import Metric, as_rows, from_rows, own_region
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.storage.model import model_from_tensor, model_to_tensor
from torchgrf.storage.shards import Shards, write_shards

_BYTES_TO_PREDICT = 330  # For each row


class ShardedPosterior(Posterior):
    """What `fit(sharded=True)` returns on each rank. It holds the `rows` of that rank's region.

    All ranks must call `predict`, `predict_mean`, `sample` and `save` together. Its own table of data is only the
    `sample` that all ranks share, by which new rows are checked. Whatever would need all the rows is refused.
    """

    def __init__(
        self,
        field: RandomField,
        sample: Observations,
        report: Report,
        names: ColumnNames,
        rows: np.ndarray,
        belief: Belief | None,
    ) -> None:
        super().__init__(field, sample, report, names)
        frozen, method = copy.deepcopy(self.field).requires_grad_(False).eval(), report.method
        with torch.no_grad(), sharded():
            self._count = sum(gathered(len(rows)))
            self._predictor = ShardedPredictor(frozen, method, rows, sample, belief, report.jitter)  # type: ignore[arg-type]
        self._forget_if_changed()
        self._cache = frozen, self._predictor

    @contextmanager
    def serving(self) -> Iterator[None]:
        """A block that all ranks enter together, and in which each may predict as often as it likes."""
        with self._predictor.serving():
            yield

    def _answer(self, answer: Function, given: RawData, noise: bool) -> tuple[Tensor, ...]:
        with self.serving():
            return super()._answer(answer, given, noise)

    def _ready(self) -> tuple[RandomField, Predictor]:
        self._forget_if_changed()
        if self._cache is None:
            raise ValueError("A sharded posterior cannot follow a change of its field. Fit that field again.")
        return self._cache

    def _doubt(self, of_mean: bool, of_parameters: bool | None) -> Doubt:
        return super()._doubt(of_mean, bool(of_parameters))

    def summary(self, *, errors: bool | None = None) -> str:
        if errors:
            self._infer()
        labels, data = entry_labels(self.field, self._names), self._data()
        return summarize(self.field, self.report, data, self.tasks, {}, [], [], labels, self._count)

    def save(self, path: PathLike) -> None:
        with sharded():
            with separately():
                self._ready()
                model = model_to_tensor(self.field, self._data(), self.report, self._names)
            write_shards(path, self._predictor.rows, [model, *(self._predictor.belief or ())])

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ValueError(f"That needs all the rows, but a sharded posterior has only its own. {IN_ONE_PROCESS}")

    _infer = update = export = total = distribution = __getstate__ = _save_to_state_dict = _refuse


def load_shards(path: PathLike, field: RandomField | None) -> Posterior:
    """Return the posterior in a folder: divided among all ranks if there are several, and otherwise whole."""
    join_ranks()
    with sharded():
        shards, ranks = Shards.open(path), rank_count()
        with separately():
            model, *belief = shards.shared
            field, sample, report, names = model_from_tensor(model, field)
            check_memory(f"The posterior in {path}", _BYTES_TO_PREDICT * shards.count / ranks, "Load it on more ranks.")
        rows = np.concatenate([as_rows(sample)[:0], *shards.own_rows()])
        if ranks == 1:
            if belief and field.outputs == 1:
                report = replace(report, method=replace(report.method, inducing=belief[0]))  # type: ignore[type-var]
            return Posterior(field, from_rows(rows, sample).snapshot(), report, names)
        plan = Plan.of(report.method, field.point_kernel, sample.x)  # type: ignore[arg-type]
        rows = own_region(rows, as_rows(sample), Metric(plan, sample.x))
    return ShardedPosterior(field, sample, report, names, rows, tuple(belief) or None)  # type: ignore[arg-type]
