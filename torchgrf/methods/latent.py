"""What the methods on the latent field share: the information in their stand-ins, and prediction from those."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.predictor import KrigingProblem, Predictor, by_pattern
from torchgrf.solvers.latent.engine import LatentMoments
from torchgrf.solvers.latent.precision import TOLERANCE
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.settings import Neighborhoods
from torchgrf.trainers.information import derivatives, prior_curvature
from torchgrf.trainers.parameter_vector import ParameterVector

_SAMPLED_REPLICATES = 8


def latent_predictor(
    settings: Neighborhoods,
    field: RandomField,
    data: Observations,
    jitter: float,
    build: Callable[[KrigingProblem, Plan], Predictor],
) -> Predictor:
    """Return the predictor from Gaussian `data`, given how to `build` one where the neighbours are not all the data."""
    plan = Plan.of(settings, field.point_kernel, data.x)

    def for_pattern(problem: KrigingProblem) -> Predictor:
        return VecchiaPredictor(problem, plan, jitter) if plan.predicts_from_all(problem) else build(problem, plan)

    return by_pattern(field, data, for_pattern, settings.groups_rows())


@torch.no_grad()
def marginal_information(
    parts: Sequence[LatentMoments], jitter: float, vector: ParameterVector, tolerance: float = TOLERANCE
) -> Tensor:
    """Return the average of the observed and the expected information `(p, p)` in the stand-ins of `parts`.

    With S the marginal covariance and w_i = dS/dtheta_i S^-1 y, it is w_i' S^-1 w_j / 2: no trace is needed.
    """
    field, some = parts[0].field, slice(_SAMPLED_REPLICATES)
    pulls = [part.process.whiten_transposed(part.process.whiten(part.latent[:, some])) for part in parts]
    errors = [as_array(part.stand_ins.data.residuals(field) - part.fitted)[:, some] for part in parts]

    def images(moved: bool = True) -> Tensor:
        """Return S S0^-1 y / sqrt(2) plus the mean, whose derivatives are the w_i and those of a module mean."""
        pieces = []
        for part, pull, error in zip(parts, pulls, errors, strict=True):
            stand_ins = part.stand_ins
            process = stand_ins.sites.prior(field, jitter) if moved else part.process
            signal = part.sites.at_observations(process.covariance_times(pull))
            noise = as_array(stand_ins.noise(field))[:, None] / part.noise * error
            mean = as_array(field.mean_at(stand_ins.data.x, stand_ins.data.covariates))[:, None]
            pieces += [signal / math.sqrt(2), noise / math.sqrt(2), mean + 0 * noise]
        return torch.from_numpy(np.concatenate([piece.ravel() for piece in pieces]))

    base, count = images(moved=False), len(vector)
    slopes = as_array(derivatives(vector, lambda: images() - base))
    result, start = torch.zeros(count, count, dtype=torch.float64, device="cpu"), 0
    for part, error in zip(parts, errors, strict=True):
        # The three pieces were kept apart so that a tiny nugget's change is not lost in the others' rounding.
        values = slopes[:, start : (start := start + 3 * error.size)].reshape(count, 3, *error.shape).sum(1)
        values = np.ascontiguousarray(values.transpose(1, 2, 0)).reshape(len(error), -1)
        white = part.marginal_white(values, tolerance).reshape(-1, count)
        result += white.T @ white * part.replicates / error.shape[1]
    return result + prior_curvature(field, vector)
