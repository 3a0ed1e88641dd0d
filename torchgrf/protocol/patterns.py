"""Prediction for replicates that miss different sites: one predictor for each pattern of gaps."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor


@dataclass(frozen=True)
class KrigingProblem:
    """Complete data with the mean taken off. It may have no rows, which leaves the prior."""

    kernel: Kernel  # On points, like all that follows
    x: Tensor  # (n, d)
    noise: Tensor  # (n,)
    residuals: Tensor  # (n, replicates)
    rows: Tensor  # (n,), in the user's data


def by_pattern(field: RandomField, data: Observations, build: Callable[[KrigingProblem], Predictor]) -> Predictor:
    """The predictor for all of `data`, given how to `build` one for complete data."""
    patterns, parts = data.patterns(), []
    mean, noise = field.mean_at(data.x, data.covariates), field.noise_at(data.x)
    for pattern in patterns:
        rows, block = pattern.rows, pattern.at(pattern.rows)
        parts.append(
            build(
                KrigingProblem(
                    field.point_kernel, block.x, noise[rows] + block.known_noise, block.values - mean[rows, None], rows
                )
            )
        )
    if len(parts) == 1:
        return parts[0]
    return _Stacked(parts, torch.cat([pattern.replicates for pattern in patterns]).argsort())


class _Stacked(Predictor):
    def __init__(self, parts: list[Predictor], order: Tensor) -> None:
        self.parts, self.order = parts, order
        self.jitter = max(part.jitter for part in parts)

    def moments(self, x: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        return self._joined([part.moments(x, joint) for part in self.parts])

    def shared_moments(self, x: Tensor, joint: bool, outputs: int) -> tuple[Tensor, Tensor]:
        return self._joined([part.shared_moments(x, joint, outputs) for part in self.parts])

    def _joined(self, moments: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        means, variances = zip(*moments, strict=True)
        return torch.cat(means)[self.order], torch.cat(variances)[self.order]

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([part.sample(x, count, generator) for part in self.parts], dim=1)[:, self.order]

    def covariance(self, x: Tensor) -> Tensor:
        return torch.cat([part.covariance(x) for part in self.parts])[self.order]
