"""Modules for the Trainer of `pytorch_lightning`, which refuses those of `lightning`."""

from pytorch_lightning import Callback, LightningDataModule, LightningModule

from torchgrf.adapters.lightning.conditioning import ConditionHooks
from torchgrf.adapters.lightning.data import ArrayData, TableData
from torchgrf.adapters.lightning.module import FieldHooks

__all__ = ["ConditionHead", "FieldDataModule", "FieldModule", "TableDataModule"]


class FieldModule(FieldHooks, LightningModule):
    __doc__ = FieldHooks.__doc__


class FieldDataModule(ArrayData, LightningDataModule):
    __doc__ = ArrayData.__doc__


class TableDataModule(TableData, LightningDataModule):
    __doc__ = TableData.__doc__


class ConditionHead(ConditionHooks, Callback):
    __doc__ = ConditionHooks.__doc__
