"""What a predictor is given and what it answers. Replicates that miss different points get one each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.sharding import by_rows
from torchgrf.data.observations import Observations, Pattern
from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.stacked import stack, unstack
from torchgrf.model.field import RandomField

MeanAndSpread = tuple[Tensor, Tensor]  # See `Predictor.moments`.


@dataclass(frozen=True)
class KrigingProblem:
    """Complete data with the mean taken off. It may have no rows, which leaves the prior."""

    kernel: Kernel  # On points, like all that follows
    x: Tensor  # (n, d)
    noise: Tensor  # (n,)
    residuals: Tensor  # (n, replicates)
    rows: Tensor  # (n,), in increasing order, as `Pattern.slots` numbers them


class Predictor(ABC):
    """The distribution of the noise-free field less its mean, at any k points `x`, given data.

    A caller whose points make whole sites says so by passing their number of outputs as `together`. The points of such
    a site move as one under a gradient.
    """

    jitter: float = 0.0  # What it took to factorise the data's covariance.

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        """Return the means `(replicates, k)` and the covariances `(replicates, k / t, t, t)` of the points `together`.

        The ranks share the points among them.
        """
        sites = x.unflatten(0, (-1, together))
        mean, spread = by_rows(lambda some: self._moments(sites[some].flatten(0, 1), joint, together), len(sites), 1)
        return mean, spread

    def _moments(self, x: Tensor, joint: bool, together: int) -> MeanAndSpread:
        """Return `moments` without the help of other ranks. A subclass supplies one of the two."""
        raise NotImplementedError

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        """Return the first of the `moments`, which can be quicker to find by itself."""
        return self.moments(x, joint, together)[0]

    @abstractmethod
    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        """Return joint draws `(count, replicates, k)`."""

    @abstractmethod
    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        """Return the joint covariance `(replicates, k, k)`."""

    def batch_covariance(self, x: Tensor, size: int, together: int = 1) -> Tensor:
        """Return the `covariance` `(replicates, b, size, size)` of each run of `size` points by itself."""
        return torch.stack([self.covariance(batch, together) for batch in x.split(size)], dim=1)

    def is_pointwise(self) -> bool:
        """Say whether `joint` makes no difference."""
        return True

    def fullest(self) -> "Predictor":
        """Return the part that serves the replicates with the most values."""
        return self

    def by_pattern(self) -> Sequence["Predictor"]:
        """Return the part that serves each of the data's patterns of gaps."""
        return [self]

    def with_data(self, more: KrigingProblem) -> "Predictor | None":
        """Return a predictor that has also seen `more` data, or `None` if it cannot reuse its work for that."""
        return None


def sites_of(x: Tensor, outputs: int, together: int) -> tuple[Tensor, Tensor]:
    """Return the sites `(u, d)` of the points `x` `(k, d + 1)`, and the site `(k,)` of each point."""
    locations, rows = unstack(x)[0], torch.arange(len(x), device=x.device)
    if together == 1 and x.requires_grad:  # Each point may move on its own.
        return locations, rows
    if together > 1 or (len(x) % outputs == 0 and torch.equal(x, stack(locations[::outputs], outputs))):
        return locations[::outputs], rows // outputs
    first, site = distinct_rows(locations)
    return locations[first], torch.from_numpy(site).to(x.device)


def whole_sites(x: Tensor, outputs: int, together: int) -> tuple[Tensor, Tensor | slice]:
    """Return all the `outputs` at the sites of the points `x` `(k, d + 1)`, and where the k points are among those."""
    if together >= outputs:
        return x, slice(None)
    sites, site = sites_of(x, outputs, together)
    return stack(sites, outputs), site * outputs + unstack(x)[1]


def split_moments(columns: Tensor, together: int, places: Tensor | slice = slice(None)) -> MeanAndSpread:
    """Return `Predictor.moments` from `(k, replicates + together)`: each point's means, and its row of covariances.

    With the `places` that `whole_sites` gives, they are the moments of those points.
    """
    mean, spread = columns[:, :-together].T, columns[:, -together:].reshape(-1, together, together)
    if isinstance(places, Tensor):
        spread = spread.diagonal(dim1=1, dim2=2).flatten()[places, None, None]
    return mean[:, places], spread.expand(len(mean), -1, -1, -1)


def kriging_problems(field: RandomField, patterns: list[Pattern], grouped: bool = True) -> Iterator[KrigingProblem]:
    """Yield the problem of each of some `patterns` of the same data. See `Pattern.slots` for `grouped`."""
    data = patterns[0].data
    mean, noise = field.mean_at(data.x, data.covariates), field.noise_at(data.x)
    for pattern in patterns:
        rows, slots = pattern.rows, pattern.slots(grouped)
        if data.shape.long:
            slots, order = slots.sort()
            rows = rows[order]
        block = pattern.at(rows)
        residuals = block.values - mean[rows, None]
        yield KrigingProblem(field.point_kernel, block.x, noise[rows] + block.known_noise, residuals, slots)


def by_pattern(
    field: RandomField, data: Observations, build: Callable[[KrigingProblem], Predictor], grouped: bool = True
) -> Predictor:
    """Return the predictor for all of `data`, given how to `build` one for complete data."""
    patterns = data.patterns()
    return stacked(patterns, [build(problem) for problem in kriging_problems(field, patterns, grouped)])


def stacked(patterns: list[Pattern], parts: Sequence[Predictor]) -> Predictor:
    """Return one predictor from the `parts` that serve each of the `patterns`."""
    if len(parts) == 1:
        return parts[0]
    fullest = max(zip(patterns, parts, strict=True), key=lambda pair: len(pair[0].rows))[1]
    return _Stacked(parts, torch.cat([pattern.replicates for pattern in patterns]).argsort(), fullest)


class _Stacked(Predictor):
    def __init__(self, parts: Sequence[Predictor], order: Tensor, fullest: Predictor) -> None:
        self.parts, self.order, self._fullest = parts, order, fullest
        self.jitter = max(part.jitter for part in parts)

    def is_pointwise(self) -> bool:
        return all(part.is_pointwise() for part in self.parts)

    def fullest(self) -> Predictor:
        return self._fullest.fullest()

    def by_pattern(self) -> Sequence[Predictor]:
        return self.parts

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        means, spreads = zip(*(part.moments(x, joint, together) for part in self.parts), strict=True)
        return torch.cat(means)[self.order], torch.cat(spreads)[self.order]

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        return torch.cat([part.means(x, joint, together) for part in self.parts])[self.order]

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        return torch.cat([part.sample(x, count, generator, together) for part in self.parts], dim=1)[:, self.order]

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        return torch.cat([part.covariance(x, together) for part in self.parts])[self.order]
