"""All that the estimator and its cross-validation need of the data: sums over sites, whose size is free of n."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Observations
from torchgrf.kernels.structure import active_columns
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import check_dense
from torchgrf.solvers.low_rank import Features

_LEAST_EIGENVALUE = 1e-12  # Of a Gram matrix, relative to its largest.
_LEAST_SHARE = 0.2  # Of what so many sites would hold of a function that is spread evenly.


@dataclass(frozen=True)
class SiteValues:
    """The sites that have any value, and their values less the mean."""

    rows: Tensor  # (n,), in the user's data
    x: Tensor  # (n, d), as the basis sees them
    values: Tensor  # (p, n, T), zero where missing
    seen: Tensor  # (p, n), whether some replicate has the output there
    gaps: Tensor  # (p, g, n), whether the replicates of a pattern lack a value that others have
    pattern: Tensor  # (T,)
    level: Tensor  # (p,), the average error variance that is known: all but a nugget
    extra: Tensor | None  # (p, n), what each site adds to the sample covariance's diagonal beyond that and `values`

    @classmethod
    def read(cls, field: RandomField, data: Observations) -> "SiteValues":
        """Replicates without any value are dropped."""

        def by_output(values: Tensor) -> Tensor:
            return values.expand_as(data.y)[replicates].unflatten(1, (-1, data.outputs))[:, rows].permute(2, 1, 0)

        missing = data.y.isnan()
        replicates = (~missing.all(1)).nonzero().flatten()
        rows = (~missing.all(0).reshape(-1, data.outputs).all(1)).nonzero().flatten()
        values, missing = by_output(data.y - field.mean_at(data.x, data.covariates)), by_output(missing)
        seen = ~missing.all(2)
        gaps = as_array((missing & seen[..., None]).permute(2, 0, 1).flatten(1))
        first: dict[bytes, int] = {}
        owners, pattern = np.unique([first.setdefault(row.tobytes(), t) for t, row in enumerate(gaps)], False, True)
        distinct = torch.from_numpy(gaps[owners]).to(seen.device).unflatten(1, seen.shape).transpose(0, 1)
        known = None if field.varying_noise is None else field.noise_at(data.x)
        if data.noise_variance is not None:
            known = data.noise_variance + (0.0 if known is None else known)
        level, extra = values.new_zeros(data.outputs), None
        if known is not None:
            known = by_output(known).masked_fill(missing, torch.nan)
            level = known.nanmean((1, 2))
            extra = (level[:, None, None] - known).nan_to_num(0.0).mean(2)
        x, values = active_columns(field.kernel, data.sites[rows]), values.nan_to_num(0.0).contiguous()
        return cls(rows, x, values, seen, distinct, torch.from_numpy(pattern).to(seen.device), level, extra)

    def binned(self, bins: Tensor, rows: Tensor) -> list["SiteValues"]:
        """For one replicate, each output's means in the `bins` `(n,)` of `rows`, with the spread about them."""
        samples = []
        for output, seen in enumerate(self.seen):
            some = rows[seen[rows]]
            _, bin_of, counts = bins[some].unique(return_inverse=True, return_counts=True)

            def mean(values: Tensor, bin_of: Tensor = bin_of, counts: Tensor = counts) -> Tensor:
                return values.new_zeros(len(counts), values.shape[1]).index_add_(0, bin_of, values) / counts[:, None]

            values = self.values[output, some]
            centers, means = mean(self.x[some]), mean(values)
            spread = (values - means[bin_of]).square()
            extra = mean(spread if self.extra is None else spread + self.extra[output, some, None]).T
            own = (torch.arange(len(self.seen), device=seen.device) == output)[:, None].expand(-1, len(counts))
            parts = own[..., None] * means, own, torch.zeros_like(own)[:, None], self.pattern, self.level, own * extra
            samples.append(SiteValues(some[:0], centers, *parts))
        return samples


Sample = SiteValues  # Its name in the first pickles


@dataclass(frozen=True)
class Sums:
    """Over some sites, for each of p outputs, with features f of size k and values z in T replicates."""

    gram: Tensor  # (p, k, k), of f f' where the output is ever seen
    lost: Tensor  # (p, g, k, k), the same over each pattern's gaps
    cross: Tensor  # (p, k, T), of f z
    extra: Tensor  # (p, k, k), of f f' times `Sample.extra`
    squares: Tensor  # (p,), of z^2 and `Sample.extra`, on average over the replicates
    count: Tensor  # (p,), of the sites behind `gram`
    absent: Tensor  # (p, g), of the sites behind `lost`

    @classmethod
    def over(cls, sample: SiteValues, features: Features, rows: Tensor) -> "Sums":
        """Return the sums over `rows` of `sample`."""
        (outputs, patterns, _), size, replicates = sample.gaps.shape, features.size, sample.values.shape[2]
        remedy = "Use fewer basis functions, or fewer replicates that have gaps of their own."
        check_dense("A basis of FixedRank()", size, 12 * outputs * (patterns + outputs), remedy)
        gram, extra = sample.x.new_zeros(2, outputs, size, size)
        lost, cross = gram.new_zeros(outputs, patterns, size, size), gram.new_zeros(outputs, size, replicates)
        squares = gram.new_zeros(outputs)
        for some, functions, values in features.chunks(sample.x, rows):
            square, gaps, observed = (functions[:, None], functions), sample.gaps[:, :, some], sample.values[:, some]
            cross[:, functions] += values.T @ observed
            squares += observed.square().sum((1, 2)) / replicates
            for output, seen in enumerate(sample.seen[:, some]):
                kept = values if seen.all() else values[seen]
                gram[output][square] += kept.T @ kept
            for output, pattern in gaps.any(2).nonzero().tolist():
                kept = values[gaps[output, pattern]]
                lost[output, pattern][square] += kept.T @ kept
            if sample.extra is not None:
                extra[:, square[0], square[1]] += values.T * sample.extra[:, None, some] @ values
                squares += sample.extra[:, some].sum(1)
        counts = sample.seen[:, rows].sum(1).to(gram), sample.gaps[:, :, rows].sum(2).to(gram)
        return cls(gram, lost, cross, extra, squares, *counts)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def projected(self, combinations: Tensor) -> "Sums":
        """Return the sums for new features, which are `combinations` `(p, k, r)` of these."""
        left = combinations.mT
        gram, extra = (left @ matrix @ combinations for matrix in (self.gram, self.extra))
        return replace(
            self,
            gram=gram,
            lost=left[:, None] @ self.lost @ combinations[:, None],
            cross=left @ self.cross,
            extra=extra,
        )

    def well_seen(self, whole: "Sums") -> Tensor:
        """Combinations `(p, k, k)` that span what these sites hold a fair share of, among those of `whole`."""
        basis = whole.orthonormal()
        shares, axes = torch.linalg.eigh(basis.mT @ self.gram @ basis)
        return basis @ axes * (shares > _LEAST_SHARE * (self.count / whole.count)[:, None])[:, None]

    def orthonormal(self) -> Tensor:
        """Combinations `(p, k, k)` that are orthonormal at each output's sites, and zero columns for any lost rank."""
        values, axes = torch.linalg.eigh(self.gram)
        return axes * values.where(values > _LEAST_EIGENVALUE * values[:, -1:], math.inf).rsqrt()[:, None]

    def posterior(self, scale: Tensor, noise: Tensor, pattern: Tensor) -> tuple[Tensor, Tensor]:
        """Krige independent coefficients of the leading r features, which all outputs share.

        From their deviations `scale` `(..., r)`, the `noise` variances `(..., p)`, and each replicate's `pattern`
        `(T,)`, it gives their means `(..., r, T)` and covariances `(..., g, r, r)`.
        """
        r = scale.shape[-1]
        observed, scales = self.gram[:, None, :r, :r] - self.lost[:, :, :r, :r], scale[..., None, :, None]
        scales = scales * scales.mT
        precision = torch.tensordot(1 / noise, observed, 1) * scales + torch.eye(r).to(scale)
        covariance = torch.linalg.inv(precision) * scales
        return by_replicate(covariance, pattern, torch.tensordot(1 / noise, self.cross[:, :r], 1)), covariance

    def squared_error(self, coefficients: Tensor, pattern: Tensor) -> Tensor:
        """Return the summed squared errors `(...)` of `coefficients` `(..., r, T)`, less the squared values."""
        r = coefficients.shape[-2]
        fitted = by_replicate((self.gram[:, None, :r, :r] - self.lost[:, :, :r, :r]).sum(0), pattern, coefficients)
        return (coefficients * (fitted - 2 * self.cross[:, :r].sum(0))).sum((-2, -1))


def by_replicate(matrices: Tensor, pattern: Tensor, columns: Tensor) -> Tensor:
    """Multiply each of `columns` `(..., k, T)` by the one of `matrices` `(..., g, j, k)` that `pattern` names."""
    if matrices.shape[-3] == 1:
        return matrices[..., 0, :, :] @ columns
    size = max(1, (1 << 22) // max(1, columns[..., 0].numel() * matrices.shape[-2]))
    parts = zip(pattern.split(size), columns.mT.split(size, dim=-2), strict=True)
    return torch.cat([(matrices[..., some, :, :] @ part[..., None])[..., 0] for some, part in parts], dim=-2).mT
