"""Exact algebra for outputs whose noise is correlated within a site, with any kernel and any gaps."""

from functools import partial

from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.stacked import noise_correlation, unstack
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.layout import Factor, Layout
from torchgrf.protocol.predictor import KrigingProblem, Predictor
from torchgrf.solvers.cross import dense_covariance
from torchgrf.solvers.dense import MATRICES, DenseFactor, DenseLayout, DensePredictor

_REMEDY = "Drop the rows that have gaps and use a Separable kernel, which Vecchia() can fit; or use noise='nugget'."


class CorrelatedLayout(DenseLayout):
    """Its `rows` belong to these `sites` `(k,)`."""

    takes_correlated_noise = True

    def __init__(self, rows: Tensor, sites: Tensor, positions: Tensor | None = None) -> None:
        super().__init__(rows, positions)
        self.sites = sites

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        check_dense("An exact likelihood", len(x), MATRICES, _REMEDY)
        return DenseFactor(_with_noise(self.sites, kernel, x, noise), self.positions)

    def select(self, positions: Tensor) -> Layout:
        return CorrelatedLayout(self.rows, self.sites, positions)


class CorrelatedPredictor(DensePredictor):
    """Exact kriging."""

    with_data = Predictor.with_data

    def __init__(self, problem: KrigingProblem, jitter: float) -> None:
        super().__init__(problem, jitter, partial(_with_noise, problem.rows // problem.kernel.outputs))


def dense_predictor(problem: KrigingProblem, jitter: float) -> DensePredictor:
    """Return the predictor from one Cholesky factor, whether or not the noise is correlated."""
    return (DensePredictor if noise_correlation(problem.kernel) is None else CorrelatedPredictor)(problem, jitter)


def _with_noise(sites: Tensor, kernel: Kernel, x: Tensor, noise: Tensor) -> Tensor:
    output, correlation, stddev = unstack(x)[1], noise_correlation(kernel), noise.sqrt()
    assert correlation is not None
    pairs = first, second = (sites[:, None] == sites).nonzero(as_tuple=True)
    entries = stddev[first] * stddev[second] * correlation[output[first], output[second]]
    return dense_covariance(kernel, x).index_put(pairs, entries, accumulate=True)
