"""Prediction from the latent field: new points condition on noise-free values, whose uncertainty is carried along."""

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.randomness import normal_draws
from torchgrf.numerics.jitter import with_jitter
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.method import Predictor
from torchgrf.protocol.patterns import KrigingProblem
from torchgrf.solvers.latent.sites import LatentSites, Smoother
from torchgrf.solvers.vecchia import sparse
from torchgrf.solvers.vecchia.predictor import Extension, VecchiaPredictor
from torchgrf.solvers.vecchia.settings import Neighborhoods
from torchgrf.solvers.vecchia.spread import followed_by, site_covariances

_COLUMNS = 64  # Solved at once.


class LatentPredictor(VecchiaPredictor):
    """`VecchiaPredictor` on the latent means, plus the effect of the latent field's covariance A^-1."""

    def __init__(
        self, problem: KrigingProblem, settings: Neighborhoods, jitter: float, probes: int, max_iterations: int
    ) -> None:
        kernel, x = problem.kernel, problem.x
        rule = settings.rule(kernel, x, torch.zeros_like(problem.noise))
        sites = LatentSites.build(settings, x, rule.coordinates(x, x.amin(0)), problem.rows, rule)
        smoother, jitter = with_jitter(
            lambda extra: Smoother(sites, kernel, problem.noise, extra, max_iterations), jitter
        )
        self.precision, self.probes = smoother.precision, probes
        self.labels = sites.labels
        latent = torch.from_numpy(self.precision.solve(smoother.weigh(as_array(problem.residuals)))).to(x.device)
        noise_free = KrigingProblem(kernel, sites.x, x.new_zeros(len(latent)), latent, sites.rows)
        super().__init__(noise_free, settings, jitter, dense=False)
        self._controls: tuple[Tensor, Tensor] | None = None

    # Both shortcuts of the base class would leave out the latent field's covariance.
    with_data = Predictor.with_data
    batch_covariance = Predictor.batch_covariance

    def _as_data(self, values: np.ndarray) -> Tensor:
        """Latent `values` `(u, c)` in the order of `self.x`."""
        return torch.from_numpy(values[self.order]).to(self.x.device)

    def _site_covariances(self, new: Extension, joint: bool) -> Tensor:
        """Exact under the incomplete factor U, plus an unbiased estimate of the little that U misses."""
        index, (weights, variance) = self.precision.process.index, map(torch.from_numpy, self.precision.approximation())
        places = np.r_[self.order[new.data_rows], len(index) + np.arange(len(new.rows)), -1].astype(np.int32)
        both = followed_by((index, weights, variance), (places[new.index], new.weights, new.variance))
        approximate = site_covariances(both, self.together, first=len(index))
        draws, misses = (new.values(part).unflatten(0, (-1, self.together)) for part in self._control_variates())
        missed = (draws @ misses.mT + misses @ draws.mT) / (2 * self.probes)
        # The estimate is dropped only where U is so poor that its noise could make a variance negative.
        trusted = torch.linalg.cholesky_ex((0.75 * approximate + missed).detach()).info == 0
        return approximate + missed * trusted[:, None, None]

    def _control_variates(self) -> tuple[Tensor, Tensor]:
        """Draws v = A^-1 b and their differences from (U'U)^-1 b: the mean product is A^-1 - (U'U)^-1."""
        if self._controls is None:
            shape = 2, len(self.labels), self.probes
            signs = np.random.default_rng((self.settings.seed, 4)).integers(0, 2, shape, dtype=np.int8)
            columns = self.precision.perturbation(*(2 * signs[:, self.labels] - 1))
            index, (weights, variance) = self.precision.process.index, self.precision.approximation()
            rough = sparse.solve(index, weights, variance[:, None] * sparse.solve_transposed(index, weights, columns))
            self.precision.solve_in_place(columns)
            with torch.inference_mode(False):
                self._controls = self._as_data(columns), self._as_data(columns - rough)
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
