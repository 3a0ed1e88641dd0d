"""A separable kernel with every output at every site, as p independent fields.

The covariance is R (x) Gamma + I (x) D. One change of basis T makes both Gamma and the noise D diagonal, which leaves
p independent fields with covariances signal_k R + noise_k I. Any solver for one output then serves, at a linear cost.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.data.sites import count_sites
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.separable import separable_parts
from torchgrf.kernels.stacked import Stacked, outputs_of, unstack
from torchgrf.numerics.jitter import LEAST_PIVOT, checked_cholesky
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor, sites_of

_GAP, _LEAST_GAP = 1e-7, 1e-13  # Between the fields' shares of noise, relative to their own and to the largest.


def mixable_parts(kernel: Kernel, noise: Tensor) -> tuple[Kernel, Tensor] | None:
    """The `separable_parts` of a kernel on whole sites, if each output's `noise` `(n p,)` is the same at all."""
    if not isinstance(kernel, Stacked):
        return None
    noise = noise.reshape(-1, kernel.outputs)
    return separable_parts(kernel.base_kernel) if (noise == noise[:1]).all() else None


def can_mix(problem: KrigingProblem) -> bool:
    """Say whether `problem` falls apart into independent fields."""
    outputs, rows = outputs_of(problem.kernel), problem.rows
    whole = len(rows) == outputs * count_sites(rows, outputs) and bool((rows.diff() > 0).all())
    return whole and mixable_parts(problem.kernel, problem.noise) is not None


@dataclass(frozen=True)
class Basis:
    """The change of basis, and the variances of the fields that it gives."""

    forward: Tensor  # T (p, p)
    inverse: Tensor  # (p, p)
    signal: Tensor  # (p,)
    noise: Tensor  # (p,)
    log_determinant: Tensor  # Of `inverse`
    shift: Tensor  # (p,), see `separated`
    level: Tensor

    @classmethod
    def of(cls, root: Tensor, noise: Tensor, level: Tensor) -> "Basis":
        """For Gamma = root root', `noise` `(p,)` and R's mean diagonal `level`. Either Gamma or D may be singular."""
        lower = checked_cholesky(root @ root.T + (noise / level).diag(), LEAST_PIVOT)
        identity = torch.eye(len(root)).to(root)
        whitening = torch.linalg.solve_triangular(lower, identity, upper=False)
        shares = whitening * (noise / level) @ whitening.T
        values, rotation = torch.linalg.eigh(shares.detach()) if noise.any() else (noise.detach(), identity)
        shift = torch.zeros_like(values)
        if shares.requires_grad and noise.any():
            shift = _spread(values) - values
            rotation = torch.linalg.eigh(shares + rotation * shift @ rotation.T).eigenvectors
        forward = rotation.T @ whitening
        signal = (forward @ root).square().sum(1).clamp_min(1e-100)
        return cls(
            forward, lower @ rotation, signal, forward.square() @ noise, lower.diagonal().log().sum(), shift, level
        )

    def separated(self) -> "Basis":
        """Return a basis whose fields are all slightly different, or this one if they are already.

        The derivative of the basis is infinite where two fields are alike, although that of the likelihood is not. So
        gradients are taken with the fields moved apart by about 1e-7.
        """
        if not self.shift.any():
            return self
        signal, noise = self.signal - self.shift, self.noise + self.shift * self.level
        return replace(self, signal=signal.clamp_min(1e-100), noise=noise.clamp_min(0))

    def split(self, values: Tensor) -> Tensor:
        """`values` `(n p, r)` as those of the independent fields, `(p, n, r)`."""
        outputs = len(self.signal)
        return (self.forward @ values.reshape(len(values) // outputs, outputs, values.shape[1])).transpose(0, 1)

    def within_sites(self, stddev: Tensor) -> tuple[Tensor, Tensor]:
        """From the fields' conditional `stddev` `(n, p)`, the terms of each output given the earlier ones at its site.

        Returns the matrices `(n, p, p)` that give their innovations from white ones, and their variances `(n p,)`.
        Unlike the fields' own terms, these are smooth in the parameters.
        """
        mixture = self.inverse * stddev[:, None]
        within = checked_cholesky(mixture @ mixture.mT, LEAST_PIVOT)
        own = within.diagonal(dim1=1, dim2=2)
        return own[:, :, None] * torch.linalg.solve_triangular(within, mixture, upper=False), own.square().flatten()


def _spread(values: Tensor) -> Tensor:
    """Return the increasing `values` `(p,)` with a gap between each two, and with the same largest one."""
    gaps = (_GAP * values.clamp_min(0) + _LEAST_GAP * values[-1]).cumsum(0)
    if (values.diff() >= gaps.diff()).all():
        return values
    spread = (values - gaps).cummax(0).values + gaps
    return spread * (values[-1] / spread[-1])


class MixedPredictor(Predictor):
    """Krige the independent fields one by one, and mix them again."""

    def __init__(self, parts: list[Predictor], mixing: Tensor, noise: Tensor) -> None:
        self.parts, self.mixing, self.outputs = parts, mixing, len(mixing)
        self.noise = noise  # (p,), of the outputs
        self.jitter = max(part.jitter for part in parts)

    @classmethod
    def of(cls, problem: KrigingProblem, build: Callable[[KrigingProblem], Predictor]) -> "MixedPredictor":
        """For a `problem` that `can_mix`, given how to `build` a predictor for one output."""
        fields, mixing = independent_fields(problem)
        return cls([build(each) for each in fields], mixing, problem.noise[: len(mixing)])

    def with_data(self, more: KrigingProblem) -> Predictor | None:
        if not (can_mix(more) and torch.equal(more.noise[: self.outputs], self.noise)):
            return None
        fields = independent_fields(more)[0]  # For their kernel and sites. Their basis is not this one.
        unmixing = torch.linalg.inv(self.mixing)
        values = (unmixing @ more.residuals.unflatten(0, (-1, self.outputs))).unbind(1)
        parts = []
        for part, field, noise, own in zip(self.parts, fields, unmixing.square() @ self.noise, values, strict=True):
            if (larger := part.with_data(replace(field, noise=noise.expand(len(own)), residuals=own))) is None:
                return None
            parts.append(larger)
        return MixedPredictor(parts, self.mixing, self.noise)

    def is_pointwise(self) -> bool:
        return all(part.is_pointwise() for part in self.parts)

    def fullest(self) -> Predictor:
        return self.parts[typical_field(self.mixing)]

    def _mix(self, x: Tensor, site: Tensor, together: int, fields: Iterable[Tensor], power: int = 1) -> Tensor:
        """Return the values `(..., k)` at the points `x`, which lie at a `site`, from those `(..., u)` of the `fields`.

        Variances are mixed with the `power` 2.
        """
        mixing, output = self.mixing**power, unstack(x)[1]
        if together > 1:
            return (torch.stack(list(fields), dim=-1) @ mixing.T).flatten(-2)
        pairs = zip(mixing.T, fields, strict=True)
        return sum((shares[output] * values[..., site] for shares, values in pairs), x.new_zeros(()))

    def moments(self, x: Tensor, joint: bool, together: int = 1) -> MeanAndSpread:
        sites, site = sites_of(x, self.outputs, together)
        means, spreads = zip(*(part.moments(sites, joint) for part in self.parts), strict=True)
        variances = [spread[0, :, 0, 0].clamp_min(0) for spread in spreads]  # The replicates all have the same.
        if together > 1:
            spread = (self.mixing * torch.stack(variances, dim=1)[:, None]) @ self.mixing.T
        else:
            spread = self._mix(x, site, together, variances, power=2)[:, None, None]
        return self._mix(x, site, together, means), spread.expand(len(means[0]), -1, -1, -1)

    def means(self, x: Tensor, joint: bool, together: int = 1) -> Tensor:
        sites, site = sites_of(x, self.outputs, together)
        return self._mix(x, site, together, (part.means(sites, joint) for part in self.parts))

    def sample(self, x: Tensor, count: int, generator: torch.Generator, together: int = 1) -> Tensor:
        sites, site = sites_of(x, self.outputs, together)
        return self._mix(x, site, together, (part.sample(sites, count, generator) for part in self.parts))

    def covariance(self, x: Tensor, together: int = 1) -> Tensor:
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples.")
        sites, site = sites_of(x, self.outputs, together)
        return self._mix_covariances(x, site, (part.covariance(sites) for part in self.parts))

    def batch_covariance(self, x: Tensor, size: int, together: int = 1) -> Tensor:
        if together == 1:
            return super().batch_covariance(x, size)
        sites, site = sites_of(x, self.outputs, together)
        fields = (part.batch_covariance(sites, size // together) for part in self.parts)
        return self._mix_covariances(x[:size], site[:size], fields)

    def _mix_covariances(self, x: Tensor, site: Tensor, fields: Iterable[Tensor]) -> Tensor:
        """Do as `_mix` does for covariances `(replicates, ..., u, u)`, which are the same for all replicates."""
        matrix = x.new_zeros(())
        for shares, own in zip(self.mixing[unstack(x)[1]].T, fields, strict=True):
            matrix = matrix + own[0][..., site[:, None], site] * shares.outer(shares)
        return matrix.expand(len(own), *matrix.shape)


def independent_fields(problem: KrigingProblem) -> tuple[list[KrigingProblem], Tensor]:
    """Return the fields of a `problem` that `can_mix`, and the matrix `(p, p)` that gives the outputs from them."""
    parts = separable_parts(problem.kernel.base_kernel)
    assert parts is not None
    (kernel, root), outputs = parts, outputs_of(problem.kernel)
    sites, rows = problem.x[::outputs, :-1], problem.rows[::outputs] // outputs
    noise, level = root.new_zeros(outputs), root.new_ones(())
    if len(sites):
        noise, level = problem.noise[:outputs], marginal_variance(kernel, sites).mean().clamp_min(1e-300)
    basis = Basis.of(root, noise, level)
    fields = zip(basis.noise / basis.signal, basis.signal.sqrt(), basis.split(problem.residuals), strict=True)
    problems = [
        KrigingProblem(kernel, sites, ratio.expand(len(sites)), values / scale, rows) for ratio, scale, values in fields
    ]
    return problems, basis.inverse * basis.signal.sqrt()


def typical_field(mixing: Tensor) -> int:
    """Return the field at which the fields, from the least noisy on, have given half of the outputs' signal."""
    shares = (mixing.square() / mixing.square().sum(1, keepdim=True).clamp_min(1e-300)).mean(0)
    return int((shares.cumsum(0) < 0.5).sum().clamp_max(len(shares) - 1))
