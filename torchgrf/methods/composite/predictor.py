"""The best linear unbiased block predictor, and the weighted rule that it improves on."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array
from torchgrf.base.randomness import normal_draws
from torchgrf.kernels.description import search_coordinates
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, covariance_matrix, in_chunks, marginal_variance
from torchgrf.kernels.stacked import outputs_of, site_covariance
from torchgrf.methods.composite.blocks import CompositeSettings, Division
from torchgrf.methods.composite.experts import WEIGHT_ENTRIES, Covariances, Opinions, consult
from torchgrf.methods.composite.loss import block_layout, check_blocks
from torchgrf.numerics.jitter import LEAST_PIVOT, with_jitter
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor, split_moments
from torchgrf.solvers.dense import dense_draws
from torchgrf.solvers.prior_draws import check_draws, unconditional_predictor

_MOST_DENSE_POINTS, _MOST_DENSE_WORK = 2000, 2e11  # Up to which samples come from the joint covariance.


class BlockPredictor(Predictor):
    """Equation (13) or (9) of the paper. Both are linear in the data, and the spread is that of their errors."""

    def __init__(self, problem: KrigingProblem, settings: CompositeSettings, jitter: float) -> None:
        self.kernel, self.settings, outputs = problem.kernel, settings, outputs_of(problem.kernel)
        x, self.origin = problem.x, problem.x.amin(0)
        labels = as_array(torch.cat([x, problem.residuals[:, :1]], dim=1))
        self.division = Division.build(settings, self._coordinates(x), labels, problem.rows, outputs)
        check_blocks(self.division)
        order, self.blocks = self.division.order, self.division.blocks
        self.x, self.residuals = x[order], problem.residuals[order]
        self.experts = settings.blocks_to_predict(len(x), len(self.blocks))
        self.omega = np.ones(len(self.blocks))
        if settings.prediction_weights is not None:
            sites = as_array(problem.rows)[order[self.blocks.starts[:-1]]] // outputs
            self.omega = settings.prediction_weights[settings.partition[sites]]
        alone = block_layout(settings, "marginal", self.division, problem.rows)
        prior = marginal_variance(self.kernel, self.x)

        def attempt(jitter: float) -> Tensor:
            noise = problem.noise[order] + jitter * prior
            alone.factor(self.kernel, self.x, noise).evaluate(self.residuals[:, :1])
            return noise

        self.noise, self.jitter = with_jitter(attempt, jitter)

    def _coordinates(self, x: Tensor) -> Tensor:
        return search_coordinates(self.kernel, x, self.origin)

    def _experts_of(self, x: Tensor, together: int = 1, columns: int = 0) -> tuple[np.ndarray, tuple[Tensor, ...]]:
        """Return the blocks `(k / together, m)` that the points `x` use, and chunks of those that share many."""
        sites = as_array(self._coordinates(x[::together]))
        if self.experts < len(self.blocks):
            experts = self.division.nearest(sites, np.full(len(sites), len(self.blocks)), self.experts)
        else:
            experts = np.broadcast_to(np.arange(self.experts), (len(sites), self.experts))
        each = self.experts * together**2 * (int(self.blocks.sizes.max()) + 8 * self.experts + columns)
        return experts, torch.from_numpy(np.argsort(experts[:, 0], kind="stable")).split(max(1, WEIGHT_ENTRIES // each))

    def _consult(self, x: Tensor, experts: np.ndarray, values: Tensor) -> tuple[Opinions, Tensor, Tensor]:
        """What `experts` say of the sites `x` `(t, p, d)`, their shares `(t, m, p)`, and the prior `(t, p, p)`."""
        omega, together = x.new_tensor(self.omega[experts]), x.shape[1]
        (blocks, kept, experts), x = self.blocks.subset(experts), x.flatten(0, 1)
        noise = pad(self.noise[kept], (0, len(x)))
        source = Covariances(self.kernel, torch.cat([self.x[kept], x]), noise, self.settings.compiled)
        targets = len(kept) + np.arange(len(x)).reshape(-1, together)
        opinions = consult(source, blocks, values[kept], targets, experts, blocks.sizes[experts])
        prior = site_covariance(self.kernel, x, together)
        is_best = self.settings.prediction == "block"
        return opinions, opinions.best_shares(prior) if is_best else opinions.precision_shares(prior, omega), prior

    def _columns(self, x: Tensor, values: Tensor, together: int) -> Tensor:
        """The predictions from `values` `(n, r)`, and each point's row of its site's covariance: `(k, r + p)`."""
        (experts, chunks), sites = self._experts_of(x, together, values.shape[1]), x.unflatten(0, (-1, together))

        def run(chunk: Tensor) -> Tensor:
            opinions, shares, prior = self._consult(sites[chunk], experts[chunk.numpy()], values)
            mean = (opinions.means * shares[..., None]).sum(1)
            return torch.cat([mean, opinions.error_covariance(prior, shares)], dim=2)

        return in_chunks(run, chunks, self.kernel)[torch.cat(chunks).argsort()].flatten(0, 1)

    def _moments(self, x: Tensor, joint: bool, together: int) -> MeanAndSpread:
        return split_moments(self._columns(x, self.residuals, together), together)

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        used, replicates = self._used(self._experts_of(x)[0]), self.residuals.shape[1]
        if len(x) <= _MOST_DENSE_POINTS and len(used) ** 2 * (len(x) + 300) <= _MOST_DENSE_WORK:
            moments = self.means(x, True), self.covariance(x)[0], marginal_variance(self.kernel, x)
            return dense_draws(*moments, count, generator, self.jitter)
        # The error that the predictor makes on a draw from the prior has the distribution of its error on the data.
        prior = unconditional_predictor(self.kernel, x, 1, self.jitter)
        truth = prior.sample(torch.cat([x, self.x[used]]), count * replicates, generator)[:, 0].T
        noise = self.noise[used, None].sqrt() * normal_draws(generator, x, len(used), truth.shape[1])
        fake = x.new_zeros(len(self.x), truth.shape[1])
        fake[used] = truth[len(x) :] + noise
        means, spread = split_moments(self._columns(x, torch.cat([self.residuals, fake], dim=1), 1), 1)
        errors = truth[: len(x)].T - means[replicates:]
        variance = spread[0].flatten() + LEAST_PIVOT * marginal_variance(self.kernel, x)
        check_draws("The samples are", (errors.square() / variance).mean().item(), len(errors))
        return means[:replicates] + errors.unflatten(0, (count, replicates))

    def _used(self, experts: np.ndarray) -> np.ndarray:
        """The data points `(u,)` in any of `experts` `(k, m)`."""
        return self.blocks.subset(experts[: 1 if self.experts == len(self.blocks) else None])[1]

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        experts, chunks = self._experts_of(x)
        used = self._used(experts)
        size = math.isqrt(len(x) * (len(x) + len(used)))
        check_dense("A joint distribution", size, 4, "Ask for fewer points, or draw samples.")

        def run(chunk: Tensor) -> Tensor:
            opinions, shares, _ = self._consult(x[chunk, None], some := experts[chunk.numpy()], self.residuals[:, :1])
            table = self.blocks.table(some.ravel()).reshape(len(some), 1, -1)
            columns = torch.from_numpy(np.where(table < 0, len(used), np.searchsorted(used, table))).to(x.device)
            weights = (opinions.weights[opinions.places] * shares[..., None]).transpose(1, 2).flatten(2)
            return x.new_zeros(len(some), 1, len(used) + 1).scatter_add(2, columns, weights)

        weights = in_chunks(run, chunks, self.kernel)[torch.cat(chunks).argsort()].flatten(0, 1)[:, :-1].T
        data = self.x[used]

        def pushed(rows: Tensor) -> Tensor:
            signal = covariance(self.kernel, data[rows], data) @ weights + self.noise[used][rows, None] * weights[rows]
            return signal / 2 - covariance(self.kernel, data[rows], x)

        chunks_of_used = torch.arange(len(used), device="cpu").split(max(1, CHUNK_ENTRIES // len(used)))
        half = weights.T @ in_chunks(pushed, chunks_of_used, self.kernel)
        return (covariance_matrix(self.kernel, x) + half + half.T).expand(self.residuals.shape[1], -1, -1)
