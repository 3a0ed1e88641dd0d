"""Weighted sums of the expected values at many places."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor, name_rows
from torchgrf.base.frames import to_array
from torchgrf.base.tasks import distinct_labels
from torchgrf.data.extras import RawData
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.results.observed import for_each
from torchgrf.results.predicting import Doubt, Predicting
from torchgrf.results.prediction import Prediction
from torchgrf.results.requests import Request, is_batched, request_at

_MOST_EXACT = 3000  # Gaussian values, whose joint covariance is formed
_MOST_DRAWN = 1 << 25  # Entries at once


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnPrediction(Prediction):
    """A `Prediction` that may be skewed. Its quantiles are those of its `draws`, and its `log_prob` is normal.

    Attributes:
        draws: Joint draws, which lie along a first axis.
    """

    draws: Tensor = field(repr=False)

    def _quantile(self, share: float) -> Tensor:
        return self.draws.quantile(share, dim=0)

    def _shares_below(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (self.draws < y).double().mean(0), (self.draws <= y).double().mean(0)

    def _picked(self, pick: Callable[[Tensor], Tensor]) -> Prediction:
        draws = torch.stack(list(map(pick, self.draws)))
        return replace(self, mean=pick(self.mean), variance=pick(self.variance), output_names=None, draws=draws)


@torch.no_grad()
def total_of(
    posterior: Predicting, given: RawData, weights: Any, by: Any, doubt: Doubt, draws: int, seed: int
) -> Prediction:
    """See `Posterior.total`."""
    if is_batched(given.x):
        raise ValueError("total takes no batches. Flatten x to (k, d), and say in by= which sum each row is part of.")
    family, field = posterior._family(), posterior._ready()[0]
    asked = posterior._reader().request(given, noise=family is not None)
    nugget, asked = asked.noise, posterior._widened(request_at(field, asked.rows, noise=False), True, doubt)
    nugget, sums = asked.result(nugget - asked.noise), _Sums(asked, weights, by)
    mean, variance, *own = posterior._marginals(asked, True, by_site=False)
    names = (field.classes if field.has_classes else posterior._labels() if asked.rows.per_row > 1 else None) or None
    if family is None and len(asked.rows.x) <= _MOST_EXACT:
        return Prediction(sums(mean), sums.variance(posterior._lazy_joint(True, asked)[1].to_dense()), None, names)

    def expected(f: Tensor) -> Tensor:
        if family is None or isinstance(family, Categorical):
            return f if family is None else f.softmax(-1)
        if nugget.any():
            return for_each(family.moments, *torch.broadcast_tensors(f, nugget, *own))[0]
        return for_each(family.mean_given, *torch.broadcast_tensors(f, *own))[0]

    size = max(1, _MOST_DRAWN // mean.numel())
    counts = (min(size, draws - start) for start in range(0, draws, size))
    batches = (posterior._draws(count, (seed + k) % 2**63, None, asked)[0] for k, count in enumerate(counts))
    found = torch.cat([sums(expected(batch)) for batch in batches])
    if family is None:
        return Prediction(sums(mean), found.var(0), None, names)
    is_exact = not isinstance(family, Categorical)
    level = sums(for_each(family.moments, mean, variance + nugget, *own)[0]) if is_exact else found.mean(0)
    return DrawnPrediction(level, found.var(0), None, names, draws=found)


class _Sums:
    """Adds up values that have the layout of what was `asked`, over its rows."""

    def __init__(self, asked: Request, weights: Any, by: Any) -> None:
        x, self.shape = asked.rows.sites, asked.rows.shape
        self.axis = -2 if self.shape.column or self.shape.by_class else -1
        weights = as_tensor("weights", 1.0 if weights is None else weights, x.device).squeeze()
        if not len(x) or weights.shape not in ((), (len(x),)) or not weights.isfinite().all():
            raise ValueError(
                f"total needs at least one row, and weights that are finite: one number, or one for each of the "
                f"{len(x)} rows of x. They have shape {tuple(weights.shape)}."
            )
        self.weights, self.is_one = weights.expand(len(x)), by is None
        self.places = x.new_zeros(len(x), dtype=torch.int64)
        if by is not None:
            if (labels := to_array(by)).shape not in ((len(x),), (len(x), 1)):
                raise ValueError(f"by must have one label for each of the {len(x)} rows of x; got {labels.shape}.")
            self.places = torch.from_numpy(distinct_labels(labels.reshape(-1))[1]).to(x.device)
            if (self.places < 0).any():
                raise ValueError(f"by is missing in {name_rows(self.places < 0)}. Fill it in, or drop those rows.")

    def _along(self, values: Tensor, axis: int) -> Tensor:
        weighted = values.movedim(axis, -1) * self.weights
        found = weighted.new_zeros(*weighted.shape[:-1], int(self.places.max()) + 1)
        return found.index_add_(-1, self.places, weighted).movedim(-1, axis)

    def __call__(self, values: Tensor) -> Tensor:
        found = self._along(values, self.axis)
        return found.squeeze(self.axis) if self.is_one else found

    def variance(self, matrix: Tensor) -> Tensor:
        """Return that of each sum, given the covariance `([replicates,] k, k)` of the points."""
        rows = len(self.places), -1
        by_output = matrix.unflatten(-1, rows).unflatten(-3, rows).diagonal(dim1=-3, dim2=-1)
        found = self._along(self._along(by_output, -2), -3).diagonal(dim1=-3, dim2=-2).mT.clamp_min(0)
        found = found if self.shape.column else found[..., 0]
        return found.squeeze(self.axis) if self.is_one else found
