"""Kriging from one block at a time, and the best weights for the results. Each such predictor is an expert."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.transforms import recomputed
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, between_tasks, covariance, in_chunks, marginal_variance
from torchgrf.kernels.forms import RadialForm, radial_forms
from torchgrf.kernels.stacked import unwarped
from torchgrf.methods.composite.blocks import Blocks, batches, whole_vectors
from torchgrf.numerics.jitter import LEAST_PIVOT, SingularError, checked_cholesky
from torchgrf.solvers.cross import RadialTables, factors_of

WEIGHT_ENTRIES = 1 << 22  # Of the experts' weights for one chunk of targets.
_KEPT_ENTRIES = 3 << 24  # For the backward pass of a chunk. Beyond that, it computes them again.
_NOTHING = 1e-24  # A share of the variance below which an expert has nothing to say.
_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class Covariances:
    """`kernel` on the points `x` `(n, d)`, which have `noise` variances `(n,)`. Tables of them are padded with -1."""

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor, compiled: bool) -> None:
        kernel, x = unwarped(kernel, x)
        self.kernel, self.x, self.noise = kernel, x, noise
        self.forms = radial_forms(kernel, x) if compiled and x.device.type == "cpu" else []
        # Padding has no loadings.
        self.factors = [
            [(pad(points, (0, 0, 0, 1)), nu, dims) for points, nu, dims in factors_of(form)] for form in self.forms
        ]

    def variance(self, points: np.ndarray) -> Tensor:
        """Return the variance `(t,)`, noise included, of `points` `(t,)`."""
        return marginal_variance(self.kernel, self.x[points]) + self.noise[points]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        """Without noise, `(g, a, b)` for `rows` `(g, a)` and `columns` `(g, b)`; b is a number of whole vectors."""
        if self.forms:
            first, *others = (_radial(*pair, rows, columns) for pair in zip(self.forms, self.factors, strict=True))
            return sum(others, first)
        left, right = (torch.from_numpy(table).to(self.x.device) for table in (rows, columns))

        def some(groups: Tensor) -> Tensor:
            a, b = left[groups], right[groups]
            return covariance(self.kernel, self.x[a], self.x[b]) * ((a >= 0)[:, :, None] & (b >= 0)[:, None, :])

        size = max(1, CHUNK_ENTRIES // (rows.shape[1] * columns.shape[1]))
        return in_chunks(some, torch.arange(len(rows), device=self.x.device).split(size), self.kernel)

    def factorize(self, table: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the noisy covariances `(g, b, b)` of `table` `(g, b)`, and their detached Cholesky factors."""
        matrix = self.between(table, table)
        noise = pad(self.noise, (0, 1), value=1.0)[table]
        matrix = matrix.diagonal_scatter(matrix.diagonal(dim1=1, dim2=2) + noise, dim1=1, dim2=2)
        return matrix, checked_cholesky(matrix.detach(), LEAST_PIVOT)


def _radial(
    form: RadialForm, factors: list[tuple[Tensor, Tensor, int]], rows: np.ndarray, columns: np.ndarray
) -> Tensor:
    values = reduce(
        torch.mul, (RadialTables.apply(points[rows], points[columns].mT, nu, dims) for points, nu, dims in factors)
    )
    if form.root is None or form.task is None:
        return values
    return values * between_tasks(form.root, form.task[rows], form.task[columns])


@dataclass(frozen=True)
class Opinions:
    """What m experts say of t targets, each of p points."""

    present: Tensor  # (t, m), false for padding
    weights: Tensor  # (e, p, b), on the points of an expert's block
    places: np.ndarray  # (t, m), each expert's row of those
    means: Tensor  # (t, m, p, r)
    products: Tensor  # (t, m, m, p, p), the covariances of those means: the paper's Lambda, with lambda on its diagonal

    def error_covariance(self, prior: Tensor, shares: Tensor) -> Tensor:
        """Return the error covariance `(t, p, p)` of the means weighted by `shares` `(t, m, p)`, given the `prior`."""
        explained = (self.products.diagonal(dim1=1, dim2=2) * shares.mT[:, :, None]).sum(3)
        spread = (self.products * shares[:, :, None, :, None] * shares[:, None, :, None, :]).sum((1, 2))
        return prior - explained - explained.mT + spread

    def _relative(self, prior: Tensor) -> Tensor:
        variance = prior.diagonal(dim1=1, dim2=2).clamp_min(1e-290)
        return self.products.diagonal(dim1=3, dim2=4).permute(0, 3, 1, 2) / variance[:, :, None, None]

    def best_shares(self, prior: Tensor) -> Tensor:
        """Return the paper's (11) for each point: the shares `(t, m, p)` that sum to one and have the least error.

        It is found for experts scaled to unit variance. Distant ones, which make (11) singular, then do no harm.
        """
        products, present = self._relative(prior), self.present[:, None]
        explained = products.diagonal(dim1=2, dim2=3)
        inverse_scale = (explained.clamp_min(0) + _NOTHING).rsqrt() * present
        correlation = products * inverse_scale[..., :, None] * inverse_scale[..., None, :]
        ones = inverse_scale / inverse_scale.detach().amax(2, keepdim=True)
        solved = _solve_correlation(correlation, torch.stack([explained * inverse_scale, ones], dim=3))
        free, spare = (solved * inverse_scale[..., None]).unbind(3)
        return (free + spare * (1 - free.sum(2, keepdim=True)) / spare.sum(2, keepdim=True)).mT

    def precision_shares(self, prior: Tensor, omega: Tensor) -> Tensor:
        """Return the shares `(t, m, p)` of the paper's (9): each expert's own precision times its `omega` `(t, m)`."""
        precision = (self.present * omega)[:, None] / (1 - self._relative(prior).diagonal(dim1=2, dim2=3)).clamp_min(
            1e-16
        )
        return (precision / precision.sum(2, keepdim=True)).mT


def _solve_correlation(correlation: Tensor, right: Tensor) -> Tensor:
    """Solve with a unit diagonal, and the least ridge that each matrix needs: experts can agree to the last digit."""
    diagonal, eye = torch.ones_like(correlation[..., :1, :1]), torch.eye(correlation.shape[-1]).to(correlation)
    failed = diagonal > 0
    for ridge in _RIDGES:
        diagonal = diagonal.masked_fill(failed, 1 + ridge)
        matrix = torch.where(eye > 0, diagonal, correlation)
        lower, errors = torch.linalg.cholesky_ex(matrix.detach())
        if not (failed := errors[..., None, None] > 0).any():
            return _Solve.apply(matrix, lower, right.mT, None).mT
    raise SingularError("The covariance is singular to working precision.")


def consult(
    source: Covariances, blocks: Blocks, values: Tensor, targets: np.ndarray, experts: np.ndarray, lengths: np.ndarray
) -> Opinions:
    """Krige `targets` `(t, p)` from the `values` `(n, r)` at the first `lengths` `(t, m)` points of blocks `experts`.

    The points of `source` are those of `blocks` and then any others. A target's experts differ, or are -1.
    """
    (count, outputs), width = targets.shape, whole_vectors(blocks.sizes.max())
    owner, slot = np.nonzero(experts >= 0)
    block, length, values = experts[owner, slot], lengths[owner, slot], pad(values, (0, 0, 0, 1))
    parts, members = [], list(batches(block, blocks.classes[block], blocks.sizes[block]))
    for entries in members:
        table = blocks.table(block[entries[:, 0]])
        cross = source.between(targets[owner[entries]].reshape(len(entries), -1), table)
        seen = None
        if (length[entries] < blocks.sizes[block[entries]]).any():
            seen = torch.from_numpy(np.arange(table.shape[1]) < length[entries].repeat(outputs, 1)[..., None])
            seen = seen.to(cross.device)
        weights = _Solve.apply(*source.factorize(table), cross, seen)
        means = weights @ values[table]
        weights, means, cross = (part.reshape(entries.size, outputs, -1) for part in (weights, means, cross))
        parts.append((_widened(weights, width), means, _inner(weights, cross)))
    weights, means, own = (torch.cat([*part, torch.zeros_like(part[0][:1])]) for part in zip(*parts, strict=True))
    place = np.full(experts.shape, -1)
    place[owner, slot] = _places(members, len(owner))

    owner, first, second = np.nonzero((experts[:, :, None] >= 0) & (experts[:, :, None] < experts[:, None, :]))
    pairs = (experts[owner, first], place[owner, first]), (experts[owner, second], place[owner, second])
    shared, position = _products(source, blocks, weights, *pairs[0], *pairs[1])
    where = np.full((*experts.shape, experts.shape[1]), -1)
    where[owner, first, second], where[owner, second, first] = position, position + len(shared)
    where.reshape(count, -1)[:, :: experts.shape[1] + 1] = np.where(place < 0, -1, place + 2 * len(shared))
    present = torch.from_numpy(experts >= 0).to(own.device)
    return Opinions(present, weights, place, means[place], torch.cat([shared, shared.mT, own])[where])


def _products(
    source: Covariances,
    blocks: Blocks,
    weights: Tensor,
    left_block: np.ndarray,
    left: np.ndarray,
    right_block: np.ndarray,
    right: np.ndarray,
) -> tuple[Tensor, np.ndarray]:
    """The covariances `(e', p, p)` of e pairs of experts, by their rows of `weights`, and each pair's place `(e,)`."""
    outputs = weights.shape[1]

    def slab(members: list[np.ndarray]) -> Tensor:
        # One gather for many batches, since its backward pass costs as much as all the weights.
        rows = [side[entries].ravel() for entries in members for side in (left, right)]
        gathered = iter(_rows(weights, np.concatenate(rows)).split([len(some) for some in rows]))
        results = []
        for entries, a, b in zip(members, gathered, gathered, strict=False):
            matrix = source.between(blocks.table(left_block[entries[:, 0]]), blocks.table(right_block[entries[:, 0]]))
            pushed = _narrowed(a, matrix.shape[1]).reshape(len(entries), -1, matrix.shape[1]) @ matrix
            results.append(_inner(pushed.reshape(entries.size, outputs, -1), _narrowed(b, matrix.shape[2])))
        return torch.cat(results)

    sizes = np.maximum(blocks.sizes[left_block], blocks.sizes[right_block])
    classes = blocks.classes[left_block] * 64 + blocks.classes[right_block]
    members = list(batches(left_block.astype(np.int64) * len(blocks) + right_block, classes, sizes))
    costs = [len(entries) * sizes[entries[0, 0]] ** 2 + 3 * entries.size * weights[0].numel() for entries in members]
    slabs: dict[int, list[np.ndarray]] = {}
    for entries, spent in zip(members, np.cumsum(costs), strict=True):
        slabs.setdefault(spent * 4 // _KEPT_ENTRIES, []).append(entries)
    results = [recomputed(slab, some, source.kernel) if number >= 4 else slab(some) for number, some in slabs.items()]
    return torch.cat([weights.new_zeros(0, outputs, outputs), *results]), _places(members, len(left))


def _places(members: list[np.ndarray], count: int) -> np.ndarray:
    """Where each of `count` entries lands when padded batches are laid end to end."""
    flat = np.concatenate([np.empty(0, np.int64), *(entries.ravel() for entries in members)])
    places = np.empty(count + 1, np.int64)
    places[flat] = np.arange(len(flat))
    return places[:-1]


def _rows(values: Tensor, rows: np.ndarray) -> Tensor:
    return values.index_select(0, torch.from_numpy(rows).to(values.device))


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, :, None] * b[:, None]).sum(3)


def _widened(weights: Tensor, width: int) -> Tensor:
    return weights if weights.shape[2] == width else pad(weights, (0, width - weights.shape[2]))


def _narrowed(weights: Tensor, width: int) -> Tensor:
    return weights if weights.shape[2] == width else weights[:, :, :width]


class _Solve(torch.autograd.Function):
    """Rows `(..., c, b)` times the inverse of the leading part of `matrix` that each has `seen`, or of all of it."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, lower: Tensor, rows: Tensor, seen: Tensor | None) -> Tensor:
        half = torch.linalg.solve_triangular(lower, rows.mT, upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, half if seen is None else half.mul_(seen.mT), upper=True).mT
        ctx.save_for_backward(matrix, lower, solved, seen)
        return solved

    @staticmethod
    def backward(ctx: Any, by_solved: Tensor) -> tuple[Tensor | None, ...]:
        matrix, lower, solved, seen = ctx.saved_tensors
        by_rows = _Solve.apply(matrix, lower, by_solved, seen)
        return (by_rows.mT @ -solved) if ctx.needs_input_grad[0] else None, None, by_rows, None
