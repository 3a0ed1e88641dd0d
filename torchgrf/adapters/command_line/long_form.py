"""The long form of the command, which LightningCLI reads from a config and from dotted flags."""

import logging
import os
import sys
import warnings
from typing import Any

import numpy as np
from jsonargparse.typing import path_type
from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchgrf.adapters.command_line.advice import in_flags
from torchgrf.adapters.command_line.arguments import split_list
from torchgrf.adapters.command_line.commands import check_output, describe_fit, run_predict
from torchgrf.adapters.lightning.data import TableData
from torchgrf.adapters.tables.columns import listed, task_labels
from torchgrf.adapters.tables.reading import read_table
from torchgrf.data.extras import BY_VALUE

_Names = str | list[str] | None
_Path = path_type("", "A file's path")  # Not checked yet, since a later option may replace it.
_TRAINER = {"accelerator": "cpu", "max_epochs": -1, "logger": False, "enable_checkpointing": False}
_TRAINER |= {"enable_model_summary": False, "log_every_n_steps": 1, "num_sanity_val_steps": 0}


class _Table(TableData, LightningDataModule):
    """The training data.

    Args:
        path: A CSV, gzipped CSV or Parquet file. In a config file, it is relative to that file.
    """

    def __init__(self, path: _Path, **kwargs: Any) -> None:  # type: ignore[valid-type]
        super().__init__(os.path.relpath(path) if os.name == "posix" else path, **kwargs)


class _Command(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {"fit": LightningCLI.subcommands()["fit"]}

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        super()._add_subcommands(parser, **kwargs)
        # Prediction needs no Trainer, and so none of its options.
        predict = self.init_parser(description=(about := "Predict at the rows of a table, from a saved model."))
        predict.add_argument("--model", type=str, required=True, help="What fit or posterior.save wrote.")
        predict.add_argument("--input", type=str, required=True, help="A table of new locations.")
        predict.add_argument("--output", type=str, default="predictions.csv", help="A .csv, .csv.gz or .parquet file.")
        predict.add_argument("--noise", type=bool, default=False, help="Describe new observations, noise included.")
        predict.add_argument("--level", type=float, default=0.95, help="The probability of each interval.")
        predict.add_argument("--x", type=_Names, help="The coordinates' columns, if not named as in training.")
        predict.add_argument("--covariates", type=_Names, help="The covariates' columns, likewise.")
        predict.add_argument("--groups", type=_Names, help="The groups' columns, likewise.")
        predict.add_argument(
            "--task", type=str | None, help="The column of tasks, likewise. Without one, all are given."
        )
        predict.add_argument("--noise_variance", type=_Names, help="Known error variances to add; needs --noise true.")
        predict.add_argument("--offset", type=_Names, help="The offset's column, if not named as in training.")
        predict.add_argument("--trials", type=_Names, help="The column of a binomial's trials, likewise.")
        predict.add_argument("--encoding", type=str | None, help="Such as cp1252, if the table is not Unicode.")
        predict.add_argument("--decimal", type=str | None, help="'.' or ',', if the numbers leave it open.")
        predict.add_argument("--missing", type=float | str | list[float | str] | None, help="Missing-value codes.")
        parser._subcommands_action.add_subcommand("predict", predict, help=about)  # type: ignore[union-attr]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--output", type=str, default="model.grf", help="Where to save the fitted model.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        if self.config.subcommand == "predict":
            run_predict(self.config.predict)
            sys.exit(0)
        if str(self.config.fit.ckpt_path).endswith(".grf"):
            raise ValueError("--ckpt_path takes a Lightning checkpoint, not a saved model. Use that with predict.")

    def before_instantiate_classes(self) -> None:
        config = self.config.fit
        if not config.data.sharded:
            check_output(config.output, config.data.path, *filter(None, [*(config.config or ()), config.ckpt_path]))
        if "ModelCheckpoint" in str(config.trainer.callbacks):
            config.trainer.enable_checkpointing = True
        # A list arrives as text if YAML would read one of its names as something else, as in [2020, NO].
        for role in ("x", "y", "covariates", "groups", *BY_VALUE):
            config.data[role] = split_list(config.data[role])
        if config.data.batch_size and config.trainer.max_epochs == -1 and config.trainer.max_steps == -1:
            raise ValueError("Minibatch training has no stopping rule. Set --trainer.max_epochs.")
        # So that a config for several outputs serves a table with any number of them.
        kernel, names = config.get("model.field.init_args.kernel.init_args") or {}, listed(config.data.y)
        if "outputs" in kernel and config.data.task:
            table = read_table(config.data.path, [config.data.task], 1, config.data.encoding)
            labels = np.unique(task_labels(table, table.find(config.data.task)[0]))
            kernel["outputs"] = len(labels)
        elif "outputs" in kernel and config.data.wide == "outputs" and "*" not in "".join(names):
            kernel["outputs"] = len(names)

    def after_fit(self) -> None:
        if self.trainer.is_global_zero or self.config.fit.data.sharded:
            self.model.posterior.save(self.config.fit.output)
        if self.trainer.is_global_zero:
            print(in_flags(describe_fit(self.model.posterior), long_fit=True))
            if found := [f"{k[4:]} {v:.4g}" for k, v in self.trainer.callback_metrics.items() if k.startswith("val_")]:
                print(f"On the held-out sites: {', '.join(found)}")
            print(f"Saved {self.config.fit.output}")


def run_long_form(module: type[LightningModule]) -> None:
    """Run the command in `sys.argv`, with `module` as the class that trains the field."""
    logging.getLogger("pytorch_lightning.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module=r"pytorch_lightning\.utilities\._pytree")  # About its own use of torch.
    sys.argv[1:] = ["--help" if word == "--help-all" else word for word in sys.argv[1:]]
    try:
        _Command(
            module,
            _Table,
            trainer_defaults={**_TRAINER, "enable_progress_bar": sys.stdout.isatty()},
            seed_everything_default=False,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": "torchgrf",
                "description": "Fit a Gaussian random field to a table, and predict from it.",
                "fit": {"description": "Fit a field to a table, and save it."},
            },
        )
    except MisconfigurationException as error:
        raise ValueError(str(error)) from None
