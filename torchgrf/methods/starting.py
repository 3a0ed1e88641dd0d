"""Starting values from the data, for the parameters that the user left unset. All scale with the units."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor, nn

from torchgrf.errors import NumericalError
from torchgrf.field import RandomField
from torchgrf.kernels.evaluate import active_columns, marginal_variance
from torchgrf.kernels.geometry import RANGED, leaves
from torchgrf.kernels.modulated import Modulated
from torchgrf.knots import KnotWeights
from torchgrf.methods.coordinates import Coordinates
from torchgrf.noise import Nugget
from torchgrf.parameters import HasVariance, LogScaled, get_positive, is_unset, set_positive

_NOISE_SHARES = (0.02, 0.2, 0.8)
_SHRINK = 3.0  # Between the lengthscales that are tried, and between those of the parts of a sum.


def waits(module: nn.Module, name: str) -> bool:
    """Whether `module.raw_<name>` is trainable and has never been given a value."""
    raw = getattr(module, f"raw_{name}")
    # GPyTorch's own kernels have no mark; they start at a raw value of zero.
    return raw.requires_grad and (is_unset(raw) if isinstance(module, LogScaled) else not raw.any())


def start_lengthscales(kernel: Kernel, x: Tensor) -> list[Kernel]:
    """Set unset lengthscales to the spread of `x` `(n, d)`, and return the kernels that own them."""
    started: list[Kernel] = []
    for part, seen in leaves(kernel, x):
        if isinstance(part, RANGED) and waits(part, "lengthscale"):
            spread = torch.where(seen.amax(0) > seen.amin(0), seen.std(0, correction=0), 0.0)
            overall = spread.norm() if spread.any() else 1.0
            per_axis = torch.where(spread > 0, spread * spread.count_nonzero().item() ** 0.5, overall)
            # Identical parts would stay identical for ever, so each starts shorter than the last.
            value = (per_axis if part.lengthscale.numel() > 1 else overall) / _SHRINK ** (2 * len(started))
            if _try_setting(part, "lengthscale", value):
                started.append(part)
    return started


def start_covariance(
    field: RandomField, started: list[Kernel], x: Tensor, variance: float, profile: Callable[[], tuple[float, float]]
) -> None:
    """Set the unset variances, and shrink the `started` lengthscales together, to the best point of a coarse grid.

    A start far too long or too short ends at a local optimum where everything is noise.

    Args:
        x: The sites `(n, d)`.
        variance: That of the data about the mean.
        profile: The deviance if all variances were scaled by their best common factor, and that factor.
    """
    coordinates, few = Coordinates(field), x[:: max(1, len(x) // 1000)]
    blank = coordinates.get()

    def attempt(shrink: float, share: float, scale: float = 1.0) -> tuple[float, float]:
        coordinates.set(blank)
        for kernel in started:
            _try_setting(kernel, "lengthscale", get_positive(kernel, "lengthscale") / shrink)
        if open_noise:
            _try_setting(field.noise, level, scale * share * variance)
        _share(field.kernel, few, scale * (1 - share) * variance)
        with suppress(NumericalError):
            return profile()
        return math.inf, 1.0

    level = "values" if isinstance(field.noise, KnotWeights) else "variance"
    open_noise = isinstance(field.noise, Nugget | KnotWeights) and waits(field.noise, level)
    spacings = len(x) ** (1 / max(1, int((x != x[0]).any(0).sum()))) if started else 1.0
    shrinks = [_SHRINK**power for power in range(math.ceil(math.log(spacings, _SHRINK)) + 1)]
    grid = {start: attempt(*start) for start in product(shrinks, _NOISE_SHARES if open_noise else [0.0])}
    best = min(grid, key=lambda start: grid[start][0])
    # The factor helps only if it reaches every variance, in which case it leaves nothing to be scaled.
    if abs(attempt(*best, grid[best][1])[1] - 1) > 0.1:
        attempt(*best)


def _share(kernel: Kernel, x: Tensor, variance: float) -> bool:
    """Give `kernel` about this marginal variance, and say whether any parameter was free to do so."""
    if isinstance(kernel, HasVariance):
        return waits(kernel, "variance") and _try_setting(kernel, "variance", variance)
    if isinstance(kernel, Modulated):
        if isinstance(kernel.scale, KnotWeights) and waits(kernel.scale, "values"):
            return _try_setting(kernel.scale, "values", (variance / marginal_variance(kernel, x).mean()).sqrt())
        return _share(kernel.base_kernel, x, variance / max(kernel.scale_at(x).square().mean().item(), 1e-300))
    if isinstance(kernel, ScaleKernel):
        if waits(kernel, "outputscale"):
            rest = marginal_variance(kernel, x).mean() / kernel.outputscale
            return _try_setting(kernel, "outputscale", variance / rest)
        return _share(kernel.base_kernel, x, variance / kernel.outputscale.item())
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        x, parts = active_columns(kernel, x), kernel.kernels
        if isinstance(kernel, AdditiveKernel):
            return sum(_share(part, x, variance / len(parts)) for part in parts) > 0
        return any(_share(part, x, variance) for part in parts)
    return False


def _try_setting(module: Any, name: str, value: Tensor | float) -> bool:
    with suppress(ValueError):  # The user's constraint excludes the value, so its own default stands.
        set_positive(module, name, value)
        return True
    return False
