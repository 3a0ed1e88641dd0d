"""A method as plain values, by which a checkpoint knows it."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchgrf.base.compiling import as_array
from torchgrf.protocol.method import Method
from torchgrf.storage.registry import NAMES, RECIPES

Record = dict[str, Any]  # The method's "name", its "settings", and the "defaults" that those had at the time.


def record_method(method: Any) -> Record:
    """Return the record of `method`. Arrays and modules stand in it as a description and a digest."""
    fields = dataclasses.fields(method)
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    return {
        "name": NAMES.get(type(method), type(method).__name__),
        "settings": {field.name: _plain(getattr(method, field.name)) for field in fields},
        "defaults": {
            name: _plain(value) for name, value in (defaults | getattr(method, "resolved_defaults", {})).items()
        },
    }


def as_recorded(record: Record, method: Any, given: bool) -> Method:
    """Return the method to resume `record` with, or raise a `ValueError` that says how `method` differs from it.

    A setting that was left at its default both then and now takes the recorded value. If the user has not `given`
    a method, all settings do. The limit on iterations is free to change.
    """
    own, kind = record_method(method), RECIPES[record["name"]].kind if record["name"] in RECIPES else None
    former = getattr(kind, "former_settings", {})
    record = {**record, "settings": former | record["settings"], "defaults": former | record["defaults"]}
    rebuilds = record["name"] in RECIPES and "'text':" not in repr(record["settings"])  # A digest gives no array back.
    if not given and rebuilds:
        return RECIPES[record["name"]].kind(**record["settings"])
    if not given or record["name"] != own["name"]:
        changed = [f"{k}={_text(v)}" for k, v in record["settings"].items() if v != record["defaults"].get(k)]
        other = f"not {method!r}" if given else "which you must pass again as the method"
        raise ValueError(f"{record['name']}({', '.join(changed)}), {other}")
    adopted = {}
    for name, now in own["settings"].items():
        then = record["settings"].get(name, own["defaults"].get(name))
        if name == "max_iterations" or _same(then, now):
            continue
        if now != own["defaults"].get(name) or then != record["defaults"].get(name):
            other = "another " if _text(then) == _text(now) else ""
            raise ValueError(f"{record['name']}({name}={_text(then)}), not {other}{name}={_text(now)}")
        adopted[name] = then
    return dataclasses.replace(method, **adopted) if adopted else method


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    parts = value if isinstance(value, list | tuple) else [value]
    if parts is value and not any(isinstance(part, nn.Module) for part in parts):
        return tuple(map(_plain, parts))
    digest = hashlib.sha256()
    for part in parts:
        for item in part.state_dict().values() if isinstance(part, nn.Module) else [part]:
            item = as_array(item) if isinstance(item, Tensor) else item
            digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    text = f"<array {value.shape}>" if isinstance(value, np.ndarray) else repr(value)
    return {"text": text, "digest": digest.hexdigest()}


def _text(value: Any) -> str:
    return value["text"] if isinstance(value, dict) else repr(value)


def _same(then: Any, now: Any) -> bool:
    if isinstance(then, dict) and isinstance(now, dict):
        key = "digest" if "digest" in then else "text"  # The first checkpoints have no digests.
        return then[key] == now[key]
    return then == now
