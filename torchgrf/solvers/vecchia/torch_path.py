"""Conditional distributions by PyTorch's operations alone, for any device and for second derivatives."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.modules import replaced
from torchgrf.kernels.evaluate import CHUNK_ENTRIES, covariance, in_chunks
from torchgrf.numerics.jitter import check_pivots, unchecked_cholesky
from torchgrf.solvers.vecchia.graph import Blocks

_DEVICE_ENTRIES = 1 << 23  # An accelerator needs large chunks to be kept busy. This many take about 2 GB.


def torch_conditionals(
    kernel: Kernel, x: Tensor, noise: Tensor, index: np.ndarray, blocks: Blocks, least: float, features: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return `conditionals` for the covariance less the products of any `features` `(n, k)`.

    Within a chunk nothing is read back from the device, which would make the host wait for it.
    """
    lasts, depths = blocks
    is_on_host = x.device.type == "cpu"
    places = [(own._buffers, "fixed_nu") for own in kernel.modules() if not is_on_host and "fixed_nu" in own._buffers]
    smoothness = tuple(store[name].cpu() for store, name in places)

    def solve(rows: Tensor) -> Tensor:
        real = rows >= 0
        rows = torch.where(real, rows, rows[:, -1:]).long()
        with replaced(places, smoothness):
            signal = covariance(kernel, x[rows])
        if features is not None:
            signal = torch.baddbmm(signal, local := features[rows], local.mT, alpha=-1)
        signal = signal * (real[:, :, None] & real[:, None, :])
        matrix = signal + torch.diag_embed(torch.where(real, noise[rows], 1.0))
        factor, worst = unchecked_cholesky(matrix.detach())
        sizes = range(index.shape[1], index.shape[1] - deepest, -1)
        terms = [_Regression.apply(matrix[:, :size, :size], factor[:, :size, :size]) for size in sizes]
        found = [torch.cat([pad(term, (back, 0)), worst[:, None]], dim=1) for back, term in enumerate(terms)]
        return torch.stack(found, dim=1)

    deepest, entries = int(depths.max(initial=1)), CHUNK_ENTRIES if is_on_host else _DEVICE_ENTRIES
    chunks = torch.from_numpy(index[lasts]).to(x.device).split(max(1, entries // index.shape[1] ** 2))
    block = np.repeat(np.arange(len(lasts)), depths)
    result = in_chunks(solve, chunks, kernel)[block, lasts[block] - np.arange(len(index))]
    check_pivots(result[:, -1].min().item() if len(result) else 1.0, least)
    return result[:, :-2], result[:, -2]


class _Regression(torch.autograd.Function):
    """From covariances `(t, m + 1, m + 1)` and their factors to the last variable's weights and variance."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, factor: Tensor) -> Tensor:
        weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
        result = torch.cat([weights[:, 0], factor[:, -1, -1:].square()], dim=1)
        ctx.save_for_backward(matrix, factor, result)
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor, None]:
        matrix, factor, result = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative must see how the factor depends on the matrix.
            factor = torch.linalg.cholesky(matrix)
        v = pad(-result[:, :-1], (0, 1), value=1.0)
        solved = torch.cholesky_solve(by_result[:, :-1, None], factor[:, :-1, :-1])[..., 0]
        a = pad(solved, (0, 1)) + by_result[:, -1:] * v
        outer = a[:, :, None] * v[:, None, :]
        return (outer + outer.mT) / 2, None
