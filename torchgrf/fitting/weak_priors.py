"""The priors of `RandomField("auto")`. They follow the units of the data, and a few dozen values outweigh them.

Without them, a few values are often best explained by no noise at all, or by no field at all.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchgrf.base.parameters import HasVariance, is_free
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import leaves
from torchgrf.kernels.periodic import Periodic
from torchgrf.kernels.radial import RadialKernel, spread_along
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.methods.variational.values import Values
from torchgrf.model.field import RandomField
from torchgrf.trainers.relevance import pooled_lengthscales

# The standard deviations of the logarithms
_LENGTHSCALE_WIDTH, _VARIANCE_WIDTH, _NOISE_WIDTH = 1.2, 1.2, 2.0
_PART_WIDTH = 3.0  # That for the variance of a part of a sum, which the data may have little use for
_SHAPE_WIDTH = 1.0  # The same for what has no units: a shear, a correlation, or the lengthscale of a cycle
_NOISE_SHARE = 0.1  # Of the variance, for the noise and for each column of groups


@torch.no_grad()
def set_weak_priors(field: RandomField, data: Observations) -> None:
    """If the kernel of `field` was left to the data, centre its priors on these `data`."""
    if field.automatic is None:
        return
    data.bind(field)
    names = {parameter: name for name, parameter in field.named_parameters()}
    pooled = set(pooled_lengthscales(field, data))  # They have a prior of their own.
    priors = {
        names[raw]: (center.expand(raw.shape).flatten().tolist(), width)
        for raw, center, width in _normals(field, data)
        if raw.requires_grad and raw not in pooled and center.isfinite().all()
    }
    field.automatic = replace(field.automatic, priors=priors)


def _normals(field: RandomField, data: Observations) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Yield raw parameters, each with the means and the standard deviation of its prior."""
    variance, zero = _variances(field, data), data.x.new_zeros(())
    parts = list(leaves(field.kernel, data.observed_sites))
    for part, seen in parts:
        if isinstance(part, RadialKernel) and _is_open(part, "lengthscale"):
            spread = spread_along(part, seen)
            reach = spread * math.sqrt(spread.count_nonzero()) if part.lengthscale.numel() > 1 else spread.norm()
            yield part.raw_lengthscale, reach.where(reach > 0, 1.0).log(), _LENGTHSCALE_WIDTH
            yield from [(part.raw_shear, zero, _SHAPE_WIDTH)] if part.metric == "full" else ()
        if isinstance(part, Periodic):
            yield part.raw_lengthscale, zero, _SHAPE_WIDTH
        if isinstance(part, HasVariance) and _is_open(part, "variance"):
            whole = variance.mean() if field.outputs == 1 else zero + 1
            yield part.raw_variance, (whole / len(parts)).log(), _VARIANCE_WIDTH if len(parts) == 1 else _PART_WIDTH
    if field.outputs > FEW_OUTPUTS:  # Many tasks are drawn towards each other instead.
        return
    if isinstance(field.kernel, Separable) and field.kernel.rank is None:
        yield field.kernel.raw_variance, variance.log(), _VARIANCE_WIDTH
        yield field.kernel.raw_output_correlation, zero, 2 * _SHAPE_WIDTH
    noise = (_NOISE_SHARE * variance).log()
    if isinstance(field.noise, HasVariance) and _is_open(field.noise, "variance"):
        yield field.noise.raw_variance, noise if field.noise.raw_variance.numel() > 1 else noise.mean(), _NOISE_WIDTH
    if field.raw_group_variance is not None:
        yield field.raw_group_variance, noise[:, None] if field.means > 1 else noise.mean(), _NOISE_WIDTH


def _is_open(module: torch.nn.Module, name: str) -> bool:
    """Say whether the user has given a positive parameter neither a prior nor a constraint."""
    is_logarithm = getattr(module, f"raw_{name}_constraint")._transform is torch.exp
    return is_logarithm and is_free(module, name) and f"{name}_prior" not in getattr(module, "_priors", ())


def _variances(field: RandomField, data: Observations) -> Tensor:
    """Return a large variance `(p,)` for each output of the field, on the latent scale."""
    if field.likelihood is None:
        return data.by_output((data.y - data.by_output(data.y)[data.output]).square())
    values = Values.of(field, data)
    return values.unit.median().repeat(data.outputs).scatter(0, values.output, values.unit).square()
