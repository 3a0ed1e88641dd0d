"""Correcting an estimate whose score does not have mean zero.

The optimal kind conditions on a combination of blocks that is not quite the best predictor, so its terms are not true
conditionals. The corrected estimate is where the score of the data equals the mean score of data simulated from it.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.sharding import separately
from torchgrf.data.sites import site_labels
from torchgrf.protocol.objective import TermGroup, negative_log_likelihood
from torchgrf.solvers.prior_draws import MOST_EXACT, unconditional_predictor
from torchgrf.trainers.full_batch import FullBatchTrainer
from torchgrf.trainers.information import information
from torchgrf.trainers.optimizer import bounded_newton_step
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector

_DRAWS_PER_REPLICATE = 50  # Their error then adds 1% to a standard error.
_FEWEST_DRAWS, _MOST_ENTRIES = 16, 1 << 23
_MOST_STEPS = 8
_SETTLED = 0.2  # A step, in standard errors.
_BIASED = (
    "With random blocks or slices the optimal kind is biased, and here that could not be corrected: {}. Use "
    "partition='spatial', or raise max_blocks or block_size."
)


def debias(trainer: FullBatchTrainer, seed: int) -> tuple[str, bool]:
    """Correct the field of a `trainer` that has converged. Return any note on that, and whether it succeeded."""
    field = trainer.field
    vector = ParameterVector(field, excluded=trainer.least_squares.parameters)
    everything = ParameterVector(field, raw=True)
    if not len(vector) or all(len(layout.blocks) <= 2 for _, layout, _ in trainer.loss.arrange(trainer.data)):  # type: ignore[attr-defined]
        return "", True  # Two blocks give the likelihood itself.
    if len(vector) > MOST_FOR_SCORING:
        return _BIASED.format(f"the field has more than {MOST_FOR_SCORING} parameters"), False
    uncorrected, first = everything.get(), vector.get()
    try:
        for _ in range(_MOST_STEPS):
            point, curvature = vector.get(), information(field, vector, trainer._sampled_terms)
            step = bounded_newton_step(curvature, _centered_gradient(trainer, vector, seed), *vector.limits(point))
            vector.set(vector.moved(point, step))
            with torch.no_grad():
                trainer.solve_mean(trainer.status.jitter)
            if step @ curvature @ step < _SETTLED**2:
                shift = vector.get() - first
                size = (shift @ curvature @ shift).clamp_min(0).sqrt()
                return f"Simulation corrected a bias of about {size:.1f} standard errors.", True
        reason = "the correction did not settle"
    except NumericalError:
        reason = "the correction led to a singular covariance"
    everything.set(uncorrected)
    return _BIASED.format(reason), False


@torch.enable_grad()
def _centered_gradient(trainer: FullBatchTrainer, vector: ParameterVector, seed: int) -> Tensor:
    """Return the gradient `(p,)` of the loss, less its mean over data that are simulated from fixed draws."""
    field, deviances = trainer.field, []
    for group, simulated in _simulated(trainer, seed):
        with separately():
            residuals = group.data.residuals(field)
            count = residuals.shape[1]
            left, variance = group.factor(field, trainer.status.jitter).evaluate(
                torch.cat([residuals, simulated], dim=1)
            )
            squares = left[:, :count].square().sum(1) - count * left[:, count:].square().mean(1)
            deviances.append((squares / variance).sum())
    return vector.gradient(negative_log_likelihood(field, trainer.groups, deviances))


def _simulated(trainer: FullBatchTrainer, seed: int) -> Iterator[tuple[TermGroup, Tensor]]:
    """Yield each group with draws `(k, r)` of its values less the mean."""
    field, data, generator = trainer.field, trainer.data, seeded_generator(seed)
    count = max(_FEWEST_DRAWS, min(_DRAWS_PER_REPLICATE * len(data.y), _MOST_ENTRIES // len(data.x)))
    is_small = len(data.x) <= MOST_EXACT
    with torch.no_grad():
        prior = unconditional_predictor(field.point_kernel, data.x, 1, trainer.status.jitter, is_small)
        # In a fixed order of the points, so that the order of the rows does not matter.
        order = torch.from_numpy(site_labels(data.x)).to(data.x.device).argsort(stable=True)
        signal = prior.sample(data.x[order], count, generator)[:, 0].T[order.argsort()]
        white = normal_draws(generator, data.x, *signal.shape)[order.argsort()]
    for group in trainer.groups:
        noise, rows = field.noise_at(group.data.x) + group.data.known_noise, group.layout.rows
        yield group, signal[rows] + noise.detach().sqrt()[:, None] * white[rows]
