"""Exact algebra for a separable kernel with every output at every site, in p factorisations of n x n.

See `mixing` for the change of basis. Other data go to `dense`.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Pattern
from torchgrf.data.sites import packed_sites
from torchgrf.kernels.stacked import outputs_of, stack
from torchgrf.numerics.jitter import LEAST_PIVOT, SingularError, checked_cholesky
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.layout import Factor
from torchgrf.protocol.predictor import KrigingProblem, Predictor
from torchgrf.solvers.correlated import CorrelatedLayout, dense_predictor
from torchgrf.solvers.cross import dense_covariance
from torchgrf.solvers.dense import MATRICES, USE_VECCHIA, DenseLayout, DensePredictor
from torchgrf.solvers.mixing import Basis, MixedPredictor, can_mix, mixable_parts


def exact_layout(pattern: Pattern, restricted: bool = False, has_correlated_noise: bool = False) -> DenseLayout:
    """Return the terms of all rows of `pattern`, site by site, in an order that does not depend on that of the rows.

    A `restricted` likelihood differentiates the terms one by one, as one with groups does. Only the dense factor can.
    """
    outputs = pattern.data.outputs
    table, labels = packed_sites(as_array(pattern.slots()), pattern.labels(), outputs)
    # Shuffled, since values break ties: terms that were in order of their values would carry the wrong information.
    order = table[np.random.default_rng(0).permutation(np.lexsort(labels.T[::-1]))].ravel()
    whole = order.min() >= 0 and table.shape[1] == outputs
    rows = pattern.rows[order[order >= 0]]
    if has_correlated_noise:
        return CorrelatedLayout(rows, pattern.slots()[order[order >= 0]] // outputs)
    may_mix = whole and not restricted and pattern.data.groups is None
    return _WholeSites(rows, pattern.data.shape.long) if may_mix else DenseLayout(rows)


def exact_predictor(problem: KrigingProblem, jitter: float) -> Predictor:
    """Return the predictor that approximates nothing, by the cheapest route."""
    if can_mix(problem):
        outputs = outputs_of(problem.kernel)
        check_dense("Exact prediction", len(problem.x) // outputs, 3 + outputs, USE_VECCHIA)
        with suppress(SingularError):  # The outputs are then collinear, which only the dense jitter can repair.
            return MixedPredictor.of(problem, lambda field: DensePredictor(field, jitter))
    return dense_predictor(problem, jitter)


def _stay_together(x: Tensor, outputs: int) -> bool:
    return not x.requires_grad and torch.equal(x, stack(x[::outputs, :-1], outputs))


class _WholeSites(DenseLayout):
    def __init__(self, rows: Tensor, long: bool) -> None:
        super().__init__(rows)
        self.long = long

    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        # In long format, the rows of a site can be moved apart, and each needs its own gradient.
        parts = mixable_parts(kernel, x, noise)
        if parts is None or (self.long and not _stay_together(x, kernel.outputs)):
            return super().factor(kernel, x, noise)
        sites = x[:: kernel.outputs, :-1]
        check_dense("An exact likelihood", len(sites), MATRICES + kernel.outputs, USE_VECCHIA)
        return _KroneckerFactor(dense_covariance(parts[0], sites), parts[1], noise)


def deviance_with_gaps(spatial: Tensor, root: Tensor, noise: Tensor, values: Tensor) -> Tensor:
    """Return the deviance of centred `values` `(n p, 1)`, site by site, of which a few may be NaN.

    The covariance is `spatial` `(n, n)` (x) root root', plus the `noise` `(n p,)`, which is alike at all sites.
    """
    factor, gaps = _KroneckerFactor(spatial, root, noise), values[:, 0].isnan().nonzero().flatten()
    return _Deviance.apply(factor, gaps, *factor.inputs, values.nan_to_num(0.0))


class _KroneckerFactor(Factor):
    """Only its `deviance` is differentiable. The terms are those of the dense factor, and so free of the basis."""

    def __init__(self, spatial: Tensor, root: Tensor, noise: Tensor) -> None:
        self.inputs = spatial, root @ root.T, noise
        with torch.no_grad():
            self.basis = Basis.of(root, noise[: len(root)], spatial.diagonal().mean().clamp_min(1e-300))
            self.lowers = []
            for signal, extra in zip(self.basis.signal, self.basis.noise, strict=True):
                matrix = signal * spatial
                matrix.diagonal().add_(extra)
                self.lowers.append(checked_cholesky(matrix, LEAST_PIVOT))
            self.stddev = torch.stack([lower.diagonal() for lower in self.lowers], dim=1)

    def _white(self, values: Tensor) -> Tensor:
        """Independent unit values `(n, p, r)` from `values` `(n p, r)`."""
        parts = zip(self.lowers, self.basis.split(values), strict=True)
        return torch.stack([torch.linalg.solve_triangular(lower, part, upper=False) for lower, part in parts], dim=1)

    @torch.no_grad()
    def evaluate(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mixture, variance = self.basis.within_sites(self.stddev)
        return (mixture @ self._white(values)).flatten(0, 1), variance

    @torch.no_grad()
    def whiten(self, values: Tensor) -> Tensor:
        return self._white(values).flatten(0, 1)

    def deviance(self, values: Tensor) -> Tensor:
        return _Deviance.apply(self, values.new_empty(0, dtype=torch.int64), *self.inputs, values)


class _Deviance(torch.autograd.Function):
    """With a closed-form adjoint: that of the eigenvectors is infinite where two outputs are alike.

    Let P be the precision of all values, and let L L' be its block at the m `gaps`. The precision of the others is
    then P - V V', where V is P's columns at the gaps times L'^-1.
    """

    @staticmethod
    def forward(ctx: Any, factor: _KroneckerFactor, gaps: Tensor, *inputs: Tensor) -> Tensor:
        ctx.basis, ctx.lowers, ctx.gaps, values = factor.basis, factor.lowers, gaps, inputs[-1]
        ctx.save_for_backward(*inputs)
        logs = factor.stddev.log().sum() + len(factor.stddev) * factor.basis.log_determinant
        squares = factor._white(values).square().sum()
        if len(gaps):
            ctx.inverses = [torch.cholesky_inverse(lower).T for lower in factor.lowers]
            sites, weights = gaps // len(factor.lowers), factor.basis.forward[:, gaps % len(factor.lowers), None]
            columns = torch.stack([inverse[sites] for inverse in ctx.inverses]).mul_(weights)
            lower = checked_cholesky(columns[:, :, sites].mul_(weights.mT).sum(0), 0.0)
            ctx.root = torch.linalg.solve_triangular(lower, torch.eye(len(gaps)).to(lower), upper=False) @ columns
            ctx.lost = (ctx.root @ factor.basis.split(values)).sum(0)
            logs, squares = logs + lower.diagonal().log().sum(), squares - ctx.lost.square().sum()
        return 2 * values.shape[1] * logs + squares

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # A second derivative must see how the factors depend on the inputs.
            return None, None, *(by_result * part for part in _dense_gradients(ctx.gaps, *ctx.saved_tensors))
        (spatial, _, _, values), basis = ctx.saved_tensors, ctx.basis
        count, parts = values.shape[1], zip(ctx.lowers, basis.split(values), strict=True)
        pulls = torch.stack([_solved(lower, part).T for lower, part in parts])  # (p, r, n)
        if len(ctx.gaps):  # The columns of V pull as the values do.
            pulls = torch.cat([pulls - ctx.lost.T @ ctx.root, ctx.root], dim=1)
        inverses = ctx.inverses if len(ctx.gaps) else (torch.cholesky_inverse(lower).T for lower in ctx.lowers)
        by_spatial, traces, diagonals = torch.zeros_like(spatial), [], []
        for inverse, pull, signal in zip(inverses, pulls, basis.signal.tolist(), strict=True):
            traces.append(count * inverse.flatten().dot(spatial.flatten()))
            diagonals.append(count * inverse.diagonal())
            by_spatial.add_(inverse, alpha=count * signal).addmm_(pull.T, pull, alpha=-signal)
        by_between = torch.stack(traces).diag() - pulls.flatten(1) @ (pulls @ spatial).flatten(1).T
        unmixed = (basis.forward.T @ pulls.flatten(1)).view_as(pulls)
        by_values = 2 * unmixed[:, :count].permute(2, 0, 1).flatten(0, 1)
        by_noise = (torch.stack(diagonals, dim=1) @ basis.forward.square() - unmixed.square_().sum(1).T).flatten()
        gradients = by_spatial, basis.forward.T @ by_between @ basis.forward, by_noise, by_values
        return None, None, *(by_result * part for part in gradients)


def _solved(lower: Tensor, values: Tensor) -> Tensor:
    """Return `cholesky_solve`, without its copy of the factor."""
    whitened = torch.linalg.solve_triangular(lower, values, upper=False)
    return torch.linalg.solve_triangular(lower.T, whitened, upper=True)


def _dense_gradients(
    gaps: Tensor, spatial: Tensor, between: Tensor, noise: Tensor, values: Tensor
) -> tuple[Tensor, ...]:
    check_dense("A second derivative", len(noise), MATRICES, "Use fewer sites.")
    whole = (spatial[:, None, :, None] * between[:, None]).reshape(len(noise), len(noise))
    is_seen = torch.ones_like(noise).index_fill(0, gaps, 0.0)
    mask = is_seen.outer(is_seen)
    inverse = mask * torch.cholesky_inverse(torch.linalg.cholesky(mask * whole + noise.diag()))
    solved = inverse @ values
    by_whole = values.shape[1] * inverse - solved @ solved.T
    blocks = by_whole.reshape(len(spatial), len(between), len(spatial), len(between))
    by_spatial, by_between = torch.einsum("iajb,ab->ij", blocks, between), torch.einsum("iajb,ij->ab", blocks, spatial)
    return by_spatial, by_between, by_whole.diagonal(), 2 * solved
