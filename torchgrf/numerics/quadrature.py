"""Integrals against normal densities in one dimension, for many rows at once. Each argument is a column `(n, 1)`."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchgrf.base.compiling import as_array, compiled
from torchgrf.numerics.simd import LANES, exp, lesser, load, splat, store

Integrand = Callable[[Tensor], Tensor]  # From nodes `(n, c)` to its values there.

_NODES, _REACH = 33, 6.0  # Of the even rule, whose reach is in standard deviations.
_CLUSTERED_REACH, _WIDE_NODES = 8.0, 81
_CHUNK_ROWS = 4096  # So that a chunk's values at the nodes stay in the processor's cache.


def by_chunks(function: Callable[..., tuple[Tensor, ...]], *columns: Tensor) -> tuple[Tensor, ...]:
    """Return what `function` gives for all rows of `columns`, working on a few thousand at a time."""
    parts = [function(*chunk) for chunk in zip(*(column.split(_CHUNK_ROWS) for column in columns), strict=True)]
    return tuple(torch.cat(pieces) for pieces in zip(*parts, strict=True))


@functools.cache
def even_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return standard normal nodes `(c,)`, and weights `(c, 3)` for the expected value, slope and negative curvature.

    By Stein's identities these need only a function's values, so it may have kinks. Evenly spaced nodes resolve a
    narrow bend better than Gauss-Hermite's do. The rule is exact for a quadratic.
    """
    nodes = np.linspace(-_REACH, _REACH, _NODES)
    weights = softmax(-(nodes**2) / 2)
    nodes /= np.sqrt(weights @ nodes**2)
    bend = 1 - nodes**2
    return nodes, weights[:, None] * np.column_stack([np.ones(_NODES), nodes, 2 * bend / (weights @ bend**2)])


def expectations(function: Integrand, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the expected value, slope and negative curvature of `function`, each `(n, 1)`."""
    nodes, rule = (torch.from_numpy(part).to(mean) for part in even_rule())
    stddev = variance.sqrt()
    values = function(torch.addcmul(mean, stddev, nodes))
    middle = values[:, _NODES // 2, None]
    level, slope, curvature = ((values - middle) @ rule).split(1, dim=1)
    return level + middle, slope / stddev, curvature / variance


def wide_expectations(
    function: Integrand, mean: Tensor, variance: Tensor, center: Tensor, width: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `expectations` for a `function` whose bend, within `width` of `center`, is too narrow for those."""
    stddev = variance.sqrt()
    nodes, log_weights = clustered_rule(mean, stddev, center.detach(), width.detach(), _WIDE_NODES)
    weights, values, standard = log_weights.exp(), function(nodes), (nodes - mean) / stddev
    level = (weights * values).sum(1, keepdim=True)
    weighted = weights * (values - level)
    slope, curvature = (weighted * standard).sum(1, keepdim=True), -(weighted * standard.square()).sum(1, keepdim=True)
    return level, slope / stddev, curvature / variance


def sigmoid_expectations(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the expected value and slope of the sigmoid, each `(n, 1)`. It is quick, but has no gradient."""
    rows = np.ones((2, -(-len(mean) // LANES) * LANES))
    rows[0, : len(mean)], rows[1, : len(mean)] = as_array(mean)[:, 0], np.sqrt(as_array(variance))[:, 0]
    _sigmoid_sums(rows[0], rows[1], *even_rule())
    level, slope = torch.from_numpy(rows[:, : len(mean), None]).to(mean)
    return level, slope


@compiled
def _sigmoid_sums(mean: np.ndarray, stddev: np.ndarray, nodes: np.ndarray, rule: np.ndarray) -> None:
    """Overwrite `mean` with the expected value, and `stddev` with the expected slope."""
    for vector in range(len(mean) // LANES):
        level, slope = splat(0.0), splat(0.0)
        for node in range(len(nodes)):
            value = 1.0 / (
                1.0 + exp(lesser(0.0 - load(mean, vector) - nodes[node] * load(stddev, vector), splat(700.0)))
            )
            level += rule[node, 0] * value
            slope += rule[node, 1] * value
        store(mean, vector, level)
        store(stddev, vector, slope / load(stddev, vector))


def clustered_rule(mean: Tensor, stddev: Tensor, center: Tensor, width: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return nodes and the logarithms of their weights, each `(n, count)`, that integrate against a normal density.

    The nodes lie closest together within `width` of `center`, where the integrand may have a narrow peak or step.
    """
    ends = (((mean + side * _CLUSTERED_REACH * stddev - center) / width).asinh() for side in (-1, 1))
    first, last = ends
    steps = first.lerp(last, torch.linspace(0, 1, count, dtype=mean.dtype, device=mean.device))
    nodes = center + width * steps.sinh()
    return nodes, (steps.cosh().log() - ((nodes - mean) / stddev).square() / 2).log_softmax(1)


def maximizer(function: Integrand, lower: Tensor, upper: Tensor, rounds: int) -> Tensor:
    """Return where `function` is highest between `lower` and `upper`. Each round narrows the search sixteen times."""
    shares = torch.linspace(0, 1, 33, dtype=lower.dtype, device=lower.device)
    for _ in range(rounds):
        nodes = lower.lerp(upper, shares)
        place = function(nodes).nan_to_num(-math.inf).argmax(1, keepdim=True)
        lower, upper = (nodes.gather(1, (place + side).clamp(0, len(shares) - 1)) for side in (-1, 1))
    return nodes.gather(1, place)


def log_expectation(log_function: Integrand, mean: Tensor, variance: Tensor) -> Tensor:
    """Return the logarithm `(n, 1)` of the expectation of a function that may be narrow, or far out in the tail."""
    stddev = variance.sqrt().maximum(1e-9 * mean.abs() + 1e-100)

    def log_integrand(nodes: Tensor) -> Tensor:
        return log_function(nodes).nan_to_num(-math.inf) - ((nodes - mean) / stddev).square() / 2

    with torch.no_grad():
        peak = maximizer(log_integrand, mean - 10 * stddev, mean + 10 * stddev, 1)
        reach = torch.where((peak - mean).abs() < 9.9 * stddev, 10, 1000) * stddev
        peak = maximizer(log_integrand, mean - reach, mean + reach, 6)
    # The nodes reach 18 standard deviations each way, and at the peak they are 1e-5 of one apart.
    steps = torch.linspace(-12.8, 12.8, 257, dtype=mean.dtype, device=mean.device)
    log_weights = (1e-4 * (steps[1] - steps[0]) * steps.cosh() / math.sqrt(2 * math.pi)).log()
    return (log_integrand(peak + 1e-4 * stddev * steps.sinh()) + log_weights).logsumexp(1, keepdim=True)
