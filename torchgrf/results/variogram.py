"""The empirical variogram of a fit's residuals, and the model's on the same pairs of sites."""

from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor

from torchgrf.data.observations import Observations
from torchgrf.kernels.description import is_ranged, leaves, search_coordinates
from torchgrf.kernels.evaluate import covariance
from torchgrf.kernels.radial import on_globe, on_sphere
from torchgrf.model.field import RandomField

_ANCHORS, _PAIRS, _CHUNK = 5000, 400_000, 20_000


@dataclass(frozen=True)
class Variogram:
    """An entry `(b,)` for each bin of distance that has pairs."""

    distance: np.ndarray
    empirical: np.ndarray
    model: np.ndarray
    pairs: np.ndarray
    unit: str


@torch.no_grad()
def estimate_variogram(
    field: RandomField, data: Observations, output: int, bins: int, reach: float | None
) -> Variogram:
    """Up to the distance `reach`; if `None`, to about twice that at which the model levels off."""
    rows = ((data.output == output) & ~data.y.isnan().all(0)).nonzero().flatten().cpu()
    points = data.x[rows]
    if len(points) < 2:
        raise ValueError("A variogram needs values at two sites or more.")
    residuals = data.y[:, rows] - field.mean_at(data.x, data.covariates)[rows]
    noise = field.noise_at(points) + (0.0 if data.noise_variance is None else data.noise_variance[:, rows])
    coordinates, unit = _coordinates(field.kernel, field.locations(points))

    def binned(reach: float) -> Variogram:
        first, second, distance = _pairs(coordinates, reach, max(_PAIRS // 10, _PAIRS // len(residuals)))
        place, sums = np.minimum(distance / reach * bins, bins - 1).astype(int), np.zeros((4, bins))
        for some in np.array_split(np.arange(len(first)), len(first) * max(1, len(residuals) // 50) // _CHUNK + 1):
            a, b = first[some], second[some]
            squares = (residuals[:, a] - residuals[:, b]).square() / 2
            matrix = covariance(field.point_kernel, torch.stack([points[a], points[b]], dim=1))
            model = (matrix[:, 0, 0] + matrix[:, 1, 1] + noise[..., a] + noise[..., b]) / 2 - matrix[:, 0, 1]
            counts = (~squares.isnan()).sum(0).cpu().numpy()
            totals = [part.where(~squares.isnan(), 0.0).sum(0).cpu().numpy() for part in (squares, model)]
            sums += [np.bincount(place[some], part, bins) for part in (counts * distance[some], *totals, counts)]
        if not (sums := sums[:, sums[3] > 0]).size:
            raise ValueError(f"No two sites with values lie within {reach:.3g} of each other. Raise max_distance.")
        return Variogram(*(sums[:3] / sums[3]), sums[3], unit)  # type: ignore[call-arg]

    found = binned(reach or float(np.linalg.norm(np.ptp(coordinates, axis=0))) / 2 or 1.0)
    for _ in range(0 if reach else 4):
        level = found.model[0] + 0.95 * np.ptp(found.model)
        reached = int(np.argmax(found.model >= min(level, 0.97 * found.model.max())))
        if 3 * reached > len(found.model) or found.pairs[: 2 * reached + 2].sum() < 100 * bins:
            break
        found = binned(2 * found.distance[min(reached + 1, len(found.model) - 1)])
    return found


def _coordinates(kernel: Kernel, x: Tensor) -> tuple[np.ndarray, str]:
    """In the units of x if the kernel treats all directions alike, and otherwise in its own metric."""
    parts = list(leaves(kernel, x[:2]))
    plain = all(
        torch.equal(seen, x[:2]) and (not is_ranged(part) or part.lengthscale.numel() == 1) for part, seen in parts
    )
    if plain and any(on_sphere(part) for part, _ in parts):
        return on_globe(x).cpu().numpy(), "km, chordal"
    coordinates = x - x[0] if plain else search_coordinates(kernel, x, x[0])
    return coordinates.cpu().numpy(), "units of x" if plain else "the kernel's metric"


def _pairs(coordinates: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About `most` random pairs of different rows within `reach`, or all of them, and their distances."""
    generator = np.random.default_rng(0)
    anchors, partners = generator.permutation(len(coordinates))[:_ANCHORS], generator.permutation(len(coordinates))
    trial = partners[: 2 * _ANCHORS]
    near = cKDTree(coordinates[anchors]).count_neighbors(cKDTree(coordinates[trial]), reach) / len(trial)
    partners = partners[: int(most / max(near, 1e-3)) + 1]
    trees = cKDTree(coordinates[anchors]), cKDTree(coordinates[partners])
    found = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    first, second = anchors[found["i"]], partners[found["j"]]
    # A pair that was found from both ends counts once.
    _, once = np.unique(np.minimum(first, second) * len(coordinates) + np.maximum(first, second), return_index=True)
    once = once[first[once] != second[once]]
    return first[once], second[once], found["v"][once]
