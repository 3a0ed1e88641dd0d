"""Draws from a field without data, for methods that learn the spread of a result by repeating it on those."""

from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.errors import warn
from torchgrf.protocol.method import Predictor
from torchgrf.protocol.patterns import KrigingProblem
from torchgrf.solvers.dense import DensePredictor
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.settings import Neighborhoods

MOST_EXACT = 6000  # Points that are drawn from one dense factorisation.


def unconditional_predictor(
    kernel: Kernel, like: Tensor, replicates: int, jitter: float, exact: bool = False
) -> Predictor:
    """The field given no data, on points `like` these. Unless `exact`, draws of many points take linear time."""
    x = like[:0]
    nothing = KrigingProblem(kernel, x, x[:, 0], x.new_zeros(0, replicates), x[:, 0].long())
    return DensePredictor(nothing, jitter) if exact else VecchiaPredictor(nothing, Neighborhoods(), jitter)


def check_draws(what: str, ratio: float, draws: int) -> None:
    """Warn if errors on approximate `draws` had `ratio` times their true variance, which chance does not explain."""
    if ratio > 1.2 + 8 / draws**0.5:
        warn(
            f"{what} too wide: they rest on approximate draws, whose errors have {ratio:.2g} times the variance that "
            "they should. The field is very smooth for its noise. Use a rougher kernel, smaller blocks or fewer points."
        )
