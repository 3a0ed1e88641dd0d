"""A basis at many sites, a chunk at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.compiling import as_array
from torchgrf.kernels.bases import BisquareBasis
from torchgrf.kernels.basis_kernel import evaluate_basis
from torchgrf.numerics.kd_tree import spatial_order

CHUNK_SITES = 2048
_LEAST_SINGULAR = 1e-11  # Of columns with unit length, below which a direction is rounding error.

Chunk = tuple[Tensor, Tensor, Tensor]  # Sites (c,), the functions (k,) that are not zero there, their values (c, k).


def is_local(basis: nn.Module) -> bool:
    """Whether a small region needs only a few of the functions of `basis`."""
    return type(basis) is BisquareBasis


def visiting_order(basis: nn.Module, x: Tensor) -> Tensor:
    """The rows of `x` `(n, d)`, in an order whose runs are small regions if that saves work."""
    if is_local(basis) and len(x) > 8 * CHUNK_SITES:
        return torch.from_numpy(spatial_order(as_array(x)).astype(np.int64)).to(x.device)
    return torch.arange(len(x), device=x.device)


def chunks(basis: nn.Module, x: Tensor, rows: Tensor) -> Iterator[Chunk]:
    """`basis` at `rows` of `x` `(n, d)`."""
    for some in rows.split(CHUNK_SITES) if len(rows) else ():
        if isinstance(basis, BisquareBasis) and is_local(basis):
            functions = basis.near(x[some])
            yield some, functions, basis(x[some], functions)
        else:
            values = evaluate_basis(basis, x[some])
            yield some, torch.arange(values.shape[1], device=x.device), values


class Features:
    """Combinations of the functions of `basis` that have the same span at the sites `x`, and are well conditioned.

    Their Gram matrices can then be added up and factorised without losing digits. A local basis serves as it is.
    """

    def __init__(self, basis: nn.Module, x: Tensor) -> None:
        self.basis, self.functions = basis, evaluate_basis(basis, x[:1]).shape[1]
        self.to_basis = torch.eye(self.functions).to(x)  # (K, k)
        if not is_local(basis):
            triangle = x.new_zeros(0, self.functions)
            for _, _, values in chunks(basis, x, visiting_order(basis, x)):
                triangle = torch.linalg.qr(torch.cat([triangle, values]), mode="r").R
            norms = triangle.norm(dim=0)
            norms = norms.where(norms > 0, torch.inf)
            _, singular, axes = torch.linalg.svd(triangle / norms, full_matrices=False)
            self.to_basis = axes.T / singular.where(singular > _LEAST_SINGULAR, torch.inf) / norms[:, None]
        self.size = self.to_basis.shape[1]

    def chunks(self, x: Tensor, rows: Tensor) -> Iterator[Chunk]:
        """The features at `rows` of `x` `(n, d)`."""
        for some, functions, values in chunks(self.basis, x, rows):
            yield some, functions, values if is_local(self.basis) else values @ self.to_basis
