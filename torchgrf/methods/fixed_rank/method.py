"""The `FixedRank` method."""

from dataclasses import dataclass
from typing import ClassVar

from torchgrf.data.observations import Observations
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.methods.fixed_rank.trainer import FixedRankTrainer
from torchgrf.methods.fixed_rank.validation import FixedRankSettings
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method, Trainer
from torchgrf.protocol.predictor import Predictor, by_pattern
from torchgrf.solvers.low_rank import WoodburyPredictor


@dataclass(frozen=True, eq=False, repr=False)
class FixedRank(FixedRankSettings, Method):
    r"""Fixed-rank kriging, which estimates a `BasisKernel` in closed form and predicts with it exactly.

    Use it for many replicates of a smooth field whose covariance changes over space. Let $S$ be the sample covariance
    of the values less their mean, $F$ the $n \times K$ matrix of the basis at the sites, and $D$ the diagonal matrix of
    noise variances. The method finds the kernel's matrix $M$ and its fine-scale variance $v^2$ that minimise

    $$
    \tfrac{1}{2} \big\lVert F M F^\top + v^2 I + D - S \big\rVert_F^2 + \tau \big\lVert F M F^\top \big\rVert_*.
    $$

    The last norm is the sum of the eigenvalues. So the penalty $\tau$ is subtracted from each eigenvalue, and those
    that reach zero are dropped. It takes $O(n K^2)$ time, and never forms an $n \times n$ matrix. See Tzeng and
    Huang, *Non-Stationary Multivariate Spatial Covariance Estimation via Low-Rank Regularization*.

    The parts of the model and of the data are handled as follows:

    - The mean and the covariates' coefficients are found beforehand, by ordinary least squares.
    - A trainable `Nugget` is estimated once for each output, without a penalty, and absorbs all the fine-scale
      variance. A fixed nugget, a fixed noise module and `noise_variance` are taken as known.
    - Known errors that vary are subtracted from $S$ exactly, and are used in prediction. Cross-validation and the
      filling of gaps use their average.
    - An output that a site never has is left out exactly. If only some replicates have a gap, $S$ is its expectation
      under the unpenalised estimate, which is found by iteration.
    - The basis itself is not trained, and priors are refused.

    Wherever there is a choice, it goes to the least squared error on held-out sites, and `report.details` is the
    `Selection` that was made. The intervals are rough, so check them with `cross_validate`.

    Args:
        penalty: The weight of the penalty, in the units of `y` squared, or a list of weights to choose from. `"cv"`
            chooses among zero and 40 values up to the largest eigenvalue.
        folds: The number of random folds of sites, or the fold of each site, `(n,)`, with -1 for a site that is never
            held out.
        bases: More bases to choose from. The best one replaces the kernel's own.
        bin_size: A single replicate has no sample covariance, so that is made from the means and variances in compact
            bins of sites. This is the largest number of sites in a bin, or a list to choose from, and 1 means no bins.
            `"auto"` is 4 or more if there are at least 16 sites for each basis function, and otherwise 1.
        seed: The seed of the random folds.
        max_iterations: The largest number of rounds of filling gaps in the replicates.
        tolerance: The filling has converged when a round changes no second moment by more than this share of its size.
        calibrate: Whether, with a single replicate, the variances that are not held fixed are scaled to match the
            cross-validated error. That keeps the predicted means. Without it, as in the paper, the intervals are far
            too wide. It does nothing if there is no cross-validation, as with a single given `penalty`.

    Examples:
        These 40 replicates are random mixtures of two patterns.

        >>> x = torch.linspace(0, 1, 50)
        >>> y = torch.randn(40, 2) @ torch.stack([torch.cos(3 * x), x**2]) + 0.1 * torch.randn(40, 50)
        >>> field = grf.RandomField(grf.BasisKernel(grf.BSplineBasis.from_data(x)))
        >>> posterior = grf.fit(field, x, y, grf.FixedRank(penalty=0.1))
        >>> field.kernel.rank
        2
        >>> posterior.predict([0.25, 0.5, 0.75]).mean.shape  # each replicate at each new site
        torch.Size([40, 3])
    """

    former_settings: ClassVar = {"calibrate": False}

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        _check_kernel(field)
        if obstacle := _why_not_trainable(field):
            raise ValueError(f"FixedRank cannot fit {obstacle}. Change that, or use Exact() or Vecchia().")
        data.bind(field)
        if data.shape.long and not isinstance(self.folds, int):
            raise ValueError("An array of folds names sites, not rows in long format. Pass y as (n, p), without task.")
        return FixedRankTrainer(field, data.widened("FixedRank"), self)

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
