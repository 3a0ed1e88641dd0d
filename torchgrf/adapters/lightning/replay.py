"""Running a module's training step on each row once, to find what it passes to the loss of its heads."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.adapters.head import GPHead
from torchgrf.adapters.lightning.loaders import Reading, by_key, without_repeats
from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.randomness import global_generators_kept
from torchgrf.base.sharding import gathered, separately, sharded
from torchgrf.base.tasks import Tasks

Rows = tuple[Tensor, Tensor, Any]  # Features, targets and tasks
_OFFERS, _MOST_IN_VAIN = 12, 36  # Of one batch, and in a row, after which skipping is taken to depend on the rows.
OWN_LOADER = "Pass ConditionHead(loader), with a loader that yields each training row once."


class _Ended(Exception):
    """Ends a step that has no more rows to give."""


@dataclass
class Replay:
    """The `step` of `module`, or else its `training_step`, which makes so many `calls` of each head's loss if known."""

    trainer: Any
    module: Any
    heads: list[GPHead]
    step: Callable[[Any, Any], Any] | None
    calls: tuple[int, ...] | None
    _in_vain: int = 0  # The offers in a row that have brought nothing

    def rows(self, loader: Any, most: float) -> list[Rows | None]:
        """Return all that each head's loss is given, if anything, in a `Reading` of `loader` that the ranks share."""
        trainer, found = self.trainer, [list[Rows]() for _ in self.heads]
        with sharded(), global_generators_kept():
            reading = Reading(loader, trainer.global_rank, trainer.world_size, most, OWN_LOADER)
            with separately(), torch.no_grad(), in_eval_mode(self.module), _not_training(trainer):
                for number, batch in enumerate(reading):
                    for own, calls in zip(found, self._offered(batch, number), strict=True):
                        own += _distinct(calls)
            keys = None if reading.keys is None else list(itertools.chain(*gathered(reading.keys)))
            may_repeat = any(gathered(reading.was_cut or reading.overlaps))
            by_head = [_of_all_ranks(gathered(own), reading.is_divided) for own in found]
        pairs = zip(self.heads, by_head, strict=True)
        return [_joined(head, calls, keys, may_repeat) if calls else None for head, calls in pairs]

    def _offered(self, batch: Any, number: int) -> list[list[Rows]]:
        """Return `_recorded`. A step may skip a batch for its number, or by chance, so that is offered again."""
        found = self._recorded(batch, number)
        for later in range(number + 1, number + _OFFERS):
            if all(found) or self._in_vain >= _MOST_IN_VAIN:
                break
            merged = [old or new for old, new in zip(found, self._recorded(batch, later), strict=True)]
            self._in_vain = 0 if sum(map(bool, merged)) > sum(map(bool, found)) else self._in_vain + 1
            found = merged
        return found

    def _recorded(self, batch: Any, number: int) -> list[list[Rows]]:
        """Return the arguments of each call of each head's loss in the step on one `batch`."""
        found: list[list[Rows]] = [[] for _ in self.heads]

        def record(head: GPHead, z: Any, y: Any, tasks: Any) -> None:
            y = y if tasks is None and head.field.outputs > 1 else y.flatten()
            found[self.heads.index(head)].append((z.cpu(), y.cpu(), tasks and tasks.numbers.cpu()))
            if tuple(map(len, found)) == self.calls:
                raise _Ended

        def backward(*arguments: Any, **options: Any) -> None:
            if self.calls is not None:
                warn(
                    "training_step calls head.loss again after manual_backward, where ConditionHead must stop. If "
                    "that call has other rows, pass ConditionHead(step=...)."
                )
            raise _Ended

        if batch is None:  # Lightning skips it too.
            return found
        try:
            with suppress(_Ended), _recording(self.module, self.heads, record, backward):
                self._run_step(self._on_device(batch), number)
        except Exception as error:
            error.add_note(f"ConditionHead was running the step to find the features. {OWN_LOADER} Or pass step=.")
            raise
        return found

    def _on_device(self, batch: Any) -> Any:
        trainer = self.trainer
        source = trainer.datamodule if overrides(trainer.datamodule, "on_before_batch_transfer") else self.module
        batch = source.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
        return trainer.strategy.batch_to_device(batch)

    def _run_step(self, batch: Any, number: int) -> None:
        with self.trainer.precision_plugin.forward_context():
            if self.step is not None:
                self.step(self.module, batch)
            elif len(inspect.signature(self.module.training_step).parameters) > 1:
                self.module.training_step(batch, number)
            else:
                self.module.training_step(batch)


def overrides(source: Any, hook: str) -> bool:
    """Say whether a module or a data module has a `hook` of its own, rather than Lightning's empty one."""
    method = getattr(source, hook, None)
    return method is not None and getattr(method, "__qualname__", None) != f"DataHooks.{hook}"


@contextmanager
def _not_training(trainer: Any) -> Iterator[None]:
    """A block in which hooks that augment only while `trainer.training` leave the rows alone."""
    stage = trainer.state.stage
    if trainer.training:
        trainer.validating = True
    try:
        yield
    finally:
        trainer.state.stage = stage


@contextmanager
def _recording(module: Any, heads: list[GPHead], record: Callable[..., None], backward: Any) -> Iterator[None]:
    """A block in which the `heads` only `record` their batches, and `module` logs nothing and has this `backward`."""
    vars(module).update(log=lambda *arguments, **options: None, manual_backward=backward)
    for head in heads:
        head._recorder = record
    try:
        yield
    finally:
        del vars(module)["log"], vars(module)["manual_backward"]
        for head in heads:
            del head._recorder


def _distinct(calls: list[Rows]) -> list[Rows]:
    """Return the `calls` of one step, less any that repeats another, as a second pass with other dropout does."""
    by_content = {tuple(part.numpy().tobytes() for part in call if part is not None): call for call in calls}
    return list(by_content.values())


def _of_all_ranks(by_rank: list[list[Rows]], is_divided: bool) -> list[Rows]:
    """Unless the loader `is_divided` among the ranks, those that saw the same targets count once."""
    if not is_divided:
        targets = [np.sort(np.concatenate([[], *(y.flatten() for _, y, _ in own)])).tobytes() for own in by_rank]
        by_rank = list(dict(zip(targets, by_rank, strict=True)).values())
    return list(itertools.chain(*by_rank))


def _joined(head: GPHead, calls: list[Rows], keys: list[Any] | None, may_repeat: bool) -> Rows:
    """Return the rows of all `calls` in the order of their `keys`, or if they `may_repeat`, each once."""
    if len({task is None for _, _, task in calls}) > 1:
        raise ValueError("Some calls of head.loss have a task and some have none. Pass ConditionHead(step=...).")
    columns = [torch.cat(parts) for parts in zip(*calls, strict=True) if parts[0] is not None]
    rows = without_repeats(*columns) if may_repeat else by_key(keys, len(columns[0]))
    z, y, *numbers = (column[rows].to(head.units.scale.device) for column in columns)
    return z, y, Tasks(numbers[0], head.field.tasks) if numbers else None
