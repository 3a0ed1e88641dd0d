"""The classes that a file may name. A name is part of the format, so it stays when its class is renamed or moved."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gpytorch.kernels import Kernel
from torch import nn

Arguments = dict[str, Any]
T = TypeVar("T", bound=type)


class Recipe(NamedTuple):
    """How to read an object's arguments, and what to pass them to if not to its class."""

    kind: type
    read: Callable[[Any], Arguments]
    build: Callable[..., nn.Module] | None = None
    outside: bool = False


RECIPES: dict[str, Recipe] = {}
NAMES: dict[type, str] = {}


def add_recipes(recipes: dict[str, Recipe]) -> None:
    """Enter each recipe under its name."""
    RECIPES.update(recipes)
    NAMES.update({recipe.kind: name for name, recipe in recipes.items()})


def register(name: str, arguments: Callable[[Any], Arguments] | None = None) -> Callable[[T], T]:
    """Let saved files rebuild a class of your own, such as a kernel, a mean, a likelihood or a method.

    Loading a file never runs code from it, so it can build only the classes that it knows by name. Decorate your class
    with this, and import it before you call `load`. The file then holds the arguments of its constructor and the values
    of its parameters. The class must be an `nn.Module`, or a dataclass for a method.

    Args:
        name: What files call the class, under a prefix of your own, such as `"my_package.MyKernel"`. Keep this name
            even if you rename the class.
        arguments: A function that maps an instance to the keyword arguments that would build it again. Those may be
            numbers, text, arrays, modules and lists of them. If `None`, each argument of the constructor is read from
            the attribute of the same name.

    Returns:
        A class decorator, which returns the class unchanged.

    Examples:
        >>> @grf.register("my_package.Power")
        ... class Power(torch.nn.Module):
        ...     def __init__(self, exponent):
        ...         super().__init__()
        ...         self.exponent = exponent
        ...
        ...     def forward(self, x):
        ...         return x[:, 0] ** self.exponent
        >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), Power(2), grf.Nugget(0.01))
        >>> grf.condition(field, [0.0, 1.0], [2.0, 3.0]).save("model.grf")
        >>> grf.load("model.grf").field.mean.exponent
        2
    """
    if not isinstance(name, str) or "." not in name or name.split(".")[0] in ("torchgrf", "gpytorch", "torch"):
        raise ValueError(f"register takes a name under a prefix of your own, as in 'my_package.Mine'; got {name!r}.")

    def enter(kind: T) -> T:
        if not (issubclass(kind, nn.Module) or dataclasses.is_dataclass(kind)):
            raise TypeError(f"Only modules and dataclasses can be registered; got {kind.__name__}.")
        holder = RECIPES[name].kind if name in RECIPES else kind
        if holder.__module__ != kind.__module__:  # Within one module, this is a notebook's cell being run again.
            raise ValueError(f"{name!r} already stands for {holder.__module__}.{holder.__name__}. Choose another name.")
        add_recipes({name: Recipe(kind, arguments or constructor_arguments, outside=True)})
        return kind

    return enter


def constructor_arguments(value: Any) -> Arguments:
    """Return the attributes of `value` that are named as its constructor's arguments, and a kernel's columns."""
    _, *parameters = inspect.signature(type(value).__init__).parameters.values()
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and hasattr(value, p.name)]
    found = {name: getattr(value, name) for name in names}
    if isinstance(value, Kernel):
        found.pop("batch_shape", None)  # A field's kernel has none.
        found |= {} if value.active_dims is None else {"active_dims": value.active_dims.tolist()}
        found |= {} if value.ard_num_dims is None else {"ard_num_dims": value.ard_num_dims}
    return found
