"""The `VariationalVecchia` method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from torchgrf.base.sharding import rank_count
from torchgrf.data.observations import Observations
from torchgrf.methods.latent import latent_predictor
from torchgrf.methods.variational.bound import curvature, negative_bound
from torchgrf.methods.variational.loss import VariationalMinibatches, VariationalObjective
from torchgrf.methods.variational.marginals import Marginals
from torchgrf.methods.variational.prediction import Settled, has_choice
from torchgrf.methods.variational.smoothing import LatentModel, Sweep
from torchgrf.methods.variational.trainer import VariationalTrainer
from torchgrf.methods.variational.values import Values, VariationalSettings
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Bound, Method, Minibatches
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import Predictor
from torchgrf.solvers.latent.predictor import LatentPredictor
from torchgrf.solvers.refined import RefinedPredictor
from torchgrf.solvers.vecchia.plan import Plan, neighbor_bytes
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor

_LEFT_IN_STAND_INS = 0.25  # The share of the distance from exact that exact means cannot remove.


@dataclass(frozen=True, eq=False, repr=False)
class VariationalVecchia(VariationalSettings, Method):
    r"""The method for classes, counts and outliers, which approximates the posterior by a normal distribution.

    With a likelihood that is not Gaussian, the posterior of the latent field $f$ has no closed form. This method finds
    the normal distribution $q$, and the parameters, that maximise the evidence lower bound

    $$
    \mathbb{E}_q\big[\log p(y \mid f)\big] - \operatorname{KL}\big(q(f) \,\Vert\, p(f)\big) \le \log p(y),
    $$

    where the prior $p(f)$ is the approximation of `Vecchia`. Time and memory are linear in the number of values. `fit`
    chooses this method for any such likelihood, and the other methods refuse one. See Khan and Lin,
    *Conjugate-Computation Variational Inference*.

    Args:
        neighbors: The number of neighbours of each distinct site.
        inducing: A count k, locations `(k, d)` or `"auto"`, as in `Vecchia`. Every site has these points among its
            neighbours, so the time grows with the cube of `neighbors` plus k. `"auto"` takes at most 64.
        exact_means: Whether to predict the latent means with the exact covariance, as in `Vecchia`.
        probes: The number of random vectors from which variances and gradients are estimated, which is at least 4. They
            stay fixed, so results repeat, and four times as many halve their error. If `None`, it ranges from 16 for
            large data to 512 for small data, and up to 256 sites nothing is random.
        max_iterations: The largest number of optimiser steps that a fit takes.
        tolerance: A fit has converged when a step promises to raise the bound by less than this per observed value,
            counting at most 50,000 values. It has also converged when the gain is far below the probes' error.
        max_solver_iterations: The largest number of conjugate gradient iterations in one solve.
        ordering: The order of the sites, as in `Vecchia`. It is `"maxmin"`, `"random"`, `"given"` or a permutation of
            the rows, `(n,)`.
        neighbor_sets: Your own sets of neighbours, as row numbers `(n, m)` padded with -1, as in `Vecchia`.
        prediction_neighbors: The number of neighbours of a new point. If `None`, it is twice `neighbors`.
        by_site: With several outputs, whether a neighbour is a site with all its outputs or a single value, as in
            `Vecchia`.
        greedy: Whether neighbours are chosen by what they say rather than by distance alone, as in `Vecchia`.
        seed: The seed of the probes and of the random ordering, which also breaks ties in distance.
        compiled: Whether to use compiled code for the kernels that have it. `False` forces the slower PyTorch path.

    Examples:
        >>> x = torch.linspace(0, 1, 60)
        >>> counts = torch.poisson(torch.exp(2 + torch.sin(6 * x)))
        >>> field = grf.RandomField(grf.Matern(), likelihood="poisson")
        >>> posterior = grf.fit(field, x, counts, grf.VariationalVecchia(neighbors=10))
        >>> busy, quiet = posterior.predict([0.25, 0.75], noise=True).mean  # expected counts
        >>> bool(busy > 10 > quiet)
        True
    """

    takes_any_likelihood: ClassVar[bool] = True
    takes_groups: ClassVar[bool] = True

    to_save_memory = "Lower neighbors or probes, or fit fewer rows."

    def loss(
        self,
        field: RandomField,
        x: Any,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
    ) -> Objective:
        """Build the negative of the evidence lower bound as a module, for a training loop of your own.

        Use the module as that of `Vecchia`: `loss(y)`, `loss(y, x=features)`, `loss(y, terms=rows)` and
        `loss.refresh()`. A call without `terms` finds the best normal posterior again, starting from the last one.
        Calls with `terms` do so only once for every n rows that they are given, and their gradients are approximate.
        There are no second derivatives.

        Args:
            field: The model, whose parameters become those of the module. With a categorical likelihood, the first call
                sizes the intercepts.
            x: The locations, `(n, d)`, or `(n,)` in one dimension.
            covariates: Explanatory variables, `(n, q)` or `(n,)`, which add a linear term to the mean.
            noise_variance: Known variances, which are added to the latent values, as in `fit`.
            task: For data in long format, the output of each row, `(n,)`, as in `fit`.
            offset: A known term that is added to the latent value, as in `fit`.
            trials: The number of trials behind each value of a binomial likelihood, as in `fit`.
            groups: The labels of each row's groups, as in `fit`. The loss then has no minibatches.

        Returns:
            A module that you call with the values `y`. It gives a scalar, which is summed over all values, less the log
                density of any priors.

        Examples:
            >>> x = torch.linspace(0, 1, 60)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), likelihood="bernoulli")
            >>> loss = grf.VariationalVecchia(neighbors=10).loss(field, x)
            >>> loss(torch.sin(6 * x) > 0).backward()
        """
        extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
        return VariationalObjective(self.without_automatic_points(), field, x, task=task, groups=groups, **extras)

    def trainer(self, field: RandomField, data: Observations) -> VariationalTrainer:
        self._check(field, data)
        return VariationalTrainer(field, data, self)

    def minibatch_trainer(self, field: RandomField, data: Observations, batch_size: int, seed: int) -> Minibatches:
        return VariationalMinibatches(self.without_automatic_points().trainer(field, data), batch_size, seed)

    def working_bytes(self, field: RandomField, data: Observations) -> float:
        points = self.inducing if isinstance(self.inducing, int) else len(self.inducing) * (not self.is_automatic())
        wider = replace(self, neighbors=self.neighbors + points)
        return 4 * neighbor_bytes(wider, field, data) + 64 * self.probes_for(len(data.x)) / rank_count()

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return self.predictor_from(field, data, jitter, None)

    def predictor_from(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Predictor:
        if not data.count:  # Simulation
            return latent_predictor(self, field, data, jitter, partial(VecchiaPredictor, jitter=jitter))
        return Settled(self._settled(field, data, jitter, details)).predictor()

    def resolved(self, field: RandomField, data: Observations) -> "VariationalVecchia":
        if not self.is_automatic():
            return self
        if not has_choice(Plan.of(self, field.point_kernel, data.x), data):
            return replace(self, inducing=0)
        return replace(self, **Settled(self._settled(field, data, 0.0, None)).automatic_settings())

    def accuracy(self, predictor: Predictor, thorough: bool) -> dict[str, Any]:
        fullest, share = predictor.fullest(), 1.0
        if isinstance(fullest, RefinedPredictor):
            share, fullest = max(fullest.share_left, _LEFT_IN_STAND_INS), fullest.rest
        if not isinstance(fullest, LatentPredictor):
            return {"sampling_error": 0.0, "approximation_error": 0.0 if thorough else None}
        distance = share * fullest.distance() if thorough else None
        return {"sampling_error": fullest.sampling_error(), "approximation_error": distance}

    @property
    def to_come_closer(self) -> str:  # type: ignore[override]
        if self.exact_means:
            return "Raise inducing or neighbors in VariationalVecchia()."
        return "Raise inducing or neighbors in VariationalVecchia(), or give it exact_means=True, which is slower."

    def bound(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Bound:
        sweep = self._settled(field, data, jitter, details)
        settled, of_mean = Settled(sweep), sweep.mean_information(LeastSquares(field, data))
        of_others = partial(curvature, sweep.model, sweep.marginals, jitter)
        return Bound(-negative_bound(sweep)[0], of_mean, settled.stand_ins, of_others, settled.predictor)

    def _settled(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Sweep:
        """Return the best posterior, starting from that of the fit if its `details` hold one."""
        self._check(field, data)
        values = Values.of(field, data)
        model = LatentModel(field, values, self)
        is_known = isinstance(details, Marginals) and len(details.mean) == data.count
        start = details.to(data.x.device) if is_known else Marginals.first(values)
        return with_jitter(lambda extra: model.settle(start, model.settled_at(), extra), jitter)[0]

    def _check(self, field: RandomField, data: Observations) -> None:
        self.check_rows(len(data.sites))
        if field.likelihood is None and field.noise is None and data.noise_variance is None:
            raise ValueError(
                "VariationalVecchia needs noise or another likelihood. For a field with neither, use Vecchia()."
            )
