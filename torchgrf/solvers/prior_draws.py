"""Draws from a field without data, for `simulate` and for methods that learn the spread of a result from them."""

from contextlib import suppress

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.errors import warn
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.numerics.jitter import SingularError
from torchgrf.protocol.predictor import KrigingProblem, Predictor
from torchgrf.solvers.dense import DensePredictor
from torchgrf.solvers.vecchia.graph import Graph, storage_order
from torchgrf.solvers.vecchia.layout import RegionalLayout, ranked_by_region
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.settings import Neighborhoods

MOST_EXACT = 6000  # Points that are drawn from one dense factorisation.
_FEWER_NEIGHBORS = 20, 30
_MOST_LOST = 0.01  # By how much the conditional variances may be too large, on average over their logarithms.
_SAMPLED_TERMS = 2000
_FLOOR = 1e-10  # Of the kernel's variance. Conditional variances below it count as equal.


def unconditional_predictor(
    kernel: Kernel, like: Tensor, replicates: int, jitter: float, exact: bool = False
) -> Predictor:
    """Return the field given no data, on points `like` these. Unless `exact`, draws of many points take linear time."""
    nothing = _no_data(kernel, like, replicates)
    plan = Plan.of(Neighborhoods(greedy=False), kernel, like)
    return DensePredictor(nothing, jitter) if exact else VecchiaPredictor(nothing, plan, jitter)


def _no_data(kernel: Kernel, like: Tensor, replicates: int) -> KrigingProblem:
    x = like[:0]
    return KrigingProblem(kernel, x, x[:, 0], x.new_zeros(0, replicates), x[:, 0].long())


class LargeDraws(VecchiaPredictor):
    """Draws of very many points with one output, which condition on no more neighbours than a sample finds needed."""

    def __init__(self, kernel: Kernel, like: Tensor) -> None:
        super().__init__(_no_data(kernel, like, 1), Plan.of(Neighborhoods(greedy=False), kernel, like), 0.0)

    def _graph(self, x: Tensor) -> Graph:
        cloud = self._cloud(x)
        tree = ranked_by_region(cloud.tree, "maxmin", 0)
        layout = RegionalLayout(torch.from_numpy(cloud.rows), tree, self.neighbors, compiled=True)
        stored, index = storage_order(layout.with_neighbors(self._enough(layout, x)).index, 0)
        return Graph(cloud.rows[stored], index, tree.ranks[stored])

    def _enough(self, layout: RegionalLayout, x: Tensor) -> int:
        """Return the fewest neighbours whose conditional variances are close to those from all of the `layout`'s."""
        some, weights = layout.sample(_SAMPLED_TERMS)
        points, most = x[some.rows], layout.neighbors
        floor = _FLOOR * marginal_variance(self.kernel, points).clamp_min(1e-290)

        def logs(count: int) -> Tensor:
            return self._solve(points, floor, some.index.take(np.r_[:count, most], axis=1))[1].log()[:, None]

        with suppress(SingularError):
            widest = logs(most)
            for count in _FEWER_NEIGHBORS:
                if (weights * (logs(count) - widest)).sum() <= _MOST_LOST * len(x):
                    return count
        return most


def check_draws(what: str, ratio: float, draws: int) -> None:
    """Warn if errors on approximate `draws` had `ratio` times their true variance, which chance does not explain."""
    if ratio > 1.2 + 8 / draws**0.5:
        warn(
            f"{what} too wide: they rest on approximate draws, whose errors have {ratio:.2g} times the variance that "
            "they should. The field is very smooth for its noise. Use a rougher kernel, smaller blocks or fewer points."
        )
