"""One safe way to evaluate any GPyTorch kernel, with its hidden switches held where they give exact values."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchgrf.base.transforms import recomputed
from torchgrf.kernels.matern import matern_correlation
from torchgrf.kernels.radial import squared_distance
from torchgrf.kernels.structure import Structure, active_columns, structure_of

CHUNK_ENTRIES = 1 << 18  # Covariances evaluated at once: kernels keep dozens of temporaries of this size.
# GPyTorch's settings belong to the process, so blocks that overlap would restore each other's values.
SETTINGS_LOCK = threading.RLock()


def covariance(
    kernel: Kernel, x1: Tensor, x2: Tensor | None = None, outputs: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Return the dense covariances `(..., n, m)` between `x1` `(..., n, d)` and `x2` `(..., m, d)`.

    For a kernel with p outputs, `outputs` picks one for each row of both. Without them the result is `(..., n p, m p)`.
    """
    structure = structure_of(kernel)
    if structure.exact and structure.per_output:
        return _independent(kernel, structure, x1, x1 if x2 is None else x2, outputs)
    if structure.exact and structure.parts:
        return _composed(kernel, structure, x1, x2, outputs)
    if structure.exact and structure.task_root:
        root = structure.task_root().to(x1.dtype)
        tasks = (task_numbers(active_columns(kernel, x), len(root)) for x in (x1, x1 if x2 is None else x2))
        return between_tasks(root, *tasks)
    if structure.exact and structure.between and outputs:
        first, second = (active_columns(kernel, x) for x in (x1, x1 if x2 is None else x2))
        return structure.between(first, outputs[0], second, outputs[1])
    whole = _radial(kernel, structure, x1, x2) if _is_foreign_matern(kernel, structure) else called(kernel, x1, x2)
    if outputs is None:
        return whole
    count = kernel.num_outputs_per_input(x1, x1)
    rows, columns = (each + count * torch.arange(each.shape[-1], device=each.device) for each in outputs)
    return whole.take_along_dim(rows[..., :, None], dim=-2).take_along_dim(columns[..., None, :], dim=-1)


def task_numbers(column: Tensor, count: int) -> Tensor:
    """Return the tasks `(..., n)` in the `column` `(..., n, 1)` that an `IndexKernel` for `count` of them sees."""
    numbers = column.detach()[..., 0].long()
    if column.shape[-1] != 1 or ((numbers < 0) | (numbers >= count) | (numbers != column[..., 0])).any():
        raise ValueError(
            f"An IndexKernel takes one column of x, with whole numbers from 0 to {count - 1}. Choose that column with "
            "active_dims, and number the tasks in it."
        )
    return numbers


def between_tasks(root: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return the entries `(..., n, m)` of root root' for the tasks `left` `(..., n)` and `right` `(..., m)`."""
    if root.shape[1] <= 4 * min(left.shape[-1], right.shape[-1]):
        return root[left] @ root[right].mT
    return (root @ root.T)[left[..., :, None], right[..., None, :]]


def _independent(
    kernel: Kernel, structure: Structure, x1: Tensor, x2: Tensor, outputs: tuple[Tensor, Tensor] | None
) -> Tensor:
    """Each part sees only the rows, or the members of a batch, that have its output."""
    x1, x2 = active_columns(kernel, x1), active_columns(kernel, x2)
    if outputs is None:
        blocks = torch.stack([covariance(part, x1, x2) for part in structure.parts], dim=-1).diag_embed()
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
    batch, sizes = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]), (x1.shape[-2], x2.shape[-2])
    x1, x2 = (x.expand(*batch, -1, -1).reshape(batch.numel(), *x.shape[-2:]) for x in (x1, x2))
    left, right = (each.expand(*batch, -1).reshape(batch.numel(), each.shape[-1]) for each in outputs)
    places, values = [left.new_zeros(0)], [x1.new_zeros(0)]
    for output in left.unique().tolist():
        first, second = left == output, right == output
        members = (first.any(1) & second.any(1)).nonzero().flatten()
        if len(members):
            rows, columns = (each[members].any(0).nonzero().flatten() for each in (first, second))
            block = covariance(structure.parts[output], x1[members][:, rows], x2[members][:, columns])
            wanted = first[members][:, rows, None] & second[members][:, None, columns]
            places.append(((members[:, None, None] * sizes[0] + rows[:, None]) * sizes[1] + columns)[wanted])
            values.append(block[wanted])
    result = x1.new_zeros(batch.numel() * sizes[0] * sizes[1])
    return result.index_put((torch.cat(places),), torch.cat(values)).reshape(*batch, *sizes)


def _is_foreign_matern(kernel: Kernel, structure: Structure) -> bool:
    return structure.exact and structure.smoothness is not None and not is_own_kernel(kernel)


def _radial(kernel: Kernel, structure: Structure, x1: Tensor, x2: Tensor | None) -> Tensor:
    """GPyTorch's own distances lose half their digits at short range, and their second derivatives at zero."""
    assert structure.embed and structure.smoothness
    x1 = active_columns(kernel, x1)
    origin = x1[..., :1, :].detach() if x1.shape[-2] else 0.0
    first = structure.embed(x1, origin)
    second = first if x2 is None else structure.embed(active_columns(kernel, x2), origin)
    return structure.multiplier(kernel) * matern_correlation(squared_distance(first, second), structure.smoothness())


def _composed(
    kernel: Kernel, structure: Structure, x1: Tensor, x2: Tensor | None, outputs: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """Combine the parts entry by entry. GPyTorch would factorise those of a product, which fails at repeated sites."""
    x1, x2 = active_columns(kernel, x1), None if x2 is None else active_columns(kernel, x2)
    others = [None] * len(structure.parts) if x2 is None else [seen for _, seen in structure.views(x2)]
    values = (
        covariance(part, seen, other, None if structure.output_root else outputs)
        for (part, seen), other in zip(structure.views(x1), others, strict=True)
    )
    result = functools.reduce(torch.mul if structure.product else torch.add, values)
    if structure.output_root:
        root = structure.output_root().to(result.dtype)
        if outputs:
            result = result * between_tasks(root, *outputs)
        else:
            result = (result[..., :, None, :, None] * (root @ root.T)[:, None, :]).flatten(-2).flatten(-3, -2)
    elif structure.variance:
        result = structure.multiplier(kernel) * result
    if structure.scale:
        count = 1 if outputs else kernel.num_outputs_per_input(x1, x1)
        left = structure.scale(x1).repeat_interleave(count, dim=-1)
        right = left if x2 is None else structure.scale(x2).repeat_interleave(count, dim=-1)
        result = result * left[..., :, None] * right[..., None, :]
    return result


def check_structure(kernel: Kernel, x: Tensor) -> None:
    """Refuse a kernel from outside whose description does not give its values at a few sites `x` `(n, d)`."""
    if any(getattr(part, "grid_is_dynamic", False) for part in kernel.modules()):
        raise ValueError(
            "A GridInterpolationKernel without grid_bounds moves its grid at every call, so its covariances do not fit "
            "together. Give it grid_bounds that hold the data and all the points to predict at."
        )
    structure = structure_of(kernel)
    if structure.exact and not is_own_kernel(kernel) and not type(kernel).__module__.startswith("gpytorch."):
        own = called(kernel, x, None)
        if (covariance(kernel, x) - own).abs().max() > 1e-4 * own.abs().max():
            raise ValueError(
                f"{type(kernel).__name__}.describe_structure() does not give the values of its forward. Correct it, "
                "or pass exact=False to Structure."
            )
    for part, seen in structure.views(active_columns(kernel, x)):
        check_structure(part, seen)


def marginal_variance(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the kernel's variance `(n,)` at `x` `(n, d)`; `(n p,)` if it has p outputs."""
    structure = structure_of(kernel)
    if structure.exact and structure.task_root:
        return covariance(kernel, x[:, None])[:, 0, 0]
    if not (structure.exact and structure.parts):
        # GPyTorch takes a result with one row for each of n columns for a whole matrix, so there must be more rows.
        spare = x.shape[1] + 1 - len(x) if 0 < len(x) <= x.shape[1] and not is_own_kernel(kernel) else 0
        padded = torch.cat([x, x[:1].expand(spare, -1)]) if spare else x
        variance = called(kernel, padded, None, diag=True).flatten()
        return variance[: len(variance) // len(padded) * len(x)] if spare else variance
    x = active_columns(kernel, x)
    parts = (marginal_variance(part, seen) for part, seen in structure.views(x))
    if structure.per_output:
        return torch.stack(list(parts), dim=1).flatten()
    variance = functools.reduce(torch.mul if structure.product else torch.add, parts) * structure.multiplier(kernel)
    if structure.output_root:
        variance = variance.outer(structure.output_root().square().sum(1).to(variance.dtype)).flatten()
    if structure.scale:
        variance = variance * structure.scale(x).square().repeat_interleave(kernel.num_outputs_per_input(x, x))
    return variance


def covariance_matrix(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the covariance `(n, n)` of `x` `(n, d)`, with temporaries of bounded size."""
    if len(x) ** 2 <= 16 * CHUNK_ENTRIES:
        return covariance(kernel, x)
    return in_chunks(lambda rows: covariance(kernel, rows, x), x.split(max(1, CHUNK_ENTRIES // len(x))), kernel)


def in_chunks(function: Callable[[Tensor], Tensor], chunks: Sequence[Tensor], root: nn.Module) -> Tensor:
    """Concatenate `function`, which uses `root`, over `chunks`. A backward pass computes each again."""
    if len(chunks) == 1:
        return function(chunks[0])
    if torch.is_grad_enabled():
        return torch.cat([recomputed(function, chunk, root) for chunk in chunks])
    # One allocation: small results kept between large temporaries fragment the heap by gigabytes.
    first, sizes = function(chunks[0]), [len(chunk) for chunk in chunks]
    result = first.new_empty(sum(sizes), *first.shape[1:])
    for chunk, part in zip(chunks, result.split(sizes), strict=True):
        part.copy_(first if chunk is chunks[0] else function(chunk))
    return result


def is_own_kernel(kernel: Kernel) -> bool:
    """Say whether the class of `kernel` is one of this library's, which depend on no setting."""
    return type(kernel).__module__.startswith("torchgrf.")


def called(kernel: Kernel, x1: Tensor, x2: Tensor | None, diag: bool = False) -> Tensor:
    """Return what `kernel` itself gives for `x1` `(..., n, d)` and `x2`, as a dense matrix or its diagonal."""
    if is_own_kernel(kernel):
        x1 = active_columns(kernel, x1)
        return to_dense(kernel.forward(x1, x1 if x2 is None else active_columns(kernel, x2), diag=diag))
    # Trace mode keeps second derivatives right, and the size keeps any factorisation from being an approximation.
    with (
        SETTINGS_LOCK,
        settings.lazily_evaluate_kernels(False),
        settings.trace_mode(True),
        settings.max_cholesky_size(sys.maxsize),
        _without_shortcuts(kernel),
    ):
        return to_dense(kernel(x1, x2, diag=diag))


@contextmanager
def _without_shortcuts(kernel: Kernel) -> Iterator[None]:
    """Drop the matrices that parts cache in eval mode, and make parts that may be multiplied return dense ones.

    A cached matrix would freeze the parameters behind it. Operators that are not dense are multiplied through their
    roots, which is inexact.
    """
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    patched = [part for part in parts[1:] if "forward" not in vars(part)] if len(parts) > 2 else []
    for part in parts:
        part._clear_cache()
    try:
        for part in patched:
            vars(part)["forward"] = functools.partial(_dense, part.forward)
        yield
    finally:
        for part in patched:
            vars(part).pop("forward", None)
        for part in parts:
            part._clear_cache()


def _dense(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Tensor:
    return to_dense(forward(*arguments, **options))
