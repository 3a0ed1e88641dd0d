"""Trading memory for time: what a backward pass needs is computed again rather than stored.

`torch.utils.checkpoint` would use the parameters that a module has by then, which after `functional_call` are others.
It also fails on GPyTorch's structured kernels, whose backward passes read their saved tensors twice.
"""

import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from torchgrf.base.modules import replaced, stores_of
from torchgrf.base.transforms import is_transformed

T = TypeVar("T")


def recomputed(function: Callable[[Any], T], argument: Any, root: nn.Module) -> T:
    """Return `function(argument)`, which may use `root`, and store none of its intermediate results."""
    if not torch.is_grad_enabled() or is_transformed():
        return function(argument)
    frame = _Frame(lambda: function(argument), root)
    with saved_tensors_hooks(frame.pack, frame.unpack):
        result = frame.run()
    if all(map(torch.equal, frame.random_states, _random_states(frame.gpus))):
        frame.random_states = []
    return result


def summed_in_turn(parts: list[Tensor], parameters: Sequence[Tensor]) -> Tensor:
    """Return the sum of `parts`, whose graphs meet only in `parameters`. A backward pass takes one graph at a time.

    Left to itself, autograd would take a step in every graph before the next in any, and hold all their gradients.
    """
    return _SumInTurn.apply(parts, *parameters)


class _SumInTurn(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parts: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.parts, ctx.parameters = [part for part in parts if part.requires_grad], parameters
        return torch.stack(parts).sum()

    @staticmethod
    def backward(ctx: Any, by_sum: Tensor) -> tuple[Tensor | None, ...]:
        totals = [torch.zeros_like(parameter) for parameter in ctx.parameters]
        while ctx.parts:
            gradients = torch.autograd.grad(ctx.parts.pop(), ctx.parameters, by_sum, materialize_grads=True)
            totals = [total + gradient for total, gradient in zip(totals, gradients, strict=True)]
        return None, *totals


class _Slot:
    """Stands for one saved tensor, and lives as long as autograd needs that."""

    def __init__(self, shape: torch.Size) -> None:
        self.shape, self.read = shape, False
        self.tensor: Tensor | None = None


class _Frame:
    """One call, with the state of the modules and the random generators that it started from."""

    def __init__(self, run: Callable[[], Any], root: nn.Module) -> None:
        self.run = run
        self.places = [
            (store, key)
            for store in stores_of(root)
            for key, value in store.items()
            if isinstance(value, Tensor | int | float)
        ]
        self.values = [store[key] for store, key in self.places]
        self.gpus = list({value.device for value in self.values if isinstance(value, Tensor) and value.is_cuda})
        self.random_states = _random_states(self.gpus)
        self.slots: list[weakref.ref[_Slot]] = []
        self.rereads = False

    def pack(self, tensor: Tensor) -> _Slot:
        self.slots.append(weakref.ref(slot := _Slot(tensor.shape)))
        return slot

    def unpack(self, slot: _Slot) -> Tensor:
        if slot.tensor is None:
            self.rereads |= slot.read
            self._fill()
        tensor, slot.read = slot.tensor, True
        assert tensor is not None
        slot.tensor = tensor if self.rereads else None
        return tensor

    def _fill(self) -> None:
        found: list[Tensor] = []

        def keep(tensor: Tensor) -> Tensor:
            found.append(tensor.detach())
            return found[-1]

        with ExitStack() as stack, torch.enable_grad(), replaced(self.places, self.values):
            if self.random_states:
                stack.enter_context(torch.random.fork_rng(self.gpus))
                torch.set_rng_state(self.random_states[0])
                for state, gpu in zip(self.random_states[1:], self.gpus, strict=True):
                    torch.cuda.set_rng_state(state, gpu)
            with saved_tensors_hooks(keep, lambda tensor: tensor):
                self.run()
        slots = [reference() for reference in self.slots]
        if len(found) != len(slots) or any(s and s.shape != t.shape for s, t in zip(slots, found, strict=True)):
            raise RuntimeError("The kernel did other work when it was called again. It must not cache between calls.")
        for slot, tensor in zip(slots, found, strict=True):
            if slot:
                slot.tensor = tensor
        found.clear()


def _random_states(gpus: list[torch.device]) -> list[Tensor]:
    return [torch.get_rng_state(), *map(torch.cuda.get_rng_state, gpus)]
