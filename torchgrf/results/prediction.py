"""Marginal predictions, and their scores against held-out values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.classes import as_class_numbers
from torchgrf.base.tasks import in_order_of, read_tasks

_NO_VALUES = "y must have at least one finite value and no inf; mark missing values with NaN."

ALL_TERMS = "mae", "rmse", "crps", "interval", "coverage", "nll", "brier", "accuracy", "chance", "class"
Terms = dict[str, Tensor]  # By score, what each of k values adds to it, `(k,)`.


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predicted mean and variance at each new location, as `Posterior.predict` and `GPHead` return them.

    Each entry describes a normal distribution by itself. For the correlation between locations, use
    `Posterior.distribution` or `Posterior.sample`. With a likelihood that is not Gaussian, a prediction of new
    observations has the same members, but its `interval`, `quantile`, `cdf` and `log_prob` follow that likelihood.

    Index it as you would its `mean`: `prediction[:10]` is the prediction of the first ten rows, and `prediction[:, 0]`
    that of the first output. `prediction["price"]` picks an output by its name.

    Args:
        mean: The predicted means, in the layout of the training `y`, which is `([replicates,] k[, outputs])`.
        variance: The predicted variances, in the same shape.
        output_covariance: With p > 1 outputs, their covariance at each location, `(..., k, p, p)`. With more than three
            outputs it is computed when you first read it. It is `None` for one output or one `task`, and for new
            observations under a likelihood that is not Gaussian.
        output_names: With several outputs, the column names of the training `y` or the labels or numbers of its
            tasks, if it had any. Otherwise it is `None`.

    Examples:
        >>> prediction = grf.Prediction(mean=torch.tensor([1.0, 2.0]), variance=torch.tensor([4.0, 9.0]))
        >>> prediction.stddev
        tensor([2., 3.])
    """

    mean: Tensor
    variance: Tensor
    output_covariance: Tensor | None = None
    output_names: tuple[Any, ...] | None = None
    _behind_counts: bool = field(default=False, repr=False, kw_only=True)  # Whether it is latent, and y is discrete

    @property
    def stddev(self) -> Tensor:
        """The standard deviations, shaped like `mean`. Where one is zero, its gradient is zero rather than infinite."""
        positive = self.variance > 0
        return self.variance.where(positive, 1.0).sqrt() * positive

    def to(self, device: torch.device | str, **options: Any) -> "Prediction":
        """Move the prediction to another device.

        Args:
            device: The device.
            **options: Other keyword arguments of `Tensor.to`, such as `non_blocking`.

        Returns:
            A new `Prediction` whose tensors are on that device.
        """
        parts = {
            name: part.to(device=device, **options) for name, part in vars(self).items() if isinstance(part, Tensor)
        }
        return replace(self, **parts)  # type: ignore[arg-type]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        r"""Return the central interval that holds each value with a given probability.

        For a normal prediction it is $\text{mean} \pm z \cdot \text{stddev}$, where $z$ is the standard normal quantile
        at $(1 + \text{level}) / 2$. An interval for classes or counts has whole numbers as its ends, and so it often
        holds more than the stated probability.

        Args:
            level: The probability, between 0 and 1.

        Returns:
            A pair of the lower ends and the upper ends, each shaped like `mean`.

        Examples:
            >>> grf.Prediction(mean=torch.zeros(1), variance=torch.ones(1)).interval(0.95)
            (tensor([-1.9600]), tensor([1.9600]))
        """
        normal_quantile(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def quantile(self, q: Any) -> Tensor:
        """Return the least value that is not exceeded with at least a given probability.

        Args:
            q: The probability, between 0 and 1, or a list of m such probabilities.

        Returns:
            The quantiles, shaped like `mean`. A list adds a first axis of length m.

        Examples:
            >>> grf.Prediction(mean=torch.zeros(1), variance=torch.ones(1)).quantile(0.975)
            tensor([1.9600])
        """
        shares = as_tensor("q", q)
        if shares.ndim > 1 or not shares.numel() or not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.95, or be a list of such numbers; got {q!r}.")
        return torch.stack(list(map(self._quantile, shares.tolist()))) if shares.ndim else self._quantile(shares.item())

    def cdf(self, y: Any) -> Tensor:
        """Return the probability of a value that is at most `y`. One minus that is the chance of exceeding it.

        Args:
            y: One threshold, one for each output, or an array shaped like `mean`.

        Returns:
            The probabilities, shaped like `mean`.

        Examples:
            >>> 1 - grf.Prediction(mean=torch.zeros(2), variance=torch.ones(2)).cdf([0.0, 1.0])
            tensor([0.5000, 0.1587], dtype=torch.float64)
        """
        given = as_tensor("y", in_order_of("y", y, self.output_names), self.mean.device)
        is_shared = given.ndim == 0 or (self._has_outputs() and given.shape == self.mean.shape[-1:])
        y = given.expand_as(self.mean) if is_shared else read_truth(self, given)
        found = self._shares_below(y.nan_to_num(0.0, 0.0, 0.0))[1]
        return found.where(y.isfinite(), (y.sign() + 1) / 2).masked_fill(y.isnan(), torch.nan)

    __iter__ = None  # Otherwise `mean, variance = prediction` would unpack two rows.

    def __getitem__(self, key: Any) -> "Prediction":
        key = key if isinstance(key, tuple) else (key,)
        if isinstance(name := key[-1] if key else None, str):
            if name not in (names := self.output_names or ()):
                raise KeyError(f"The prediction has no output {name!r}. Use one of {list(names)}, or a number.")
            key = (*(key[:-1] or (...,)), names.index(name))
        key = tuple(
            np.array(part) if hasattr(part, "to_numpy") or isinstance(part, np.ndarray) else part for part in key
        )
        places = torch.arange(self.mean.numel(), device=self.mean.device).reshape(self.mean.shape)[key]
        found = self._picked(lambda values: values.flatten()[places])
        outputs = torch.arange(self.mean.shape[-1] if self._has_outputs() else 0, device=places.device)
        if len(outputs) and places.shape[-1:] == outputs.shape and (places % len(outputs) == outputs).all():
            return self._with_outputs(found, places[..., 0] // len(outputs))
        return found

    def _with_outputs(self, picked: "Prediction", sites: Tensor) -> "Prediction":
        """Return the prediction of all outputs at some `sites`, given the one that `_picked` has for their entries."""

        def between() -> Tensor:
            assert self.output_covariance is not None
            return self.output_covariance.reshape(-1, *self.output_covariance.shape[-2:])[sites]

        parts = picked.mean, picked.variance, between, self.output_names
        return LazyPrediction(*parts, _behind_counts=self._behind_counts)

    def _quantile(self, share: float) -> Tensor:
        return self.mean + NormalDist().inv_cdf(share) * self.stddev

    def log_prob(self, y: Any) -> Tensor:
        """Return the log density of each value under its own predictive distribution.

        For classes and counts it is the log probability.

        Args:
            y: The values, shaped like `mean`.

        Returns:
            The log densities, shaped like `mean`.

        Examples:
            >>> grf.Prediction(mean=torch.zeros(2), variance=torch.ones(2)).log_prob([0.0, 1.0])
            tensor([-0.9189, -1.4189], dtype=torch.float64)
        """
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
        is_sure = self.variance == 0
        share = torch.special.ndtr((y - self.mean) / self.stddev.where(~is_sure, 1.0))
        return share.where(~is_sure, y > self.mean), share.where(~is_sure, y >= self.mean)

    def _scored(self, y: Any, level: float) -> tuple[Terms, Tensor]:
        """See `score_terms`."""
        y = read_truth(self, y)
        if y.isinf().any():
            raise ValueError(_NO_VALUES)
        y, seen = self._read(y), ~y.isnan()
        return self._picked(lambda values: values[seen])._terms(y[seen], level) if seen.any() else {}, seen

    def _unlike_tasks(self) -> dict[Any, Tensor]:
        """If the outputs have different likelihoods, return by its label the marks of each one's entries."""
        return {}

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

    def __init__(self, mean: Tensor, variance: Tensor, output_covariance: Any, output_names: Any, **rest: Any) -> None:
        find = output_covariance if callable(output_covariance) else lambda: output_covariance
        vars(self).update(mean=mean, variance=variance, _find=find, output_names=output_names, **rest)

    @cached_property
    def output_covariance(self) -> Tensor:
        """See `Prediction`."""
        return self._find()

    def to(self, device: torch.device | str, **options: Any) -> Prediction:
        mean, variance = (part.to(device=device, **options) for part in (self.mean, self.variance))
        parts = mean, variance, lambda: self.output_covariance.to(mean.device), self.output_names
        return LazyPrediction(*parts, _behind_counts=self._behind_counts)

    def _has_outputs(self) -> bool:
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.mean, self.variance, self.output_covariance, self.output_names
        return Prediction, parts, {"_behind_counts": self._behind_counts}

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
    """Return how many standard deviations each way a central interval needs to have probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def read_truth(prediction: Prediction, y: Any) -> Tensor:
    """Return the values `y` in the shape of `prediction`, from which theirs may differ by a last axis of one."""
    y = in_order_of("y", as_class_numbers(y, getattr(prediction, "_classes", ())), prediction.output_names)
    y, shape = as_tensor("y", y, prediction.mean.device), tuple(prediction.mean.shape)
    if shape not in (y.shape, (*y.shape, 1)) and y.shape != (*shape, 1):
        hint = " If each row of y is of one task, pass task=." if y.shape == shape[:-1] else ""
        raise ValueError(f"y has shape {tuple(y.shape)}, but the prediction has shape {shape}.{hint}")
    return y.reshape(shape)


@torch.no_grad()
def scores(prediction: Prediction, y: Any, *, level: float = 0.95, task: Any = None) -> dict[str, float]:
    r"""Measure how well a prediction matches held-out values.

    If the values are noisy, make the prediction with `noise=True`. The scores are averages over all the values and
    outputs. If the outputs have different units, score one at a time by setting the others to NaN. Lower is better,
    unless the list says otherwise.

    - `mae` is the mean absolute error, and `rmse` is the root mean squared error.
    - `crps` is the continuous ranked probability score, $\int (F(t) - \mathbf{1}[y \le t])^2\, dt$ for the predicted
      distribution function $F$. It is in the units of `y`, and judges the mean and the spread together.
    - `interval` is the interval score. For the central interval from $l$ to $u$, it is the width $u - l$, plus
      $2 / (1 - \text{level})$ times the distance by which $y$ lies outside.
    - `coverage` is the share of the values that lie inside that interval. It should be close to `level`.
    - `nll` is the negative log density of the values, or their negative log probability for counts.

    With a likelihood that is not Gaussian there is no `crps`. For two classes, the scores are these instead:

    - `nll` is the log loss, and `brier` is the mean squared error of the predicted probability.
    - `accuracy` is the share of classes that are right, and `auc` is the area under the ROC curve, which is given only
      if both classes occur. For these two, higher is better.

    A categorical likelihood has `nll`, `accuracy` and `brier`, which sums the squared errors over the classes. If the
    outputs have different likelihoods, each score is an average over the values that have it, and each task's own
    scores follow under names such as `"rmse/price"`.

    See Gneiting and Raftery, *Strictly Proper Scoring Rules, Prediction, and Estimation*.

    Args:
        prediction: What `Posterior.predict` or a `GPHead` returned.
        y: The true values, shaped like the prediction's mean. NaN is skipped. The columns of a frame are matched to the
            outputs by name, if both have the same names.
        level: The probability of the central interval behind `interval` and `coverage`.
        task: If the prediction is of all outputs but `y` is in long format, the output of each value, `(k,)`.

    Returns:
        A dict from the name of each score to its value.

    Examples:
        >>> prediction = grf.Prediction(mean=torch.zeros(4), variance=torch.ones(4))
        >>> found = grf.scores(prediction, [0.5, -0.5, 1.0, 3.0])
        >>> list(found)
        ['mae', 'rmse', 'crps', 'interval', 'coverage', 'nll']
        >>> found["mae"], found["coverage"]
        (1.25, 0.75)
    """
    return scores_by_task(terms_by_task(for_tasks(prediction, task), y, level))


def scores_by_task(*parts: dict[str, Terms]) -> dict[str, float]:
    """Return the scores of all the `parts` together, each of which comes from `terms_by_task`."""
    suffixes = dict.fromkeys(["", *(suffix for part in parts for suffix in part)])
    found = {suffix: average(*(part.get(suffix, {}) for part in parts)) for suffix in suffixes}
    return {name + suffix: value for suffix, own in found.items() for name, value in own.items()}


def terms_by_task(prediction: Prediction, y: Any, level: float) -> dict[str, Terms]:
    """Return all the `score_terms` under "", and under "/label" those of each task if their likelihoods differ."""
    terms, seen = score_terms(prediction, y, level)
    marks = {label: own[seen] for label, own in prediction._unlike_tasks().items() if own[seen].any()}
    return {"": terms} | {f"/{label}": {k: part[own] for k, part in terms.items()} for label, own in marks.items()}


@torch.no_grad()
def score_terms(prediction: Prediction, y: Any, level: float) -> tuple[Terms, Tensor]:
    """Return the terms of the values in `y` that are not missing, and the marks of those in its shape."""
    if not isinstance(prediction, Prediction):
        raise TypeError(f"prediction must come from posterior.predict; got {type(prediction).__name__}.")
    return prediction._scored(y, level)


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
    if terms.keys() == set(ALL_TERMS):  # The likelihoods are mixed, and NaN marks a value that has no such score.
        terms = {name: values[~values.isnan()] for name, values in terms.items() if not values.isnan().all()}
    chance, truth = terms.pop("chance", None), terms.pop("class", None)
    found = {name: values.mean().item() ** (0.5 if name == "rmse" else 1) for name, values in terms.items()}
    if chance is not None and truth is not None and 0 < (ones := truth.sum().item()) < len(truth):
        ranks = chance.sort().values
        ranks = (torch.searchsorted(ranks, chance) + torch.searchsorted(ranks, chance, right=True) + 1).double() / 2
        found["auc"] = (ranks @ truth - ones * (ones + 1) / 2).item() / (ones * (len(truth) - ones))
    return found
