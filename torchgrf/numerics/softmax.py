"""Expectations of the softmax of independent normal values, for many rows at once.

The softmax is the chance that each value is the largest, once each has had Gumbel noise added. So every expectation is
one integral over that largest value, whatever the number of classes, and needs no random draws.
"""

import functools

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchgrf.numerics.quadrature import clustered_rule

_EULER = 0.5772156649015329  # The mean of the noise
_LOWEST, _HIGHEST = -6.0, 26.0  # The table's distances from a mean, in units of 1 plus its standard deviation
_DISTANCES, _SPREADS, _TABLE_NODES = 513, 129, 97
_EVEN = 6.0  # Over so wide a range the nodes are evenly spaced. Beyond it, only wider values still matter.
_CHUNK_ENTRIES = 1 << 17


@functools.cache
@torch.inference_mode(False)
def _table() -> Tensor:
    """Return log(-log F) and log(F' / F) `(2, spreads, distances)`, for the distribution F of one value with its noise.

    Both are nearly linear in the tails, where F itself would be hard to interpolate.
    """
    rows = []
    with torch.device("cpu"):
        for share in torch.linspace(0, 1, _SPREADS, dtype=torch.float64).clamp(1e-6, 0.999):
            stddev = (share / (1 - share)).expand(_DISTANCES, 1)
            distance = (1 + stddev) * torch.linspace(_LOWEST, _HIGHEST, _DISTANCES, dtype=torch.float64)[:, None]
            center = distance.clamp(-8 * stddev, 8 * stddev)
            nodes, log_weights = clustered_rule(0 * stddev, stddev, center, stddev.clamp_max(1.0), _TABLE_NODES)
            log_rate = (nodes - distance).clamp(-600, 30)
            log_below = (log_weights - log_rate.exp()).logsumexp(1)
            above = -(log_weights.exp() * (-log_rate.exp()).expm1()).sum(1)
            level = torch.where(above < 0.5, -(-above).log1p(), -log_below).log()
            rows.append(torch.stack([level, (log_weights + log_rate - log_rate.exp()).logsumexp(1) - log_below]))
    return torch.stack(rows, dim=1).clamp(-80, 8)  # Beyond these nothing matters, and exp is slow near underflow.


def softmax_expectations(mean: Tensor, variance: Tensor, nodes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the expected log-sum-exp `(n, 1)`, and its slope and curvature `(n, c)` in each of c normal values.

    The slope is the expected softmax. With 32 `nodes` it is right to about 1e-3, for standard deviations up to 30.
    """
    size = max(1, _CHUNK_ENTRIES // (nodes * mean.shape[1]))
    stddev, table = variance.clamp_min(1e-20).sqrt(), _table().to(mean)
    parts = [_integrals(*chunk, table, nodes) for chunk in zip(mean.split(size), stddev.split(size), strict=True)]
    level, slope, curvature = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
    return level, slope, curvature


def _integrals(mean: Tensor, stddev: Tensor, table: Tensor, nodes: int) -> tuple[Tensor, Tensor, Tensor]:
    if not len(mean):
        return mean[:, :1], mean, mean
    first = (mean - 4.2 * stddev).amax(1, keepdim=True).detach() - 2.6
    last = (mean + 4.5 * stddev).amax(1, keepdim=True).detach() + 14
    steps = ((last - first) / _EVEN).asinh() * torch.linspace(0, 1, nodes, dtype=mean.dtype, device=mean.device)
    largest = first + _EVEN * steps.sinh()
    scale = 2 / (_HIGHEST - _LOWEST) / (1 + stddev)
    shift = -mean * scale - (_HIGHEST + _LOWEST) / (_HIGHEST - _LOWEST)
    across = torch.addcmul(shift[..., None], largest[:, None], scale[..., None])
    places = torch.stack([across, ((stddev - 1) / (stddev + 1))[..., None].expand_as(across)], dim=3)
    found = grid_sample(table[None], places.flatten(0, 1)[None], padding_mode="border", align_corners=True)
    log_below, rates = found[0].unflatten(1, mean.shape).exp()
    rate, weights = rates.sum(1), steps.cosh() * (-log_below.sum(1).clamp_max(300)).exp()
    weights = weights / (weights * rate).sum(1, keepdim=True)
    slope, curvature = (part @ weights[..., None] for part in (rates, rates * (rate[:, None] - rates)))
    return (weights * rate * largest).sum(1, keepdim=True) - _EULER, slope[..., 0], curvature[..., 0]
