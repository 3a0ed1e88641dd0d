"""Judging a least squares fit by its likelihood: to choose the penalty, and to catch a model that predicts badly."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchgrf.base.errors import GRFWarning, NumericalError
from torchgrf.base.sharding import sharded
from torchgrf.data.holdout import deal_folds
from torchgrf.methods.exact import Exact
from torchgrf.methods.sps.blocks import Segment
from torchgrf.methods.sps.stage_one import StageOne
from torchgrf.model.field import RandomField

CANDIDATES = (1e-1, 1e-2, 1e-3, 1e-4)  # The largest is the easiest, and each starts the next.
_FOLDS, _MOST_BLOCKS, _MOST_REPLICATES = 5, 8, 16


def cross_validate(
    field: RandomField,
    segments: Sequence[Segment],
    seed: int,
    first: Callable[[Sequence[Segment], float, StageOne | None], StageOne],
    second: Callable[[RandomField, StageOne], object],
) -> dict[float, float]:
    """Return each candidate's negative log-likelihood per held-out value, given the rest of its block.

    `first` and `second` run the two stages.
    """
    segments = [segment for segment in segments if len(segment.rows) >= 2 * _FOLDS]
    if not segments:
        raise ValueError(f"penalty='cv' needs a block of at least {2 * _FOLDS} sites. Give the penalty as a number.")
    segments, generator = segments[:: -(-len(segments) // _MOST_BLOCKS)], np.random.default_rng((seed, 7))
    folds = [torch.from_numpy(deal_folds(np.arange(len(s.rows)), _FOLDS, generator)).to(s.x.device) for s in segments]
    count, scores = sum(int((~s.residuals.isnan()).sum()) for s in segments), dict.fromkeys(CANDIDATES, 0.0)
    for fold in range(_FOLDS):
        training, stage = [s.at(labels != fold) for s, labels in zip(segments, folds, strict=True)], None
        for penalty in CANDIDATES:
            stage = first(training, penalty, stage)
            second(trial := copy.deepcopy(field), stage)
            gain = _held_out(trial, segments, training) if stage.converged else np.inf
            scores[penalty] += gain / count
    if not np.isfinite(min(scores.values())):
        raise NumericalError("No penalty gave a usable fit in cross-validation. Raise max_iterations, or add a nugget.")
    return scores


def overconfidence(fits: Sequence[tuple[RandomField, Segment]]) -> float:
    """Return the mean squared error of predicting each value from earlier ones, over the claimed variance."""
    squares = count = 0.0
    for field, segment in fits[:: -(-len(fits) // _MOST_BLOCKS)]:
        some = (~segment.residuals.isnan()).flatten(1).any(1).nonzero().flatten()[:_MOST_REPLICATES]
        known = segment.noise_variance.expand_as(segment.residuals)
        segment = replace(segment, residuals=segment.residuals[some], noise_variance=known[some])
        squares += 2 * (_loss(field, [segment]) - _loss(field, [replace(segment, residuals=0 * segment.residuals)]))
        count += int((~segment.residuals.isnan()).sum())
    return squares / count


def _held_out(field: RandomField, whole: Sequence[Segment], training: Sequence[Segment]) -> float:
    try:
        return _loss(field, whole) - _loss(field, training)
    except NumericalError:
        return np.inf


@torch.no_grad()
@sharded(False)
def _loss(field: RandomField, segments: Sequence[Segment]) -> float:
    centered = RandomField(field.kernel, "zero", field.noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GRFWarning)  # Any jitter shows in the result.
        return sum(Exact().loss(centered, s.x, noise_variance=s.noise_variance)(s.residuals).item() for s in segments)
