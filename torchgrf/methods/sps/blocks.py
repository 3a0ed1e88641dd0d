"""The settings that `SPS` and `GSPS` share, the blocks that follow from them, and their sample moments."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count, check_flag, check_positive
from torchgrf.base.partition import check_labels, divide, read_partition
from torchgrf.base.sharding import rank_count
from torchgrf.data.observations import Observations, without_exact_repeats
from torchgrf.kernels.description import search_coordinates
from torchgrf.methods.sps.precision import read_bounds
from torchgrf.model.field import RandomField
from torchgrf.trainers.plain_mean import read_residuals

SMALL_BLOCKS = 32  # Sites. Stage I costs their number squared for each site, and the weighted fit needs no more.
_BATCH_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False, repr=False)
class TwoStageSettings:
    """See `SPS` for the meaning of each."""

    block_size: Any = None
    partition: Any = "spatial"
    _: KW_ONLY
    penalty: float | str = 1e-3
    scaling: str = "unit-free"
    covariogram: bool = False
    bounds: tuple[float, float] | None = None
    starts: int = 5
    seed: int = 0
    max_iterations: int = 2000
    tolerance: float = 1e-3
    weighted: bool = True

    def _usual_block_size(self) -> int:
        return SMALL_BLOCKS

    def __post_init__(self) -> None:
        check_flag("weighted", self.weighted)
        if self.block_size is None:
            object.__setattr__(self, "block_size", self._usual_block_size())
        check_count("block_size", self.block_size, 2)
        for name, least in (("starts", 1), ("seed", 0), ("max_iterations", 1)):
            check_count(name, getattr(self, name), least)
        if not (isinstance(self.penalty, str) and self.penalty == "cv"):
            check_positive("penalty, unless it is 'cv',", self.penalty)
        check_choice("scaling", self.scaling, ("unit-free", "paper"))
        check_positive("tolerance", self.tolerance)
        if self.covariogram and (self.penalty == "cv" or self.bounds is not None):
            raise ValueError("covariogram=True skips stage I, so it has no use for bounds or penalty='cv'.")
        object.__setattr__(self, "partition", read_partition(self.partition))
        object.__setattr__(self, "bounds", read_bounds(self.bounds))


@dataclass(frozen=True, eq=False)
class Segment:
    """One block's sites, and its values less the mean."""

    rows: Tensor  # (n,), in the user's data
    x: Tensor  # (n, d)
    coordinates: Tensor  # (n, d'), in which the penalty measures distance
    residuals: Tensor  # (replicates, n, p), NaN where missing
    noise_variance: Tensor  # (1 or replicates, n, p), the known part
    reliability: Tensor  # (replicates, n, p), each value's weight: 0 where missing, and usually 1

    def at(self, kept: Tensor) -> "Segment":
        """Return the segment of the sites that `kept` `(n,)` marks."""
        per_site = {name: getattr(self, name)[kept] for name in ("rows", "x", "coordinates")}
        per_value = {name: getattr(self, name)[:, kept] for name in ("residuals", "noise_variance", "reliability")}
        return replace(self, **per_site, **per_value)

    def counts(self) -> Tensor:
        """Return how many replicates, by weight, have both of two values, `(n p, n p)`."""
        weight = self.reliability.flatten(1)
        if (weight == 1).all():
            return weight.new_tensor(len(weight)).expand(weight.shape[1], weight.shape[1])
        return weight.T @ weight

    def sample_covariance(self) -> Tensor:
        """Return the mean product `(n p, n p)` of two values over the replicates that have both, or zero."""
        filled = (self.residuals.nan_to_num(0.0) * self.reliability).flatten(1)
        return filled.T @ filled / self.counts().clamp_min(1e-300)

    def known_noise(self) -> Tensor:
        """Return the part `(n p,)` of the sample covariance's diagonal that the known error variances explain."""
        weight = self.reliability.square()
        return ((self.noise_variance * weight).sum(0) / weight.sum(0).clamp_min(1e-300)).flatten()

    def pooled(self, between: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sample correlation `(n, n)` that all outputs share, and the number of products behind each entry.

        With the outputs' covariance `between` `(p, p)`, it is tr(between^-1 S_ij) / p on complete data. A site that
        lacks some outputs is whitened by the inverse of the rest.
        """
        seen = ~self.residuals.isnan()
        both, root = seen[..., :, None] & seen[..., None, :], torch.linalg.cholesky(between)
        inverses = torch.linalg.inv(between.where(both, between.diagonal().diag())) * both
        inverses = inverses * self.reliability.where(seen, 1.0).amin(2)[..., None, None]
        white = (self.residuals.nan_to_num(0.0)[..., None, :] @ inverses @ root).transpose(0, 1).flatten(1)
        shares = (root.T @ inverses @ root).transpose(0, 1).flatten(1)
        counts = shares @ shares.T
        informed = counts > 1e-9 * counts.diagonal().outer(counts.diagonal()).sqrt()
        return white @ white.T / counts.where(informed, torch.inf), counts * informed


def make_segments(field: RandomField, data: Observations, settings: TwoStageSettings) -> list[Segment]:
    """Divide the sites that have values. Distances are in the kernel's metric as it stands, or the paper's raw ones."""
    x, partition = data.sites, settings.partition
    check_labels(partition, len(x))
    data = without_exact_repeats(data, field)
    coordinates = x if settings.scaling == "paper" else search_coordinates(field.kernel, x, x.amin(0))
    whole = Segment(torch.arange(len(x), device=x.device), x, coordinates, *read_residuals(field, data))
    whole = whole.at(~whole.residuals.isnan().all(0).all(1))
    labels = as_array(torch.cat([whole.x, whole.residuals.nan_to_num(0.0).sum(0)], dim=1))
    partition = partition if isinstance(partition, str) else partition[as_array(whole.rows)]
    blocks = divide(partition, as_array(whole.coordinates), labels, settings.block_size, settings.seed)
    if len(whole.rows) > 1 and max(map(len, blocks)) < 2:
        raise ValueError("partition puts every site in a block of its own, which hides all correlation. Merge labels.")
    return [whole.at(torch.from_numpy(rows).to(x.device)) for rows in blocks]


def output_moments(segments: Sequence[Segment]) -> Tensor:
    """Return the mean product `(p, p)` of the outputs at a site, made positive definite."""
    values = torch.cat([segment.residuals.flatten(0, 1) for segment in segments])
    weight = torch.cat([segment.reliability.flatten(0, 1) for segment in segments])
    filled = values.nan_to_num(0.0) * weight
    # Each correlation comes from the values that its two outputs share, or it could exceed 1.
    shared = (filled.square().T @ weight.sign()).clamp_min(1e-300).sqrt()
    scale = shared.diagonal() / weight.norm(dim=0).clamp_min(1e-150)
    moments = filled.T @ filled / shared / shared.T * scale.outer(scale)
    return nearest_covariance(moments, 0.02 if values.isnan().any() else 1e-6)


def nearest_covariance(matrix: Tensor, least: float) -> Tensor:
    """Return `matrix` `(p, p)` with the same variances, and its correlation's eigenvalues raised to about `least`."""
    scale = matrix.diagonal().clamp_min(1e-300).sqrt()
    values, vectors = torch.linalg.eigh((matrix / scale.outer(scale)).clamp(-1, 1).fill_diagonal_(1))
    correlation = (vectors * values.clamp_min(least)) @ vectors.T
    scale = scale / correlation.diagonal().sqrt()
    return correlation * scale.outer(scale)


def batches(sizes: Sequence[int]) -> Iterator[list[int]]:
    """Yield the positions in `sizes`, in groups of equal matrices that are small enough to be worked on together."""
    for size in sorted(set(sizes)):
        members = [k for k, each in enumerate(sizes) if each == size]
        room = max(1, min(_BATCH_ENTRIES // size**2, -(-len(members) // rank_count())))
        yield from (members[start : start + room] for start in range(0, len(members), room))
