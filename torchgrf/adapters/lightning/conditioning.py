"""The hooks of the callback that conditions heads."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.adapters.head import GPHead
from torchgrf.adapters.lightning.loaders import in_order, is_indexed, training_loader, validation_loader
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.sharding import gathered, separately, sharded
from torchgrf.base.tasks import Tasks
from torchgrf.methods.default import check_method
from torchgrf.methods.vecchia import Vecchia
from torchgrf.protocol.method import Method

if TYPE_CHECKING:
    from pytorch_lightning import Callback as _Callback
else:
    _Callback = object

Rows = tuple[Tensor, Tensor, Any]  # Features, targets and tasks


class _Recorded(Exception):
    """Ends a step once every head has had its batch."""


class ConditionHooks(_Callback):
    """A Lightning callback that keeps every `GPHead` in your module ready to predict.

    It conditions the heads on the training data before validation, testing, prediction and checkpoints. To find the
    features, it runs your `training_step` in eval mode on each training row once, as far as its call of `head.loss`,
    and logs nothing. So each conditioning costs one forward pass over the data.

    Args:
        loader: The data to condition on, in batches that `training_step` takes, such as the training set without
            augmentation. If `None`, it is the training loader.
        method: How the heads predict. If `None`, they choose for themselves, and choose again whenever the number of
            training steps has doubled.
        calibrate: Whether to calibrate the variances on the validation loader, if the fit has one. Judge the intervals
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
        self._training = training_loader(trainer)
        self._validation = validation_loader(trainer) if self.calibrate else None
        self._conditioned_at, self._chosen_at = -1, 0

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._condition(trainer, pl_module)

    on_test_epoch_start = on_predict_epoch_start = on_train_end = on_validation_epoch_start

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if _weight_savers(trainer) and not trainer.sanity_checking:
            self._condition(trainer, pl_module)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *arguments: Any) -> None:
        # A checkpoint of the weights alone calls no hook of a callback, so it has to be foreseen.
        for saver in _weight_savers(trainer):
            if saver._every_n_train_steps and trainer.global_step % saver._every_n_train_steps == 0:
                self._condition(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if any(
            saver.every_n_epochs and (trainer.current_epoch + 1) % saver.every_n_epochs == 0
            for saver in _weight_savers(trainer)
        ):
            self._condition(trainer, pl_module)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        with _holding(pl_module, checkpoint["state_dict"]) as differs:  # Lightning has already taken the state.
            if self._condition(trainer, pl_module) or differs:
                for name, head in _heads(pl_module).items():
                    checkpoint["state_dict"].update(
                        {k: v.clone() for k, v in head.state_dict(prefix=f"{name}.").items()}
                    )

    def _condition(self, trainer: Any, module: Any) -> bool:
        """Condition the heads unless they are up to date, and say whether that was done."""
        heads, fitting = list(_heads(module).values()), trainer.state.fn == "fit" and self._conditioned_at is not None
        if all(head.is_current() for head in heads) and not (fitting and self._conditioned_at != trainer.global_step):
            return False
        training = next((each for each in (self.loader, self._training) if each is not None), None)
        if training is None and (training := training_loader(trainer)) is None:
            raise ValueError(
                "The head is not conditioned, and the Trainer has no training data. Pass ConditionHead(loader), or "
                "load a checkpoint that was saved with ConditionHead."
            )
        _share_statistics(trainer, module)
        methods = self._methods(trainer, heads) if fitting else [self.method] * len(heads)
        for head, method, (z, y, task) in zip(
            heads, methods, self._rows(trainer, module, heads, training), strict=True
        ):
            head.condition(z, y, method, task=task, refit=False if fitting else None)
        if self._validation is not None and not trainer.sanity_checking:
            for head, (z, y, task) in zip(heads, self._rows(trainer, module, heads, self._validation), strict=True):
                head.calibrate(z, y, task=task)
        self._conditioned_at = trainer.global_step if fitting else None
        return True

    def _methods(self, trainer: Any, heads: list[GPHead]) -> list[Method | None]:
        """Return each head's method during a fit. Choosing one can take longer than an epoch, so it is seldom done."""
        if self.method is not None or trainer.sanity_checking:
            return [self.method or Vecchia()] * len(heads)
        if trainer.global_step < 2 * self._chosen_at:
            return [head.posterior.report.method for head in heads]
        self._chosen_at = trainer.global_step
        return [None] * len(heads)

    def _rows(self, trainer: Any, module: Any, heads: list[GPHead], loader: Any) -> list[Rows]:
        """Return all that each head's `loss` is given in a pass over `loader`, which the ranks share."""
        found: dict[GPHead, list[Rows]] = {head: [] for head in heads}
        waiting: set[GPHead] = set()

        def record(head: GPHead, z: Any, y: Any, task: Any) -> None:
            z, y, tasks = head._read(z, y, task)
            found[head].append((z.cpu(), y.cpu(), tasks and tasks.numbers.cpu()))
            waiting.discard(head)
            if not waiting:
                raise _Recorded

        with sharded():
            with separately(), torch.no_grad(), in_eval_mode(module), _recording(module, heads, record):
                for number, batch in enumerate(in_order(loader, trainer.global_rank, trainer.world_size)):
                    waiting.update(heads)
                    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
                    batch = trainer.strategy.batch_to_device(batch)
                    with suppress(_Recorded), trainer.precision_plugin.forward_context():
                        self._run_step(module, batch, number)
            return [_joined(head, gathered(found[head]), is_indexed(loader)) for head in heads]

    def _run_step(self, module: Any, batch: Any, number: int) -> None:
        if self.step is not None:
            self.step(module, batch)
        elif len(inspect.signature(module.training_step).parameters) > 1:
            module.training_step(batch, number)
        else:
            module.training_step(batch)


def _heads(module: torch.nn.Module) -> dict[str, GPHead]:
    return {name: part for name, part in module.named_modules() if isinstance(part, GPHead)}


def _share_statistics(trainer: Any, module: torch.nn.Module) -> None:
    """Give all ranks the first one's batch statistics, as DDP would at its next step. They must find equal features."""
    norms = [part for part in module.modules() if getattr(part, "track_running_stats", False)]
    buffers = [buffer for norm in norms for buffer in norm.buffers()] if trainer.world_size > 1 else []
    if buffers:
        for own, first in zip(buffers, trainer.strategy.broadcast([each.cpu() for each in buffers]), strict=True):
            own.copy_(first)


def _weight_savers(trainer: Any) -> list[Any]:
    return [saver for saver in trainer.checkpoint_callbacks if getattr(saver, "save_weights_only", False)]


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


@contextmanager
def _recording(module: Any, heads: list[GPHead], record: Callable[..., None]) -> Iterator[None]:
    """A block in which the `heads` only `record` their batches, and `module` logs nothing."""
    vars(module)["log"] = lambda *arguments, **options: None
    for head in heads:
        head._recorder = record
    try:
        yield
    finally:
        del vars(module)["log"]
        for head in heads:
            del head._recorder


def _joined(head: GPHead, by_rank: list[list[Rows]], divided: bool) -> Rows:
    """Join the batches of all ranks. Unless the loader was `divided`, ranks that saw the same targets count once."""
    if not divided:
        targets = [np.sort(np.concatenate([[], *(y.flatten() for _, y, _ in own)])).tobytes() for own in by_rank]
        by_rank = list(dict(zip(targets, by_rank, strict=True)).values())
    if not (batches := [batch for own in by_rank for batch in own]):
        raise ValueError(
            "ConditionHead found no call of head.loss in training_step. Add one, or pass ConditionHead(step=...)."
        )
    z, y, numbers = (
        None if parts[0] is None else torch.cat(parts).to(head.units.scale.device)
        for parts in zip(*batches, strict=True)
    )
    assert z is not None and y is not None
    return z, y, None if numbers is None else Tasks(numbers, head.field.tasks)
