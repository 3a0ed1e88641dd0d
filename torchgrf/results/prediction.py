"""Gaussian marginal predictions, and their scores against held-out values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.frames import in_order_of
from torchgrf.base.tasks import read_tasks


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predictive `mean` and `variance` at each location, laid out as the training y was.

    With p > 1 outputs, `output_covariance` `(..., k, p, p)` is their joint covariance at each location, and
    `output_names` are the columns of the training y or the labels of its tasks, if it had any.
    """

    mean: Tensor
    variance: Tensor
    output_covariance: Tensor | None = None
    output_names: tuple[Any, ...] | None = None

    @property
    def stddev(self) -> Tensor:
        """The standard deviation. Where it is zero, so is its gradient."""
        positive = self.variance > 0
        return self.variance.where(positive, 1.0).sqrt() * positive

    def to(self, device: torch.device | str, **options: Any) -> "Prediction":
        """A copy on `device`, still in float64."""
        parts = {
            name: part.to(device=device, **options) for name, part in vars(self).items() if isinstance(part, Tensor)
        }
        return replace(self, **parts)  # type: ignore[arg-type]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that has probability `level`."""
        half = normal_quantile(level) * self.stddev
        return self.mean - half, self.mean + half


class LazyPrediction(Prediction):
    """A prediction of many outputs, whose `output_covariance` is dear, and so is worked out when it is first read."""

    _find: Callable[[], Tensor]

    def __init__(self, mean: Tensor, variance: Tensor, output_covariance: Any, output_names: Any) -> None:
        find = output_covariance if callable(output_covariance) else lambda: output_covariance
        vars(self).update(mean=mean, variance=variance, _find=find, output_names=output_names)

    @cached_property
    def output_covariance(self) -> Tensor:
        """See `Prediction`."""
        return self._find()

    def to(self, device: torch.device | str, **options: Any) -> Prediction:
        mean, variance = (part.to(device=device, **options) for part in (self.mean, self.variance))
        return LazyPrediction(mean, variance, lambda: self.output_covariance.to(mean.device), self.output_names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prediction, (self.mean, self.variance, self.output_covariance, self.output_names)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean!r}, variance={self.variance!r})"


def for_tasks(prediction: Prediction, task: Any) -> Prediction:
    """Return each row's own `task` `(k,)` from a `prediction` of all outputs. Any other is returned as it is."""
    if task is None or not isinstance(prediction, Prediction):
        return prediction
    if not isinstance(prediction, LazyPrediction) and prediction.output_covariance is None:
        return prediction
    mean = prediction.mean
    tasks = read_tasks(task, mean.movedim(-2, 0), mean.shape[-1], prediction.output_names or ())
    assert tasks is not None
    rows = torch.arange(mean.shape[-2], device=mean.device)
    return Prediction(mean[..., rows, tasks.numbers], prediction.variance[..., rows, tasks.numbers])


def normal_quantile(level: float) -> float:
    """How many standard deviations each way a central interval needs to have probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def read_truth(prediction: Prediction, y: Any) -> Tensor:
    """The values `y` in the shape of `prediction`, from which theirs may differ by a last axis of one."""
    if not isinstance(prediction, Prediction):
        raise TypeError(f"prediction must come from posterior.predict; got {type(prediction).__name__}.")
    y = in_order_of("y", y, prediction.output_names)
    y, shape = as_tensor("y", y, prediction.mean.device), tuple(prediction.mean.shape)
    if shape not in (y.shape, (*y.shape, 1)) and y.shape != (*shape, 1):
        hint = " If each row of y is of one task, pass task=." if y.shape == shape[:-1] else ""
        raise ValueError(f"y has shape {tuple(y.shape)}, but the prediction has shape {shape}.{hint}")
    return y.reshape(shape)


@torch.no_grad()
def scores(prediction: Prediction, y: Any, *, level: float = 0.95, task: Any = None) -> dict[str, float]:
    """Average scores of `prediction` against `y`, which has its shape. NaN in `y` is skipped.

    The columns of a frame are matched to the outputs by name, if both have the same names. If `prediction` is of all
    outputs but `y` is in long format, `task` `(k,)` says which output each value is.

    For noisy `y`, predict with `noise=True`. Lower is better, except that coverage should be near `level`.

    Returns:
        `mae`, `rmse`, `crps`, the `interval` score and `coverage` of the central interval, and `nll`, the
        negative log density. See Gneiting and Raftery, Strictly Proper Scoring Rules, Prediction, and Estimation.
    """
    prediction = for_tasks(prediction, task)
    y = read_truth(prediction, y)
    if y.isinf().any() or y.isnan().all():
        raise ValueError("y must have at least one finite value and no inf; mark missing values with NaN.")
    seen = ~y.isnan()
    lower, upper = (end[seen] for end in prediction.interval(level))
    y, error, stddev = y[seen], (y - prediction.mean)[seen], prediction.stddev[seen]
    if not stddev.all():
        raise ValueError(
            f"The prediction has variance 0 at {int((stddev == 0).sum())} locations, where it has no density. "
            "Score held-out locations, and predict with noise=True."
        )
    z = error / stddev
    log_density = -z.square() / 2 - math.log(2 * math.pi) / 2
    missed = (lower - y).clamp_min(0) + (y - upper).clamp_min(0)
    each = {
        "mae": error.abs(),
        "rmse": error.square().mean().sqrt(),
        "crps": stddev * (z * torch.erf(z / math.sqrt(2)) + 2 * log_density.exp() - 1 / math.sqrt(math.pi)),
        "interval": upper - lower + 2 / (1 - level) * missed,
        "coverage": (missed == 0).double(),
        "nll": stddev.log() - log_density,
    }
    return {name: values.mean().item() for name, values in each.items()}
