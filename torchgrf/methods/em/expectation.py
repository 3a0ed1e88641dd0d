"""The E step, and the E function that it prepares. Together they give the marginal likelihood and its gradient."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError, check_count, check_positive
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.model.noise import CORRELATED
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.latent.engine import Deviance, LatentMoments, StandIns, White
from torchgrf.solvers.latent.probes import signs
from torchgrf.solvers.latent.sites import LatentSites
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.solvers.vecchia.settings import Neighborhoods

FIRST_NEIGHBORS, MOST_NEIGHBORS = 15, 60
_SPARE_PROBES = 8  # Symmetrised ones for the determinant, where the E function's are not.

Groups = dict[int, StandIns]  # The replicates with the same gaps, by the number that seeds their probes


@dataclass(frozen=True, eq=False, repr=False)
class EMSettings(Neighborhoods):
    """See `EMVecchia` for the meaning of each."""

    neighbors: Any = None
    probes: int = 72
    _: KW_ONLY
    symmetrize: bool = True
    accelerate: bool = True
    max_iterations: int = 200
    tolerance: float = 1e-9
    max_solver_iterations: int = 1000
    most_neighbors: int | None = None
    step_tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.neighbors is None:
            object.__setattr__(self, "most_neighbors", self.most_neighbors or MOST_NEIGHBORS)
            object.__setattr__(self, "neighbors", min(FIRST_NEIGHBORS, self.most_neighbors or FIRST_NEIGHBORS))
        super().__post_init__()
        if self.most_neighbors is not None:
            check_count("most_neighbors", self.most_neighbors, self.neighbors)
        if self.step_tolerance is not None:
            check_positive("step_tolerance", self.step_tolerance)
        for name in ("probes", "max_iterations", "max_solver_iterations"):
            check_count(name, getattr(self, name), 1)
        check_positive("tolerance", self.tolerance)


def make_groups(
    settings: EMSettings, data: Observations, plain: VecchiaObjective, known: dict[bytes, LatentSites] | None = None
) -> Groups:
    """Return the groups of `data`, with neighbours in the metric of the `plain` likelihood's last search.

    The sites that are `known` for a pattern's key are used again. That dict is left with the sites of these groups.
    """
    known, groups, plan = {} if known is None else known, {}, replace(plain.plan, settings=settings)
    patterns = data.patterns()
    for key in known.keys() - {pattern.key for pattern in patterns}:
        del known[key]
    for number, pattern in enumerate(patterns):
        if len(pattern.rows) and pattern.key not in known:
            own = plain.at_own_points(pattern)
            known[pattern.key] = LatentSites.build(plan, own.x, plan.slots(own), plain.search_coordinates[own.rows])
        if len(pattern.rows):
            block = pattern.at(pattern.rows)
            groups[number] = StandIns(block, known[pattern.key].moved_to(block.x))
    return groups


class Expectation:
    """The E step at the field's present parameters. It first moves the linear mean to its marginal optimum.

    The trace's sampling error grows with what the latent field would tell about a parameter, however little the data
    do. If `centered`, the E function gives way to the `centered_deviance`, which does not have that fault.

    Attributes:
        objective: An estimate of the marginal negative log-likelihood there, which is (4) in the paper.
        error: The standard error of that estimate.
    """

    @torch.no_grad()
    def __init__(
        self,
        field: RandomField,
        groups: Groups,
        mean: LeastSquares,
        settings: EMSettings,
        jitter: float,
        centered: bool = False,
    ) -> None:
        self.field, self.jitter, self.groups, self.centered = field, jitter, groups, centered
        self.settings = replace(settings, symmetrize=True) if centered else settings
        self.parts: list[LatentMoments] = []
        for number, group in groups.items():
            process = group.sites.process(field.point_kernel, jitter)
            self.parts.append(LatentMoments(field, group, process, settings.max_solver_iterations))
            self.parts[-1].find_means(mean.basis(group.data), white=self._white(number))
        step = mean.shift(torch.stack([part.normal_equations() for part in self.parts]).sum(0))
        self.objective, self.error, self._deviances = -float(field.log_prior()), 0.0, []
        for number, part in zip(groups, self.parts, strict=True):
            part.settle(step)
            log_det, error = part.log_determinant()
            log_det += np.log(2 * math.pi * part.noise).sum()
            self.objective += float(part.replicates * log_det + part.squares()) / 2
            self.error = math.hypot(self.error, part.replicates * error / 2)
            self._deviances.append(self._deviance(number, part))
            part.draws = part.draws[:, :2].copy()  # The M step's information needs no more.

    def _signs(self, number: int, stream: int, count: int) -> np.ndarray:
        """Return random signs `(u, count)` for the group with this `number`. More columns extend fewer."""
        return signs((self.settings.seed, 3, number, stream), self.groups[number].sites.labels, count)

    def _white(self, number: int) -> White:
        """Return probes in pairs that differ in the sign of their second part.

        That cancels the cross terms, whose variance would swamp the gradient in a small nugget.
        """
        count = self.settings.probes if self.settings.symmetrize else _SPARE_PROBES
        first, second = (self._signs(number, stream, -(-count // 2)).repeat(2, axis=1) for stream in (0, 1))
        second[:, 1::2] *= -1
        return first[:, :count], second[:, :count]

    def _deviance(self, number: int, part: LatentMoments) -> Deviance:
        if self.centered:
            return part.centered_deviance(self._white(number)[0])
        if self.settings.symmetrize:
            return part.expected_deviance(part.draws, part.draws)
        plain = self._signs(number, 2, self.settings.probes)
        return part.expected_deviance(plain, part.precision.solve(plain))

    def __call__(self) -> Tensor:
        """Return the E function (the paper's Proposition 1, with a Hutchinson trace) at the field's parameters now.

        At the parameters of the E step, its gradient estimates that of `objective`.
        """
        deviances = [deviance(self.field, self.jitter) for deviance in self._deviances]
        value = torch.stack(deviances).sum() / 2 - self.field.log_prior()
        if not value.isfinite():
            raise NumericalError(f"The E function is {value.item()}. Check that the variances suit the scale of y.")
        return value


class EMObjective(VecchiaObjective):
    """Its value is that of an E step, and its gradient that of the E function there, which is the marginal one."""

    settings: EMSettings
    _found: tuple[Tensor, dict[bytes, LatentSites]] | None = None  # The sites of each pattern, for these coordinates

    def _evaluate(self, data: Observations, terms: Any, same_sites: bool) -> Tensor:
        if self.field.noise_correlation is not None:
            raise ValueError(CORRELATED)
        if terms is not None:
            raise ValueError("EM's likelihood is not a sum of terms, so it has no minibatches. Use Vecchia().")
        if self._found is None or self._found[0] is not self.search_coordinates:
            self._found = self.search_coordinates, {}
        groups = make_groups(self.settings, data, self, self._found[1])
        unmoved = LeastSquares(self.field, data, fixed=list(self.field.parameters()))
        step, jitter = with_jitter(lambda extra: Expectation(self.field, groups, unmoved, self.settings, extra, True))
        warn_of_jitter(jitter)
        value = step()
        return value - value.detach() + step.objective

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_found": None}


Group = Moments = SimpleNamespace  # The first pickles hold a trainer with these, of which nothing is used.
