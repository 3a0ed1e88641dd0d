"""Data on which an unweighted least-squares estimate goes wrong, though it is computed correctly."""

from collections.abc import Iterator

from torch import Tensor

from torchgrf.kernels.basis_kernel import BasisKernel, evaluate_basis
from torchgrf.methods.fixed_rank.sums import SiteValues

_MOST_SCALE_RATIO = 10.0  # Between the outputs' standard deviations.
_MOST_INFLATION = 4.0  # Of an output's variance, where it was not seen.
_PROBED_SITES = 500


def cautions(kernel: BasisKernel, sample: SiteValues, variance: Tensor) -> Iterator[str]:
    """What to warn of, given the fitted `kernel` and each output's `variance` `(p,)` about the mean."""
    if (ratio := (variance.max() / variance.min()).sqrt().item()) > _MOST_SCALE_RATIO:
        yield (
            f"The outputs' scales differ {ratio:.0f}-fold, but they share one penalty and one fine-scale variance, "
            "which drown the smaller. Divide each output by its standard deviation."
        )
    if any(_swamped(sample, output) for output in range(kernel.outputs)):
        yield (
            "A few sites have far more known noise than the rest. FixedRank weighs all sites alike, so those drown the "
            "estimate. Fit without them, or use Exact() or Vecchia()."
        )
    for output, seen in enumerate(sample.seen):
        if len(unseen := sample.x[~seen]):
            features = evaluate_basis(kernel.basis, unseen[:: len(unseen) // _PROBED_SITES + 1])
            there = (features @ kernel.root()[output :: kernel.outputs]).square().sum(1).mean()
            if there > _MOST_INFLATION * variance[output]:
                yield (
                    f"Output {output} is never seen in part of the region, and its basis functions extrapolate wildly "
                    "there. Do not predict it there, or use a Separable kernel with Exact() or Vecchia()."
                )


def _swamped(sample: SiteValues, output: int) -> bool:
    """Whether the average known noise is far above a typical site's, and above all that varies at a typical site."""
    if sample.extra is None:
        return False
    seen, level = sample.seen[output], sample.level[output]
    known, squares = level - sample.extra[output, seen], sample.values[output, seen].square().mean(1)
    return bool(level > 3 * known.median() and level > squares.median())
