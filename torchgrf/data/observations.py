"""Checked training data, and its division into groups of replicates that share a covariance matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import (
    ValueShape,
    check_noise_variance,
    read_covariates,
    read_matrix,
    read_noise_variance,
    read_values,
)
from torchgrf.base.compiling import as_array
from torchgrf.base.devices import device_of
from torchgrf.base.frames import column_names, in_order_of
from torchgrf.kernels.outputs import count_outputs
from torchgrf.kernels.stacked import stack
from torchgrf.model.field import RandomField

_ROUNDING = 1e-14  # Times the largest value of an output.


@dataclass(frozen=True)
class Observations:
    """Values in float64 and in the caller's row order. With p outputs, a site is p rows (see `kernels.stacked`)."""

    x: Tensor  # (n, d)
    y: Tensor  # (replicates, n), NaN where missing
    covariates: Tensor | None  # (n, q)
    noise_variance: Tensor | None  # (1, n) or (replicates, n)
    shape: ValueShape

    @classmethod
    def read(
        cls, x: Any, y: Any, covariates: Any = None, noise_variance: Any = None, field: RandomField | None = None
    ) -> "Observations":
        """Check and convert what the user passed, for the outputs of `field` or for one. Gradients flow back."""
        x = read_sites(x, field)
        outputs = 1 if field is None else count_outputs(field.kernel, x.shape[1])
        noise_variance = in_order_of("noise_variance", noise_variance, column_names(y))
        y, shape = read_values(y, x, outputs)
        points, covariates, known = read_points(x, covariates, noise_variance, ~y.isnan())
        return cls(points, y.flatten(1), covariates, known, shape)

    @property
    def outputs(self) -> int:
        """The number of rows that make a site."""
        return self.shape.outputs

    @property
    def sites(self) -> Tensor:
        """The location `(n / p, d)` of each site."""
        return self.x if self.outputs == 1 else self.x[:: self.outputs, :-1]

    @property
    def observed_sites(self) -> Tensor:
        """The locations of the sites that have any value."""
        return self.sites[self._seen_sites()]

    def _seen_sites(self) -> Tensor:
        return ~self.y.isnan().all(0).reshape(-1, self.outputs).all(1)

    def design(self) -> dict[str, Any]:
        """All but the values, in the form that users pass: `x`, `covariates` and `noise_variance`."""
        covariates = None if self.covariates is None else self.covariates[:: self.outputs]
        known = None if self.noise_variance is None else self.noise_variance.unflatten(1, (-1, self.outputs))
        return {"x": self.sites, "covariates": covariates, "noise_variance": known}

    def bind(self, field: RandomField) -> None:
        """Size the parameters of `field` for these data, and check that it can take them."""
        seen, covariates = self._seen_sites(), self.design()["covariates"]
        rows = seen if seen.any() and not seen.all() else slice(None)  # A site without values must decide nothing.
        field.bind(self.sites[rows], None if covariates is None else covariates[rows])

    @property
    def count(self) -> int:
        """The number of observed values."""
        return int((~self.y.isnan()).sum())

    def snapshot(self) -> "Observations":
        """A copy that shares neither memory nor gradients with the caller's arrays."""
        return self.mapped(lambda part: part.detach().clone())

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """With `function` of each tensor in its place."""
        tensors = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def observed_patterns(self) -> list["Pattern"]:
        """The `patterns` that have any value."""
        return [pattern for pattern in self.patterns() if len(pattern.rows)]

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

    def at(self, rows: Tensor) -> "CompleteData":
        """The data of these replicates at `rows`, which are some of `self.rows` in any order."""
        data = self.data
        covariates = None if data.covariates is None else data.covariates[rows]
        known: Tensor | float = 0.0
        if data.noise_variance is not None:
            known = data.noise_variance[self.replicates[0] if len(data.noise_variance) > 1 else 0][rows]
        return CompleteData(data.x[rows], data.y[self.replicates[None], rows[:, None]], covariates, known)


@dataclass(frozen=True)
class CompleteData:
    """Complete data: nothing is missing, and every replicate has the same covariance."""

    x: Tensor  # (k, d)
    values: Tensor  # (k, r)
    covariates: Tensor | None  # (k, q)
    known_noise: Tensor | float  # (k,), or zero

    def residuals(self, field: RandomField) -> Tensor:
        """The values less the mean, `(k, r)`."""
        return self.values - field.mean_at(self.x, self.covariates)[:, None]


def read_sites(x: Any, field: RandomField | None = None) -> Tensor:
    """Return training locations `(n, d)`. Unless they are a tensor already, they go to the device of `field`."""
    sites = read_matrix("x", x, None if field is None or isinstance(x, Tensor) else device_of(field))
    if not len(sites):
        raise ValueError(f"x has shape {tuple(sites.shape)}; expected at least one row.")
    return sites


def read_points(
    x: Tensor, covariates: Any, noise_variance: Any, needed: Tensor
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The points of the sites `x` `(n, d)`, their covariates `(n p, q)` and known variances `(1 or replicates, n p)`.

    `needed` `(replicates, n, p)` marks the values that must have a known variance if any has.
    """
    outputs = needed.shape[2]
    known, covariates = read_noise_variance(noise_variance, x, outputs), read_covariates(covariates, x)
    check_noise_variance(known, needed)
    if covariates is not None and outputs > 1:
        covariates = covariates.repeat_interleave(outputs, dim=0)
    return stack(x, outputs), covariates, None if known is None else known.flatten(1)


def count_sites(rows: Tensor, outputs: int) -> int:
    """The number of sites that some `rows` `(k,)` of the data belong to."""
    return len(rows) if outputs == 1 else len((rows // outputs).unique())


def by_site(rows: np.ndarray, labels: np.ndarray, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Group some `rows` `(k,)` of the data into their u sites.

    Returns each site's positions in `rows` `(u, p)`, -1 for an output that it lacks, and its rows' `labels` `(k, c)`
    side by side, `(u, c p)`.
    """
    sites, site = np.unique(rows // outputs, return_inverse=True)
    table = np.full((len(sites), outputs), -1)
    table[site, rows % outputs] = np.arange(len(rows))
    padded = np.concatenate([labels, np.full((1, labels.shape[1]), np.inf)])
    return table, padded[table].reshape(len(sites), outputs * labels.shape[1])


def site_labels(x: Tensor) -> np.ndarray:
    """A number `(n,)` for each row of `x` `(n, d)`, shared by the rows at the same location."""
    points = x.detach().cpu().numpy()
    order = np.lexsort(points.T[::-1])
    labels = np.empty(len(points), np.int64)
    labels[order] = np.cumsum(np.r_[False, (points[order[1:]] != points[order[:-1]]).any(1)])
    return labels


def without_exact_repeats(data: Observations, labels: np.ndarray) -> Observations:
    """For a field without noise: `data` with error-free repeats of a value marked as missing.

    They would make the covariance singular, and they say nothing new. Repeats that disagree by more than
    rounding are refused.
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
    sizes = as_array(data.y.nan_to_num(0.0).abs().reshape(-1, data.outputs).amax(0))
    differs = np.abs(found - found[first[group]]) > _ROUNDING * sizes[rows % data.outputs]
    if differs.any():
        clash = differs.argmax()
        other, sites = first[group[clash]], rows // data.outputs
        raise ValueError(
            f"x has the same location in rows {sites[other]} and {sites[clash]}, but y differs there "
            f"({found[other]:.15g} and {found[clash]:.15g}), which a field without noise cannot explain. "
            "Give it a nugget (noise='nugget'), or average the repeats."
        )
    copy = first[group] != np.arange(len(found))
    hidden = torch.zeros_like(data.y, dtype=torch.bool)
    hidden[replicate[copy], rows[copy]] = True
    return replace(data, y=data.y.masked_fill(hidden, torch.nan))
