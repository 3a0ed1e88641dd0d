"""Prediction from the latent field: new points condition on noise-free values, whose uncertainty is carried along."""

import copy

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.randomness import normal_draws
from torchgrf.kernels.stacked import stack
from torchgrf.numerics.jitter import with_jitter
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.predictor import KrigingProblem, Predictor
from torchgrf.solvers.latent.engine import Smoother
from torchgrf.solvers.latent.precision import TOLERANCE
from torchgrf.solvers.latent.probes import LEAST_SHARE, control_weight, white_pair
from torchgrf.solvers.latent.sites import LatentSites
from torchgrf.solvers.refined import RefinedPredictor, Refinement
from torchgrf.solvers.vecchia.accuracy import Probes, places_between
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import Extension, Solve, VecchiaPredictor
from torchgrf.solvers.vecchia.variance import followed_by, site_covariances

_COLUMNS = 64  # Solved at once.
_CLOSE = 0.1  # A `control_weight` this near to 1 is taken as 1.
_ACCUMULATED = 1.5  # The errors of all the prior's terms add up to about so many times that of one.
_ROUGH = 1e-5  # The tolerance of solves that only precondition others
_JUDGED = 300  # Sites, at which the probes' error is measured.


class LatentPredictor(VecchiaPredictor):
    """`VecchiaPredictor` on the latent means, plus the effect of the latent field's covariance A^-1."""

    def __init__(
        self,
        problem: KrigingProblem,
        plan: Plan,
        jitter: float,
        probes: int,
        max_iterations: int,
        sites: LatentSites | None = None,
        probe_tolerance: float = TOLERANCE,
        may_be_exact: bool = False,
    ) -> None:
        """The `sites` of the `problem` are found here, unless they are given.

        If it `may_be_exact`, `probes` that are twice the sites or more are not random.
        """
        kernel, x = problem.kernel, problem.x
        found = sites or LatentSites.build(plan, x, problem.rows)
        process, jitter = with_jitter(lambda extra: found.process(kernel, extra), jitter)
        self.smoother = smoother = Smoother(found, process, problem.noise, max_iterations)
        self.precision, self.probes, self.probe_tolerance = smoother.precision, probes, probe_tolerance
        self.labels, self.is_exact = found.labels, may_be_exact and probes >= 2 * len(found.labels)
        latent = torch.from_numpy(self._latent_means(problem.residuals)).to(x.device)
        floor = x.new_zeros(len(latent)) if found.floor is None else found.floor
        super().__init__(KrigingProblem(kernel, found.x, floor, latent, found.rows), plan, jitter, dense=False)
        self._controls: tuple[Tensor, Tensor] | None = None
        self.leading = np.flatnonzero(self.order < found.inducing)

    # These shortcuts of the base class would leave out the latent field's covariance.
    with_data = Predictor.with_data
    batch_covariance = Predictor.batch_covariance

    def _latent_means(self, values: Tensor, tolerance: float = TOLERANCE) -> np.ndarray:
        return self.precision.solve(self.smoother.weigh(as_array(values)), tolerance)

    def refined(self, problem: KrigingProblem, start: Refinement | None = None) -> RefinedPredictor:
        """Return the predictor with the exact means of its `problem`."""

        def precondition(columns: Tensor) -> Tensor:
            fitted = self.smoother.sites.at_observations(self._latent_means(columns, _ROUGH))
            return (columns - torch.from_numpy(fitted).to(columns)) / problem.noise[:, None]

        def approximate(left: KrigingProblem) -> Predictor:
            rest = copy.copy(self)
            rest.residuals = self._as_data(self._latent_means(left.residuals))
            return rest

        probes = places_between(self.plan.description, self.x, self.settings.seed)
        return RefinedPredictor(problem, precondition, approximate, probes, start)

    def _exact_for(self, x: Tensor, joint: bool) -> None:
        return None

    def _entries_per_point(self) -> int:
        return super()._entries_per_point() + len(self.leading)

    def extend_along(self, x: Tensor, rows: np.ndarray, index: np.ndarray, solve: Solve | None) -> Extension:
        """The inducing sites are neighbours of every new point."""
        if len(self.leading):
            others = np.where(np.isin(index, self.leading), -1, index)
            index = np.hstack([np.tile(self.leading.astype(np.int32), (len(index), 1)), others])
        return super().extend_along(x, rows, index, solve)

    def _as_data(self, values: np.ndarray) -> Tensor:
        """Return latent `values` `(u, c)` in the order of `self.x`."""
        return torch.from_numpy(values[self.order]).to(self.x.device)

    def _site_covariances(self, new: Extension, joint: bool, probes: slice = slice(None)) -> Tensor:
        """Return those under the incomplete factor U, corrected from the `probes` for what U misses."""
        index, (weights, variance) = self.precision.process.index, map(torch.from_numpy, self.precision.approximation)
        places = np.r_[self.order[new.data_rows], len(index) + np.arange(len(new.rows)), -1].astype(np.int32)
        both = followed_by((index, weights, variance), (places[new.index], new.weights, new.variance))
        approximate = site_covariances(both, self.together, first=len(index))
        draws, rough = (
            new.values(part[:, probes]).unflatten(0, (-1, self.together)) for part in self._control_variates()
        )
        squares, products, rough_squares = (
            a @ b.mT / a.shape[2] for a, b in ((draws, draws), (draws, rough), (rough, rough))
        )
        scale = squares.diagonal(dim1=1, dim2=2).clamp_min(1e-290)
        weight = control_weight(
            *((part.diagonal(dim1=1, dim2=2) / scale).mean(1) for part in (squares, products, rough_squares))
        )
        weight, missed = weight[:, None, None], squares - (products + products.mT) / 2
        # The usual case needs no more: the weight is about 1, and the correction far too small to do harm.
        is_close = ((weight - 1).abs() < _CLOSE) & _is_positive(0.75 * approximate + missed)
        if is_close.all():
            return approximate + missed
        plain = super()._site_covariances(new, joint) + squares
        corrected = plain.lerp(approximate + missed, weight)
        corrected = corrected.where(_is_positive(corrected - LEAST_SHARE * plain), plain)
        return torch.where(is_close, approximate + missed, corrected)

    @torch.no_grad()
    def sampling_error(self) -> float:
        """Return the relative error that the probes leave in a standard deviation, at a sample of the data's sites."""
        x = self.x[:: len(self.x) // _JUDGED + 1]
        if self.together > 1:
            x = stack(x[:, :-1], self.together)
        if self.is_exact:
            return 0.0
        new = self.extend(x, joint=False)
        halves = (self._site_covariances(new, False, slice(start, None, 2)) for start in (0, 1))
        first, second = (half.diagonal(dim1=1, dim2=2) for half in halves)
        return ((first - second) / (first + second)).square().mean().sqrt().item() / 2

    @torch.no_grad()
    def distance(self) -> float:
        """Return an estimate of the distance from exact predictions, in posterior standard deviations.

        It compares what the prior's neighbours leave unexplained of the noise-free field with what many more do.
        """
        probes = Probes(self, self.settings.neighbors)
        near, wide = probes.extensions()
        whole = self.stored_moments(near, False)[1].diagonal(dim1=1, dim2=2).flatten() + near.floor
        return _ACCUMULATED * ((near.variance - wide.variance).abs() / whole).mean().sqrt().item()

    def _white(self) -> tuple[np.ndarray, np.ndarray]:
        if self.is_exact:
            return white_pair((), (self.labels, self.labels), self.probes)
        # Saved posteriors rely on just these signs.
        generator = np.random.default_rng((self.settings.seed, 4))
        signs = generator.integers(0, 2, (2, len(self.labels), self.probes), np.int8)
        first, second = 2 * signs[:, self.labels] - 1
        return first, second

    def _control_variates(self) -> tuple[Tensor, Tensor]:
        """Return the d and r of `control_weight`."""
        if self._controls is None:
            columns = self.precision.perturbation(*self._white())
            rough = self.precision.rough_solve(columns)
            self.precision.solve_in_place(columns, self.probe_tolerance)
            with torch.inference_mode(False):
                self._controls = self._as_data(columns), self._as_data(rough)
        return self._controls

    def _deviations(self, new: Extension, count: int, generator: torch.Generator) -> Tensor:
        parts = []
        for start in range(0, count, _COLUMNS):
            white = as_array(normal_draws(generator, self.x, 2, len(self.labels), min(_COLUMNS, count - start)))
            parts.append(new.values(self._as_data(self.precision.solve(self.precision.perturbation(*white)))))
        return super()._deviations(new, count, generator) + torch.cat(parts, dim=1)

    def _covariance(self, new: Extension) -> Tensor:
        used, rows = len(new.data_rows), self.order[new.data_rows]
        check_dense(
            "A joint distribution", len(new.rows), 6 * used / len(new.rows), "Ask for fewer points, or draw samples."
        )
        loadings = new.loadings()
        solved = []
        for chunk in loadings.detach().split(_COLUMNS):
            columns = np.zeros((len(self.labels), len(chunk)))
            columns[rows] = as_array(chunk).T
            self.precision.solve_in_place(columns)
            solved.append(torch.from_numpy(columns[rows]).to(loadings))
        half = loadings @ torch.cat(solved, dim=1)
        # Symmetric, and with the right derivative although the solve is not differentiated.
        return super()._covariance(new) + half + half.T - (half + half.T).detach() / 2


def _is_positive(matrices: Tensor) -> Tensor:
    """Say `(k, 1, 1)` which of `matrices` `(k, p, p)` are positive definite."""
    return (torch.linalg.cholesky_ex(matrices.detach()).info == 0)[:, None, None]
