"""Stage II of GSPS: the spatial correlation, the covariance between outputs, and a nugget for each."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgrf.base.parameters import set_positive
from torchgrf.kernels.evaluate import covariance
from torchgrf.kernels.metrics import factor_to_shear
from torchgrf.kernels.stacked import stack
from torchgrf.methods.sps.blocks import nearest_covariance, output_moments
from torchgrf.methods.sps.stage_one import BlockEstimate
from torchgrf.methods.sps.stage_two import LEAST_SHARE, StageTwo, Targets, best_multiples
from torchgrf.model.field import RandomField
from torchgrf.trainers.grid_search import Search
from torchgrf.trainers.parameter_vector import ParameterVector

_LEAST_EIGENVALUE = 1e-3  # Of a standardised Gamma that the nuggets have made indefinite.


def fit_separable(
    field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool, starts: int, seed: int
) -> StageTwo:
    """Algorithm 1 of the GSPS paper, on standardised outputs. If `reduced`, `blocks` inform the correlation alone."""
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
        moved += ["noise.variance"] * bool(noise.min() < LEAST_SHARE)
    return moved
