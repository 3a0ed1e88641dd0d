"""Likelihoods from elsewhere: a module with `log_prob(y, f)`, or one of GPyTorch's."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchgrf.base.parameters import try_setting, waits
from torchgrf.model.likelihoods.family import Family, read_classes, refuse_rows
from torchgrf.numerics.quadrature import clustered_rule, maximizer

_LINK_REACH = 30.0  # No latent value behind a logit or a logarithm lies beyond this, or hardly any.
_FINITE = 500  # A latent value whose exponential is still finite.
_PULL = 0.25  # Towards zero. It stops the working value of a class, or of a count of 0, about 1 away.
_LATENT_NODES, _VALUE_NODES, _MOST_COUNTS, _MOST_CLASSES = 801, 4001, 20_000, 50
_MISSED = 5e-3  # The probability that a table of values may be off by.
_MOMENT_NODES = 129


class LogProbFamily(Family):
    """A `module` with `log_prob(y, f)`.

    New values are described by a table of that function, over values like those `seen` `(k,)` in training.
    """

    def __init__(self, module: Any, seen: Tensor | None) -> None:
        self.module, self.seen, self.name = module, seen, type(module).__name__

    def _log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return self.module.log_prob(y, f)

    def log_density(self, y: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        y, f = torch.broadcast_tensors(y, f)
        found = self._log_prob(y, f)
        if not isinstance(found, Tensor) or found.shape != f.shape:
            raise ValueError(
                f"The likelihood {self.name} must give a value for each entry of f, {tuple(f.shape)}; it gave "
                f"{tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__}. Do not sum them."
            )
        return found

    @torch.no_grad()
    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        seen, bad = ~y.isnan(), torch.zeros_like(y, dtype=torch.bool)
        bad[seen] = ~self._is_possible(y[seen][:, None])
        refuse_rows(bad, y, "y", f"the likelihood {self.name} gives those no probability. Drop or repair those rows")
        return y

    def _is_possible(self, y: Tensor) -> Tensor:
        """Say for each of `y` `(n, 1)` whether some f gives it a finite density."""
        return self.log_density(y, torch.cat([0 * y, y.clamp(-_LINK_REACH, _LINK_REACH)], dim=1)).isfinite().any(1)

    @torch.no_grad()
    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        def best(values: Tensor, reach: Tensor) -> Tensor:
            return maximizer(lambda f: self.log_density(values, f) - _PULL * f.abs().asinh(), -reach, reach, 8)

        values, place = y.unique(return_inverse=True)
        values = values[:, None]
        found = best(values, torch.full_like(values, _LINK_REACH))
        # Where f is in the units of y, that search ends at its edge, or finds nothing but the pull.
        further = (values.abs() > _LINK_REACH)[:, 0]
        if further.any():
            far = values[further]
            is_better = self.log_density(far, far.clamp(-_FINITE, _FINITE)) > self.log_density(far, found[further])
            found[further] = far.where(is_better, found[further])
        return found[place[:, 0]]

    def has_two_classes(self, *own: Tensor) -> bool:
        if self.seen is None or not ((self.seen == 0) | (self.seen == 1)).all():
            return False
        both = self.seen.new_tensor([[0.0], [1.0]])
        return abs(self.log_density(both, 0 * both).exp().sum().item() - 1) < 1e-6

    def _grids(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield sets of possible values `(g,)`, with the width that each stands for. A value with a mass has none."""
        if self.seen is None:
            raise ValueError(
                f"Only data can show which values the likelihood {self.name} gives. Draw from a posterior."
            )
        seen, is_discrete = self.seen, getattr(self.module, "is_discrete", None)
        values, counts = seen.unique(return_counts=True)
        least, most = values[0].item(), values[-1].item()
        is_whole = bool((seen == seen.round()).all()) and is_discrete is not False
        if is_whole and len(values) <= _MOST_CLASSES:
            yield values, 0 * values
        if is_whole and (
            is_discrete or not self._log_densities(seen.new_tensor([-1.0, -1.5]), 0 * seen[:1]).isfinite().all()
        ):
            for count in (4 * (most - least) + 50, _MOST_COUNTS):
                # A truncated likelihood may be finite below the values that it gives.
                for first in dict.fromkeys([min(least, 0), min(least, 1), least]) if count <= _MOST_COUNTS else ():
                    yield (grid := first + torch.arange(int(count)).to(seen)), 0 * grid
            # Large counts, of which each on the grid stands for those around it.
            grid = ((math.log(most + 1) + 15) * (_steps(seen) + 1) / 2).expm1().round().unique()
            yield grid, torch.gradient(grid)[0]
        # Where a density has a mass beside it, as at zero or at a limit of detection, the data repeat that value.
        has_mass = ((counts > 1) & ((values == least) | (values == most))) | (values == 0)
        for masses in (values[:0], *([values[has_mass]] if has_mass.any() and not has_mass.all() else [])):
            for grid in _continuous_grids(seen[~torch.isin(seen, masses)], masses):
                kept = ~torch.isin(grid, masses)
                both, order = torch.cat([grid[kept], masses]).sort()
                yield both, torch.cat([torch.gradient(grid)[0][kept].clamp_min(1e-300), 0 * masses])[order]

    def _log_densities(self, grid: Tensor, f: Tensor) -> Tensor:
        """Return the table `(m, g)` for `f` `(m,)` and the values in `grid` `(g,)`, which may be impossible ones."""
        try:
            return self.log_density(grid[None], f[:, None]).nan_to_num(-math.inf, -math.inf, -math.inf)
        except ValueError:  # PyTorch's distributions refuse values outside their support.
            return f.new_full((len(f), len(grid)), -math.inf)

    def _table(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a grid of values `(g,)`, their widths as in `_grids`, and each row's probabilities `(n, g)` there."""
        with torch.no_grad():
            reach = 6 * variance.sqrt() + 1e-6 * mean.abs() + 1e-100
            first, last = (mean - reach).min(), (mean + reach).max()
            margin = (last - first) / 100
            f = (first - margin).lerp(
                last + margin, torch.linspace(0, 1, _LATENT_NODES, dtype=mean.dtype, device=mean.device)
            )
        weights = (-(f - mean).square() / (2 * variance.clamp_min((0.6 * (f[1] - f[0])).square()))).softmax(1)
        nearest = math.inf
        for grid, widths in self._grids():
            given_f = self._log_densities(grid, f).exp()
            table = weights @ (given_f * widths.where(widths > 0, 1.0))
            total = table.sum(1, keepdim=True)
            nearest = min(nearest, total[(total - 1).abs().argmax()].item(), key=lambda value: abs(value - 1))
            if ((total - 1).abs() < (_MISSED if widths.any() or len(grid) > _MOST_CLASSES else 1e-6)).all():
                return grid, widths, table / total
        raise ValueError(
            f"New values are described by summing exp(log_prob) of the likelihood {self.name} over values like the "
            f"training data's, but that gave {nearest:.3g} in place of 1. Include all constant terms in log_prob, and "
            "let it give -inf for impossible values. If it does both, its noise is too small for that grid: predict "
            "the latent field, with noise=False."
        )

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        grid, _, table = self._table(mean, variance)
        level = table @ grid[:, None]
        return level, (table * (grid - level).square()).sum(1, keepdim=True)

    def shares_below(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        grid, widths, table = self._table(mean, variance)
        shares = ((y - grid) / widths.clamp_min(1e-300) + 0.5).clamp(0, 1)
        below, at_most = (table * shares.where(widths > 0, is_past) for is_past in (grid < y, grid <= y))
        return below.sum(1, keepdim=True), at_most.sum(1, keepdim=True)

    def quantile(self, share: float, mean: Tensor, variance: Tensor, *own: Tensor) -> Tensor:
        return self._inverse(torch.full_like(mean, share), mean, variance)

    def _inverse(self, shares: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        grid, widths, table = self._table(mean, variance)
        at_most = table.cumsum(1)
        place = torch.searchsorted(at_most, shares).clamp_max(len(grid) - 1)
        left = (at_most.gather(1, place) - shares) / table.gather(1, place).clamp_min(1e-300)
        found = grid[place] + widths[place] * (0.5 - left.clamp(0, 1))
        return found.round().clamp_min(grid[0]) if (grid == grid.round()).all() else found

    def draw(self, generator: np.random.Generator, f: Tensor, *own: Tensor) -> Tensor:
        column = f.reshape(-1, 1)
        shares = torch.from_numpy(generator.random(column.shape)).to(f)
        chunks = zip(shares.split(4096), column.split(4096), strict=True)
        return torch.cat([self._inverse(share, some, 0 * some) for share, some in chunks]).reshape(f.shape)


def _steps(like: Tensor) -> Tensor:
    return torch.linspace(-1, 1, _VALUE_NODES, dtype=like.dtype, device=like.device)


def _continuous_grids(seen: Tensor, masses: Tensor) -> Iterator[Tensor]:
    """Yield grids for a density that gave the values `seen` `(k,)`, and that may end at 0, 1 or any of the `masses`."""
    steps, ends = _steps(seen), [*masses.tolist(), 0.0, 1.0]
    lower = next((end for end in ends[:-1] if end <= seen.min()), None)
    upper = next((end for end in ends if end >= seen.max() and (end != 1 or lower == 0 or 1 in masses)), None)
    if lower is not None and upper is not None:
        yield lower + (upper - lower) * (30 * steps).sigmoid()
    for end, side in ((lower, 1), (upper, -1)):
        if end is not None and (seen != end).all():
            least, most = (seen - end).abs().log().aminmax()
            yield end + side * ((least + most) / 2 + ((most - least) / 2 + 12) * side * steps).exp()
    yield seen.median() + (seen - seen.median()).abs().mean() * (9 * steps).sinh()


class GPyTorchFamily(LogProbFamily):
    """A `module` whose `forward(f)` is a PyTorch distribution."""

    def _log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return self.module.forward(f).log_prob(y)

    def _is_possible(self, y: Tensor) -> Tensor:
        possible = self.module.forward(0 * y).support.check(y)[:, 0]
        return possible.masked_scatter(possible, super()._is_possible(y[possible])) if possible.any() else possible

    def start(self, noise: Tensor) -> None:
        owner = getattr(self.module, "noise_covar", self.module)
        if hasattr(owner, "raw_noise") and waits(owner, "noise"):
            try_setting(owner, "noise", noise.mean() / 2)

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        stddev = variance.sqrt().maximum(1e-9 * mean.abs() + 1e-100)
        nodes, log_weights = clustered_rule(mean, stddev, 0 * mean, stddev.clamp_max(2.0), _MOMENT_NODES)
        given_f, weights = self.module.forward(nodes), log_weights.exp()
        level = (weights * given_f.mean).sum(1, keepdim=True)
        return level, (weights * (given_f.variance + (given_f.mean - level).square())).sum(1, keepdim=True)

    def draw(self, generator: np.random.Generator, f: Tensor, *own: Tensor) -> Tensor:
        with torch.random.fork_rng(devices=[f.device] if f.is_cuda else []):
            seeded = torch.cuda.default_generators[f.device.index] if f.is_cuda else torch.default_generator
            seeded.manual_seed(int(generator.integers(2**62)))
            return self.module.forward(f).sample()


class SoftplusPoissonFamily(GPyTorchFamily):
    """GPyTorch's `PoissonLikelihood`, whose own rate underflows where a wide latent value is far below zero."""

    def _log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        log_rate = f.where(f < -_LINK_REACH, softplus(f.clamp_min(-_LINK_REACH)).log())
        return y * log_rate - softplus(f) - (y + 1).lgamma()


class ProbitFamily(GPyTorchFamily):
    """GPyTorch's `BernoulliLikelihood`, whose own log probability is cut off in the tails."""

    def _log_prob(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.log_ndtr((2 * y - 1) * f)

    def read(self, y: Tensor, *own: Tensor) -> Tensor:
        return read_classes(y)

    def has_two_classes(self, *own: Tensor) -> bool:
        return True

    def moments(self, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
        chance = torch.special.ndtr(mean / (1 + variance).sqrt())
        return chance, chance * (1 - chance)
