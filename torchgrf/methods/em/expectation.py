"""The E step, and the E function that it prepares."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.base.sharding import own_part, separately, summed
from torchgrf.data.observations import CompleteData, Observations
from torchgrf.methods.em.settings import EMSettings
from torchgrf.model.field import RandomField
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.latent.probes import signs
from torchgrf.solvers.latent.quadratic import innovation_products, side_by_side
from torchgrf.solvers.latent.sites import LatentSites, Smoother
from torchgrf.solvers.vecchia.loss import VecchiaObjective

_SPARE_PROBES = 8  # Symmetrised ones for the determinant, where the E function's are not.


@dataclass(frozen=True)
class LatentGroup:
    """Replicates with the same gaps."""

    data: CompleteData
    sites: LatentSites
    number: int

    def noise(self, field: RandomField) -> Tensor:
        """The noise variances `(k,)`."""
        return field.noise_at(self.data.x) + self.data.known_noise

    def signs(self, seed: int, stream: int, count: int) -> np.ndarray:
        """Rademacher columns `(u, count)`. They depend on these arguments alone, and more columns extend fewer."""
        return signs((seed, 3, self.number, stream), self.sites.labels, count)


Group = LatentGroup  # Its name in the first pickles


def make_groups(settings: EMSettings, data: Observations, plain: VecchiaObjective) -> list[LatentGroup]:
    """The groups of `data`, with neighbours found in the metric of the `plain` likelihood's last search."""
    groups, coordinates, rule = [], plain.search_coordinates, plain.rule.without_noise()
    for number, pattern in enumerate(data.patterns()):
        if len(rows := pattern.rows):
            slots = pattern.slots(settings.groups_rows())
            sites = LatentSites.build(settings, data.x[rows], coordinates[rows], slots, rule)
            groups.append(LatentGroup(pattern.at(rows), sites, number))
    return groups


class Moments:
    """One group's latent field given its data, at the parameters of the E step."""

    def __init__(
        self, field: RandomField, group: LatentGroup, basis: Tensor, settings: EMSettings, jitter: float, centered: bool
    ) -> None:
        self.group, self.replicates, self.centered = group, group.data.values.shape[1], centered
        settings = replace(settings, symmetrize=True) if centered else settings
        process = group.sites.process(field.point_kernel, jitter)
        self.smoother = Smoother(group.sites, process, group.noise(field), settings.max_solver_iterations)
        precision = self.smoother.precision
        values = as_array(torch.cat([group.data.residuals(field), basis], dim=1))
        # Probes come in pairs that differ in the sign of their second part. That cancels the cross terms, whose
        # variance would swamp the gradient in a small nugget.
        count = settings.probes if settings.symmetrize else _SPARE_PROBES
        first, second = (group.signs(settings.seed, stream, -(-count // 2)).repeat(2, axis=1) for stream in (0, 1))
        second[:, 1::2] *= -1
        plain = group.signs(settings.seed, 2, 0 if settings.symmetrize else settings.probes)
        columns = np.concatenate(
            [self.smoother.weigh(values), precision.perturbation(first, second)[:, :count], plain], 1
        )
        shocks = first[:, :count] if centered else None
        del first, second
        data_end, draws_end = values.shape[1], values.shape[1] + count
        traces = precision.solve_in_place(columns)
        self.latent, self.draws = columns[:, :data_end].copy(), columns[:, data_end : data_end + min(2, count)].copy()
        self.white = self.smoother.whiten(values, self.latent)
        log_det, error = precision.log_determinant(traces[data_end:draws_end])
        log_det += 2 * np.log(self.smoother.process.stddev).sum() + np.log(2 * math.pi * self.smoother.noise).sum()
        self.normalizer, self.error = self.replicates * log_det / 2, self.replicates * error / 2
        weight = math.sqrt(self.replicates / settings.probes)
        blank = np.zeros((len(columns), self.replicates))  # For the latent means, once the mean is settled.
        self.left = side_by_side(blank, weight * (columns[:, data_end:] if settings.symmetrize else plain))
        self.right = self.left if settings.symmetrize else side_by_side(blank, weight * columns[:, draws_end:])
        self.spread = self._at_observations(np.einsum("uc,uc->u", self.left, self.right))
        if shocks is not None:
            # A draw from the prior less its partner here is the latent mean of a simulated data set.
            simulated = weight * (process.color(shocks) - columns[:, data_end:])
            self.left, self.right = side_by_side(blank, simulated), side_by_side(blank, -simulated)

    def _at_observations(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values[self.group.sites.site]).to(self.group.data.x.device)

    def normal_equations(self) -> np.ndarray:
        """This group's share `(q, q + 1)` of the generalised least squares problem for the mean."""
        data, basis = np.hsplit(self.white, [self.replicates])
        return np.einsum("ki,kj->ij", basis, np.column_stack([self.replicates * basis, data.sum(1)]))

    def settle(self, step: np.ndarray) -> None:
        """Follow a `step` `(q,)` of the mean's coefficients; everything is linear in the data."""
        self.latent, self.white = (
            part[:, : self.replicates] - np.einsum("kq,q->k", part[:, self.replicates :], step)[:, None]
            for part in (self.latent, self.white)
        )
        self.left[:, : self.replicates] = self.right[:, : self.replicates] = self.latent
        self.fitted = self._at_observations(self.latent)

    def expected_deviance(self, field: RandomField, jitter: float) -> Tensor:
        """Twice the expected negative log density of the latent field and the data together."""
        sites, noise = self.group.sites, self.group.noise(field)
        own = sites.part(own_part(len(sites.x)))
        with separately():
            factor = sites.factor(field.point_kernel, jitter, own)
        latent = innovation_products(factor.index, factor.weights, self.left, self.right) / factor.variance
        if not self.centered:
            latent = latent + self.replicates * torch.log(2 * math.pi * factor.variance)
        squares = (self.group.data.residuals(field) - self.fitted).square().sum(1) + self.spread
        return summed(latent.sum()) + (squares / noise + self.replicates * torch.log(2 * math.pi * noise)).sum()


class Expectation:
    """The E step at the field's present parameters. It first moves the linear mean to its marginal optimum.

    The trace's sampling error grows with what the latent field would tell about a parameter, however little the data
    do. If `centered`, the trace and the latent determinant give way to the quadratic form's mean over simulated data
    sets. That leaves no E function, but the same expected gradient, with an error in proportion to the data's own.

    Attributes:
        objective: An estimate of the marginal negative log-likelihood there, which is (4) in the paper.
        error: The standard error of that estimate.
    """

    @torch.no_grad()
    def __init__(
        self,
        field: RandomField,
        groups: list[LatentGroup],
        mean: LeastSquares,
        settings: EMSettings,
        jitter: float,
        centered: bool = False,
    ) -> None:
        self.field, self.jitter = field, jitter
        self.parts = [Moments(field, group, mean.basis(group.data), settings, jitter, centered) for group in groups]
        equations = torch.from_numpy(np.sum([part.normal_equations() for part in self.parts], axis=0))
        step = as_array(mean.shift(equations.to(groups[0].data.x.device)))
        for part in self.parts:
            part.settle(step)
        self.objective = float(sum(p.normalizer + np.square(p.white).sum() / 2 for p in self.parts) - field.log_prior())
        self.error = math.hypot(*(part.error for part in self.parts))

    def __call__(self) -> Tensor:
        """The E function (the paper's Proposition 1, with a Hutchinson trace) at the field's parameters now.

        At the parameters of the E step, its gradient estimates that of `objective`.
        """
        deviances = [part.expected_deviance(self.field, self.jitter) for part in self.parts]
        value = torch.stack(deviances).sum() / 2 - self.field.log_prior()
        if not value.isfinite():
            raise NumericalError(f"The E function is {value.item()}. Check that the variances suit the scale of y.")
        return value
