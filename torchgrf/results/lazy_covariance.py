"""Joint predictive covariances: of batches, and one that is formed only when more than its diagonal is needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import CholLinearOperator, DenseLinearOperator, LinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.model.noise import correlated, noise_covariance
from torchgrf.protocol.predictor import Predictor
from torchgrf.results.uncertainty import Widening

_MOST_POINTS, _MOST_ENTRIES = 1 << 14, 1 << 22  # Whose covariances are worked out at once.


def variances_of(spread: Tensor) -> Tensor:
    """Return the variances `(replicates, k)` in a predictor's covariances `(replicates, k / p, p, p)`."""
    return spread.diagonal(dim1=2, dim2=3).clamp_min(0).flatten(1)


def stretch_to(own: Tensor, joint: Tensor) -> Tensor:
    """Return the factors that bring deviations with the `joint` variances to the points' `own`, in that shape."""
    varies = (joint > 0) & (own > 0)
    return (own.where(varies, 1.0) / joint.where(varies, 1.0)).sqrt()


@dataclass
class JointSpread:
    """The spread of a `predictor` about its mean at the k points `x`."""

    predictor: Predictor
    x: Tensor
    together: int  # See `Predictor`.
    mean: Tensor  # (replicates, k)
    noise: Tensor  # (replicates, k), independent variances to add
    which: int | slice  # The replicates that the caller sees
    own_variance: Tensor | None = None  # (replicates, k), if the points' own moments are to replace the joint ones
    widening: Widening | None = None
    noise_correlation: Tensor | None = None

    @cached_property
    def matrix(self) -> Tensor:
        """The covariance `([replicates,] k, k)`."""
        with torch.set_grad_enabled(self.mean.requires_grad):
            matrix = self.predictor.covariance(self.x, self.together)
            variance = matrix.diagonal(dim1=1, dim2=2).clamp_min(0)
            if self.own_variance is not None:
                stretch, variance = stretch_to(self.own_variance, variance), self.own_variance
                matrix = matrix * stretch[:, :, None] * stretch[:, None, :]
            matrix = matrix.diagonal_scatter(variance, dim1=1, dim2=2)
            if self.widening is not None:
                matrix = self.widening.covariances(matrix[:, None])[:, 0]
            return (matrix + noise_covariance(self.noise, self.noise_correlation))[self.which]

    @torch.no_grad()
    def draws(self, count: int) -> Tensor:
        """Centred draws `(count, [replicates,] k)`. They follow torch's global seed, as GPyTorch's own do."""
        generator = seeded_generator(int(torch.randint(2**62, (), device="cpu")))
        draws = self.predictor.sample(self.x, count, generator, self.together)
        if self.own_variance is None:
            draws = draws - self.mean
        else:
            mean, spread = self.predictor.moments(self.x, True, self.together)
            draws = (draws - mean) * stretch_to(self.own_variance, variances_of(spread))
        if self.widening is not None:
            draws = self.widening.deviations(draws, generator)
        white = correlated(normal_draws(generator, draws, *draws.shape), self.noise_correlation)
        return (draws + self.noise.sqrt() * white)[:, self.which]


class DenseCovariance(DenseLinearOperator):
    """A covariance matrix whose factor gets jitter in proportion to its variances. GPyTorch's is absolute."""

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        matrix = self.to_dense()
        scale = matrix.diagonal(dim1=-2, dim2=-1).clamp_min(torch.finfo(matrix.dtype).tiny).sqrt()[..., None]
        try:
            lower = scale * psd_safe_cholesky(matrix / scale / scale.mT)
        except NotPSDError:  # Some variances are mere rounding, as at data without noise.
            return super()._cholesky(upper)
        return TriangularLinearOperator(lower.mT if upper else lower, upper=upper)


class DeferredCovariance(LinearOperator):
    """`spread` as an operator with the diagonal `variance` `([replicates,] k)`, and in that dtype."""

    def __init__(self, variance: Tensor, spread: JointSpread) -> None:
        super().__init__(variance, spread=spread)
        self.variance, self.spread = variance, spread

    def to_dense(self) -> Tensor:
        return self.spread.matrix.to(self.variance)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self.spread.draws(num_samples).to(self.variance).contiguous()

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        # Above 800 points the default is iterative and stochastic, although the matrix is at hand.
        return CholLinearOperator(self.cholesky()).inv_quad_logdet(*args, **kwargs)

    def repeat(self, *sizes: int) -> LinearOperator:
        if tuple(sizes[-2:]) != (1, 1):
            return self._formed().repeat(*sizes)
        return CholLinearOperator(TriangularLinearOperator(self.cholesky().to_dense().repeat(*sizes)))

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self._formed()._cholesky(upper)

    def _size(self) -> torch.Size:
        return torch.Size((*self.variance.shape, self.variance.shape[-1]))

    def _diagonal(self) -> Tensor:
        return self.variance.contiguous()

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _formed(self) -> LinearOperator:
        return DenseCovariance(self.to_dense())

    # The base class would index or reshape `variance` alone.

    def _getitem(self, *indices: Any) -> LinearOperator:
        return self._formed()._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return self._formed()._get_indices(*indices)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self if batch_shape == self.batch_shape else self._formed()._expand_batch(batch_shape)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._formed()._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._formed()._unsqueeze_batch(dim)


def batch_covariances(predictor: Predictor, x: Tensor, signal: Tensor, size: int, together: int) -> Tensor:
    """Return the covariances `(replicates, b, size, size)` within each run of `size` of the points `x` `(b size, d)`.

    They have the predictor's joint correlations, and the variances `signal` `(replicates, b size)`.
    """
    signal = signal.unflatten(1, (-1, size))
    if size == 1:
        return signal[..., None]
    step = size * max(1, min(_MOST_POINTS // size, _MOST_ENTRIES // size**2))
    matrix = torch.cat([predictor.batch_covariance(some, size, together) for some in x.split(step)], dim=1)
    joint = matrix.diagonal(dim1=2, dim2=3)
    stretch = stretch_to(signal, joint) * ((joint > 0) & (signal > 0))  # A point that is known covaries with none.
    return (matrix * stretch[..., :, None] * stretch[..., None, :]).diagonal_scatter(signal, dim1=2, dim2=3)
