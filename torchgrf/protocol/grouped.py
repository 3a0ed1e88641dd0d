"""Random intercepts on top of any likelihood's terms, by Woodbury's identity.

The values are Z b plus those without groups, where Z marks each value's groups and b holds the q intercepts. The
algebra in q is dense.
"""

import math
from collections.abc import Iterable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.sharding import is_own
from torchgrf.data.groups import Effects
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import checked_cholesky
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.layout import Factor, Layout

NO_GROUPED_BATCHES = (
    "With groups the likelihood is not a sum of terms, so it has no minibatches. Use all the data in each step."
)
BLOCK = 256  # Terms that `conditioned_in_turn` should be given at once.
_MATRICES = 8  # Of values by intercepts, alive at the peak of one value and gradient.


class GroupedLayout(Layout):
    """The terms of `inner`, whose rows have these `effects`. Every term then depends on all the earlier ones."""

    def __init__(self, inner: Layout, effects: Effects) -> None:
        self.inner, self.effects, self.rows, self.terms = inner, effects, inner.rows, inner.terms
        size = math.isqrt(len(effects) * (len(self.rows) + len(effects)))
        check_dense(f"A likelihood with {len(effects):,} groups", size, _MATRICES, "Use VariationalVecchia().")

    def extra_points(self, x: Tensor) -> Tensor | None:
        return self.inner.extra_points(x)

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        return self.inner.factor(kernel, x, noise)

    def with_groups(self, factor: Factor, field: RandomField) -> Factor:
        return GroupedFactor(factor, self.effects.design(), self.effects.variance(field).sqrt())

    def select(self, positions: Tensor) -> Layout:
        raise ValueError(NO_GROUPED_BATCHES)

    def sample(self, size: int) -> tuple[Layout, Tensor | float]:
        # Fewer terms would make the groups smaller, and so misjudge them. The inner layout may still drop other work.
        inner = self.inner.sample(len(self.terms))[0]
        position = self.rows.new_empty(int(self.rows.max()) + 1)
        position[self.rows] = torch.arange(len(self.rows), device=self.rows.device)
        return GroupedLayout(inner, Effects(self.effects.keys, self.effects.places[position[inner.rows]])), 1.0

    def share(self, number: int) -> Layout | None:
        return self if is_own(number) else None


class GroupedFactor(Factor):
    """`inner` for values that also hold `design` `(k, q)` times intercepts with these `stddev` `(q,)`."""

    def __init__(self, inner: Factor, design: Tensor, stddev: Tensor) -> None:
        self.inner, self.design, self.stddev = inner, design, stddev
        self.is_differentiable = torch.is_grad_enabled()  # The work is put off, and may fall in a block without.
        self._solved: tuple[Tensor, Tensor] | None = None

    def _white_design(self) -> tuple[Tensor, Tensor]:
        """Return the whitened design of standardised intercepts, and the Cholesky factor of their precision."""
        if self._solved is None:
            with torch.set_grad_enabled(self.is_differentiable):
                white = self.inner.whiten(self.design) * self.stddev
                self._solved = white, checked_cholesky(white.T @ white + torch.eye(white.shape[1]).to(white), 0.0)
        return self._solved

    def belief(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the intercepts' means `(q, r)` given centred `values` `(k, r)`, and a root of their covariance."""
        white, lower = self._white_design()
        mean = torch.cholesky_solve(white.T @ self.inner.whiten(values), lower)
        return self.stddev[:, None] * mean, torch.linalg.solve_triangular(lower, self.stddev.diag(), upper=False).T

    def whiten(self, values: Tensor) -> Tensor:
        (design, lower), white = self._white_design(), self.inner.whiten(values)
        effects = torch.cholesky_solve(design.T @ white, lower)
        return torch.cat([white - design @ effects, effects])

    def deviance(self, values: Tensor) -> Tensor:
        design, lower = self._white_design()
        explained = torch.linalg.solve_triangular(lower, design.T @ self.inner.whiten(values), upper=False)
        return (
            self.inner.deviance(values) - explained.square().sum() + 2 * values.shape[1] * lower.diagonal().log().sum()
        )

    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        innovations, variance = self.inner.evaluate(torch.cat([values, self.design * self.stddev], dim=1))
        white, design = (innovations * variance.rsqrt()[:, None]).tensor_split([values.shape[1]], dim=1)
        return conditioned_in_turn(zip(design.split(BLOCK), white.split(BLOCK), strict=True), variance)


def conditioned_in_turn(blocks: Iterable[tuple[Tensor, Tensor]], variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return `Factor.evaluate` for terms that share some standard normal unknowns, as a Kalman filter finds it.

    Args:
        blocks: For each run of b terms, the loadings `(b, q)` of the unknowns and the values `(b, r)`, both whitened.
        variance: That of the terms `(t,)` if the unknowns were known.
    """
    results, precision, pulled = [], None, None
    for loadings, values in blocks:
        if precision is None or pulled is None:
            precision = torch.eye(loadings.shape[1]).to(values)
            pulled = values.new_zeros(loadings.shape[1], values.shape[1])
        root = checked_cholesky(precision, 0.0)
        spread, known = (torch.linalg.solve_triangular(root, part, upper=False) for part in (loadings.T, pulled))
        lower = checked_cholesky(spread.T @ spread + torch.eye(len(values)).to(values), 0.0)
        results.append((torch.linalg.solve_triangular(lower, values - spread.T @ known, upper=False), lower.diagonal()))
        precision, pulled = precision + loadings.T @ loadings, pulled + loadings.T @ values
    left, scale = map(torch.cat, zip(*results, strict=True))
    scale = scale * variance.sqrt()
    return left * scale[:, None], scale.square()
