"""The covariance of a random combination of basis functions."""

from typing import Any, ClassVar

import numpy as np
import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    InterpolatedLinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor, nn

from torchgrf.base.arrays import as_tensor, read_matrix
from torchgrf.base.errors import check_count
from torchgrf.base.limits import check_outputs
from torchgrf.base.modules import evaluate_features
from torchgrf.base.parameters import is_unset, resize, unset
from torchgrf.base.roles import Role
from torchgrf.kernels.bases import Basis, ThinPlateBasis, basis_like
from torchgrf.kernels.radial import is_symmetric
from torchgrf.kernels.structure import Structure

_MOST_DENSE = 1 << 20  # Entries of a matrix with some shared sites, below which a sparse term is the slower.


class BasisKernel(Kernel):
    r"""The covariance of a combination of basis functions whose coefficients are random.

    $$
    k(x, x') = f(x)^\top M f(x') + v^2\, \mathbf{1}[x = x']
    $$

    Here $f(x)$ holds the $K$ basis functions, and $M$ is the covariance of their coefficients. The fine-scale variance
    $v^2$ stands for detail that the basis cannot show. $M$ may be any positive semi-definite matrix, so the field's
    variance and correlation can differ from place to place. With several outputs, their cross-covariances can also be
    asymmetric.

    `FixedRank` estimates $M$ in closed form, and the likelihood methods can train it by gradient. A gradient never
    raises the rank of $M$. In GPyTorch, the kernel's matrices are low-rank operators.

    Attributes:
        basis (Module): The basis in use. A fit may place it, or replace it by one of the `bases` of `FixedRank`.

    Args:
        basis: Any module that maps locations `(n, d)` to features `(n, K)`, such as a `BisquareBasis`, a
            `ThinPlateBasis`, a `BSplineBasis` or a network. A number stands for `ThinPlateBasis.from_data` with that
            `count`, placed at the first sites that the field is given.
        outputs: The number p of outputs.
        coefficient_covariance: The matrix M, `(K * p, K * p)`, in which function k of output a has the index
            `k * p + a`. If `None`, `fit` estimates it, or starts it from the data.
        fine_variance: The fine-scale variance, which all outputs share. `FixedRank` estimates it, but a gradient does
            not move it from zero, because to a likelihood it is just a second nugget.
        active_dims: The columns of `x` that the basis sees. If `None`, it sees all.

    Examples:
        >>> basis = grf.BisquareBasis(centers=[0.0, 1.0], radii=1.0)
        >>> kernel = grf.BasisKernel(basis, coefficient_covariance=[[1.0, 0.5], [0.5, 4.0]])
        >>> kernel(torch.tensor([[0.0], [1.0]])).to_dense().detach()  # at the centres it is M itself
        tensor([[1.0000, 0.5000],
                [0.5000, 4.0000]])
    """

    unit: Tensor
    parameter_roles: ClassVar = {"raw_coefficient_covariance": Role(may_lose_rank=True, first_diagonal=0)}

    def __init__(
        self,
        basis: nn.Module | int,
        outputs: int = 1,
        *,
        coefficient_covariance: Any = None,
        fine_variance: float = 0.0,
        active_dims: Any = None,
    ) -> None:
        check_outputs(outputs)
        super().__init__(active_dims=active_dims)
        self.outputs = int(outputs)
        # M = root root' with root = unit (I + raw), so that an unset M is valid, and a step of 1 is a fair size.
        self.raw_coefficient_covariance, self.raw_fine_variance = unset(0, 0), unset()
        self.register_buffer("unit", torch.ones(0, dtype=torch.float64))
        self.use_basis(_Unplaced(basis) if isinstance(basis, int) else basis)
        self.fine_variance = fine_variance
        if coefficient_covariance is not None:
            self.coefficient_covariance = coefficient_covariance

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure(place=self.place, start=self.start)

    def use_basis(self, basis: nn.Module) -> None:
        """Replace the basis. M becomes unset."""
        check_basis(basis)
        self.basis = basis
        self._resize(basis.size * self.outputs if isinstance(basis, Basis) else 0)

    def place(self, x: Tensor) -> None:
        """Give a basis that is only a number its knots, among the sites `x` `(n, d)`."""
        if isinstance(self.basis, _Unplaced):
            with torch.inference_mode(False):
                self.use_basis(ThinPlateBasis.from_data(x, self.basis.count).to(x.device))

    def _resize(self, size: int) -> None:
        resize(self.raw_coefficient_covariance, (size, size))
        with torch.inference_mode(False):
            self.unit = self.unit.new_ones(size)

    def root(self) -> Tensor:
        """Return a root `(K p, r)` of M, without the columns that are zero."""
        raw = self.raw_coefficient_covariance
        if not len(raw):
            raise ValueError("The basis has not been called yet, so M has no size. Fit the kernel, or set M.")
        root = self.unit[:, None] * (torch.eye(len(raw)).to(raw) + raw)
        kept = root.detach().any(0)
        return root[:, kept] if kept.any() else root[:, :1]

    @torch.no_grad()
    def set_root(self, root: Tensor) -> None:
        """Set M from a `root` `(K p, r)`, with r at most K p."""
        if len(root) != len(self.unit):
            self._resize(len(root))
        norms = root.norm(dim=1)
        self.unit.copy_(norms.where(norms > 0, 1.0))
        raw = nn.functional.pad(root / self.unit[:, None], (0, len(root) - root.shape[1]))
        self.raw_coefficient_covariance.copy_(raw - torch.eye(len(root)).to(raw))

    @property
    def coefficient_covariance(self) -> Tensor:
        """The covariance M of the coefficients, `(K * p, K * p)`. Assign a positive semi-definite matrix to set it."""
        root = self.root()
        return root @ root.T

    @coefficient_covariance.setter
    def coefficient_covariance(self, value: Any) -> None:
        matrix, size = as_tensor("coefficient_covariance", value).detach().to(self.unit.device), len(self.unit)
        if matrix.ndim != 2 or not is_symmetric(matrix) or len(matrix) % self.outputs or size not in (0, len(matrix)):
            shape = f"{size} x {size}" if size else f"K p x K p for p = {self.outputs}"
            raise ValueError(f"coefficient_covariance must be symmetric and {shape}; got shape {tuple(matrix.shape)}.")
        scale = matrix.diagonal().where(matrix.diagonal() > 0, 1.0).sqrt()
        values, axes = torch.linalg.eigh(matrix / scale.outer(scale))
        if values[0] < -1e-6 * values[-1].abs():
            raise ValueError(
                f"coefficient_covariance must be positive semi-definite; an eigenvalue is {values[0]:.2g}."
            )
        kept = values > 1e-13 * values[-1]
        self.set_root((scale[:, None] * axes[:, kept] * values[kept].sqrt()).flip(1))

    @property
    def rank(self) -> int:
        """The rank of M, which is the number of independent patterns in which the smooth part of the field varies."""
        root = self.root().detach()
        return int(torch.linalg.matrix_rank(root / self.unit[:, None], rtol=1e-14))

    @property
    def fine_variance(self) -> Tensor:
        """The variance of what varies independently from site to site, as a scalar. Assign a number to set it."""
        return self.raw_fine_variance.square()

    @fine_variance.setter
    def fine_variance(self, value: Any) -> None:
        variance = as_tensor("fine_variance", value).detach()
        if variance.numel() != 1 or not 0 <= variance.item() < np.inf:
            raise ValueError(f"fine_variance must be one number, zero or more; got {variance.tolist()}.")
        self.raw_fine_variance.data.fill_(abs(variance.item()) ** 0.5)

    @torch.no_grad()
    def start(self, x: Tensor, variance: Tensor) -> bool:
        """If M is unset, share `variance` `(p,)` equally among the functions at `x` `(n, d)`, and say so."""
        squares, raw = self.features(x).square().mean(0), self.raw_coefficient_covariance
        if not (raw.requires_grad and is_unset(raw)):
            return False
        squares = squares.where(squares > 0, squares.max().clamp_min(1e-300))
        self.unit.copy_((variance / (len(squares) * squares[:, None])).sqrt().expand(-1, self.outputs).flatten())
        return True

    def features(self, x: Tensor) -> Tensor:
        """Return the basis `(..., n, K)` at `x` `(..., n, d)`, checked."""
        values = evaluate_basis(self.basis, x.flatten(0, -2))
        if not len(self.unit):
            self._resize(values.shape[1] * self.outputs)
        if values.shape[1] * self.outputs != len(self.unit):
            raise ValueError(
                f"The basis gave {values.shape[1]} features, but M is for {len(self.unit) // self.outputs}."
            )
        return values.reshape(*x.shape[:-1], values.shape[1])

    def loadings(self, x: Tensor) -> Tensor:
        """Return the site-major factor `(..., n p, r)` of the low-rank part at `x` `(..., n, d)`."""
        features, root = self.features(x), self.root()
        loadings = features @ root.double().reshape(features.shape[-1], -1)
        return loadings.reshape(*x.shape[:-2], x.shape[-2] * self.outputs, root.shape[1])

    def cross_covariance(self, x1: Any, x2: Any = None) -> Tensor:
        """Return the covariance between two sets of locations, as one matrix for each pair of outputs.

        Args:
            x1: The first locations, `(n, d)`.
            x2: The second locations, `(m, d)`. If `None`, they are the first.

        Returns:
            A tensor `(p, p, n, m)`, whose entry `[a, b]` is the covariance of output a at `x1` with output b at `x2`.

        Examples:
            >>> kernel = grf.BasisKernel(grf.BSplineBasis([0.0, 1.0]), outputs=2, coefficient_covariance=torch.eye(8))
            >>> kernel.cross_covariance(torch.rand(5), torch.rand(3)).shape
            torch.Size([2, 2, 5, 3])
        """
        x1 = read_matrix("x1", x1, self.unit.device)
        x2 = x1 if x2 is None else read_matrix("x2", x2, self.unit.device)
        return self(x1, x2).to_dense().reshape(len(x1), self.outputs, len(x2), self.outputs).permute(1, 3, 0, 2)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        """Compute the covariances between two sets of locations. GPyTorch runs this when you call the kernel.

        Args:
            x1: The first locations, `(..., n, d)`.
            x2: The second locations, `(..., m, d)`.
            diag: Whether to return only the diagonal.
            **params: Any further arguments of GPyTorch's call.

        Returns:
            The covariances, `(..., n * p, m * p)` for p outputs, or their diagonal. All the outputs of one site come
                before those of the next.
        """
        dtype, p = x1.dtype if x1.is_floating_point() else torch.float64, self.outputs
        # Equal inputs get a cheaper operator with the same entries.
        same = x1 is x2 or (not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2))
        left, fine = self.loadings(x1).to(dtype), self.fine_variance.to(dtype)
        right = left if same else self.loadings(x2).to(dtype)
        if diag:
            return (left * right).sum(-1) + fine * (x1 == x2).all(-1).repeat_interleave(p, dim=-1)
        if x1.ndim > 2 or x2.ndim > 2:
            equal = (x1[..., :, None, :] == x2[..., None, :, :]).all(-1).to(dtype)
            return left @ right.mT + fine * torch.kron(equal.contiguous(), torch.eye(p).to(equal))
        smooth = LowRankRootLinearOperator(left) if same else MatmulLinearOperator(left, right.mT)
        if not fine:
            return smooth
        distinct, labels = torch.cat([x1, x2]).detach().unique(dim=0, return_inverse=True)
        white = ConstantDiagLinearOperator(fine[None], len(distinct) * p)
        if same and len(distinct) == len(x1):
            return smooth + white
        rows, columns = (labels[:, None] * p + torch.arange(p).to(labels)).reshape(-1, 1).tensor_split([len(left)])
        if not torch.isin(rows, columns).any():
            return smooth
        if len(rows) * len(columns) <= _MOST_DENSE:
            return left @ right.mT + fine * (rows == columns.T)
        shared = InterpolatedLinearOperator(
            white, rows, left.new_ones(rows.shape), columns, left.new_ones(columns.shape)
        )
        return shared + MatmulLinearOperator(left, right.mT)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of outputs."""
        return self.outputs

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        start = f"{prefix}basis."
        saved = {key.removeprefix(start): value for key, value in state_dict.items() if key.startswith(start)}
        own = {key: value.shape for key, value in self.basis.state_dict().items()}
        # A fit places a basis that was only a number, and may choose another.
        replaceable = isinstance(self.basis, _Unplaced | Basis) and own != {k: v.shape for k, v in saved.items()}
        if replaceable and (basis := basis_like(saved, getattr(self.basis, "degree", 3))) is not None:
            self.use_basis(basis.to(self.unit.device))
        if not len(self.unit) and prefix + "unit" in state_dict:
            self._resize(len(state_dict[prefix + "unit"]))
        super()._load_from_state_dict(state_dict, prefix, *args)


class _Unplaced(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        check_count("basis, unless it is a module,", count, 1)
        self.count = count

    def forward(self, x: Tensor) -> Tensor:
        raise ValueError("The basis has no knots yet. Fit the field first, or pass ThinPlateBasis.from_data(x).")


def check_basis(basis: object) -> None:
    """Refuse anything but a module."""
    if not isinstance(basis, nn.Module) or isinstance(basis, Kernel):
        raise TypeError(f"A basis is a module from locations to features, such as BisquareBasis; got {basis!r}.")


def evaluate_basis(basis: nn.Module, x: Tensor) -> Tensor:
    """Return `basis` at `x` `(n, d)`, checked and in float64, `(n, K)`."""
    return evaluate_features("basis", basis, x)
