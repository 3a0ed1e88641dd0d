"""Predictions at batches of locations `(..., q, d)`, each apart from the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ValueShape, as_tensor
from torchgrf.base.randomness import seeded_generator
from torchgrf.protocol.method import Predictor
from torchgrf.results.lazy_covariance import stretch_to
from torchgrf.results.prediction import LazyPrediction, Prediction

_MOST_POINTS, _MOST_ENTRIES = 1 << 14, 1 << 22  # Whose covariances are worked out at once.


def is_batched(x: Any) -> bool:
    """Say whether `x` is an array with axes before its rows."""
    return getattr(x, "ndim", 0) > 2


@dataclass(frozen=True)
class Batches:
    """The arguments of a prediction, with the rows of all batches one after another."""

    shape: tuple[int, ...]  # The batch shape and then q
    x: Tensor  # (b q, d)
    covariates: Tensor | None
    noise_variance: Any
    task: Any

    @classmethod
    def read(cls, x: Any, covariates: Any, noise_variance: Any, task: Any) -> "Batches":
        """Whatever has an entry for each row must have the batch axes of `x`, bar a `task` that all batches share."""
        x = as_tensor("x", x)
        shape = tuple(x.shape[:-1])
        if 0 in shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but batches need at least one row each.")

        def flat(name: str, value: Any) -> Tensor:
            if (value := as_tensor(name, value)).shape[: len(shape)] != shape:
                raise ValueError(f"{name} must start with the axes {shape} of x; got shape {tuple(value.shape)}.")
            return value.flatten(0, len(shape) - 1)

        if covariates is not None:
            covariates = flat("covariates", covariates)
        if noise_variance is not None and as_tensor("noise_variance", noise_variance).ndim > 1:
            noise_variance = flat("noise_variance", noise_variance)
        if task is not None:
            task = np.asarray(task.cpu() if isinstance(task, Tensor) else task)
            if task.shape not in ((), shape[-1:], shape):
                raise ValueError(f"task must be one label, or have shape {shape[-1:]} or {shape}; got {task.shape}.")
            task = np.broadcast_to(task, shape).ravel()
        return cls(shape, x.flatten(0, -2), covariates, noise_variance, task)

    def arguments(self, rows: slice = slice(None)) -> dict[str, Any]:
        """Return the arguments of a prediction at some of the `rows`."""
        known = self.noise_variance
        by_row = isinstance(known, Tensor) and known.shape[:1] == self.x.shape[:1]
        return {
            "x": self.x[rows],
            "covariates": None if self.covariates is None else self.covariates[rows],
            "noise_variance": known[rows] if by_row else known,
            "task": None if self.task is None else self.task[rows],
        }

    def each(self) -> Iterator[dict[str, Any]]:
        """Yield the arguments of each batch."""
        size = self.shape[-1]
        return (self.arguments(slice(start, start + size)) for start in range(0, len(self.x), size))

    def prediction(self, parts: list[Prediction], layout: ValueShape) -> Prediction:
        """Return one prediction with the batch axes from `parts` that cover the rows, for data of this `layout`."""
        axis = int(layout.replicates is not None)

        def whole(name: str) -> Tensor:
            return torch.cat([getattr(part, name) for part in parts], dim=axis).unflatten(axis, self.shape)

        if self.task is not None or layout.outputs == 1:
            return Prediction(whole("mean"), whole("variance"))
        return LazyPrediction(
            whole("mean"), whole("variance"), partial(whole, "output_covariance"), parts[0].output_names
        )

    def draws(self, sample: Callable[..., Tensor], seed: int | None, layout: ValueShape) -> Tensor:
        """Return what `sample` draws for each batch with a seed of its own, for data of this `layout`."""
        seeds = torch.randint(2**62, self.shape[:-1], generator=seeded_generator(seed), device="cpu").flatten().tolist()
        axis = 1 + (layout.replicates is not None)
        parts = [sample(seed=own, **each) for each, own in zip(self.each(), seeds, strict=True)]
        return torch.cat(parts, dim=axis).unflatten(axis, self.shape)


def batch_covariances(predictor: Predictor, x: Tensor, signal: Tensor, noise: Tensor, size: int) -> Tensor:
    """Return the covariances `(replicates, b, size, size)` within each run of `size` of the points `x` `(b size, d)`.

    They have the predictor's joint correlations, and the variances `signal` plus `noise`, each `(replicates, b size)`.
    """
    signal, noise = signal.unflatten(1, (-1, size)), noise.unflatten(1, (-1, size))
    if size == 1:
        return (signal + noise)[..., None]
    step = size * max(1, min(_MOST_POINTS // size, _MOST_ENTRIES // size**2))
    matrix = torch.cat([predictor.batch_covariance(some, size) for some in x.split(step)], dim=1)
    joint = matrix.diagonal(dim1=2, dim2=3)
    stretch = stretch_to(signal, joint) * ((joint > 0) & (signal > 0))  # A point that is known covaries with none.
    return (matrix * stretch[..., :, None] * stretch[..., None, :]).diagonal_scatter(signal + noise, dim1=2, dim2=3)
