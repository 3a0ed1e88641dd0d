"""EM's marginal likelihood as a loss for any optimiser."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchgrf.data.observations import Observations, Pattern
from torchgrf.methods.em.expectation import Expectation, LatentGroup
from torchgrf.methods.em.settings import EMSettings
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.latent.sites import LatentSites
from torchgrf.solvers.vecchia.loss import VecchiaObjective


class EMObjective(VecchiaObjective):
    """Its value is that of an E step, and its gradient that of the E function there, which is the marginal one."""

    settings: EMSettings
    _found: tuple[Tensor, dict[bytes, LatentSites]] | None = None  # The sites of each pattern, for these coordinates

    def _evaluate(self, data: Observations, terms: Any, same_sites: bool) -> Tensor:
        if terms is not None:
            raise ValueError("EM's likelihood is not a sum of terms, so it has no minibatches. Use Vecchia().")
        if self._found is None or self._found[0] is not self.search_coordinates:
            self._found = self.search_coordinates, {}
        known = self._found[1]
        patterns = {pattern.rows.cpu().numpy().tobytes(): pattern for pattern in data.observed_patterns()}
        self._found = self._found[0], {key: known.get(key) or self._sites(pattern) for key, pattern in patterns.items()}
        groups = [
            _at_present_sites(pattern, self._found[1][pattern.rows.cpu().numpy().tobytes()], number)
            for number, pattern in enumerate(data.observed_patterns())
        ]
        unmoved = LeastSquares(self.field, data, fixed=list(self.field.parameters()))
        step, jitter = with_jitter(lambda extra: Expectation(self.field, groups, unmoved, self.settings, extra, True))
        warn_of_jitter(jitter)
        value = step()
        return value - value.detach() + step.objective

    def _sites(self, pattern: Pattern) -> LatentSites:
        pattern = self._at_own_points(pattern)
        x, rows = pattern.data.x, pattern.rows
        slots = pattern.slots(self.settings.groups_rows())
        return LatentSites.build(
            self.settings, x[rows], self.search_coordinates[rows], slots, self.rule.without_noise()
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_found": None}


def _at_present_sites(pattern: Pattern, sites: LatentSites, number: int) -> LatentGroup:
    """Return the group of `pattern`, whose locations may have moved since the `sites` were found, or have gradients."""
    block = pattern.at(pattern.rows)
    return LatentGroup(block, replace(sites, x=block.x[np.unique(sites.site, return_index=True)[1]]), number)
