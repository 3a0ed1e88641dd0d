"""A basis at many sites, a chunk at a time, and kriging with a `BasisKernel` through the Woodbury identity."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array
from torchgrf.base.randomness import normal_draws
from torchgrf.data.sites import site_labels
from torchgrf.kernels.bases import BisquareBasis
from torchgrf.kernels.basis_kernel import evaluate_basis
from torchgrf.kernels.stacked import Stacked, unstack
from torchgrf.kernels.structure import active_columns
from torchgrf.numerics.jitter import LEAST_PIVOT, check_pivots, with_jitter
from torchgrf.numerics.kd_tree import spatial_order
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor, split_moments, whole_sites

CHUNK_SITES = 2048
_LEAST_SINGULAR = 1e-11  # Of columns with unit length, below which a direction is rounding error.

Chunk = tuple[Tensor, Tensor, Tensor]  # Sites (c,), the functions (k,) that are not zero there, their values (c, k).


def is_local(basis: nn.Module) -> bool:
    """Say whether a small region needs only a few of the functions of `basis`."""
    return type(basis) is BisquareBasis


def visiting_order(basis: nn.Module, x: Tensor) -> Tensor:
    """Return the rows of `x` `(n, d)`, in an order whose runs are small regions if that saves work."""
    if is_local(basis) and len(x) > 8 * CHUNK_SITES:
        return torch.from_numpy(spatial_order(as_array(x)).astype(np.int64)).to(x.device)
    return torch.arange(len(x), device=x.device)


def chunks(basis: nn.Module, x: Tensor, rows: Tensor) -> Iterator[Chunk]:
    """Yield `basis` at `rows` of `x` `(n, d)`."""
    for start in range(0, len(rows), CHUNK_SITES):
        some = rows[start : start + CHUNK_SITES]
        if isinstance(basis, BisquareBasis) and is_local(basis):
            functions = basis.near(x[some])
            yield some, functions, basis(x[some], functions)
        else:
            values = evaluate_basis(basis, x[some])
            yield some, torch.arange(values.shape[1], device=x.device), values


class Features:
    """Combinations of the functions of `basis` that have the same span at the sites `x`, and are well conditioned.

    Their Gram matrices can then be added up and factorised without losing digits. A local basis serves as it is.
    """

    def __init__(self, basis: nn.Module, x: Tensor) -> None:
        self.basis, self.functions = basis, evaluate_basis(basis, x[:1]).shape[1]
        self.to_basis = torch.eye(self.functions).to(x)  # (K, k)
        if not is_local(basis):
            triangle = x.new_zeros(0, self.functions)
            for _, _, values in chunks(basis, x, visiting_order(basis, x)):
                triangle = torch.linalg.qr(torch.cat([triangle, values]), mode="r").R
            norms = triangle.norm(dim=0)
            norms = norms.where(norms > 0, torch.inf)
            _, singular, axes = torch.linalg.svd(triangle / norms, full_matrices=False)
            self.to_basis = axes.T / singular.where(singular > _LEAST_SINGULAR, torch.inf) / norms[:, None]
        self.size = self.to_basis.shape[1]

    def chunks(self, x: Tensor, rows: Tensor) -> Iterator[Chunk]:
        """Yield the features at `rows` of `x` `(n, d)`."""
        for some, functions, values in chunks(self.basis, x, rows):
            yield some, functions, values if is_local(self.basis) else values @ self.to_basis


class WoodburyPredictor(Predictor):
    """The field is loadings . w plus fine-scale variation, for r standard normal coefficients w.

    A new point at a training site shares that site's fine-scale part, and so leans towards its value.
    """

    def __init__(self, problem: KrigingProblem, jitter: float) -> None:
        self.kernel = problem.kernel.base_kernel if isinstance(problem.kernel, Stacked) else problem.kernel
        self.outputs, self.fine, root = self.kernel.outputs, self.kernel.fine_variance, self.kernel.root()
        self.root = root.unflatten(0, (-1, self.outputs))  # (K, p, r)
        x, output = problem.x, torch.zeros_like(problem.rows)
        if self.outputs > 1:
            x, output = unstack(x)
        self.points = torch.column_stack([active_columns(self.kernel, x), output.to(x)])
        self.values, self.noise = problem.residuals, problem.noise
        if self.fine and len(x):
            self._merge_repeats()
        (self.lower, self.coefficients), self.jitter = with_jitter(self._factorize, jitter)

    def _merge_repeats(self) -> None:
        """Values at one point share their fine-scale part, so their weighted mean says all that they do."""
        labels = torch.from_numpy(site_labels(self.points)).to(self.points.device)
        if (count := int(labels.max()) + 1) < len(labels):
            weights = 1 / self.noise.clamp_min(1e-30 * self.fine)
            self.noise = 1 / weights.new_zeros(count).index_add_(0, labels, weights)
            shares = (weights * self.noise[labels])[:, None] * self.values
            self.values = shares.new_zeros(count, shares.shape[1]).index_add_(0, labels, shares)
            self.points = self.points.new_empty(count, self.points.shape[1]).index_copy_(0, labels, self.points)

    def _factorize(self, jitter: float) -> tuple[Tensor, Tensor]:
        """A factor `(r, r)` of the coefficients' precision, and their means `(r, replicates)`."""
        (x, output), basis, rank = unstack(self.points), self.kernel.basis, self.root.shape[2]
        precision, pull = torch.eye(rank).to(x), x.new_zeros(rank, self.values.shape[1])
        order = visiting_order(basis, x)
        for number in range(self.outputs):
            for some, functions, features in chunks(basis, x, order[output[order] == number]):
                loadings = features @ self.root[functions, number]
                prior = loadings.square().sum(1) + self.fine
                variance = self.noise[some] + self.fine + jitter * prior + 1e-290
                check_pivots((variance / prior).min().item(), LEAST_PIVOT)
                weighted = loadings.T / variance
                precision, pull = precision + weighted @ loadings, pull + weighted @ self.values[some]
        lower, failed = torch.linalg.cholesky_ex(precision)
        check_pivots(-float(failed), 0.0)
        return lower, torch.cholesky_solve(pull, lower)

    def _shared(self, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the k points of `sites`: the training point that each is, or -1; its weight; and labels for repeats."""
        numbers = torch.arange(self.outputs).to(sites).repeat(len(sites))
        points = torch.column_stack([sites.repeat_interleave(self.outputs, dim=0), numbers])
        if not self.fine:
            return torch.full_like(numbers.long(), -1), torch.zeros_like(numbers), torch.zeros_like(numbers.long())
        labels = torch.from_numpy(site_labels(torch.cat([self.points, points]))).to(sites.device)
        known = labels.new_full((len(labels),), -1)
        known[labels[: len(self.points)]] = torch.arange(len(self.points)).to(labels)
        labels = labels[len(self.points) :]
        weight = pad(self.fine / (self.fine + self.noise), (0, 1))[known[labels]]
        return known[labels], weight, labels.unique(return_inverse=True)[1]

    def _parts(self, x: Tensor, whole: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean `(k, replicates)`, the low-rank spread, and the rest of the variance `(k,)` with its labels `(k,)`.

        The spread is a root `(k, r)` if `whole`, and otherwise each point's row `(k, p)` of its site's covariance.
        """
        p, basis = self.outputs, self.kernel.basis
        sites = active_columns(self.kernel, x if p == 1 else x[::p, :-1])
        (known, weight, labels), order = self._shared(sites), visiting_order(basis, sites)
        kept = (1 - weight).reshape(-1, p, 1)
        whitened = torch.linalg.solve_triangular(self.lower.T, self.root, upper=True, left=False)
        columns, replicates = torch.cat([self.root @ self.coefficients, whitened], dim=2), self.values.shape[1]
        result = x.new_empty(len(sites), p, replicates + (self.root.shape[2] if whole else p))
        for some, functions, features in chunks(basis, sites, order):
            found = (features @ columns[functions].flatten(1)).unflatten(1, (p, -1)) * kept[some]
            mean, root = found.tensor_split([replicates], dim=2)
            result[some] = found if whole else torch.cat([mean, root @ root.mT], dim=2)
        mean, spread = result.flatten(0, 1).tensor_split([replicates], dim=1)
        if weight.any():
            mean = mean + weight[:, None] * self.values[known]
        return mean, spread, self.fine * (1 - weight), labels

    def _moments(self, x: Tensor, joint: bool, together: int) -> MeanAndSpread:
        x, places = whole_sites(x, self.outputs, together)
        mean, spread, rest, _ = self._parts(x, whole=False)
        spread = spread + rest.reshape(-1, self.outputs).diag_embed().flatten(0, 1)
        return split_moments(torch.cat([mean, spread], dim=1), self.outputs, places)

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        x, places = whole_sites(x, self.outputs, together)
        mean, root, rest, labels = self._parts(x, whole=True)
        shape = count, mean.shape[1]
        fine = rest.sqrt() * normal_draws(generator, x, *shape, int(labels.max()) + 1)[..., labels]
        return (mean.T + normal_draws(generator, x, *shape, root.shape[1]) @ root.T + fine)[..., places]

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples.")
        x, places = whole_sites(x, self.outputs, together)
        mean, root, rest, labels = (part[places] for part in self._parts(x, whole=True))
        return (root @ root.T + rest * (labels[:, None] == labels)).expand(mean.shape[1], -1, -1)
