"""One latent value for each distinct site, and the link from those to the observations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.sparse import csr_array
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.sharding import by_rows
from torchgrf.data.groups import Effects
from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.stacked import unstack
from torchgrf.model.field import RandomField
from torchgrf.solvers.latent.precision import LatentProcess
from torchgrf.solvers.vecchia.graph import Graph, after_points, side_by_side
from torchgrf.solvers.vecchia.layout import SparseFactor, SparseLayout
from torchgrf.solvers.vecchia.plan import Plan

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
    effects: Effects | None = None  # Any random intercepts of the observations. They follow the sites as latent values.
    inducing: int = 0  # So many of the first sites are neighbours of all the later ones. They need not be observed.
    repeated: "LatentSites | None" = None  # If these are copies of other sites side by side, those

    @classmethod
    def build(
        cls, plan: Plan, x: Tensor, rows: Tensor, coordinates: Tensor | None = None, inducing: Tensor | None = None
    ) -> "LatentSites":
        """Return those of the observations at `x` `(k, d)`, whose `rows` are those of `Pattern.slots`.

        Without the `coordinates` of an earlier search, neighbours are found in the kernel's metric as it stands.
        """
        if coordinates is None:
            plan, coordinates = plan.measured(x, x.new_zeros(len(x))), plan.coordinates(x, x.amin(0))
        observed, outputs = len(x), plan.outputs
        if inducing is not None and len(inducing):
            sites = rows.max() // outputs + 1 + torch.arange(len(inducing), device=rows.device)
            slots = sites * outputs + (unstack(inducing)[1].to(rows) if outputs > 1 else 0)
            x, rows = torch.cat([x, inducing]), torch.cat([rows, slots])
        first, labels = distinct_rows(x)
        if outputs > 1:
            leaders, location = distinct_rows(x[:, :-1])
            rows = rows[leaders[location]] // outputs * outputs + rows % outputs
        leading = np.unique(labels[observed:])
        if len(leading) == len(first):  # The graph needs a point of its own.
            leading = leading[leading != labels[0]]
        others = np.delete(np.arange(len(first)), leading)
        own = first[others]
        graph = plan.without_noise().graph(coordinates[own], as_array(x[own]), rows[own])
        graph = after_points(graph, others, leading) if len(leading) else graph
        numbers = torch.arange(len(first), device=x.device)
        layout = SparseLayout(numbers, graph.index, graph.ranks, plan.settings.compiled)
        stored, site = first[graph.rows], np.argsort(graph.rows)[labels[:observed]]
        return cls(x[stored], layout, site, graph.rows, rows[stored], inducing=len(leading))

    def moved_to(self, x: Tensor) -> "LatentSites":
        """Return these sites once their observations are at `x` `(k, d)`, which may have gradients."""
        observed, first = (torch.from_numpy(part).to(x.device) for part in np.unique(self.site, return_index=True))
        return replace(self, x=self.x.index_copy(0, observed.long(), x[first]))

    def with_floor(self, floor: Tensor) -> "LatentSites":
        """Return these sites with the `floor` `(k,)` of one of their observations each."""
        own = floor.min().repeat(len(self.x))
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
        repeated = parts[0] if all(part is parts[0] for part in parts) else None
        return cls(x, layout, site, labels, torch.cat([part.rows for part in parts]), repeated=repeated)

    def __len__(self) -> int:
        """Return the number of latent values."""
        return len(self.x) + (0 if self.effects is None else len(self.effects))

    @cached_property
    def links(self) -> np.ndarray:
        """The latent values `(k, c)` whose sum lies behind each observation: its site, and then any intercepts."""
        if self.effects is None:
            return self.site[:, None]
        return np.column_stack([self.site, len(self.x) + as_array(self.effects.places)])

    @cached_property
    def summing(self) -> csr_array:
        """The matrix that adds up the k observations of each latent value."""
        count, width = self.links.shape
        places = self.links.ravel(), np.arange(count).repeat(width)
        return csr_array((np.ones(count * width), places), (len(self), count))

    def at_observations(self, latent: np.ndarray) -> np.ndarray:
        """Return the sum `(k, ...)` of the rows of `latent` that lie behind each observation."""
        return latent[self.site] if self.effects is None else self.summing.T @ latent

    def white_labels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a rank for each row of the two parts of `Precision.perturbation`, given the observed `values` `(k,)`.

        They do not depend on the order of the rows.
        """
        if self.effects is None:
            return self.labels, self.labels
        order = np.lexsort([values, *self.links.T[1:], self.labels[self.site]])
        return np.r_[self.labels, np.arange(len(self.x), len(self))], np.argsort(order)

    def factor(self, kernel: Kernel, jitter: float, layout: SparseLayout) -> SparseFactor:
        """Return the noise-free conditionals of a selection from `self.layout`."""
        if (one := self.repeated) is not None:  # The copies share their factor.
            floor = None if self.floor is None else self.floor[: len(one.x)]
            factor = replace(one, x=self.x[: len(one.x)], floor=floor).factor(kernel, jitter, one.layout)
            terms = torch.from_numpy(layout.index[:, -1] % len(one.x)).to(self.x.device)
            return SparseFactor(layout.index, factor.weights[terms], factor.variance[terms], layout.compiled)
        x = self.x[layout.rows]
        own = x.new_zeros(len(x)) if self.floor is None else self.floor[layout.rows]
        return layout.factor(kernel, x, own + jitter * marginal_variance(kernel, x) if jitter else own)

    def part(self, terms: slice) -> SparseLayout:
        """Return a run of terms, which number the sites as all do."""
        whole = self.layout
        return SparseLayout(whole.rows, whole.index[terms], whole.ranks[terms], whole.compiled)

    def process(self, kernel: Kernel, jitter: float) -> LatentProcess:
        """Return the distribution of all sites, which the ranks work out between them."""

        def rows(terms: slice) -> tuple[Tensor, Tensor]:
            factor = self.factor(kernel, jitter, self.part(terms))
            return factor.weights, factor.variance

        weights, variance = by_rows(rows, len(self.x))
        return LatentProcess(SparseFactor(self.layout.index, weights, variance, self.layout.compiled))

    def prior(self, field: RandomField, jitter: float) -> LatentProcess:
        """Return the distribution of all the latent values."""
        process = self.process(field.point_kernel, jitter)
        return process if self.effects is None else process.with_independent(as_array(self.effects.variance(field)))


def conditioning_floor(signal: Tensor, noise: Tensor, sites: LatentSites) -> Tensor:
    """Return a variance `(k,)` for each latent value to have of its own, given the `signal` and the typical `noise`.

    A smooth field is all but determined by its neighbours, and the incomplete factor then fails. A trace far below the
    noise cures that, and hardly shows in the results. A graph that conditions on everything needs none.
    """
    floor = (_OF_SIGNAL * signal).clamp(_LEAST_OF_NOISE * noise, _MOST_OF_NOISE * noise)
    return floor * (sites.layout.index.shape[1] < len(sites.x))
