"""Modules for the Trainer of `lightning`, or of `pytorch_lightning` where only that is installed."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from packaging.version import Version

from torchgrf.adapters.lightning.conditioning import ConditionHooks
from torchgrf.adapters.lightning.data import ArrayData, TableData
from torchgrf.adapters.lightning.module import FieldHooks

if not TYPE_CHECKING and find_spec("lightning"):
    from lightning import __version__ as _installed

    if Version(_installed).release < (2, 6):
        raise ImportError(
            f"torchgrf.lightning needs lightning 2.6 or newer, but {_installed} is installed. Run "
            "pip install --upgrade lightning, or use torchgrf.pytorch_lightning with pytorch_lightning's Trainer."
        )
    from lightning.pytorch import Callback, LightningDataModule, LightningModule
else:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule

__all__ = ["ConditionHead", "FieldDataModule", "FieldModule", "TableDataModule"]


class FieldModule(FieldHooks, LightningModule):
    __doc__ = FieldHooks.__doc__


class FieldDataModule(ArrayData, LightningDataModule):
    __doc__ = ArrayData.__doc__


class TableDataModule(TableData, LightningDataModule):
    __doc__ = TableData.__doc__


class ConditionHead(ConditionHooks, Callback):
    __doc__ = ConditionHooks.__doc__
