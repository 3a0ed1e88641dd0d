"""The module that `export` returns."""

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchgrf.base.errors import warn
from torchgrf.base.modules import as_columns, device_only
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.model.means import ZeroMean
from torchgrf.model.noise import Nugget
from torchgrf.protocol.predictor import Predictor, kriging_problems
from torchgrf.serving.kriging import MOST_DENSE, DenseKriging, NearKriging
from torchgrf.serving.plain_kernel import plain_kernel

_NEIGHBORS = 64, 128, 256, 512
_NEAR, _FAR = 0.05, 0.2  # Root mean square distances from the posterior's own means, in standard deviations
_COMPARED = 64  # Points


class Latent(nn.Module):
    """The normal distribution of a `field` given Gaussian `data`, with or without its `noise`.

    Beyond a few thousand values it takes as many neighbours as bring it near to the posterior's own `predictor`.
    """

    order: Tensor
    labels: Tensor
    coefficients: Tensor | None
    nugget: Tensor

    def __init__(
        self, field: RandomField, data: Observations, jitter: float, predictor: Predictor, noise: bool = True
    ) -> None:
        super().__init__()
        if data.groups is not None or (field.encoding is not None and field.encoding.marks_x()):
            raise ValueError(
                "A model with groups, or with categories or gaps in x, cannot be exported. Fit it to columns of "
                "numbers, such as indicators, or serve it by save and load."
            )
        self.outputs, self.columns, self.shape = field.outputs, data.sites.shape[1], data.shape
        has_numbers = field.tasks and all(isinstance(label, int) for label in field.tasks)
        self.register_buffer("labels", data.output.new_tensor(field.tasks if has_numbers else range(self.outputs)))
        self.mean = copy.deepcopy(field.mean)
        self.noise = copy.deepcopy(field.noise) if noise and not isinstance(field.noise, Nugget) else None
        nugget = field.noise.variance if noise and isinstance(field.noise, Nugget) else data.x.new_zeros(())
        self.register_buffer("nugget", nugget.expand(self.outputs).clone())
        found = field.raw_covariate_coefficients
        self.register_buffer("coefficients", None if found is None else found.reshape(field.means, -1).T.clone())
        self.kernel, patterns = plain_kernel(field.kernel, data.observed_sites), data.patterns()
        self.register_buffer("order", torch.cat([pattern.replicates for pattern in patterns]).argsort())
        problems = list(kriging_problems(field, patterns))
        if sum(len(problem.x) ** 2 for problem in problems) <= MOST_DENSE**2:
            floor = self.nugget.min().item()
            self.parts = nn.ModuleList(DenseKriging(self.kernel, problem, jitter, floor) for problem in problems)
            return
        if field.noise_correlation is not None:
            raise ValueError(f"Correlated noise is exported for up to {MOST_DENSE:,} values. Serve by save and load.")
        x, output = _near_sites(data)
        points = x if self.outputs == 1 else torch.column_stack([x, output])
        mean, spread = predictor.moments(points, False)
        variance = spread[:, :, 0, 0].T + field.noise_at(points)[:, None]
        for neighbors in _NEIGHBORS:
            self.parts = nn.ModuleList(NearKriging(self.kernel, problem, jitter, neighbors) for problem in problems)
            if (distance := ((self._kriged(x, output)[0] - mean.T).square() / variance).mean().sqrt()) < _NEAR:
                break
        if distance > _FAR:
            warn(
                f"The exported means are about {distance:.2f} standard deviations from those of predict, since even "
                f"{neighbors} neighbours miss much of these data. For the same answers, serve by save and load."
            )

    def _kriged(self, x: Tensor, output: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and the variances `(k, replicates)` about the field's mean, at k points."""
        features = self.kernel.features(x, output)
        found = [part(features) for part in self.parts]
        if len(found) == 1:
            return found[0][0], found[0][1][:, None].expand_as(found[0][0])
        means, variances = [mean for mean, _ in found], [own[:, None].expand_as(mean) for mean, own in found]
        return torch.cat(means, dim=1)[:, self.order], torch.cat(variances, dim=1)[:, self.order]

    def forward(self, x: Tensor, output: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the means and the variances `(replicates, k, t)` at `x` `(k, d)`, for each `output` `(k, t)`."""
        if x.shape[1] != self.columns:
            raise ValueError(f"x must have shape (k, {self.columns}), as in training; got {tuple(x.shape)}.")
        covariates = covariates[:, None] if covariates is not None and covariates.ndim == 1 else covariates
        needed = 0 if self.coefficients is None else len(self.coefficients)
        if needed != (0 if covariates is None else covariates.shape[1]):
            raise ValueError(f"Pass covariates with {needed} columns of numbers, in the order of the summary.")
        points = x[:, None].expand(-1, output.shape[1], -1).flatten(0, 1)
        mean, variance = (part.T.unflatten(1, (-1, output.shape[1])) for part in self._kriged(points, output.flatten()))
        level = self._by_output(self.mean, x)
        if covariates is not None and self.coefficients is not None:
            level = level + covariates.to(x.dtype) @ self.coefficients
        noise = self.nugget[output] if self.noise is None else self._by_output(self.noise, x).gather(1, output)
        return mean + level.gather(1, output), variance.clamp_min(0) + noise

    def outputs_for(self, rows: Tensor, task: Tensor | None) -> Tensor:
        """Return the outputs `(k, t)` to predict in some `rows`. That of an unknown `task` is out of range."""
        if task is None:
            return torch.arange(self.outputs, device=rows.device).expand(rows.shape[0], -1)
        is_before = (task.reshape(-1, 1) == self.labels).long().cumsum(1) == 0
        return is_before.long().sum(1, keepdim=True).expand(rows.shape[0], 1)

    def _by_output(self, module: nn.Module, x: Tensor) -> Tensor:
        first = None if isinstance(module, ZeroMean) else next(module.parameters(), None)
        values = module(x if first is None else x.to(first.dtype)).to(x.dtype)
        return as_columns(values, self.outputs)


def _near_sites(data: Observations) -> tuple[Tensor, Tensor]:
    """Return a few points that lie a little way from some of the data's, as locations `(k, d)` and outputs `(k,)`."""
    rows = torch.linspace(0, len(data.x) - 1, _COMPARED, dtype=torch.float64).long().to(data.x.device)
    x = data.sites[rows // data.per_row]
    is_label = (data.sites == data.sites.round()).all(0)  # Such a column may hold the numbers of tasks.
    return x.where(is_label, x.lerp(x.roll(_COMPARED // 2, 0), 0.01)), data.output[rows]


class Adjustment(NamedTuple):
    """What a head does to the latent values of its p outputs or classes, given its d features."""

    gain: Tensor  # (p,), on the mean
    spread: Tensor  # (p,), on the variance
    slopes: Tensor  # (d, p)
    intercepts: Tensor  # (p,)
    shift: Tensor | None = None  # (p,), the multiple of the variance that is added to the mean


class Exported(nn.Module):
    """A fitted model as plain PyTorch. Get one from `Posterior.export` or `GPHead.export`."""

    def __init__(self, latent: Latent, adjustment: Adjustment | None, observing: nn.Module | None) -> None:
        super().__init__()
        self.latent, self.observing, self.is_adjusted = latent, observing, adjustment is not None
        for name, value in adjustment._asdict().items() if adjustment else ():
            self.register_buffer(name, None if value is None else value.detach().clone())
        self.requires_grad_(False).eval()

    def forward(
        self, x: Tensor, *, covariates: Tensor | None = None, offset: Tensor | None = None, task: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Predict new observations. It checks shapes but no values, so NaN in gives NaN out.

        Args:
            x: The locations or features, `(k, d)`, with the columns in their training order. A date counts in days
                since 1970.
            covariates: The covariates, `(k, q)`, if the field has any.
            offset: What is added to the mean or the latent value, `(k,)` or `(k, p)`.
            task: The task to predict in each row, `(k,)`: its label if those are whole numbers, and otherwise its place
                among the outputs. If `None`, all outputs are predicted.

        Returns:
            The means and the variances, in float64 and shaped as those of `predict(x, noise=True)`.
        """
        x, shape = (x[:, None] if x.ndim == 1 else x).to(torch.float64), self.latent.shape
        output = self.latent.outputs_for(x, task)
        mean, variance = self.latent(x, output, covariates)
        if shape.by_class:
            mean, variance = mean[..., 0].T, variance[..., 0].T
            output = torch.arange(mean.shape[1], device=x.device).expand_as(mean)
        elif shape.replicates is None:
            mean, variance = mean[0], variance[0]
        if offset is not None:
            mean = mean + (offset[:, None] if offset.ndim == 1 else offset)
        if self.is_adjusted:
            gain, spread, slopes, intercepts, shift = (getattr(self, name) for name in Adjustment._fields)
            mean = gain[output] * mean + (x @ slopes + intercepts).gather(1, output)
            mean = mean if shift is None else mean + shift[output] * variance
            variance = spread[output] * variance
        if self.observing is not None:
            mean, variance = self.observing(mean, variance, output)
        has_last_axis = shape.by_class or (task is None and (self.latent.outputs > 1 or shape.column))
        return (mean, variance) if has_last_axis else (mean[..., 0], variance[..., 0])

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        return super()._apply(device_only(fn), recurse)
