"""The negative of the evidence lower bound at a settled posterior, with its gradient and its curvature."""

import torch
from torch import Tensor, nn

from torchgrf.methods.latent import marginal_information
from torchgrf.methods.variational.marginals import Marginals
from torchgrf.methods.variational.smoothing import PROBE_TOLERANCE, LatentModel, Sweep
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.trainers.information import derivatives, prior_curvature
from torchgrf.trainers.parameter_vector import ParameterVector

_LEAST_SHARE = 0.4
_STEP, _SETTLED = 0.4, 1e-4  # Of differences, in standard errors, and of the posterior at each
_LEAST_CURVATURE = 0.05  # Of the stand-ins' information. The bound itself may be flat or bend the wrong way.
_ROWS = 1 << 16  # Whose quadrature is differentiated at once.


@torch.no_grad()
def negative_bound(sweep: Sweep) -> tuple[float, float]:
    """Return an estimate of it, without priors, and the standard error of that."""
    divergence, error = sweep.divergence()
    expected = sweep.model.values.expected(sweep.marginals.mean, sweep.marginals.variance)
    sweep.model.values.check_finite(expected, sweep.marginals.mean)
    return divergence - expected.sum().item(), error


def gradient(sweep: Sweep, vector: ParameterVector) -> Tensor:
    """Return the gradient `(p,)` of the `negative_bound` and the priors.

    The posterior is at its optimum, so it counts as fixed. Outside the likelihood's own parameters, that leaves the
    gradient of the Gaussian likelihood of the stand-ins.
    """
    model, field, values = sweep.model, sweep.field, sweep.model.values
    deviance = sweep.centered_deviance(model.white[0], sweep.field_variance)(field, sweep.prior.jitter)
    found = vector.gradient(deviance / 2 + model.guards.penalty() - field.log_prior())
    size = _ROWS if values.family.latents == 1 else len(values.y)
    for start in range(0, len(values.y) if len(split_vector(field, vector)[1]) else 0, size):
        expected = values.expected(sweep.marginals.mean, sweep.marginals.variance, slice(start, start + size))
        found -= vector.gradient(expected.sum())
    return found


def split_vector(field: RandomField, vector: ParameterVector) -> tuple[ParameterVector, ParameterVector]:
    """Return the entries of `vector` that belong to the latent field, and then those of the likelihood."""
    in_likelihood = set(() if field.likelihood is None else field.likelihood.parameters())
    everything, trained = set(field.parameters()), set(vector.parameters)
    latent, own = trained - in_likelihood, trained & in_likelihood
    return ParameterVector(field, everything - latent), ParameterVector(field, everything - own)


@torch.no_grad()
def likelihood_information(sweep: Sweep, vector: ParameterVector) -> Tensor:
    """Return the summed outer products `(p, p)` of each value's score in the likelihood's parameters, `vector`."""
    if not len(vector):
        return torch.zeros(0, 0, dtype=torch.float64, device="cpu")
    if (classes := sweep.model.values.family.latents) > 1:  # The score of an intercept is the slope.
        scores = ((sweep.pseudo_values - sweep.marginals.mean) / sweep.own_noise).reshape(classes, -1)[:-1].cpu()
        return scores @ scores.T

    def expected() -> Tensor:
        return sweep.model.values.expected(sweep.marginals.mean, sweep.marginals.variance)

    base = expected()
    scores = derivatives(vector, lambda: expected() - base).cpu()
    return scores @ scores.T + prior_curvature(sweep.model.field, vector)


def _remaining_share(sweep: Sweep) -> float:
    """Return roughly how much of the stand-ins' information the bound has as curvature.

    Those of classes and counts follow the parameters, the more so the less sure the posterior is.
    """
    values, weights = sweep.model.values, 1 / sweep.own_noise
    weights = weights * values.unit.square()
    unsure = (weights @ (values.discrete * sweep.marginals.variance / values.unit.square()) / weights.sum()).item()
    return max(1 / (1 + unsure), _LEAST_SHARE)


@torch.no_grad()
def information(sweep: Sweep, vector: ParameterVector) -> Tensor:
    """Return a stand-in `(p, p)` for the Hessian."""
    field, guards = sweep.model.field, sweep.model.guards
    latent, own = split_vector(field, vector)
    blocks = [likelihood_information(sweep, own)]
    if len(latent):
        matrix = marginal_information([sweep], sweep.prior.jitter, latent, PROBE_TOLERANCE)
        blocks.insert(0, _remaining_share(sweep) * matrix + guards.curvature(latent))
    return torch.block_diag(*blocks)


@torch.no_grad()
def curvature(model: LatentModel, start: Marginals, jitter: float, parameters: list[nn.Parameter]) -> Tensor:
    """Return the Hessian `(p, p)` of the `negative_bound` and the priors in some `parameters`.

    It comes from differences of the gradient along the axes of the `information`, which by itself is too large.
    """
    vector = ParameterVector(model.field, excluded=set(model.field.parameters()) - set(parameters))
    point, sizes = vector.get(), vector.sizes(vector.get())

    def settled() -> Sweep:
        return with_jitter(lambda extra: model.settle(start, _SETTLED, extra), jitter)[0]

    def gradient_after(step: Tensor) -> Tensor:
        with vector.at(point + step), torch.enable_grad():
            return gradient(settled(), vector)

    values, axes = torch.linalg.eigh(information(settled(), vector) * sizes.outer(sizes))
    lengths = (values.clamp_min(0) + 1).rsqrt()
    steps = sizes[:, None] * axes * lengths
    changes = torch.stack([gradient_after(_STEP * step) - gradient_after(-_STEP * step) for step in steps.T])
    scaled = changes @ steps / (2 * _STEP)
    least = (_LEAST_CURVATURE * values.clamp_min(0) * lengths.square()).diag()
    excess, turns = torch.linalg.eigh((scaled + scaled.T) / 2 - least)
    back = axes / lengths / sizes[:, None]
    return back @ (least + (turns * excess.clamp_min(0)) @ turns.T) @ back.T
