"""The best Gaussian posterior at fixed covariance parameters, by repeating a natural-gradient step."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.methods.em.expectation import LatentGroup
from torchgrf.methods.variational.marginals import Guesses, Marginals
from torchgrf.methods.variational.priors import Guards
from torchgrf.methods.variational.settings import VariationalSettings
from torchgrf.methods.variational.values import Values
from torchgrf.model.field import RandomField
from torchgrf.model.means import ZeroMean
from torchgrf.numerics.anderson import Anderson
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.latent.precision import TOLERANCE
from torchgrf.solvers.latent.probes import controlled_variances, white_pair
from torchgrf.solvers.latent.sites import LatentSites, Smoother, conditioning_floor

_MEAN_TOLERANCE, PROBE_TOLERANCE = 1e-4, 1e-3  # Of the solves
_LEAST_CURVATURE = 1e-7  # Times the reciprocal of the latent variance. Heavy tails can have a negative one.
_MOST_SWEEPS = 300
_PATIENCE, _SOLVER_NOISE = 5, 2e-3  # So many sweeps without progress end at a residual that the solves can explain.


class LatentModel:
    """The parts of the problem that do not change with the parameters. With a `mean`, sweeps also fit that."""

    def __init__(
        self, field: RandomField, values: Values, settings: VariationalSettings, mean: LeastSquares | None = None
    ) -> None:
        self.field, self.values, self.settings, self.mean = field, values, settings, mean
        self.sites, self.guards = values.sites(field, settings), Guards(field, values)
        self.basis = values.x[:, :0] if mean is None else mean.basis(values.block(values.y, values.y))
        self.white = white_pair((settings.seed, 5), self.sites.labels, settings.probes_for(len(self.sites.x)))

    @torch.no_grad()
    def floor(self) -> Tensor:
        """Return the `conditioning_floor` `(k,)`, judged by the curvature of the likelihood at its peaks."""
        values = self.values
        curvature = values.derivatives(values.working + values.offset, (1e-3 * values.unit).square())[1]
        noise = (
            1 / curvature.clamp_min(1e-2 / values.unit.square()) + self.field.noise_at(values.x) + values.known_noise
        )
        signal = values.by_output(marginal_variance(self.field.point_kernel, values.x))
        return conditioning_floor(signal, 1 / values.by_output(1 / noise), self.sites)

    @torch.no_grad()
    def settle(self, start: Marginals, tolerance: float, jitter: float) -> "Sweep":
        """Sweep until the root mean square change, in posterior standard deviations, is below `tolerance`."""
        prior = Prior(self, jitter)
        guesses, best, stale = Guesses(self.values, start), math.inf, 0
        probing = False  # Whether every sweep needs the probes, because the incomplete factor is too poor without.
        for _ in range(_MOST_SWEEPS):
            sweep = Sweep(self, prior, guesses)
            change = guesses.distance(sweep.marginals)
            best, stale = min(best, change), 0 if change < 0.9 * best else stale + 1
            if probing or change < tolerance or stale >= _PATIENCE:
                sweep.probe()
                change = guesses.distance(sweep.marginals)
                if change < 2 * tolerance or (change < _SOLVER_NOISE and stale >= _PATIENCE):
                    return sweep
                if not probing:
                    probing, guesses.anderson, best, stale = True, Anderson(), change, 0
            found = sweep.marginals
            del sweep  # It is as large as the next one.
            guesses.advance(found)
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
        self.nugget = model.field.noise_at(model.values.x) + model.values.known_noise


class Sweep:
    """The posterior given the stand-ins that match the likelihood at the present guess. It moves the model's mean too.

    Attributes:
        stand_ins, own_noise: Their values, less the offset, and their variances `(k,)`.
        latent: The posterior mean `(u, 1)` of the field.
        fitted: The same `(k, 1)` at the observations.
        pull: The derivative `(k,)` of the bound in the mean at each observation.
    """

    replicates = 1

    def __init__(self, model: LatentModel, prior: Prior, guesses: Guesses) -> None:
        self.model, self.prior = model, prior
        field, values, sites = model.field, model.values, prior.sites
        guess, slope, curvature = guesses.guess, guesses.slope, guesses.curvature
        self.own_noise = 1 / curvature.maximum(_LEAST_CURVATURE / guess.variance.maximum(values.unit.square()))
        self.stand_ins = guess.mean - values.offset + slope * self.own_noise
        self.noise = self.own_noise + prior.nugget
        self.smoother = Smoother(sites, prior.process, self.noise, model.settings.max_solver_iterations)
        self._find_mean()
        level = field.mean_at(values.x, values.covariates)
        self.fitted = self._at_observations(self.latent)
        self.pull = (self.stand_ins - level - self.fitted[:, 0]) / self.noise
        self._mean = level + values.offset + self.fitted[:, 0] + prior.nugget * self.pull
        self._rough_variances = self.smoother.precision.rough_variances()
        self._take_variances(guess.correction)

    def _at_observations(self, latent: np.ndarray) -> Tensor:
        return torch.from_numpy(latent[self.prior.sites.site]).to(self.noise.device)

    def _find_mean(self) -> None:
        """Find the field's mean, along with a Newton step in the coefficients of the linear mean."""
        model, smoother = self.model, self.smoother
        level = model.field.mean_at(model.values.x, model.values.covariates)
        residuals = self.stand_ins - level
        both = as_array(torch.column_stack([residuals, model.basis]))
        # An error enters the linear mean only squared, but the gradient of any other as it is.
        is_linear = isinstance(model.field.mean, ZeroMean)
        columns = smoother.precision.solve(smoother.weigh(both), _MEAN_TOLERANCE if is_linear else TOLERANCE)
        self.latent = columns[:, :1].copy()
        if model.mean is None or not model.mean.rank:
            return
        white = torch.from_numpy(smoother.whiten(both, columns)).to(level)
        equations = (white[:, 1:].T @ white).roll(-1, dims=1) + model.guards.normal_equations(model.basis, level)
        self.latent -= np.einsum("uq,q->u", columns[:, 1:], as_array(model.mean.shift(equations)))[:, None]

    def _take_variances(self, correction: Tensor) -> None:
        rough, most = (
            self._at_observations(part) for part in (self._rough_variances, 1 / self.smoother.precision.diagonal)
        )
        self.field_variance = (correction * rough).minimum(most)
        share = self.own_noise / self.noise
        self.marginals = Marginals(
            self._mean, share * self.prior.nugget + share.square() * self.field_variance, correction
        )

    def probe(self) -> None:
        """Make the `draws` `(u, c)` from the posterior, and correct the variances by them."""
        precision = self.smoother.precision
        self.draws = precision.perturbation(*self.model.white)
        rough = precision.rough_solve(self.draws)
        self._traces = precision.solve_in_place(self.draws, PROBE_TOLERANCE)
        variances = controlled_variances(self._rough_variances, self.draws, rough)
        self._take_variances(self._at_observations(variances / self._rough_variances))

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
