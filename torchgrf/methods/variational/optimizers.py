"""The library's optimisers, adapted to an objective that is dear and has a likelihood with parameters of its own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgrf.data.observations import Observations
from torchgrf.methods.variational.bound import likelihood_information, split_vector
from torchgrf.methods.variational.smoothing import Sweep
from torchgrf.model.field import RandomField
from torchgrf.protocol.objective import GuideTerms
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.trainers.optimizer import Evaluation, Optimizer, Outcome
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.task_entries import TaskEntries
from torchgrf.trainers.task_information import Block, guide_size, suits_task_information
from torchgrf.trainers.task_optimizer import TaskOptimizer

_PER_TASK_PARAMETER = 1e-3  # The least tolerance for many tasks. It is an error of a twentieth of a standard error.
_LEAST_TRUST, _DAMPING = 0.01, 0.1
_VAGUE = 10.0  # The information on the logarithm of a parameter, below which its steps are damped.
_RIDGE = 1.0  # The information that each of the likelihood's parameters is taken to have beyond the data's.


def optimizer_for(
    field: RandomField,
    data: Observations,
    vector: ParameterVector,
    objective: Callable[[], Evaluation],
    information: Callable[[], Tensor],
    accepted: Callable[[], Sweep],
    tolerance: float,
) -> Optimizer:
    """Return the optimiser of `vector`. `accepted` gives the posterior at its point."""
    latent, own = split_vector(field, vector)
    if not suits_task_information(field, data.x, TaskEntries.of(field, latent)):
        return _Frugal(vector, objective, information, tolerance)

    def guide() -> list[GuideTerms]:
        sweep = accepted()
        values = sweep.model.values
        noise = 1 / values.by_output(1 / sweep.own_noise)
        return guide_terms(field, values.gaussian(values.working, noise), guide_size(vector, len(data.x)))

    optimizer = _ForTasks(
        field, latent, vector, objective, guide, lambda: 1e-8, None, max(tolerance, _PER_TASK_PARAMETER * len(vector))
    )
    optimizer.own_information = lambda: likelihood_information(accepted(), own)
    return optimizer


class _Frugal(Optimizer):
    """It spends no trials on gains that are far below a standard error."""

    trades, flat_gain = False, 10
    secant_reach = 2.0  # The information ignores that the stand-ins follow the parameters, and so is too large.
    trust = 1.0  # It falls whenever a step has to be shortened, and then recovers.

    def step(self) -> Outcome:
        outcome = super().step()
        self.trust = min(1.0, 1.5 * self.trust) if self.length == 1 else max(self.trust / 3, _LEAST_TRUST)
        return outcome

    def _damping(self) -> Tensor:
        # In the logarithm of a parameter that hardly matters, the curvature is as large as the gradient.
        assert self.curvature is not None
        sizes = self.vector.sizes(self.point)
        is_vague = self.curvature.diagonal() * sizes.square() < _VAGUE
        by_gradient = is_vague * self.gradient.abs() / (2 * self.trust * sizes)
        return (by_gradient + _DAMPING * (1 / self.trust - 1) / sizes.square()) * ~self.vector.relative

    def state(self) -> dict[str, Any]:
        return {**super().state(), "trust": self.trust}

    def _leave_plateau(self, direction: Tensor) -> bool:
        return False


class _ForTasks(TaskOptimizer):
    """The likelihood's parameters take the place that a mean's coefficients otherwise have."""

    own_information: Callable[[], Tensor]

    def _measure(self, guides: list[GuideTerms]) -> tuple[list[Block], Tensor]:
        own = self.own_information()
        return super()._measure(guides)[0], torch.linalg.inv(own + _RIDGE * torch.eye(len(own)).to(own))

    def _limits(self) -> tuple[Tensor, Tensor]:
        down, up = (limit.where(self.in_covariance, 1.0) for limit in super()._limits())
        return down, up
