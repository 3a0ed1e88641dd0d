"""One safe way to evaluate any GPyTorch kernel."""

import functools
from collections.abc import Callable, Sequence

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchgrf.kernels.modulated import Modulated

CHUNK_ENTRIES = 1 << 18  # Covariances evaluated at once: kernels keep dozens of temporaries of this size.


def covariance(kernel: Kernel, x1: Tensor, x2: Tensor | None = None) -> Tensor:
    """Dense covariances `(..., n, m)` between `x1` `(..., n, d)` and `x2` `(..., m, d)`."""
    if (composed := _composed(kernel, x1, x2)) is not None:
        return composed
    # Without trace mode, second derivatives of GPyTorch's Matérn and RBF are silently wrong.
    with gpytorch.settings.lazily_evaluate_kernels(False), gpytorch.settings.trace_mode(True):
        return to_dense(kernel(x1, x2))


def _composed(kernel: Kernel, x1: Tensor, x2: Tensor | None) -> Tensor | None:
    """Sums and products entry by entry. GPyTorch would factorise their parts, which fails at repeated sites."""
    scale = 1.0
    x1, x2 = active_columns(kernel, x1), None if x2 is None else active_columns(kernel, x2)
    while type(kernel) is ScaleKernel:
        scale, kernel = scale * kernel.outputscale, kernel.base_kernel
    if type(kernel) is Modulated and kernel.num_outputs_per_input(x1, x1) == 1:
        left = kernel.scale_at(x1)
        right = left if x2 is None else kernel.scale_at(x2)
        return scale * covariance(kernel.base_kernel, x1, x2) * left[..., :, None] * right[..., None, :]
    if type(kernel) not in (AdditiveKernel, ProductKernel):
        return None
    combine = torch.add if type(kernel) is AdditiveKernel else torch.mul
    return scale * functools.reduce(combine, (covariance(part, x1, x2) for part in kernel.kernels))


def marginal_variance(kernel: Kernel, x: Tensor) -> Tensor:
    """The kernel's variance `(n,)` at `x` `(n, d)`; `(n p,)` if it has p outputs."""
    with gpytorch.settings.lazily_evaluate_kernels(False):
        return to_dense(kernel(x, diag=True)).flatten()


def covariance_matrix(kernel: Kernel, x: Tensor) -> Tensor:
    """The covariance `(n, n)` of `x` `(n, d)`, with temporaries of bounded size."""
    if len(x) ** 2 <= 16 * CHUNK_ENTRIES:
        return covariance(kernel, x)
    return in_chunks(lambda rows: covariance(kernel, rows, x), x.split(max(1, CHUNK_ENTRIES // len(x))))


def in_chunks(function: Callable[[Tensor], Tensor], chunks: Sequence[Tensor]) -> Tensor:
    """Concatenate `function` over `chunks`, recomputing each in the backward pass rather than storing it."""
    if len(chunks) == 1:
        return function(chunks[0])
    if torch.is_grad_enabled():
        return torch.cat([checkpoint(function, chunk, use_reentrant=False) for chunk in chunks])
    # One allocation: small results kept between large temporaries fragment the heap by gigabytes.
    first, sizes = function(chunks[0]), [len(chunk) for chunk in chunks]
    result = first.new_empty(sum(sizes), *first.shape[1:])
    for chunk, part in zip(chunks, result.split(sizes), strict=True):
        part.copy_(first if chunk is chunks[0] else function(chunk))
    return result


def active_columns(kernel: Kernel, x: Tensor) -> Tensor:
    """The columns of `x` that `kernel` looks at."""
    return x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)
