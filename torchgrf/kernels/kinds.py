"""Columns that are not plain numbers, as a kernel of distances sees them.

A category is held as a number that only names its level, and a gap as a value that stands for it. Each level, and each
column's gap, gets a coordinate of its own. So any two levels are 1 apart, and a gap is as far from a value as a random
value of that column would be on average.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array

Marks = tuple[np.ndarray, np.ndarray]  # The column `(f,)` and the value `(f,)` behind each added coordinate


@dataclass(frozen=True, slots=True)
class Kinds:
    """Those of d columns."""

    is_category: np.ndarray  # (d,)
    fill: np.ndarray  # (d,), the value that stands for a gap in a column of numbers
    spread: np.ndarray  # (d,), the standard deviation of such a column
    known: Marks = np.empty(0, np.int64), np.empty(0)  # Those of the training data, by which neighbours are found

    def of_columns(self, columns: list[int]) -> "Kinds":
        """Return those of some `columns`."""
        return Kinds(self.is_category[columns], self.fill[columns], self.spread[columns])

    def knowing(self, x: Tensor) -> "Kinds":
        """Return the same kinds, which know the marks in `x` `(n, d)`."""
        return replace(self, known=self.marks_in(x))

    def marks_in(self, *parts: Tensor) -> Marks:
        """Return the levels and the gaps that occur in some arrays `(..., d)`."""
        rows = np.concatenate([as_array(part).reshape(-1, len(self.fill)) for part in parts])
        codes = np.sort(rows.T[self.is_category], axis=1)
        is_first = np.diff(codes, axis=1, prepend=np.nan) != 0
        gaps = np.flatnonzero((rows == self.fill).any(0) & ~self.is_category)
        levels = np.flatnonzero(self.is_category).repeat(is_first.sum(1))
        return np.r_[levels, gaps], np.r_[codes[is_first], self.fill[gaps]]

    def without_codes(self, x: Tensor, origin: Tensor | float) -> Tensor:
        """Return `x` `(..., d)` with each category at the `origin`."""
        return torch.where(torch.from_numpy(self.is_category).to(x.device), origin, x)

    def coordinates(self, x: Tensor, marks: Marks) -> Tensor:
        """Return the coordinates `(..., f)` that the `marks` add to `x` `(..., d)`, in the units of their columns."""
        columns, values = marks
        heights = np.where(self.is_category, math.sqrt(0.5), self.spread)[columns]
        return (x[..., columns] == x.new_tensor(values)) * x.new_tensor(heights)

    def spreads(self, x: Tensor, plain: Tensor) -> Tensor:
        """Return the `plain` standard deviations `(d,)` of `x` `(n, d)`, with those of the categories put right."""
        found = plain.clone()
        for column in np.flatnonzero(self.is_category).tolist():
            shares = x[:, column].unique(return_counts=True)[1].to(x) / len(x)
            found[column] = ((1 - shares @ shares).clamp_min(0) / 2).sqrt()
        return found
