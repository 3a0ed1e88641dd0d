"""A separable kernel with every output at every site, as p independent fields.

The covariance is R (x) Gamma + I (x) D. One change of basis T makes both Gamma and the noise D diagonal, which leaves
p independent fields with covariances signal_k R + noise_k I. Any solver for one output then serves, at a linear cost.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.data.sites import count_sites
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.separable import separable_parts
from torchgrf.kernels.stacked import Stacked, outputs_of
from torchgrf.numerics.jitter import LEAST_PIVOT, checked_cholesky
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.method import Predictor, sites_of
from torchgrf.protocol.patterns import KrigingProblem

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

    def on_points(self, outputs: int) -> Predictor:
        return _MixedPoints(self)

    def _mix(self, values: list[Tensor]) -> Tensor:
        return (torch.stack(values, dim=-1) @ self.mixing.T).flatten(-2)

    def shared_moments(self, x: Tensor, joint: bool, outputs: int) -> tuple[Tensor, Tensor]:
        return self._moments([part.shared_moments(x[:: self.outputs, :-1], joint, 1) for part in self.parts])

    def moments(self, x: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        return self._moments([part.moments(x[:: self.outputs, :-1], joint) for part in self.parts])

    def means(self, x: Tensor, joint: bool, outputs: int) -> Tensor:
        return self._mix([part.means(x[:: self.outputs, :-1], joint, 1) for part in self.parts])

    def _moments(self, found: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        means, variances = zip(*found, strict=True)
        spread = (self.mixing * torch.cat([each[0] for each in variances], dim=-1).clamp_min(0)) @ self.mixing.T
        return self._mix(list(means)), spread.expand(len(means[0]), -1, -1, -1)

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        return self._mix([part.sample(x[:: self.outputs, :-1], count, generator) for part in self.parts])

    def covariance(self, x: Tensor) -> Tensor:
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples.")
        return self._mix_covariances([part.covariance(x[:: self.outputs, :-1]) for part in self.parts])

    def batch_covariance(self, x: Tensor, size: int) -> Tensor:
        sites = x[:: self.outputs, :-1]
        return self._mix_covariances([part.batch_covariance(sites, size // self.outputs) for part in self.parts])

    def _mix_covariances(self, parts: list[Tensor]) -> Tensor:
        shared = torch.stack([part[0] for part in parts])  # The replicates all have the same.
        matrix = torch.einsum("k...ij,ak,bk->...iajb", shared, self.mixing, self.mixing).flatten(-2).flatten(-3, -2)
        return matrix.expand(len(parts[0]), *matrix.shape)


class _MixedPoints(Predictor):
    """Each field is predicted at every site that is asked for, and adds its share to each point there."""

    def __init__(self, whole: MixedPredictor) -> None:
        self.whole, self.jitter = whole, whole.jitter

    def is_pointwise(self) -> bool:
        return self.whole.is_pointwise()

    def shared_moments(self, x: Tensor, joint: bool, outputs: int) -> tuple[Tensor, Tensor]:
        return self._moments(x, lambda part, sites: part.shared_moments(sites, joint, 1))

    def moments(self, x: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        return self._moments(x, lambda part, sites: part.moments(sites, joint))

    def _moments(
        self, x: Tensor, predict: Callable[[Predictor, Tensor], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        sites, site, output = sites_of(x, self.whole.outputs)
        mean = variance = x.new_zeros(())
        for part, shares in zip(self.whole.parts, self.whole.mixing.T, strict=True):
            own_mean, own_variance = predict(part, sites)
            mean = mean + shares[output] * own_mean[:, site]
            variance = variance + shares[output].square() * own_variance[:, site, 0, 0].clamp_min(0)
        return mean, variance[..., None, None]

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        sites, site, output = sites_of(x, self.whole.outputs)
        pairs = zip(self.whole.parts, self.whole.mixing.T, strict=True)
        draws = (shares[output] * part.sample(sites, count, generator)[..., site] for part, shares in pairs)
        return sum(draws, x.new_zeros(()))

    def covariance(self, x: Tensor) -> Tensor:
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples.")
        sites, site, output = sites_of(x, self.whole.outputs)
        matrix = x.new_zeros(())
        for part, shares in zip(self.whole.parts, self.whole.mixing.T, strict=True):
            own = part.covariance(sites)
            matrix = matrix + own[0, site][:, site] * shares[output].outer(shares[output])
        return matrix.expand(len(own), -1, -1)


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
