"""A simple model of the covariance between tasks, by which neighbours are chosen."""

import math

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.structure import structure_of
from torchgrf.kernels.tasks import task_column, task_covariance


@torch.no_grad()
def similarity_of(kernel: Kernel, x: Tensor, noise: Tensor) -> Tensor:
    """Return the model `(p, p + 2)` for the points `x` `(n, d)` with `noise` variances `(n,)`.

    A task's row holds its correlation with each task, its noise over its signal, and the smoothness that all share.
    It is one tensor so that a `state_dict` can hold it.
    """
    tasks = task_column(kernel, x)
    assert tasks is not None
    if not len(x):
        return torch.eye(tasks.count, tasks.count + 2).to(x)
    matrix, task = task_covariance(kernel, x), tasks.of(x)
    variance = matrix.diagonal().clamp_min(1e-290)
    ratio = noise.new_zeros(tasks.count).index_add(0, task, noise) / task.bincount(minlength=tasks.count).clamp_min(1)
    known = (structure_of(part).smoothness for part in kernel.modules() if isinstance(part, Kernel))
    nu = min((smoothness().min().item() for smoothness in known if smoothness), default=1.5)
    correlation = (matrix * variance.rsqrt()[:, None] * variance.rsqrt()).clamp(-1, 1).fill_diagonal_(1.0)
    # Rounded, so that the last digits of the parameters, which depend on the order of the rows, choose nothing.
    columns = [correlation, (ratio / variance).clamp_max(1e6)[:, None], torch.full_like(ratio[:, None], min(nu, 2.5))]
    return torch.cat(columns, dim=1).float().double()


def parts_of(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the correlations `(p, p)`, the noise `(p,)`, and the closest profile of the compiled loops."""
    return np.ascontiguousarray(similarity[:, :-2]), similarity[:, -2], int(similarity[0, -1]) + 1


def change_between(old: Tensor, new: Tensor, stretch: float) -> float:
    """Return how much the choice of neighbours would change, on the scale of a metric's distortion.

    All distances have also been multiplied by `stretch`.
    """
    pairs = len(old) * (len(old) - 1)
    correlations = ((new - old)[:, :-2].square().sum() / pairs).sqrt().item()
    noise = ((new[:, -2] + 1e-3) / (old[:, -2] + 1e-3)).log().abs().median().item()
    return 1 + max(2 * correlations, abs(math.log(stretch)) / 3, noise / 7)
