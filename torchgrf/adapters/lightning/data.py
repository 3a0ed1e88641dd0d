"""Data modules: arrays or a table, served whole to every rank or in shares."""

import numbers
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torchgrf.adapters.tables.columns import read_own_share, read_training_table
from torchgrf.base.arrays import ColumnNames
from torchgrf.base.errors import check_count, check_flag
from torchgrf.base.files import PathLike
from torchgrf.base.sharding import sharded
from torchgrf.base.tasks import saved_output_labels
from torchgrf.data.extras import RawData
from torchgrf.data.holdout import hold_out, site_ranks
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import read_training_data
from torchgrf.fitting.shares import Share
from torchgrf.model.field import RandomField

if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule as _DataModule
else:
    _DataModule = object


class Steps:
    """A loader that Lightning gives no sampler, which would pad or split it. The trainer knows its own position."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """There is nothing to resume."""


class ArrayData(_DataModule):
    """A LightningDataModule that serves arrays to a `FieldModule`, in the shapes that `fit` takes.

    Unless it is `sharded`, every process gets all the data.

    The data for `validation`, `test` and `predict` may be a tuple `(x, y)` or a dict.
    A dict has the key `"x"`, and may add `"y"`, `"covariates"`, `"noise_variance"`, `"task"`, `"offset"`,
    `"trials"` and `"groups"`.

    Args:
        x: The locations, `(n, d)`, or `(n,)` in one dimension.
        y: The observed values, `(n,)` or `(replicates, n)`. Several outputs add a last axis, and NaN is missing.
        covariates: Explanatory variables, `(n, q)`, which add a linear term to the mean.
        noise_variance: Known error variances, which are added to the field's own noise, as in `fit`.
        task: For data in long format, the output of each row, `(n,)`. Each row then counts as a site, and any other
            data must be dicts that have a `"task"`.
        offset: A known term that is added to the mean, or to the latent value.
        trials: The number of trials behind each value of a binomial likelihood.
        groups: The labels of each row's groups, `(n,)` or `(n, c)`, as in `fit`. They rule out minibatches.
        validation: The share of the sites to hold out at random, from 0 to below 1, or else separate data.
        test: Separate data for `Trainer.test`.
        predict: New locations, `(k, d)`, or a dict, for `Trainer.predict`.
        batch_size: The number of sites in a minibatch, over all processes together. If `None`, there are no
            minibatches, and an epoch is one step of the method.
        seed: The seed that decides the held-out sites and the minibatches.
        sharded: Whether each process passes only its own share of the rows, as in `fit`, also for the other stages.

    Examples:
        >>> from torchgrf.lightning import FieldDataModule
        >>> x = torch.rand(100, 2)
        >>> data = FieldDataModule(x, torch.sin(6 * x[:, 0]), validation=0.1, predict=torch.rand(5, 2))
    """

    sharded = False  # Older pickles have none.

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
        validation: Any = None,
        test: Any = None,
        predict: Any = None,
        batch_size: int | None = None,
        seed: int = 0,
        sharded: bool = False,
    ) -> None:
        super().__init__()
        check_flag("sharded", sharded)
        if sharded and batch_size is not None:
            raise ValueError("A sharded fit has no minibatches. Leave batch_size unset.")
        self.sharded = sharded
        check_count("seed", seed)
        if batch_size is not None:
            check_count("batch_size", batch_size, 1)
        extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
        self.whole = RawData(x, y, task=task, groups=groups, **extras)
        self.batch_size, self.seed, self.share = batch_size, seed, 0.0
        if isinstance(validation, numbers.Real):
            if not 0 <= float(validation) < 1:
                raise ValueError(f"validation, as a share of the sites, must be from 0 to below 1; got {validation}.")
            self.share, validation = float(validation), None
        given = {"validation": validation, "test": test, "predict": predict}
        self.others = {name: RawData.read(name, value) for name, value in given.items() if value is not None}
        self.names: ColumnNames = {}

    def training_data(self, field: RandomField) -> tuple[Observations, ColumnNames]:
        """Return the data for `field`, whose outputs decide what the axes of y mean, less what is held out."""
        data, names = read_training_data(field, self.whole)
        names |= self.names
        labels = saved_output_labels(names, data.shape) or data.column_labels
        if self.share:
            ranks = site_ranks(data, self.seed)
            if not 0 < (count := round(self.share * (ranks.max() + 1))) <= ranks.max():
                raise ValueError(
                    f"validation={self.share} of {ranks.max() + 1} sites leaves one side empty. Change it."
                )
            training, self.others["validation"] = hold_out(data, (ranks >= 0) & (ranks < count))
            field.column_labels = labels or field.column_labels  # A dict of likelihoods needs them.
            data = Observations.read(**vars(training), field=field)
        return replace(data, column_labels=labels), names

    def training_share(self, field: RandomField) -> Share:
        """Return this rank's part of the data for `field`, less what is held out. All ranks call it together."""
        with sharded():
            share = Share.read(field, self.whole, self.share, self.seed)
        if self.share:
            self.others["validation"] = RawData(**share.held.as_given())
        return replace(share, names=share.names | self.names)

    def train_dataloader(self) -> Steps:
        return Steps(list(range(1 if self.batch_size is None else -(-len(self.whole.x) // self.batch_size))))

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self.share and "validation" not in self.others:
            vars(self)["val_dataloader"] = None  # Which is how Lightning learns that there is none.

    def teardown(self, stage: str) -> None:
        vars(self).pop("val_dataloader", None)

    def val_dataloader(self) -> Steps:
        return self._loader("validation")

    def test_dataloader(self) -> Steps:
        return self._loader("test")

    def predict_dataloader(self) -> Steps:
        return self._loader("predict")

    def _loader(self, name: str) -> Steps:
        if name not in self.others:
            raise ValueError(f"The data module has no {name} data. Give it {name}=..., or pass a DataLoader.")
        return Steps([self.others[name]])


class TableData(ArrayData):
    """A LightningDataModule that serves the columns of a table to a `FieldModule`.

    The table is read at once. Column names match whatever their case and spacing. Dates and times are read as days
    since the start of 1970, and `true` and `false` as 1 and 0. Empty cells and spellings such as `NA` are read as
    missing. A column of text is a category.

    Args:
        path: A CSV, gzipped CSV or Parquet file, or a folder of Parquet files.
        y: The column of observed values, or several. In a name, `*` stands for any text.
        x: The columns of coordinates. By default they are all the columns that have no other use, unless one of those
            looks like a label.
        covariates: The columns of explanatory variables, which add a linear term to the mean.
        noise_variance: The column of known error variances, or one for each column of `y`.
        replicate: A column that says which independent draw of the field, such as a day, each row belongs to.
        task: For a table in long format, the column that says which output the value in each row belongs to.
        offset: The column that is added to the latent value, such as the logarithm of an exposure, or one for each
            column of `y`.
        trials: The column of a binomial likelihood's numbers of trials, or one for each column of `y`.
        groups: The columns of labels that each get a random intercept.
        wide: Whether several columns of `y` are `"outputs"` or `"replicates"`.
        validation: The share of the sites to hold out at random.
        batch_size: The number of sites in a minibatch. Without it, an epoch is one step of the method.
        seed: The seed that decides the held-out sites and the minibatches.
        encoding: The file's encoding, such as `"cp1252"`. It is needed only if a name or a label is not Unicode.
        decimal: The decimal mark, `"."` or `","`. It is needed only if the numbers could be read both ways.
        missing: More codes for a missing value, such as `-9999`. A list is taken to hold all the codes, so an empty
            list says that there are none.
        sharded: Whether each process reads only its own files of the folder, when a run starts. See `fit`.

    Examples:
        >>> import pandas as pd
        >>> from torchgrf.lightning import TableDataModule
        >>> table = pd.DataFrame({"east": [0.1, 0.5, 0.9], "north": [0.7, 0.2, 0.4], "zinc": [3.1, 2.4, 2.9]})
        >>> table.to_csv("soil.csv", index=False)
        >>> data = TableDataModule("soil.csv", y="zinc", x=["east", "north"])
    """

    def __init__(
        self,
        path: PathLike,
        y: str | list[str],
        x: str | list[str] | None = None,
        *,
        covariates: str | list[str] | None = None,
        noise_variance: str | list[str] | None = None,
        replicate: str | None = None,
        task: str | None = None,
        offset: str | list[str] | None = None,
        trials: str | list[str] | None = None,
        groups: str | list[str] | None = None,
        wide: str = "outputs",
        validation: float = 0.0,
        batch_size: int | None = None,
        seed: int = 0,
        encoding: str | None = None,
        decimal: str | None = None,
        missing: float | str | list[float | str] | None = None,
        sharded: bool = False,
    ) -> None:
        roles = {"x": x, "y": y, "covariates": covariates, "noise_variance": noise_variance, "replicate": replicate}
        roles |= {"task": task, "offset": offset, "trials": trials, "groups": groups}
        reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "missing": missing}
        self._read_share = partial(read_own_share, path, roles, wide, **reading)
        points, names = (RawData(None), {}) if sharded else read_training_table(path, roles, wide, **reading)
        super().__init__(**vars(points), validation=validation, batch_size=batch_size, seed=seed, sharded=sharded)
        self.names = names

    def training_share(self, field: RandomField) -> Share:
        self.whole, self.names = self._read_share()
        try:
            return super().training_share(field)
        finally:
            self.whole = RawData(None)
