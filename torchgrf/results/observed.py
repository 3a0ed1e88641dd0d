"""From predictions and draws of the latent field to new values under a likelihood that is not Gaussian."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import warn
from torchgrf.base.frames import in_order_of
from torchgrf.base.tasks import Labels, read_tasks
from torchgrf.data.extras import check_extras, read_extras
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.choice import family_of
from torchgrf.model.likelihoods.family import Family
from torchgrf.numerics.quadrature import by_chunks
from torchgrf.results.batches import Batches, is_batched
from torchgrf.results.prediction import Prediction, Terms, error_terms, interval_terms, normal_quantile, read_truth


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedPrediction(Prediction):
    """A `Prediction` of new observations under a likelihood that is not Gaussian.

    Its `mean` is a probability, an expected count or an expected amount. Its intervals need not be symmetric about the
    mean, and for classes and counts their ends are whole numbers.

    Attributes:
        latent: The normal `Prediction` of the latent value behind each observation, with its offset and any nugget.
    """

    latent: Prediction = field(repr=False)
    _family: Family = field(repr=False)
    _own: tuple[Tensor, ...] = field(repr=False)  # The family's `row_parameters`, shaped like `mean`
    _layout: tuple[int, int, int] = field(repr=False)  # The numbers of replicates, rows and outputs

    def _evaluate(self, function: Callable[..., Any], *first: Tensor) -> tuple[Tensor, ...]:
        return _for_each(function, *first, self.latent.mean, self.latent.variance, *self._own)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        normal_quantile(level)
        lower, upper = (self._evaluate(partial(self._family.quantile, (1 + side * level) / 2))[0] for side in (-1, 1))
        return lower, upper

    def log_prob(self, y: Any) -> Tensor:
        y = self._read(read_truth(self, y))
        seen = ~y.isnan()
        some = self._picked(lambda values: values[seen])
        return y.masked_scatter(seen, some._evaluate(self._family.predictive_log_density, y[seen])[0])

    def to(self, device: torch.device | str, **options: Any) -> Prediction:
        moved = self._picked(lambda values: values.to(device=device, **options))
        return replace(moved, output_names=self.output_names, _layout=self._layout)

    def _read(self, y: Tensor) -> Tensor:
        trials = self._own[0].reshape(self._layout) if self._family.takes_trials else None
        return self._family.read(y.reshape(self._layout), trials).reshape(y.shape)

    def _has_outputs(self) -> bool:
        return self._layout[2] > 1

    def _has_two_classes(self) -> bool:
        return self._family.has_two_classes(*self._own)

    def _picked(self, pick: Callable[[Tensor], Tensor]) -> "ObservedPrediction":
        mean, latent, own = pick(self.mean), self.latent._picked(pick), tuple(map(pick, self._own))
        layout = 1, mean.numel(), 1
        return ObservedPrediction(
            mean, pick(self.variance), latent=latent, _family=self._family, _own=own, _layout=layout
        )

    def _shares_below(self, y: Tensor) -> tuple[Tensor, Tensor]:
        below, at_most = self._evaluate(self._family.shares_below, y)
        return below, at_most

    def _terms(self, y: Tensor, level: float) -> Terms:
        loss = {"nll": -self.log_prob(y)}
        if not self._has_two_classes():
            return {**error_terms(y - self.mean), **interval_terms(self, y, level), **loss}
        is_right = ((self.mean > 0.5) == (y == 1)).double()
        return {**loss, "brier": (y - self.mean).square(), "accuracy": is_right, "chance": self.mean, "class": y}


def _for_each(function: Callable[..., Any], *arrays: Tensor) -> tuple[Tensor, ...]:
    """Return what a method of a `Family` gives for `arrays` of one shape, in that shape."""

    def on_chunk(*columns: Tensor) -> tuple[Tensor, ...]:
        found = function(*columns) if len(columns[0]) else (columns[0], columns[0])
        return found if isinstance(found, tuple) else (found,)

    return tuple(part.reshape(arrays[0].shape) for part in by_chunks(on_chunk, *(a.reshape(-1, 1) for a in arrays)))


class NewRows:
    """What the likelihood of `field` needs to know of new rows, whose other arguments have been checked."""

    def __init__(
        self, field: RandomField, offset: Any, trials: Any, output: Tensor, replicates: int, seen: Tensor | None
    ) -> None:
        """The `output` of each entry is `(rows, p)`. `seen` holds the training values `(k,)`, if there are any."""
        assert field.likelihood is not None
        self.family = family_of(field.likelihood, seen)
        needed = torch.ones(replicates, *output.shape, dtype=torch.bool, device=output.device)
        self.layout = replicates, len(output), output.shape[1]
        offset, trials = read_extras(offset, trials, needed)
        self.offset = torch.zeros_like(needed, dtype=torch.float64) if offset is None else offset
        self.own = self.family.row_parameters(
            output.expand_as(needed).flatten(), None if trials is None else trials.flatten()
        )

    @classmethod
    def read(
        cls,
        field: RandomField,
        data: Observations,
        labels: Labels,
        x: Any,
        task: Any,
        offset: Any,
        trials: Any,
        noise: bool,
    ) -> "NewRows | None":
        """Return the rows `x` of a prediction from `data`, or `None` if the likelihood is Gaussian."""
        check_extras(field.likelihood, offset, trials)
        if field.likelihood is None:
            return None
        if noise and offset is None and data.offset is not None:
            warn("The field was fitted with an offset, but these rows have none, so it is taken as 0. Pass offset=.")
        offset, trials = in_order_of("offset", offset, labels), in_order_of("trials", trials, labels)
        rows = int(np.prod(x.shape[:-1])) if is_batched(x) else len(x)
        if is_batched(x):
            task, axes = Batches.read(x, None, None, task).task, x.ndim - 2
            offset, trials = (_in_rows(*pair, axes) for pair in (("offset", offset), ("trials", trials)))
        output = torch.arange(data.outputs, device=data.x.device).expand(rows, -1)
        if task is not None and data.outputs > 1:
            output = read_tasks(task, output, data.outputs, labels).numbers[:, None]  # type: ignore[union-attr]
        return cls(field, offset, trials, output, len(data.y), data.y[~data.y.isnan()])

    def prediction(self, latent: Prediction, noise: bool) -> Prediction:
        """Add the offset to a `latent` prediction, and with `noise` describe the values that it leads to."""
        shape, latent = latent.mean.shape, copy.copy(latent)
        is_discrete = self.family.is_discrete if isinstance(self.family, BuiltIn) else self.family.has_two_classes()
        vars(latent).update(mean=latent.mean + self.offset.reshape(shape), _behind_counts=is_discrete)
        if not noise:
            return latent
        own = tuple(column.reshape(shape) for column in self.own)
        mean, variance = _for_each(self.family.moments, latent.mean, latent.variance, *own)
        return ObservedPrediction(
            mean, variance, None, latent.output_names, latent=latent, _family=self.family, _own=own, _layout=self.layout
        )

    def draws(self, latent: Tensor, noise: bool, seed: int) -> Tensor:
        """Do the same for `latent` draws, which lie along the first axis."""
        latent = latent + self.offset.reshape(latent.shape[1:])
        if not noise or not latent.numel():
            return latent
        columns = latent.detach().flatten(1).T
        return self.family.draw(np.random.default_rng((seed, 6)), columns, *self.own).T.reshape(latent.shape)


def _in_rows(name: str, value: Any, axes: int) -> Tensor | None:
    """Return `value` with the rows of all batches in its first axis."""
    if value is None:
        return None
    values = as_tensor(name, value)
    return values.flatten(0, axes) if values.ndim > axes else values
