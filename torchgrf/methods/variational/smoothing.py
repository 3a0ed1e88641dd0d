"""The best Gaussian posterior at fixed covariance parameters, by repeating a natural-gradient step."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.methods.variational.marginals import Anderson, Guesses, Marginals
from torchgrf.methods.variational.priors import Guards
from torchgrf.methods.variational.values import Values, VariationalSettings
from torchgrf.model.field import RandomField
from torchgrf.model.means import ZeroMean
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.latent.engine import LatentMoments, StandIns
from torchgrf.solvers.latent.precision import TOLERANCE
from torchgrf.solvers.latent.probes import controlled_variances, white_pair
from torchgrf.solvers.latent.sites import LatentSites, conditioning_floor

_MEAN_TOLERANCE, PROBE_TOLERANCE = 1e-4, 1e-3  # Of the solves
_LEAST_CURVATURE = 1e-7  # Times the reciprocal of the latent variance. Heavy tails can have a negative one.
_MOST_SWEEPS = 300
_SETTLED, _SETTLED_EXACTLY, _FEW = 2e-3, 1e-6, 500  # The second is for up to so few values.
_PATIENCE, _SOLVER_NOISE = 5, 2e-3  # So many sweeps without progress end at a residual that the solves can explain.


class LatentModel:
    """The parts of the problem that do not change with the parameters. With a `mean`, sweeps also fit that."""

    def __init__(
        self,
        field: RandomField,
        values: Values,
        settings: VariationalSettings,
        mean: LeastSquares | None = None,
        sites: LatentSites | None = None,
    ) -> None:
        self.field, self.values, self.settings, self.mean = field, values, settings, mean
        self.sites, self.guards = sites or values.sites(field, settings), Guards(field, values)
        self.basis = values.x[:, :0] if mean is None else mean.basis(values.block(values.y, values.y))
        labels = self.sites.white_labels(as_array(values.y))
        self.white = white_pair((settings.seed, 5), labels, settings.probes_for(max(map(len, labels))))

    def settled_at(self) -> float:
        """Return the `tolerance` of `settle` for a posterior that is to be used."""
        return _SETTLED if len(self.values.y) > _FEW else _SETTLED_EXACTLY

    @torch.no_grad()
    def floor(self) -> Tensor:
        """Return the `conditioning_floor` `(k,)`, judged by the curvature of the likelihood at its peaks."""
        values = self.values
        curvature = values.derivatives(values.working + values.offset, (1e-3 * values.unit).square())[1]
        own_noise = 1 / curvature.clamp_min(1e-2 / values.unit.square())
        noise = own_noise + self.field.noise_at(values.x) + values.known_noise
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
                sweep.correct_variances()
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
        self.process = self.sites.prior(model.field, jitter)
        self.nugget = model.field.noise_at(model.values.x) + model.values.known_noise


class Sweep(LatentMoments):
    """The posterior given the stand-ins that match the likelihood at the present guess. It moves the model's mean too.

    Attributes:
        pseudo_values: The stand-ins `(k,)`, less the offset.
        own_noise: The variances `(k,)` that the likelihood gives them, beyond any nugget.
        pull: The derivative `(k,)` of the bound in the mean at each observation.
    """

    def __init__(self, model: LatentModel, prior: Prior, guesses: Guesses) -> None:
        field, values, guess = model.field, model.values, guesses.guess
        self.model, self.prior = model, prior
        self.own_noise = 1 / guesses.curvature.maximum(_LEAST_CURVATURE / guess.variance.maximum(values.unit.square()))
        self.pseudo_values = guess.mean - values.offset + guesses.slope * self.own_noise
        stand_ins = StandIns(values.block(self.pseudo_values, self.own_noise), prior.sites)
        super().__init__(field, stand_ins, prior.process, model.settings.max_solver_iterations)
        # An error enters the linear mean only squared, but the gradient of any other as it is.
        self.find_means(model.basis, _MEAN_TOLERANCE if isinstance(field.mean, ZeroMean) else TOLERANCE)
        self.settle(self._move_mean())
        level = field.mean_at(values.x, values.covariates) + self.fitted[:, 0]
        self.pull = (self.pseudo_values - level) / (self.own_noise + prior.nugget)
        self._mean = level + values.offset + prior.nugget * self.pull
        self._rough_variances = self.sites.at_observations(self.precision.rough_variances())
        self._take_variances(guess.correction)

    def _move_mean(self) -> Tensor:
        """Take a Newton step `(q,)` in the coefficients of the linear mean, and return it."""
        model = self.model
        if model.mean is None or not model.mean.rank:
            return model.basis.new_zeros(0)
        level = model.field.mean_at(model.values.x, model.values.covariates)
        return model.mean.shift(self.normal_equations() + model.guards.normal_equations(model.basis, level))

    def _take_variances(self, correction: Tensor) -> None:
        most = self.own_noise + self.prior.nugget
        if self.sites.effects is None:  # All the values at a site then speak of it alone.
            most = 1 / self.at_observations(self.precision.diagonal)
        self.field_variance = (correction * torch.from_numpy(self._rough_variances).to(most)).minimum(most)
        share = self.own_noise / (self.own_noise + self.prior.nugget)
        variance = share * self.prior.nugget + share.square() * self.field_variance
        self.marginals = Marginals(self._mean, variance, correction)

    def correct_variances(self) -> None:
        """Probe the posterior, and correct the variances by its draws."""
        rough = self.probe(self.model.white, PROBE_TOLERANCE)
        variances = controlled_variances(self._rough_variances, *map(self.sites.at_observations, (self.draws, rough)))
        self._take_variances(torch.from_numpy(variances / self._rough_variances).to(self._mean))

    def mean_information(self, mean: LeastSquares) -> Tensor:
        """Return the information `(q, q)` in the stand-ins on the coefficients of the `mean`, in its basis."""
        basis = mean.basis(self.stand_ins.data)
        white = self.marginal_white(as_array(basis), PROBE_TOLERANCE).to(basis)
        return white.T @ white + self.model.guards.normal_equations(basis, self.pseudo_values)[:, :-1]

    def divergence(self) -> tuple[float, float]:
        """Return an estimate of the Kullback-Leibler divergence from the prior, and its standard error."""
        (log_det, error), nugget, noise = self.log_determinant(), self.prior.nugget, self.own_noise
        by_value = nugget * self.pull.square() + (nugget / noise).log1p() - self.marginals.variance / noise
        total = np.square(self.process.whiten(self.latent)).sum() + log_det + by_value.sum().item()
        is_exact = self.draws.shape[1] >= sum(map(len, self.model.white))
        return float(total) / 2, 0.0 if is_exact else error / 2
