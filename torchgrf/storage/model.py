"""A field, its data and its report, to a file and back."""

import copy
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ColumnNames, ValueShape
from torchgrf.base.tasks import saved_output_labels
from torchgrf.data.observations import COLUMNS, Observations
from torchgrf.kernels.evaluate import covariance
from torchgrf.model.field import RandomField, check_field
from torchgrf.protocol.report import Report
from torchgrf.solvers.vecchia.settings import as_stored
from torchgrf.storage.archive import Place, read_archive, write_archive
from torchgrf.storage.values import Reader, SkeletonError, Writer

_NEW_SETTINGS = "by_site", "greedy"  # Those that versions 2 and 3 brought.
_ALWAYS_LISTED = "covariates", "noise_variance"  # A file says so if it has none.


@contextmanager
def _on_the_cpu() -> Iterator[None]:
    with torch.device("cpu"):  # Whatever the default device is.
        yield


@torch.inference_mode(False)
@torch.no_grad()
@_on_the_cpu()
def write_model(path: Place, field: RandomField, data: Observations, report: Report, names: ColumnNames) -> None:
    """Write the file, once its field is known to come back as it is."""
    field = copy.deepcopy(field).to("cpu", torch.float64)
    check = _probe(field, data)
    writer = Writer()
    encoded = writer.encode(field)
    found = _probe(Reader(writer.arrays, field).decode(encoded), data)
    if changed := [name for name in check if not _agree(check[name], found[name])]:
        writer = Writer(tuple(field.get_submodule(name) for name in changed))
        encoded = writer.encode(field)
    rest = dict.fromkeys(_ALWAYS_LISTED) | data.columns()
    rest |= {"shape": vars(data.shape), "names": names, "report": report, "check": check}
    write_archive(path, {"field": encoded, **{key: writer.encode(value) for key, value in rest.items()}}, writer.arrays)


@torch.inference_mode(False)
@torch.no_grad()
@_on_the_cpu()
def read_model(path: Place, skeleton: RandomField | None) -> tuple[RandomField, Observations, Report, ColumnNames]:
    """Return what `write_model` was given, on the CPU."""
    if skeleton is not None:
        check_field(skeleton)
    document, arrays = read_archive(path)
    reader = Reader(arrays, skeleton)
    try:
        found: dict[str, Any] = {key: reader.decode(value) for key, value in document.items()}
        data = Observations(
            shape=ValueShape(**found["shape"]), **{name: found[name] for name in COLUMNS if name in found}
        )
        data = replace(data, column_labels=saved_output_labels(found["names"], data.shape))
        field, check = found["field"], found["check"]
        data.bind(field)
    except SkeletonError:
        raise
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or from a newer torchgrf ({error!r}). Upgrade, or save it again."
        ) from error
    for name, values in _probe(field, data).items():
        if not _agree(check[name], values):
            remedy = "Pass a field that is built as the saved one was" if skeleton else "Use the versions that saved it"
            raise ValueError(
                f"The {name} loaded from {path} does not give the values that it gave when saved. {remedy}."
            )
    report = found["report"]
    method = as_stored(report.method, field, data.sites.shape[1], _NEW_SETTINGS[: found["version"] - 1])
    return field, data, replace(report, method=method), found["names"]


def _probe(field: RandomField, data: Observations) -> dict[str, Tensor]:
    """Each part's values at a few training points, which tell a module from another with the same parameters."""
    field = copy.deepcopy(field).eval()
    data = data.mapped(Tensor.cpu)
    data.bind(field)
    rows = torch.arange(len(data.x))[:: len(data.x) // 12 + 1]
    x, covariates = data.x[rows], None if data.covariates is None else data.covariates[rows]
    found = {
        "kernel": covariance(field.point_kernel, x),
        "mean": field.mean_at(x, covariates),
        "noise": field.noise_at(x),
    }
    seen = ~data.y.isnan()
    if field.likelihood is not None and seen.any() and not field.has_classes:
        family, f = field.family(), torch.tensor([[-0.7, 0.2, 1.3]], dtype=torch.float64)
        own = family.row_parameters(
            data.output[seen.nonzero()[:12, 1]], None if data.trials is None else data.trials[seen][:12]
        )
        found["likelihood"] = family.log_density(data.y[seen][:12, None], f, *own).nan_to_num(0.0, 0.0, 0.0)
    return found


def _agree(saved: Tensor, found: Tensor) -> bool:
    # Loose enough for another processor's rounding in an ill-conditioned basis.
    return bool(((saved - found).abs() <= 1e-6 * saved.abs().max()).all())


class _InMemory(io.BytesIO):
    def __str__(self) -> str:
        return "the checkpoint's model"  # For errors


def model_to_tensor(field: RandomField, data: Observations, report: Report, names: ColumnNames) -> Tensor:
    """Return the bytes of the file that `write_model` would write."""
    write_model(file := _InMemory(), field, data, report, names)
    return torch.from_numpy(np.frombuffer(file.getvalue(), np.uint8).copy())


def model_from_tensor(
    encoded: Tensor, skeleton: RandomField | None
) -> tuple[RandomField, Observations, Report, ColumnNames]:
    """Undo `model_to_tensor`. See `load` for the `skeleton`."""
    return read_model(_InMemory(encoded.to("cpu", torch.uint8).numpy().tobytes()), skeleton)
