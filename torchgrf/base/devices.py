"""Which device things are on, and data that move with a module without being its buffers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn


def device_of(module: nn.Module) -> torch.device | None:
    """Return the device of the first tensor in `module`, if it has any."""
    return next((tensor.device for tensor in chain(module.parameters(), module.buffers())), None)


@contextmanager
def needing_float64() -> Iterator[None]:
    """Give the remedy if the block fails because a device has no float64."""
    try:
        yield
    except (TypeError, RuntimeError) as error:
        if not any(word in str(error).lower() for word in ("float64", "fp64", "double")):
            raise
        raise TypeError(
            "torchgrf computes in float64, which this device lacks, as Apple's MPS does. Keep the field and its data "
            "on the CPU: call .cpu() on the tensors, and give a Lightning Trainer accelerator='cpu'."
        ) from error


def device_only(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return the part of a module's `.to()` that moves tensors. Rounding data to float32 would merge nearby sites."""

    def move(tensor: Tensor) -> Tensor:
        with needing_float64():
            converted = convert(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

    return move


class HoldsData(nn.Module):
    """A module with data of its own. As buffers, `DistributedDataParallel` would overwrite them with rank 0's."""

    data_names: ClassVar[tuple[str, ...]] = ("x", "covariates", "noise_variance")
    saved_names: ClassVar[tuple[str, ...]] = ()  # Those that the `state_dict` holds

    def held(self) -> dict[str, Tensor]:
        """Return the data that are not `None`, by name."""
        return {name: value for name in self.data_names if (value := vars(self).get(name)) is not None}

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        moved = {name: device_only(fn)(value) for name, value in self.held().items()}
        super()._apply(fn, recurse)
        vars(self).update(moved)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self.held().items() if name in self.saved_names})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        missing, errors = args[2], args[4]
        for name, own in self.held().items():
            if name not in self.saved_names:
                continue
            if (saved := state_dict.pop(prefix + name, None)) is None:
                missing.append(prefix + name)
            elif saved.shape != own.shape:
                errors.append(f"size mismatch for {prefix}{name}: {tuple(saved.shape)} for {tuple(own.shape)}.")
            else:
                vars(self)[name] = saved.detach().to(own, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._buffers.keys() & self.data_names:  # Older pickles have them as buffers.
            vars(self)[name] = self._buffers.pop(name)
