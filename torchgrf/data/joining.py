"""Adding rows to checked data, and taking them apart again."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.data.observations import Observations, widened


def joined(old: Observations, new: Observations) -> Observations:
    """Return the rows of `old` and then those of `new`, in the layout of `old`."""
    if len(new.y) != len(old.y):
        raise ValueError(f"y has {len(new.y)} replicate(s), but the data so far have {len(old.y)}. Pad it with NaN.")
    if old.noise_variance is not None and new.noise_variance is None:
        raise ValueError("The data so far have known error variances. Pass noise_variance for the new rows, even if 0.")
    if old.extras().keys() != new.extras().keys():
        raise ValueError(
            "Pass offset for the new rows if the data so far have one, even if it is 0, and otherwise not."
        )
    new = new if old.shape.long else widened(new, "A posterior of data without task=")
    covariates = (
        None if old.covariates is None or new.covariates is None else torch.cat([old.covariates, new.covariates])
    )
    x, y = torch.cat([old.x, new.x]), torch.cat([old.y, new.y], dim=1)
    extras: dict[str, Any] = {name: torch.cat([part, new.extras()[name]], dim=1) for name, part in old.extras().items()}
    return replace(old, x=x, y=y, covariates=covariates, noise_variance=_known_noise(old, new), **extras)


def _known_noise(old: Observations, new: Observations) -> Tensor | None:
    if new.noise_variance is None:
        return None
    first = old.x.new_zeros(1, len(old.x)) if old.noise_variance is None else old.noise_variance
    replicates = max(len(first), len(new.noise_variance))
    return torch.cat([part.expand(replicates, -1) for part in (first, new.noise_variance)], dim=1)


def points_in(data: Observations, run: slice) -> Observations:
    """Return the `data` at a `run` of their points, which must hold whole rows."""
    covariates = None if data.covariates is None else data.covariates[run]
    known = None if data.noise_variance is None else data.noise_variance[:, run]
    extras: dict[str, Any] = {name: part[:, run] for name, part in data.extras().items()}
    return replace(data, x=data.x[run], y=data.y[:, run], covariates=covariates, noise_variance=known, **extras)
