"""The `EMVecchia` method."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch

from torchgrf.base.errors import check_count
from torchgrf.base.parameters import warn_if_unset
from torchgrf.base.roles import named_values
from torchgrf.base.sharding import rank_count
from torchgrf.data.observations import Observations
from torchgrf.methods.em.expectation import (
    FIRST_NEIGHBORS,
    MOST_NEIGHBORS,
    EMObjective,
    EMSettings,
    Expectation,
    make_groups,
)
from torchgrf.methods.em.trainer import EMTrainer, ProbeCheck, maximize, standard_errors_moved
from torchgrf.methods.latent import latent_predictor, marginal_information
from torchgrf.model.field import RandomField, check_field, refuse_likelihood
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Method, Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import Predictor
from torchgrf.solvers.latent.predictor import LatentPredictor
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.solvers.vecchia.plan import neighbor_bytes
from torchgrf.trainers.parameter_vector import ParameterVector

_FOR_LOSS = 40  # Neighbours


@dataclass(frozen=True, eq=False, repr=False)
class EMVecchia(EMSettings, Method):
    r"""Vecchia's approximation applied to the noise-free field alone, with the noise kept exact.

    Noise weakens the approximation of `Vecchia`, because a few noisy neighbours no longer say all that there is to
    know. This method approximates only the density of the noise-free values $f$, with the sets $N(i)$ of nearest
    earlier sites:

    $$
    p(y) \approx \int p(y \mid f) \prod_i p\big(f_i \mid f_{N(i)}\big)\, df.
    $$

    It maximises that by expectation-maximisation (EM), starting from the plain `Vecchia` fit. The E step finds the
    posterior of $f$ by conjugate gradients, and estimates a trace from random probe vectors, as `hutchinson` does. The
    M step then updates the parameters. The field needs noise, or a positive `noise_variance` for every value.

    The report's history holds the negative log-likelihood as estimated from the probes, so it can rise slightly from
    one step to the next. See Geoga and Stein, *A Scalable Method to Exploit Screening in Gaussian Process Models with
    Noise*.

    Args:
        neighbors: The number of neighbours of each distinct site. Repeated sites share one noise-free value. Too few
            neighbours bias the estimate of a smooth field. So if `None`, `fit` starts with 15, and doubles them for as
            long as that would move the estimate, up to `most_neighbors`. `condition` uses the starting number.
        probes: The number of vectors of random signs in the estimate of the trace. They stay fixed for the whole fit,
            and replicates share them. `check_probes` tells you whether there are enough.
        most_neighbors: The limit of the doubling of neighbours. If `None`, it is 60 when `neighbors` is `None` too, and
            otherwise there is no doubling.
        symmetrize: Whether to use the symmetric form of the trace estimate, which has the lower variance.
        accelerate: Whether later steps work on the likelihood itself. `False` takes plain M steps throughout, which
            reach the same estimate far more slowly.
        max_iterations: The largest number of steps that a fit takes. The plain Vecchia fit counts as one.
        tolerance: A fit has converged when a step promises to gain less log-likelihood than this per observed value.
        step_tolerance: If given, the fit takes plain M steps, and stops once a step moves the vector of parameters by
            less than this, in their own units. That is the rule of the paper's own code, and it stops well short of the
            optimum.
        max_solver_iterations: The largest number of conjugate gradient iterations in one solve.
        ordering: The order of the sites, as in `Vecchia`. Keep `"maxmin"` if you can, because the solver is slow under
            other orders, and can fail on large data. In your own order, a repeated site is its first row.
        neighbor_sets: Your own sets of neighbours, as row numbers `(n, m)` padded with -1, as in `Vecchia`.
        prediction_neighbors: The number of neighbours of a new point. If `None`, it is twice `neighbors`.
        by_site: With several outputs, whether a neighbour is a site with all its outputs or a single value, as in
            `Vecchia`.
        greedy: Whether neighbours are chosen by what they say rather than by distance alone, as in `Vecchia`.
        seed: The seed of the probes and of the random ordering, which also breaks ties in distance.
        compiled: Whether to use compiled code for the kernels that have it. `False` forces the slower PyTorch path.

    Examples:
        >>> x = torch.linspace(0, 1, 60)
        >>> y = torch.sin(6 * x) + 0.5 * torch.randn(60)
        >>> posterior = grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, grf.EMVecchia(neighbors=10))
        >>> posterior.predict([0.25, 0.75]).mean.sign()
        tensor([ 1., -1.], dtype=torch.float64)
    """

    former_settings: ClassVar = {"most_neighbors": None}
    resolved_defaults: ClassVar = {"neighbors": FIRST_NEIGHBORS, "most_neighbors": MOST_NEIGHBORS}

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

        Each call does an E step. The value and the gradient are estimates from the probes, which stay fixed. There are
        no minibatches and no second derivatives. If `neighbors` was left as `None`, the loss takes 40.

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
            >>> x = torch.linspace(0, 1, 60)
            >>> field = grf.RandomField(grf.Matern(0.5, lengthscale=0.3, variance=1.0), noise=grf.Nugget(0.25))
            >>> loss = grf.EMVecchia(neighbors=10).loss(field, x)
            >>> loss(torch.sin(6 * x)).backward()
        """
        self.check_groups(groups)
        neighbors = (
            self.neighbors if self.most_neighbors is None else min(max(_FOR_LOSS, self.neighbors), self.most_neighbors)
        )
        settings = replace(self, neighbors=neighbors, most_neighbors=None)
        return EMObjective(settings, field, x, covariates=covariates, noise_variance=noise_variance, task=task)

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        self._check(field, data)
        return EMTrainer(field, data, self)

    def working_bytes(self, field: RandomField, data: Observations) -> float:
        return 2 * neighbor_bytes(self, field, data) + 32 * self.probes / rank_count()

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        self._check(field, data)
        build = partial(LatentPredictor, jitter=jitter, probes=self.probes, max_iterations=self.max_solver_iterations)
        return latent_predictor(self, field, data, jitter, build)

    def objective(self, field: RandomField, data: Observations) -> Objective:
        # Its own likelihood is only estimated from the probes.
        settings = replace(self, neighbors=max(self.neighbors, 30), most_neighbors=None)
        return VecchiaObjective(settings, field, **data.design())

    def check_probes(
        self,
        field: RandomField,
        x: Any,
        y: Any,
        *,
        extra: int | None = None,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
    ) -> ProbeCheck:
        """Check whether more random probes would change a fit.

        It takes one M step from the fitted field with the method's probes, takes it again with more of them, and
        compares the two. The field is not changed.

        Args:
            field: The fitted model.
            x: The locations that were given to `fit`, `(n, d)`.
            y: The values that were given to `fit`.
            extra: The number of probes to add. If `None`, it is three times `probes`.
            covariates: The covariates that were given to `fit`, if any.
            noise_variance: The known error variances that were given to `fit`, if any.
            task: The output of each row, if the data are in long format.

        Returns:
            A `ProbeCheck`. If its `shift` is below about 0.5, more probes gain nothing.

        Examples:
            >>> x = torch.linspace(0, 1, 60)
            >>> y = torch.sin(6 * x) + 0.5 * torch.randn(60)
            >>> field, method = grf.RandomField(grf.Matern(0.5)), grf.EMVecchia(neighbors=10)
            >>> posterior = grf.fit(field, x, y, method)
            >>> check = method.check_probes(field, x, y)
            >>> check.probes, check.shift < 0.5
            ((72, 288), True)
        """
        check_field(field)
        refuse_likelihood(field, "EMVecchia")
        extra = 3 * self.probes if extra is None else extra
        check_count("extra", extra, 1)
        with torch.inference_mode(False), torch.enable_grad():
            data = Observations.read(x, y, field, task, covariates=covariates, noise_variance=noise_variance).snapshot()
            field = copy.deepcopy(field).double().eval()
            self._check(field, data)
            data.bind(field)
            warn_if_unset(field)
            return self._compare(field, data, replace(self, probes=self.probes + extra))

    def _compare(self, field: RandomField, data: Observations, more: EMSettings) -> ProbeCheck:
        mean = LeastSquares(field, data)
        vector = ParameterVector(field, excluded=mean.parameters)
        if not len(vector):
            raise ValueError("Every covariance parameter of the field is fixed, so the probes can move nothing.")
        groups = make_groups(self, data, VecchiaObjective(self, field, **data.design()))
        first, jitter = with_jitter(lambda jitter: Expectation(field, groups, mean, self, jitter))
        start, information = vector.get(), marginal_information(first.parts, jitter, vector)
        gradients, estimates = [], []
        for expectation in (first, Expectation(field, groups, mean, more, jitter)):
            gradients.append(vector.gradient(expectation()))
            maximize(expectation, vector, self.tolerance * data.count)
            estimates.append({name: value for name, value, _ in named_values(field) if name in vector.names})
            vector.set(start)
        before, after = estimates
        change = max(
            float((after[name] - value).norm() / value.norm().clamp_min(1e-300)) for name, value in before.items()
        )
        shift = standard_errors_moved(vector, information, *gradients)
        return ProbeCheck((self.probes, more.probes), before, after, change, shift)

    def _check(self, field: RandomField, data: Observations) -> None:
        observed = ~data.y.isnan()
        if not observed.any():  # Simulation, which needs neither noise nor the data's ordering.
            return
        self.check_rows(len(data.sites))
        if field.noise is None and (data.noise_variance is None or ((data.noise_variance == 0) & observed).any()):
            raise ValueError(
                "EMVecchia separates a field from its noise, but this field has noise=None and not every value has a "
                "positive noise_variance. Without noise, use Vecchia(), which then needs no such remedy."
            )
