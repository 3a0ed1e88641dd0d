"""Starting values from the data, for the parameters that the user left unset. All scale with the units."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor, nn

from torchgrf.base.errors import NumericalError, warn
from torchgrf.base.parameters import HasVariance, LogScaled, get_positive, is_unset, set_positive
from torchgrf.data.observations import Observations
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.kernels.evaluate import active_columns, marginal_variance
from torchgrf.kernels.geometry import RANGED, leaves, spread_along
from torchgrf.kernels.knot_weights import KnotWeights
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.warped import Warped
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.trainers.parameter_vector import ParameterVector

_NOISE_SHARES = (0.02, 0.2, 0.8)
_SHRINK = 3.0  # Between the lengthscales that are tried, and between those of the parts of a sum.


def waits(module: nn.Module, name: str) -> bool:
    """Whether `module.raw_<name>` is trainable and has never been given a value."""
    raw = getattr(module, f"raw_{name}")
    # GPyTorch's own kernels have no mark; they start at a raw value of zero.
    return raw.requires_grad and (is_unset(raw) if isinstance(module, LogScaled) else not raw.any())


def start_mean(field: RandomField, data: Observations, notes: list[str]) -> tuple[LeastSquares, Tensor]:
    """Fit the linear mean by ordinary least squares. Also returns each output's variance `(p,)` about it, or zero."""
    data.bind(field)

    def by_output(values: Tensor) -> Tensor:
        return values.reshape(-1, data.outputs).nanmean(0)

    for output in by_output(data.y).isnan().nonzero().flatten().tolist():
        raise ValueError(f"y has no value of output {output}, so nothing about it can be fitted. Drop that output.")
    least_squares = LeastSquares(field, data)
    blocks = [pattern.at(pattern.rows) for pattern in data.observed_patterns()]
    for _ in range(2):  # The second pass removes the rounding error of a large offset.
        least_squares.solve(blocks, [lambda values: values] * len(blocks))
    if least_squares.redundant and data.count > least_squares.rank:
        notes.append(
            "The mean's columns are collinear (a constant column of x, or covariates that repeat each other), "
            "so its coefficients are one choice among many. Drop the redundant columns to interpret them."
        )
        warn(notes[-1])
    variance = by_output((data.y - field.mean_at(data.x, data.covariates)).square())
    known = 0.0 if data.noise_variance is None else by_output(data.noise_variance)
    left = torch.maximum(variance - known, variance / 10)
    return least_squares, left.where(variance > 1e-28 * by_output(data.y.square()), 0.0)


def nothing_to_explain(variance: Tensor) -> str:
    """Why a fit stops when `start_mean` leaves some output no `variance` `(p,)`."""
    what = f"output {int(variance.argmin())} of y" if len(variance) > 1 else "y"
    return f"the mean explains {what} exactly, so the data say nothing about the covariance"


def start_lengthscales(kernel: Kernel, x: Tensor, again: bool = False) -> list[Kernel]:
    """Set unset lengthscales (with `again`, all trainable ones) to the spread of `x` `(n, d)`; return their kernels."""
    started: list[Kernel] = []
    for part, seen in leaves(kernel, x):
        if isinstance(part, RANGED) and (part.raw_lengthscale.requires_grad if again else waits(part, "lengthscale")):
            spread = spread_along(part, seen)
            overall = spread.norm() if spread.any() else 1.0
            per_axis = torch.where(spread > 0, spread * spread.count_nonzero().item() ** 0.5, overall)
            # Identical parts would stay identical for ever, so each starts shorter than the last.
            value = (per_axis if part.lengthscale.numel() > 1 else overall) / _SHRINK ** (2 * len(started))
            if try_setting(part, "lengthscale", value):
                started.append(part)
    return started


def start_covariance(
    field: RandomField, started: list[Kernel], x: Tensor, variance: Tensor, profile: Callable[[], tuple[float, float]]
) -> None:
    """Set the unset variances, and shrink the `started` lengthscales together, to the best point of a coarse grid.

    A start far too long or too short ends at a local optimum where everything is noise.

    Args:
        x: The sites `(n, d)`.
        variance: That of each output about the mean, `(p,)`.
        profile: The deviance if all variances were scaled by their best common factor, and that factor.
    """
    vector, few = ParameterVector(field), x[:: max(1, len(x) // 1000)]
    blank = vector.get()

    def attempt(shrink: float, share: float, scale: float = 1.0) -> tuple[float, float]:
        vector.set(blank)
        for kernel in started:
            try_setting(kernel, "lengthscale", get_positive(kernel, "lengthscale") / shrink)
        start_variances(field, few, scale * variance, share)
        with suppress(NumericalError):
            return profile()
        return math.inf, 1.0

    spacings = len(x) ** (1 / max(1, int((x != x[0]).any(0).sum()))) if started else 1.0
    shrinks = [_SHRINK**power for power in range(math.ceil(math.log(spacings, _SHRINK)) + 1)]
    shares = _NOISE_SHARES if _open_noise(field) else [0.0]
    grid = {start: attempt(*start) for start in product(shrinks, shares)}
    best = min(grid, key=lambda start: grid[start][0])
    # The factor helps only if it reaches every variance, in which case it leaves nothing to be scaled.
    if abs(attempt(*best, grid[best][1])[1] - 1) > 0.1:
        attempt(*best)


def start_variances(field: RandomField, x: Tensor, variance: Tensor, share: float = 0.2) -> None:
    """Where unset, give the noise this `share` of `variance` `(p,)`, and the kernel the rest at `x` `(n, d)`."""
    if _open_noise(field):
        name, level = ("variance", variance) if isinstance(field.noise, Nugget) else ("values", variance.mean())
        try_setting(field.noise, name, share * level)
    _share(field.kernel, x, variance if field.noise is None else (1 - share) * variance)


def _open_noise(field: RandomField) -> bool:
    noise = field.noise
    return isinstance(noise, Nugget | KnotWeights) and waits(
        noise, "variance" if isinstance(noise, Nugget) else "values"
    )


def _share(kernel: Kernel, x: Tensor, variance: Tensor) -> bool:
    """Give `kernel` about this marginal `variance` `(p,)`, and say whether any parameter was free to do so."""
    if isinstance(kernel, Separable):
        if not waits(kernel, "variance"):
            return _share(kernel.base_kernel, x, (variance / kernel.variance).mean())
        _share(kernel.base_kernel, x, x.new_ones(1))
        return try_setting(kernel, "variance", variance / marginal_variance(kernel.base_kernel, x).mean())
    if isinstance(kernel, Warped):
        return _share(kernel.base_kernel, kernel.features(x), variance)
    if isinstance(kernel, BasisKernel):
        return kernel.start(active_columns(kernel, x), variance)
    if isinstance(kernel, HasVariance):
        return waits(kernel, "variance") and try_setting(kernel, "variance", variance)
    if isinstance(kernel, Modulated):
        if _share(kernel.base_kernel, x, variance / kernel.scale_at(x).square().mean().clamp_min(1e-300)):
            return True
        scale = (variance.mean() / marginal_variance(kernel, x).mean()).sqrt()
        is_open = isinstance(kernel.scale, KnotWeights) and waits(kernel.scale, "values")
        return is_open and try_setting(kernel.scale, "values", scale)
    if isinstance(kernel, ScaleKernel):
        if waits(kernel, "outputscale"):
            rest = marginal_variance(kernel, x).mean() / kernel.outputscale
            return try_setting(kernel, "outputscale", variance.mean() / rest)
        return _share(kernel.base_kernel, x, variance / kernel.outputscale.item())
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        x, parts = active_columns(kernel, x), kernel.kernels
        if isinstance(kernel, AdditiveKernel):
            return sum(_share(part, x, variance / len(parts)) for part in parts) > 0
        return any(_share(part, x, variance) for part in parts)
    return False


def try_setting(module: Any, name: str, value: Tensor | float) -> bool:
    """Set a positive parameter if its constraint allows `value`, and say whether it did."""
    with suppress(ValueError):  # The user's constraint excludes the value, so its own default stands.
        set_positive(module, name, value)
        return True
    return False
