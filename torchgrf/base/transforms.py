"""Finding derivatives by running a computation again: under `torch.func`, or to save memory.

A transform hands in wrapped tensors, which NumPy cannot read. So the whole computation becomes one operation to it,
which runs on plain tensors, and whose derivatives ordinary autograd finds by running it again.

`torch.utils.checkpoint` would use the parameters that a module has by then, which after `functional_call` are others.
It also fails on GPyTorch's structured kernels, whose backward passes read their saved tensors twice.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import compress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.utils._python_dispatch import _disable_current_modes

from torchgrf.base.modules import replaced, stores_of

Function = Callable[..., tuple[Tensor, ...]]
_unwrapped = ContextVar("unwrapped", default=False)
T = TypeVar("T")


def is_transformed() -> bool:
    """Say whether the caller runs under a `torch.func` transform, which allows no hooks on saved tensors."""
    return _unwrapped.get() or torch._C._are_functorch_transforms_active()


def refuse_transforms(what: str) -> None:
    """Raise if `what` is being done under a `torch.func` transform."""
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            f"{what} cannot run under a torch.func transform. Build the loss or the posterior outside it, and call "
            "that inside. Parameters go in through torch.func.functional_call on a loss."
        )


@contextmanager
def outside_trace() -> Iterator[None]:
    """A block that runs on real tensors, and that `torch.export` does not see."""
    compiler: Any = torch.compiler
    was_compiling, compiler._is_compiling_flag = compiler._is_compiling_flag, False
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield
    finally:
        compiler._is_compiling_flag = was_compiling


def as_one_operation(function: Function, root: nn.Module | None, *arguments: Any) -> tuple[Tensor, ...]:
    """Return `function(*arguments)`, differentiable in the tensors among those and in `root`, under any transform."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(function)(*arguments)
    if not torch._C._are_functorch_transforms_active():
        return function(*arguments)
    given = dict(enumerate(arguments))
    stores = [given, *(() if root is None else stores_of(root))]
    places = [(store, key) for store in stores for key, value in store.items() if isinstance(value, Tensor)]

    def of_tensors(*tensors: Tensor) -> tuple[Tensor, ...]:
        with replaced(places, tensors):
            return function(*given.values())

    return _Operation.apply(of_tensors, *(store[key] for store, key in places))


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(function: Function, *tensors: Tensor) -> tuple[Tensor, ...]:
        token = _unwrapped.set(True)
        try:
            return tuple(result.clone() for result in function(*tensors))
        finally:
            _unwrapped.reset(token)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.function, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)
        ctx.outputs = [(result.shape, result.dtype, result.device) for result in output]

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        pullback = _pullback(ctx.function, wanted, [part is not None for part in by_outputs])
        found = iter(_Operation.apply(pullback, *tensors, *(part for part in by_outputs if part is not None)))
        return None, *(next(found) if needed else None for needed in wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        # The pullback is linear in what it pulls back, so its own pullback pushes forward.
        zeros = [torch.zeros(shape, dtype=dtype, device=device) for shape, dtype, device in ctx.outputs]
        moving = [tangent for tangent in tangents if tangent is not None]
        pullback = _pullback(ctx.function, [tangent is not None for tangent in tangents], [True] * len(zeros))
        pushforward = _pullback(pullback, [False] * len(tangents) + [True] * len(zeros), [True] * len(moving))
        return _Operation.apply(pushforward, *ctx.saved_tensors, *zeros, *moving)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], function: Function, *tensors: Tensor) -> tuple[Any, ...]:
        def member(number: int) -> list[Tensor]:
            return [t if dim is None else t.select(dim, number) for t, dim in zip(tensors, in_dims[1:], strict=True)]

        results = [_Operation.apply(function, *member(number)) for number in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0


def _pullback(function: Function, wanted: Sequence[bool], used: Sequence[bool]) -> Function:
    """From the inputs of `function` and the gradients in its `used` outputs to those in its `wanted` inputs."""

    def pull(*tensors: Tensor) -> tuple[Tensor, ...]:
        nested = torch.is_grad_enabled()  # Another pullback is differentiating this one.
        with torch.enable_grad():
            inputs = [
                tensor.clone() if nested and tensor.requires_grad else tensor.detach().requires_grad_(needed)
                for tensor, needed in zip(tensors, wanted, strict=False)
            ]
            outputs = compress(function(*inputs), used)
            total = sum((output * by).sum() for output, by in zip(outputs, tensors[len(wanted) :], strict=True))
            leaves = list(compress(inputs, wanted))
            if not isinstance(total, Tensor) or not total.requires_grad:
                return tuple(map(torch.zeros_like, leaves))
            return torch.autograd.grad(total, leaves, create_graph=nested, materialize_grads=True)

    return pull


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
