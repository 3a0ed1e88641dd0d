"""What the error of the fitted parameters adds to a prediction.

The estimates are taken to be normal, and the field is conditioned again at some draws of them. A prediction keeps its
mean and stays normal. Its own spread is stretched to the draws' average, and the changes in the mean are added to that.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from torchgrf.base.randomness import normal_draws
from torchgrf.model.field import RandomField
from torchgrf.results.standard_errors import ErrorRoot
from torchgrf.trainers.parameter_vector import ParameterVector

_WIDEST = 1.5  # The largest standard deviation of a draw, in each parameter's own size of step
_IDLE = 30.0  # A standard deviation, in the same sizes, from which a direction is taken to change nothing
_FEWEST_PAIRS = 4
# The error of the covariance's parameters counts twice, since the variances at the estimates fall short by as much
# again. See Harville and Jeske, Mean Squared Error of Estimation or Prediction Under a General Linear Model.
_TWICE = 2.0


@dataclass(frozen=True)
class Widening:
    """It applies to the noise-free field at k points."""

    root: Tensor  # (replicates or 1, k, c), of the covariance that is added
    stretch: Tensor | None = None  # (replicates, k), which multiplies the deviations from the mean
    center: Tensor | None = None  # (replicates, k), the predictor's own mean, if there is a stretch

    @classmethod
    def of_draws(cls, center: Tensor, signal: Tensor, changes: list[Tensor], signals: list[Tensor]) -> "Widening":
        """Return that for a predictor with the means `center` and the variances `signal`, each `(replicates, k)`.

        Each draw of the parameters has made one of the `changes` in the means, and gives one of the `signals`.
        """
        ratio = torch.stack(signals).mean(0) / signal.where(signal > 0, torch.inf)
        return cls(torch.stack(changes, dim=2) * math.sqrt(_TWICE / len(changes)), ratio.clamp_min(1).sqrt(), center)

    def covariances(self, blocks: Tensor) -> Tensor:
        """Return the wider form of the covariances `(replicates, k / t, t, t)` within runs of t points."""
        root = self.root.unflatten(1, blocks.shape[1:3])
        if self.stretch is not None:
            stretch = self.stretch.unflatten(1, blocks.shape[1:3])
            blocks = blocks * stretch[..., :, None] * stretch[..., None, :]
        return blocks + root @ root.mT

    def deviations(self, deviations: Tensor, generator: torch.Generator, points: slice = slice(None)) -> Tensor:
        """Return the wider form of centred draws `(count, replicates, k)`, which may be those of some `points`."""
        white = normal_draws(generator, deviations, len(deviations), self.root.shape[2])
        stretch = 1.0 if self.stretch is None else self.stretch[:, points]
        return stretch * deviations + torch.einsum("rkc,nc->nrk", self.root[:, points], white)


@torch.no_grad()
def plausible_fields(errors: ErrorRoot, most_pairs: int, shortfall: float) -> list[RandomField]:
    """Return frozen copies of the fitted field, at pairs of opposite draws of its parameters.

    Each draw lies one standard deviation out along every principal axis, with the signs of a Hadamard matrix. So their
    covariance is exact if there are as many pairs as axes, and the result never depends on a seed. The
    variances are first multiplied by the `shortfall` that fitting a mean has left in them.
    """
    vector, field = errors.vector, errors.mean.field
    point = vector.get()
    sizes, (own, of_mean) = vector.sizes(point), errors.root.tensor_split([len(vector)])
    axes, spreads, _ = torch.linalg.svd(own / sizes[:, None], full_matrices=False)
    # A normal distribution says nothing true about where the data leave a parameter open.
    spreads = (spreads / (1 + (spreads / _WIDEST).square()).sqrt()) * (spreads < _IDLE)
    mean_axes, mean_spreads, _ = torch.linalg.svd(of_mean, full_matrices=False)
    root = torch.block_diag(sizes[:, None] * axes * spreads, mean_axes * mean_spreads / math.sqrt(_TWICE))
    count = root.shape[1]
    pairs = min(most_pairs, max(_FEWEST_PAIRS, 2 ** math.ceil(math.log2(max(count, 1)))))
    signs = np.random.default_rng(16).choice([-1.0, 1.0], (count, pairs)) if count > pairs else hadamard(pairs)[:count]
    steps = root @ torch.from_numpy(signs).to(root)
    everything, fields = ParameterVector(field, raw=True), []
    for step in (*steps.T, *-steps.T):
        with everything.at(everything.get()):
            vector.set(point + math.log(shortfall) * vector.variances + step[: len(vector)])
            if errors.mean.rank and len(of_mean):
                errors.mean.move(step[len(vector) :])
            fields.append(copy.deepcopy(field).requires_grad_(False))
    return fields
