"""Exact maximum likelihood and kriging."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torchgrf.base.errors import check_count
from torchgrf.base.sharding import sharded
from torchgrf.data.observations import Observations, Pattern, count_rows
from torchgrf.data.sites import count_sites
from torchgrf.kernels.description import Description
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.layout import Layout
from torchgrf.protocol.method import Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import Predictor, by_pattern
from torchgrf.solvers.dense import MATRICES, USE_VECCHIA
from torchgrf.solvers.grouped import with_groups
from torchgrf.solvers.kronecker import exact_layout, exact_predictor
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.settings import Neighborhoods
from torchgrf.trainers.maximum_likelihood import FullLikelihood
from torchgrf.trainers.restarts import RestartingTrainer

_MOST_SELF_STEERED = 1000  # Sites. Beyond them, Vecchia's terms judge the starting values and the curvature.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exact(FullLikelihood):
    r"""Maximum likelihood and prediction without any approximation.

    Let $r$ be the $n$ observed values less their mean, and let $\Sigma$ be their covariance matrix, noise included.
    `fit` minimises the negative log-likelihood

    $$
    \tfrac{1}{2} \left( r^\top \Sigma^{-1} r + \log \det \Sigma + n \log 2\pi \right)
    $$

    with the help of a Cholesky factorisation. That takes $O(n^3)$ time and $O(n^2)$ memory, which suits up to a few
    thousand sites. A problem that cannot fit in memory is refused at once.

    Args:
        reml: Whether to maximise the restricted likelihood (REML), which is the density of what the linear mean cannot
            explain. It corrects the tendency to underestimate the variance and the lengthscale.
        restarts: How many more fits to run from random starting values. The best is kept. With restarts, the report
            counts each whole fit as one iteration.
        seed: The seed of those starting values.
        max_iterations: The largest number of optimiser steps that a fit takes.
        tolerance: A fit has converged when a step promises to gain less log-likelihood than this per observed value.

    Examples:
        >>> x = torch.linspace(0, 1, 30)
        >>> y = torch.sin(6 * x) + 0.1 * torch.randn(30)
        >>> posterior = grf.fit(grf.RandomField(), x, y, grf.Exact(reml=True))
        >>> posterior.report.converged
        True
    """

    restarts: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("restarts", self.restarts)
        check_count("seed", self.seed)

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        build = partial(self._trainer, field, data)
        return RestartingTrainer(field, build, self.restarts, self.seed) if self.restarts else build()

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
        """Build the negative log-likelihood as a module, for a training loop of your own.

        The module uses the field's parameters as they stand, and has first and second derivatives. With `reml=True`, it
        equals the REML objective only when the mean's coefficients are at their best values, so train them too.

        Args:
            field: The model, whose parameters become those of the module.
            x: The locations, `(n, d)`, or `(n,)` in one dimension.
            covariates: Explanatory variables, `(n, q)` or `(n,)`, which add a linear term to the mean.
            noise_variance: Known error variances, which are added to the field's own noise, as in `fit`.
            task: For data in long format, the output of each row, `(n,)`, as in `fit`.
            groups: The labels of each row's groups, `(n,)` or `(n, c)`, as in `fit`. The loss then has no minibatches.

        Returns:
            A module that you call with the values `y`. It gives a scalar, which is the negative log-likelihood summed
                over all values, less the log density of any priors.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), noise=grf.Nugget(0.1))
            >>> loss = grf.Exact().loss(field, x)
            >>> optimizer = torch.optim.Adam(loss.parameters(), lr=0.01)
            >>> loss(torch.sin(6 * x)).backward()
            >>> optimizer.step()
        """
        if task is None:  # Otherwise the rows may share far fewer sites.
            check_dense("Exact()", count_rows(x), MATRICES, USE_VECCHIA)
        return super().loss(field, x, covariates=covariates, noise_variance=noise_variance, task=task, groups=groups)

    def objective(self, field: RandomField, data: Observations) -> Objective:
        most = max(count_sites(pattern.slots(), data.outputs) for pattern in data.patterns())
        check_dense("Exact()", most, MATRICES, USE_VECCHIA, data.x.device)  # Rows without values cost nothing.
        return super().loss(field, **data.design())

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any, **labels: Any) -> Objective:
        return _ExactObjective(field, x, covariates, noise_variance, **labels)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        if data.groups is not None:
            return with_groups(self, field, data, jitter)
        return by_pattern(field, data, lambda problem: exact_predictor(problem, jitter))


class _ExactObjective(Objective):
    guide = staticmethod(guide_terms)

    def _layout(self, pattern: Pattern) -> Layout:
        return exact_layout(pattern, self.restricted, self.field.noise_correlation is not None)

    @torch.no_grad()
    @sharded(False)
    def steering(self, pattern: Pattern, layout: Layout) -> Layout:
        # Without noise, the dense matrix can be singular where the neighbours' are not.
        is_plain = self.field.outputs == 1 and self.field.noise is not None and self.group_codes is None
        if len(pattern.rows) <= _MOST_SELF_STEERED or not is_plain:
            return layout
        ordering = "random" if Description(self.field.kernel, pattern.x).has_many_coordinates else "maxmin"
        plan = Plan.of(Neighborhoods(ordering=ordering, by_site=True, greedy=False), self.field.point_kernel, pattern.x)
        coordinates = plan.coordinates(pattern.x, pattern.data.x.amin(0))
        return plan.layout(coordinates, pattern.labels(), pattern.rows, pattern.rows)


_ExactLikelihood = _ExactObjective  # Its name in the first pickles
