"""The M step, and what it says about the probes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgrf.methods.em.curvature import complete_information
from torchgrf.methods.em.expectation import Expectation
from torchgrf.trainers.optimizer import Evaluation, Optimizer, bounded_newton_step
from torchgrf.trainers.parameter_vector import ParameterVector

_MOST_STEPS = 20


def maximize(expectation: Expectation, vector: ParameterVector, tolerance: float) -> None:
    """The M step: move the parameters to the optimum of the E function, by Fisher scoring."""
    # The E function is far more curved than the likelihood, so the same distance shows as a smaller gain.
    information = complete_information(expectation, vector)
    optimizer = Optimizer(vector, lambda: Evaluation(expectation()), information, tolerance / 1000)
    optimizer.restart()
    for _ in range(_MOST_STEPS):
        if optimizer.step() != "moved":
            break


def standard_errors_moved(vector: ParameterVector, information: Tensor, gradient: Tensor, other: Tensor) -> float:
    """How far the estimate would move if its marginal `gradient` `(p,)` were `other`, in standard errors."""
    limits = vector.limits(vector.get())
    move = bounded_newton_step(information, other, *limits) - bounded_newton_step(information, gradient, *limits)
    return float(torch.sqrt((move @ information @ move).clamp_min(0)))


@dataclass(frozen=True)
class ProbeCheck:
    """The result of `EMVecchia.check_probes`, which says how much an estimate depends on its random probes.

    Attributes:
        probes: The number of probes that the method uses, and the larger number that it was compared with.
        estimate: Each parameter, by name, after one M step with the method's probes.
        with_more: Each parameter, by name, after one M step with the larger number.
        relative_change: The largest change of a parameter between the two, relative to that parameter's size.
        shift: How far the converged estimate would move, in standard errors. EM takes short steps, so this is the
            stricter figure. Below about 0.5, more probes gain nothing.
    """

    probes: tuple[int, int]
    estimate: dict[str, Tensor]
    with_more: dict[str, Tensor]
    relative_change: float
    shift: float
