"""A whole model file as one tensor of bytes, which a `state_dict` or a checkpoint can hold under `weights_only`."""

import io

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ColumnNames
from torchgrf.data.observations import Observations
from torchgrf.model.field import RandomField
from torchgrf.protocol.report import Report
from torchgrf.storage.model import read_model, write_model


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
