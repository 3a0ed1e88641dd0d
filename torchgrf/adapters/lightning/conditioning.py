"""The hooks of the callback that conditions heads."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from torchgrf.adapters.head import GPHead
from torchgrf.adapters.lightning.loaders import Reading, each_loader
from torchgrf.adapters.lightning.replay import OWN_LOADER, Replay, overrides
from torchgrf.adapters.lightning.sampling import is_augmented, is_indexed
from torchgrf.base.errors import warn
from torchgrf.base.sharding import separately, sharded
from torchgrf.methods.default import check_method
from torchgrf.protocol.method import Method

if TYPE_CHECKING:
    from pytorch_lightning import Callback as _Callback
else:
    _Callback = object

_NO_CALL = (
    "ConditionHead found no call of head.loss when it ran training_step on the {} rows. Add one, or pass "
    "ConditionHead(step=...) with a step that always makes it."
)


class ConditionHooks(_Callback):
    """A Lightning callback that keeps every `GPHead` in your module ready to predict.

    It conditions the heads on the training data before validation, testing, prediction and checkpoints. To find the
    features, it runs your `training_step` in eval mode on each training row once, as far as its last call of
    `head.loss`, and logs nothing. So each conditioning costs one forward pass over the data.

    The training rows are those that your loader yields, over as many epochs as it takes to see them all. A stream is
    read for as many batches as an epoch of training has taken from it.

    Args:
        loader: The data to condition on, in batches that `training_step` takes, such as the training set without
            augmentation. If `None`, it is the training loader.
        method: How the heads predict. If `None`, they choose for themselves, and choose again whenever the number of
            training steps has doubled.
        calibrate: Whether to calibrate the heads on the validation loader, if the fit has one. Judge the intervals
            on test data in that case.
        step: A function to run in place of `training_step`, as `step(module, batch)`. It must call `head.loss`. Use it
            if `training_step` changes something before that call, or if the validation batches have another form.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from torchgrf.pytorch_lightning import ConditionHead
        >>> class Model(pl.LightningModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.backbone, self.head = torch.nn.Linear(5, 2), grf.GPHead(features=2)
        ...
        ...     def training_step(self, batch, batch_idx):
        ...         return self.head.loss(self.backbone(batch[0]), batch[1])
        ...
        ...     def configure_optimizers(self):
        ...         return torch.optim.Adam(self.parameters(), lr=0.01)
        >>> x = torch.randn(60, 5)
        >>> rows = torch.utils.data.TensorDataset(x, torch.sin(x[:, 0]) + 0.1 * torch.randn(60))
        >>> model = Model()
        >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer = pl.Trainer(accelerator="cpu", max_epochs=1, callbacks=[ConditionHead()], **quiet)
        >>> trainer.fit(model, torch.utils.data.DataLoader(rows, batch_size=20, shuffle=True))
        >>> model.head(model.backbone(x[:3])).mean.shape
        torch.Size([3])
    """

    # What the last fit has shown. These are also what older pickles lack.
    _calls: frozenset[tuple[int, ...]] = frozenset()  # How often a step calls the loss of each head
    _most_training: float = math.inf  # The batches in an epoch
    _most_validation: float = math.inf

    def __init__(
        self,
        loader: Any = None,
        *,
        method: Method | None = None,
        calibrate: bool = True,
        step: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self.loader = loader
        self.method = check_method(method)
        self.calibrate = calibrate
        self.step = step
        self._training: Any = None  # The loaders of the last fit
        self._validation: Any = None
        self._conditioned_at: int | None = None  # While a fit runs: the global step, or -1 for never
        self._chosen_at = 0  # The global step at which the heads' methods were chosen

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not _heads(pl_module):
            raise ValueError("ConditionHead found no GPHead in the module. Make the head one of its attributes.")
        self._conditioned_at = None
        # It must come after any callback that changes the weights, as averaging does, and before those that save them.
        savers = trainer.checkpoint_callbacks
        trainer.callbacks = [
            *(each for each in trainer.callbacks if each is not self and each not in savers),
            self,
            *savers,
        ]

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._training = self._validation = None
        self._conditioned_at, self._chosen_at = -1, 0
        self._calls, self._most_training = frozenset(), 0
        # A checkpoint of the weights alone calls no hook of a callback.
        trainer.save_checkpoint = partial(self._save, trainer, pl_module, trainer.save_checkpoint)

    def _save(self, trainer: Any, module: Any, save: Any, filepath: Any, *arguments: Any, **options: Any) -> None:
        if any(arguments[:1]) or options.get("weights_only"):
            self._condition(trainer, module)
        save(filepath, *arguments, **options)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        vars(trainer).pop("save_checkpoint", None)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self.on_fit_end(trainer, pl_module)

    def _use_placeholders(self, module: Any) -> None:
        """In its sanity check Lightning has not opened the training loader yet, and it throws the results away."""
        self._set_aside = {head: head._given for head in _heads(module).values() if not head.is_current()}
        for head in self._set_aside:
            head._condition_on_placeholders()

    def on_sanity_check_end(self, trainer: Any, pl_module: Any) -> None:
        for head, given in vars(self).pop("_set_aside", {}).items():
            head._given = given

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Find any fault of the loader now, rather than after the training."""
        loader = trainer.train_dataloader if self.loader is None else self.loader
        reading = Reading(loader, trainer.global_rank, trainer.world_size, 0, OWN_LOADER)
        with sharded(), separately():
            reading.align()
        if self.loader is None and any(is_indexed(each) and is_augmented(each) for each in each_loader(loader)[0]):
            warn(
                "The training loader changes its rows at random, so the head would predict from one augmented copy "
                "of each. Pass ConditionHead(loader), with the training rows as they are."
            )

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._losses_before = {head: head._losses for head in _heads(pl_module).values()}
        self._most_training = max(self._most_training, batch_idx + 1)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *arguments: Any) -> None:
        calls = tuple(head._losses - before for head, before in vars(self).pop("_losses_before", {}).items())
        if any(calls):
            self._calls |= {calls}

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if trainer.sanity_checking:
            self._use_placeholders(pl_module)
        else:
            self._condition(trainer, pl_module)

    on_test_epoch_start = on_predict_epoch_start = on_validation_epoch_start

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._condition(trainer, pl_module, at_end=True)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        with _holding(pl_module, checkpoint["state_dict"]) as differs:  # Lightning has already taken the state.
            if self._condition(trainer, pl_module) or differs:
                for name, head in _heads(pl_module).items():
                    checkpoint["state_dict"].update(
                        {k: v.clone() for k, v in head.state_dict(prefix=f"{name}.").items()}
                    )

    def _condition(self, trainer: Any, module: Any, at_end: bool = False) -> bool:
        """Condition the heads unless they are up to date, and say whether that was done."""
        heads, fitting = list(_heads(module).values()), trainer.state.fn == "fit" and self._conditioned_at is not None
        if all(head.is_current() for head in heads) and not (fitting and self._conditioned_at != trainer.global_step):
            return False
        if fitting:
            if trainer.train_dataloader is None:  # The fit has not begun.
                return False
            self._take_loaders(trainer)
        _share_statistics(trainer, module)
        calls = next(iter(self._calls)) if len(self._calls) == 1 and self.step is None else None
        replay = Replay(trainer, module, heads, self.step, calls)
        methods = self._methods(trainer, heads) if fitting else [self.method] * len(heads)
        training = replay.rows(*self._training_data(trainer, module))
        for head, method, rows in zip(heads, methods, training, strict=True):
            if rows is not None:
                head.condition(rows[0], rows[1], method, task=rows[2], refit=False if fitting else None)
            elif head._losses or at_end or not fitting:  # Otherwise the fit may be warming up without this head.
                raise ValueError(_NO_CALL.format("training"))
        if self._validation is not None and any(training):
            validation = replay.rows(self._validation, self._most_validation)
            for head, trained, rows in zip(heads, training, validation, strict=True):
                if trained and rows is None:
                    raise ValueError(_NO_CALL.format("validation"))
                if trained and rows:
                    head.calibrate(rows[0], rows[1], task=rows[2])
        self._conditioned_at = trainer.global_step if fitting else None
        return True

    def _take_loaders(self, trainer: Any) -> None:
        """Keep the loaders that the fit is using now. It may have replaced them since it began."""
        self._training = trainer.train_dataloader
        if self.calibrate and trainer.enable_validation and trainer.val_dataloaders is not None:
            self._validation = each_loader(trainer.val_dataloaders)[0][0]
            self._most_validation = trainer.num_val_batches[0]

    def _training_data(self, trainer: Any, module: Any) -> tuple[Any, float]:
        """Return the loader to condition on, and the most batches to read if it is a stream without a length."""
        if self.loader is not None:
            return self.loader, math.inf
        limit = trainer.limit_train_batches if isinstance(trainer.limit_train_batches, int) else math.inf
        for loader in (self._training, trainer.train_dataloader):
            if loader is not None:
                return loader, min(limit, self._most_training or trainer.global_step or math.inf)
        for source in (trainer.datamodule, module):
            if overrides(source, "train_dataloader"):
                return source.train_dataloader(), limit
        raise ValueError(
            "The head is not conditioned, and the Trainer has no training data. Pass ConditionHead(loader), or load a "
            "checkpoint that was saved with ConditionHead."
        )

    def _methods(self, trainer: Any, heads: list[GPHead]) -> list[Method | None]:
        """Return each head's method during a fit. Choosing one can take longer than an epoch, so it is seldom done."""
        if self.method is not None:
            return [self.method] * len(heads)
        if trainer.global_step < 2 * self._chosen_at:
            return [head.posterior.report.method if head._given else None for head in heads]
        self._chosen_at = trainer.global_step
        return [None] * len(heads)


def _heads(module: torch.nn.Module) -> dict[str, GPHead]:
    return {name: part for name, part in module.named_modules() if isinstance(part, GPHead)}


def _share_statistics(trainer: Any, module: torch.nn.Module) -> None:
    """Give all ranks the first one's batch statistics, as DDP would at its next step. They must find equal features."""
    norms = [part for part in module.modules() if getattr(part, "track_running_stats", False)]
    buffers = [buffer for norm in norms for buffer in norm.buffers()] if trainer.world_size > 1 else []
    if buffers:
        for own, first in zip(buffers, trainer.strategy.broadcast([each.cpu() for each in buffers]), strict=True):
            own.copy_(first)


@contextmanager
def _holding(module: torch.nn.Module, state: dict[str, Any]) -> Iterator[bool]:
    """A block in which `module` has the weights in `state`, such as averaged ones. It says whether they differ."""
    named = [*module.named_parameters(), *module.named_buffers()]
    pairs = [(own, state[name]) for name, own in named if name in state and state[name].shape == own.shape]
    changes = [(own, own.detach().clone(), saved) for own, saved in pairs if not torch.equal(own, saved.to(own.device))]
    try:
        for own, _, saved in changes:
            own.data.copy_(saved)
        yield bool(changes)
    finally:
        for own, before, _ in changes:
            own.data.copy_(before)
