"""Recognising the kernels that the compiled path can take."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.evaluate import task_numbers
from torchgrf.kernels.radial import RadialKernel
from torchgrf.kernels.stacked import outputs_of, unstack
from torchgrf.kernels.structure import Structure, active_columns, structure_of

_MOST_LOADINGS = 4  # Beyond which looking a covariance between tasks up is quicker than multiplying it out.
_MOST_FORMS = 16  # That a product of sums may be multiplied out into.


class Profile(NamedTuple):
    """The correlation matern(|coordinates_i - coordinates_j|; nu)."""

    coordinates: Tensor  # (n, d)
    nu: Tensor  # (), infinite for the squared exponential


@dataclass(frozen=True)
class RadialForm:
    """A covariance written as (loadings_i . loadings_j) times the product of some `profiles`.

    With a `root`, it is also multiplied by the entry of root root' for the two points' tasks.
    """

    profiles: tuple[Profile, ...]
    loadings: Tensor  # (n, q); with one output q is 1, and they are standard deviations
    root: Tensor | None = None  # (p, r)
    task: Tensor | None = None  # (n,)

    def cpu(self) -> "RadialForm":
        """Return the form on the CPU."""
        profiles = tuple(Profile(coordinates.cpu(), nu.cpu()) for coordinates, nu in self.profiles)
        root, task = (None if part is None else part.cpu() for part in (self.root, self.task))
        return RadialForm(profiles, self.loadings.cpu(), root, task)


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
    return RadialForm(form.profiles, form.loadings * form.root[form.task])


def _forms(kernel: Kernel, x: Tensor, output: Tensor | None) -> list[RadialForm]:
    structure, x = structure_of(kernel), active_columns(kernel, x)
    if not structure.exact:
        return []
    if structure.per_output:
        return [] if output is None else _independent(structure, x, output)
    if structure.product and len(structure.parts) > 1:
        parts = [_multiplied_out(structure, x, output)]
    elif structure.embed and structure.smoothness and output is None:
        marks = {"marks": kernel.marks_in(x)} if isinstance(kernel, RadialKernel) else {}
        profile = Profile(structure.embed(x, _corner(x), **marks), structure.smoothness())
        parts = [[RadialForm((profile,), x.new_ones(len(x), 1))]]
    elif structure.wind and output is None:
        profile = Profile(structure.wind(x, _corner(x)), x.new_tensor(math.inf))
        parts = [[RadialForm((profile,), x.new_ones(len(x), 1))]]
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


def _multiplied_out(structure: Structure, x: Tensor, output: Tensor | None) -> list[RadialForm]:
    """Return the product of the parts as a sum. One part may be an `IndexKernel`."""
    sums, tasks = [], []
    for part, seen in structure.views(x):
        if (known := structure_of(part)).exact and known.task_root:
            root = known.task_root()
            tasks.append((root, task_numbers(active_columns(part, seen), len(root))))
        else:
            sums.append(_forms(part, seen, output))
    with_roots = sum(any(form.root is not None for form in forms) for forms in sums)
    if not sums or len(tasks) + with_roots > 1 or math.prod(map(len, sums)) > _MOST_FORMS:
        return []
    forms = functools.reduce(lambda left, right: [_times(a, b) for a in left for b in right], sums)
    return _with_root(forms, *tasks[0]) if tasks else forms


def _times(first: RadialForm, second: RadialForm) -> RadialForm:
    """Return the product of two forms, of which at most one has a root. Squared exponentials merge into one."""
    profiles = [*first.profiles, *second.profiles]
    smooth = [profile for profile in profiles if profile.nu.isinf()]
    profiles = [profile for profile in profiles if not profile.nu.isinf()]
    if smooth:
        profiles.append(Profile(torch.cat([profile.coordinates for profile in smooth], dim=1), smooth[0].nu))
    loadings = (first.loadings[:, :, None] * second.loadings[:, None, :]).flatten(1)
    return replace(second if first.root is None else first, profiles=tuple(profiles), loadings=loadings)


def _independent(structure: Structure, x: Tensor, output: Tensor) -> list[RadialForm]:
    """Each point takes the coordinates and loadings of its own output's kernel."""
    order = output.argsort(stable=True)
    rows = x[order].split(output.bincount(minlength=len(structure.parts)).tolist())
    each = [_forms(part, own, None) for part, own in zip(structure.parts, rows, strict=True) if len(own)]
    if len({len(forms) for forms in each}) != 1:
        return []
    joined, back = [], order.argsort()
    for forms in zip(*each, strict=True):
        if any(form.root is not None for form in forms) or len({len(form.profiles) for form in forms}) > 1:
            return []
        profiles = []
        for alike in zip(*(form.profiles for form in forms), strict=True):
            width, nu = alike[0].coordinates.shape[1], alike[0].nu
            if any(own.nu.requires_grad or own.nu != nu or own.coordinates.shape[1] != width for own in alike):
                return []
            profiles.append(Profile(torch.cat([own.coordinates for own in alike])[back], nu))
        loadings = torch.cat([form.loadings for form in forms])[back]
        joined.append(RadialForm(tuple(profiles), loadings, torch.eye(len(structure.parts)).to(x), output))
    return joined


def _corner(x: Tensor) -> Tensor | float:
    # Of the bounding box. The rounding of the mean would depend on the row order.
    return x.detach().amin(0) if len(x) else 0.0
