"""Calling a user's module safely, and changing its mode, device or values without harm."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import chain
from typing import Any, ClassVar, ParamSpec, Self

import torch
from torch import Tensor, nn

from torchgrf.base.errors import NumericalError

P = ParamSpec("P")


def as_columns(values: Tensor, outputs: int) -> Tensor:
    """Return `values` `(n,)`, `(n, 1)` or `(n, outputs)` as `(n, outputs)`."""
    return (values[:, None] if values.ndim == 1 else values).expand(-1, outputs)


def evaluate_at(name: str, module: nn.Module, x: Tensor, outputs: int = 1) -> Tensor:
    """Return a user's `module` at `x` `(n, d)`, checked and as `(n, outputs)`. One column serves all outputs."""
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), x.dtype)
    values = module(x.to(dtype))
    if torch.compiler.is_compiling():  # An export can check neither the values nor the number of rows.
        return as_columns(values.to(x.dtype), outputs)
    if not isinstance(values, Tensor) or tuple(values.shape) not in ((len(x),), (len(x), 1), (len(x), outputs)):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        expected = (len(x),) if outputs == 1 else (len(x), outputs)
        raise ValueError(f"The {name} module must map x {tuple(x.shape)} to shape {expected}; it gave {found}.")
    values = as_columns(values.to(x.dtype), outputs)
    if not values.isfinite().all():
        where = x[~values.isfinite().all(1)][0].tolist()
        raise NumericalError(f"The {name} module gave NaN or inf at x = {where}. Check its parameters and domain.")
    return values


def evaluate_features(name: str, module: nn.Module, x: Tensor) -> Tensor:
    """Return a user's `module` at `x` `(n, d)`, checked and in float64, `(n, K)`."""
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float64)
    values = module(x.to(dtype))
    if torch.compiler.is_compiling():
        return values.double()
    if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(x) or not values.shape[1]:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"The {name} must map x {tuple(x.shape)} to shape ({len(x)}, K); it gave {found}.")
    if not values.sum().isfinite():
        where = x[~values.isfinite().all(1)][:1].tolist()
        raise NumericalError(f"The {name} gave NaN or inf at x = {where}. Check its parameters and domain.")
    return values.double()


@contextmanager
def restored_on_error(root: nn.Module) -> Iterator[None]:
    """Undo every change to `root`'s values, shapes and dtypes if the block raises (Ctrl-C aside)."""
    attributes = [
        (
            module,
            {**vars(module), **{name: dict(vars(module)[name]) for name in ("_parameters", "_buffers", "_modules")}},
        )
        for module in root.modules()
    ]
    tensors = (*root.parameters(), *root.buffers())
    values = [(tensor, tensor.detach().clone()) for tensor in tensors if not nn.parameter.is_lazy(tensor)]
    try:
        yield
    except Exception:
        for module, saved in attributes:
            vars(module).update(saved)
        for tensor, value in values:
            tensor.data = value
        raise


@contextmanager
def in_eval_mode(root: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off for the block: an optimiser needs a fixed objective."""
    modes = [(module, module.training) for module in root.modules()]
    try:
        for module, _ in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes:
            module.training = mode


def leave_inference_mode(root: nn.Module) -> None:
    """Replace the tensors that `root` got in inference mode, which can be neither trained nor changed."""
    copies: dict[int, Any] = {}
    for module in root.modules():
        for store in (module._parameters, module._buffers):
            for name, tensor in store.items():
                if tensor is not None and not nn.parameter.is_lazy(tensor) and tensor.is_inference():
                    values = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
                    with torch.inference_mode():
                        values.copy_(tensor)
                    is_parameter = isinstance(tensor, nn.Parameter)
                    fresh = nn.Parameter(values, tensor.requires_grad) if is_parameter else values
                    store[name] = copies.setdefault(id(tensor), (fresh, tensor))[0]


def stores_of(root: nn.Module) -> list[dict[Any, Any]]:
    """Return the dicts in which `root` and its parts keep their parameters, buffers and other attributes."""
    return [store for part in root.modules() for store in (part._parameters, part._buffers, vars(part))]


@contextmanager
def replaced(places: Sequence[tuple[dict[Any, Any], Any]], values: Sequence[Any]) -> Iterator[None]:
    """Put `values` in the `places`, each a dict and a key, for the block."""
    changes = [(store, key, store[key], new) for (store, key), new in zip(places, values, strict=True)]
    changes = [(store, key, old, new) for store, key, old, new in changes if old is not new]
    try:
        for store, key, _, new in changes:
            store[key] = new
        yield
    finally:
        for store, key, old, _ in changes:
            store[key] = old


def device_of(module: nn.Module) -> torch.device | None:
    """Return the device of the first tensor in `module`, if it has any."""
    return next((tensor.device for tensor in chain(module.parameters(), module.buffers())), None)


class NoFloat64Error(TypeError):
    """A device cannot hold the numbers that torchgrf computes in."""


def has_float64(device: torch.device) -> bool:
    """Say whether `device` can hold float64."""
    with suppress(NoFloat64Error), needing_float64():
        return device.type == "cpu" or torch.empty(1, dtype=torch.float64, device=device) is not None
    return False


@contextmanager
def needing_float64() -> Iterator[None]:
    """Give the remedy if the block fails because a device has no float64."""
    try:
        yield
    except (TypeError, RuntimeError) as error:
        if not any(word in str(error).lower() for word in ("float64", "fp64", "double")):
            raise
        raise NoFloat64Error(
            "torchgrf computes in float64, which this device lacks, as Apple's MPS does. Keep the field and its data "
            "on the CPU: call .cpu() on the tensors, and give a Lightning Trainer accelerator='cpu'."
        ) from error


def built_with_values(init: Callable[P, None]) -> Callable[P, None]:
    """Make a constructor that reads its own small tensors build them on the CPU if the default device is `meta`."""

    @functools.wraps(init)
    def build(*arguments: P.args, **options: P.kwargs) -> None:
        with torch.device("cpu") if torch.get_default_device().type == "meta" else nullcontext():
            init(*arguments, **options)

    return build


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
