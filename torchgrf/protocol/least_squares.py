"""The coefficients in which the mean is linear, by generalised least squares."""

from collections.abc import Callable, Sequence
from itertools import compress

import torch
from torch import Tensor, nn

from torchgrf.base.errors import NumericalError
from torchgrf.data.observations import CompleteData, Observations
from torchgrf.kernels.stacked import unstack
from torchgrf.model.field import RandomField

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
        for intercept in (level & (design[0] != 0)).nonzero().flatten()[:1]:
            self._centering[intercept] -= torch.where(level, design[0], design.mean(0)) / design[0, intercept]
            self._centering[intercept, intercept] = 1.0
        centered = design @ self._centering
        norms = centered.norm(dim=0)
        norms = torch.where(norms > 1e-14 * design.norm(dim=0), norms, torch.inf)
        _, singular, directions = torch.linalg.svd(torch.linalg.qr(centered / norms, mode="r").R, full_matrices=False)
        kept = singular > _COLLINEAR
        self._rotation = directions[kept].T / singular[kept] / norms[:, None]
        self.rank, self.redundant = int(kept.sum()) * field.outputs, columns - int(kept.sum())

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
        """The normal equations `(rank, rank + 1)` of no data."""
        return self._rotation.new_zeros(self.rank, self.rank + 1)

    def basis(self, block: CompleteData) -> Tensor:
        """The basis `(k, rank)` at the points of `block`. Each output has columns of its own."""
        shared = self._design(block.x, block.covariates) @ self._centering @ self._rotation
        if self.field.outputs == 1:
            return shared
        return (nn.functional.one_hot(unstack(block.x)[1], self.field.outputs)[:, :, None] * shared[:, None]).flatten(1)

    @torch.no_grad()
    def solve(self, blocks: Sequence[CompleteData], whiteners: Sequence[Callable[[Tensor], Tensor]]) -> None:
        """Set the coefficients to their best values. A whitener maps `(k, c)` to independent unit terms."""
        self.shift(self.moments(blocks, whiteners))

    @torch.no_grad()
    def moments(self, blocks: Sequence[CompleteData], whiteners: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        """The normal equations `(rank, rank + 1)` of `solve`, which add up over blocks."""
        moments = self.zeros()
        for block, whiten in zip(blocks, whiteners, strict=True) if self.rank else ():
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
        outputs = self.field.outputs
        changes = step.to(self._rotation).reshape(outputs, -1) @ self._rotation.T @ self._centering.T
        changes = changes.split([p.numel() // outputs for p in self.parameters], dim=1)
        for parameter, change in zip(self.parameters, changes, strict=True):
            parameter.add_(change.reshape(parameter.shape))


def invert_normal_equations(moments: Tensor) -> Tensor:
    """The covariance `(rank, rank)` of the solution of `moments` `(rank, rank + 1)`, where they determine it."""
    if not moments.isfinite().all():
        raise NumericalError("The mean's normal equations are not finite. Check that the variances suit y.")
    scale = moments.diagonal().where(moments.diagonal() > 0, 1.0).rsqrt()  # Outputs can have any units.
    return (
        scale[:, None] * torch.linalg.pinv(moments[:, :-1] * scale[:, None] * scale, rtol=1e-14, hermitian=True) * scale
    )
