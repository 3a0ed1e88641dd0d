"""The hooks of the LightningModule."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgrf.adapters.lightning.data import ArrayData
from torchgrf.adapters.lightning.migrations import migrated
from torchgrf.adapters.lightning.run import Run
from torchgrf.base.errors import check_positive, warn
from torchgrf.base.roles import named_values
from torchgrf.base.sharding import gathered, sharded
from torchgrf.base.unset import mark_as_set
from torchgrf.data.holdout import RawData
from torchgrf.fitting.cautions import warn_of_cautions
from torchgrf.methods.default import check_method
from torchgrf.model.field import RandomField, check_field
from torchgrf.protocol.method import Method, Minibatches, Trainer
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import Prediction, read_truth, scores
from torchgrf.trainers.maximum_likelihood import MaximumLikelihood

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as _Module
else:
    _Module = object

_KEY = "torchgrf"  # In a checkpoint.
_MOST_LOGGED = 10  # Entries of one parameter.


class FieldHooks(_Module):
    """Trains `field` in place. Without minibatches an epoch is one step of the method, which stops when `fit` would.

    It logs `train_loss` and the parameters every epoch, and each of `scores` as `val_...` and `test_...`.

    Args:
        field: The model.
        method: As for `fit`.
        learning_rate: Of Adam, for minibatches. Override `configure_optimizers` for another optimiser or a schedule.
        predict_noise: Whether `Trainer.predict` describes new observations, rather than the noise-free field.
    """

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
        self.field, self.method, self.learning_rate, self.predict_noise = (
            field,
            method,
            float(learning_rate),
            predict_noise,
        )
        self._run: Run | None = None
        self._waiting: dict[str, Any] | None = None  # A checkpoint's state, until there are data for it.
        self._scored: dict[int, list[Tensor]] = {}  # Means, variances and values, by loader.

    @property
    def posterior(self) -> Posterior:
        """What `fit` would return, at the parameters as they stand."""
        if self._run is None:
            raise ValueError(
                "The module has no data to predict from in this process. Give the Trainer a FieldDataModule, or use "
                "torchgrf.condition(module.field, x, y, module.method)."
            )
        return self._run.posterior()

    @property
    def optimized_parameters(self) -> list[torch.nn.Parameter]:
        """What an optimiser of your own is to move: all that is trained, bar the linear mean's coefficients."""
        trainer = self._run and self._run.trainer
        return list(trainer.optimized) if isinstance(trainer, Minibatches) else []

    def forward(self, x: Any, noise: bool = False, **options: Any) -> Prediction:
        """`posterior.predict` at `x` `(k, d)`."""
        return self.posterior.predict(x, noise, **options)

    def setup(self, stage: str) -> None:
        device, source = self.trainer.strategy.root_device, getattr(self.trainer, "datamodule", None)
        if not str(self.trainer.precision).startswith(("32", "64")) or device.type == "mps":
            raise ValueError(
                "A field computes in float64. Give the Trainer accelerator='cpu' and its default precision."
            )
        if not isinstance(source, ArrayData):
            if stage == "fit":
                raise TypeError("A likelihood needs all the data at once: pass datamodule=FieldDataModule(x, y).")
            return
        data, names = source.training_data(self.field.to(device))
        run = Run(self.field, self.method, data.mapped(lambda part: part.to(device)), names)
        if stage == "fit":
            self._run, self._waiting, self.automatic_optimization = run, None, source.batch_size is not None
            with sharded():
                run.start(None if source.batch_size is None else (source.batch_size, source.seed))
        elif self._run is None or self._run.fingerprint != run.fingerprint:
            self._run = run
            self._adopt_checkpoint()

    def configure_optimizers(self) -> Any:
        """Adam for minibatches. Otherwise an idle optimiser, without whose steps Lightning saves no checkpoint."""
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
        for value in trainer.status.history[-1:]:
            self._log("train_loss", value, prog_bar=True)
        self.trainer.should_stop |= trainer.status.finished
        return None

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        with sharded():
            self._training()[0].step()

    def on_train_epoch_end(self) -> None:
        for name, value, trained in named_values(self.field):
            if trained and value.numel() <= _MOST_LOGGED:
                for number, entry in enumerate(value.flatten().tolist()):
                    self._log(name if value.numel() == 1 else f"{name}_{number}", entry)

    def on_train_end(self) -> None:
        run, trainer = self._training()
        if (status := trainer.status).history:
            mark_as_set(self.field)
        if status.finished and not status.converged:
            warn(f"The fit did not converge: {status.message}.")
        elif not (status.finished or self.automatic_optimization or self.trainer.should_stop):
            warn("The fit did not converge: the Trainer reached its limit first. Raise max_epochs, or set it to -1.")
        if isinstance(run.method, MaximumLikelihood) and status.history and self.trainer.is_global_zero:
            warn_of_cautions(run.posterior())

    def _log(self, name: str, value: float, **options: Any) -> None:
        self.log(name, value, on_step=False, on_epoch=True, batch_size=1, sync_dist=True, **options)

    def _predict(self, batch: Any, noise: bool) -> tuple[Prediction, Any]:
        points = RawData.read("A batch", batch)
        with sharded(isinstance(batch, RawData)):  # A loader of the user's gives each rank points of its own.
            options = {"covariates": points.covariates, "noise_variance": points.noise_variance if noise else None}
            return self(points.x, noise, task=points.task, **options), points.y

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Prediction:
        return self._predict(batch, self.predict_noise)[0]

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        found, y = self._predict(batch, True)
        y = read_truth(found, y)
        rows = torch.stack([part.flatten().cpu() for part in (found.mean, found.variance, y)])
        own = not isinstance(batch, RawData) or self.trainer.is_global_zero
        self._scored.setdefault(dataloader_idx, []).append(rows if own else rows[:, :0].clone())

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
                mean, variance, y = torch.cat(gathered(torch.cat(parts, dim=1)), dim=1)
            for name, value in scores(Prediction(mean, variance), y).items():
                suffix = f"/{loader}" if len(scored) > 1 else ""
                self._log(f"{stage}_{name}{suffix}", value, prog_bar=name == "crps")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = self._run.state() if self._run else self._waiting

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._waiting = checkpoint.get(_KEY)
        self._adopt_checkpoint()

    def _adopt_checkpoint(self) -> None:
        if self._run is None or self._waiting is None:
            return
        state, self._waiting, resuming = migrated(self._waiting), None, self.trainer.state.fn == "fit"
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
