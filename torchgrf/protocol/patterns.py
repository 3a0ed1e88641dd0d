"""Prediction for replicates that miss different sites: one predictor for each pattern of gaps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.data.observations import Observations, Pattern
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor


@dataclass(frozen=True)
class KrigingProblem:
    """Complete data with the mean taken off. It may have no rows, which leaves the prior."""

    kernel: Kernel  # On points, like all that follows
    x: Tensor  # (n, d)
    noise: Tensor  # (n,)
    residuals: Tensor  # (n, replicates)
    rows: Tensor  # (n,), in increasing order, as `Pattern.slots` numbers them


def kriging_problems(field: RandomField, patterns: list[Pattern], grouped: bool = True) -> Iterator[KrigingProblem]:
    """Yield the problem of each of some `patterns` of the same data. See `Pattern.slots` for `grouped`."""
    data = patterns[0].data
    mean, noise = field.mean_at(data.x, data.covariates), field.noise_at(data.x)
    for pattern in patterns:
        rows, slots = pattern.rows, pattern.slots(data.x, grouped)
        if data.shape.long:
            slots, order = slots.sort()
            rows = rows[order]
        block = pattern.at(rows)
        residuals = block.values - mean[rows, None]
        yield KrigingProblem(field.point_kernel, block.x, noise[rows] + block.known_noise, residuals, slots)


def by_pattern(
    field: RandomField, data: Observations, build: Callable[[KrigingProblem], Predictor], grouped: bool = True
) -> Predictor:
    """The predictor for all of `data`, given how to `build` one for complete data."""
    patterns = data.patterns()
    parts = [build(problem) for problem in kriging_problems(field, patterns, grouped)]
    if len(parts) == 1:
        return parts[0]
    fullest = max(zip(patterns, parts, strict=True), key=lambda pair: len(pair[0].rows))[1]
    return _Stacked(parts, torch.cat([pattern.replicates for pattern in patterns]).argsort(), fullest)


class _Stacked(Predictor):
    def __init__(self, parts: list[Predictor], order: Tensor, fullest: Predictor) -> None:
        self.parts, self.order, self._fullest = parts, order, fullest
        self.jitter = max(part.jitter for part in parts)

    def is_pointwise(self) -> bool:
        return all(part.is_pointwise() for part in self.parts)

    def fullest(self) -> Predictor:
        return self._fullest.fullest()

    def on_points(self, outputs: int) -> Predictor:
        return _Stacked([part.on_points(outputs) for part in self.parts], self.order, self._fullest)

    def moments(self, x: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        return self._joined([part.moments(x, joint) for part in self.parts])

    def shared_moments(self, x: Tensor, joint: bool, outputs: int) -> tuple[Tensor, Tensor]:
        return self._joined([part.shared_moments(x, joint, outputs) for part in self.parts])

    def means(self, x: Tensor, joint: bool, outputs: int) -> Tensor:
        return torch.cat([part.means(x, joint, outputs) for part in self.parts])[self.order]

    def _joined(self, moments: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        means, variances = zip(*moments, strict=True)
        return torch.cat(means)[self.order], torch.cat(variances)[self.order]

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([part.sample(x, count, generator) for part in self.parts], dim=1)[:, self.order]

    def covariance(self, x: Tensor) -> Tensor:
        return torch.cat([part.covariance(x) for part in self.parts])[self.order]
