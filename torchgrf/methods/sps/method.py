"""The `SPS` and `GSPS` methods."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch

from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import mark_as_set
from torchgrf.data.observations import Observations
from torchgrf.kernels.separable import Separable
from torchgrf.methods.default import fixed_default
from torchgrf.methods.sps.blocks import SMALL_BLOCKS, Segment, output_moments
from torchgrf.methods.sps.stage_one import BlockEstimate, StageOne
from torchgrf.methods.sps.stage_two import StageTwo, fit_scalar, fit_separable
from torchgrf.methods.sps.trainer import TwoStages, TwoStageTrainer
from torchgrf.model.field import RandomField, safely
from torchgrf.protocol.method import Method
from torchgrf.protocol.predictor import Predictor
from torchgrf.trainers.starting import start_lengthscales, start_variances


class _TwoStageMethod(TwoStages, Method):
    former_settings: ClassVar = {"weighted": False}
    takes_tables: ClassVar[bool] = False
    resolved_defaults: ClassVar = {"block_size": SMALL_BLOCKS}

    def trainer(self, field: RandomField, data: Observations) -> TwoStageTrainer:
        data.bind(field)
        self._check(field)
        if data.shape.long and not isinstance(self.partition, str):
            raise ValueError(
                "A partition's labels name sites, not rows in long format. Pass y as (n, p), without task."
            )
        return TwoStageTrainer(field, data.widened(type(self).__name__), self)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        data = data.widened(type(self).__name__)
        return fixed_default(field, len(data.x), by_site=True, greedy=False).predictor(field, data, jitter)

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
        """Run stage I alone, which estimates a sparse precision matrix for each block of sites.

        It fits the field's mean in place, and gives starting values to the parameters that have none.

        Args:
            field: The model.
            x: The locations, `(n, d)`, or `(n,)` in one dimension.
            y: The observed values, `(n,)` or `(replicates, n)`. Several outputs add a last axis, and NaN is missing.
            covariates: Explanatory variables, `(n, q)` or `(n,)`, as in `fit`.
            noise_variance: Known error variances, as in `fit`.
            task: For data in long format, the output of each row, `(n,)`, as in `fit`.

        Returns:
            A `StageOne`, like the one in `report.details` after a whole fit.

        Examples:
            >>> x = torch.rand(30, 2)
            >>> truth = grf.RandomField(grf.Matern(lengthscale=0.2, variance=1.0), noise=grf.Nugget(0.2))
            >>> y = grf.simulate(truth, x, replicates=40, seed=0)
            >>> first = grf.SPS(block_size=15).stage_one(grf.RandomField(grf.Matern()), x, y)
            >>> len(first.blocks), first.blocks[0].precision.shape
            (2, torch.Size([15, 15]))
        """
        with safely(field):
            data = Observations.read(x, y, field, task, covariates=covariates, noise_variance=noise_variance).snapshot()
            trainer = self.trainer(field.double(), data)
            trainer.step()
            if trainer.first is None:
                raise ValueError(f"Stage I cannot start: {trainer.status.message}.")
            mark_as_set(field)
        if not trainer.first.converged:
            warn(f"Stage I did not converge in max_iterations={self.max_iterations}. Raise that or the penalty.")
        return trainer.first

    def stage_two(self, field: RandomField, stage_one: StageOne) -> StageTwo:
        """Run stage II alone, which fits the field's kernel and noise to the result of stage I.

        They are trained in place, and the mean is not. One result of stage I can serve several kernels.

        Args:
            field: The model. It need not be the one that stage I saw, but it must have as many outputs.
            stage_one: What `stage_one` returned, or `report.details` of an earlier fit.

        Returns:
            A `StageTwo`, which says how well the model fits. The estimates themselves are in `field`.

        Examples:
            >>> x = torch.rand(30, 2)
            >>> truth = grf.RandomField(grf.Matern(lengthscale=0.2, variance=1.0), noise=grf.Nugget(0.2))
            >>> y = grf.simulate(truth, x, replicates=40, seed=0)
            >>> field, method = grf.RandomField(grf.Matern()), grf.SPS(block_size=15)
            >>> method.stage_two(field, method.stage_one(field, x, y)).converged
            True
        """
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
        if priors := [name for name, *_ in field.named_priors()]:
            raise ValueError(
                f"{type(self).__name__} fits by least squares, which has no use for the prior {priors[0]}. "
                "Remove it, or use Exact() or Vecchia()."
            )
        self._check_kernel(field)


@dataclass(frozen=True, eq=False, repr=False)
class SPS(_TwoStageMethod):
    r"""Sparse precision matrix selection, which fits a kernel for one output in two stages.

    A precision matrix is the inverse of a covariance matrix. The sites are divided into blocks. For each block, stage I
    turns the sample covariance $S$ into a sparse precision matrix, with a penalty that grows with the distance $G_{ij}$
    between two sites:

    $$
    \hat P = \arg\min_P\; \operatorname{tr}(S P) - \log \det P + \alpha \sum_{ij} G_{ij} \lvert P_{ij} \rvert.
    $$

    On the diagonal, $G$ is the distance to the nearest other site. For a block of $n$ sites and $N$ replicates,
    $\alpha = c \sqrt{\log(n) / N}$, where $c$ is the `penalty`.

    Stage II fits the model's covariance $C$ to the matrices $\hat P^{-1}$ by least squares. By default it goes on from
    there to minimise $\operatorname{tr}(C^{-1} \hat P^{-1}) + \log \det C$, summed over the blocks. That step uses the
    blocks' own values in place of stage I's matrices where those would mislead, as when the noise is less than ten
    times what the penalty adds to each variance, when the replicates have different gaps or known errors, or in a
    reduced `GSPS`. See Davanloo Tajbakhsh, Aybat and del Castillo, *On the Theoretical Guarantees for Parameter
    Estimation of Gaussian Random Field Models*.

    The parts of the model and of the data are handled as follows:

    - The mean is found beforehand, by ordinary least squares. Priors are refused.
    - Least squares finds the lengthscales by a grid over their whole range, followed by a local search. The variance
      and the nugget have a closed form, unless they are constrained or inside a sum.
    - With missing values, each covariance uses the replicates that have both values, and is weighted by their number.
      Stage I runs on the nearest valid matrix, and the difference is taken back so that it is not mistaken for noise.
    - Known error variances are subtracted from the diagonal, and values with more than the median count for less.

    The posterior predicts by kriging with the estimates, exactly for small data and by `Vecchia` for large data.
    `report.details` is the `StageOne`. Use this method for its precision matrices, or for parameters that differ
    between regions. For plain prediction it is neither faster nor more accurate than `Vecchia`.

    Args:
        block_size: The largest number of sites in a block. Time per site grows as its square, and memory per site in
            proportion to it. If `None`, it is 32, or 250 with `weighted=False` or `stationary=False`.
        partition: How the blocks are formed. `"spatial"` makes compact blocks of equal size, and `"random"` deals the
            sites out at random. A label for each site, `(n,)`, gives your own blocks and overrides `block_size`.
        penalty: The positive constant c in the weight of the penalty. `"cv"` chooses among 0.1, 0.01, 0.001 and 0.0001
            by the likelihood of held-out sites, on five folds of up to eight blocks.
        scaling: How the penalty is scaled. `"unit-free"` multiplies it by the variance of `y`, and measures distance in
            median spacings of the sites, counting at least a tenth of one. `"paper"` is the published form, which
            measures distance in the least spacing, and depends on the units of `y`.
        covariogram: Whether to skip stage I, and fit the sample covariance itself. That is a baseline.
        bounds: A lower and an upper limit on the eigenvalues of each precision matrix. If `None`, there are none.
        starts: The number of starting points in stage II, unless it has only one lengthscale to find.
        seed: The seed of the random blocks, the starting points and the folds.
        max_iterations: The largest number of steps that stage I takes for one block.
        tolerance: Stage I stops when its objective is certain to be within this of the minimum, per row of a block's
            matrix. That bound is called the duality gap.
        weighted: Whether stage II goes on after least squares. `False` stops there, as in the paper, and the nugget and
            the intervals are then unreliable.
        stationary: Whether all blocks share their parameters. With `False`, the field that you pass gets the fit to all
            blocks, and `posterior.field.kernel.segments` and `posterior.field.noise.segments` hold a fit for each. A
            new location then belongs to the block of its nearest site, so predictions jump at the borders.

    Examples:
        >>> x = torch.rand(30, 2)
        >>> truth = grf.RandomField(grf.Matern(lengthscale=0.2, variance=1.0), noise=grf.Nugget(0.2))
        >>> y = grf.simulate(truth, x, replicates=40, seed=0)
        >>> posterior = grf.fit(grf.RandomField(grf.Matern()), x, y, grf.SPS())
        >>> round(posterior.field.kernel.lengthscale.item(), 1)
        0.2
        >>> posterior.report.details.blocks[0].precision.shape
        torch.Size([30, 30])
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
    r"""Generalised sparse precision matrix selection, which is `SPS` for several outputs.

    The field needs a `Separable` kernel without a rank, and either a plain `Nugget`, fixed noise or none. Stage I is
    that of `SPS`, on a matrix that has a row for each of the $p$ outputs at each of a block's $n$ sites. For $N$
    replicates, its penalty has the weight $\alpha = c \sqrt{\log(n p) / N}$. Stage II fits

    $$
    C = R \otimes \Gamma + I \otimes D,
    $$

    where $R$ is the spatial correlation, $\Gamma$ is the covariance between the outputs, and the diagonal matrix $D$
    holds their nuggets.

    In the least squares fit, the outputs are standardised first. The sum $\Gamma + D$ is the mean of the $p \times p$
    covariances at single sites, or comes from the sample covariance if `reduced` is set, and each variance is then
    split in closed form. Two outputs that seldom share a site get their covariance by least squares instead. See
    Davanloo Tajbakhsh, Aybat and del Castillo, *Generalized Sparse Precision Matrix Selection for Fitting Multivariate
    Gaussian Random Fields to Large Data Sets*.

    Args:
        block_size: The largest number of sites in a block, whose matrix has p rows for each site. If `None`, it is 32,
            or 100 with `weighted=False`.
        partition: How the blocks are formed. `"spatial"` makes compact blocks of equal size, and `"random"` deals the
            sites out at random. A label for each site, `(n,)`, gives your own blocks and overrides `block_size`.
        penalty: The positive constant c in the weight of the penalty, or `"cv"` to choose it as `SPS` does.
        scaling: How the penalty is scaled, which is `"unit-free"` or the published form `"paper"`, as in `SPS`.
        covariogram: Whether to skip stage I, and fit the sample covariance itself. That is a baseline.
        bounds: A lower and an upper limit on the eigenvalues of each precision matrix. If `None`, there are none.
        starts: The number of starting points in stage II, unless it has only one lengthscale to find.
        seed: The seed of the random blocks, the starting points and the folds.
        max_iterations: The largest number of steps that stage I takes for one block.
        tolerance: Stage I stops when its objective is certain to be within this of the minimum, per row of a block's
            matrix.
        weighted: Whether stage II goes on after least squares, as in `SPS`. `False` stops there, as in the paper.
        reduced: Whether stage I works on the spatial correlation that all outputs share, which has one row for each
            site, rather than on the whole covariance. Use it with more than two outputs.

    Examples:
        >>> x = torch.rand(20, 2)
        >>> kernel = grf.Separable(grf.Matern(lengthscale=0.2), 2, output_covariance=[[1.0, 0.8], [0.8, 1.0]])
        >>> y = grf.simulate(grf.RandomField(kernel, noise=grf.Nugget(0.1)), x, replicates=50, seed=0)
        >>> field = grf.RandomField(grf.Separable(grf.Matern(), outputs=2))
        >>> posterior = grf.fit(field, x, y, grf.GSPS())
        >>> bool(0.7 < field.kernel.output_correlation[0, 1] < 0.9)
        True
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
