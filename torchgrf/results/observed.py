"""From predictions and draws of the latent field to new values under a likelihood that is not Gaussian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.data.observations import Observations
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.choice import family_of
from torchgrf.model.likelihoods.family import Family
from torchgrf.numerics.quadrature import by_chunks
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
    _classes: tuple[Any, ...] = field(default=(), repr=False)  # The labels of a target that was text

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
            mean,
            pick(self.variance),
            latent=latent,
            _family=self._family,
            _own=own,
            _layout=layout,
            _classes=self._classes,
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


def row_parameters(likelihood: nn.Module, rows: Observations) -> tuple[Tensor, ...]:
    """Return what the `likelihood` depends on at new `rows` besides the latent value, each `(replicates, k)`."""
    trials = None if rows.trials is None else rows.trials.flatten()
    columns = family_of(likelihood).row_parameters(rows.output.repeat(len(rows.y)), trials)
    return tuple(column.reshape(rows.y.shape) for column in columns)


def observed_prediction(
    latent: Prediction,
    family: Family,
    own: tuple[Tensor, ...],
    noise: bool,
    replicates: int,
    per_row: int,
    classes: tuple[Any, ...],
) -> Prediction:
    """Return the prediction of the values that a `latent` one leads to, or without `noise` the latent one itself.

    The `row_parameters` of the `family` are `own`, and are shaped like the latent mean.
    """
    vars(latent)["_behind_counts"] = family.is_discrete if isinstance(family, BuiltIn) else family.has_two_classes()
    if not noise:
        return latent
    mean, variance = _for_each(family.moments, latent.mean, latent.variance, *own)
    layout = replicates, mean.numel() // (replicates * per_row), per_row
    names = latent.output_names
    return ObservedPrediction(
        mean, variance, None, names, latent=latent, _family=family, _own=own, _layout=layout, _classes=classes
    )


def observed_draws(latent: Tensor, family: Family, own: Sequence[Tensor], seed: int) -> Tensor:
    """Return a value for each of the `latent` draws, which lie along the first axis. Each is shaped like all `own`."""
    if not latent.numel():
        return latent
    columns, generator = latent.detach().flatten(1).T, np.random.default_rng((seed, 6))
    return family.draw(generator, columns, *(part.reshape(-1, 1) for part in own)).T.reshape(latent.shape)
