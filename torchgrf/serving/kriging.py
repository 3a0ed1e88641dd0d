"""The mean and the variance of the noise-free field, given one `KrigingProblem`."""

import torch
from torch import Tensor, nn

from torchgrf.kernels.stacked import outputs_of, unstack
from torchgrf.protocol.predictor import KrigingProblem
from torchgrf.serving.plain_kernel import PlainKernel
from torchgrf.solvers.correlated import dense_predictor

MOST_DENSE = 5000  # Values
_EXCESS = 0.005  # The share by which leaving out directions may raise a variance among the data
_PROBES = 500


def split_points(problem: KrigingProblem) -> tuple[Tensor, Tensor]:
    """Return the locations `(n, d)` and the outputs `(n,)` of the points of a `problem`."""
    return unstack(problem.x) if outputs_of(problem.kernel) > 1 else (problem.x, 0 * problem.rows)


class Kriging(nn.Module):
    """Call it on the features `(k, w)` of new points, for their means `(k, replicates)` and variances `(k,)`."""

    known: Tensor  # (n, w), the features of the training points

    def __init__(self, kernel: PlainKernel, problem: KrigingProblem) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("known", kernel.features(*split_points(problem)))

    def _prior(self, features: Tensor) -> Tensor:
        return self.kernel(features[:, None], features[:, None])[:, 0, 0]


class DenseKriging(Kriging):
    """The means are exact. The variances leave out those eigenvectors of the data's covariance that hardly matter.

    That can only raise them, and is judged against the variance plus a `floor`, which is for noise that will be added.
    """

    weights: Tensor  # (n, replicates + r): those of the means, and then the r directions over their standard deviations

    def __init__(self, kernel: PlainKernel, problem: KrigingProblem, jitter: float, floor: float) -> None:
        super().__init__(kernel, problem)
        exact = dense_predictor(problem, jitter)
        variances, directions = torch.linalg.eigh(exact.lower @ exact.lower.T)
        directions = directions * variances.clamp_min(1e-300).rsqrt()
        probes = torch.cat([self.known, self._between_sites(problem)])
        left_out = (kernel(probes, self.known) @ directions).square_().cumsum_(1)
        allowed = _EXCESS * (self._prior(probes) - left_out[:, -1] + floor)
        dropped = int((left_out <= allowed[:, None]).all(0).sum())
        # Rounding spoils the least eigenvalues of noise-free data, where a triangular factor stays accurate.
        if 2 * dropped < len(directions):
            directions = torch.linalg.solve_triangular(
                exact.lower.T, torch.eye(len(variances)).to(variances), upper=True
            )
            dropped = 0
        self.replicates = problem.residuals.shape[1]
        self.register_buffer("weights", torch.cat([exact._weights(), directions[:, dropped:]], dim=1))

    def _between_sites(self, problem: KrigingProblem) -> Tensor:
        """Return the features of some points each of whose columns comes from another random site."""
        x, output = split_points(problem)
        rows = torch.randint(len(x), (_PROBES, x.shape[1]), generator=torch.Generator().manual_seed(0), device="cpu")
        return self.kernel.features(x.gather(0, rows := rows.to(x.device)), output[rows[:, 0]])

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        products = self.kernel(features, self.known) @ self.weights
        loadings = products[:, self.replicates :]
        return products[:, : self.replicates], self._prior(features) - (loadings * loadings).sum(1)


class NearKriging(Kriging):
    """Each new point is predicted from the `neighbors` values that are most correlated with it."""

    noise: Tensor
    residuals: Tensor
    precision: Tensor

    def __init__(self, kernel: PlainKernel, problem: KrigingProblem, jitter: float, neighbors: int) -> None:
        super().__init__(kernel, problem)
        prior, self.neighbors = self._prior(self.known), min(neighbors, len(problem.x))
        self.register_buffer("noise", problem.noise + max(jitter, 1e-10) * prior)
        self.register_buffer("residuals", problem.residuals)
        self.register_buffer("precision", 1 / (prior + self.noise))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        cross = self.kernel(features, self.known)
        near = (cross * cross * self.precision).topk(self.neighbors, dim=1, sorted=False).indices
        cross, known = cross.gather(1, near)[..., None], self.known[near]
        lower = torch.linalg.cholesky_ex(self.kernel(known, known) + self.noise[near].diag_embed()).L
        white = torch.linalg.solve_triangular(lower, torch.cat([cross, self.residuals[near]], dim=2), upper=False)
        products = (white[..., :1] * white).sum(1)
        return products[:, 1:], self._prior(features) - products[:, 0]
