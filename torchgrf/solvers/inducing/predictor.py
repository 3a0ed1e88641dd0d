"""Prediction with inducing points.

Given u, the neighbours predict as usual from the values less L u. So the prediction is theirs plus G u, where G is the
part of the new points' L that the neighbours do not bring along from the data.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.randomness import normal_draws
from torchgrf.base.transforms import recomputed
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.numerics.jitter import LEAST_PREDICTION_PIVOT, SingularError, checked_cholesky, with_jitter
from torchgrf.protocol.predictor import KrigingProblem, Predictor
from torchgrf.solvers.inducing.layout import InducingFactor, InducingFeatures, InducingLayout, Piece, divide_terms
from torchgrf.solvers.refined import RefinedPredictor, Refinement
from torchgrf.solvers.vecchia.accuracy import places_between
from torchgrf.solvers.vecchia.graph import compact
from torchgrf.solvers.vecchia.layout import SparseFactor, SparseLayout
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import Extension, VecchiaPredictor
from torchgrf.solvers.vecchia.repeats import merged_problem
from torchgrf.solvers.vecchia.sparse import innovations, propagate, transposed_product


class FactoredData:
    """The approximate covariance of the data of a `problem`, with any inducing `points` `(k, d)`."""

    def __init__(self, problem: KrigingProblem, plan: Plan, jitter: float, points: Tensor) -> None:
        x, labels = problem.x, as_array(torch.cat([problem.x, problem.residuals[:, :1]], dim=1))
        graph = plan.measured(x, problem.noise).graph(plan.coordinates(x, x.amin(0)), labels, problem.rows)
        self.plan, self.rows = plan, torch.from_numpy(graph.rows).to(x.device)
        sparse = SparseLayout(self.rows, graph.index, graph.ranks, plan.settings.compiled)
        layout = InducingLayout.around(sparse, points) if len(points) else sparse
        both, noise = torch.cat([x[self.rows], points]), problem.noise[self.rows]
        self.prior = marginal_variance(problem.kernel, x)
        self.factor, self.jitter = with_jitter(
            lambda extra: layout.factor(problem.kernel, both, noise + extra * self.prior[self.rows]), jitter
        )

    def predictor(self, problem: KrigingProblem) -> VecchiaPredictor:
        """Return the approximate predictor for a `problem` that may have other values."""
        if isinstance(self.factor, InducingFactor):
            mean = self.factor.coefficients(problem.residuals[self.factor.layout.rows])
            return InducingPredictor(problem, self.plan, self.jitter, self.factor.features, mean, self.factor.root)
        return VecchiaPredictor(problem, self.plan, self.jitter)

    def solve(self, columns: Tensor) -> Tensor:
        """Return the inverse of the covariance times `columns` `(n, c)`."""
        sparse = self.factor.sparse if isinstance(self.factor, InducingFactor) else self.factor
        assert isinstance(sparse, SparseFactor)
        scaled = self.factor.whiten(columns[self.rows])[: len(columns)] * sparse.variance.rsqrt()[:, None]
        return transposed_product(sparse.index, sparse.weights, scaled, len(columns))[self.rows.argsort()]

    def refined(self, problem: KrigingProblem, start: Refinement | None) -> RefinedPredictor:
        """Return the predictor with exact means."""
        probes = places_between(self.plan.description, problem.x[self.rows], self.plan.settings.seed)
        jittered = replace(problem, noise=problem.noise + self.jitter * self.prior)

        def approximate(left: KrigingProblem) -> Predictor:
            return self.predictor(replace(left, noise=problem.noise))

        return RefinedPredictor(jittered, self.solve, approximate, probes, start)


class InducingPredictor(VecchiaPredictor):
    """`VecchiaPredictor` for what the inducing points of `features` leave of the covariance, plus their own part."""

    # Dense data would crowd them out, and new points that condition on too few others get the wrong variances.
    own_share = 1 / 3

    def __init__(
        self,
        problem: KrigingProblem,
        plan: Plan,
        jitter: float,
        features: InducingFeatures,
        mean: Tensor,
        lower: Tensor,
    ) -> None:
        super().__init__(problem, plan, jitter, dense=False)
        self.features = features
        self._set_belief(mean, lower)

    def _set_belief(self, mean: Tensor, lower: Tensor) -> None:
        """Keep the `mean` `(k, r)` of u, and the Cholesky factor `(k, k)` of its precision."""
        self.mean, self.lower = mean, lower
        self.root = torch.linalg.solve_triangular(lower.T, torch.eye(len(lower)).to(lower), upper=True)  # Of its spread

    def with_data(self, more: KrigingProblem) -> Predictor | None:
        """The new values come last in the ordering, so each adds one term to the precision of u."""
        larger = super().with_data(more)
        if not isinstance(larger, InducingPredictor):
            return None
        more = merged_problem(more) if self.plan.merged else more
        graph = self._data_cloud(more).graph(self.settings.neighbors, given=self.cloud)
        used, index = compact(graph.index, len(self.x) + len(more.x))
        old = used[: -len(more.x)]
        x, noise, values = (
            torch.cat([getattr(self, name)[old], getattr(more, name)[graph.rows]])
            for name in ("x", "noise", "residuals")
        )
        noise = noise + self.jitter * marginal_variance(self.kernel, x)
        try:
            weights, variance, left = solve_residual(self.features, torch.eye(len(self.lower)).to(x), x, noise, index)
        except SingularError:  # More jitter is needed, on the old data too.
            return None
        weighted = left.T / variance
        lower = checked_cholesky(self.lower @ self.lower.T + weighted @ left, 0.0)
        surprise = innovations(index, weights, values) - left @ self.mean
        larger._set_belief(self.mean + torch.cholesky_solve(weighted @ surprise, lower), lower)
        return larger

    def _entries_per_point(self) -> int:
        return max(super()._entries_per_point(), self.features.width)

    def _solve(self, points: Tensor, noise: Tensor, index: np.ndarray) -> tuple[Tensor, ...]:
        return solve_residual(self.features, torch.cat([self.mean, self.root], dim=1), points, noise, index)

    def _low_rank(self, new: Extension) -> tuple[Tensor, Tensor]:
        """Return the mean `(t, r)` of G u, and a root `(t, k)` of its covariance."""
        both, replicates = propagate(new.among_new(), new.weights, new.more[0]), self.mean.shape[1]
        return both[:, :replicates], both[:, replicates:]

    def stored_moments(self, new: Extension, joint: bool) -> tuple[Tensor, Tensor]:
        mean, spread = super().stored_moments(new, joint)
        shift, root = self._low_rank(new)
        sites = root.unflatten(0, (spread.shape[:2]))
        return mean + shift, spread + sites @ sites.mT

    def _sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        width, replicates = self.mean.shape
        u = self.mean.repeat(1, count) + self.root @ normal_draws(generator, x, width, count * replicates)
        new = self.extend(x, solve=partial(solve_residual, self.features, u))
        added = new.unstore(propagate(new.among_new(), new.weights, new.more[0]))
        return self._draws(new, count, generator) + added.T.reshape(count, replicates, -1)

    def _root(self, new: Extension, size: int) -> Tensor:
        return torch.cat([super()._root(new, size), self._low_rank(new)[1]], dim=1)


def solve_residual(
    features: InducingFeatures, columns: Tensor, points: Tensor, noise: Tensor, index: np.ndarray
) -> tuple[Tensor, ...]:
    """Return `residual_conditionals`, with the innovations of L multiplied by `columns` `(k, c)`."""

    def solve(piece: Piece) -> tuple[Tensor, Tensor, Tensor]:
        weights, variance, left, _ = piece.conditionals(features, points, noise, LEAST_PREDICTION_PIVOT)
        return weights, variance, left @ columns

    pieces = divide_terms(index, len(points), features.width)
    parts = [solve(pieces[0])] if len(pieces) == 1 else [recomputed(solve, piece, features.kernel) for piece in pieces]
    return tuple(map(torch.cat, zip(*parts, strict=True)))
