"""Recognising the kernels that the compiled path can take."""

from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.evaluate import task_numbers
from torchgrf.kernels.stacked import outputs_of, unstack
from torchgrf.kernels.structure import Structure, active_columns, structure_of

_MOST_LOADINGS = 4  # Beyond which looking a covariance between tasks up is quicker than multiplying it out.


@dataclass(frozen=True)
class RadialForm:
    """A covariance written as (loadings_i . loadings_j) matern(|coordinates_i - coordinates_j|; nu).

    With a `root`, it is also multiplied by the entry of root root' for the two points' tasks.
    """

    coordinates: Tensor  # (n, d)
    loadings: Tensor  # (n, q); with one output q is 1, and they are standard deviations
    nu: Tensor  # (), infinite for the squared exponential
    root: Tensor | None = None  # (p, r)
    task: Tensor | None = None  # (n,)


def radial_forms(kernel: Kernel, x: Tensor, fold: bool = True) -> list[RadialForm]:
    """Return `kernel` at the points `x` `(n, d)` as a sum of radial forms, or an empty list if it is not one.

    All that have a root have the same tasks. With `fold`, a narrow root goes into the loadings.
    """
    forms = _forms(kernel, x, None) if outputs_of(kernel) == 1 else _forms(kernel.base_kernel, *unstack(x))
    tasks = [form.task for form in forms if form.task is not None]
    if not all(task is tasks[0] or torch.equal(task, tasks[0]) for task in tasks):
        return []
    return [_folded(form) for form in forms] if fold else forms


def _folded(form: RadialForm) -> RadialForm:
    if form.root is None or form.root.shape[1] > _MOST_LOADINGS:
        return form
    return RadialForm(form.coordinates, form.loadings * form.root[form.task], form.nu)


def _forms(kernel: Kernel, x: Tensor, output: Tensor | None) -> list[RadialForm]:
    structure, x = structure_of(kernel), active_columns(kernel, x)
    if not structure.exact:
        return []
    if structure.per_output:
        return [] if output is None else _independent(structure, x, output)
    if structure.product and len(structure.parts) > 1:
        parts = [_times_tasks(structure, x, output)]
    elif structure.embed and structure.smoothness and output is None:
        parts = [[RadialForm(structure.embed(x, _corner(x)), x.new_ones(len(x), 1), structure.smoothness())]]
    else:
        parts = [_forms(part, seen, None if structure.output_root else output) for part, seen in structure.views(x)]
    if not (parts and all(parts)):
        return []
    forms, scale = [form for forms in parts for form in forms], structure.multiplier(kernel) ** 0.5
    if structure.output_root and output is None:
        scale = structure.output_root().norm()
    elif structure.output_root:
        forms = _with_root(forms, structure.output_root(), output)
    if structure.scale:
        scale = scale * structure.scale(x)[:, None]
    return [replace(form, loadings=form.loadings * scale) for form in forms]


def _with_root(forms: list[RadialForm], root: Tensor, task: Tensor | None) -> list[RadialForm]:
    if any(form.root is not None for form in forms):
        return []
    return [replace(form, root=root.to(form.loadings), task=task) for form in forms]


def _times_tasks(structure: Structure, x: Tensor, output: Tensor | None) -> list[RadialForm]:
    """The one kind of product that stays radial: that of a kernel and an `IndexKernel`."""
    views = list(structure.views(x))
    for (tasks, column), (other, seen) in (views, views[::-1]) if len(views) == 2 else ():
        if (known := structure_of(tasks)).exact and known.task_root:
            root = known.task_root()
            return _with_root(_forms(other, seen, output), root, task_numbers(active_columns(tasks, column), len(root)))
    return []


def _independent(structure: Structure, x: Tensor, output: Tensor) -> list[RadialForm]:
    """Each point takes the coordinates and loadings of its own output's kernel."""
    order = output.argsort(stable=True)
    rows = x[order].split(output.bincount(minlength=len(structure.parts)).tolist())
    each = [_forms(part, own, None) for part, own in zip(structure.parts, rows, strict=True) if len(own)]
    if len({len(forms) for forms in each}) != 1:
        return []
    joined, back = [], order.argsort()
    for forms in zip(*each, strict=True):
        first = forms[0]
        alike = (f.nu == first.nu and f.coordinates.shape[1] == first.coordinates.shape[1] for f in forms)
        if not all(alike) or any(form.nu.requires_grad or form.root is not None for form in forms):
            return []
        coordinates = torch.cat([form.coordinates for form in forms])[back]
        loadings = torch.cat([form.loadings for form in forms])[back]
        joined.append(RadialForm(coordinates, loadings, first.nu, torch.eye(len(structure.parts)).to(x), output))
    return joined


def _corner(x: Tensor) -> Tensor | float:
    # Of the bounding box. The rounding of the mean would depend on the row order.
    return x.detach().amin(0) if len(x) else 0.0
