"""From predictions and draws of the latent field to new values under a likelihood that is not Gaussian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.likelihoods.continuous import Gaussian
from torchgrf.model.likelihoods.family import Family, Fitted, read_by_task
from torchgrf.model.likelihoods.mixed import MixedFamily
from torchgrf.numerics.quadrature import by_chunks
from torchgrf.results.classes import ClassPrediction
from torchgrf.results.prediction import ALL_TERMS, Prediction, Terms, error_terms, interval_terms, read_truth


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
    _classes: tuple[Any, ...] = field(default=(), repr=False)  # The labels of a target that was text
    _labels: tuple[Any, ...] = field(default=(), repr=False)  # Of the outputs

    def _evaluate(self, function: Callable[..., Any], *first: Tensor) -> tuple[Tensor, ...]:
        return for_each(function, *first, self.latent.mean, self.latent.variance, *self._own)

    def _quantile(self, share: float) -> Tensor:
        return self._evaluate(partial(self._family.quantile, share))[0]

    def log_prob(self, y: Any) -> Tensor:
        y = self._read(read_truth(self, y))
        seen = ~y.isnan()
        some = self._picked(lambda values: values[seen])
        return y.masked_scatter(seen, some._evaluate(self._family.predictive_log_density, y[seen])[0])

    def to(self, device: torch.device | str, **options: Any) -> Prediction:
        moved = self._picked(lambda values: values.to(device=device, **options))
        return replace(moved, output_names=self.output_names, _layout=self._layout)

    def _read(self, y: Tensor) -> Tensor:
        own = [part.reshape(self._layout) for part in self._own]
        output = own[0].long() if self._is_mixed() else torch.arange(self._layout[2], device=y.device)
        return read_by_task(self._family, y.reshape(self._layout), own, output, self._labels).reshape(y.shape)

    def _is_mixed(self) -> bool:
        return isinstance(self._family, MixedFamily)

    def _unlike_tasks(self) -> dict[Any, Tensor]:
        numbers = self._own[0].unique().long().tolist() if self._is_mixed() else []
        return {(*self._labels, k)[min(k, len(self._labels))]: self._own[0] == k for k in numbers}

    def _of_one_kind(self) -> Prediction:
        """If the likelihoods are mixed but all entries are of one output, return them as its own would."""
        if not isinstance(self._family, MixedFamily) or len(found := list(self._family.by_output(*self._own))) != 1:
            return self
        family, _, own = found[0]
        if isinstance(family, Gaussian):
            return Prediction(self.mean, self.variance)
        return replace(self, _family=family, _own=own)

    def __getitem__(self, key: Any) -> Prediction:
        found = super().__getitem__(key)
        return found._of_one_kind() if isinstance(found, ObservedPrediction) else found

    def _with_outputs(self, picked: Any, sites: Tensor) -> Prediction:
        latent, layout = self.latent._with_outputs(picked.latent, sites), (1, sites.numel(), self._layout[2])
        return replace(picked, latent=latent, output_names=self.output_names, _layout=layout)

    def _has_outputs(self) -> bool:
        return self._layout[2] > 1

    def _has_two_classes(self) -> bool:
        return self._family.has_two_classes(*self._own)

    def _picked(self, pick: Callable[[Tensor], Tensor]) -> "ObservedPrediction":
        mean, variance, *own = map(pick, (self.mean, self.variance, *self._own))
        parts = {"mean": mean, "variance": variance, "latent": self.latent._picked(pick), "output_names": None}
        return replace(self, **parts, _own=tuple(own), _layout=(1, mean.numel(), 1))  # type: ignore[arg-type]

    def _shares_below(self, y: Tensor) -> tuple[Tensor, Tensor]:
        below, at_most = self._evaluate(self._family.shares_below, y)
        return below, at_most

    def _terms(self, y: Tensor, level: float) -> Terms:
        if self._is_mixed():
            terms = {name: torch.full_like(y, torch.nan) for name in ALL_TERMS}
            for marks in self._unlike_tasks().values():
                for name, values in self[marks]._terms(y[marks], level).items():
                    terms[name][marks] = values
            return terms
        loss = {"nll": -self.log_prob(y)}
        if not self._has_two_classes():
            return {**error_terms(y - self.mean), **interval_terms(self, y, level), **loss}
        is_right = ((self.mean > 0.5) == (y == 1)).double()
        return {**loss, "brier": (y - self.mean).square(), "accuracy": is_right, "chance": self.mean, "class": y}


def for_each(function: Callable[..., Any], *arrays: Tensor) -> tuple[Tensor, ...]:
    """Return what a method of a `Family` gives for `arrays` of one shape, in that shape."""

    def on_chunk(*columns: Tensor) -> tuple[Tensor, ...]:
        found = function(*columns) if len(columns[0]) else (columns[0], columns[0])
        return found if isinstance(found, tuple) else (found,)

    return tuple(part.reshape(arrays[0].shape) for part in by_chunks(on_chunk, *(a.reshape(-1, 1) for a in arrays)))


def row_parameters(family: Fitted, rows: Observations) -> tuple[Tensor, ...]:
    """Return what the `family` depends on at new `rows` besides the latent value, each `(replicates, k)`."""
    trials = None if rows.trials is None else rows.trials.flatten()
    columns = family.row_parameters(rows.output.repeat(len(rows.y)), trials)
    return tuple(column.reshape(rows.y.shape) for column in columns)


def observed_prediction(
    latent: Prediction,
    family: Family,
    own: tuple[Tensor, ...],
    noise: bool,
    layout: tuple[int, int],
    field: RandomField,
) -> Prediction:
    """Return the prediction of the values that a `latent` one leads to, or without `noise` the latent one itself.

    The `row_parameters` of the `family` are `own`, and are shaped like the latent mean. The `layout` holds the numbers
    of replicates and of outputs in a row.
    """
    kinds = family.parts if isinstance(family, MixedFamily) else [family]
    vars(latent)["_behind_counts"] = any(map(_is_discrete, kinds))
    if not noise:
        return latent
    if isinstance(family, Categorical):
        return ClassPrediction.of(latent, field.classes)
    (replicates, per_row), (mean, variance) = layout, for_each(family.moments, latent.mean, latent.variance, *own)
    return ObservedPrediction(
        mean,
        variance,
        output_names=latent.output_names,
        latent=latent,
        _family=family,
        _own=own,
        _layout=(replicates, mean.numel() // (replicates * per_row), per_row),
        _classes=field.classes,
        _labels=tuple(field.output_order or ()),
    )


def _is_discrete(family: Family) -> bool:
    if isinstance(family, BuiltIn):
        return family.is_discrete
    return isinstance(family, Categorical) or family.has_two_classes()


def observed_draws(latent: Tensor, family: Family, own: Sequence[Tensor], seed: int) -> Tensor:
    """Return a value for each of the `latent` draws, which lie along the first axis. Each is shaped like all `own`."""
    generator = np.random.default_rng((seed, 6))
    if isinstance(family, Categorical):
        return (latent + torch.from_numpy(generator.gumbel(size=latent.shape)).to(latent)).argmax(-1)
    if not latent.numel():
        return latent
    columns = latent.detach().flatten(1).T
    return family.draw(generator, columns, *(part.reshape(-1, 1) for part in own)).T.reshape(latent.shape)
