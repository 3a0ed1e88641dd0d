"""One latent value for each distinct site, and the link from those to the observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.sparse import csr_array
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.base.sharding import by_rows
from torchgrf.data.sites import site_labels
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.solvers.latent.precision import LatentProcess, Precision
from torchgrf.solvers.vecchia.graph import Graph, side_by_side
from torchgrf.solvers.vecchia.layout import SparseFactor, SparseLayout
from torchgrf.solvers.vecchia.neighbor_rule import NeighborRule
from torchgrf.solvers.vecchia.settings import Neighborhoods

_OF_SIGNAL, _LEAST_OF_NOISE, _MOST_OF_NOISE = 1e-6, 2e-5, 1e-3  # See `conditioning_floor`.


@dataclass(frozen=True)
class LatentSites:
    """The u distinct sites among k observations, in the graph's storage order. Each output counts apart."""

    x: Tensor  # (u, d)
    layout: SparseLayout
    site: np.ndarray  # (k,), each observation's site
    labels: np.ndarray  # (u,), each site's rank by location, which no ordering changes
    rows: Tensor  # (u,), a row of the data for each, such that the outputs at one location share a site
    floor: Tensor | None = None  # (u,), a trace of variance that is each latent value's own

    @classmethod
    def build(
        cls, settings: Neighborhoods, x: Tensor, coordinates: Tensor, rows: Tensor, rule: NeighborRule
    ) -> "LatentSites":
        """For the observations at `x` `(k, d)`, with their search `coordinates` and `rows` as in `Pattern.slots`."""
        labels, outputs = site_labels(x), rule.outputs
        first = np.unique(labels, return_index=True)[1]
        if outputs > 1:
            _, leaders, location = np.unique(site_labels(x[:, :-1]), return_index=True, return_inverse=True)
            rows = rows[leaders[location]] // outputs * outputs + rows % outputs
        graph = settings.graph(coordinates[first], as_array(x[first]), rows[first], rule)
        layout = SparseLayout(torch.arange(len(first), device=x.device), graph.index, graph.ranks, settings.compiled)
        return cls(x[first[graph.rows]], layout, np.argsort(graph.rows)[labels], graph.rows, rows[first[graph.rows]])

    @classmethod
    def search(cls, settings: Neighborhoods, kernel: Kernel, x: Tensor, rows: Tensor) -> "LatentSites":
        """Return `build` in the metric of `kernel` as it stands."""
        rule = settings.rule(kernel, x, x.new_zeros(len(x)))
        return cls.build(settings, x, rule.coordinates(x, x.amin(0)), rows, rule)

    def with_floor(self, floor: Tensor) -> "LatentSites":
        """Return these sites with the `floor` `(k,)` of one of their observations each."""
        own = floor.new_empty(len(self.x))
        own[self.site] = floor
        return replace(self, floor=own)

    @classmethod
    def side_by_side(cls, parts: list["LatentSites"]) -> "LatentSites":
        """Return the sites of independent fields as one set, whose observations are those of `parts` in turn."""
        if len(parts) == 1:
            return parts[0]
        graphs = [Graph(part.labels, part.layout.index, part.layout.ranks) for part in parts]
        labels, index = side_by_side(graphs, 0)
        x, starts = torch.cat([part.x for part in parts]), np.cumsum([0, *(len(part.x) for part in parts)])
        ranks = np.concatenate([graph.ranks for graph in graphs])
        layout = SparseLayout(torch.arange(len(x), device=x.device), index, ranks, parts[0].layout.compiled)
        site = np.concatenate([part.site + start for part, start in zip(parts, starts, strict=False)])
        return cls(x, layout, site, labels, torch.cat([part.rows for part in parts]))

    @cached_property
    def summing(self) -> csr_array:
        """The matrix `(u, k)` that adds up the observations at each site."""
        count = len(self.site)
        return csr_array((np.ones(count), (self.site, np.arange(count))), (len(self.x), count))

    def factor(self, kernel: Kernel, jitter: float, layout: SparseLayout) -> SparseFactor:
        """The noise-free conditionals of a selection from `self.layout`."""
        x = self.x[layout.rows]
        own = x.new_zeros(len(x)) if self.floor is None else self.floor[layout.rows]
        return layout.factor(kernel, x, own + jitter * marginal_variance(kernel, x) if jitter else own)

    def part(self, terms: slice) -> SparseLayout:
        """A run of terms, which number the sites as all do."""
        whole = self.layout
        return SparseLayout(whole.rows, whole.index[terms], whole.ranks[terms], whole.compiled)

    def process(self, kernel: Kernel, jitter: float) -> LatentProcess:
        """The distribution of all sites, which the ranks work out between them."""

        def rows(terms: slice) -> tuple[Tensor, Tensor]:
            factor = self.factor(kernel, jitter, self.part(terms))
            return factor.weights, factor.variance

        weights, variance = by_rows(rows, len(self.x))
        return LatentProcess(SparseFactor(self.layout.index, weights, variance, self.layout.compiled))


class Smoother:
    """The latent field given noisy observations, at fixed parameters. It works on arrays, a column per data set."""

    def __init__(self, sites: LatentSites, process: LatentProcess, noise: Tensor, max_iterations: int) -> None:
        self.site, self.noise = sites.site, as_array(noise)[:, None]
        if not self.noise.min() > 1e-150:
            raise NumericalError("EMVecchia needs noise on every observation, but some have none. Use Vecchia().")
        self._summing, self.process = sites.summing, process
        self.precision = Precision(process, self._summing @ (1 / self.noise[:, 0]), max_iterations)

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """The right-hand sides `(u, c)` whose solutions are the latent means given `values` `(k, c)`."""
        return self._summing @ (values / self.noise)

    def whiten(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Columns `(u + k, c)` whose inner products are those of `values` under the marginal precision.

        `latent` holds their latent means, an error in which enters the products only squared.
        """
        return np.concatenate([self.process.whiten(latent), (values - latent[self.site]) / np.sqrt(self.noise)])


def conditioning_floor(signal: Tensor, noise: Tensor, sites: LatentSites) -> Tensor:
    """Return a variance `(k,)` for each latent value to have of its own, given the `signal` and the typical `noise`.

    A smooth field is all but determined by its neighbours, and the incomplete factor then fails. A trace far below the
    noise cures that, and hardly shows in the results. A graph that conditions on everything needs none.
    """
    floor = (_OF_SIGNAL * signal).clamp(_LEAST_OF_NOISE * noise, _MOST_OF_NOISE * noise)
    return floor * (sites.layout.index.shape[1] < len(sites.x))
