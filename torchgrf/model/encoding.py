"""What a field has learned about the columns of a table: its categories, its gaps, and the classes of its target."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import warn
from torchgrf.base.tasks import listing
from torchgrf.kernels.kinds import Kinds
from torchgrf.model.noise import GapNoise


@dataclass(frozen=True, slots=True)
class Column:
    """One column of `x` or of the covariates.

    A column of x stays one column. A covariate becomes one for each of its `effects`.
    """

    name: Any
    is_category: bool = False
    gaps: int = 0  # In the training rows
    fill: float = 0.0  # What stands for a gap among numbers. It is all but their mean.
    spread: float = 0.0  # Their standard deviation
    levels: tuple[Any, ...] = ()  # Of a category among the covariates, the commonest first. `None` is a gap.
    shares: tuple[float, ...] = ()  # Of the training rows, for each of those
    first_effect: int = 1  # If it is 1, the first level is the baseline, and has no effect of its own.

    def effects(self) -> list[str]:
        """Return the name of each coefficient of this covariate."""
        if self.is_category:
            return [self.level_name(level) for level in self.levels[self.first_effect :]]
        return [str(self.name), self.level_name(None)] if self.gaps else [str(self.name)]

    def level_name(self, level: Any) -> str:
        """Return what the summary calls a `level`."""
        return f"{self.name} is missing" if level is None else f"{self.name}={level}"

    def is_unseen(self, design: Tensor) -> Tensor:
        """Mark the rows of this covariate's columns `(n, e)` whose level training did not have."""
        return ((design > 0) & (design < 1)).any(1) & self.is_category

    def unknown_variance(self, design: Tensor, coefficients: Tensor) -> Tensor:
        """Return the variance `(n,)` that comes from a level or a gap of this covariate that training did not have.

        Args:
            design: Its columns `(n, e)`.
            coefficients: Theirs `(n, e)`.
        """
        if not self.is_category:
            return (design[:, 0] == self.fill) * (not self.gaps) * (self.spread * coefficients[:, 0]).square()
        shares = design.new_tensor(self.shares[self.first_effect :])
        return self.is_unseen(design) * (coefficients.square() @ shares - (coefficients @ shares).square())


@dataclass(frozen=True, slots=True)
class Encoding:
    """An argument that was no table has no columns here."""

    x: tuple[Column, ...] = ()
    covariates: tuple[Column, ...] = ()
    classes: tuple[Any, ...] = ()  # The labels of a target that was text, or categorical
    groups: tuple[str, ...] = ()  # The names of the columns of groups, if there were several

    def is_plain(self) -> bool:
        """Say whether all the data were numbers without gaps, and no names need to be kept."""
        marks_covariates = any(column.is_category or column.gaps for column in self.covariates)
        return not (self.classes or self.groups or self.marks_x() or marks_covariates)

    def marks_x(self) -> bool:
        """Say whether x had categories or gaps."""
        return any(column.is_category or column.gaps for column in self.x)

    def gap_noise(self) -> GapNoise | None:
        """Return a nugget that allows for the gaps among the numbers of x, if there are any."""
        columns = [number for number, column in enumerate(self.x) if column.gaps and not column.is_category]
        return GapNoise(columns, [self.x[number].fill for number in columns]) if columns else None

    def kinds(self) -> Kinds | None:
        """Return what a kernel needs to know of x."""
        if not self.x:
            return None
        is_category, fill, spread = zip(
            *((column.is_category, column.fill, column.spread) for column in self.x), strict=True
        )
        return Kinds(np.array(is_category), np.array(fill), np.array(spread))

    def unknown_variance(self, design: Tensor, coefficients: Tensor) -> Tensor:
        """Return the sum `(n,)` of `Column.unknown_variance` over the covariates."""
        widths = [len(column.effects()) for column in self.covariates]
        parts = zip(self.covariates, design.split(widths, 1), coefficients.split(widths, 1), strict=True)
        return torch.stack([column.unknown_variance(*own) for column, *own in parts]).sum(0).clamp_min(0)

    def warn_of_unseen_levels(self, design: Tensor) -> None:
        """Warn if the covariates `(n, q)` of some observations have a level that has no effect of its own."""
        parts = design.split([len(column.effects()) for column in self.covariates], 1) if self.covariates else ()
        for column, part in zip(self.covariates, parts, strict=True):
            if count := int(column.is_unseen(part).sum()):
                warn(
                    f"{count:,} values have a new level of the covariate {column.name!r}, and get the average effect, "
                    "which they cannot change. Fit a new field to all the rows, or move that column to x or groups."
                )

    def notes(self, is_categorical: bool) -> list[str]:
        """Return what a report should say of it. If the target `is_categorical`, each class has a probability."""
        notes = []
        if gaps := [f"{column.name} ({column.gaps:,})" for column in self.x + self.covariates if column.gaps]:
            notes.append(
                f"These columns have gaps: {listing(gaps, str)}. A missing category is a level of its own. A missing "
                "number counts as the column's mean, and is marked as missing."
            )
        with_baseline = [column for column in self.covariates if column.is_category and column.first_effect]
        if baselines := [column.level_name(column.levels[0]) for column in with_baseline]:
            notes.append(f"The effects of levels are differences from {', '.join(baselines)}.")
        if self.classes and not is_categorical:
            notes.append(f"The probabilities are those of {self.classes[1]!r}, against {self.classes[0]!r}.")
        return notes

    def to_tensor(self) -> Tensor:
        """Return it as bytes, for a `state_dict`."""
        return torch.tensor(list(json.dumps(asdict(self)).encode()), dtype=torch.uint8, device="cpu")

    @classmethod
    def from_tensor(cls, encoded: Tensor) -> "Encoding":
        """Undo `to_tensor`."""

        def column(entries: Any) -> Column:
            return Column(**entries | {name: tuple(entries[name]) for name in ("levels", "shares")})

        found = json.loads(bytes(encoded.tolist()))
        x, covariates = (tuple(map(column, found[name])) for name in ("x", "covariates"))
        return cls(x, covariates, tuple(found["classes"]), tuple(found["groups"]))
