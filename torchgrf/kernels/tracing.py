"""Guessing the structure of a wrapper kernel that does not describe itself, by watching what it hands its parts."""

import copy
import functools
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.randomness import seeded_generator
from torchgrf.kernels.calling import called
from torchgrf.kernels.structure import Structure, active_columns, structure_of

_STAND_IN = 3.0  # What every part returns, so that a sum and a product differ.


def likely_structure(kernel: Kernel, x: Tensor) -> Structure:
    """Return `structure_of(kernel)`, or a guess if that is silent about its parts. The kernel takes `x` `(n, d)`."""
    known = structure_of(kernel)
    if known.exact or known.parts or type(kernel).__module__.startswith("gpytorch."):
        return known
    inner = [name for name, module in kernel.named_modules() if name and isinstance(module, Kernel)]
    names = [name for name in inner if not any(name.startswith(f"{outer}.") for outer in inner)]
    try:
        return (names and _traced(kernel, names, x)) or known
    except Exception:  # The probe may lie outside the kernel's domain. Real faults show when it meets the data.
        return known


@torch.no_grad()
def _traced(kernel: Kernel, names: list[str], x: Tensor) -> Structure | None:
    """Succeed only if each of the named parts is handed plain columns of x, and every column goes to some part."""
    twin, handed = copy.deepcopy(kernel).double(), {}
    probe = (
        0.1
        + torch.rand(3, x.shape[1], dtype=torch.float64, generator=seeded_generator(0), device="cpu").to(x.device) / 2
    )

    def record(name: str, x1: Tensor, x2: Tensor, *args: Any, **options: Any) -> Tensor:
        handed[name] = x1
        size = len(x1) * kernel.get_submodule(name).num_outputs_per_input(x1, x2)
        return x1.new_full((size, size), _STAND_IN)

    for name in names:
        part = twin.get_submodule(name)
        part.forward, part.active_dims = functools.partial(record, name), None
    value = called(twin, probe, None)[0, 0].item()
    own = active_columns(kernel, probe)
    matches = [(seen[:, :, None] == own[:, None, :]).all(0) for seen in handed.values()]
    if not all(match.any(1).all() for match in matches) or not torch.cat(matches).any(0).all():
        return None
    columns = [match.int().argmax(1).tolist() for match in matches]
    is_product = abs(value / _STAND_IN ** len(handed) - 1) < 1e-6
    return Structure([kernel.get_submodule(name) for name in handed], product=is_product, columns=columns, exact=False)
