"""Prediction that extends the Vecchia graph: new points come after the data, in max-min order."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.randomness import normal_draws
from torchgrf.base.sharding import by_rows, dealt
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.stacked import outputs_of
from torchgrf.numerics.jitter import LEAST_PREDICTION_PIVOT, PREDICTION_FLOOR, warn_of_jitter, with_jitter
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor, split_moments, whole_sites
from torchgrf.solvers.clusters import are_many
from torchgrf.solvers.kronecker import exact_predictor
from torchgrf.solvers.vecchia.conditionals import conditionals
from torchgrf.solvers.vecchia.graph import Cloud, Graph, compact, side_by_side
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.repeats import merged_problem
from torchgrf.solvers.vecchia.sparse import innovations, propagate
from torchgrf.solvers.vecchia.variance import site_covariances

BLOCK_ENTRIES = 1 << 23  # New points times neighbours that are predicted together, which bounds the memory.
_MOST_DENSE_DRAWS = 2000
_MOST_EXACT_DATA = 1500
_JOINT_POINTS = 256  # Of many tasks, whose covariance is formed at once to find that within their sites.

# From points, their noise and an index to the weights and variances of `conditionals`, and perhaps more for each term.
Solve = Callable[[Tensor, Tensor, np.ndarray], tuple[Tensor, ...]]


@dataclass(frozen=True)
class Extension:
    """New points as a recursion: value = weights . neighbours + a shock."""

    rows: np.ndarray  # (k,), each stored point's row in the request
    data_rows: np.ndarray  # (u,), the data that are anyone's neighbour
    index: np.ndarray  # (k, m + 1), into those data and then the new points
    weights: Tensor  # (k, m)
    variance: Tensor  # (k,), of the shocks
    floor: Tensor  # (k,), the part of that which is jitter
    more: tuple[Tensor, ...] = ()  # Whatever else was found for each point

    def among_new(self) -> np.ndarray:
        """Return `index` with the data as padding."""
        return np.maximum(self.index - np.int32(len(self.data_rows)), np.int32(-1))

    def values(self, data: Tensor, shocks: Tensor | None = None) -> Tensor:
        """Return the new values `(k, r)`, in stored order, from `data` `(n, r)` and `shocks` `(k, r)` or none."""
        known = torch.cat([data[self.data_rows], data.new_zeros(len(self.rows), data.shape[1])])
        driving = -innovations(self.index, self.weights, known)
        return propagate(self.among_new(), self.weights, driving if shocks is None else driving + shocks)

    def loadings(self) -> Tensor:
        """Return the derivative `(k, u)` of the new values in the data that they condition on."""
        used = len(self.data_rows)
        places = np.where((self.index[:, :-1] >= 0) & (self.index[:, :-1] < used), self.index[:, :-1], used)
        columns = torch.from_numpy(places).to(self.weights.device, torch.int64)
        direct = self.weights.new_zeros(len(self.rows), used + 1).scatter_add(1, columns, self.weights)
        return propagate(self.among_new(), self.weights, direct[:, :used])

    def unstore(self, values: Tensor) -> Tensor:
        """Return `values` `(k, ...)` in the order of the request."""
        return values[np.argsort(self.rows)]


class VecchiaPredictor(Predictor):
    """Each new point conditions on its nearest among the noisy data and the earlier, noise-free new points."""

    own_share = 0.0  # Of a new point's neighbours, that is kept for other new points

    def __init__(self, problem: KrigingProblem, plan: Plan, jitter: float, dense: bool | None = None) -> None:
        """With `dense` it solves exactly; if that is `None`, it does so when the neighbours are all the data."""
        x, self.kernel, self.settings = problem.x, problem.kernel, plan.settings
        self.plan, self.together = plan.measured(x, problem.noise), plan.together
        self.neighbors = self.settings.neighbors_to_predict()
        self.origin = x.amin(0) if len(x) else None
        self.sees_all = bool(dense) or plan.predicts_from_all(problem)
        self.cloud = self._data_cloud(problem)
        self.order = order = self.cloud.rows
        self.x, self.noise, self.residuals = x[order], problem.noise[order], problem.residuals[order]
        # With room for all the data among the neighbours, there is nothing to approximate.
        self.dense = exact_predictor(problem, jitter) if dense is not False and self.sees_all else None
        self.jitter = self.dense.jitter if self.dense else jitter

    def _data_cloud(self, problem: KrigingProblem) -> Cloud:
        labels = as_array(torch.cat([problem.x, problem.residuals[:, :1]], dim=1))
        return self.plan.cloud(self.coordinates(problem.x), labels, self.settings.seed, as_array(problem.rows))

    def with_data(self, more: KrigingProblem) -> Predictor | None:
        if self.sees_all:
            return None
        more = merged_problem(more) if self.plan.merged else more
        cloud = self._data_cloud(more)
        if self.plan.merged and self.cloud.touches(cloud):
            return None
        larger = copy.copy(self)
        larger.cloud = self.cloud.joined(cloud)
        sources = torch.from_numpy(larger.cloud.rows).to(self.x.device)
        for name in ("x", "noise", "residuals"):
            both = torch.cat([getattr(self, name), getattr(more, name)[cloud.rows]])
            setattr(larger, name, both.index_select(0, sources))
        return larger

    def is_pointwise(self) -> bool:
        return self.dense is not None

    def coordinates(self, x: Tensor) -> np.ndarray:
        """Return where the points `x` `(k, d)` lie in the metric of the search."""
        origin = self.origin if self.origin is not None else x.amin(0) if len(x) else x.new_zeros(())
        return as_array(self.plan.coordinates(x, origin))

    def _cloud(self, x: Tensor) -> Cloud:
        # Without data, nothing has yet said where to judge the tasks' similarity.
        plan = self.plan if len(self.x) else self.plan.measured(x.detach(), x.new_zeros(len(x)))
        return plan.cloud(self.coordinates(x), as_array(x), (self.settings.seed, 2), np.arange(len(x)))

    def _graph(self, x: Tensor) -> Graph:
        return self._cloud(x).graph(self.neighbors, self.plan.coarse_first, given=self.cloud, own_share=self.own_share)

    def _solve(self, points: Tensor, noise: Tensor, index: np.ndarray) -> tuple[Tensor, ...]:
        compiled = self.settings.compiled
        return conditionals(self.kernel, points, noise, index, compiled=compiled, least_pivot=LEAST_PREDICTION_PIVOT)

    def extend(self, x: Tensor, joint: bool = True, solve: Solve | None = None) -> Extension:
        """Return the conditional distributions of the new points `x` `(k, d)`."""
        if joint:
            graph = self._graph(x)
            rows, index = graph.rows, graph.index
        else:
            rows, index = np.arange(len(x)), self.cloud.nearest(self.coordinates(x), self.neighbors)
        return self.extend_along(x, rows, index, solve)

    def extend_along(self, x: Tensor, rows: np.ndarray, index: np.ndarray, solve: Solve | None) -> Extension:
        """Return `extend` for a graph of the caller's, in which the data come before these `rows` of `x`."""
        solve = solve or self._solve
        used, index = compact(index, len(self.x) + len(x))
        used = used[: len(used) - len(x)]
        points = torch.cat([self.x[used], x[rows]])
        prior = marginal_variance(self.kernel, points).clamp_min(1e-290)
        noise = torch.cat([self.noise[used], x.new_zeros(len(x))])

        def attempt(jitter: float) -> Extension:
            floor = max(jitter, PREDICTION_FLOOR) * prior
            weights, variance, *more = by_rows(lambda some: solve(points, noise + floor, index[some]), len(index))
            return Extension(rows, used, index, weights, variance, floor[len(used) :], tuple(more))

        extension, jitter = with_jitter(attempt, self.jitter)
        warn_of_jitter(jitter, self.jitter)
        return extension

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        if exact := self._exact_for(x, joint):
            return exact.moments(x, joint, together)
        # Splitting the points among the ranks would change a joint result, so that shares its own steps instead.
        return self._moments(x, joint, together) if joint else super().moments(x, joint, together)

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        exact = self._exact_for(x, joint)
        return exact.means(x, joint, together) if exact else super().means(x, joint, min(together, self.together))

    def _exact_for(self, x: Tensor, joint: bool) -> Predictor | None:
        """Return exact kriging if there is nothing to approximate, or if it is the quicker way to very many points."""
        is_free = joint and self.settings.prediction_neighbors is None and outputs_of(self.kernel) == 1
        if self.dense or not (is_free and len(self.x) <= _MOST_EXACT_DATA and are_many(x, self.x)):
            return self.dense
        rows = torch.arange(len(self.x), device="cpu")
        exact = exact_predictor(KrigingProblem(self.kernel, self.x, self.noise, self.residuals, rows), self.jitter)
        warn_of_jitter(exact.jitter, self.jitter)
        return exact

    def _moments(self, x: Tensor, joint: bool, together: int) -> MeanAndSpread:
        if together > self.together:
            return self._site_moments(x, joint, together)
        x, places = whole_sites(x, self.together, together)
        room = max(16, BLOCK_ENTRIES // (self._entries_per_point() * self.together))  # In sites.
        if len(x) <= room * self.together:
            return split_moments(self._block_moments(x, joint), self.together, places)
        # Blocks are compact regions. A thin sample of all the sites joins each, to span wide gaps.
        order = self._cloud(x).rows.reshape(-1, self.together)
        shared = order[:: 8 * len(order) // room + 1] if joint else order[:0]

        def predict(block: np.ndarray) -> Tensor:
            return self._block_moments(x[np.r_[block.ravel(), np.setdiff1d(shared, block)]], joint)[: block.size]

        parts = dealt(predict, np.array_split(order, 2 ** math.ceil(math.log2(len(order) / (room - len(shared))))))
        return split_moments(torch.cat(parts)[np.argsort(order.ravel())], self.together, places)

    def _site_moments(self, x: Tensor, joint: bool, outputs: int) -> MeanAndSpread:
        """Return the moments of single values, with the correlations that a joint prediction of a few sites gives."""
        mean, variance = self._moments(x, joint, 1)

        def within(chunk: Tensor) -> Tensor:
            if not joint:
                return self.batch_covariance(chunk, outputs)[0]
            matrix = self.covariance(chunk)[0].unflatten(0, (-1, outputs)).unflatten(2, (-1, outputs))
            return matrix.diagonal(dim1=0, dim2=2).permute(2, 0, 1)

        blocks = torch.cat([within(chunk) for chunk in x.split(outputs * max(1, _JOINT_POINTS // outputs))])
        stretch = (variance[0].reshape(-1, outputs).clamp_min(1e-290) / blocks.diagonal(dim1=1, dim2=2)).sqrt()
        return mean, (blocks * stretch[:, :, None] * stretch[:, None, :]).expand(len(mean), -1, -1, -1)

    def _entries_per_point(self) -> int:
        return (self.neighbors + 1) * self.together

    def _block_moments(self, x: Tensor, joint: bool) -> Tensor:
        new = self.extend(x, joint)
        mean, spread = self.stored_moments(new, joint)
        return new.unstore(torch.cat([mean, spread.flatten(0, 1)], dim=1))

    def stored_moments(self, new: Extension, joint: bool) -> tuple[Tensor, Tensor]:
        """Return the means `(k, r)` of the `new` points and their covariances `(k / p, p, p)`, in stored order."""
        floor = new.floor.reshape(-1, self.together).diag_embed()
        return new.values(self.residuals), self._site_covariances(new, joint) - floor

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        x, places = whole_sites(x, self.together, together)
        if self.dense and len(x) <= _MOST_DENSE_DRAWS:
            return self.dense.sample(x, count, generator, max(together, self.together))[..., places]
        return self._sample(x, count, generator)[..., places]

    def _sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        return self._draws(self.extend(x), count, generator)

    def _draws(self, new: Extension, count: int, generator: torch.Generator) -> Tensor:
        replicates = self.residuals.shape[1]
        deviations = self._deviations(new, count * replicates, generator).reshape(-1, count, replicates)
        return new.unstore(new.values(self.residuals)[:, None] + deviations).permute(1, 2, 0)

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        if self.dense:
            return self.dense.covariance(x, together)
        x, places = whole_sites(x, self.together, together)
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples.")
        new = self.extend(x)
        return new.unstore(new.unstore(self._covariance(new))[places].T)[places].expand(self.residuals.shape[1], -1, -1)

    def batch_covariance(self, x: Tensor, size: int, together: int = 1) -> Tensor:
        if self.dense:
            return self.dense.batch_covariance(x, size, together)
        if together < self.together:
            return super().batch_covariance(x, size, together)
        rows, index = side_by_side([self._graph(batch) for batch in x.detach().split(size)], len(self.x))
        new = self.extend_along(x, rows, index, None)
        roots = new.unstore(self._root(new, size)).unflatten(0, (-1, size))
        return (roots @ roots.mT).expand(self.residuals.shape[1], -1, -1, -1)

    # The spread of the new values about their mean, in stored order: site by site, as draws and as a matrix.

    def _site_covariances(self, new: Extension, joint: bool) -> Tensor:
        if not joint and self.together == 1:
            return new.variance[:, None, None]
        return site_covariances((new.among_new(), new.weights, new.variance), self.together)

    def _deviations(self, new: Extension, count: int, generator: torch.Generator) -> Tensor:
        shocks = new.variance.sqrt()[:, None] * normal_draws(generator, self.x, len(new.rows), count)
        return propagate(new.among_new(), new.weights, shocks)

    def _covariance(self, new: Extension) -> Tensor:
        root = self._root(new, len(new.rows))
        return root @ root.T

    def _root(self, new: Extension, size: int) -> Tensor:
        """Return a root `(k, c)` of the covariance within each run of `size` points. The runs share its columns."""
        return propagate(new.among_new(), new.weights, new.variance.sqrt().reshape(-1, size).diag_embed().flatten(0, 1))
