"""What a checkpoint holds so that its module can be built again, and can predict, from the checkpoint alone."""

import inspect
from contextlib import suppress
from dataclasses import replace
from typing import Any

import fsspec
import torch

from torchgrf.adapters.lightning.run import Run, ShardedRun
from torchgrf.base.arrays import ValueShape
from torchgrf.base.modules import device_of
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import untrained
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method
from torchgrf.storage.model import model_from_tensor, model_to_tensor
from torchgrf.storage.values import SkeletonError

CONTENTS = "torchgrf_contents"  # Their key in a checkpoint.
_PROBED_ROWS = 12
_PASS_FIELD = "Build the field as you did to train it, and pass it: load_from_checkpoint(path, field=field)."


def contents_of(run: Run, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the data, field and method of `run` with a module's other `arguments`, as tensors and plain values.

    A sharded run has no data to keep: its own are only a sample, from which nothing must be predicted.
    """
    data, model = run.data, None
    few = data.at(slice(_PROBED_ROWS * data.per_row))  # On which the field is checked when it is read.
    with suppress(TypeError):  # No file can hold a class that is not registered. Loading then asks for it.
        model = model_to_tensor(run.field, few, replace(untrained(run.method), method=run.settings), {})  # type: ignore[arg-type]
    held = {**vars(data.mapped(torch.Tensor.cpu)), "shape": vars(data.shape)}
    return {
        "data": None if isinstance(run, ShardedRun) else held,
        "names": run.names,
        "model": model,
        "arguments": arguments,
    }


def run_from(contents: dict[str, Any], field: RandomField, method: Method | None) -> Run:
    """Return `field` with the training data in `contents`, and with their method unless one is given."""
    data = Observations(**{**contents["data"], "shape": ValueShape(**contents["data"]["shape"])})
    data = data.mapped(lambda part: part.to(device_of(field)))
    if method is None and contents["model"] is not None:
        method = model_from_tensor(contents["model"], field)[2].method
    return Run(field, method, data, contents["names"])


def missing_arguments(kind: type, source: Any, given: dict[str, Any], weights_only: bool | None) -> dict[str, Any]:
    """Return what the constructor of `kind` needs from the checkpoint at `source`, beyond the `given` arguments."""
    names = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    if "field" in given or "field" not in names or names["field"].default is not inspect.Parameter.empty:
        return {}
    checkpoint = _read(source, weights_only)
    given = {**checkpoint.get("hyper_parameters", {}), **given}
    if "field" in given:
        return {}
    if not (contents := checkpoint.get(CONTENTS)) or contents["model"] is None:
        raise TypeError(f"This checkpoint has the field's parameters, but does not say how it is built. {_PASS_FIELD}")
    try:
        field, _, report, _ = model_from_tensor(contents["model"], None)
    except SkeletonError as error:
        raise TypeError(f"{str(error).split('. ')[0]}. {_PASS_FIELD}") from None
    found = {"field": field, "method": report.method, **contents["arguments"]}
    return {name: value for name, value in found.items() if name in names and name not in given}


def _read(source: Any, weights_only: bool | None) -> dict[str, Any]:
    if not hasattr(source, "read"):
        with fsspec.open(str(source), "rb") as file:
            return _read(file, weights_only)
    position = source.tell()
    checkpoint = torch.load(source, map_location="cpu", weights_only=weights_only)
    source.seek(position)
    return checkpoint
