"""Data modules: arrays or a table, served whole to every rank."""

import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torchgrf.adapters.tables.columns import read_training_table
from torchgrf.base.arrays import ColumnNames
from torchgrf.base.errors import check_count
from torchgrf.base.files import PathLike
from torchgrf.data.holdout import RawData, hold_out, site_ranks
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import names_of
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
    """The data of a `FieldModule`, in the shapes that `fit` takes.

    Args:
        x: Locations `(n, d)` or `(n,)`.
        y: Values `(n,)` or `(replicates, n)`, with any outputs in a last axis. NaN is missing.
        covariates: `(n, q)`.
        noise_variance: Known error variances.
        task: In long format, each row's output `(n,)`. A site is then a row.
        offset: Added to the latent value of a likelihood that is not Gaussian.
        trials: The number behind each value of a binomial likelihood.
        validation: A share of the sites to hold out at random; or other data, as `(x, y)` or as a dict that may also
            have any of the five above.
        test: Other data, for `Trainer.test`.
        predict: New locations `(k, d)` or such a dict, for `Trainer.predict`.
        batch_size: The sites in a minibatch, over all ranks together. If `None`, an epoch is one step of the method.
        seed: Decides the held-out sites and the minibatches.
    """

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
        validation: Any = None,
        test: Any = None,
        predict: Any = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("seed", seed)
        if batch_size is not None:
            check_count("batch_size", batch_size, 1)
        self.whole, self.batch_size, self.seed, self.share = (
            RawData(x, y, covariates, noise_variance, task, offset, trials),
            batch_size,
            seed,
            0.0,
        )
        if isinstance(validation, numbers.Real):
            if not 0 <= float(validation) < 1:
                raise ValueError(f"validation, as a share of the sites, must be from 0 to below 1; got {validation}.")
            self.share, validation = float(validation), None
        given = {"validation": validation, "test": test, "predict": predict}
        self.others = {name: RawData.read(name, value) for name, value in given.items() if value is not None}
        self.names: ColumnNames = {}

    def training_data(self, field: RandomField) -> tuple[Observations, ColumnNames]:
        """The data for `field`, whose outputs decide what the axes of y mean, less what is held out."""
        whole = self.whole
        data = Observations.read(**vars(whole), field=field).snapshot()
        names = {**names_of(data, whole.x, whole.y, whole.covariates), **self.names}
        if self.share:
            ranks = site_ranks(data, self.seed)
            if not 0 < (count := round(self.share * (ranks.max() + 1))) <= ranks.max():
                raise ValueError(
                    f"validation={self.share} of {ranks.max() + 1} sites leaves one side empty. Change it."
                )
            training, self.others["validation"] = hold_out(data, (ranks >= 0) & (ranks < count))
            data = Observations.read(**vars(training), field=field)
        return data, names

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
    """The data of a `FieldModule`, from a CSV, gzipped CSV or Parquet file. Names match in any case and spacing.

    Args:
        path: The file.
        y: The column of values, or several. A name may hold `*`, which stands for anything.
        x: The columns of coordinates; if `None`, all that have no other use.
        covariates: Columns that add a linear term to the mean.
        noise_variance: The column of known error variances, or one for each of `y`.
        replicate: A column that says which replicate, such as a day, each row belongs to.
        task: A column that says which output each row's value is, for a table in long format.
        offset: The column that is added to the latent value, such as the logarithm of an exposure.
        trials: The column of a binomial likelihood's trials. Like `offset`, it may be one for each of `y`.
        wide: Whether several `y` columns are `"outputs"` or `"replicates"`.
        validation: A share of the sites to hold out at random.
        batch_size: The sites in a minibatch. If `None`, an epoch is one step of the method.
        seed: Decides the held-out sites and the minibatches.
        encoding: Such as `"cp1252"`. It is needed only where a name or label is not Unicode.
        decimal: `"."` or `","`. It is needed only where the numbers leave it open.
        missing: More spellings of a missing value, such as `-9999`. A list is taken as complete.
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
        wide: str = "outputs",
        validation: float = 0.0,
        batch_size: int | None = None,
        seed: int = 0,
        encoding: str | None = None,
        decimal: str | None = None,
        missing: float | str | list[float | str] | None = None,
    ) -> None:
        roles = {"x": x, "y": y, "covariates": covariates, "noise_variance": noise_variance, "replicate": replicate}
        roles |= {"task": task, "offset": offset, "trials": trials}
        points, names = read_training_table(path, roles, wide, encoding=encoding, decimal=decimal, missing=missing)
        super().__init__(**vars(points), validation=validation, batch_size=batch_size, seed=seed)
        self.names = names
