"""The latent field given Gaussian stand-ins for the observations: its moments, and the gradient that follows from them.

Values with Gaussian noise are their own stand-ins, which never change. Those for another likelihood are found again
until they agree with the moments. Throughout, B'B is the Vecchia precision of the latent field, R the covariance of the
stand-ins' noise, and A = B'B + R^-1 the precision of the latent field given them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array, compiled, in_threads, refuse_second_derivative
from torchgrf.base.errors import NumericalError
from torchgrf.base.sharding import own_part, separately, summed
from torchgrf.data.observations import CompleteData
from torchgrf.model.field import RandomField
from torchgrf.numerics.simd import LANES, load, splat, store, total, vectors
from torchgrf.solvers.latent.precision import TOLERANCE, LatentProcess, Precision
from torchgrf.solvers.latent.sites import LatentSites

White = tuple[np.ndarray, np.ndarray]  # What `Precision.perturbation` takes
Deviance = Callable[[RandomField, float], Tensor]  # A function of the field's present parameters, and of the jitter


@dataclass(frozen=True)
class StandIns:
    """Gaussian values at k points for r replicates, and the u latent `sites` behind them."""

    data: CompleteData
    sites: LatentSites

    def noise(self, field: RandomField) -> Tensor:
        """Return their noise variances `(k,)`."""
        return field.noise_at(self.data.x) + self.data.known_noise


class Smoother:
    """The latent field given noisy observations, at fixed parameters. It works on arrays, a column per data set."""

    def __init__(self, sites: LatentSites, process: LatentProcess, noise: Tensor, max_iterations: int) -> None:
        self.sites, self.noise = sites, as_array(noise)[:, None]
        if not self.noise.min() > 1e-150:
            raise NumericalError("EMVecchia needs noise on every observation, but some have none. Use Vecchia().")
        self.process, self.precision = process, Precision(process, sites.summing, 1 / self.noise[:, 0], max_iterations)

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Return the right-hand sides `(u, c)` whose solutions are the latent means given `values` `(k, c)`."""
        return self.sites.summing @ (values / self.noise)

    def whiten(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Return columns `(u + k, c)` whose inner products are those of `values` under the marginal precision.

        `latent` holds their latent means, an error in which enters the products only squared.
        """
        errors = values - self.sites.at_observations(latent)
        return np.concatenate([self.process.whiten(latent), errors / np.sqrt(self.noise)])

    def marginal_white(self, values: np.ndarray, tolerance: float) -> Tensor:
        """Return `whiten` for `values` `(k, c)` whose latent means have yet to be found."""
        return torch.from_numpy(self.whiten(values, self.precision.solve(self.weigh(values), tolerance)))


class LatentMoments(Smoother):
    """The latent field given the `stand_ins`, at the parameters that gave its prior `process`.

    Call `find_means`, move the linear mean by the `normal_equations`, and `settle`.

    Attributes:
        latent: The means `(u, r)`. Until it has settled, those of the mean's basis follow them.
        fitted: The means `(k, r)` at the observations.
        draws: Once it has been probed, draws `(u, c)` about the means.
    """

    def __init__(self, field: RandomField, stand_ins: StandIns, process: LatentProcess, max_iterations: int) -> None:
        super().__init__(stand_ins.sites, process, stand_ins.noise(field), max_iterations)
        self.field, self.stand_ins, self.replicates = field, stand_ins, stand_ins.data.values.shape[1]

    def at_observations(self, latent: np.ndarray) -> Tensor:
        """Return `LatentSites.at_observations` as a tensor."""
        return torch.from_numpy(self.sites.at_observations(latent)).to(self.stand_ins.data.x.device)

    def find_means(self, basis: Tensor, tolerance: float = TOLERANCE, white: White | None = None) -> None:
        """Smooth the residuals and the mean's `basis` `(k, q)`. With `white` columns, the same solve finds `draws`."""
        self._values = as_array(torch.cat([self.stand_ins.data.residuals(self.field), basis], dim=1))
        columns, count = self.weigh(self._values), self._values.shape[1]
        if white is not None:
            columns = np.concatenate([columns, self.precision.perturbation(*white)], axis=1)
        self._traces = self.precision.solve_in_place(columns := np.ascontiguousarray(columns), tolerance)[count:]
        self.latent, self.draws = np.ascontiguousarray(columns[:, :count]), columns[:, count:]

    def normal_equations(self) -> Tensor:
        """Return its share `(q, q + 1)` of the generalised least squares problem for a step of the linear mean."""
        data, basis = torch.from_numpy(self.whiten(self._values, self.latent)).tensor_split([self.replicates], dim=1)
        return (basis.T @ torch.column_stack([self.replicates * basis, data.sum(1)])).to(self.stand_ins.data.x.device)

    def settle(self, step: Tensor) -> None:
        """Follow a `step` `(q,)` of the mean's coefficients. Everything is linear in the data."""
        self.latent, self._values = (
            part[:, : self.replicates] - np.einsum("kq,q->k", part[:, self.replicates :], as_array(step))[:, None]
            for part in (self.latent, self._values)
        )
        self.fitted = self.at_observations(self.latent)

    def squares(self) -> float:
        """Return the quadratic term of the stand-ins' deviance."""
        return float(np.square(self.whiten(self._values, self.latent)).sum())

    def probe(self, white: White, tolerance: float) -> np.ndarray:
        """Find the `draws` from `white` columns. Return the draws `(u, c)` that the incomplete factor would give."""
        self.draws = self.precision.perturbation(*white)
        rough = self.precision.rough_solve(self.draws)
        self._traces = self.precision.solve_in_place(self.draws, tolerance)
        return rough

    def log_determinant(self) -> tuple[float, float]:
        """Return an estimate of log det A - log det B'B from the `draws`, and its standard error."""
        log_det, error = self.precision.log_determinant(self._traces)
        return log_det + 2 * np.log(self.process.stddev).sum(), error

    def expected_deviance(self, left: np.ndarray, right: np.ndarray) -> Deviance:
        """Return twice the expected negative log density of the latent field and the stand-ins together.

        The mean of `left` times `right`, over their columns `(u, c)`, must estimate the latent field's covariance.
        """
        variance = self.at_observations(np.einsum("uc,uc->u", left, right) / left.shape[1])
        return self._deviance(left, right, variance, with_determinant=True)

    def centered_deviance(self, shocks: np.ndarray, variance: Tensor | None = None) -> Deviance:
        """Return a function with the same expected gradient, whose error is in proportion to the data's own.

        The trace and the latent determinant give way to the mean of the quadratic term over data sets that are
        simulated from the `shocks` `(u, c)`, the first of the white columns behind the `draws`. The latent `variance`
        `(k,)` at the observations is that of the draws, unless a better one is given.
        """
        if variance is None:
            variance = self.at_observations(np.einsum("uc,uc->u", self.draws, self.draws) / shocks.shape[1])
        simulated = self.process.color(shocks) - self.draws  # A prior draw less its partner is a simulated latent mean.
        return self._deviance(simulated, -simulated, variance, with_determinant=False)

    def _deviance(self, left: np.ndarray, right: np.ndarray, variance: Tensor, with_determinant: bool) -> Deviance:
        stand_ins, fitted, replicates, is_symmetric = self.stand_ins, self.fitted, self.replicates, left is right
        weight = math.sqrt(replicates / left.shape[1])
        left = side_by_side(self.latent, left, weight)
        right = left if is_symmetric else side_by_side(self.latent, right, weight)

        def deviance(field: RandomField, jitter: float) -> Tensor:
            sites, noise = stand_ins.sites, stand_ins.noise(field)
            own = sites.part(own_part(len(sites.x)))
            with separately():
                factor = sites.factor(field.point_kernel, jitter, own)
            latent = innovation_products(factor.index, factor.weights, left, right) / factor.variance
            if with_determinant:
                latent = latent + replicates * torch.log(2 * math.pi * factor.variance)
            squares = (stand_ins.data.residuals(field) - fitted).square().sum(1) + replicates * variance
            value = summed(latent.sum()) + (squares / noise + replicates * torch.log(2 * math.pi * noise)).sum()
            if sites.effects is None:
                return value
            prior = sites.effects.variance(field)
            products = torch.from_numpy((left[-len(prior) :] * right[-len(prior) :]).sum(1)).to(prior)
            return value + (products / prior + with_determinant * replicates * torch.log(2 * math.pi * prior)).sum()

        return deviance


def side_by_side(means: np.ndarray, probes: np.ndarray, weight: float) -> np.ndarray:
    """Return the columns of `means` and of `weight` times `probes`, and zeros up to a whole number of vectors."""
    start, end = means.shape[1], means.shape[1] + probes.shape[1]
    both = np.zeros((len(means), end + -end % LANES))
    both[:, :start] = means
    np.multiply(probes, weight, out=both[:, start:end])
    return both


def innovation_products(index: np.ndarray, weights: Tensor, left: np.ndarray, right: np.ndarray) -> Tensor:
    """Return the row sums `(t,)` of (B left) * (B right), for arrays from `side_by_side`. `weights` get a gradient."""
    return _Products.apply(index, weights.cpu(), left, right).to(weights.device)


class _Products(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, index: np.ndarray, weights: Tensor, left: np.ndarray, right: np.ndarray) -> Tensor:
        rows, sums, slopes = as_array(weights), np.empty(len(index)), np.zeros(weights.shape)

        def task(start: int, stop: int) -> None:
            part = slice(start, stop)
            for a, b, share in [(left, left, 2.0)] if left is right else [(left, right, 1.0), (right, left, 1.0)]:
                _accumulate(index[part], rows[part], a, b, share, sums[part], slopes[part])

        in_threads(task, len(index), index.shape[1] * left.shape[1] // 2)
        ctx.slopes = torch.from_numpy(slopes)
        return torch.from_numpy(sums)

    @staticmethod
    def backward(ctx: Any, by_sums: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        return None, by_sums[:, None] * ctx.slopes, None, None


@compiled
def _accumulate(
    index: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    share: float,
    sums: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Set `sums`, and add `share` times their derivative through `right` to `slopes`."""
    count, width = weights.shape[1], left.shape[1] // LANES
    innovation = vectors(width)
    for term in range(len(index)):
        own = index[term, count] * width
        for part in range(width):
            store(innovation, part, load(left, own + part))
        for j in range(count):
            start, weight = max(index[term, j], 0) * width, weights[term, j]  # Padding has weight zero.
            for part in range(width):
                store(innovation, part, load(innovation, part) - weight * load(left, start + part))
        # Forming the second innovation too, rather than summing the products below, avoids their cancellation.
        product = splat(0.0)
        for part in range(width):
            other = load(innovation, part)
            if share == 1.0:
                other = load(right, own + part)
                for j in range(count):
                    other -= weights[term, j] * load(right, max(index[term, j], 0) * width + part)
            product += other * load(innovation, part)
        sums[term] = total(product)
        for j in range(count):
            if index[term, j] >= 0:
                start, product = index[term, j] * width, splat(0.0)
                for part in range(width):
                    product += load(innovation, part) * load(right, start + part)
                slopes[term, j] -= share * total(product)
