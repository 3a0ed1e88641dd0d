"""A likelihood of its own for each output."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.tasks import Labels, listing
from torchgrf.model.likelihoods.family import Family


class Mixed(nn.Module):
    """The likelihood of each output, which `mixed[key]` gives. The keys are the outputs' `labels`, or their numbers."""

    def __init__(self, parts: Sequence[nn.Module], labels: Labels | None = None) -> None:
        super().__init__()
        self.parts, self.labels = nn.ModuleList(parts), labels

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, key: Any) -> nn.Module:
        return self.parts[key] if self.labels is None else dict(zip(self.labels, self.parts, strict=True))[key]

    def labels_for(self, columns: Labels | None) -> Labels | None:
        """Return the labels of the outputs, given those of the `columns` of y. Without any, they follow the dict."""
        if columns and len(columns) != len(self):
            own = f"{len(self)} entries" if self.labels is None else f"the keys {listing(self.labels)}"
            raise ValueError(f"likelihood has {own}, but y has the columns {listing(columns)}. Give it one for each.")
        return columns or (self.labels if all(isinstance(label, str) for label in self.labels or ()) else None)

    def in_order_of(self, labels: Labels | None) -> list[nn.Module]:
        """Return the parts for outputs that have these `labels`, if they have any."""
        numbers = tuple(range(len(self)))
        if self.labels is None or not (labels or set(self.labels) == set(numbers)):
            return list(self.parts)
        if unknown := [label for label in labels or () if label not in self.labels]:
            raise ValueError(
                f"likelihood has no entry for the task {listing(unknown)}; its keys are {listing(self.labels)}. "
                "Give it one for each task."
            )
        found = labels or numbers
        return [self[label] for label in (*found, *(label for label in self.labels if label not in found))]


class MixedFamily(Family):
    """The family of each output. A row's parameters are its output, and then those of that output's family."""

    name = "mixed"

    def __init__(self, parts: list[Family]) -> None:
        self.parts, self.takes_trials = parts, any(part.takes_trials for part in parts)

    def of_output(self, output: int) -> Family:
        return self.parts[output]

    def row_parameters(self, output: Tensor, trials: Tensor | None) -> tuple[Tensor, ...]:
        first = torch.zeros_like(output)
        own = [part.row_parameters(first, trials if part.takes_trials else None) for part in self.parts]
        columns = [output[:, None].double()]
        for place in range(max(map(len, own))):
            column = torch.ones_like(columns[0])
            for number, parameters in enumerate(own):
                column = parameters[place].where(output[:, None] == number, column) if parameters[place:] else column
            columns.append(column)
        return tuple(columns)

    def by_output(self, output: Tensor, *own: Tensor) -> Iterator[tuple[Family, Tensor, tuple[Tensor, ...]]]:
        """Yield the family of each output that occurs, the marks of its entries, and the parameters that it takes."""
        for number in output.unique().long().tolist():
            part = self.parts[number]
            yield part, output == number, own[: len(part.row_parameters(output.new_zeros(0).long(), None))]

    def _each(self, method: str, first: tuple[Any, ...], columns: tuple[Tensor, ...], own: tuple[Tensor, ...]) -> Any:
        """Return what a `method` of each row's family gives for the `first` arguments, the `columns` and its `own`."""
        places, results = [], []
        for part, marks, parameters in self.by_output(*own):
            places.append(rows := marks[:, 0].nonzero()[:, 0])
            results.append(getattr(part, method)(*first, *(column[rows] for column in (*columns, *parameters))))
        order = torch.cat(places).argsort()
        if isinstance(results[0], Tensor):
            return torch.cat(results)[order]
        return tuple(torch.cat(pieces)[order] for pieces in zip(*results, strict=True))

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        for part, marks, parameters in self.by_output(*own):
            y = part.read(y.where(marks, torch.nan), *parameters).where(marks, y)
        return y

    def start(self, noise: Tensor) -> None:
        for part, own in zip(self.parts, noise.expand(len(self.parts)), strict=True):
            part.start(own[None])

    def start_from_values(self, y: Tensor, output: Tensor) -> None:
        for part, marks, _ in self.by_output(output):
            part.start_from_values(y[marks], 0 * output[marks])

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return self._each("working_values", (), (y,), own)

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        return self._each("log_density", (), torch.broadcast_tensors(y, f), own)

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._each("expectations", (), (y, mean, variance), own)

    def derivatives(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return self._each("derivatives", (), (y, mean, variance), own)

    def predictive_log_density(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        return self._each("predictive_log_density", (), (y, mean, variance), own)

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return self._each("moments", (), (mean, variance), own)

    def mean_given(self, f: Tensor, *own: Tensor) -> Tensor:
        return self._each("mean_given", (), (f,), own)

    def shares_below(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        return self._each("shares_below", (), (y, mean, variance), own)

    def quantile(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        return self._each("quantile", (share,), (mean, variance), own)

    def draw(self, generator: np.random.Generator, f: Tensor, *own: Tensor) -> Tensor:
        return self._each("draw", (generator,), (f,), own)
