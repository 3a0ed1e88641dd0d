"""The marginal likelihood of one batch by itself, and starting values from the first batch."""

import math
from dataclasses import replace

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import gathered
from torchgrf.data.joining import joined
from torchgrf.data.observations import Observations
from torchgrf.kernels.separable import separable_parts
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.objective import Layout, TermGroup
from torchgrf.solvers.dense import DenseLayout
from torchgrf.solvers.kronecker import exact_layout
from torchgrf.trainers.starting import start_lengthscales, start_variances

_MOST_DENSE = 2048  # The side of the largest matrix that a step factorises.
_NEIGHBORS = 60  # For larger batches
_NOISE_SHARE = 0.5  # At the start. With less, a network spreads its features until the kernel is itself white noise.
_NOISE_SPEED = 8.0  # The noise may have to fall a thousandfold, at the small learning rate that suits a network.
_NOISE_FLOOR = 1e-3  # Of the variance of y. Targets with ties would drive the noise to zero, and ruin the training.
_ENOUGH = 5  # Values, from which an output starts at its own mean and variance rather than at those of all.


def quick_nugget(outputs: int) -> Nugget:
    """Return a nugget whose logarithm moves several times as fast as its raw parameter, above a floor."""
    floor = torch.zeros(outputs).squeeze(0)
    return Nugget(variance_constraint=GreaterThan(floor, transform=_steep_exp, inv_transform=_flat_log))


def _steep_exp(raw: Tensor) -> Tensor:
    return torch.exp(_NOISE_SPEED * raw)


def _flat_log(value: Tensor) -> Tensor:
    return value.log() / _NOISE_SPEED


def batch_loss(field: RandomField, data: Observations, mean: Tensor) -> Tensor:
    """Return the negative log-likelihood of `data` per value, where each output has its own `mean` `(p,)`.

    It is exact, unless the batch is so large that it takes Vecchia's approximation.
    """
    data = replace(data, y=data.y - mean[data.output])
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
    floor = field.get_buffer("noise.raw_variance_constraint.lower_bound")
    borrowed = (counts < _ENOUGH) & (data.outputs > 1)  # Such a variance may be far too large for its output.
    floor.copy_((variance * torch.where(borrowed, _NOISE_FLOOR**2, _NOISE_FLOOR)).reshape(floor.shape))
    with in_eval_mode(field):
        start_lengthscales(field.kernel, data.sites)
        start_variances(field, data.sites, variance, _NOISE_SHARE)
    return center, variance.sqrt()
