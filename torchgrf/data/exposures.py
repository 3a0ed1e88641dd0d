"""Telling an exposure from its logarithm, which is what the offset of a count or an amount must be."""

import torch
from torch import Tensor

from torchgrf.base.errors import warn
from torchgrf.model.likelihoods.family import refuse_rows

LOG_LINKS = "poisson", "negative_binomial", "gamma", "tweedie"
_MOST_LOGARITHM = 100
_MOST_RANGE = 30  # Of the logarithms of one output's exposures. It is a ratio of 1e13.
_LEAST_SPREAD = 0.5  # Of offsets. Below it, a mistake does little harm and is hard to see.
_FEWEST = 20  # Positive values
_WORSE = 2.0  # The ratio of two deviances from which the larger is implausible.
_LOGARITHM = "must be the logarithm of the exposure, and not the exposure itself"


def check_logarithms(offset: Tensor, y: Tensor) -> None:
    """Refuse an `offset` that cannot be a logarithm for the values `y`. Both are `(replicates, n, outputs)`."""
    refuse_rows(offset.abs() > _MOST_LOGARITHM, offset, "offset", f"it {_LOGARITHM}")
    least = offset.where(~y.isnan(), torch.inf).amin((0, 1))
    refuse_rows((least >= 0) & (offset > least + _MOST_RANGE), offset, "offset", f"it {_LOGARITHM}")


def doubt_offset(offset: Tensor, y: Tensor, output: Tensor) -> list[str]:
    """Warn if the values `y` follow their `offset` far better than its exponential, and return that as a note.

    All three arguments are `(k,)`. Each `output` has a rate of its own.
    """
    if (y > 0).sum() < _FEWEST or not (offset > 0).all() or offset.std(correction=0) < _LEAST_SPREAD:
        return []

    def deviance(exposure: Tensor) -> Tensor:
        values, exposures = (y.new_zeros(int(output.max()) + 1).index_add(0, output, part) for part in (y, exposure))
        return torch.xlogy(y, y / (exposure * (values / exposures)[output]).clamp_min(1e-300)).sum()

    if deviance(offset.exp()) <= _WORSE * deviance(offset):
        return []
    note = f"y grows with the offset, and not with its exponential. The offset {_LOGARITHM}."
    warn(note)
    return [note]


def warn_of_larger_offset(offset: Tensor, training: Tensor) -> None:
    """Warn if the `offset` of new rows is beyond any plausible logarithm, to judge by that of the `training` rows."""
    if offset.numel() and (beyond := (offset.max() - training.max()).item()) > _MOST_RANGE / 2:
        warn(f"A new offset exceeds all of those in training by {beyond:.3g}. It {_LOGARITHM}.")
