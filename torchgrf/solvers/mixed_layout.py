"""The likelihood of the independent fields in `mixing`, which share one layout over the sites."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.separable import separable_parts
from torchgrf.protocol.objective import Factor, Layout
from torchgrf.solvers.mixing import Basis

_LEAST_SAMPLED = 300  # Sites.


class MixedLayout(Layout):
    """The terms of `inner` for every output. Its rows count among the sites.

    Args:
        table: The data's rows `(u, p)` at each site.
        owners: The rows `(u, p)` that their terms belong to. A minibatch must bring a site's terms together.
    """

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
        return parts[0], sites, Basis.of(parts[1], noise.reshape(-1, outputs).mean(0), level)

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
