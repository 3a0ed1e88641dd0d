"""The papers' stage II: the kernel and the noise that come closest to the blocks' covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgrf.base.parameters import get_positive, set_positive
from torchgrf.kernels.evaluate import covariance, in_chunks, marginal_variance
from torchgrf.kernels.radial import factor_to_shear
from torchgrf.kernels.stacked import stack
from torchgrf.kernels.structure import free_scale
from torchgrf.methods.sps.blocks import batches, nearest_covariance, output_moments
from torchgrf.methods.sps.stage_one import BlockEstimate
from torchgrf.model.field import RandomField
from torchgrf.trainers.grid_search import Search
from torchgrf.trainers.parameter_vector import ParameterVector

LEAST_SHARE = 1e-8  # Of the total variance, for a part whose estimate is zero: parameters must stay positive.
_LEAST_EIGENVALUE = 1e-3  # Of a standardised Gamma that the nuggets have made indefinite.


@dataclass(frozen=True)
class StageTwo:
    """The result of stage II of `SPS` or `GSPS`. The estimates themselves are in the field that was fitted.

    Attributes:
        misfit: The squared distance that least squares left between the model and the blocks' covariances, as a share
            of their squared size.
        converged: Whether the search met its stopping rule.
        at_boundary: The names of the parameters that ended at zero, or at the edge of what was searched.
        segments: With `stationary=False`, a field that was fitted to each block alone. Otherwise it is empty.
    """

    misfit: float
    converged: bool
    at_boundary: tuple[str, ...]
    segments: tuple[RandomField, ...] = ()


class Targets:
    """Matrices to be fitted, with a weight for each entry, stacked in batches of equal size."""

    def __init__(self, x: Sequence[Tensor], matrices: Sequence[Tensor], weights: Sequence[Tensor]) -> None:
        self.batches = []
        for members in batches([len(matrix) for matrix in matrices]):
            weight = torch.stack([weights[k] for k in members])
            if (weight == weight[:, :1, :1]).all():
                weight = weight[:, :1, :1].clone().expand_as(weight)
            self.batches.append(
                (torch.stack([x[k] for k in members]), torch.stack([matrices[k] for k in members]), weight)
            )
        self.size = sum((weight * matrix.square()).sum() for _, matrix, weight in self.batches)

    def total(self, sums: Callable[[Tensor, Tensor, Tensor], Tensor], field: RandomField) -> Tensor:
        """Add up `sums(x, matrices, weights)` over the batches, holding the graph of one at a time."""
        numbers = torch.arange(len(self.batches), device="cpu").split(1)
        return in_chunks(lambda k: sums(*self.batches[int(k)])[None], numbers, field).sum(0)


def best_multiples(kk: Tensor, kn: Tensor, nn: Tensor, kc: Tensor, nc: Tensor) -> tuple[Tensor, Tensor]:
    """Return the s, t >= 0 that bring s K + t N closest to C, from the inner products of the three, entry by entry.

    With K a correlation and N the identity, this is Theorem 4 of the SPS paper; with N = 0, its Corollary 5.
    """
    determinant = kk * nn - kn * kn
    distinct = determinant > 1e-12 * kk * nn
    inner = (kc * nn - nc * kn) / determinant.where(distinct, 1.0)
    alone = (kc / kk.clamp_min(1e-300)).clamp_min(0)
    no_noise = (nn == 0) | (distinct & (nc * kk <= kc * kn))
    scale = torch.where(no_noise, alone, inner.clamp_min(0) * distinct)
    return scale, ((nc - scale * kn) / nn.where(nn > 0, 1.0)).clamp_min(0)


def fit_scalar(field: RandomField, blocks: Sequence[BlockEstimate], starts: int, seed: int) -> StageTwo:
    """Fit the kernel and the noise of a one-output `field`. Their scales are profiled out where they are free."""
    kernel, segments = field.kernel, [block.segment for block in blocks]
    matrices = [block.covariance - block.segment.known_noise().diag() for block in blocks]
    targets = Targets([s.x for s in segments], matrices, [s.counts() for s in segments])
    del matrices
    scale = free_scale(kernel)
    nugget = field.nugget.magnitude if field.nugget and field.nugget.is_free() else None
    profiled = [
        (label, part, name) for label, part, name in (("kernel", kernel, scale), ("noise", field.noise, nugget)) if name
    ]
    excluded = [*field.mean.parameters(), *field.parameters(recurse=False)]
    vector = ParameterVector(field, [*excluded, *(getattr(part, f"raw_{name}") for _, part, name in profiled)])

    def sums(x: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        signal, noise = covariance(kernel, x), field.noise_at(x.flatten(0, 1)).reshape(x.shape[:2])
        weighted, own = weight * signal, weight.diagonal(dim1=1, dim2=2) * noise
        products = weighted * signal, own * signal.diagonal(dim1=1, dim2=2), own * noise, weighted * target
        return torch.stack([part.sum() for part in (*products, own * target.diagonal(dim1=1, dim2=2))])

    def solve() -> tuple[Tensor, Tensor, Tensor]:
        kk, kn, nn, kc, nc = totals = targets.total(sums, field)
        s = t = totals.new_ones(())
        with torch.no_grad():  # At their optimum the multiples contribute nothing to the gradient.
            if scale and nugget:
                s, t = best_multiples(kk, kn, nn, kc, nc)
            elif scale:
                s = ((kc - kn) / kk).clamp_min(0)
            elif nugget:
                t = ((nc - kn) / nn).clamp_min(0)
        return s * s * kk + 2 * s * t * kn + t * t * nn - 2 * s * kc - 2 * t * nc, s, t

    search = Search(vector, lambda: solve()[0])
    search.run(kernel, torch.cat([segment.x for segment in segments]), starts, seed)
    at_boundary = search.at_edge
    with torch.no_grad():
        value, *multiples = solve()
        level = output_moments(segments)[0, 0].clamp_min(1e-290)
        for label, part, name in profiled:
            multiple = multiples[label == "noise"]
            own = field.noise_at(segments[0].x) if label == "noise" else marginal_variance(kernel, segments[0].x)
            if multiple < (least := LEAST_SHARE * level / own.mean()):
                at_boundary.append(f"{label}.{name}")
            set_positive(part, name, get_positive(part, name) * torch.maximum(multiple, least))
    return StageTwo(float(1 + value / targets.size), search.converged, tuple(dict.fromkeys(at_boundary)))


def fit_separable(
    field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool, starts: int, seed: int
) -> StageTwo:
    """Run algorithm 1 of the GSPS paper on standardised outputs. If `reduced`, `blocks` give only the correlation."""
    kernel, outputs, segments = field.kernel, field.outputs, [block.segment for block in blocks]
    moments, sites = output_moments(segments), [s.x for s in segments]
    nugget = field.nugget is not None and field.nugget.is_free()
    units = moments.diagonal().sqrt().outer(moments.diagonal().sqrt())
    with torch.no_grad():
        matrices = []
        for block, segment in zip(blocks, segments, strict=True):
            known = segment.known_noise() + (0.0 if nugget else field.noise_at(stack(segment.x, outputs)))
            matrix = segment.sample_covariance() if reduced else block.covariance
            matrices.append((matrix - known.diag()) / units.repeat(len(segment.x), len(segment.x)))
        targets = Targets(sites, matrices, [segment.counts() for segment in segments])
        del matrices
        variance = None if kernel.raw_variance.requires_grad else kernel.variance / units.diagonal()
        correlation = None if kernel.raw_output_correlation.requires_grad else kernel.output_correlation

    def whole() -> tuple[Tensor, Tensor, Tensor]:
        return _profile(_sums(field, targets, outputs), nugget, variance, correlation)

    guide, objective = targets, lambda: whole()[0]
    if reduced:
        guide = Targets(sites, [block.covariance for block in blocks], [s.pooled(moments)[1] for s in segments])
        noisy = field.noise is not None or any(segment.noise_variance.any() for segment in segments)
        objective = lambda: _profile(_sums(field, guide, 1), noisy, None, None)[0]  # noqa: E731
    own = [p for p in field.parameters() if not any(p is q for q in kernel.base_kernel.parameters())]
    search = Search(ParameterVector(field, own), objective)
    search.run(kernel, torch.cat(sites), starts, seed)
    with torch.no_grad():
        at_boundary = _settle(field, *whole()[1:], units, nugget)
    misfit = float(1 + search.value / guide.size)
    return StageTwo(misfit, search.converged, tuple(dict.fromkeys([*search.at_edge, *at_boundary])))


def _sums(field: RandomField, targets: Targets, outputs: int) -> Tensor:
    """For each pair of outputs `(5, p, p)`: the weighted inner products of R, I and C that `best_multiples` takes."""

    def sums(x: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        spatial, shape = covariance(field.kernel.base_kernel, x), (*x.shape[:2], outputs, x.shape[1], outputs)
        target, weight = (weight * target).reshape(shape), weight.reshape(shape)
        own = weight.diagonal(dim1=1, dim2=3)  # (b, p, p, n)
        parts = [
            torch.einsum("kij,kiajb->ab", spatial.square(), weight),
            torch.einsum("ki,kabi->ab", spatial.diagonal(dim1=1, dim2=2), own),
            own.sum((0, 3)),
            torch.einsum("kij,kiajb->ab", spatial, target),
            target.diagonal(dim1=1, dim2=3).sum((0, 3)),
        ]
        return torch.stack(parts)

    return targets.total(sums, field)


def _profile(
    sums: Tensor, nugget: bool, variance: Tensor | None, correlation: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The misfit less a constant, Gamma `(p, p)` and the nuggets `(p,)`, given any fixed `variance` or `correlation`.

    Gamma and the nuggets add up to the mean diagonal block, which is (3.8). Theorem 4 divides its diagonal between
    them. Two outputs that seldom meet at a site get the least squares estimate from all pairs of sites instead.
    """
    rr, ri, ii, rc, ic = sums
    meet = ii > torch.minimum(ii.diagonal(), ii.diagonal()[:, None]) / 2
    between = torch.where(meet, ic / ri.where(meet, 1.0), rc / rr.where(rr > 0, 1.0))
    if variance is None:
        variance = between.diagonal().clamp_min(0)
        if nugget:
            scale, rest = best_multiples(*sums.diagonal(dim1=1, dim2=2))
            variance = scale.where(rest > 0, variance)
    noise = ((ic - variance * ri) / ii.where(ii > 0, 1.0)).diagonal().clamp_min(0) * nugget
    if correlation is not None:
        between = correlation * variance.clamp_min(1e-30).sqrt().outer(variance.clamp_min(1e-30).sqrt())
    between = between.diagonal_scatter(variance)
    by_noise = noise * (noise * ii.diagonal() + 2 * variance * ri.diagonal() - 2 * ic.diagonal())
    return (between * (between * rr - 2 * rc)).sum() + by_noise.sum(), between, noise


def _settle(field: RandomField, between: Tensor, noise: Tensor, units: Tensor, nugget: bool) -> list[str]:
    """Put the estimates, made valid, into the parameters that are free. Returns those that had to be moved."""
    kernel, moved = field.kernel, []
    free = kernel.raw_variance.requires_grad, kernel.raw_output_correlation.requires_grad
    if free[0] and between.diagonal().min() < LEAST_SHARE:
        between = between.diagonal_scatter(between.diagonal().clamp_min(LEAST_SHARE))
        moved.append("kernel.variance")
    if free[1]:
        scale = between.diagonal().rsqrt()
        if torch.linalg.eigvalsh(between * scale.outer(scale))[0] < LEAST_SHARE:
            # Not as a correlation, if that can be helped: an output with no signal would then distort all the others.
            values, vectors = torch.linalg.eigh(between)
            raised = (vectors * values.clamp_min(_LEAST_EIGENVALUE)) @ vectors.T
            between = raised if free[0] else nearest_covariance(between, _LEAST_EIGENVALUE)
            moved.append("kernel.output_correlation")
        kernel.raw_output_correlation.copy_(factor_to_shear(torch.linalg.cholesky(between)))
    if free[0]:
        set_positive(kernel, "variance", between.diagonal() * units.diagonal())
    if nugget:
        set_positive(field.noise, "variance", noise.clamp_min(LEAST_SHARE) * units.diagonal())
        if noise.min() < LEAST_SHARE:
            moved.append("noise.variance")
    return moved
