"""The closed-form minimiser of the penalised distance to the sample covariance S, which is never formed."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.methods.fixed_rank.sums import Sums, by_replicate

_LEAST_NOISE = 1e-12  # Relative to the mean square of the values, when kriging needs some.


@dataclass(frozen=True)
class Moments:
    """S less the known errors, seen through an orthonormal basis Q for each output."""

    inside: Tensor  # (p k, p k), Q' S Q, output by output
    trace: Tensor  # (p,)
    count: Tensor  # (p,), the number of sites
    live: Tensor  # (p, k), false where Q has a column of zeros

    def spectrum(self, noise: Tensor) -> "Spectrum":
        """Return the spectrum of S less the further error variances `noise` `(p,)`."""
        values, axes = torch.linalg.eigh(self.inside - (noise[:, None] * self.live).flatten().diag())
        trace = self.trace - noise * self.count
        return Spectrum(values.flip(0), axes.flip(1).unflatten(0, self.live.shape), trace, self.count)

    def error_variances(self, start: Tensor, max_iterations: int) -> tuple[Tensor, bool]:
        """Return the error variances `(p,)` by (2.11), or by (3.8) and (3.9) from `start`, and if they settled."""
        if len(start) == 1:
            return self.spectrum(start * 0).fine_variance(0.0)[None], True
        noise = start
        for _ in range(max_iterations):
            spectrum = self.spectrum(noise)
            explained = spectrum.axes.square().sum(1) @ spectrum.values.clamp_min(0)
            noise, old = ((self.trace - explained) / self.count.clamp_min(1)).clamp_min(0), noise
            if ((noise - old).abs() * self.count <= 1e-9 * noise * self.count + 1e-13 * self.trace.abs().sum()).all():
                return noise, True
        return noise, False


@dataclass(frozen=True)
class Spectrum:
    """The eigenpairs d_k and P from which the estimate follows for every penalty."""

    values: Tensor  # (p k,), decreasing
    axes: Tensor  # (p, k, p k)
    trace: Tensor  # (p,)
    count: Tensor  # (p,)

    def fine_variance(self, penalty: float | Tensor) -> Tensor:
        """Return the minimiser v^2 of (2.5), whose slope is the largest of some straight lines, one for each rank.

        Here and below, penalties `(b, 1)` give results with a leading axis.
        """
        total = int(self.count.sum())
        taken = pad((self.values - penalty).cumsum(-1), (1, 0))[..., : max(1, total)]
        left = (total - torch.arange(taken.shape[-1]).to(taken)).clamp_min(1)
        fine = ((self.trace.sum() - taken) / left).amin(-1, keepdim=taken.ndim > 1)
        return fine.where(fine * total > 1e-13 * self.trace.sum().abs(), 0.0)

    def shrunk(self, penalty: float | Tensor, fine: Tensor) -> Tensor:
        """Return the eigenvalues `(r,)` of the low-rank part that are above zero by more than rounding error."""
        values = self.values - penalty - fine
        kept = values > 1e-12 * self.values[0].abs()
        return (values * kept)[..., : int(kept.sum(-1).max())]

    def objective(self, penalty: float, fine: Tensor) -> float:
        """Return (2.3) at the estimate, less a constant: half the squared norm of S without the errors."""
        spread = fine * (self.count.sum() * fine - 2 * self.trace.sum())
        return float(spread - self.shrunk(penalty, fine).square().sum()) / 2


@dataclass(frozen=True)
class Errors:
    """The error variances `(p,)` that are `known`, and a `nugget` `(p,)` on top, which may be `free` to estimate."""

    known: Tensor
    nugget: Tensor
    free: bool
    fine: Tensor | None  # The fine-scale variance, if it is held fixed

    def total(self, sums: Sums, fine: Tensor) -> Tensor:
        """Return all the variance `(p,)` that is independent from site to site. It is never quite zero."""
        floor = _LEAST_NOISE * sums.squares.abs() / sums.count.clamp_min(1) + 1e-290
        return torch.maximum(self.known + self.nugget + fine, floor)

    def fine_variance(self, spectrum: Spectrum, penalty: float | Tensor) -> Tensor:
        """Return the fine-scale variance as it is held, or else at its best."""
        return spectrum.fine_variance(penalty) if self.fine is None else self.fine


@dataclass(frozen=True)
class Estimate:
    """The whole path of estimates from some sites."""

    spectrum: Spectrum
    directions: Tensor  # (p, k, p k), the features' combinations that have the spectrum's values as variances
    errors: Errors
    rank: int  # Of the basis, for the output where it is least
    converged: bool


def estimate(sums: Sums, errors: Errors, pattern: Tensor, max_iterations: int, tolerance: float) -> Estimate:
    """From the `sums` of replicates with the patterns of gaps `pattern` `(T,)`.

    With gaps, S is its expectation given the observed values, under the unpenalised estimate from that same S.
    """
    basis = sums.orthonormal()
    sums, live = sums.projected(basis), basis.any(1)
    # The first guess knows only the variance, so it fills the gaps with noise.
    shares = pattern.bincount(minlength=sums.absent.shape[1]).to(basis) / len(pattern)
    noise = sums.squares / (sums.count - sums.absent @ shares).clamp_min(1e-9)
    moments = _expected(sums, live, basis[:, :, :0], noise.clamp_min(1e-290), errors.known, pattern, shares)
    for _ in range(max_iterations):
        settled = True
        if errors.free:
            held = 0.0 if errors.fine is None else errors.fine
            found, settled = moments.error_variances(errors.nugget + held, 100 * max_iterations)
            errors = Errors(errors.known, (found - held).clamp_min(0), True, errors.fine)
        spectrum = moments.spectrum(errors.nugget)
        if not sums.absent.any():
            break
        fine = errors.fine_variance(spectrum, 0.0)
        values = spectrum.shrunk(0.0, fine)
        root, old = spectrum.axes[:, :, : len(values)] * values.sqrt(), moments
        moments = _expected(sums, live, root, errors.total(sums, fine), errors.known, pattern, shares)
        size = (moments.inside.diagonal() + errors.known.repeat_interleave(live.shape[1])).abs().sqrt()
        if ((moments.inside - old.inside).abs() <= tolerance * size.outer(size)).all():
            break
    else:
        settled = False
    return Estimate(spectrum, basis @ spectrum.axes, errors, int(live.sum(1).min()), settled)


def _expected(
    sums: Sums, live: Tensor, root: Tensor, noise: Tensor, known: Tensor, pattern: Tensor, shares: Tensor
) -> Moments:
    """The moments of orthonormal features if coefficients have `root` `(p, k, r)`, and errors `noise` `(p,)`."""
    cross, trace = sums.cross.flatten(0, 1), sums.squares - known * sums.count
    blocks = sums.extra - (known[:, None] * live).diag_embed()
    inside = cross.new_zeros(())
    if sums.absent.any():
        own = sums.projected(root)
        means, covariance = own.posterior(root.new_ones(root.shape[2]), noise, pattern)
        reach = (sums.lost @ root[:, None]).transpose(0, 1).flatten(1, 2)  # From the coefficients to Q' z in the gaps
        filled = by_replicate(reach, pattern, means)
        cross, weighted = cross + filled, covariance * shares[:, None, None]
        inside = torch.einsum("gar,gbr->ab", reach @ weighted, reach)
        blocks = blocks + noise[:, None, None] * (sums.lost * shares[:, None, None]).sum(1)
        trace = trace + (filled.unflatten(0, live.shape) * (root @ means)).sum((1, 2)) / len(pattern)
        trace = trace + (own.lost * weighted).sum((1, 2, 3)) + noise * (sums.absent @ shares)
    return Moments(cross @ cross.T / len(pattern) + inside + torch.block_diag(*blocks), trace, sums.count, live)
