"""Stage I on every block: its sample covariance and distance penalty, and from them a sparse precision matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.sharding import dealt
from torchgrf.kernels.radial import squared_distance
from torchgrf.methods.sps import precision
from torchgrf.methods.sps.blocks import Segment, TwoStageSettings, batches, output_moments
from torchgrf.numerics.memory import check_dense
from torchgrf.solvers.dense import MATRICES

_LEAST_DISTANCE = 0.1  # In typical spacings. Without a floor, two nearly coincident sites would go unpenalised.
_STORED = 5  # Matrices that each block keeps through both stages.


@dataclass(frozen=True, eq=False)
class BlockEstimate:
    """The result of stage I of `SPS` or `GSPS` for one block of n sites.

    With p outputs, its matrices are `(n * p, n * p)`, and list all the outputs of one site before those of the next.
    With `reduced=True` they are `(n, n)`.

    Attributes:
        segment: The block's data, as stage II needs them.
        precision: The sparse estimate, as a dense tensor that has exact zeros. It is `None` with `covariogram=True`.
        covariance: The matrix that stage II fits. It is the inverse of `precision`, or the sample covariance with
            `covariogram=True`.
        objective: The penalised objective at `precision`.
        gap: The duality gap, which means that the objective is at most this far above its minimum.
        iterations: The number of steps that the solver took.
    """

    segment: Segment
    precision: Tensor | None
    covariance: Tensor
    objective: float = 0.0
    gap: float = 0.0
    iterations: int = 0

    @property
    def rows(self) -> Tensor:
        """The rows `(n,)` of x that the block holds, in the order of its matrices."""
        return self.segment.rows

    def __repr__(self) -> str:
        return f"BlockEstimate({len(self.rows)} sites, gap={self.gap:.2g}, iterations={self.iterations})"


@dataclass(frozen=True, eq=False)
class StageOne:
    """The result of stage I of `SPS` or `GSPS`, which `stage_one` returns and `report.details` holds.

    Attributes:
        blocks: A `BlockEstimate` for each block of sites.
        penalty: The constant c of the penalty that was used, whether you gave it or cross-validation chose it.
        converged: Whether every block's solution met the tolerance.
        reduced: Whether the matrices describe only the spatial correlation that all outputs share.
        cross_validation: With `penalty="cv"`, the negative log-likelihood per held-out value for each candidate.
            Otherwise it is `None`.
    """

    blocks: tuple[BlockEstimate, ...]
    penalty: float
    converged: bool
    reduced: bool
    cross_validation: dict[float, float] | None = None


def check_memory(segments: Sequence[Segment], settings: TwoStageSettings, reduced: bool) -> None:
    """Refuse blocks that cannot be solved and stored."""
    outputs = segments[0].residuals.shape[2]
    sizes = [len(segment.rows) * (1 if reduced else outputs) for segment in segments]
    stored = _STORED * (outputs if reduced else 1) ** 2 * sum(size**2 for size in sizes) / max(sizes) ** 2
    working = MATRICES if settings.covariogram else precision.MATRICES
    ending = ", or set reduced=True." if outputs > 1 and not reduced else "."
    remedy = f"Lower block_size, or give the partition more labels{ending}"
    check_dense("A fit in blocks", max(sizes), working + stored, remedy)


@torch.no_grad()
def solve_blocks(
    segments: Sequence[Segment],
    settings: TwoStageSettings,
    penalty: float,
    reduced: bool,
    start: StageOne | None = None,
) -> StageOne:
    """Stage I with the constant c = `penalty`. `start` is a solution for the same segments at another one."""
    between, bounds = output_moments(segments), settings.bounds
    if reduced and bounds is not None:
        eigenvalues = torch.linalg.eigvalsh(between)
        bounds = bounds[0] * eigenvalues[-1].item(), bounds[1] * eigenvalues[0].item()
        if bounds[0] > bounds[1]:
            raise ValueError("bounds are narrower than the spread of the outputs' own covariance. Widen them.")

    def solve(members: list[int]) -> tuple[Tensor | None, Tensor, list[tuple[Any, ...]]]:
        chosen = [segments[k] for k in members]
        moments = [each.pooled(between) if reduced else (each.sample_covariance(), each.counts()) for each in chosen]
        sample, counts = map(torch.stack, zip(*moments, strict=True))
        if settings.covariogram:
            return None, sample, [()] * len(members)
        weights = penalty * torch.stack([_weights(each, between, settings.scaling, reduced) for each in chosen])
        level = (between.new_ones(1) if reduced else between.diagonal().sqrt()).repeat(len(chosen[0].rows))
        units, repair = level.outer(level), torch.zeros_like(sample)
        if any((each.reliability < 1).any() for each in chosen):
            # Pairwise products can be indefinite, and then the problem has no solution. The repair is taken off again
            # afterwards, because it would pass for a nugget. Entries that no replicate informs are left free.
            repair = _negative_part(sample, units)
            weights = weights + (counts == 0) * (10 * units - 9 * units.diagonal().diag())
        warm = None
        if start is not None:
            warm = [
                torch.stack([getattr(start.blocks[k], name) for k in members]) for name in ("precision", "covariance")
            ]
        tolerance = settings.tolerance * sample.shape[-1]
        found = precision.solve(sample + repair, weights, bounds, tolerance, settings.max_iterations, warm)
        figures = zip(found.objective.tolist(), found.gap.tolist(), map(int, found.iterations), strict=True)
        return found.precision, found.covariance - repair, list(figures)

    groups = list(batches([len(segment.rows) * (1 if reduced else len(between)) for segment in segments]))
    results = {
        member: BlockEstimate(segments[member], None if precision is None else precision[k], covariance[k], *figures[k])
        for members, (precision, covariance, figures) in zip(groups, dealt(solve, groups), strict=True)
        for k, member in enumerate(members)
    }
    converged = all(block.gap <= settings.tolerance * len(block.covariance) for block in results.values())
    return StageOne(tuple(results[k] for k in range(len(segments))), penalty, converged, reduced)


def _negative_part(sample: Tensor, units: Tensor) -> Tensor:
    """What makes `sample` `(b, k, k)` positive semi-definite when added. `units` `(k, k)` is the size of each entry."""
    values, vectors = torch.linalg.eigh(sample / units)
    return (vectors * (-values).clamp_min(0)[:, None]) @ vectors.mT * units


def _weights(segment: Segment, between: Tensor, scaling: str, reduced: bool) -> Tensor:
    """The papers' alpha G over c. A site's own weight is the distance to its nearest other location."""
    distance = squared_distance(segment.coordinates, segment.coordinates).sqrt()
    nearest = distance.where(distance > 1e-9 * distance.max(), torch.inf).amin(1).nan_to_num(posinf=1.0)
    distance = distance.diagonal_scatter(nearest)
    if scaling == "paper":
        distance, units = (distance / nearest.min()).clamp_min(1.0), torch.ones_like(between)
    else:
        scale = between.diagonal().sqrt()
        # Where most sites have a close twin, their spacing alone would penalise every other correlation away.
        spacing = torch.maximum(nearest.median(), distance.median() / (4 * math.sqrt(len(distance))))
        distance, units = (distance / spacing).clamp_min(_LEAST_DISTANCE), scale.outer(scale)
    replicates = int((~segment.residuals.isnan()).flatten(1).any(1).sum())
    rate = math.sqrt(math.log(max(2, len(distance) * len(between))) / replicates)
    if reduced:  # The penalty of precision (x) between^-1, over p like the rest of the objective.
        return rate * distance * (units * torch.linalg.inv(between).abs()).sum() / len(between)
    return rate * torch.kron(distance, units)
