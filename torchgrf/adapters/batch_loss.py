"""The marginal likelihood of one batch by itself, and starting values from the first batch."""

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import gathered
from torchgrf.base.unset import mark_as_set
from torchgrf.data.observations import Observations
from torchgrf.kernels.separable import separable_parts
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.objective import Layout, TermGroup, negative_log_likelihood
from torchgrf.solvers.dense import DenseLayout
from torchgrf.solvers.kronecker import exact_layout
from torchgrf.trainers.starting import start_lengthscales, start_variances

_MOST_DENSE = 2048  # The side of the largest matrix that a step factorises.
_NEIGHBORS = 60  # For larger batches
_NOISE_SHARE = 0.5  # At the start. With less, a network spreads its features until the kernel is itself white noise.
_NOISE_SPEED = 8.0  # The noise may have to fall a thousandfold, at the small learning rate that suits a network.
_NOISE_FLOOR = 1e-3  # Of the variance of y. Targets with ties would drive the noise to zero, and ruin the training.


def quick_nugget() -> Nugget:
    """Return a nugget whose logarithm moves several times as fast as its raw parameter, above a floor."""
    return Nugget(variance_constraint=GreaterThan(_NOISE_FLOOR, transform=_steep_exp, inv_transform=_flat_log))


def _steep_exp(raw: Tensor) -> Tensor:
    return torch.exp(_NOISE_SPEED * raw)


def _flat_log(value: Tensor) -> Tensor:
    return value.log() / _NOISE_SPEED


def batch_loss(field: RandomField, data: Observations) -> Tensor:
    """Return the negative log-likelihood of `data` per value. Only for a very large batch is it not exact."""
    pattern, count = data.patterns()[0], data.count
    is_complete = count == len(data.x) and not data.shape.long and data.outputs > 1
    layout: Layout
    if is_complete and len(data.sites) <= _MOST_DENSE and separable_parts(field.kernel):
        layout = exact_layout(pattern)
    elif count <= _MOST_DENSE:
        layout = DenseLayout(pattern.rows)
    else:
        design = data.design()
        loss = Vecchia(_NEIGHBORS).loss(field, **{**design, "x": design["x"].detach()})
        return loss(data.shape.restore(data.y), x=design["x"]) / count
    group = TermGroup.of(layout, pattern)
    deviance, _ = with_jitter(lambda jitter: group.deviance_alone(field, jitter))
    return negative_log_likelihood(field, [group], [deviance], 1.0) / count


def start_from_batch(field: RandomField, z: Tensor) -> None:
    """Start the unset parameters of `field` for standardised targets at the features `z` `(n, d)` of all ranks."""
    z = torch.cat(gathered(z.detach().cpu())).to(z.device)
    with torch.no_grad(), in_eval_mode(field):
        start_lengthscales(field.kernel, z)
        start_variances(field, z, z.new_ones(field.outputs), _NOISE_SHARE)
    mark_as_set(field)
