"""The negative of the evidence lower bound at a settled posterior, with its gradient and its curvature."""

import torch
from torch import Tensor

from torchgrf.methods.latent import marginal_information
from torchgrf.methods.variational.smoothing import PROBE_TOLERANCE, Sweep
from torchgrf.model.field import RandomField
from torchgrf.trainers.information import derivatives, prior_curvature
from torchgrf.trainers.parameter_vector import ParameterVector

_LEAST_SHARE = 0.4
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
    for start in range(0, len(values.y) if len(split_vector(field, vector)[1]) else 0, _ROWS):
        expected = values.expected(sweep.marginals.mean, sweep.marginals.variance, slice(start, start + _ROWS))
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
    if not values.is_discrete:
        return 1.0
    unsure = (weights @ (sweep.marginals.variance / values.unit.square()) / weights.sum()).item()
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
