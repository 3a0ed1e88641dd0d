"""The `SPS` and `GSPS` methods."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch

from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.unset import mark_as_set
from torchgrf.data.observations import Observations, widened
from torchgrf.kernels.separable import Separable
from torchgrf.methods.default import fixed_default
from torchgrf.methods.sps.blocks import Segment, output_moments
from torchgrf.methods.sps.separable import fit_separable
from torchgrf.methods.sps.settings import SMALL_BLOCKS
from torchgrf.methods.sps.stage_one import BlockEstimate, StageOne
from torchgrf.methods.sps.stage_two import StageTwo, fit_scalar
from torchgrf.methods.sps.trainer import TwoStages, TwoStageTrainer
from torchgrf.model.field import RandomField, safely
from torchgrf.protocol.method import Method, Predictor
from torchgrf.trainers.starting import start_lengthscales, start_variances


class _TwoStageMethod(TwoStages, Method):
    former_settings: ClassVar = {"weighted": False}
    resolved_defaults: ClassVar = {"block_size": SMALL_BLOCKS}

    def trainer(self, field: RandomField, data: Observations) -> TwoStageTrainer:
        data.bind(field)
        self._check(field)
        if data.shape.long and not isinstance(self.partition, str):
            raise ValueError(
                "A partition's labels name sites, not rows in long format. Pass y as (n, p), without task."
            )
        return TwoStageTrainer(field, widened(data, type(self).__name__), self)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        data = widened(data, type(self).__name__)
        return fixed_default(field, len(data.x), by_site=True).predictor(field, data, jitter)

    def stage_one(
        self,
        field: RandomField,
        x: Any,
        y: Any,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
    ) -> StageOne:
        """Stage I alone, on the arguments of `fit`. It fits the field's mean, and starts its unset parameters."""
        with safely(field):
            data = Observations.read(x, y, covariates, noise_variance, field, task).snapshot()
            trainer = self.trainer(field.double(), data)
            trainer.step()
            if trainer.first is None:
                raise ValueError(f"Stage I cannot start: {trainer.status.message}.")
            mark_as_set(field)
        if not trainer.first.converged:
            warn(f"Stage I did not converge in max_iterations={self.max_iterations}. Raise that or the penalty.")
        return trainer.first

    def stage_two(self, field: RandomField, stage_one: StageOne) -> StageTwo:
        """Stage II alone. It trains the field's kernel and noise in place, not its mean."""
        if not isinstance(stage_one, StageOne):
            raise TypeError(f"stage_two takes what stage_one or report.details gives; got {type(stage_one).__name__}.")
        with safely(field), in_eval_mode(field):
            _start_from(field.double(), [block.segment for block in stage_one.blocks])
            self._check(field)
            result = self.fit_stage_two(field, stage_one)
        if not result.converged:
            warn("Stage II's search stopped early. Raise starts, or run it again to go on.")
        return result

    @abstractmethod
    def _check_kernel(self, field: RandomField) -> None:
        """Refuse a model that stage II cannot fit."""

    def _check(self, field: RandomField) -> None:
        for name, *_ in field.named_priors():
            raise ValueError(
                f"{type(self).__name__} fits by least squares, which has no use for the prior {name}. Remove it, or "
                "use Exact() or Vecchia()."
            )
        self._check_kernel(field)


@dataclass(frozen=True, eq=False, repr=False)
class SPS(_TwoStageMethod):
    """Sparse precision matrix selection, for one output and any kernel.

    Stage I estimates each block's precision matrix by a convex program, and stage II fits the kernel to the inverses
    by least squares. See Davanloo Tajbakhsh, Aybat and del Castillo, On the Theoretical Guarantees for Parameter
    Estimation of Gaussian Random Field Models. It predicts as `fit`'s default method does.

    Args:
        block_size: The most sites in a block. Time grows as n block_size^2. If `None`, it is 32; or 250 with
            `weighted=False` or `stationary=False`.
        partition: `"spatial"`, `"random"`, or a label `(n,)` for each site, which overrides `block_size`.
        penalty: The constant c in alpha = c sqrt(log(n) / N), or `"cv"` to choose it by cross-validation.
        scaling: `"unit-free"` multiplies alpha by the variance of y, and measures distance in median spacings.
            `"paper"` leaves alpha as it is, and uses the least spacing.
        covariogram: Whether to skip stage I and fit the sample covariance itself, as a baseline.
        bounds: Limits (a, b) on the eigenvalues of each precision matrix.
        starts: The number of starting points in stage II, unless it has only one lengthscale to find.
        seed: Decides random blocks, starting points and folds.
        max_iterations: The most ADMM steps for one block.
        tolerance: Stage I stops at this duality gap per row of a block's matrix.
        weighted: Whether stage II goes on from the paper's least squares to minimise tr(C^-1 S) + log det C over the
            blocks, for the model's covariance C and stage I's S. Without that the nugget, and so every interval, is
            unreliable.
        stationary: `False` gives each block parameters of its own, in `posterior.field`.
    """

    _: KW_ONLY
    stationary: bool = True
    reduced = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.stationary and isinstance(self.partition, str) and self.partition == "random":
            raise ValueError("stationary=False needs blocks that are regions. Use partition='spatial', or labels.")

    def _usual_block_size(self) -> int:
        return SMALL_BLOCKS if self.weighted and self.stationary else 250

    def least_squares(self, field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool) -> StageTwo:
        if reduced:
            raise ValueError("A reduced stage I holds correlations alone. Pass it to GSPS().stage_two.")
        return fit_scalar(field, blocks, self.starts, self.seed)

    def _check_kernel(self, field: RandomField) -> None:
        if field.outputs > 1:
            raise ValueError(f"SPS fits one output, but the kernel has {field.outputs}. Use GSPS() or Vecchia().")


@dataclass(frozen=True, eq=False, repr=False)
class GSPS(_TwoStageMethod):
    """`SPS` for several outputs with a `Separable` kernel, and with a nugget for each or none.

    See Davanloo Tajbakhsh, Aybat and del Castillo, Generalized Sparse Precision Matrix Selection for Fitting
    Multivariate Gaussian Random Fields to Large Data Sets. The other arguments are those of `SPS`.

    Args:
        block_size: The most sites in a block, whose matrix has p rows for each. If `None`, it is 32; or 100 with
            `weighted=False`.
        reduced: Whether stage I works on the n x n correlation that the outputs share (the paper's section 5),
            rather than on the n p x n p covariance.
    """

    _: KW_ONLY
    reduced: bool = False
    stationary = True

    def _usual_block_size(self) -> int:
        return SMALL_BLOCKS if self.weighted else 100

    def least_squares(self, field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool) -> StageTwo:
        return fit_separable(field, blocks, reduced, self.starts, self.seed)

    def _check_kernel(self, field: RandomField) -> None:
        if type(field.kernel) is not Separable:
            other = "SPS()" if field.outputs == 1 else "Vecchia() or Exact()"
            raise ValueError(f"GSPS fits a Separable kernel; got {type(field.kernel).__name__}. Use {other} for that.")
        if field.kernel.rank is not None:
            raise ValueError("GSPS estimates a free covariance between outputs. Leave rank out, or use Vecchia().")
        if field.share_noise and field.nugget and field.nugget.raw_variance.requires_grad:
            raise ValueError("GSPS estimates a nugget for each output. Leave share_noise off, or use Vecchia().")
        trained = field.noise is not None and any(p.requires_grad for p in field.noise.parameters())
        if trained and not (field.nugget and field.nugget.is_free()):
            raise ValueError("GSPS can fit no noise but an unconstrained Nugget. Hold yours fixed, or use Vecchia().")


@torch.no_grad()
def _start_from(field: RandomField, segments: Sequence[Segment]) -> None:
    """Prepare a field for stage II, though it may not be the one that stage I saw."""
    x, outputs = torch.cat([segment.x for segment in segments]), segments[0].residuals.shape[2]
    coefficients = field.covariate_coefficients
    field.bind(x, None if coefficients is None else x.new_zeros(len(x), coefficients.shape[-1]))
    if field.outputs != outputs:
        raise ValueError(f"Stage I had {outputs} output(s), but the kernel has {field.outputs}. They must agree.")
    start_lengthscales(field.kernel, x)
    start_variances(field, segments[0].x, output_moments(segments).diagonal())
