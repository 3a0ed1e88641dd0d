"""How many inducing points the data need."""

import math
from functools import partial

import numpy as np
import torch

from torchgrf.numerics.simd import LANES
from torchgrf.solvers.inducing.features import InducingFeatures
from torchgrf.solvers.inducing.predictor import solve_residual
from torchgrf.solvers.inducing.selection import Pivots
from torchgrf.solvers.vecchia.accuracy import Probes, distance
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor

_FEWEST, _MOST = 16, 1024
_WORK, _PER_NEIGHBORHOOD = 4.5e9, 400  # With k inducing points, n values cost about n k (k + 400). This bounds that.
_LEAST_LIMIT = 64  # However large the data are.
_CLOSE = 0.07  # A distance from exact kriging, in its standard deviations, that is not worth lowering.
_CLOSE_IF_LARGE, _LARGE = 0.2, 100_000  # The same from this many points on, where lowering it costs minutes.
_CLOSE_FOR_TASKS = 0.2  # Many tasks need very many points to come closer. This adds 2% to their errors.
_WORTHWHILE = 0.9  # If no count comes close, the largest must bring the distance down by this factor.


@torch.no_grad()
def needed_count(predictor: VecchiaPredictor, seed: int, copies: int = 1) -> tuple[int, float]:
    """Return the fewest inducing points that bring `predictor` close to exact kriging, and the distance left.

    Each count is judged at the probes alone, as if the inducing values were known. No pass over the data is needed.
    The time that can be afforded must serve this many `copies` of the problem.
    """
    if predictor.sees_all():
        return 0, 0.0
    probes, size = Probes(predictor), len(predictor.x)
    close = float(np.interp(np.log10(copies * size), np.log10([_LARGE / 10, _LARGE]), [_CLOSE, _CLOSE_IF_LARGE]))
    close = close if predictor.rule.similarity is None else max(close, _CLOSE_FOR_TASKS)
    near, plain = probes.variances()
    alone = distance(near, plain)
    if alone <= close:
        return 0, alone
    affordable = math.sqrt(_WORK / (copies * size) + _PER_NEIGHBORHOOD**2 / 4) - _PER_NEIGHBORHOOD / 2
    most = int(np.clip(affordable, _LEAST_LIMIT, _MOST)) // LANES * LANES
    pivots, count = Pivots(predictor.kernel, predictor.x, most, seed), _FEWEST
    while True:
        rows = pivots.first(count)
        features = InducingFeatures(predictor.kernel, predictor.x[rows], predictor.settings.compiled)
        near, wide = probes.variances(partial(solve_residual, features, predictor.x.new_zeros(features.width, 0)))
        # Not knowing the inducing values adds to both variances about what it would in a regression on them.
        unknown = (plain - wide).clamp(0, predictor.noise.median().item() * len(rows) / size) / 2
        left = distance(near + unknown, wide + unknown)
        if left <= close or len(rows) < count or count == most:
            return (len(rows), left) if left <= max(close, _WORTHWHILE * alone) else (0, alone)
        count = min(2 * count, most)
