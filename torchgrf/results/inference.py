"""What a likelihood says after a fit: standard errors, the likelihood's own value, and the mean's uncertainty."""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.errors import warn
from torchgrf.base.roles import role_of
from torchgrf.base.sharding import sharded
from torchgrf.data.observations import CompleteData, Observations
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.layout import negative_log_likelihood
from torchgrf.protocol.least_squares import LeastSquares, invert_normal_equations
from torchgrf.protocol.method import Bound
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.predictor import Predictor
from torchgrf.protocol.reml import Restriction
from torchgrf.protocol.report import Report
from torchgrf.results.standard_errors import (
    ErrorRoot,
    bound_root,
    dense_root,
    mean_root,
    redundant_entries,
    takes_task_root,
    task_root,
    with_mean,
)
from torchgrf.results.uncertainty import plausible_fields
from torchgrf.solvers.prior_draws import MOST_EXACT
from torchgrf.solvers.refined import Refinement
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector
from torchgrf.trainers.relevance import pooled_lengthscales

DRAWS = 400  # Behind the standard errors of a composite likelihood
_MOST_DESIGN = 1 << 25  # Entries of the design of many tasks' means, beyond which their coefficients get no errors.
_FEW_VALUES, _MOST_LATENT_WORK = 500, 10_000  # The second counts values times parameters.
_AMPLE = 100  # Values for each parameter, from which its error adds at most about 1% to an interval


class Inference:
    """For a copy of `field` as it stands. Each result is worked out once, when it is first asked for."""

    def __init__(self, field: RandomField, data: Observations, report: Report, as_fitted: bool) -> None:
        with torch.inference_mode(False):
            self.field = copy.deepcopy(field).double().eval()
        self.data, self.report, self.as_fitted = data, report, as_fitted
        self._roots: dict[tuple[int, int], ErrorRoot] = {}

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _objective(self) -> Objective | None:
        return self.report.method.objective(self.field, self.data)

    @property
    def density(self) -> Objective | None:
        """The method's likelihood, if it has one."""
        return self._objective if self._objective is not None and self._objective.is_density else None

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _bound(self) -> Bound | None:
        return self.report.method.bound(self.field, self.data, self.report.jitter, self.report.details)

    def likelihood_name(self) -> str:
        """Return what `log_likelihood` is, or nothing if there is none."""
        if self.density is None:
            return "" if self._bound is None else "Lower bound on the log-likelihood"
        return "Restricted log-likelihood" if self.density.restricted else "Log-likelihood"

    def _needed(self, what: str) -> Objective:
        if self.density is None:
            keep = "" if what == "AIC" else ", or keep its parameters: condition(posterior.field, x, y, Vecchia())"
            name = type(self.report.method).__name__
            raise ValueError(f"{name} has no {what}. Fit the field again with Exact() or Vecchia(){keep}.")
        return self.density

    @cached_property
    def _mean(self) -> LeastSquares:
        return LeastSquares(self.field, self.data)

    @torch.inference_mode(False)
    @torch.no_grad()
    def error_root(self, draws: int, seed: int) -> ErrorRoot:
        """Return a root of the covariance of the estimates. The arguments are those of `Posterior.standard_errors`."""
        if not self.has_errors():
            raise ValueError(
                f"{type(self.report.method).__name__} has no standard errors. Fit the field again with Exact(), "
                "Vecchia() or Composite()."
            )
        if (draws, seed) not in self._roots:
            self._roots[draws, seed] = self._error_root(draws, seed)
        return self._roots[draws, seed]

    def _error_root(self, draws: int, seed: int) -> ErrorRoot:
        data, mean, jitter = self.data, self._mean, self.report.jitter
        if self._bound is not None:
            return bound_root(self._bound, mean, jitter)
        assert self._objective is not None
        if not self._has_many_tasks():
            return dense_root(self._objective, data, mean, jitter, draws, seed)
        errors = task_root(self._vector, data, mean, jitter)
        if len(data.x) * mean.rank > _MOST_DESIGN:
            return errors
        return with_mean(errors, mean.moments(*self._objective.whiteners(data, jitter))[:, :-1])

    @torch.inference_mode(False)
    @torch.no_grad()
    def errors(self, draws: int, seed: int) -> dict[str, Tensor]:
        """See `Posterior.standard_errors`."""
        return self.error_root(draws, seed).standard_errors()

    @torch.inference_mode(False)
    @torch.no_grad()
    def quick_errors(self, draws: int) -> dict[str, Tensor]:
        """Return those of the `errors` that do not take long."""
        if not self.why_errors_wait():
            return self.errors(draws, 0) if self.has_errors() else {}
        return {} if self._bound is None else mean_root(self._mean, self._bound.mean_information).standard_errors()

    @cached_property
    def _vector(self) -> ParameterVector:
        return ParameterVector(self.field, self._mean.parameters)

    def _has_many_tasks(self) -> bool:
        has_guide = self.density is not None and self.density.guide is not None
        return has_guide and takes_task_root(self.field, self.data, self._vector)

    def has_errors(self) -> bool:
        """Say whether the method has standard errors."""
        return self._objective is not None or self._bound is not None

    def why_errors_wait(self) -> str:
        """Return why a summary leaves out standard errors that the method has, if it does."""
        if self._bound is not None:
            is_slow = len(self._vector) * max(self.data.count, _FEW_VALUES) > _MOST_LATENT_WORK
            return "summary(errors=True) adds the kernel's standard errors, which take longer." if is_slow else ""
        if self._objective is None or self._has_many_tasks():
            return ""
        if len(self._vector) > MOST_FOR_SCORING:
            return f"There are no standard errors for more than {MOST_FOR_SCORING} trained parameters."
        if (self.density is None and self.data.count > MOST_EXACT) or pooled_lengthscales(self.field, self.data):
            return "summary(errors=True) adds standard errors, which take longer than the fit did."
        return ""

    @cached_property
    def _unpooled(self) -> "Inference":
        """The same, with any pooled lengthscales held fixed. Their own prior leaves them little freedom."""
        if not pooled_lengthscales(self.field, self.data):
            return self
        twin = Inference(self.field, self.data, self.report, False)
        for parameter in pooled_lengthscales(twin.field, self.data):
            parameter.requires_grad_(False)
        return twin

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    @sharded(False)
    def has_few_values(self) -> bool:
        """Whether the error of the parameters matters to predictions, and is known."""
        if self.data.count >= _AMPLE * count_parameters(self.field, self.data):
            return False
        own = self._unpooled
        return own.has_errors() and (own._bound is not None or not own.why_errors_wait())

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    @sharded(False)
    def plausible(self) -> list[tuple[RandomField, Predictor]]:
        """Fields whose parameters might as well have been the estimates, each with its predictor."""
        data, report = self.data, self.report
        errors, is_restricted = self._unpooled.error_root(DRAWS, 0), getattr(report.method, "reml", False)
        shortfall = 1.0 if is_restricted else data.count / max(data.count - errors.mean.rank, 1)
        fields = plausible_fields(errors, 16 if data.count <= _FEW_VALUES else 8, shortfall)
        start = None if isinstance(report.details, Refinement) else report.details  # That suits the estimates alone.
        return [(field, report.method.predictor_from(field, data, report.jitter, start)) for field in fields]

    @cached_property
    @torch.no_grad()
    def log_likelihood(self) -> float:
        """See `Posterior.log_likelihood`."""
        if self._bound is not None:
            return self._bound.value
        groups = (loss := self._needed("log-likelihood")).groups(self.data)
        factors = with_jitter(lambda extra: [group.factor(self.field, extra) for group in groups], self.report.jitter)[
            0
        ]
        deviances = [group.deviance(self.field, factor) for group, factor in zip(groups, factors, strict=True)]
        value = negative_log_likelihood(self.field, groups, deviances) + self.field.log_prior()
        if loss.restricted:
            blocks, whiteners = [group.data for group in groups], [factor.whiten for factor in factors]
            moments = self._mean.moments(blocks, whiteners)
            gain = moments[:, -1] @ invert_normal_equations(moments) @ moments[:, -1] / 2  # From the best coefficients
            value = value - gain + Restriction(self._mean, blocks)(blocks, whiteners)
        return -value.item()

    def why_no_aic(self) -> str:
        """Return what makes the AIC meaningless here, if anything does."""
        if not (self.report.converged and self.report.history):
            return "the likelihood has not been maximised. Fit the field until it converges"
        if not self.as_fitted:
            return "the parameters, or which of them are trained, have changed since the fit. Fit the field again"
        if self.field.has_priors():
            return "priors hold the parameters away from the likelihood's maximum. Use cross_validate"
        if any(role_of(self.field, name).may_lose_rank for name, _ in self.field.named_parameters()):
            return "a BasisKernel has no fixed number of free parameters. Use cross_validate"
        return ""

    def aic(self) -> float:
        """See `Posterior.aic`."""
        restricted = self._bound is None and self._needed("AIC").restricted
        if reason := self.why_no_aic():
            raise ValueError(f"The AIC means nothing here: {reason}.")
        count = len(self._vector) + (0 if restricted else self._mean.rank)
        return 2 * (count - redundant_entries(self.field)) - 2 * self.log_likelihood

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _universal(self) -> tuple[Tensor, Tensor, list[tuple[Tensor, Predictor]]]:
        """The coefficients' step to their optimum, their covariance, and each pattern's predictor of the basis."""
        mean, data, bound = self._mean, self.data, self._bound
        loss = None if bound else self._needed("mean_uncertainty")
        mean.refuse_modules("mean_uncertainty=True")
        if not mean.rank and self.field.linear_terms(data.x, data.covariates):
            warn("mean_uncertainty=True adds nothing, since the mean is held fixed. Free it with requires_grad_(True).")
        if bound is not None:  # The mean stays where it is, since the stand-ins would follow it.
            data, moments = bound.stand_ins, pad(bound.mean_information, (0, 1))
        elif loss is not None:
            moments = mean.moments(*loss.whiteners(data, self.report.jitter))
        covariance = invert_normal_equations(moments)
        if mean.redundant or (covariance * moments[:, :-1]).sum() < mean.rank - 0.5:
            raise ValueError(
                "The data do not determine all the mean's coefficients, so its uncertainty has no bound. Drop the "
                "collinear columns, or use a simpler mean."
            )
        if not mean.rank:
            return covariance @ moments[:, -1], covariance, []
        sharing = {"share_mean": self.field.share_mean, "share_noise": self.field.share_noise}
        centered = RandomField(self.field.kernel, "zero", self.field.noise, **sharing)
        centered.raw_group_variance = self.field.raw_group_variance
        centered = copy.deepcopy(centered).requires_grad_(False).eval()
        basis, predictors = mean.basis(CompleteData(data.x, data.y.T, data.covariates, 0.0)).T, []
        for pattern in data.patterns():
            own = data.of_replicates(pattern.replicates[:1].repeat(mean.rank))
            columns = replace(own, y=basis.masked_fill(own.y.isnan(), torch.nan), covariates=None)
            if bound is None:
                predictor = self.report.method.predictor(centered, columns, self.report.jitter)
            else:  # It takes the field's mean off again.
                y = columns.y + self.field.mean_at(data.x, data.covariates)
                predictor = bound.predictor(replace(own, y=y))
            predictors.append((pattern.replicates, predictor))
        return covariance @ moments[:, -1], covariance, predictors

    def mean_uncertainty(self, rows: Observations, joint: bool, together: int) -> tuple[Tensor, Tensor]:
        """Return what universal kriging adds to the means `(r, k)` at some new `rows`, and `Widening.root` for it."""
        x, (step, covariance, predictors) = rows.x, self._universal
        basis = self._mean.basis(CompleteData(x, x[:, :0], rows.covariates, 0.0))
        left = basis.repeat(len(self.data.y) if len(predictors) > 1 else 1, 1, 1)
        for replicates, predictor in predictors:
            # The part of each column that kriging does not already bring along from the data.
            own = basis - predictor.means(rows.predicted_points, joint, together).T
            left[replicates if len(predictors) > 1 else 0] = own
        scale = covariance.diagonal().sqrt()
        values, axes = torch.linalg.eigh(covariance / scale.outer(scale))
        return left @ step, left @ (scale[:, None] * axes * values.clamp_min(0).sqrt())


def count_parameters(field: RandomField, data: Observations) -> int:
    """Return the number of trained parameters of `field`, bar any pooled lengthscales."""
    return len(ParameterVector(field, pooled_lengthscales(field, data)))
