"""The best Gaussian posterior at fixed covariance parameters, by repeating a natural-gradient step."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.methods.em.expectation import LatentGroup
from torchgrf.methods.variational.priors import Guards
from torchgrf.methods.variational.settings import VariationalSettings
from torchgrf.methods.variational.values import Values
from torchgrf.model.field import RandomField
from torchgrf.numerics.anderson import Anderson
from torchgrf.numerics.simd import LANES
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.latent.probes import controlled_variances, white_pair
from torchgrf.solvers.latent.sites import LatentSites, Smoother, conditioning_floor

_MEAN_TOLERANCE, PROBE_TOLERANCE = 1e-6, 1e-3  # Of the solves
_LEAST_CURVATURE = 1e-7  # Times the reciprocal of the latent variance. Heavy tails can have a negative one.
_FIRST_SPREAD = 0.3  # In units.
_MOST_SWEEPS = 300
_PATIENCE, _SOLVER_NOISE = 5, 2e-3  # So many sweeps without progress end at a residual that the solves can explain.
_REACH = 2.0  # Of one step: in the logarithm of a variance, and in standard deviations or units for a mean.


@dataclass(frozen=True)
class Marginals:
    """The posterior of the latent value behind each observation, offset and nugget included."""

    mean: Tensor  # (k,)
    variance: Tensor  # (k,)

    @classmethod
    def first(cls, values: Values) -> "Marginals":
        """Return a guess from the data alone."""
        return cls(values.working + values.offset, (_FIRST_SPREAD * values.unit).square())


class LatentModel:
    """The parts of the problem that do not change with the parameters. With a `mean`, sweeps also fit that."""

    def __init__(
        self, field: RandomField, values: Values, settings: VariationalSettings, mean: LeastSquares | None = None
    ) -> None:
        self.field, self.values, self.settings, self.mean = field, values, settings, mean
        self.sites, self.guards = values.sites(field, settings), Guards(field, values)
        self.basis = values.x[:, :0] if mean is None else mean.basis(values.block(values.y, values.y))
        count = settings.probes_for(len(self.sites.x))
        if settings.probes is None:  # Eight columns cost the same as one.
            count += -(count + 1 + self.basis.shape[1]) % LANES
        self.white = white_pair((settings.seed, 5), self.sites.labels, count)

    @torch.no_grad()
    def floor(self) -> Tensor:
        """Return the `conditioning_floor` `(k,)`, judged by the curvature of the likelihood at its peaks."""
        values = self.values
        curvature = values.expectations(values.working + values.offset, (1e-3 * values.unit).square())[2]
        noise = (
            1 / curvature.clamp_min(1e-2 / values.unit.square()) + self.field.noise_at(values.x) + values.known_noise
        )
        return conditioning_floor(values.by_output(1 / noise), self.sites)

    @torch.no_grad()
    def settle(self, start: Marginals, tolerance: float, jitter: float) -> "Sweep":
        """Sweep until the root mean square change, in posterior standard deviations, is below `tolerance`."""
        prior = Prior(self, jitter)
        guess, anderson, best, stale = start, Anderson(), math.inf, 0
        for _ in range(_MOST_SWEEPS):
            sweep = Sweep(self, prior, guess)
            point, found = (as_array(torch.cat([part.mean, part.variance.log()])) for part in (guess, sweep.marginals))
            stddev = as_array(guess.variance.maximum(sweep.marginals.variance).sqrt())
            weights = np.concatenate([1 / stddev, np.full(len(stddev), 0.5)])
            change = math.sqrt(np.square(weights * (found - point)).sum() / len(stddev))
            best, stale = min(best, change), 0 if change < 0.9 * best else stale + 1
            if change < tolerance or (change < _SOLVER_NOISE and stale >= _PATIENCE):
                return sweep
            del sweep  # Its probes are as large as the next one's.
            reach = _REACH * np.concatenate(
                [np.hypot(as_array(guess.variance.sqrt()), as_array(self.values.unit)), np.ones(len(stddev))]
            )
            step = anderson.step(point, (found - point).clip(-reach, reach), weights).clip(-reach, reach)
            mean, log_variance = torch.from_numpy(point + step).to(start.mean).chunk(2)
            guess = Marginals(mean, log_variance.exp())
        raise NumericalError(
            f"The posterior of the latent field did not settle in {_MOST_SWEEPS} steps. Check that the kernel's "
            "variance, the mean and any offset suit the latent scale, or let fit find them."
        )


class Prior:
    """The distribution of the latent values at the field's present parameters."""

    def __init__(self, model: LatentModel, jitter: float) -> None:
        self.jitter, self.floor = jitter, model.floor()
        self.sites: LatentSites = model.sites.with_floor(self.floor)
        self.process = self.sites.process(model.field.point_kernel, jitter)
        self.shocks = self.process.whiten_transposed(model.white[0])
        self.nugget = model.field.noise_at(model.values.x) + model.values.known_noise


class Sweep:
    """The posterior given the stand-ins that match the likelihood at a `guess`. It moves the model's mean too.

    Attributes:
        stand_ins, own_noise: Their values, less the offset, and their variances `(k,)`.
        latent: The posterior mean `(u, 1)` of the field.
        fitted: The same `(k, 1)` at the observations.
        pull: The derivative `(k,)` of the bound in the mean at each observation.
    """

    replicates = 1

    def __init__(self, model: LatentModel, prior: Prior, guess: Marginals) -> None:
        self.model, self.prior = model, prior
        field, values, sites = model.field, model.values, prior.sites
        _, slope, curvature = values.expectations(guess.mean, guess.variance)
        self.own_noise = 1 / curvature.maximum(_LEAST_CURVATURE / guess.variance.maximum(values.unit.square()))
        self.stand_ins = guess.mean - values.offset + slope * self.own_noise
        self.noise = self.own_noise + prior.nugget
        self.smoother = Smoother(sites, prior.process, self.noise, model.settings.max_solver_iterations)
        level = field.mean_at(values.x, values.covariates)
        residuals = self._solve(self.stand_ins - level, level)
        self.fitted = self._at_observations(self.latent)
        self.pull = (residuals - self.fitted[:, 0]) / self.noise
        share = prior.nugget / self.noise
        variance = share * self.own_noise + (self.own_noise / self.noise).square() * self.field_variance
        level = field.mean_at(values.x, values.covariates) + values.offset
        self.marginals = Marginals(level + self.fitted[:, 0] + prior.nugget * self.pull, variance)

    def _at_observations(self, latent: np.ndarray) -> Tensor:
        return torch.from_numpy(latent[self.prior.sites.site]).to(self.noise.device)

    def _solve(self, residuals: Tensor, level: Tensor) -> Tensor:
        """Find the field's mean and variance, and return what is left of the `residuals` `(k,)` about the new mean."""
        model, smoother, precision = self.model, self.smoother, self.smoother.precision
        both = as_array(torch.column_stack([residuals, model.basis]))
        probes = np.sqrt(precision.diagonal)[:, None] * model.white[1]
        probes += self.prior.shocks
        columns, count = np.concatenate([smoother.weigh(both), probes], axis=1), both.shape[1]
        tolerance = np.where(np.arange(columns.shape[1]) < 1, _MEAN_TOLERANCE, PROBE_TOLERANCE)
        rough = precision.rough_solve(probes)
        del probes
        self._traces = precision.solve_in_place(columns, tolerance)[count:]
        self.latent, self.draws = columns[:, :1].copy(), columns[:, count:]
        variance = controlled_variances(precision.rough_variances(), self.draws, rough)
        self.field_variance = self._at_observations(np.minimum(variance, 1 / precision.diagonal))
        if model.mean is None or count == 1:
            return residuals
        white = torch.from_numpy(smoother.whiten(both[:, 1:], columns[:, 1:count])).to(level)
        pull = (residuals - self._at_observations(self.latent)[:, 0]) / self.noise
        equations = torch.column_stack([white.T @ white, model.basis.T @ pull])
        equations += model.guards.normal_equations(model.basis, level)
        step = model.mean.shift(equations)
        self.latent -= np.einsum("uq,q->u", columns[:, 1:count], as_array(step))[:, None]
        return residuals - model.basis @ step

    def mean_information(self, mean: LeastSquares) -> Tensor:
        """Return the information `(q, q)` in the stand-ins on the coefficients of the `mean`, in its basis."""
        basis, smoother = mean.basis(self.group.data), self.smoother
        columns = as_array(basis)
        latent = smoother.precision.solve(smoother.weigh(columns), PROBE_TOLERANCE)
        white = torch.from_numpy(smoother.whiten(columns, latent)).to(basis)
        return white.T @ white + self.model.guards.normal_equations(basis, self.stand_ins)[:, :-1]

    @cached_property
    def group(self) -> LatentGroup:
        """The stand-ins as Gaussian data."""
        return LatentGroup(self.model.values.block(self.stand_ins, self.own_noise), self.prior.sites, 0)

    def divergence(self) -> tuple[float, float]:
        """Return an estimate of the Kullback-Leibler divergence from the prior, and its standard error."""
        process, nugget = self.prior.process, self.prior.nugget
        log_det, error = self.smoother.precision.log_determinant(self._traces)
        log_det += 2 * np.log(process.stddev).sum()
        by_value = (
            nugget * self.pull.square() + (nugget / self.own_noise).log1p() - self.marginals.variance / self.own_noise
        )
        is_exact = len(self._traces) >= 2 * len(self.latent)
        return float(
            np.square(process.whiten(self.latent)).sum() + log_det + by_value.sum().item()
        ) / 2, 0.0 if is_exact else error / 2
