"""Starting values from the data, for the parameters that the user left unset. All scale with the units."""

from collections.abc import Callable
from contextlib import suppress

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor, nn

from torchgrf.errors import NumericalError
from torchgrf.field import RandomField
from torchgrf.kernels.evaluate import active_columns, marginal_variance
from torchgrf.kernels.geometry import RANGED, leaves
from torchgrf.noise import Nugget
from torchgrf.parameters import HasVariance, get_positive, is_unset, set_positive

_NOISE_SHARE = 0.1
_SHRINK = 3.0  # Between the lengthscales that are tried, and between those of the parts of a sum.


def waits(module: nn.Module, name: str) -> bool:
    """Whether `module.raw_<name>` is trainable and has never been given a value."""
    raw = getattr(module, f"raw_{name}")
    # GPyTorch's own kernels have no mark; they start at a raw value of zero.
    return raw.requires_grad and (is_unset(raw) if isinstance(module, HasVariance) else not raw.any())


def start_lengthscales(kernel: Kernel, x: Tensor) -> list[Kernel]:
    """Set unset lengthscales to the spread of `x` `(n, d)`, and return the kernels that own them."""
    started: list[Kernel] = []
    for part, seen in leaves(kernel, x):
        if isinstance(part, RANGED) and waits(part, "lengthscale"):
            spread = torch.where(seen.amax(0) > seen.amin(0), seen.std(0, correction=0), 0.0)
            overall = spread.norm() if spread.any() else 1.0
            per_axis = torch.where(spread > 0, spread * len(spread) ** 0.5, overall)
            # Identical parts would stay identical for ever, so each starts shorter than the last.
            value = (per_axis if part.lengthscale.numel() > 1 else overall) / _SHRINK ** (2 * len(started))
            if _try_setting(part, "lengthscale", value):
                started.append(part)
    return started


def scan_lengthscales(kernels: list[Kernel], spacings: float, loss: Callable[[], float]) -> None:
    """Shrink the lengthscales of `kernels` together while that lowers `loss`, at most by a factor `spacings`.

    Starting far too long is the usual way to end at a local optimum where everything is noise.
    """
    if not kernels:
        return
    longest = [get_positive(kernel, "lengthscale").detach() for kernel in kernels]

    def attempt(factor: float) -> float:
        for kernel, lengthscale in zip(kernels, longest, strict=True):
            _try_setting(kernel, "lengthscale", lengthscale / factor)
        with suppress(NumericalError):
            return loss()
        return torch.inf

    factors = [1.0]
    while factors[-1] < spacings:
        factors.append(factors[-1] * _SHRINK)
    attempt(min(factors, key=attempt))


def start_variances(field: RandomField, x: Tensor, variance: float) -> None:
    """Share `variance` between the unset variances of the kernel and of the noise, given sites `x` `(n, d)`."""
    if isinstance(field.noise, Nugget) and waits(field.noise, "variance"):
        _try_setting(field.noise, "variance", _NOISE_SHARE * variance)
    _share(field.kernel, x, variance if field.noise is None else (1 - _NOISE_SHARE) * variance)


def _share(kernel: Kernel, x: Tensor, variance: float) -> bool:
    """Give `kernel` about this marginal variance, and say whether any parameter was free to do so."""
    if isinstance(kernel, HasVariance):
        return waits(kernel, "variance") and _try_setting(kernel, "variance", variance)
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


def _try_setting(module: nn.Module, name: str, value: Tensor | float) -> bool:
    with suppress(ValueError):  # The user's constraint excludes the value, so its own default stands.
        set_positive(module, name, value)
        return True
    return False
