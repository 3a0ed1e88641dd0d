"""Prediction with random intercepts, on top of any method's own.

Given the intercepts b, a method predicts as usual from the values less Z b. That is linear in b, so its predictions of
the columns of Z say how an error in b reaches each new point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgrf.base.randomness import normal_draws
from torchgrf.data.groups import Effects
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.grouped import GroupedFactor
from torchgrf.protocol.method import Method
from torchgrf.protocol.predictor import MeanAndSpread, Predictor, stacked


@dataclass(frozen=True)
class Belief:
    """The distribution of the `effects` given the data of r replicates that observe the same points."""

    effects: Effects
    mean: Tensor  # (q, r)
    root: Tensor  # (q, s), of their covariance


def grouped_predictor(
    field: RandomField,
    data: Observations,
    believe: Callable[[Observations], tuple[Tensor, Tensor]],
    plain: Callable[[Observations], Predictor],
) -> Predictor:
    """Return the predictor for `data` with groups. Its points are followed by their groups' codes.

    Args:
        believe: Gives the mean and the root of a `Belief`, for data whose replicates all have the same gaps.
        plain: Gives the predictor for data without groups.
    """
    assert data.groups is not None
    patterns, parts = data.patterns(), []
    for pattern in patterns:
        own, rows = data.of_replicates(pattern.replicates), pattern.rows
        effects = Effects.of(field, pattern.x, data.groups[rows])
        nothing = own.y.new_zeros(0, len(own.y)), own.y.new_zeros(0, 1)
        belief = Belief(effects, *(believe(own) if len(rows) else nothing))
        values = own.y.index_add(1, rows, belief.mean[effects.places].sum(1).T, alpha=-1)
        columns = torch.full_like(values[0], torch.nan).repeat(belief.root.shape[1], 1)
        columns[:, rows] = belief.root[effects.places].sum(1).T + field.mean_at(data.x, data.covariates)[rows]
        given, errors = (
            plain(replace(own, y=y, groups=None, shape=replace(data.shape, replicates=len(y))))
            for y in (values, columns)
        )
        parts.append(GroupedPredictor(field, belief, given, errors))
    return stacked(patterns, parts)


def with_groups(method: Method, field: RandomField, data: Observations, jitter: float) -> Predictor:
    """Return the `grouped_predictor` of a `method` whose own likelihood gives the belief."""

    def believe(own: Observations) -> tuple[Tensor, Tensor]:
        loss = method.objective(field, own)
        assert loss is not None
        (terms,) = loss.groups(own)
        factor = with_jitter(lambda extra: terms.factor(field, extra), jitter)[0]
        assert isinstance(factor, GroupedFactor)
        return factor.belief(terms.data.residuals(field))

    return grouped_predictor(field, data, believe, lambda own: method.predictor(field, own, jitter))


class GroupedPredictor(Predictor):
    """The predictor that is `given` the means of the `belief`, and that of the `errors` in each column of its root."""

    def __init__(self, field: RandomField, belief: Belief, given: Predictor, errors: Predictor) -> None:
        self.field, self.belief, self.given, self.errors = field, belief, given, errors
        self.jitter, self.columns = given.jitter, belief.effects.places.shape[1]

    def is_pointwise(self) -> bool:
        return self.given.is_pointwise()

    def fullest(self) -> Predictor:
        return self.given.fullest()

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor, Effects, Tensor]:
        """Return the points of `x`, and the places `(k, c)` of their intercepts in the belief, or -1 for new ones.

        Then come those intercepts by themselves, and their prior variances if they are new, or else zero.
        """
        points, groups = x[:, : -self.columns], x[:, -self.columns :].detach()
        own = Effects.of(self.field, points, groups)
        known = own.among(self.belief.effects)
        return points, known[own.places], own, own.variance(self.field) * (known < 0)

    def _loadings(self, points: Tensor, places: Tensor, joint: bool, together: int) -> Tensor:
        """Return a root `(k, s)` of the covariance that errors in the known intercepts cause."""
        return _summed(self.belief.root, places) - self.errors.means(points, joint, together).T

    def _within(self, x: Tensor, size: int, joint: bool, together: int) -> Tensor:
        """Return what the intercepts add to the covariance `(k / size, size, size)` in each run of `size` points."""
        points, places, own, variance = self._split(x)
        loadings = self._loadings(points, places, joint, together).unflatten(0, (-1, size))
        added = loadings @ loadings.mT
        for column in own.places.unflatten(0, (-1, size)).unbind(2):
            added = added + variance[column][:, :, None] * (column[:, :, None] == column[:, None, :])
        return added

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        points, places, *_ = self._split(x)
        mean, spread = self.given.moments(points, joint, together)
        return mean + _summed(self.belief.mean, places).T, spread + self._within(x, together, joint, together)

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        points, places, *_ = self._split(x)
        return self.given.means(points, joint, together) + _summed(self.belief.mean, places).T

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        return self.given.covariance(x[:, : -self.columns], together) + self._within(x, len(x), True, together)

    def batch_covariance(self, x: Tensor, size: int, together: int = 1) -> Tensor:
        given = self.given.batch_covariance(x[:, : -self.columns], size, together)
        return given + self._within(x, size, False, together)

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        points, places, own, variance = self._split(x)
        draws = self.given.sample(points, count, generator, together) + _summed(self.belief.mean, places).T
        loadings = self._loadings(points, places, True, together)
        errors, new = (normal_draws(generator, x, *draws.shape[:2], size) for size in (loadings.shape[1], len(own)))
        return draws + errors @ loadings.T + (new * variance.sqrt())[..., own.places].sum(-1)


def _summed(values: Tensor, places: Tensor) -> Tensor:
    """Return the sum `(k, r)` of the rows of `values` `(q, r)` at each row of `places` `(k, c)`. A -1 adds nothing."""
    padded = torch.cat([values, values.new_zeros(1, values.shape[1])])
    return sum((padded[column] for column in places.T), padded.new_zeros(()))
