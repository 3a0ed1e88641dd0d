"""Sharing work among the ranks of the default process group. Outside `sharded` nothing is shared or sent.

Every rank runs the same algorithm, and does its own part of each large sum or loop. So all ranks must reach these
functions in the same order, and an error on one must be raised on all.
"""

import atexit
import io
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchgrf.base.errors import Advice, pieces_of

T = TypeVar("T")
_ranks: ContextVar[tuple[int, int]] = ContextVar("ranks", default=(0, 1))


@contextmanager
def sharded(on: bool = True) -> Iterator[None]:
    """Share the work of the block, if there is a process group. With `on` false, each rank works alone."""
    joined = on and dist.is_available() and dist.is_initialized()
    token = _ranks.set((dist.get_rank(), dist.get_world_size()) if joined else (0, 1))
    try:
        yield
    finally:
        _ranks.reset(token)


def rank_count() -> int:
    """Return how many ranks share the work."""
    return _ranks.get()[1]


def own_rank() -> int:
    """Return the number of this rank among those that share the work."""
    return _ranks.get()[0]


def join_ranks() -> None:
    """Start the default process group, if `torchrun` has launched this process and nothing has started one yet."""
    if dist.is_available() and not dist.is_initialized() and {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        dist.init_process_group("gloo")
    atexit.unregister(_leave_ranks)
    atexit.register(_leave_ranks)


def _leave_ranks() -> None:
    """End the group, whoever started it. Gloo can abort a process whose threads are still at work when Python exits."""
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()


def is_own(number: int) -> bool:
    """Say whether the item with this `number` falls to this rank, when items are dealt in turn."""
    return number % rank_count() == own_rank()


def parts(count: int) -> list[slice]:
    """Return the slice of `range(count)` that each rank handles."""
    return [slice(*ends) for ends in pairwise(count * rank // rank_count() for rank in range(rank_count() + 1))]


def own_part(count: int) -> slice:
    """Return the slice of `range(count)` that this process handles."""
    return parts(count)[own_rank()]


def summed(value: Tensor) -> Tensor:
    """Return the sum of `value` over the ranks. A gradient that passes through it must then be `averaged`."""
    if rank_count() == 1:
        return value
    total = value.detach().to(_device(), copy=True).contiguous()
    dist.all_reduce(total)
    return total.to(value.device) + rank_count() * (value - value.detach())


def averaged(value: Tensor) -> Tensor:
    """Return the mean of `value` over the ranks."""
    return value if rank_count() == 1 else summed(value) / rank_count()


def gathered(value: T) -> list[T]:
    """Return every rank's `value`. A tensor that was on another rank's accelerator arrives on this rank's own."""
    if rank_count() == 1:
        return [value]
    sender = _Sender(sent := io.BytesIO())
    sender.dump(value)
    received: list[Any] = [None] * rank_count()
    dist.all_gather_object(received, sent.getvalue())
    return [_Receiver(each, sender.device).load() for each in received]


class _Sender(pickle.Pickler):
    """Sends tensors by way of the CPU. A plain pickle would name the sender's device."""

    device: torch.device | None = None  # The accelerator that it found tensors on

    def persistent_id(self, value: Any) -> tuple[Tensor, str] | None:
        if not isinstance(value, Tensor) or value.device.type == "cpu":
            return None
        self.device = value.device
        return value.detach().cpu(), value.device.type


class _Receiver(pickle.Unpickler):
    def __init__(self, content: bytes, device: torch.device | None) -> None:
        super().__init__(io.BytesIO(content))
        self.device = device

    def persistent_load(self, sent: tuple[Tensor, str]) -> Tensor:
        tensor, kind = sent
        return tensor.to(self.device or kind)


@contextmanager
def separately() -> Iterator[None]:
    """Let each rank work alone in the block. If any of them fails, all raise its error."""
    if rank_count() == 1:
        yield
        return
    failure = None
    try:
        with sharded(False):
            yield
    except Exception as error:
        failure = error
    if summed(torch.tensor(float(failure is not None))):
        raise next(error for error in gathered(failure) if error is not None) from failure


@contextmanager
def with_own_input() -> Iterator[None]:
    """Work `separately` on what this rank was given. An error in that names the rank, since all of them raise it."""
    start = f"On rank {own_rank()}: " if rank_count() > 1 else ""
    with separately():
        try:
            yield
        except (ValueError, TypeError) as error:
            error.args = (Advice(*pieces_of(start), *pieces_of(error)),)
            raise


def dealt(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Return `function` of each of `items`, of which each rank works out its own. Gradients do not cross ranks."""
    own = [item for number, item in enumerate(items) if is_own(number)]
    with separately():
        results = [function(item) for item in own]
    by_rank = gathered(results)
    return [by_rank[number % len(by_rank)][number // len(by_rank)] for number in range(len(items))]


def by_rows(function: Callable[[slice], tuple[Tensor, ...]], count: int, axis: int = 0) -> tuple[Tensor, ...]:
    """Return `function` of all `count` rows, joined along `axis` from each rank's run of them."""
    if rank_count() == 1 or count < rank_count():
        with separately():
            return function(slice(0, count))
    runs = dealt(lambda rows: tuple(part.contiguous() for part in function(rows)), parts(count))
    return tuple(torch.cat(pieces, dim=axis) for pieces in zip(*runs, strict=True))


def exchange_rows(array: np.ndarray) -> None:
    """Complete the contiguous `array`, in which each rank has filled its `own_part` of the rows."""
    for rank, rows in enumerate(parts(len(array)) if rank_count() > 1 else ()):
        part = torch.from_numpy(array[rows])
        dist.broadcast(sent := part.to(_device()), rank)
        part.copy_(sent)


def exchanged(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Send each rank its one of the `parts`, which are matrices of one width, and return what each has sent here."""
    if rank_count() == 1:
        return parts
    sent = [len(part) for part in parts]
    received = [counts[own_rank()] for counts in gathered(sent)]
    source = torch.from_numpy(np.concatenate(parts)).to(_device())
    target = source.new_empty(sum(received), source.shape[1])
    dist.all_to_all_single(target, source.contiguous(), received, sent)
    return [part.numpy() for part in target.cpu().split(received)]


def _device() -> str:
    """Return the kind of device that the group can send from, whether or not its backend was named."""
    kinds = [entry.partition(":")[0] for entry in dist.get_backend_config().split(",")]
    return "cpu" if "cpu" in kinds else kinds[0]
