"""Bringing checkpoints and pickled runs of earlier releases up to date. What this says of them never changes."""

import ast
import dataclasses
import re
from functools import partial
from typing import Any

from torch import nn

from torchgrf.protocol.method import Trainer
from torchgrf.storage.settings import Record, record_method

CHECKPOINT_VERSION = 2

_SEARCH = {"max_iterations": 200, "tolerance": 1e-9, "seed": 0}
_GRAPH = {"ordering": "maxmin", "neighbor_sets": None, "prediction_neighbors": None, "compiled": True}
_STAGES = {"partition": "spatial", "penalty": 1e-3, "scaling": "unit-free", "covariogram": False, "bounds": None}
_STAGES |= {"starts": 5, "seed": 0, "max_iterations": 2000, "tolerance": 1e-3}
_BLOCKS = {"kind": "optimal", "block_size": 64, "partition": "spatial", "neighbors": 10, "within_block": None}
_BLOCKS |= {"max_blocks": "auto", "prediction_blocks": "auto", "prediction": "block", "compiled": True}
_BINS = {"penalty": "cv", "folds": 4, "bases": (), "bin_size": "auto"}
_PROBES = {"probes": 72, "symmetrize": True, "accelerate": True, "max_solver_iterations": 1000}
_FIRST_DEFAULTS: dict[str, dict[str, Any]] = {
    "Exact": {**_SEARCH, "reml": False, "restarts": 0},
    "Vecchia": {**_SEARCH, **_GRAPH, "neighbors": 30, "reml": False},
    "EMVecchia": {**_SEARCH, **_GRAPH, **_PROBES, "neighbors": 10},
    "Composite": {**_SEARCH, **_BLOCKS},
    "SPS": {**_STAGES, "block_size": 250, "stationary": True},
    "GSPS": {**_STAGES, "block_size": 100, "reduced": False},
    "FixedRank": {**_BINS, "seed": 0, "max_iterations": 1000, "tolerance": 1e-4},
}
_FIRST_STATE = "status refreshes plain_mean best centered base scales start losses batches first local paths"
_FIRST_STATE += " findings settled"


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return what `Run.state` would give today for the `state` of any release up to this one."""
    version = state.get("version", 1)
    if version > CHECKPOINT_VERSION:
        raise ValueError(f"The checkpoint has version {version}, from a newer torchgrf. Upgrade it.")
    if version == 1:
        trainer = state["trainer"].copy()
        for key, extra in trainer.items():
            if isinstance(extra, dict) and "optimizer" in extra:
                scale = extra.get("scales", {}).get(extra["optimizer"]["value"], 1.0)
                trainer[key] = {**extra, "raw": True, "optimizer": {**extra["optimizer"], "scale": scale}}
        state = {**state, "version": 2, "method": _from_repr(state["method"]), "trainer": trainer}
    return state


def _from_repr(text: str) -> Record:
    """Version 1 has the method's `repr`, which leaves out most settings that were at their defaults."""
    name, _, listed = text[:-1].partition("(")
    defaults = _FIRST_DEFAULTS.get(name, {})
    keys = "|".join(defaults) or r"\w+"
    _, *pairs = re.split(rf"(?:^|, )({keys})=", listed)
    settings = dict(defaults)
    for key, value in zip(pairs[::2], pairs[1::2], strict=True):
        try:
            settings[key] = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", value))
        except (SyntaxError, ValueError):
            settings[key] = {"text": value}
    return {"name": name, "settings": settings, "defaults": defaults}


def pickled_state(run: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint state of a `run` of version 1, whose pickle holds the trainer itself."""
    for part in run["trainer"].modules():
        if isinstance(part, Trainer):
            vars(part)["get_extra_state"] = partial(_first_extra_state, part)
    found = {"data": run["fingerprint"], "batching": run["batching"], "seconds": run["seconds"]}
    return migrated({**found, "method": repr(run["method"]), "trainer": run["trainer"].state_dict()}) | {
        "method": record_method(run["method"])
    }


def _first_extra_state(trainer: nn.Module) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return dataclasses.asdict(value) if dataclasses.is_dataclass(type(value)) else value

    held = vars(trainer)
    state = {name: plain(held[name]) for name in _FIRST_STATE.split() if name in held}
    if "optimizer" in held:
        kept = {name: vars(held["optimizer"])[name] for name in ("point", "gradient", "value", "past", "promised")}
        state |= {"optimizer": kept, "singular": held["singular_steps"]}
    return state
