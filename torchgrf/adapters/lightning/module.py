"""The hooks of the LightningModule."""

import copy
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchgrf.adapters.lightning.contents import CONTENTS, contents_of, missing_arguments, run_from
from torchgrf.adapters.lightning.data import ArrayData
from torchgrf.adapters.lightning.loaders import read_training_loaders
from torchgrf.adapters.lightning.migrations import migrated
from torchgrf.adapters.lightning.monitors import check_early_stopping, logged_parameters
from torchgrf.adapters.lightning.run import Run, ShardedRun
from torchgrf.base.errors import check_positive, warn
from torchgrf.base.parameters import mark_as_set
from torchgrf.base.sharding import gathered, sharded
from torchgrf.data.extras import RawData
from torchgrf.fitting.cautions import warn_of_cautions, warn_of_separation
from torchgrf.methods.default import check_method, choose_method
from torchgrf.model.field import RandomField, check_field
from torchgrf.protocol.method import Method, Minibatches, Trainer
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import Prediction, Terms, scores_by_task, terms_by_task
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as _Module
else:
    _Module = object

_KEY = "torchgrf"  # In a checkpoint.
_FIRST_OPTIONS = "covariates", "noise_variance", "task"  # Those that `forward` has always been given


class FieldHooks(_Module):
    """A LightningModule that trains a random field in place, with any method.

    Without minibatches, an epoch is one step of the method, and training stops when `fit` would stop. With minibatches,
    Adam follows unbiased estimates of the loss. There is then no stopping rule, so set `max_epochs`. A field computes
    in float64, so leave the Trainer's precision at its default.

    The data come from a `FieldDataModule`, a `TableDataModule`, or an ordinary loader of `(x, y)`. All the rows that
    such a loader yields are read at the start, because each value needs its neighbours.

    Every epoch, the module logs `train_loss` and each trained parameter that has up to ten entries. On held-out data it
    logs each entry of `scores`, with `val_` or `test_` in front. There is no `val_loss`, so give `EarlyStopping` a name
    such as `val_crps` or `val_nll`.

    A checkpoint holds the training data. To resume from one, pass `ckpt_path` to `Trainer.fit` with a new module that
    is built in the same way. Other data, other settings or another batch size are refused, but `max_iterations` may
    change. With `method=None` the recorded method goes on, unless it holds arrays or is not registered.

    Import this class from `torchgrf.lightning` if your Trainer comes from `lightning`, and from
    `torchgrf.pytorch_lightning` if it comes from `pytorch_lightning`.

    Args:
        field: The model to train.
        method: How to fit and predict. By default it is chosen from the field and the data, as in `fit`.
        learning_rate: The learning rate of Adam, which is used only with minibatches.
        predict_noise: Whether `Trainer.predict` describes new observations, rather than the noise-free field.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
        >>> x = torch.linspace(0, 1, 30)
        >>> y = torch.sin(6 * x) + 0.1 * torch.randn(30)
        >>> module = FieldModule(grf.RandomField())
        >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> pl.Trainer(accelerator="cpu", max_epochs=-1, **quiet).fit(module, FieldDataModule(x, y))
        >>> module.posterior.predict([0.25, 0.75]).mean.round()
        tensor([ 1., -1.], dtype=torch.float64)
    """

    _contents: dict[str, Any] | None = None  # Of a checkpoint, until its data are needed.

    def __init__(
        self,
        field: RandomField,
        method: Method | None = None,
        *,
        learning_rate: float = 0.05,
        predict_noise: bool = False,
    ) -> None:
        super().__init__()
        check_field(field)
        check_positive("learning_rate", learning_rate)
        check_method(method)
        self.field = field
        self.method = method
        self.learning_rate = float(learning_rate)
        self.predict_noise = predict_noise
        self._run: Run | None = None
        self._waiting: dict[str, Any] | None = None  # A checkpoint's state, until there are data for it.
        self._scored: dict[int, list[dict[str, Terms]]] = {}  # By loader.

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Rebuild a module from a checkpoint. It is ready to predict, because the checkpoint holds the training data.

        Args:
            checkpoint_path: The checkpoint file.
            map_location: The device to load the tensors to, as in `torch.load`.
            hparams_file: A file of hyperparameters, which is passed on to Lightning.
            strict: Whether the checkpoint's keys must match those of the module exactly, as in Lightning.
            weights_only: Whether to refuse anything but tensors and plain values, as in `torch.load`. The checkpoints
                of this module load either way.
            **kwargs: Arguments of the constructor, which replace the saved ones. Pass `field`, built as before, if the
                field has modules of your own that are not registered, or if the checkpoint does not hold the field.

        Returns:
            The module, with the saved parameters.

        Examples:
            >>> import pytorch_lightning as pl
            >>> from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
            >>> x = torch.linspace(0, 1, 30)
            >>> data = FieldDataModule(x, torch.sin(6 * x) + 0.1 * torch.randn(30))
            >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
            >>> trainer = pl.Trainer(accelerator="cpu", max_epochs=-1, **quiet)
            >>> trainer.fit(FieldModule(grf.RandomField()), data)
            >>> trainer.save_checkpoint("field.ckpt")
            >>> FieldModule.load_from_checkpoint("field.ckpt").posterior.predict([0.25]).mean.round()
            tensor([1.], dtype=torch.float64)
        """
        kwargs |= missing_arguments(cls, checkpoint_path, kwargs, weights_only)
        return super().load_from_checkpoint(checkpoint_path, map_location, hparams_file, strict, weights_only, **kwargs)

    @property
    def posterior(self) -> Posterior:
        """The `Posterior` of the field given the training data, at the parameters as they stand.

        It is available once the module has been trained or loaded from a checkpoint. Before that, asking for it raises
        a `ValueError`.
        """
        if self._run is None and self._contents is not None and self._contents["data"] is not None:
            with torch.inference_mode(False):
                self._run, self._contents = run_from(self._contents, self.field, self.method), None
                values = copy.deepcopy(self.field.state_dict())
                self._adopt_checkpoint(resuming=False)
                self.field.load_state_dict(values)  # They may have been changed since they were loaded.
        if self._run is None:
            raise ValueError(
                "The module has no data to predict from in this process. Train it, load a checkpoint, or use "
                "torchgrf.condition(module.field, x, y, module.method)."
            )
        return self._run.posterior()

    @property
    def optimized_parameters(self) -> list[torch.nn.Parameter]:
        """The parameters to give to an optimiser of your own, if you override `configure_optimizers`.

        They are all the trained parameters except the coefficients of the linear mean, which least squares finds
        between epochs. The list is empty unless the module is training on minibatches.
        """
        trainer = self._run and self._run.trainer
        return list(trainer.optimized) if isinstance(trainer, Minibatches) else []

    def forward(self, x: Any, noise: bool = False, **options: Any) -> Prediction:
        """Predict at new locations, as `posterior.predict` does.

        Args:
            x: The new locations, `(k, d)`.
            noise: Whether to predict a new observation rather than the noise-free field.
            **options: Any keyword arguments of `Posterior.predict`.

        Returns:
            A `Prediction`.
        """
        return self.posterior.predict(x, noise, **options)

    def configure_callbacks(self) -> Any:
        """No callbacks. It is the only hook before Lightning warns of a `validation_step` that has no data."""
        if self.trainer.state.fn == "fit" and self.trainer.limit_val_batches and not self.trainer.enable_validation:
            vars(self)["validation_step"] = None
        return []

    def setup(self, stage: str) -> None:
        vars(self).pop("validation_step", None)
        device, source = self.trainer.strategy.root_device, getattr(self.trainer, "datamodule", None)
        if not str(self.trainer.precision).startswith(("32", "64")) or device.type == "mps":
            raise ValueError(
                "A field computes in float64. Give the Trainer accelerator='cpu' and its default precision."
            )
        if isinstance(source, ArrayData):
            run, batch_size = self._run_on(source), source.batch_size
        elif stage == "fit":
            whole, batch_size = self._read_loaders()
            run, batch_size = self._run_on(source := ArrayData(**vars(whole))), batch_size * self.trainer.world_size
            if (
                batch_size >= len(whole.x)
                or whole.groups is not None
                or not choose_method(self.method, self.field, run.data, True).has_minibatches()
            ):
                batch_size = None
        else:
            return
        if stage == "fit":
            self._start(run, None if batch_size is None else (batch_size, source.seed))
        elif self._run is None or self._run.fingerprint != run.fingerprint:
            self._run, self._contents = run, None
            self._adopt_checkpoint(resuming=False)

    def _read_loaders(self) -> tuple[RawData, int]:
        """Have Lightning open the training loaders now, since the optimiser and any checkpoint need their rows."""
        trainer: Any = self.trainer
        every, trainer.log_every_n_steps = trainer.log_every_n_steps, 1  # See `_start`.
        trainer.fit_loop.setup_data()
        trainer.log_every_n_steps = every
        return read_training_loaders(trainer)

    def on_train_epoch_start(self) -> None:
        trainer: Any = self.trainer
        if not trainer.reload_dataloaders_every_n_epochs or isinstance(trainer.datamodule, ArrayData):
            return
        reloaded = self._run_on(ArrayData(**vars(read_training_loaders(trainer)[0])))
        if reloaded.fingerprint != self._training()[0].fingerprint:
            raise ValueError(
                "The training loader was reloaded with other rows, but one fit has one set of rows. Call Trainer.fit "
                "again for the new ones."
            )

    def _run_on(self, source: ArrayData) -> Run:
        device = self.trainer.strategy.root_device
        if source.sharded:
            return ShardedRun(self.field, self.method, source.training_share(self.field.to(device)))
        data, names = source.training_data(self.field.to(device))
        return Run(self.field, self.method, data.mapped(lambda part: part.to(device)), names)

    def _start(self, run: Run, batching: tuple[int, int] | None) -> None:
        self._run, self._waiting, self._contents = run, None, None
        self.automatic_optimization = batching is not None
        with sharded():
            run.start(batching)
        trainer: Any = self.trainer
        # All is logged by epoch, yet Lightning warns if an epoch has fewer steps than this.
        steps = 1 if batching is None else max(1, len(run.data.sites) // batching[0])
        trainer.log_every_n_steps = min(trainer.log_every_n_steps, steps)
        if type(self).__module__.startswith("torchgrf."):  # A subclass may log more.
            check_early_stopping(trainer.callbacks, self.field, trainer.enable_validation)

    def configure_optimizers(self) -> Any:
        """Create the optimiser, which is Adam when training on minibatches.

        For another optimiser or a schedule, override this method and use `optimized_parameters`. Without minibatches
        the fitting method takes its own steps.

        Returns:
            Adam for minibatches. Otherwise it is an optimiser that moves nothing, which Lightning needs in order to
                count steps and save checkpoints.
        """
        if self.automatic_optimization:
            return torch.optim.Adam(self.optimized_parameters, lr=self.learning_rate)
        return torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0.0)

    def _training(self) -> tuple[Run, Trainer]:
        assert self._run is not None and self._run.trainer is not None
        return self._run, self._run.trainer

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        run, trainer = self._training()
        if isinstance(trainer, Minibatches):
            with sharded():
                loss = trainer.next_loss()
            self._log("train_loss", loss.item(), prog_bar=True)
            # DDP waits for a gradient of every parameter, also of those that least squares finds.
            return loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        with sharded():
            run.step()
        self.optimizers().step()  # type: ignore[union-attr]
        if trainer.status.history:
            self._log("train_loss", trainer.status.history[-1], prog_bar=True)
        self.trainer.should_stop |= trainer.status.finished
        return None

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        with sharded():
            self._training()[0].step()

    def on_train_epoch_end(self) -> None:
        for name, value in logged_parameters(self.field):
            self._log(name, value)

    def on_train_end(self) -> None:
        run, trainer = self._training()
        if (status := trainer.status).history:
            mark_as_set(self.field)
        if status.finished and not status.converged:
            warn(f"The fit did not converge: {status.message}.")
        elif not (status.finished or self.automatic_optimization or self.trainer.should_stop):
            warn("The fit did not converge: the Trainer reached its limit first. Raise max_epochs, or set it to -1.")
        takes_part = self.trainer.is_global_zero or isinstance(run, ShardedRun)
        if isinstance(run.method, MaximumLikelihood) and status.history and takes_part:
            warn_of_cautions(run.posterior())
        warn_of_separation(status.notes)

    def _log(self, name: str, value: float, **options: Any) -> None:
        self.log(name, value, on_step=False, on_epoch=True, batch_size=1, sync_dist=True, **options)

    def _predict(self, batch: Any, noise: bool) -> tuple[Prediction, Any]:
        points = RawData.read("A batch", batch)
        with sharded(isinstance(batch, RawData)):  # A loader of the user's gives each rank points of its own.
            options = points.options() | ({} if noise else {"noise_variance": None})
            # A subclass's `forward` may not know of the options that are unused.
            used = {name: part for name, part in options.items() if part is not None or name in _FIRST_OPTIONS}
            return self(points.x, noise, **used), points.y

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Prediction:
        return self._predict(batch, self.predict_noise)[0]

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        found, y = self._predict(batch, True)
        is_sharded = isinstance(self._run, ShardedRun)
        by_task = {} if is_sharded and not found.mean.numel() else terms_by_task(found, y, 0.95)
        own = not isinstance(batch, RawData) or self.trainer.is_global_zero or is_sharded
        self._scored.setdefault(dataloader_idx, []).append(tree_map_only(Tensor, Tensor.cpu, by_task) if own else {})

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        """Over all batches at once, since a mean of their RMSEs is not the RMSE."""
        scored, self._scored = self._scored, {}
        for loader, parts in scored.items():
            with sharded():
                found = scores_by_task(*(part for rank in gathered(parts) for part in rank))
            for name, value in found.items():
                suffix = f"/{loader}" if len(scored) > 1 else ""
                self._log(f"{stage}_{name}{suffix}", value, prog_bar=name == ("crps" if "crps" in found else "nll"))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = self._run.state() if self._run else self._waiting
        arguments = {"learning_rate": float(self.learning_rate), "predict_noise": bool(self.predict_noise)}
        checkpoint[CONTENTS] = contents_of(self._run, arguments) if self._run else self._contents

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._waiting = checkpoint.get(_KEY)
        if self._run is None:
            self._contents = checkpoint.get(CONTENTS)
        else:
            self._adopt_checkpoint(resuming=self.trainer.state.fn == "fit")

    def _adopt_checkpoint(self, resuming: bool) -> None:
        if self._run is None or self._waiting is None:
            return
        state, self._waiting = migrated(self._waiting), None
        try:
            method = self._run.method_for(state, resuming)
        except ValueError as difference:
            if resuming:
                raise ValueError(
                    f"The checkpoint was trained with {difference}. Resume with the same, or start afresh from its "
                    "parameters with FieldModule.load_from_checkpoint(path, field=field)."
                ) from None
            self._run.forget_trainer()  # Its parameters are conditioned on the data at hand.
        else:
            self._run.load(state, method, resuming)
