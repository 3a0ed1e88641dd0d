"""Merging the values at one place into their weighted mean, which loses nothing.

Two values with independent noise are equivalent to their difference, which is pure noise, and to a weighted mean that
is independent of it. Repeats are merged pair by pair in that way, so each value but one leaves a difference.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.sharding import is_own, own_part, rank_count
from torchgrf.data.sites import site_labels
from torchgrf.kernels.description import places
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.stacked import outputs_of
from torchgrf.numerics.jitter import LEAST_PIVOT, check_pivots
from torchgrf.protocol.layout import Factor, Layout, deviance
from torchgrf.protocol.predictor import KrigingProblem
from torchgrf.solvers.vecchia.layout import RegionalLayout, SparseLayout


@dataclass(frozen=True)
class Repeats:
    """Which of k points share their place and their output. Positions count among those k."""

    kept: Tensor  # (u,), the position at which each merged point ends up
    rows: Tensor  # (u,), a row of the data for each, such that the outputs at one place make one site
    rounds: list[tuple[Tensor, Tensor]]  # The positions that take in others, and those others

    @classmethod
    def find(cls, kernel: Kernel, x: Tensor, rows: Tensor) -> "Repeats | None":
        """Return the repeats among the points `x` `(k, d)`, with `rows` `(k,)` as in `Pattern.slots`, if any."""
        outputs, spelled = outputs_of(kernel), places(kernel, x)
        if not len(x):
            return None
        place = site_labels(spelled if outputs == 1 else spelled[:, :-1])
        site, output = np.divmod(as_array(rows), outputs)
        merged_rows = site[np.unique(place, return_index=True)[1]][place] * outputs + output
        order = np.argsort(merged_rows, kind="stable")
        merged_rows, starts, sizes = np.unique(merged_rows[order], return_index=True, return_counts=True)
        if len(starts) == len(x):
            return None
        number, rounds = np.arange(len(x)) - starts.repeat(sizes), []
        for gap in (2**power for power in range(int(sizes.max() - 1).bit_length())):
            others = np.flatnonzero(number % (2 * gap) == gap)
            rounds.append((rows.new_tensor(order[others - gap]), rows.new_tensor(order[others])))
        return cls(rows.new_tensor(order[starts]), rows.new_tensor(merged_rows), rounds)

    @property
    def absorbed(self) -> Tensor:
        """The position `(k - u,)` that each difference belongs to."""
        return torch.cat([others for _, others in self.rounds])

    def among(self, merged: Tensor) -> tuple[Tensor, "Repeats"]:
        """Return the positions that make up some `merged` points `(c,)`, and the repeats among those alone."""
        involved = self.kept.new_zeros(len(self.kept) + len(self.absorbed), dtype=torch.bool)
        involved[self.kept[merged]] = True
        rounds: list[tuple[Tensor, Tensor]] = []
        for first, second in reversed(self.rounds):
            involved[second] = chosen = involved[first]
            rounds.insert(0, (first[chosen], second[chosen]))
        positions = involved.nonzero().flatten()
        place = partial(torch.searchsorted, positions)
        rounds = [(place(first), place(second)) for first, second in rounds]
        return positions, Repeats(place(self.kept[merged]), self.rows[merged], rounds)

    def hold_at(self, x: Tensor) -> bool:
        """Say whether the repeats are still repeats at the places `x` `(k, d)`."""
        return all(torch.equal(x[first], x[second]) for first, second in self.rounds)

    def merge(self, noise: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Merge `values` `(k, r)` that have `noise` variances `(k,)`.

        Returns the noise `(u,)` and the values `(u, r)` of the merged points, and then those of the differences.
        """
        variances, differences = [], []
        for first, second in self.rounds:
            variances.append(noise[first] + noise[second])
            differences.append(values[second] - values[first])
            share = noise[first] / variances[-1].clamp_min(1e-300)
            values = values.index_add(0, first, share[:, None] * differences[-1])
            noise = noise.index_put((first,), share * noise[second])
        return noise[self.kept], values[self.kept], torch.cat(variances), torch.cat(differences)


def merged_problem(problem: KrigingProblem) -> KrigingProblem:
    """Return a problem without repeats that has the same predictions as `problem`."""
    if (repeats := Repeats.find(problem.kernel, problem.x, problem.rows)) is None:
        return problem
    noise, residuals, *_ = repeats.merge(problem.noise, problem.residuals)
    return KrigingProblem(problem.kernel, problem.x[repeats.kept], noise, residuals, repeats.rows)


class MergedLayout(Layout):
    """The terms of an `inner` layout, whose rows count among the merged points, and then some `differences` `(c,)`."""

    def __init__(self, rows: Tensor, repeats: Repeats, inner: Layout, differences: Tensor) -> None:
        self.rows, self.repeats, self.inner, self.differences = rows, repeats, inner, differences
        self.terms = rows[torch.cat([repeats.kept[inner.terms], repeats.absorbed[differences]])]

    def extra_points(self, x: Tensor) -> Tensor | None:
        return self.inner.extra_points(x)

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        merged, _, variance, _ = self.repeats.merge(noise, x[: len(noise), :0])
        with torch.no_grad():
            signal = marginal_variance(kernel, x[self.repeats.absorbed])
            check_pivots((variance / (variance + signal)).min().item(), LEAST_PIVOT)
        points = torch.cat([x[self.repeats.kept[self.inner.rows]], x[len(noise) :]])
        inner = self.inner.factor(kernel, points, merged[self.inner.rows])
        return _MergedFactor(self, noise, inner, variance[self.differences])

    def select(self, positions: Tensor) -> Layout:
        positions, inner = positions.to(self.rows.device), len(self.inner.terms)
        differences = self.differences[positions[positions >= inner] - inner]
        return MergedLayout(self.rows, self.repeats, self.inner.select(positions[positions < inner]), differences)

    def sample(self, size: int) -> tuple[Layout, Tensor | float]:
        inner, weight = self.inner.sample(size)
        if isinstance(weight, Tensor):
            weight = torch.cat([weight, weight.new_ones(len(self.differences), 1)])
        return MergedLayout(self.rows, self.repeats, inner, self.differences), weight

    def share(self, number: int) -> Layout | None:
        if len(self.inner.terms) < rank_count():
            return self if is_own(number) else None
        inner = self.inner.share(number)
        assert inner is not None
        return MergedLayout(self.rows, self.repeats, inner, self.differences[own_part(len(self.differences))])

    def regions(self, number: int) -> list[Layout]:
        if not isinstance(self.inner, RegionalLayout):
            return super().regions(number)
        return [self._around(region) for region in self.inner.regions(number)]

    def _around(self, region: Layout) -> Layout:
        """Return the terms of a `region` of `inner`, with the differences that were left by merging their points."""
        assert isinstance(region, SparseLayout)
        positions, repeats = self.repeats.among(region.rows)
        inner = region.with_rows(torch.arange(len(region.rows), device=positions.device))
        if len(positions) == len(region.rows):
            return region.with_rows(self.rows[positions[repeats.kept]])
        own = torch.isin(repeats.absorbed, repeats.among(inner.terms)[0])
        return MergedLayout(self.rows[positions], repeats, inner, own.nonzero().flatten())


@dataclass(frozen=True)
class _MergedFactor(Factor):
    layout: MergedLayout
    noise: Tensor  # (k,)
    inner: Factor
    variance: Tensor  # (c,), of the differences

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        _, merged, _, differences = self.layout.repeats.merge(self.noise, values)
        return merged[self.layout.inner.rows], differences[self.layout.differences]

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        merged, differences = self._split(values)
        innovations, variance = self.inner.evaluate(merged)
        return torch.cat([innovations, differences]), torch.cat([variance, self.variance])

    def deviance(self, values: Tensor) -> Tensor:
        merged, differences = self._split(values)
        return self.inner.deviance(merged) + deviance(differences, self.variance)

    def whiten(self, values: Tensor) -> Tensor:
        merged, differences = self._split(values)
        return torch.cat([self.inner.whiten(merged), differences * self.variance.rsqrt()[:, None]])
