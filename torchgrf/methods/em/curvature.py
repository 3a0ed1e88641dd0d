"""Stand-ins for the Hessians of the E function and of the marginal likelihood."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.methods.em.expectation import Expectation, LatentGroup
from torchgrf.model.field import RandomField
from torchgrf.solvers.latent.precision import TOLERANCE
from torchgrf.solvers.latent.sites import Smoother
from torchgrf.trainers.information import Terms, derivatives, information, prior_curvature
from torchgrf.trainers.parameter_vector import ParameterVector

_SAMPLED_TERMS, _SAMPLED_REPLICATES = 3000, 8


class Smoothed(Protocol):
    """The latent field of a `group` given its data, with the mean `latent` `(u, r)`, and `fitted` `(k, r)` at those."""

    smoother: Smoother
    latent: np.ndarray
    fitted: Tensor
    replicates: int

    @property
    def group(self) -> LatentGroup: ...


def complete_information(expectation: Expectation, vector: ParameterVector) -> Callable[[], Tensor]:
    """A function for the information `(p, p)` that the latent field would hold, which scales the M step."""
    field, samples = expectation.field, []
    for part in expectation.parts:
        layout, weight = part.group.sites.layout.sample(max(200, _SAMPLED_TERMS // len(expectation.parts)))
        draws = torch.from_numpy(part.latent[:, :1] + part.draws).to(layout.rows.device)[layout.rows]
        samples.append((part, layout, draws, weight * part.replicates / draws.shape[1]))

    def terms() -> Terms:
        result: Terms = []
        for part, layout, draws, weight in samples:
            factor = part.group.sites.factor(field.point_kernel, expectation.jitter, layout)
            result.append((factor.innovations(draws), factor.variance, weight))
            result.append((part.group.data.residuals(field)[:, :1], part.group.noise(field), part.replicates))
        return result

    return lambda: information(field, vector, terms)


@torch.no_grad()
def marginal_information(
    field: RandomField, parts: Sequence[Smoothed], jitter: float, vector: ParameterVector, tolerance: float = TOLERANCE
) -> Tensor:
    """The average of the observed and the expected information `(p, p)` in the data of `parts`.

    With S the marginal covariance and w_i = dS/dtheta_i S^-1 y, it is w_i' S^-1 w_j / 2: no trace is needed.
    """
    some = slice(_SAMPLED_REPLICATES)
    pulls = [
        part.smoother.process.whiten_transposed(part.smoother.process.whiten(part.latent[:, some])) for part in parts
    ]
    errors = [as_array(part.group.data.residuals(field) - part.fitted)[:, some] for part in parts]

    def images(moved: bool = True) -> Tensor:
        """S S0^-1 y / sqrt(2) plus the mean, whose derivatives are the w_i and those of a module mean."""
        pieces = []
        for part, pull, error in zip(parts, pulls, errors, strict=True):
            group = part.group
            process = group.sites.process(field.point_kernel, jitter) if moved else part.smoother.process
            signal = process.covariance_times(pull)
            noise = as_array(group.noise(field))[:, None] / part.smoother.noise * error
            mean = as_array(field.mean_at(group.data.x, group.data.covariates))[:, None]
            pieces += [signal[group.sites.site] / math.sqrt(2), noise / math.sqrt(2), mean + 0 * noise]
        return torch.from_numpy(np.concatenate([piece.ravel() for piece in pieces]))

    base, count = images(moved=False), len(vector)
    slopes = as_array(derivatives(vector, lambda: images() - base))
    result, start = torch.zeros(count, count, dtype=torch.float64, device="cpu"), 0
    for part, error in zip(parts, errors, strict=True):
        # The three pieces were kept apart so that a tiny nugget's change is not lost in the others' rounding.
        values = slopes[:, start : (start := start + 3 * error.size)].reshape(count, 3, *error.shape).sum(1)
        values = np.ascontiguousarray(values.transpose(1, 2, 0)).reshape(len(error), -1)
        white = torch.from_numpy(
            part.smoother.whiten(values, part.smoother.precision.solve(part.smoother.weigh(values), tolerance))
        )
        result += white.reshape(-1, count).T @ white.reshape(-1, count) * part.replicates / error.shape[1]
    return result + prior_curvature(field, vector)
