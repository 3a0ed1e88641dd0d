"""Users' data in checked form, and parts of it held out."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.data.observations import Observations

_KEYS = "x", "y", "covariates", "noise_variance", "task", "offset", "trials"


class RawData:
    """Arguments of `fit` or `predict`, as given. Not a dataclass, which Lightning would take apart and convert."""

    task: Any = None  # Older pickles have none of these.
    offset: Any = None
    trials: Any = None

    def __init__(
        self,
        x: Any,
        y: Any = None,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> None:
        self.x, self.y, self.covariates, self.noise_variance, self.task = x, y, covariates, noise_variance, task
        self.offset, self.trials = offset, trials

    def options(self) -> dict[str, Any]:
        """Return what `predict` takes by name."""
        return {name: getattr(self, name) for name in _KEYS[2:]}

    @classmethod
    def read(cls, name: str, value: Any) -> "RawData":
        """From `x`, a tuple `(x, y)`, or a dict that may also have the other data that `fit` takes by name."""
        if isinstance(value, RawData):
            return value
        if isinstance(value, dict):
            if "x" not in value or value.keys() - set(_KEYS):
                raise ValueError(f"{name} takes the keys {', '.join(_KEYS)}; got {list(value)}.")
            return cls(**value)
        if isinstance(value, tuple) or (isinstance(value, list) and value and isinstance(value[0], Tensor)):
            if not 1 <= len(value) <= 2:
                raise ValueError(f"{name} must be x, (x, y), or a dict that names its parts; got {len(value)} items.")
            return cls(*value)
        return cls(value)


def site_ranks(data: Observations, seed: int) -> np.ndarray:
    """A random place `(n,)` for each site that has a value, whatever the order of the rows; -1 for the others."""
    values = data.y.unflatten(1, (-1, data.per_row)).cpu()
    labels = torch.cat([(data.x if data.shape.long else data.sites).cpu(), values.nansum(0)], dim=1).numpy()
    rows = np.lexsort(labels.T)
    rows = rows[~values.isnan().all(0).all(1).numpy()[rows]]
    ranks = np.full(len(labels), -1)
    ranks[rows] = np.random.default_rng((seed, 12)).permutation(len(rows))
    return ranks


def hold_out(data: Observations, held: np.ndarray) -> tuple[RawData, RawData]:
    """The training data with the sites marked in `held` `(n,)` missing, and those sites with their values.

    The training data keep their rows, so that settings with an entry for each row still fit.
    """
    chosen = torch.from_numpy(held).to(data.x.device)
    points, design = chosen.repeat_interleave(data.per_row), data.design()
    covariates, known = design["covariates"], design["noise_variance"]
    extras = {name: data.shape.restore(part) for name, part in data.extras().items()}
    training = RawData(y=data.shape.restore(data.y.masked_fill(points, torch.nan)), **design, **extras)
    covariates = None if covariates is None else covariates[chosen]
    known = None if known is None else known[:, chosen].nan_to_num(0.0)
    task = design["task"][chosen] if "task" in design else None
    extras = {name: data.shape.restore(part[:, points]) for name, part in data.extras().items()}
    values = data.shape.restore(data.y[:, points])
    return training, RawData(data.sites[chosen], values, covariates, known, task, **extras)


def deal_folds(groups: np.ndarray, folds: int, generator: np.random.Generator) -> np.ndarray:
    """Return a random fold `(n,)` for each row. Rows with one number in `groups` `(n,)` share a fold."""
    return generator.permutation(groups.max() + 1)[groups] % folds
