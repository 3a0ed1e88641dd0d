"""The `Composite` method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from torchgrf.base.partition import check_labels
from torchgrf.base.sharding import rank_count
from torchgrf.data.observations import Observations
from torchgrf.methods.composite.blocks import CompositeSettings
from torchgrf.methods.composite.loss import CompositeObjective
from torchgrf.methods.composite.predictor import BlockPredictor
from torchgrf.methods.composite.trainer import CompositeTrainer
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import KrigingProblem, Predictor, by_pattern
from torchgrf.solvers.prior_draws import unconditional_predictor
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood

_DEAR = 2000  # Values, beyond which the optimal kind starts from the marginal kind's fit.
_START_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Composite(CompositeSettings, MaximumLikelihood):
    r"""Composite likelihoods, which divide the sites into blocks or pairs and treat a few of those at a time.

    A composite likelihood is a product of small densities that stands in for the joint density. Use it for data that
    come in groups. For plain fitting and prediction, `Vecchia` is usually the better choice. With $y_B$ for the values
    in block $B$, the kinds are these:

    - `"marginal"` is $\prod_B p(y_B)$, which treats the blocks as independent.
    - `"conditional"` is $\prod_B \prod_{C \ne B} p(y_B \mid y_C)$, which takes each block given each other block.
    - `"pairwise"` is $\prod_i \prod_{j \in N(i)} p(y_i, y_j)$, where $N(i)$ holds the nearest sites of site $i$.
    - `"pairwise_conditional"` is $\prod_i \prod_{j \in N(i)} p(y_i \mid y_j)$.
    - `"optimal"` takes the first two blocks exactly. Each later value is predicted from every earlier block separately,
      and is conditioned on the combination of those predictions that has the least error variance.

    The conditional and pairwise kinds count each value many times, so their losses cannot be compared with a
    likelihood. A lone block or site gets its own density.

    A new site is predicted from each block separately. With $\hat f_B(x)$ for the prediction from block $B$, the result
    is

    $$
    \hat f(x) = \sum_B w_B\, \hat f_B(x), \qquad \sum_B w_B = 1,
    $$

    and the variance that is reported is the true error variance of that combination. See Li, Tsui and
    Cabrera, *Composite Inference for Gaussian Processes*.

    Args:
        kind: Which product to maximise. It is `"optimal"`, `"marginal"` or `"conditional"` over blocks, or `"pairwise"`
            or `"pairwise_conditional"` over pairs of near sites.
        block_size: The largest number of sites in a block.
        partition: How the blocks are formed. `"spatial"` makes compact blocks of equal size in the kernel's metric, and
            `"random"` deals the sites out at random. A label for each site, `(n,)`, gives your own blocks, which may
            have any sizes and are taken in the labels' sorted order. A site brings all its outputs.
        max_blocks: The largest number of other blocks that one term or one new site uses. A point uses the blocks that
            hold its nearest sites. `None` uses all, which takes cubic time. `"auto"` uses all for up to 1,000 values in
            up to 40 blocks, and beyond that 3 to fit and 8 to predict.
        prediction_blocks: The same limit, for new sites alone. With `"auto"`, it follows `max_blocks`.
        within_block: Whether a point of the optimal kind also conditions on the earlier points of its own block. Blocks
            that are regions need this. If `None`, it is on only for `partition="spatial"`.
        neighbors: For the pairwise kinds, the number of nearest sites that each site is paired with.
        prediction: How the blocks' predictions are weighted. `"block"` takes the weights that minimise the error
            variance. `"weighted"` makes each weight proportional to the precision of that block's prediction, times its
            entry in `prediction_weights`.
        prediction_weights: For `prediction="weighted"`, a positive weight for each label of `partition`, in the labels'
            sorted order. If `None`, they are equal.
        prediction_block_size: The block size for new sites alone. If `None`, it is `block_size`. Large blocks cost far
            less to predict from than to fit, so it can pay to fit with small ones. It cannot go with labels.
        debias: Whether `fit` corrects the estimate of the optimal kind by simulation, unless the partition is
            `"spatial"`. With random blocks or slices, the plain maximum is biased. `False` keeps it, as in the paper.
        seed: The seed of the random blocks and of the order within blocks, which also breaks ties in distance.
        compiled: Whether to use compiled code for the kernels that have it. `False` forces the PyTorch path, which is
            slower but has second derivatives.
        max_iterations: The largest number of optimiser steps that a fit takes.
        tolerance: A fit has converged when a step promises to gain less log-likelihood than this per observed value.

    Examples:
        >>> x = torch.rand(60, 2)
        >>> y = torch.sin(6 * x[:, 0]) + 0.1 * torch.randn(60)
        >>> posterior = grf.fit(grf.RandomField(grf.Matern()), x, y, grf.Composite("marginal", block_size=20))
        >>> posterior.predict(torch.rand(5, 2)).mean.shape
        torch.Size([5])
    """

    former_settings: ClassVar = {"debias": False}
    takes_tables: ClassVar[bool] = False

    def __post_init__(self) -> None:
        CompositeSettings.__post_init__(self)
        MaximumLikelihood.__post_init__(self)

    def loss(
        self,
        field: RandomField,
        x: Any,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        groups: Any = None,
    ) -> Objective:
        """Build the negative composite log-likelihood as a module, for a training loop of your own.

        The module uses the field's parameters as they stand, and takes the same calls as that of `Vecchia`. The
        correction that `debias` makes in `fit` is not part of it. In a minibatch, a site brings all its terms along
        with the blocks that they use, so batches of nearby sites are the cheapest.

        Args:
            field: The model, whose parameters become those of the module.
            x: The locations, `(n, d)`, or `(n,)` in one dimension.
            covariates: Explanatory variables, `(n, q)` or `(n,)`, which add a linear term to the mean.
            noise_variance: Known error variances, which are added to the field's own noise, as in `fit`.
            task: For data in long format, the output of each row, `(n,)`, as in `fit`.
            groups: This method refuses them. `Exact` and `Vecchia` take them.

        Returns:
            A module that you call with the values `y`, and that gives the loss as a scalar.

        Examples:
            >>> x = torch.rand(60, 2)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), noise=grf.Nugget(0.1))
            >>> loss = grf.Composite("marginal", block_size=20).loss(field, x)
            >>> loss(torch.sin(6 * x[:, 0])).backward()
        """
        self.check_groups(groups)
        return CompositeObjective(self, field, x, covariates=covariates, noise_variance=noise_variance, task=task)

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        loss = partial(self.loss, field, **data.design())
        trainer = CompositeTrainer(field, data, loss, self.max_iterations, self.tolerance)
        trainer.debias_seed = self.seed if self.debias and self.is_biased else None
        if self.kind == "optimal" and self.spatial and data.count > _DEAR:
            marginal = replace(self, kind="marginal", tolerance=max(self.tolerance, _START_TOLERANCE))
            trainer.cheaper = partial(marginal.trainer, field, data)
        return trainer

    def working_bytes(self, field: RandomField, data: Observations) -> float:
        return 1500 / rank_count()  # Large blocks are checked once they are known.

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        def build(problem: KrigingProblem) -> Predictor:
            if len(problem.x):
                return BlockPredictor(
                    problem, replace(self, block_size=self.prediction_block_size or self.block_size), jitter
                )
            return unconditional_predictor(problem.kernel, problem.x, problem.residuals.shape[1], jitter)

        if data.count:  # `simulate` has no data to label.
            check_labels(self.partition, len(data.sites))
        return by_pattern(field, data, build, grouped=isinstance(self.partition, str))
