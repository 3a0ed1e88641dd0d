"""Exact algebra for a separable kernel with every output at every site, in p factorisations of n x n.

The covariance is R (x) Gamma + I (x) D. One change of basis T makes both Gamma and the noise D diagonal, which leaves
p independent fields with covariances signal_k R + noise_k I. Other data go to `dense`.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.data.observations import Pattern, by_site, count_sites
from torchgrf.kernels.evaluate import covariance_matrix, marginal_variance
from torchgrf.kernels.separable import separable_parts
from torchgrf.kernels.stacked import Stacked, outputs_of
from torchgrf.numerics.jitter import LEAST_PIVOT, SingularError, checked_cholesky
from torchgrf.numerics.memory import check_dense
from torchgrf.protocol.method import Predictor
from torchgrf.protocol.objective import Factor, StoredFactor
from torchgrf.protocol.patterns import KrigingProblem
from torchgrf.solvers.dense import MATRICES, USE_VECCHIA, DenseLayout, DensePredictor


def exact_layout(pattern: Pattern, x: Tensor, restricted: bool = False) -> DenseLayout:
    """All rows of `pattern`, site by site, in an order that depends on the points `x` but not on their row order.

    A `restricted` likelihood differentiates the terms one by one, which only the dense factor allows.
    """
    table, labels = by_site(as_array(pattern.rows), pattern.labels(x), pattern.data.outputs)
    # Shuffled, since values break ties: terms that were in order of their values would carry the wrong information.
    order = table[np.random.default_rng(0).permutation(np.lexsort(labels.T[::-1]))].ravel()
    return (_WholeSites if order.min() >= 0 and not restricted else DenseLayout)(pattern.rows[order[order >= 0]])


def exact_predictor(problem: KrigingProblem, jitter: float) -> Predictor:
    """Kriging without approximation, by the cheapest route."""
    outputs, rows = outputs_of(problem.kernel), problem.rows
    whole = len(rows) == outputs * count_sites(rows, outputs) and bool((rows.diff() > 0).all())
    if whole and (parts := _structure(problem.kernel, problem.noise)):
        with suppress(SingularError):  # The outputs are then collinear, which only the dense jitter can repair.
            return _MixedPredictor(problem, *parts, jitter)
    return DensePredictor(problem, jitter)


def _structure(kernel: Kernel, noise: Tensor) -> tuple[Kernel, Tensor] | None:
    """The `separable_parts` of a kernel on whole sites, if each output's `noise` `(n p,)` is the same at all."""
    if not isinstance(kernel, Stacked):
        return None
    noise = noise.reshape(-1, kernel.outputs)
    return separable_parts(kernel.base_kernel) if (noise == noise[:1]).all() else None


@dataclass(frozen=True)
class _Basis:
    forward: Tensor  # T (p, p)
    inverse: Tensor  # (p, p)
    signal: Tensor  # (p,)
    noise: Tensor  # (p,)

    @classmethod
    def of(cls, root: Tensor, noise: Tensor, level: Tensor) -> "_Basis":
        """For Gamma = root root', `noise` `(p,)` and R's mean diagonal `level`. Either Gamma or D may be singular."""
        lower = checked_cholesky(root @ root.T + (noise / level).diag(), LEAST_PIVOT)
        whitened = torch.linalg.solve_triangular(lower, root, upper=False)
        rotation = torch.linalg.eigh(whitened @ whitened.T).eigenvectors
        forward = torch.linalg.solve_triangular(lower, rotation.T, upper=False, left=False)
        signal = (rotation.T @ whitened).square().sum(1).clamp_min(1e-100)
        return cls(forward, lower @ rotation, signal, forward.square() @ noise)

    def split(self, values: Tensor) -> Tensor:
        """`values` `(n p, r)` as those of the independent fields, `(p, n, r)`."""
        outputs = len(self.signal)
        return (self.forward @ values.reshape(len(values) // outputs, outputs, values.shape[1])).transpose(0, 1)


class _WholeSites(DenseLayout):
    def factor(self, kernel: Kernel, x: Tensor, noise: Tensor) -> Factor:
        if (parts := _structure(kernel, noise)) is None:
            return super().factor(kernel, x, noise)
        sites = x[:: kernel.outputs, :-1]
        check_dense("An exact likelihood", len(sites), MATRICES + kernel.outputs, USE_VECCHIA)
        return _KroneckerFactor(covariance_matrix(parts[0], sites), parts[1], noise)


class _KroneckerFactor(StoredFactor):
    """Only its `deviance` is differentiable. The terms are those of the dense factor, and so free of the basis."""

    def __init__(self, spatial: Tensor, root: Tensor, noise: Tensor) -> None:
        self.inputs = spatial, root @ root.T, noise
        with torch.no_grad():
            self.basis = _Basis.of(root, noise[: len(root)], spatial.diagonal().mean().clamp_min(1e-300))
            self.lowers = []
            for signal, extra in zip(self.basis.signal, self.basis.noise, strict=True):
                matrix = signal * spatial
                matrix.diagonal().add_(extra)
                self.lowers.append(checked_cholesky(matrix, LEAST_PIVOT))
            # Each site's innovations are this mixture of white ones.
            mixture = self.basis.inverse * torch.stack([lower.diagonal() for lower in self.lowers], dim=1)[:, None]
            within = checked_cholesky(mixture @ mixture.mT, LEAST_PIVOT)
            stddev = within.diagonal(dim1=1, dim2=2)
            self.mixture = stddev[:, :, None] * torch.linalg.solve_triangular(within, mixture, upper=False)
            self.variance = stddev.square().flatten()

    def _white(self, values: Tensor) -> Tensor:
        """Independent unit values `(n, p, r)` from `values` `(n p, r)`."""
        parts = zip(self.lowers, self.basis.split(values), strict=True)
        return torch.stack([torch.linalg.solve_triangular(lower, part, upper=False) for lower, part in parts], dim=1)

    @torch.no_grad()
    def innovations(self, values: Tensor) -> Tensor:
        return (self.mixture @ self._white(values)).flatten(0, 1)

    def deviance(self, values: Tensor) -> Tensor:
        return _Deviance.apply(self, *self.inputs, values)


class _Deviance(torch.autograd.Function):
    """With a closed-form adjoint: that of the eigenvectors is infinite where two outputs are alike."""

    @staticmethod
    def forward(ctx: Any, factor: _KroneckerFactor, *inputs: Tensor) -> Tensor:
        ctx.basis, ctx.lowers, values = factor.basis, factor.lowers, inputs[-1]
        ctx.save_for_backward(*inputs)
        return values.shape[1] * factor.variance.log().sum() + factor._white(values).square().sum()

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # A second derivative must see how the factors depend on the inputs.
            return None, *(by_result * part for part in _dense_gradients(*ctx.saved_tensors))
        (spatial, _, _, values), basis = ctx.saved_tensors, ctx.basis
        by_spatial, count, solved, traces, diagonals = torch.zeros_like(spatial), values.shape[1], [], [], []
        for lower, part, signal in zip(ctx.lowers, basis.split(values), basis.signal, strict=True):
            inverse = count * torch.cholesky_inverse(lower)
            solved.append(torch.cholesky_solve(part, lower))
            traces.append((inverse * spatial).sum())
            diagonals.append(inverse.diagonal().clone())
            by_spatial += signal * torch.addmm(inverse, solved[-1], solved[-1].T, alpha=-1)
        pulls = torch.stack(solved)
        by_between = torch.stack(traces).diag() - pulls.flatten(1) @ (spatial @ pulls).flatten(1).T
        by_values = (basis.forward.T @ pulls.transpose(0, 1)).flatten(0, 1)
        by_noise = (torch.stack(diagonals, dim=1) @ basis.forward.square()).flatten() - by_values.square().sum(1)
        gradients = by_spatial, basis.forward.T @ by_between @ basis.forward, by_noise, 2 * by_values
        return None, *(by_result * part for part in gradients)


def _dense_gradients(spatial: Tensor, between: Tensor, noise: Tensor, values: Tensor) -> tuple[Tensor, ...]:
    check_dense("A second derivative", len(noise), MATRICES, "Use fewer sites.")
    whole = (spatial[:, None, :, None] * between[:, None]).reshape(len(noise), len(noise))
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(whole + noise.diag()))
    solved = inverse @ values
    by_whole = values.shape[1] * inverse - solved @ solved.T
    blocks = by_whole.reshape(len(spatial), len(between), len(spatial), len(between))
    by_spatial, by_between = torch.einsum("iajb,ab->ij", blocks, between), torch.einsum("iajb,ij->ab", blocks, spatial)
    return by_spatial, by_between, by_whole.diagonal(), 2 * solved


class _MixedPredictor(Predictor):
    """Krige the independent fields one by one, and mix them again."""

    def __init__(self, problem: KrigingProblem, kernel: Kernel, root: Tensor, jitter: float) -> None:
        self.outputs = outputs = len(root)
        sites, rows = problem.x[::outputs, :-1], problem.rows[::outputs] // outputs
        check_dense("Exact prediction", len(sites), 3 + outputs, USE_VECCHIA)
        noise, level = root.new_zeros(outputs), root.new_ones(())
        if len(sites):
            noise, level = problem.noise[:outputs], marginal_variance(kernel, sites).mean().clamp_min(1e-300)
        basis = _Basis.of(root, noise, level)
        self.parts = [
            DensePredictor(KrigingProblem(kernel, sites, ratio.expand(len(sites)), values / scale, rows), jitter)
            for ratio, scale, values in zip(
                basis.noise / basis.signal, basis.signal.sqrt(), basis.split(problem.residuals), strict=True
            )
        ]
        self.mixing, self.jitter = basis.inverse * basis.signal.sqrt(), max(part.jitter for part in self.parts)

    def _mix(self, values: list[Tensor]) -> Tensor:
        return (torch.stack(values, dim=-1) @ self.mixing.T).flatten(-2)

    def moments(self, x: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(part.moments(x[:: self.outputs, :-1], joint) for part in self.parts), strict=True)
        spread = (self.mixing * torch.cat([each[0] for each in variances], dim=-1).clamp_min(0)) @ self.mixing.T
        return self._mix(list(means)), spread.expand(len(means[0]), -1, -1, -1)

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        return self._mix([part.sample(x[:: self.outputs, :-1], count, generator) for part in self.parts])

    def covariance(self, x: Tensor) -> Tensor:
        check_dense("A joint distribution", len(x), 4, "Ask for fewer points, or draw samples.")
        parts = [part.covariance(x[:: self.outputs, :-1]) for part in self.parts]
        matrix = torch.einsum("kij,ak,bk->iajb", torch.stack([part[0] for part in parts]), self.mixing, self.mixing)
        return matrix.reshape(len(x), len(x)).expand(len(parts[0]), -1, -1)
