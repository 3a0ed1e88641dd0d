"""One kernel for a GPyTorch model that multiplies the matrices of several, or that has a batch of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor, nn

from torchgrf.base.modules import replaced
from torchgrf.kernels.evaluate import covariance, marginal_variance
from torchgrf.kernels.structure import Structure
from torchgrf.storage.registry import Recipe, add_recipes


def inputs_of(lazy: LazyEvaluatedKernelTensor) -> Tensor:
    """Return locations `(..., n, d)` in float64 at which the kernel of `lazy` gives its matrix."""
    x, columns = lazy.x1.double(), lazy.kernel.active_dims
    if columns is None:
        return x
    # The kernel has already picked these, and will again.
    return x.new_zeros(*x.shape[:-1], int(columns.max()) + 1).index_copy(-1, columns, x)


class _Described(Kernel):
    """A kernel whose values follow from its `describe_structure`."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return marginal_variance(self, x1) if diag else covariance(self, x1, x2)


class Members(_Described):
    """The p members of a `batch` of kernels, as independent outputs."""

    def __init__(self, batch: Kernel) -> None:
        super().__init__()
        self.batch = batch

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.batch.batch_shape[0]

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        count = self.batch.batch_shape[0]
        return Structure([_member(self.batch, number, count) for number in range(count)], per_output=count > 1)


def _member(module: Any, number: int, count: int) -> Any:
    """Return a view of one member of `module`. Unlike with `kernel[number]`, gradients reach the batch."""
    if not isinstance(module, Kernel | nn.ModuleList):
        return module
    view = object.__new__(type(module))  # The `copy.copy` of a kernel would share its attributes with the original.
    vars(view).update(vars(module))
    batched = isinstance(module, Kernel) and module.batch_shape == (count,)

    def own(name: str, value: Tensor | None) -> Tensor | None:
        has_members = batched and value is not None and name != "active_dims" and value.shape[:1] == (count,)
        return value[number] if has_members and value is not None else value

    for store in ("_parameters", "_buffers"):
        vars(view)[store] = {name: own(name, value) for name, value in vars(module)[store].items()}
    vars(view)["_modules"] = {name: _member(part, number, count) for name, part in module._modules.items()}
    vars(view)["_batch_shape"] = torch.Size()
    return view


class Combined(_Described):
    """The sum or `product` of `parts`, each of which is given its own `columns` of x."""

    def __init__(self, parts: Sequence[Kernel], columns: Sequence[list[int]], product: bool) -> None:
        super().__init__()
        self.parts, self.columns, self.product = nn.ModuleList(parts), columns, product

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure(list(self.parts), product=self.product, columns=self.columns)


add_recipes(
    {
        "torchgrf.Combined": Recipe(
            Combined, lambda k: {"parts": list(k.parts), "columns": k.columns, "product": k.product}
        )
    }
)


class _Formula(LazyEvaluatedKernelTensor):
    """A kernel's matrix whose products and sums with others like it are again a kernel's matrix."""

    def mul(self, other: Any) -> Any:
        return self._joined(other, True) if self._joins(other) else super().mul(other)

    def __add__(self, other: Any) -> Any:
        return self._joined(other, False) if self._joins(other) else super().__add__(other)

    def _joins(self, other: Any) -> bool:
        return isinstance(other, _Formula) and self.shape == other.shape == (len(self.x1), len(other.x1))

    def _joined(self, other: "_Formula", product: bool) -> "_Formula":
        left, right = inputs_of(self), inputs_of(other)
        first = list(range(left.shape[1]))
        if left.shape == right.shape and (
            (self.x1 is other.x1 and self.kernel.active_dims is other.kernel.active_dims) or _same_data(left, right)
        ):
            x, second = left, first
        else:
            x, second = torch.cat([left, right], dim=1), [len(first) + k for k in range(right.shape[1])]
        return _Formula(x, x, kernel=Combined([self.kernel, other.kernel], [first, second], product))


def _same_data(left: Tensor, right: Tensor) -> bool:
    return not (left.requires_grad or right.requires_grad) and torch.equal(left, right)


class _StandIn:
    """Takes the place of a `kernel` in a model, and makes its matrices formulas."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def __getattr__(self, name: str) -> Any:
        return getattr(self.kernel, name)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, **options: Any) -> Any:
        lazy = self.kernel(x1, x2, **options)
        plain = isinstance(lazy, LazyEvaluatedKernelTensor) and not lazy.params and (x2 is None or x2 is x1)
        return _Formula(lazy.x1, lazy.x2, kernel=lazy.kernel) if plain else lazy


@contextmanager
def with_formulas(model: nn.Module) -> Iterator[None]:
    """A block in which `model` forms no matrix when it multiplies or adds those of its kernels."""
    inside = {id(part) for kernel in model.modules() if isinstance(kernel, Kernel) for part in kernel.modules()}
    owners = [owner for owner in model.modules() if id(owner) not in inside]
    places = [(o._modules, name) for o in owners for name, part in o._modules.items() if isinstance(part, Kernel)]
    with replaced(places, [_StandIn(store[name]) for store, name in places]):
        yield


def identity_of(kernel: Kernel) -> tuple[Any, ...]:
    """Return what stays the same when the wrappers here are built again about a model's kernels."""
    if isinstance(kernel, Combined):
        return kernel.product, repr(kernel.columns), *map(identity_of, kernel.parts)
    return (id(kernel.batch if isinstance(kernel, Members) else kernel),)
