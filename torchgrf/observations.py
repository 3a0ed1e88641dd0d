"""Checked training data, and its division into groups of replicates that share a covariance matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.arrays import (
    ValueShape,
    check_noise_variance,
    read_covariates,
    read_matrix,
    read_noise_variance,
    read_values,
)
from torchgrf.field import RandomField


@dataclass(frozen=True)
class Observations:
    """Values at sites, in float64 and in the caller's row order."""

    x: Tensor  # (n, d)
    y: Tensor  # (replicates, n), NaN where missing
    covariates: Tensor | None  # (n, q)
    noise_variance: Tensor | None  # (1, n) or (replicates, n)
    shape: ValueShape

    @classmethod
    def read(cls, x: Any, y: Any, covariates: Any = None, noise_variance: Any = None) -> "Observations":
        """Check and convert what the user passed. Gradients flow back to it."""
        x = read_sites(x)
        y, shape = read_values(y, x)
        noise_variance = read_noise_variance(noise_variance, x)
        check_noise_variance(noise_variance, ~y.isnan())
        return cls(x, y, read_covariates(covariates, x), noise_variance, shape)

    @property
    def count(self) -> int:
        """The number of observed values."""
        return int((~self.y.isnan()).sum())

    def snapshot(self) -> "Observations":
        """A copy that shares neither memory nor gradients with the caller's arrays."""
        tensors = {name: value.detach().clone() for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def patterns(self) -> list["Pattern"]:
        """The replicates, grouped by the sites that they observe and their known variances there."""
        observed = ~self.y.isnan()
        varying = self.noise_variance is not None and len(self.noise_variance) > 1
        groups: dict[bytes, list[int]] = {}
        if not varying and observed.eq(observed[0]).all():
            groups[b""] = list(range(len(observed)))
        else:
            known = self.noise_variance if varying else None
            keys = observed if known is None else known.detach().where(observed, -1.0)
            separate = known is not None and known.requires_grad  # Each entry then needs its own gradient.
            for replicate, key in enumerate(keys.cpu().numpy()):
                groups.setdefault(b"%d" % replicate if separate else key.tobytes(), []).append(replicate)
        return [
            Pattern(self, torch.tensor(members, device=self.x.device), observed[members[0]].nonzero().flatten())
            for members in groups.values()
        ]


@dataclass(frozen=True)
class Pattern:
    """Some replicates at the sites that all of them observe."""

    data: Observations
    replicates: Tensor  # (r,)
    rows: Tensor  # (k,)

    def labels(self, x: Tensor) -> np.ndarray:
        """What tells the rows apart, `(k, d + 1)`: their locations in `x` `(n, d)`, and then their values.

        Sorting by it makes a result independent of the order of the rows.
        """
        values = self.data.y[self.replicates[0], self.rows, None]
        return torch.cat([x[self.rows], values], dim=1).detach().cpu().numpy()

    def at(self, rows: Tensor) -> "Block":
        """The data of these replicates at `rows`, which are some of `self.rows` in any order."""
        data = self.data
        covariates = None if data.covariates is None else data.covariates[rows]
        known: Tensor | float = 0.0
        if data.noise_variance is not None:
            known = data.noise_variance[self.replicates[0] if len(data.noise_variance) > 1 else 0][rows]
        return Block(data.x[rows], data.y[self.replicates[None], rows[:, None]], covariates, known)


@dataclass(frozen=True)
class Block:
    """Complete data: nothing is missing, and every replicate has the same covariance."""

    x: Tensor  # (k, d)
    values: Tensor  # (k, r)
    covariates: Tensor | None  # (k, q)
    known_noise: Tensor | float  # (k,), or zero

    def residuals(self, field: RandomField) -> Tensor:
        """The values less the mean, `(k, r)`."""
        return self.values - field.mean_at(self.x, self.covariates)[:, None]


def read_sites(x: Any) -> Tensor:
    """Training locations `(n, d)`."""
    sites = read_matrix("x", x)
    if not len(sites):
        raise ValueError(f"x has shape {tuple(sites.shape)}; expected at least one row.")
    return sites


def site_labels(x: Tensor) -> np.ndarray:
    """A number `(n,)` for each row of `x` `(n, d)`, shared by the rows at the same location."""
    points = x.detach().cpu().numpy()
    order = np.lexsort(points.T[::-1])
    labels = np.empty(len(points), np.int64)
    labels[order] = np.cumsum(np.r_[False, (points[order[1:]] != points[order[:-1]]).any(1)])
    return labels


def without_exact_repeats(data: Observations, labels: np.ndarray) -> Observations:
    """For a field without noise: `data` with error-free repeats of a value marked as missing.

    They would make the covariance singular, and they say nothing new. Repeats that disagree are refused.
    """
    shared = np.flatnonzero(np.bincount(labels)[labels] > 1) if labels.max() + 1 < len(labels) else labels[:0]
    if not len(shared):
        return data
    values = data.y[:, shared].detach().cpu().numpy()
    exact = ~np.isnan(values)
    if data.noise_variance is not None:
        exact &= (data.noise_variance[:, shared] == 0).cpu().numpy()
    replicate, position = np.nonzero(exact)
    _, first, group = np.unique(replicate * len(labels) + labels[shared[position]], True, True)
    rows, found = shared[position], values[exact]
    for clash in np.flatnonzero(found != found[first[group]])[:1]:
        other = first[group[clash]]
        raise ValueError(
            f"x has the same location in rows {rows[other]} and {rows[clash]}, but y differs there "
            f"({found[other]:.10g} and {found[clash]:.10g}), which a field without noise cannot explain. "
            "Give it a nugget (noise='nugget'), or average the repeats."
        )
    copy = first[group] != np.arange(len(found))
    hidden = torch.zeros_like(data.y, dtype=torch.bool)
    hidden[replicate[copy], rows[copy]] = True
    return replace(data, y=data.y.masked_fill(hidden, torch.nan))
