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
from torchgrf.kernels.stacked import Stacked, noise_correlation, outputs_of, unstack
from torchgrf.model.noise import noise_covariance
from torchgrf.numerics.jitter import LEAST_PIVOT, checked_cholesky
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.layout import Factor, Layout
from torchgrf.protocol.predictor import KrigingProblem, MeanAndSpread, Predictor, sites_of

_GAP, _LEAST_GAP = 1e-7, 1e-13  # Between the fields' shares of noise, relative to their own and to the largest.
_LEAST_SAMPLED = 300  # Sites.


def is_whole(slots: Tensor, outputs: int) -> bool:
    """Say whether the points with these `slots` `(k,)` have all the `outputs` at each of their sites."""
    return len(slots) == outputs * count_sites(slots, outputs)


def is_uniform(output: Tensor, noise: Tensor, outputs: int) -> bool:
    """Say whether all `outputs` are equally common in `output` `(k,)`, each with one `noise` `(..., k)` throughout."""
    counts = output.bincount(minlength=outputs)
    if (counts != counts[0]).any():
        return False
    of_output = noise.new_zeros(*noise.shape[:-1], outputs)
    of_output[..., output] = noise.detach()
    return bool((noise == of_output[..., output]).all())


def mixable_parts(kernel: Kernel, x: Tensor, noise: Tensor) -> tuple[Kernel, Tensor] | None:
    """Return the `separable_parts` of a kernel on points, if each output has one `noise` `(k,)` at all of `x`."""
    if not isinstance(kernel, Stacked) or not is_uniform(unstack(x)[1], noise, kernel.outputs):
        return None
    return separable_parts(kernel.base_kernel)


def can_mix(problem: KrigingProblem) -> bool:
    """Say whether `problem` falls apart into independent fields."""
    in_order = is_whole(problem.rows, outputs_of(problem.kernel)) and bool((problem.rows.diff() > 0).all())
    return in_order and mixable_parts(problem.kernel, problem.x, problem.noise) is not None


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
    def of(cls, root: Tensor, noise: Tensor, level: Tensor, correlation: Tensor | None = None) -> "Basis":
        """For Gamma = root root', `noise` `(p,)` with any `correlation`, and R's mean diagonal `level`.

        Either Gamma or D may be singular.
        """
        errors = noise_covariance(noise, correlation)
        lower = checked_cholesky(root @ root.T + errors / level, LEAST_PIVOT)
        identity = torch.eye(len(root)).to(root)
        whitening = torch.linalg.solve_triangular(lower, identity, upper=False)
        shares = whitening @ (errors / level) @ whitening.T
        values, rotation = torch.linalg.eigh(shares.detach()) if noise.any() else (noise.detach(), identity)
        shift = torch.zeros_like(values)
        if shares.requires_grad and noise.any():
            shift = _spread(values) - values
            rotation = torch.linalg.eigh(shares + rotation * shift @ rotation.T).eigenvectors
        forward = rotation.T @ whitening
        signal = (forward @ root).square().sum(1).clamp_min(1e-100)
        noise = (forward @ errors * forward).sum(1)
        return cls(forward, lower @ rotation, signal, noise, lower.diagonal().log().sum(), shift, level)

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
        """Return `values` `(n p, r)` as those of the independent fields, `(p, n, r)`."""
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
        is_alike = torch.equal(more.noise[: self.outputs], self.noise) and noise_correlation(more.kernel) is None
        if not (can_mix(more) and is_alike):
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
    basis = Basis.of(root, noise, level, noise_correlation(problem.kernel))
    fields = zip(basis.noise / basis.signal, basis.signal.sqrt(), basis.split(problem.residuals), strict=True)
    problems = [
        KrigingProblem(kernel, sites, ratio.expand(len(sites)), values / scale, rows) for ratio, scale, values in fields
    ]
    return problems, basis.inverse * basis.signal.sqrt()


def typical_field(mixing: Tensor) -> int:
    """Return the field at which the fields, from the least noisy on, have given half of the outputs' signal."""
    shares = (mixing.square() / mixing.square().sum(1, keepdim=True).clamp_min(1e-300)).mean(0)
    return int((shares.cumsum(0) < 0.5).sum().clamp_max(len(shares) - 1))


class MixedLayout(Layout):
    """The terms of `inner` for every output. Its rows count among the sites.

    Args:
        table: The data's rows `(u, p)` at each site.
        owners: The rows `(u, p)` that their terms belong to. A minibatch must bring a site's terms together.
    """

    takes_correlated_noise = True

    def __init__(self, table: Tensor, owners: Tensor, inner: Layout) -> None:
        self.table, self.owners, self.inner = table, owners, inner
        self.rows, self.terms = table[inner.rows].flatten(), owners[inner.terms].flatten()

    def _around(self, inner: Layout) -> "MixedLayout":
        return MixedLayout(self.table, self.owners, inner)

    def extra_points(self, x: Tensor) -> Tensor | None:
        return self.inner.extra_points(x)

    def _fields(self, kernel: Kernel, x: Tensor, noise: Tensor) -> tuple[Kernel, Tensor, Basis]:
        """Return the spatial kernel, the sites followed by any extra ones, and the basis."""
        parts, outputs = separable_parts(kernel.base_kernel), self.table.shape[1]
        assert parts is not None
        sites = torch.cat([x[: len(noise) : outputs, :-1], x[len(noise) :, :-1]])
        with torch.no_grad():
            level = marginal_variance(parts[0], sites[:: len(sites) // 64 + 1]).mean().clamp_min(1e-300)
        basis = Basis.of(parts[1], noise.reshape(-1, outputs).mean(0), level, noise_correlation(kernel))
        return parts[0], sites, basis

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        spatial, sites, basis = self._fields(kernel, x, noise)

        def at(basis: Basis) -> _MixedFactor:
            ratios = (ratio.expand(len(self.inner.rows)) for ratio in basis.noise / basis.signal)
            return _MixedFactor(self, basis, [self.inner.factor(spatial, sites, ratio) for ratio in ratios])

        factor = at(separated := basis.separated())
        if separated is not basis:
            with torch.no_grad():
                factor.exact = at(basis)
        return factor

    def deviance(self, kernel: Kernel, x: Tensor, noise: Tensor, values: Tensor) -> Tensor:
        if not len(self.terms):
            return values.new_zeros(())
        spatial, sites, basis = self._fields(kernel, x, noise)

        def at(basis: Basis) -> Tensor:
            fields = zip(basis.noise / basis.signal, _unit_fields(basis, values), strict=True)
            parts = (self.inner.deviance(spatial, sites, ratio.expand(len(own)), own) for ratio, own in fields)
            return sum(parts, self.log_scale(basis) * values.shape[1])

        value = at(separated := basis.separated())
        if separated is not basis:
            with torch.no_grad():
                correction = at(basis) - value
            value = value + correction
        return value

    def log_scale(self, basis: Basis) -> Tensor:
        """Return what the change to fields of unit variance adds to the deviance of one replicate."""
        return len(self.inner.terms) * (basis.signal.log().sum() + 2 * basis.log_determinant)

    def select(self, positions: Tensor) -> Layout:
        outputs = self.table.shape[1]
        return self._around(self.inner.select(positions[positions % outputs == 0] // outputs))

    def sample(self, size: int) -> tuple[Layout, Tensor | float]:
        outputs = self.table.shape[1]
        inner, weight = self.inner.sample(max(_LEAST_SAMPLED, size // outputs))
        return self._around(inner), weight.repeat_interleave(outputs, dim=0) if isinstance(weight, Tensor) else weight

    def share(self, number: int) -> Layout | None:
        inner = self.inner.share(number)
        return None if inner is None else self._around(inner)


def _unit_fields(basis: Basis, values: Tensor) -> tuple[Tensor, ...]:
    return (basis.split(values) * basis.signal.rsqrt()[:, None, None]).contiguous().unbind()


class _MixedFactor(Factor):
    exact: "_MixedFactor | None" = None  # If this one's fields have been moved apart, the one whose are not

    def __init__(self, layout: MixedLayout, basis: Basis, parts: list[Factor]) -> None:
        self.layout, self.basis, self.parts = layout, basis, parts

    def _each(self, values: Tensor) -> list[tuple[Factor, Tensor]]:
        return list(zip(self.parts, _unit_fields(self.basis, values), strict=True))

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        innovations, variances = zip(*(part.evaluate(own) for part, own in self._each(values)), strict=True)
        stddev = torch.stack(variances, dim=1).sqrt()
        mixture, variance = self.basis.within_sites(stddev * self.basis.signal.sqrt())
        return (mixture @ (torch.stack(innovations, dim=1) / stddev[..., None])).flatten(0, 1), variance

    def whiten(self, values: Tensor) -> Tensor:
        return torch.cat([part.whiten(own) for part, own in self._each(values)])

    def deviance(self, values: Tensor) -> Tensor:
        parts = (part.deviance(own) for part, own in self._each(values))
        value = sum(parts, self.layout.log_scale(self.basis) * values.shape[1])
        if self.exact is None:
            return value
        with torch.no_grad():
            correction = self.exact.deviance(values) - value
        return value + correction
