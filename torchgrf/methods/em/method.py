"""The `EMVecchia` method."""

import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch

from torchgrf.base.errors import check_count
from torchgrf.base.roles import named_values
from torchgrf.base.unset import warn_if_unset
from torchgrf.data.observations import Observations
from torchgrf.methods.em.curvature import marginal_information
from torchgrf.methods.em.expectation import Expectation, make_groups
from torchgrf.methods.em.loss import EMObjective
from torchgrf.methods.em.settings import FIRST_NEIGHBORS, MOST_NEIGHBORS, EMSettings
from torchgrf.methods.em.steps import ProbeCheck, maximize, standard_errors_moved
from torchgrf.methods.em.trainer import EMTrainer
from torchgrf.model.field import RandomField, check_field, refuse_likelihood
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Method, Predictor, Trainer
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.patterns import KrigingProblem, by_pattern
from torchgrf.solvers.latent.predictor import LatentPredictor
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor
from torchgrf.trainers.parameter_vector import ParameterVector

_FOR_LOSS = 40  # Neighbours


@dataclass(frozen=True, eq=False, repr=False)
class EMVecchia(EMSettings, Method):
    """Vecchia's approximation for the noise-free field alone, fitted by EM from the plain Vecchia estimate.

    See Geoga and Stein, A Scalable Method to Exploit Screening in Gaussian Process Models with Noise.

    Args:
        neighbors: The number of neighbours of each distinct site. Too few bias the estimate of a smooth field. So if
            `None`, `fit` starts with 15 and doubles them, up to 60, for as long as that would move the estimate.
        probes: The number S of Rademacher vectors in the trace estimate. They stay fixed for the fit.
        symmetrize: Whether to use the paper's form (6), which has the lower variance, rather than (7).
        accelerate: `False` takes plain M steps throughout, which reach the same estimate far more slowly.
        max_iterations: The most steps that `fit` takes; the plain fit counts as one.
        tolerance: `fit` has converged when the marginal likelihood promises less than this per observed value.
        max_solver_iterations: The most conjugate gradient iterations in one solve.
        most_neighbors: The limit of that doubling, which it also switches on for a given number of `neighbors`.
        step_tolerance: The rule of the paper's own code: take plain M steps, and stop once one moves the vector of
            parameters by less than this, in their own units. That is well short of the optimum.
        seed: Decides the probes too. For it, `ordering`, `neighbor_sets`, `prediction_neighbors`, `by_site` and
            `compiled`, see `Vecchia`.
    """

    former_settings: ClassVar = {"most_neighbors": None}
    resolved_defaults: ClassVar = {"neighbors": FIRST_NEIGHBORS, "most_neighbors": MOST_NEIGHBORS}

    def loss(
        self, field: RandomField, x: Any, *, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> Objective:
        """The negative log-likelihood of `field` as a module, for your own training loop: `loss(y).backward()`.

        Each call is an E step. The value and the gradient are estimates from the probes, which stay fixed. If
        `neighbors` was left to the method, there are 40. The arguments are those of `Vecchia.loss`.
        """
        neighbors = (
            self.neighbors if self.most_neighbors is None else min(max(_FOR_LOSS, self.neighbors), self.most_neighbors)
        )
        return EMObjective(
            replace(self, neighbors=neighbors, most_neighbors=None), field, x, covariates, noise_variance, task
        )

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        self._check(field, data)
        return EMTrainer(field, data, self)

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        def build(problem: KrigingProblem) -> Predictor:
            if self.holds_all(self.neighbors_to_predict(), problem.kernel, problem.x, problem.rows):
                return VecchiaPredictor(problem, self, jitter)  # It is then exact.
            return LatentPredictor(problem, self, jitter, self.probes, self.max_solver_iterations)

        self._check(field, data)
        return by_pattern(field, data, build, self.groups_rows())

    def density(self, field: RandomField, data: Observations) -> Objective:
        # Its own likelihood is only estimated from the probes.
        return VecchiaObjective(
            replace(self, neighbors=max(self.neighbors, 30), most_neighbors=None), field, **data.design()
        )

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
        """The paper's diagnostic: repeat one M step from the fitted `field` with `extra` probes added.

        The data are those given to `fit`, and `extra` is three times `probes` if `None`. The field is not changed.
        """
        check_field(field)
        refuse_likelihood(field, "EMVecchia")
        extra = 3 * self.probes if extra is None else extra
        check_count("extra", extra, 1)
        with torch.inference_mode(False), torch.enable_grad():
            data = Observations.read(x, y, covariates, noise_variance, field, task).snapshot()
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
        start, information = vector.get(), marginal_information(field, first.parts, jitter, vector)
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
