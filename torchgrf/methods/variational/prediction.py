"""Prediction from the stand-ins of a posterior that has settled, and the settings that bring it close to exact."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.data.observations import Observations
from torchgrf.methods.latent import latent_predictor
from torchgrf.methods.variational.smoothing import PROBE_TOLERANCE, Sweep
from torchgrf.protocol.predictor import KrigingProblem, Predictor
from torchgrf.solvers.grouped import grouped_predictor
from torchgrf.solvers.inducing.choice import needs_exact_means
from torchgrf.solvers.inducing.points import inducing_points
from torchgrf.solvers.latent.effects import believe_effects
from torchgrf.solvers.latent.predictor import LatentPredictor
from torchgrf.solvers.latent.sites import LatentSites
from torchgrf.solvers.vecchia.plan import Plan

_FEWEST_PROBES = 32
_FAR = 0.2  # The distance from exact predictions beyond which inducing points are worth their cubic cost.
_AFFORDABLE = {10_000: 64, 40_000: 32}  # Up to so many values, so many inducing points.
_MOST_JUDGED = 100_000  # Values, beyond which there is no remedy to choose.


class Settled:
    """What prediction needs of a `sweep`, which itself is large."""

    def __init__(self, sweep: Sweep) -> None:
        values, prior = sweep.model.values, sweep.prior
        self.field, self.settings, self.jitter = sweep.field, sweep.model.settings, prior.jitter
        self.stand_ins = data = values.gaussian(sweep.pseudo_values, sweep.own_noise)
        self.floors = prior.floor.new_zeros(data.outputs).scatter(0, values.output, prior.floor)
        # A replicate in the order of its rows has the sites that were just used.
        sites = prior.sites if len(data.y) == 1 else prior.sites.repeated
        self.sites = None
        if sites is not None and not data.shape.long:
            self.sites = replace(sites, effects=None).with_floor(prior.floor[: len(sites.site)])

    def predictor(self, data: Observations | None = None) -> Predictor:
        """Return the predictor of the latent field, with any random intercepts, from the stand-ins or like `data`."""
        data = data or self.stand_ins
        if data.groups is None:
            return self._plain(data)
        return grouped_predictor(self.field, data, self._believe, self._plain)

    @torch.no_grad()
    def automatic_settings(self) -> dict[str, Any]:
        """Return what `inducing="auto"` comes to, if the posterior was found without inducing points."""
        data, settings = self.stand_ins, self.settings
        predictor = self._plain(replace(data, groups=None), may_refine=False).fullest()
        if not isinstance(predictor, LatentPredictor):
            return {"inducing": 0}
        distance, count = predictor.distance(), 0
        if distance > _FAR and not predictor.plan.is_very_wide:  # There, so few points only cost time.
            count = next((points for most, points in _AFFORDABLE.items() if data.count <= most), 0)
        may_refine = settings.exact_means is None and data.groups is None
        if may_refine and needs_exact_means(predictor.plan, data.x.repeat(len(data.y), 1), 1, distance):
            return {"inducing": count, "exact_means": True}
        return {"inducing": count}

    def _sites(self, plan: Plan, x: Tensor, slots: Tensor) -> LatentSites:
        if self.sites is not None:
            return self.sites
        points = inducing_points(self.settings, self.field, self.stand_ins)
        return LatentSites.build(plan, x, slots, inducing=points).with_floor(self.floors[slots % plan.outputs])

    def _plain(self, data: Observations, may_refine: bool = True) -> Predictor:
        settings = self.settings

        def build(problem: KrigingProblem, plan: Plan) -> Predictor:
            sites = self._sites(plan, problem.x, problem.rows)
            probes = settings.probes or max(settings.probes_for(len(sites.x)), _FEWEST_PROBES)
            predictor = LatentPredictor(
                problem, plan, self.jitter, probes, settings.max_solver_iterations, sites, PROBE_TOLERANCE / 10, True
            )
            return predictor.refined(problem) if settings.exact_means and may_refine else predictor

        return latent_predictor(settings, self.field, data, self.jitter, build)

    def _believe(self, data: Observations) -> tuple[Tensor, Tensor]:
        settings, (pattern,) = self.settings, data.patterns()
        plan = Plan.of(settings, self.field.point_kernel, data.x)
        sites = self._sites(plan, pattern.x, plan.slots(pattern))
        return believe_effects(self.field, pattern, sites, self.jitter, settings.max_solver_iterations, settings.seed)


def has_choice(plan: Plan, data: Observations) -> bool:
    """Say whether `automatic_settings` could come to anything but none."""
    return plan.may_refine and plan.settings.neighbors_to_predict() < data.count <= _MOST_JUDGED
