"""Holding out parts of the data."""

from dataclasses import replace

import numpy as np
import torch

from torchgrf.data.extras import RawData
from torchgrf.data.observations import Observations


def site_ranks(data: Observations, seed: int) -> np.ndarray:
    """Return a random place `(n,)` for each site, whatever the order of the rows. It is -1 for one without values."""
    values = data.y.unflatten(1, (-1, data.per_row)).cpu()
    labels = torch.cat([(data.x if data.shape.long else data.sites).cpu(), values.nansum(0)], dim=1).numpy()
    rows = np.lexsort(labels.T)
    rows = rows[data.seen_rows.cpu().numpy()[rows]]
    ranks = np.full(len(labels), -1)
    ranks[rows] = np.random.default_rng((seed, 12)).permutation(len(rows))
    return ranks


def hold_out(data: Observations, held: np.ndarray, kept: np.ndarray | None = None) -> tuple[RawData, RawData]:
    """Return the training data with the rows marked in `held` `(n,)` missing, and those rows with their values.

    The training data keep their rows, so that settings with an entry for each row still fit. If some rows are marked
    as `kept` `(n,)`, only those keep their values.
    """
    marks = torch.from_numpy(np.stack([held, held if kept is None else ~kept]))
    points, hidden = marks.to(data.x.device).repeat_interleave(data.per_row, dim=1)
    training, test = replace(data, y=data.y.masked_fill(hidden, torch.nan)), data.at(points)
    if test.noise_variance is not None:  # A prediction needs one even where there is no value to score.
        test = replace(test, noise_variance=test.noise_variance.nan_to_num(0.0))
    return RawData(**training.as_given()), RawData(**test.as_given())


def deal_folds(groups: np.ndarray, folds: int, generator: np.random.Generator) -> np.ndarray:
    """Return a random fold `(n,)` for each row. Rows with one number in `groups` `(n,)` share a fold."""
    return generator.permutation(groups.max() + 1)[groups] % folds
