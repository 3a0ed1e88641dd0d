"""The `FixedRank` method."""

from dataclasses import dataclass
from typing import ClassVar

from torchgrf.data.observations import Observations, widened
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.methods.fixed_rank.settings import FixedRankSettings
from torchgrf.methods.fixed_rank.trainer import FixedRankTrainer
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method, Predictor, Trainer
from torchgrf.protocol.patterns import by_pattern
from torchgrf.solvers.low_rank import WoodburyPredictor


@dataclass(frozen=True, eq=False, repr=False)
class FixedRank(FixedRankSettings, Method):
    """The closed-form, nuclear-norm penalised estimate of a `BasisKernel`, and kriging with it: n K^2 time.

    See Tzeng and Huang, Non-Stationary Multivariate Spatial Covariance Estimation via Low-Rank Regularization. A
    trainable nugget is estimated, and a fixed one is taken as known. The basis itself is not trained.

    Args:
        penalty: The weight tau, in the units of y squared; a list of them to choose from; or `"cv"` for a whole path.
        folds: The number of random folds of sites, or each site's fold `(n,)`, with -1 for never held out.
        bases: More bases to choose from. The best replaces the kernel's own.
        bin_size: For a single replicate, the most sites in a bin, or a list to choose from; 1 for no bins. `"auto"`
            is 4 or more if there are sites enough.
        seed: Decides the random folds.
        max_iterations: The most rounds of filling gaps in the replicates.
        tolerance: Those have converged when a round changes no second moment by more than this share.
        calibrate: Whether, with a single replicate, the variances are scaled to match the cross-validated error. The
            paper's estimate is otherwise far too unsure there.
    """

    former_settings: ClassVar = {"calibrate": False}

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        _check_kernel(field)
        if obstacle := _why_not_trainable(field):
            raise ValueError(f"FixedRank cannot fit {obstacle}. Change that, or use Exact() or Vecchia().")
        data.bind(field)
        if data.shape.long and not isinstance(self.folds, int):
            raise ValueError("An array of folds names sites, not rows in long format. Pass y as (n, p), without task.")
        return FixedRankTrainer(field, widened(data, "FixedRank"), self)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        _check_kernel(field)
        return by_pattern(field, data, lambda problem: WoodburyPredictor(problem, jitter))


def suits_fixed_rank(field: RandomField, training: bool) -> bool:
    """Say whether `FixedRank` predicts with `field` and, if it is for `training`, would fit all that is free."""
    if not _has_basis_kernel(field):
        return False
    learned = any(parameter.requires_grad for parameter in field.kernel.basis.parameters())
    return not (training and (learned or _why_not_trainable(field)))


def _has_basis_kernel(field: RandomField) -> bool:
    return type(field.kernel) is BasisKernel  # A subclass may compute anything.


def _why_not_trainable(field: RandomField) -> str:
    """What keeps the closed form from a `field` with a `BasisKernel`, if anything does."""
    for name, *_ in field.named_priors():
        return f"a field with the prior {name}"
    if not field.kernel.raw_coefficient_covariance.requires_grad:
        return "a kernel whose coefficient_covariance is held fixed"
    if field.share_noise and field.outputs > 1 and field.nugget and field.nugget.raw_variance.requires_grad:
        return "one nugget for all outputs"
    if field.varying_noise is not None and any(p.requires_grad for p in field.varying_noise.parameters()):
        return "noise that is neither a Nugget nor held fixed"
    return ""


def _check_kernel(field: RandomField) -> None:
    if not _has_basis_kernel(field):
        raise ValueError(
            f"FixedRank needs a BasisKernel; got {type(field.kernel).__name__}. Use one, such as "
            "BasisKernel(BisquareBasis.from_data(x)), or choose Exact() or Vecchia()."
        )
