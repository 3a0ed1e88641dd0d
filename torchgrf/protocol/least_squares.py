"""The coefficients in which the mean is linear, by generalised least squares."""

import math
from collections.abc import Callable, Sequence
from itertools import compress

import torch
from torch import Tensor, nn

from torchgrf.base.errors import NumericalError
from torchgrf.data.observations import CompleteData, Observations
from torchgrf.kernels.stacked import unstack
from torchgrf.model.field import RandomField
from torchgrf.numerics.memory import check_dense

_SHARE = "Use RandomField(share_mean=True), or fit by Vecchia() without minibatches or reml."
_COLLINEAR = 1e-9  # The smallest singular value, of standardised columns, that counts as a direction.


class LeastSquares:
    """Solves in an orthonormal basis of the design, so that offsets and units cost no digits."""

    @torch.no_grad()
    def __init__(self, field: RandomField, data: Observations, fixed: Sequence[Tensor] | None = None) -> None:
        fixed = (
            [parameter for parameter in field.parameters() if not parameter.requires_grad] if fixed is None else fixed
        )
        self._trained = [not any(p is other for other in fixed) for p in field.parameters()]
        seen = (~data.y.isnan()).any(0)
        x, covariates = data.x[seen], None if data.covariates is None else data.covariates[seen]
        self.field = field
        self.parameters: list[nn.Parameter] = [p for p, _ in field.linear_terms(x, covariates) if self._is_trained(p)]
        design = self._design(x, covariates)
        columns = design.shape[1]
        # The first column of equal values, if any, is the intercept: it can absorb the others' offsets.
        level = (design == design[0]).all(0)
        self._centering = torch.eye(columns).to(design)
        if len(constants := (level & (design[0] != 0)).nonzero().flatten()):
            intercept = constants[0]
            self._centering[intercept] -= torch.where(level, design[0], design.mean(0)) / design[0, intercept]
            self._centering[intercept, intercept] = 1.0
        centered = design @ self._centering
        norms = centered.norm(dim=0)
        norms = torch.where(norms > 1e-14 * design.norm(dim=0), norms, torch.inf)
        _, singular, directions = torch.linalg.svd(torch.linalg.qr(centered / norms, mode="r").R, full_matrices=False)
        kept = singular > _COLLINEAR
        self._rotation = directions[kept].T / singular[kept] / norms[:, None]
        self.rank, self.redundant = int(kept.sum()) * field.means, columns - int(kept.sum())

    def _design(self, x: Tensor, covariates: Tensor | None) -> Tensor:
        terms = self.field.linear_terms(x, covariates)
        return torch.cat([x[:, :0], *(columns for parameter, columns in terms if self._is_trained(parameter))], dim=1)

    def _is_trained(self, parameter: Tensor) -> bool:
        return any(parameter is p for p in compress(self.field.parameters(), self._trained))

    def refuse_modules(self, what: str) -> None:
        """Raise if the mean has trained parameters besides the linear ones, which `what` would overlook."""
        if any(
            self._is_trained(p) and not any(p is own for own in self.parameters) for p in self.field.mean.parameters()
        ):
            raise ValueError(
                f"{what} needs a mean that least squares can find, but the field's is a module of its own. "
                "Use 'constant' or 'linear', and pass any other terms as covariates."
            )

    def zeros(self) -> Tensor:
        """Return the normal equations `(rank, rank + 1)` of no data."""
        return self._rotation.new_zeros(self.rank, self.rank + 1)

    def columns(self, block: CompleteData) -> tuple[Tensor, Tensor]:
        """Return the columns of the basis that are not zero at each point of `block`, and their values, `(k, c)`."""
        values = self._design(block.x, block.covariates) @ self._centering @ self._rotation
        places = torch.arange(values.shape[1], device=values.device).expand_as(values)
        return places if self.field.means == 1 else places + values.shape[1] * unstack(block.x)[1][:, None], values

    def basis(self, block: CompleteData) -> Tensor:
        """Return the basis `(k, rank)` at the points of `block`. Each of the field's `means` has columns of its own."""
        places, values = self.columns(block)
        if self.field.means == 1:
            return values
        check_dense("Solving for a mean for each task", math.isqrt(len(values) * self.rank), 4, _SHARE)
        return values.new_zeros(len(values), self.rank).scatter(1, places, values)

    @torch.no_grad()
    def solve_unweighted(self, blocks: Sequence[CompleteData]) -> None:
        """Set the coefficients by ordinary least squares, in which the means of different outputs do not meet."""
        if self.field.means == 1 or not self.rank:
            self.solve(blocks, [lambda values: values] * len(blocks))
            return
        size = self.rank // self.field.means
        moments = self._rotation.new_zeros(self.field.means, size, size + 1)
        for block in blocks:
            values, output = self.columns(block)[1], unstack(block.x)[1]
            both = torch.cat([values, block.residuals(self.field).mean(1, keepdim=True)], dim=1)
            for column in range(size):
                moments[:, column].index_add_(0, output, block.values.shape[1] * values[:, column, None] * both)
        self.move(torch.cat([invert_normal_equations(own) @ own[:, -1] for own in moments]))

    @torch.no_grad()
    def solve(self, blocks: Sequence[CompleteData], whiteners: Sequence[Callable[[Tensor], Tensor]]) -> None:
        """Set the coefficients to their best values. A whitener maps `(k, c)` to independent unit terms."""
        self.shift(self.moments(blocks, whiteners))

    @torch.no_grad()
    def moments(self, blocks: Sequence[CompleteData], whiteners: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        """Return the normal equations `(rank, rank + 1)` of `solve`, which add up over blocks."""
        moments = self.zeros()
        if not self.rank:
            return moments
        for block, whiten in zip(blocks, whiteners, strict=True):
            residual = block.residuals(self.field).mean(1)
            whitened = whiten(torch.cat([self.basis(block), residual[:, None]], dim=1))
            moments = moments + block.values.shape[1] * whitened[:, :-1].T @ whitened
        return moments

    @torch.no_grad()
    def shift(self, moments: Tensor) -> Tensor:
        """Move the coefficients by the solution `(rank,)` of normal equations `(rank, rank + 1)`, and return it."""
        if not self.rank:
            return moments.new_zeros(0)
        step = invert_normal_equations(moments) @ moments[:, -1]
        self.move(step)
        return step

    @torch.no_grad()
    def move(self, step: Tensor) -> None:
        """Add `step` `(rank,)` times the basis to the mean."""
        for parameter, change in zip(self.parameters, self.changes(step), strict=True):
            parameter.add_(change.reshape(parameter.shape))

    def changes(self, steps: Tensor) -> list[Tensor]:
        """Return what `steps` `(..., rank)` in the basis add to each of the `parameters`, flattened."""
        means = self.field.means
        changes = steps.to(self._rotation).unflatten(-1, (means, -1)) @ self._rotation.T @ self._centering.T
        return [part.flatten(-2) for part in changes.split([p.numel() // means for p in self.parameters], dim=-1)]


def invert_normal_equations(moments: Tensor) -> Tensor:
    """Return the covariance `(rank, rank)` of the solution of `moments` `(rank, rank + 1)`, where they determine it."""
    if not moments.isfinite().all():
        raise NumericalError("The mean's normal equations are not finite. Check that the variances suit y.")
    scale = moments.diagonal().where(moments.diagonal() > 0, 1.0).rsqrt()  # Outputs can have any units.
    return (
        scale[:, None] * torch.linalg.pinv(moments[:, :-1] * scale[:, None] * scale, rtol=1e-14, hermitian=True) * scale
    )
