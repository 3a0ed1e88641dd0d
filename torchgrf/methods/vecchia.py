"""The `Vecchia` method."""

from dataclasses import dataclass, replace
from typing import Any

from torchgrf.base.sharding import rank_count
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Minibatches
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import Predictor
from torchgrf.solvers.grouped import with_groups
from torchgrf.solvers.inducing.choice import automatic_settings, build_predictor
from torchgrf.solvers.inducing.layout import NO_INDUCING_BATCHES
from torchgrf.solvers.inducing.loss import InducingObjective
from torchgrf.solvers.refined import RefinedPredictor, Refinement
from torchgrf.solvers.vecchia.accuracy import Probes, distance
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.solvers.vecchia.plan import neighbor_bytes
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.solvers.vecchia.settings import VecchiaSettings
from torchgrf.trainers.maximum_likelihood import FullLikelihood


@dataclass(frozen=True, eq=False, repr=False)
class Vecchia(VecchiaSettings, FullLikelihood):
    r"""Vecchia's approximation for large data, in which each value depends on a few nearby values only.

    A joint density is a product of conditional densities, each of one value given all the earlier ones. This method
    keeps only the set $N(i)$ of the $m$ nearest earlier values in each:

    $$
    p(y) \approx \prod_{i=1}^{n} p\big(y_i \mid y_{N(i)}\big).
    $$

    The result is a valid Gaussian density that takes $O(n m^3)$ time and $O(n m)$ memory. Nearness is measured in the
    kernel's own metric. See Vecchia, *Estimation and Model Identification for Continuous Spatial Processes*.

    Neighbours miss the broad shape of a field that is smooth, noisy or unevenly sampled. A few inducing points can
    carry that shape. The covariance is then split as $K = L L^\top + R$, where $k$ inducing points give the
    $n \times k$ matrix $L$, and the neighbours approximate only the remainder $R$ and the noise. This adds $O(n k^2)$
    time. See Gyger, Furrer and Sigrist, *Vecchia-Inducing-Points Full-Scale Approximations for Gaussian Processes*.

    For a training loop of your own, `loss(field, x)` builds the negative logarithm of this density as a module. It
    takes the same arguments as `Exact.loss`. You can use that module in these ways:

    - `loss(y)` is the negative log-likelihood, summed over all values, less the log density of any priors.
    - `loss(y, terms=rows)` is an unbiased estimate of it from a minibatch of rows. `y` is still given whole.
    - `loss(y, x=features)` keeps the sets of neighbours, and differentiates through new coordinates, such as the output
      of a network.
    - `loss.refresh()` finds the neighbours again if the kernel's metric has changed, as it does when each column has a
      lengthscale of its own.

    With several outputs, the `terms` of the loss, `ordering` and `neighbor_sets` name sites, each with all its outputs.

    Args:
        neighbors: The number m of earlier values that each value conditions on. From n - 1 upwards the likelihood is
            exact, and 0 treats the values as independent.
        inducing: The inducing points. Give a count k, to have them chosen among the data; or their locations, `(k, d)`;
            or `"auto"`, which measures how many are needed. With inducing points the loss is not a sum of terms, and so
            it has no minibatches.
        exact_means: Whether to predict the means of exact kriging, which conjugate gradients find in O(n^2) time and
            linear memory. The variances are narrowed to match exact ones at a few points. If `None`, `inducing="auto"`
            turns it on for up to about 100,000 values that are far from exact, but for several outputs only in sums.
        merge_repeats: Whether the values at one place count as one neighbour, which loses nothing. If `None`, they do
            unless `inducing` is 0 or `neighbor_sets` is given.
        ordering: The order of the values. With `"maxmin"`, each point is the one farthest from all earlier ones. It may
            also be `"random"`, `"given"` for the order of the rows, or a permutation of the rows, `(n,)`.
        neighbor_sets: Your own sets of neighbours, which take the place of `neighbors` and `ordering` in the
            likelihood. Give row numbers, `(n, m)` and padded with -1, or a list for each row. They must not form a
            cycle.
        prediction_neighbors: The number of neighbours of a new point. If `None`, it is twice `neighbors`.
        by_site: With several outputs, whether a neighbour is a site with all its outputs, or a single value of any
            output. Whole sites cost time that is cubic in the number of outputs. If `None`, a neighbour is a site for
            up to three outputs, and also for a separable kernel on data without gaps, where the cost is linear.
        outputs_alike: Whether to treat outputs in one way, whatever their number and order. Two or three are then
            treated as more are, which without gaps gives the same likelihood several times as fast, and ties between
            tasks are broken by their data rather than their numbers. With no method, `fit` sets it where it helps.
        greedy: Whether a value takes, from some nearby candidates, the neighbours that say most about it. Each part of
            a sum of kernels offers candidates in its own metric. It matters only for sums whose parts disagree on what
            is near, and for more than three columns, where it also puts inducing points at the centres of clusters.
            If `False`, the neighbours are the nearest by the shortest lengthscales.
        reml: Whether to maximise the restricted likelihood (REML), which is the density of what the linear mean cannot
            explain. It corrects the tendency to underestimate the variance and the lengthscale.
        seed: The seed of the random ordering, which also breaks ties in distance.
        compiled: Whether to use compiled code on the CPU. `False` forces the PyTorch path, which is
            slower but has second derivatives.
        max_iterations: The largest number of optimiser steps that a fit takes.
        tolerance: A fit has converged when a step promises to gain less log-likelihood than this per observed value.

    Examples:
        >>> x = torch.rand(100, 2)
        >>> y = torch.sin(6 * x[:, 0]) + 0.1 * torch.randn(100)
        >>> field = grf.RandomField(grf.Matern())
        >>> posterior = grf.fit(field, x, y, grf.Vecchia(neighbors=20))
        >>> posterior.predict(torch.rand(5, 2)).mean.shape
        torch.Size([5])

        In your own loop, `terms` gives an unbiased estimate of the loss from a minibatch of rows.

        >>> loss = grf.Vecchia(neighbors=20).loss(field, x)
        >>> loss(y, terms=torch.randperm(100)[:25]).backward()
    """

    to_save_memory = "Lower neighbors, fit fewer rows, or divide the rows among several machines with sharded=True."

    def __post_init__(self) -> None:
        VecchiaSettings.__post_init__(self)
        FullLikelihood.__post_init__(self)

    def _loss(self, field: RandomField, x: Any, covariates: Any, noise_variance: Any, **labels: Any) -> Objective:
        kind = InducingObjective if self.may_induce() or self.merges() else VecchiaObjective
        return kind(self, field, x, covariates=covariates, noise_variance=noise_variance, **labels)

    def working_bytes(self, field: RandomField, data: Observations) -> float:
        if self.neighbor_sets is None and self.neighbors >= len(data.sites) - 1:  # The algebra is dense.
            return 0.0
        return neighbor_bytes(self, field, data) / rank_count()

    def has_minibatches(self) -> bool:
        return not self.reml and (self.is_automatic() or not self.may_induce())

    def minibatch_trainer(self, field: RandomField, data: Observations, batch_size: int, seed: int) -> Minibatches:
        if self.may_induce() and not self.is_automatic():  # That one trains without points, and predicts with them.
            raise ValueError(NO_INDUCING_BATCHES)
        return super().minibatch_trainer(field, data, batch_size, seed)

    def resolved(self, field: RandomField, data: Observations) -> "Vecchia":
        return replace(self, **automatic_settings(self, field, data)) if self.is_automatic() else self

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return self.predictor_from(field, data, jitter, None)

    def predictor_from(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Predictor:
        method = self.resolved(field, data)
        if data.groups is not None:
            return with_groups(method, field, data, jitter)
        return build_predictor(method, field, data, jitter, details if isinstance(details, Refinement) else None)

    def accuracy(self, predictor: Predictor, thorough: bool) -> dict[str, Any]:
        found, fullest, share = {}, predictor.fullest(), 1.0
        if isinstance(predictor, RefinedPredictor):
            found["details"] = replace(predictor.refinement, weights=predictor.refinement.weights.cpu())
        if isinstance(fullest, RefinedPredictor):
            share, fullest = fullest.share_left, fullest.rest
        elif not thorough:
            return {}
        if not isinstance(fullest, VecchiaPredictor) or fullest.sees_all:
            return {"approximation_error": 0.0}
        return found | {"approximation_error": share * distance(*Probes(fullest).variances())}

    @property
    def to_come_closer(self) -> str:  # type: ignore[override]
        if not self.may_induce() and self.prediction_neighbors is None:
            return 'Use Vecchia(inducing="auto"), which adds inducing points as needed.'
        if self.exact_means:
            return "Raise inducing or neighbors in Vecchia(), or use Exact() for up to a few thousand sites."
        return "Raise inducing or prediction_neighbors in Vecchia(), or give it exact_means=True, which is slower."
