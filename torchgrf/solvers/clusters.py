"""Exact kriging at far more points than there are data.

A variance takes a triangular solve, n^2 operations. But the covariances between the data and a small cluster of new
points lie, to many digits, in a space of few dimensions. So only a basis of that space needs solving, and a point's
covariances with as few of the data say where in it the point lies. Random probes measure what each point loses by that,
and any point that loses too much gets a solve of its own.
"""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.kernels.description import search_coordinates
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.numerics.kd_tree import spatial_order
from torchgrf.solvers.cross import covariance_times, cross_covariance, dense_covariance, rows_at_once

_LEAST_DATA, _LEAST_RATIO = 400, 100  # The data, and the new points for each of them, from which clusters pay.
_ALWAYS_MANY = 80_000  # New points, which fill enough clusters however many data there are
_CLUSTER, _REGION = 1 << 12, 1 << 17  # The most points that share a basis, and that are worked on at once
_FIRST_RANK, _RANK_STEP, _PROBES = 64, 8, 4
_TOLERANCE = 1e-5  # A bound on a variance's relative error. The errors themselves are some hundred times smaller.
_MOST_MISSED = 0.15  # The share of a cluster that may need solves of its own before the rank is raised.


def are_many(x: Tensor, data: Tensor) -> bool:
    """Say whether `clustered_moments` suits the new points `x` `(k, d)`, for `data` at the points `(n, d)`."""
    is_plain = x.device.type == "cpu" and not x.requires_grad
    return is_plain and len(data) >= _LEAST_DATA and len(x) >= min(_LEAST_RATIO * len(data), _ALWAYS_MANY)


@torch.no_grad()
def clustered_moments(kernel: Kernel, data: Tensor, lower: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """Return the means and then the variance, `(k, r + 1)`, at `x` `(k, d)`.

    Args:
        data: The points `(n, d)` that have values.
        lower: The Cholesky factor `(n, n)` of their covariance K, noise included.
        weights: K^-1 times their values `(n, r)`.
    """
    generator, result = np.random.default_rng(0), x.new_empty(len(x), weights.shape[1] + 1)
    draws = torch.from_numpy(generator.standard_normal((len(data), _PROBES)))
    probes = torch.linalg.solve_triangular(lower.T, draws, upper=True)
    order = spatial_order(as_array(search_coordinates(kernel, x, x.amin(0))))
    rank = _FIRST_RANK
    for region in _halves(order, _REGION):
        points = x[region]
        products = covariance_times(kernel, points, data, torch.cat([weights, probes], dim=1))
        prior = marginal_variance(kernel, points)
        explained, missed = torch.zeros_like(prior), torch.ones_like(prior, dtype=torch.bool)
        for rows in _halves(np.arange(len(region)), _CLUSTER):
            if 4 * rank > min(len(data), len(rows)):
                continue
            some = slice(rows[0], rows[-1] + 1)
            basis = _Basis(kernel, data, lower, points[generator.choice(rows, rank, replace=False)])
            explained[some], probed = basis.explained(points[some], probes)
            lost = (products[some, -_PROBES:] - probed).square().mean(1).sqrt()
            missed[some] = ~(2 * prior[some].sqrt() * lost <= _TOLERANCE * (prior[some] - explained[some]))
            rank += _RANK_STEP * (missed[some].sum().item() > _MOST_MISSED * len(rows))
        for rows in missed.nonzero().flatten().split(rows_at_once(kernel, data)):
            between = dense_covariance(kernel, points[rows], data)
            explained[rows] = torch.linalg.solve_triangular(lower, between.T, upper=False).norm(dim=0).square()
        result[region] = torch.cat([products[:, :-_PROBES], (prior - explained)[:, None]], dim=1)
    return result


def _halves(order: np.ndarray, most: int) -> list[np.ndarray]:
    """Halve a `spatial_order` until its parts, which are nodes of its tree, have at `most` so many points."""
    if len(order) <= most:
        return [order]
    return _halves(order[: len(order) // 2], most) + _halves(order[len(order) // 2 :], most)


class _Basis:
    """The span of the covariances between the `data` and a `sample` `(c, d)` of a cluster's points."""

    def __init__(self, kernel: Kernel, data: Tensor, lower: Tensor, sample: Tensor) -> None:
        self.kernel = kernel
        self.axes = torch.linalg.qr(cross_covariance(kernel, sample, data, compiled=True)[:, : len(data)].T).Q
        rows = np.arange(len(data))
        for step, pivot in enumerate(torch.linalg.lu_factor_ex(self.axes).pivots.numpy() - 1):
            rows[[step, pivot]] = rows[[pivot, step]]
        self.rows = rows[: len(sample)]  # Of the data that best tell the axes apart
        self.skeleton = data[self.rows]
        self.root = torch.linalg.qr(torch.linalg.solve_triangular(lower, self.axes, upper=False), mode="r").R

    def explained(self, x: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
        """Return c' K^-1 c `(b,)` and c' `probes` `(b, p)`, for the covariances c that it gives the points `x`."""
        few = cross_covariance(self.kernel, x, self.skeleton, compiled=True)[:, : len(self.rows)]
        maps = torch.cat([self.root.T, self.axes.T @ probes], dim=1)
        mapped = few @ torch.linalg.solve_ex(self.axes[self.rows].T, maps).result
        return mapped[:, : len(self.rows)].norm(dim=1).square(), mapped[:, len(self.rows) :]
