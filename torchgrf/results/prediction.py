"""Marginal predictions, and their scores against held-out values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.frames import in_order_of
from torchgrf.base.tasks import read_tasks

_NO_VALUES = "y must have at least one finite value and no inf; mark missing values with NaN."

Terms = dict[str, Tensor]  # By score, what each of k values adds to it, `(k,)`.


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
    _behind_counts: bool = field(default=False, repr=False, kw_only=True)  # Whether it is latent, and y is discrete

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

    def log_prob(self, y: Any) -> Tensor:
        """Return the log density of each of `y`, shaped like `mean`. For classes and counts, the log probability."""
        z = (read_truth(self, y) - self.mean) / self.stddev
        return -z.square() / 2 - math.log(2 * math.pi) / 2 - self.stddev.log()

    def _read(self, y: Tensor) -> Tensor:
        """Return `y`, which is shaped like `mean`, once it is known to be possible."""
        return y

    def _has_outputs(self) -> bool:
        return self.output_covariance is not None

    def _picked(self, pick: Callable[[Tensor], Tensor]) -> "Prediction":
        """Return the prediction of the entries that `pick` takes from anything shaped like `mean`."""
        return Prediction(pick(self.mean), pick(self.variance), _behind_counts=self._behind_counts)

    def _shares_below(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities of a value below `y`, and of one that is at most `y`."""
        share = torch.special.ndtr((y - self.mean) / self.stddev)
        return share, share

    def _terms(self, y: Tensor, level: float) -> Terms:
        """Return `score_terms` for values `(k,)` of which none is missing."""
        error, stddev = y - self.mean, self.stddev
        if not stddev.all():
            raise ValueError(
                f"The prediction has variance 0 at {int((stddev == 0).sum())} locations, where it has no density. "
                "Score held-out locations, and predict with noise=True."
            )
        if self._behind_counts and (y == y.round()).all():
            raise ValueError(
                "y holds classes or counts, but the prediction is of the latent field. Predict with noise=True."
            )
        z = error / stddev
        crps = stddev * (
            z * torch.erf(z / math.sqrt(2)) + math.sqrt(2 / math.pi) * (-z.square() / 2).exp() - 1 / math.sqrt(math.pi)
        )
        return {**error_terms(error), "crps": crps, **interval_terms(self, y, level), "nll": -self.log_prob(y)}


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

    def _has_outputs(self) -> bool:
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return Prediction, (self.mean, self.variance, self.output_covariance, self.output_names)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean!r}, variance={self.variance!r})"


def for_tasks(prediction: Prediction, task: Any) -> Prediction:
    """Return each row's own `task` `(k,)` from a `prediction` of all outputs. Any other is returned as it is."""
    if task is None or not isinstance(prediction, Prediction) or not prediction._has_outputs():
        return prediction
    mean = prediction.mean
    tasks = read_tasks(task, mean.movedim(-2, 0), mean.shape[-1], prediction.output_names or ())
    assert tasks is not None
    rows = torch.arange(mean.shape[-2], device=mean.device)
    return prediction._picked(lambda values: values[..., rows, tasks.numbers])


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
        With a likelihood that is not Gaussian there is no `crps`. For two classes the scores are `nll`, which is the
        log loss, `brier`, `accuracy` and, if both classes occur, `auc`; for the last two, higher is better.
    """
    return average(score_terms(for_tasks(prediction, task), y, level)[0])


@torch.no_grad()
def score_terms(prediction: Prediction, y: Any, level: float) -> tuple[Terms, Tensor]:
    """Return the terms of the values in `y` that are not missing, and the marks of those in its shape."""
    y = read_truth(prediction, y)
    if y.isinf().any():
        raise ValueError(_NO_VALUES)
    y, seen = prediction._read(y), ~y.isnan()
    return prediction._picked(lambda values: values[seen])._terms(y[seen], level) if seen.any() else {}, seen


def error_terms(error: Tensor) -> Terms:
    """Return the terms of the scores that depend on the `error` `(k,)` of the mean alone."""
    return {"mae": error.abs(), "rmse": error.square()}


def interval_terms(prediction: Prediction, y: Tensor, level: float) -> Terms:
    """Return the terms of the scores of the central interval."""
    lower, upper = prediction.interval(level)
    missed = (lower - y).clamp_min(0) + (y - upper).clamp_min(0)
    return {"interval": upper - lower + 2 / (1 - level) * missed, "coverage": (missed == 0).double()}


def average(*parts: Terms) -> dict[str, float]:
    """Return the scores of all the values in `parts` together."""
    filled = [part for part in parts if part]
    if not filled:
        raise ValueError(_NO_VALUES)
    terms = {
        name: torch.cat([part[name].cpu() for part in filled])
        for name in filled[0]
        if all(name in part for part in filled)
    }
    chance, truth = terms.pop("chance", None), terms.pop("class", None)
    found = {name: values.mean().item() ** (0.5 if name == "rmse" else 1) for name, values in terms.items()}
    if chance is not None and truth is not None and 0 < (ones := truth.sum().item()) < len(truth):
        ranks = chance.sort().values
        ranks = (torch.searchsorted(ranks, chance) + torch.searchsorted(ranks, chance, right=True) + 1).double() / 2
        found["auc"] = (ranks @ truth - ones * (ones + 1) / 2).item() / (ones * (len(truth) - ones))
    return found
