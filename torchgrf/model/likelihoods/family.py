"""What fitting and prediction ask of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import rows_with
from torchgrf.base.errors import Advice
from torchgrf.numerics.quadrature import expectations, log_expectation, wide_expectations

_WIDE = 3.0  # A standard deviation of f, in widths of the likelihood's bend, from which it takes other nodes.
_TWO_CLASSES = Advice(
    "two classes must be 0 and 1, -1 and 1, or False and True. Recode them; for more classes "
    "use likelihood='categorical', and for counts of successes likelihood='binomial'"
)


class Fitted(ABC):
    """A distribution of y for each latent value f, as far as fitting needs to know it.

    Its methods work on n rows at once. `y`, and the `mean` and `variance` of a normal f, are columns `(n, 1)`. So is
    each of `own`, the `row_parameters`. `f` is `(n, c)`, for c latent values in each row.
    """

    name: str
    latents = 1  # The number of latent values behind one observation
    takes_trials = False

    def of_output(self, output: int) -> "Fitted":
        """Return the family that one `output` has."""
        return self

    def marks(self, output: Tensor, *names: str) -> Tensor:
        """Mark the entries of `output` whose family has one of these `names`."""
        numbers = [number for number in output.unique().tolist() if self.of_output(number).name in names]
        return torch.isin(output, output.new_tensor(numbers))

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        """Return `y` `(replicates, n, outputs)` as the other methods take it, or name the rows that it cannot have.

        The `row_parameters` are shaped like it.
        """
        return y

    def row_parameters(self, output: Tensor, trials: Tensor | None) -> tuple[Tensor, ...]:
        """Return what the distribution depends on besides f, for rows with this `output` and these `trials` `(n,)`."""
        return ()

    @abstractmethod
    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the expected log density of `y`, and its expected slope and negative curvature in f."""

    def derivatives(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last two of `expectations`. They need no gradient."""
        return self.expectations(y, mean, variance, *own)[1:]

    @abstractmethod
    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        """Return a finite latent value that suits each `y` by itself. Fitting starts from these."""

    def start(self, noise: Tensor) -> None:
        """Set the unset parameters, given the variance `(p,)` of each output's working values about the field."""
        return

    def start_from_values(self, y: Tensor, output: Tensor) -> None:
        """Before that, set any that follow from the values `y` `(k,)` and their `output` `(k,)` alone."""
        return


class Family(Fitted):
    """The whole distribution. Its predictive methods describe a new value, whose f is normal."""

    def has_two_classes(self, *own: Tensor) -> bool:
        """Say whether every value is 0 or 1."""
        return False

    @abstractmethod
    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        """Return the log probability, or log density, `(n, c)` of `y` given `f`."""

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = expectations(lambda f: self.log_density(y, f, *own), mean, variance)
        level, slope, curvature = self._mended(found, y, mean, variance, *own)
        return level, slope, curvature

    def _bend(self, y: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        """Return where in f the `log_density` bends, and over what width."""
        return torch.zeros_like(y), torch.full_like(y, 2.0)

    def _mended(
        self, found: tuple[Tensor, ...], y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the last few `expectations`, as `found` by evenly spaced nodes unless those step over the bend."""
        center, width = self._bend(y, *own)
        wide = (variance > (_WIDE * width).square())[:, 0]
        if not wide.any():
            return found
        better = wide_expectations(
            lambda f: self.log_density(y[wide], f, *(column[wide] for column in own)),
            *(column[wide] for column in (mean, variance, center, width)),
        )
        return tuple(old.index_put((wide,), new) for old, new in zip(found, better[-len(found) :], strict=True))

    def predictive_log_density(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        """Return the log probability, or log density, of `y`."""
        return log_expectation(lambda f: self.log_density(y, f, *own), mean, variance)

    @abstractmethod
    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance."""

    def mean_given(self, f: Tensor, *own: Tensor) -> Tensor:
        """Return the mean of a value whose `f` `(n, 1)` is known."""
        return self.moments(f, torch.zeros_like(f), *own)[0]

    @abstractmethod
    def shares_below(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities of a value below `y`, and of one that is at most `y`."""

    @abstractmethod
    def quantile(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        """Return the least value that is not exceeded with at least the probability `share`."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, f: Tensor, *own: Tensor) -> Tensor:
        """Return a random value `(n, c)` for each of `f`."""


def refuse_rows(bad: Tensor, values: Tensor, name: str, expected: str) -> None:
    """Raise if any of `values` `(replicates, n, outputs)`, from the argument `name`, is marked as `bad`."""
    if bad.any():
        found = repr(values.expand_as(bad)[bad][0].item()).removesuffix(".0")
        raise ValueError(f"{name} has values such as {found} in {rows_with(bad)}, but " + expected + ".")


def read_by_task(family: Fitted, y: Tensor, own: Sequence[Tensor], output: Tensor, labels: Sequence[Any]) -> Tensor:
    """Return what the `family` reads of `y`, whose entries are of this `output`. An error names the task."""
    try:
        return family.read(y, *own)
    except ValueError:
        for number in output.unique().tolist() if output.any() else ():
            try:
                family.read(y.where(output == number, torch.nan), *own)
            except ValueError as error:
                label = labels[number] if number < len(labels) else number
                raise ValueError(error.args[0] + f" That is in the task {label!r}.") from None
        raise


def read_classes(y: Tensor) -> Tensor:
    """Return `y` `(replicates, n, outputs)` as 0 and 1. Its classes may also be -1 and 1."""
    seen = ~y.isnan()
    lower = -1 if (y == -1).sum() > (y == 0).sum() else 0
    refuse_rows(seen & (y != lower) & (y != 1), y, "y", _TWO_CLASSES)
    return torch.where(y == lower, 0.0, y)
