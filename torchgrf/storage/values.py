"""Tensors, settings and modules as JSON with named arrays, and back. Only registered classes are ever built.

A value that is not plain JSON is written as follows:

- a tensor or an array: `{"tensor": name}` or `{"array": name}`;
- a tuple, a dict, infinity or NaN: `{"tuple": [...]}`, `{"items": [[key, value], ...]}` or `{"float": "inf"}`;
- a method, the report or its details: `{"record": name, "fields": {...}}`;
- a module that can be rebuilt: `{"class": name, "path": ..., "arguments": {...}}`, or `{"same": path}` if it is shared;
- any other module: `{"skeleton": class, "path": ...}`.
"""

import copy
import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.errors import warn
from torchgrf.methods.composite.method import Composite
from torchgrf.methods.em.method import EMVecchia
from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank
from torchgrf.methods.fixed_rank.trainer import Path, Selection
from torchgrf.methods.indicators import IndicatorKriging
from torchgrf.methods.sps.blocks import Segment
from torchgrf.methods.sps.method import GSPS, SPS
from torchgrf.methods.sps.stage_one import BlockEstimate, StageOne
from torchgrf.methods.variational.marginals import Marginals
from torchgrf.methods.variational.method import VariationalVecchia
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.protocol.report import Report, Search
from torchgrf.solvers.refined import Refinement
from torchgrf.storage import recipes
from torchgrf.storage.archive import Arrays, add_array
from torchgrf.storage.registry import NAMES, RECIPES, Arguments, Recipe, add_recipes, constructor_arguments


def _fixed_rank(method: FixedRank) -> Arguments:
    # No skeleton holds the bases that lost, and nothing needs them.
    bases = tuple(basis for basis in method.bases if all(map(recipes.describe, basis.modules())))
    return {**constructor_arguments(method), "bases": bases}


_RECORDS = {"Exact": Exact, "Vecchia": Vecchia, "EMVecchia": EMVecchia, "Composite": Composite, "Report": Report}
_RECORDS |= {"SPS": SPS, "GSPS": GSPS, "StageOne": StageOne, "BlockEstimate": BlockEstimate, "Segment": Segment}
_RECORDS |= {"Selection": Selection, "Path": Path, "VariationalVecchia": VariationalVecchia, "Marginals": Marginals}
_RECORDS |= {"Refinement": Refinement, "Search": Search, "IndicatorKriging": IndicatorKriging}
add_recipes({name: Recipe(kind, constructor_arguments) for name, kind in _RECORDS.items()})
add_recipes({"FixedRank": Recipe(FixedRank, _fixed_rank)})


class SkeletonError(ValueError):
    """A file that needs modules of the user's own, and did not get the right ones."""


class Writer:
    """Collects `arrays` while it encodes values.

    Args:
        opaque: Modules to leave to a skeleton, although they seem to have a recipe.
    """

    def __init__(self, opaque: tuple[nn.Module, ...] = ()) -> None:
        self.arrays: Arrays = {}
        self.opaque = opaque
        self.paths: dict[int, str] = {}  # Within the outermost module that is being encoded
        self.written: set[int] = set()

    def encode(self, value: Any) -> Any:
        """Return `value` as JSON."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Tensor):
            return {"tensor": add_array(self.arrays, value.detach().cpu().numpy())}
        if isinstance(value, np.ndarray):
            return {"array": add_array(self.arrays, value)}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"items": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, nn.Module):
            return self._part(value) if self.paths else self._whole(value)
        if (name := NAMES.get(type(value))) is None:
            raise TypeError(
                f"A {type(value).__name__} cannot be saved. Use plain numbers, or if it is a dataclass of your own, "
                "decorate it with @torchgrf.register('my_package.Name')."
            )
        return {"record": name, "fields": self._each(RECIPES[name].read(value))}

    def _each(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in values.items()}

    def _whole(self, module: nn.Module) -> dict[str, Any]:
        self.paths, self.written = {id(part): path for path, part in module.named_modules()}, set()
        structure, self.paths = self._part(module), {}
        fixed = [name for name, p in module.named_parameters(remove_duplicate=False) if not p.requires_grad]
        return {"module": structure, "state": self._each(module.state_dict()), "fixed": fixed}

    def _part(self, module: nn.Module) -> dict[str, Any]:
        path = self.paths[id(module)]
        if id(module) in self.written:
            return {"same": path}
        self.written.add(id(module))
        recipe = None if any(module is other for other in self.opaque) else recipes.describe(module)
        if recipe is None:
            if (name := NAMES.get(type(module))) and RECIPES[name].outside:
                warn(f"{name} could not be built again, so load will need field=. Pass arguments= to register.")
            return {"skeleton": type(module).__name__, "path": path}
        return {"class": recipe[0], "path": path, "arguments": self._each(recipe[1])}


class Reader:
    """Decodes what a `Writer` encoded, taking the modules that have no recipe from `skeleton`."""

    def __init__(self, arrays: Arrays, skeleton: RandomField | None) -> None:
        self.arrays, self.skeleton = arrays, skeleton
        self.built: dict[str, nn.Module] = {}

    def decode(self, value: Any) -> Any:
        """Return the value behind some JSON."""
        match value:
            case list():
                return [self.decode(item) for item in value]
            case {"float": text}:
                return float(text)
            case {"tensor": name}:
                return torch.from_numpy(self.arrays[name].copy())
            case {"array": name}:
                return self.arrays[name]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"items": pairs}:
                return dict(self.decode(pairs))
            case {"record": name} | {"class": name} if name not in RECIPES:
                raise SkeletonError(
                    f"The file holds a {name}, which is not registered. First import the code that registers it, or "
                    "upgrade if the file is from a newer torchgrf."
                )
            case {"record": name, "fields": fields}:
                kind = RECIPES[name].kind
                return kind(**getattr(kind, "former_settings", {}) | self._each(fields))
            case {"module": structure, "state": state, "fixed": fixed}:
                return self._loaded(self.decode(structure), self._each(state), fixed)
            case {"same": path}:
                return self.built[path]
            case {"class": name, "path": path, "arguments": arguments}:
                self.built[path] = recipes.build(name, self._each(arguments))
                return self.built[path]
            case {"skeleton": name, "path": path}:
                self.built[path] = self._borrowed(name, path)
                return self.built[path]
        return value

    def _each(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in values.items()}

    def _borrowed(self, name: str, path: str) -> nn.Module:
        parts = {} if self.skeleton is None else dict(self.skeleton.named_modules(remove_duplicate=False))
        trained = re.sub(r"\.segments\.\d+", "", path)  # A fit by segments repeats the field that it was given.
        if (part := parts.get(path, parts.get(trained))) is None:
            raise SkeletonError(
                f"The model's {trained or 'field'} is a {name}, whose code a file does not hold. Build the field as "
                "you did to fit it, and pass it in Python: load(path, field=field)."
            )
        return copy.deepcopy(part).to("cpu")

    def _loaded(self, module: nn.Module, state: dict[str, Any], fixed: list[str]) -> nn.Module:
        try:
            module.double().load_state_dict(state)
        except RuntimeError as error:
            if self.skeleton is None:
                raise
            raise SkeletonError(f"field is not built as the saved one was. {error}") from None
        for name, parameter in module.named_parameters(remove_duplicate=False):
            parameter.requires_grad_(name not in fixed)
        return module
