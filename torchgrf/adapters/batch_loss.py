"""The marginal likelihood of one batch by itself, and starting values from the first batch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import gathered
from torchgrf.data.joining import joined
from torchgrf.data.observations import Observations
from torchgrf.kernels.separable import separable_parts
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.objective import Layout, TermGroup
from torchgrf.solvers.dense import DenseLayout
from torchgrf.solvers.kronecker import exact_layout
from torchgrf.trainers.starting import start_lengthscales, start_variances

_MOST_DENSE = 2048  # The side of the largest matrix that a step factorises.
_NEIGHBORS = 60  # For larger batches
_NOISE_SHARE = 0.1
_ENOUGH = 5  # Values, from which an output starts at its own mean and variance rather than at those of all.


def batch_loss(field: RandomField, data: Observations, shift: Tensor) -> Tensor:
    """Return the negative log-likelihood of `data` per value, with `shift` `(p,)` added to each output's mean.

    It is exact, unless the batch is so large that it takes Vecchia's approximation.
    """
    data = replace(data, y=data.y - shift[data.output])
    pattern, count = data.patterns()[0], data.count
    is_complete = count == len(data.x) and not data.shape.long and data.outputs > 1
    layout: Layout
    if is_complete and len(data.sites) <= _MOST_DENSE and separable_parts(field.kernel):
        layout = exact_layout(pattern, data.x)
    elif count <= _MOST_DENSE:
        layout = DenseLayout(pattern.rows)
    else:
        design = data.design()
        loss = Vecchia(_NEIGHBORS).loss(field, **{**design, "x": design["x"].detach()})
        return loss(data.shape.restore(data.y), x=design["x"]) / count
    group = TermGroup.of(layout, pattern)
    deviance, _ = with_jitter(lambda jitter: group.deviance_alone(field, jitter))
    return (deviance / 2 - field.log_prior()) / count + math.log(2 * math.pi) / 2


def start_from_batch(field: RandomField, data: Observations) -> tuple[Tensor, Tensor]:
    """Start the unset covariance parameters of `field` from `data`. Return each output's mean and deviation `(p,)`.

    Ranks that share the work pool their batches, and so start alike.
    """
    device = data.x.device
    first, *others = gathered(data.snapshot().mapped(Tensor.cpu))
    for other in others:
        first = joined(first, other)
    data = first.mapped(lambda part: part.to(device))
    counts = torch.bincount(data.output[~data.y[0].isnan()], minlength=data.outputs)
    overall = data.y.nanmean()
    center = data.by_output(data.y).where(counts >= _ENOUGH, overall)
    squares = (data.y - center[data.output]).square()
    variance = data.by_output(squares).where(counts >= _ENOUGH, 0.0)
    for fallback in (squares.nanmean(), overall.square(), 1.0):
        variance = variance.where(variance > 0, fallback)
    with in_eval_mode(field):
        start_lengthscales(field.kernel, data.sites)
        start_variances(field, data.sites, variance, _NOISE_SHARE)
    return center, variance.sqrt()
