"""The weighted stage II: the least sum over the blocks of tr(C^-1 S) + log det C.

Plain least squares cares about the large eigenvalues of a block's covariance, but predictions depend on the small ones.
This loss weighs them alike. It is the negative log-likelihood of independent blocks whose sample covariance is S. So
the trainer of `Composite("marginal")` minimises it, given columns of a root of S in place of replicates.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import GRFWarning
from torchgrf.base.parameters import mark_as_set, try_setting
from torchgrf.data.observations import Observations
from torchgrf.kernels.stacked import stack
from torchgrf.methods.composite.method import Composite
from torchgrf.methods.sps.blocks import output_moments
from torchgrf.methods.sps.stage_one import BlockEstimate
from torchgrf.methods.sps.stage_two import StageTwo
from torchgrf.model.field import RandomField
from torchgrf.trainers.fisher_scoring import ScoringTrainer

_FIRST_NOISE = 0.01  # Of the variance of y: the least nugget to start from. Least squares often leaves none.
_CLEAR = 10  # The noise over what the penalty adds, below which the values themselves are fitted instead.
_TOLERANCE = 1e-8


def fit_weighted(field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool, start: StageTwo) -> StageTwo:
    """Go on from the least squares fit, `start`, which `field` holds."""
    segments = [block.segment for block in blocks]
    x, values = torch.cat([s.x for s in segments]), torch.cat([s.residuals for s in segments], dim=1)
    seen = ~values.isnan()
    known = torch.cat([s.noise_variance for s in segments], dim=1).expand_as(values).where(seen, 0.0)
    labels = np.repeat(np.arange(len(segments)), [len(segment.x) for segment in segments])
    if field.nugget and field.nugget.raw_variance.requires_grad:
        least = _FIRST_NOISE * output_moments(segments).diagonal()
        least = least.min() if field.share_noise else least
        try_setting(field.nugget, "variance", field.nugget.variance.detach().maximum(least))
    # Stage I's matrices are sample covariances of one model only if all replicates have the same gaps and errors.
    if not ((seen == seen[0]).all() and (known == known[0]).all()):
        # Blocks are independent, so each replicate can have blocks of its own. That is far quicker than many patterns.
        labels = (labels + len(segments) * np.arange(len(values))[:, None]).ravel()
        x, values, known = x.repeat(len(values), 1), values.flatten(0, 1)[None], known.flatten(0, 1)[None]
        known = known.clamp_min(1e-300) if field.noise is None else known  # Its copies of a site may then differ.
    elif not reduced:
        # The penalty adds a known amount to each variance, which would otherwise pass for a nugget.
        added = torch.cat([(block.covariance - block.segment.sample_covariance()).diagonal() for block in blocks])
        added = added.clamp_min(0).reshape(seen[0].shape) * seen[0]
        found = _maximize(field, x, _roots(blocks, seen[0]), known[:1] + added, labels)
        with torch.no_grad():
            noise = field.noise_at(stack(x, field.outputs)).reshape(added.shape) + known[0]
        # It also blurs the other entries by as much, which shows unless the noise is far larger.
        if (noise.sum(0) >= _CLEAR * added.sum(0)).all():
            return replace(start, converged=found.status.converged, at_boundary=found.undetermined)
    found = _maximize(field, x, values, known, labels)
    return replace(start, converged=found.status.converged, at_boundary=found.undetermined)


def _maximize(field: RandomField, x: Tensor, values: Tensor, known: Tensor, labels: np.ndarray) -> ScoringTrainer:
    """Fit the kernel and the noise to centred `values` `(r, n, p)` in independent blocks, and return the trainer."""
    centered = RandomField(field.kernel, "zero", field.noise, share_noise=field.share_noise)
    mark_as_set(centered)
    data = Observations.read(x, values, centered, noise_variance=known if known.any() else None)
    with warnings.catch_warnings(action="ignore", category=GRFWarning):  # Any jitter shows again in the posterior.
        trainer = Composite("marginal", partition=labels, tolerance=_TOLERANCE).trainer(centered, data)
        trainer.run()
    assert isinstance(trainer, ScoringTrainer)
    return trainer


def _roots(blocks: Sequence[BlockEstimate], seen: Tensor) -> Tensor:
    """Return values `(r, n, p)` whose mean products in each block are its covariance, at those `seen` `(n, p)`.

    The steps are steered by only some of these rows. So they come from the symmetric root, which unlike the
    eigenvectors does not depend on rounding, and a fixed rotation makes each of them look like a draw.
    """
    count = max(len(block.covariance) for block in blocks)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((count, count)))[0].T
    values, first = blocks[0].covariance.new_zeros(count, seen.numel()), 0
    for block in blocks:
        own = slice(first, first := first + len(block.covariance))
        scale = block.covariance.diagonal().clamp_min(1e-300).sqrt() * seen.flatten()[own]  # Outputs have any units.
        inverse = scale.reciprocal().where(scale > 0, 0.0)
        sizes, axes = torch.linalg.eigh(inverse[:, None] * block.covariance * inverse)
        values[: len(sizes), own] = (axes * (count * sizes.clamp_min(0)).sqrt()) @ axes.T * scale
    return (values.new_tensor(rotation) @ values).reshape(count, *seen.shape).masked_fill(~seen, torch.nan)
