"""One latent value for each distinct site, and the link from those to the observations."""

from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.sparse import csr_array
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.base.sharding import by_rows
from torchgrf.data.observations import site_labels
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.solvers.latent.precision import LatentProcess, Precision
from torchgrf.solvers.vecchia.layout import SparseFactor, SparseLayout
from torchgrf.solvers.vecchia.neighbor_rule import NeighborRule
from torchgrf.solvers.vecchia.settings import Neighborhoods


@dataclass(frozen=True)
class LatentSites:
    """The u distinct sites among k observations, in the graph's storage order. Each output counts apart."""

    x: Tensor  # (u, d)
    layout: SparseLayout
    site: np.ndarray  # (k,), each observation's site
    labels: np.ndarray  # (u,), each site's rank by location, which no ordering changes
    rows: Tensor  # (u,), a row of the data for each, such that the outputs at one location share a site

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

    def factor(self, kernel: Kernel, jitter: float, layout: SparseLayout) -> SparseFactor:
        """The noise-free conditionals of a selection from `self.layout`."""
        x = self.x[layout.rows]
        return layout.factor(kernel, x, jitter * marginal_variance(kernel, x) if jitter else x.new_zeros(len(x)))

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

    def __init__(self, sites: LatentSites, kernel: Kernel, noise: Tensor, jitter: float, max_iterations: int) -> None:
        self.site, self.noise = sites.site, as_array(noise)[:, None]
        if not self.noise.min() > 1e-150:
            raise NumericalError("EMVecchia needs noise on every observation, but some have none. Use Vecchia().")
        count = len(self.site)
        self._weighing = csr_array((1 / self.noise[:, 0], (self.site, np.arange(count))), (len(sites.x), count))
        self.process = sites.process(kernel, jitter)
        self.precision = Precision(self.process, self._weighing @ np.ones(count), max_iterations)

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """The right-hand sides `(u, c)` whose solutions are the latent means given `values` `(k, c)`."""
        return self._weighing @ values

    def whiten(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Columns `(u + k, c)` whose inner products are those of `values` under the marginal precision.

        `latent` holds their latent means, an error in which enters the products only squared.
        """
        return np.concatenate([self.process.whiten(latent), (values - latent[self.site]) / np.sqrt(self.noise)])
