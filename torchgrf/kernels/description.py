"""What a whole kernel does with the columns of x: which hold labels, and the metric in which correlation decays.

A task is an output, or a label in the column of x that an `IndexKernel` reads.
"""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import IndexKernel, Kernel
from torch import Tensor

from torchgrf.base.modules import device_of, in_eval_mode
from torchgrf.base.randomness import seeded_generator
from torchgrf.kernels.evaluate import called, covariance, task_numbers
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.radial import MANY_COORDINATES, has_marks, on_sphere
from torchgrf.kernels.skew import Unskew
from torchgrf.kernels.stacked import outputs_of, unstack, unwarped
from torchgrf.kernels.structure import Structure, active_columns, structure_of
from torchgrf.kernels.summands import has_few_summands, has_metric, has_several_metrics

_FEW_COLUMNS = 3
_STAND_IN = 3.0  # What every part returns, so that a sum and a product differ.


@dataclass(frozen=True)
class LabelColumn:
    """A `column` of the points that holds whole numbers below `count`."""

    column: int
    count: int

    def of(self, x: Tensor) -> Tensor:
        """Return the label `(n,)` of each of the points `x` `(n, d)`."""
        return task_numbers(x[:, self.column, None], self.count)


class Description:
    """That of a `kernel` on points `like` these `(n, d)`. It is free of parameters, and each part is found once."""

    def __init__(self, kernel: Kernel, like: Tensor) -> None:
        self.kernel, self._numbers = kernel, torch.arange(like.shape[1], device=like.device)

    @cached_property
    def parts(self) -> list[tuple[Kernel, Tensor]]:
        """The parts that are given plain columns of x, each with the numbers of those."""
        return [(part, seen[0]) for part, seen in leaves(self.kernel, self._numbers[None], through_maps=False)]

    @cached_property
    def labels(self) -> set[LabelColumn]:
        """The columns that hold labels. With several outputs, that is the output's number alone."""
        if outputs_of(self.kernel) > 1:
            return {LabelColumn(len(self._numbers) - 1, outputs_of(self.kernel))}
        if not reads_labels(self.kernel):
            return set()
        roots = ((structure_of(part).task_root, columns) for part, columns in self.parts)
        return {LabelColumn(int(columns[0]), len(root())) for root, columns in roots if root}

    @property
    def tasks(self) -> LabelColumn | None:
        """The column that holds the tasks, if there is one column of labels beside some other."""
        return next(iter(self.labels)) if len(self.labels) == 1 and len(self._numbers) > 1 else None

    @cached_property
    def structures(self) -> list[Structure]:
        """Those of all the kernels inside, and of the kernel itself."""
        return [structure_of(part) for part in self.kernel.modules() if isinstance(part, Kernel)]

    @property
    def has_own_kernels(self) -> bool:
        """Whether some part has a kernel for each output."""
        return any(structure.per_output for structure in self.structures)

    @property
    def links_tasks(self) -> bool:
        """Whether the values of different tasks can be correlated."""
        return _links_tasks(self.kernel)

    @cached_property
    def has_several_metrics(self) -> bool:
        """Whether it is a sum whose parts may disagree on what is near, and which has a metric for every column."""
        return has_several_metrics(self.kernel, self._numbers) and self._measures_all

    @cached_property
    def is_wide(self) -> bool:
        """Whether it measures distances in so many columns that the nearest points say much the same."""
        if len(self._numbers) <= _FEW_COLUMNS or self.labels:
            return False
        columns = {column for _, seen in self.parts for column in seen.tolist()}
        return len(columns) > _FEW_COLUMNS and has_few_summands(self.kernel) and self._measures_all

    @cached_property
    def has_many_coordinates(self) -> bool:
        """Whether it has so many columns, or levels of categories, that trees do not help to find neighbours."""
        marks = [len(part.kinds.known[0]) for part in self.kernel.modules() if has_marks(part)]
        return len(self._numbers) + max(marks, default=0) > MANY_COORDINATES

    @property
    def needs_choice(self) -> bool:
        """Whether the nearest points by the shortest lengthscales would make poor neighbours."""
        return self.has_several_metrics or self.is_wide

    @property
    def _measures_all(self) -> bool:
        measured = {column for part, seen in self.parts if has_metric(part) or _maps(part) for column in seen.tolist()}
        return measured == {column for _, seen in self.parts for column in seen.tolist()}

    @cached_property
    def category_columns(self) -> list[int]:
        """The columns whose numbers only name levels."""
        if not any(map(has_marks, self.kernel.modules())):
            return []
        parts = [
            (getattr(part, "kinds", None), seen) for part, seen in measuring_parts(self.kernel, len(self._numbers))
        ]
        return [seen[k] for kinds, seen in parts if kinds for k in kinds.is_category.nonzero()[0]]

    @property
    def ranged_columns(self) -> list[int]:
        """The columns in which some part measures distances."""
        return [column for part, seen in self.parts if structure_of(part).embed for column in seen.tolist()]

    @torch.no_grad()
    def coordinates(self, x: Tensor, origin: Tensor, skip_labels: bool = False) -> Tensor:
        """Return coordinates `(n, d')` of `x` `(n, d)`, about `origin` `(d,)`, in which near means correlated.

        The parts of a sum or product contribute their scaled columns side by side. If some column is seen only by parts
        with no such scale, the columns are used as they are. With `skip_labels`, an `IndexKernel` has no say.
        """
        origin = origin.expand(x.shape[1])
        parts = [pair for pair in self.parts if not (skip_labels and structure_of(pair[0]).task_root)] or self.parts
        ranged = [(part, columns) for part, columns in parts if structure_of(part).embed or _maps(part)]
        needed = torch.cat([columns for _, columns in parts]).unique()
        if not ranged or len(torch.cat([columns for _, columns in ranged]).unique()) < len(needed):
            return (x - origin)[:, needed]
        return torch.cat([_scaled(part, x[:, columns], origin[columns]) for part, columns in ranged], dim=1)

    @torch.no_grad()
    def task_coordinates(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return the `coordinates` of the points `x` `(n, d)` without regard to their tasks, and then the tasks."""
        assert self.tasks is not None
        task = self.tasks.of(x)[:, None].to(x)
        if self.has_own_kernels and len(x):
            with in_eval_mode(self.kernel):
                inner, points = unwarped(self.kernel, x)
            if structure_of(inner.base_kernel).per_output:
                corner = origin.expand(x.shape[1])[:-1] if inner is self.kernel else torch.zeros_like(points[0, :-1])
                return torch.cat([_in_own_metrics(inner.base_kernel, points, corner), task], dim=1)
        return torch.cat([self.coordinates(x, origin, skip_labels=True), task], dim=1)

    @torch.no_grad()
    def task_covariance(self, x: Tensor) -> Tensor:
        """Return the covariance `(p, p)` between the tasks at a site in the middle of the points `x` `(n, d)`."""
        assert self.tasks is not None
        points = x.median(0).values.repeat(self.tasks.count, 1)
        points[:, self.tasks.column] = torch.arange(self.tasks.count).to(x)
        with in_eval_mode(self.kernel):
            return covariance(self.kernel, points)


def search_coordinates(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    """Return `Description.coordinates`, for a caller that needs no more of the description."""
    return Description(kernel, x).coordinates(x, origin)


def measuring_parts(kernel: Kernel, columns: int | list[int]) -> Iterator[tuple[Kernel, list[int]]]:
    """Yield `Description.parts` for so many `columns`, or for those, with each output's own kernel by itself."""
    numbers = torch.tensor([list(range(columns)) if isinstance(columns, int) else columns], device=device_of(kernel))
    for part, seen in leaves(kernel, numbers, through_maps=False):
        if (structure := structure_of(part)).per_output:
            for own in structure.parts:
                yield from measuring_parts(own, seen[0].tolist())
        else:
            yield part, seen[0].tolist()


def reads_labels(kernel: Kernel) -> bool:
    """Say whether some part of `kernel` reads labels from a column of x."""
    structure = structure_of(kernel)
    return structure.task_root is not None or any(map(reads_labels, structure.parts))


def _links_tasks(kernel: Kernel) -> bool:
    structure = structure_of(kernel)
    if structure.per_output:
        return False
    linked = [_links_tasks(part) for part in structure.parts]
    return not linked or (all(linked) if structure.product else any(linked))


def _in_own_metrics(kernel: Kernel, points: Tensor, origin: Tensor) -> Tensor:
    """Return the coordinates of each of the `points` in the metric of the part of `kernel` that serves its output."""
    (sites, output), parts = unstack(points), structure_of(kernel).parts
    order, origin = output.argsort(stable=True), active_columns(kernel, origin)
    by_output = active_columns(kernel, sites)[order].split(output.bincount(minlength=len(parts)).tolist())
    own = [search_coordinates(part, some, origin) for part, some in zip(parts, by_output, strict=True)]
    return torch.cat(own)[order.argsort()]


def _maps(module: object) -> bool:
    return isinstance(module, Kernel) and ((known := structure_of(module)).inputs is not None or known.per_output)


def _scaled(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    structure = structure_of(kernel)
    if structure.embed:
        return structure.embed(x, origin)
    if structure.per_output:  # A compromise between the outputs' metrics.
        some = structure.parts[:: len(structure.parts) // 8 + 1]
        return torch.stack([search_coordinates(part, x, origin) for part in some]).mean(0)
    with in_eval_mode(kernel):
        return torch.cat([search_coordinates(part, seen, x.new_zeros(())) for part, seen in structure.views(x)], dim=1)


def linear_metric(kernel: Kernel, like: Tensor) -> Tensor | None:
    """Return the matrix `(d, d')` that `search_coordinates` applies to sites `like` these, if it is a linear map."""
    if any(_maps(part) or on_sphere(part) or has_marks(part) or isinstance(part, Unskew) for part in kernel.modules()):
        return None
    return search_coordinates(kernel, torch.eye(like.shape[1]).to(like), like.new_zeros(()))


def is_ranged(kernel: Kernel) -> bool:
    """Say whether `kernel` has a lengthscale that is a distance in x."""
    return kernel.has_lengthscale and structure_of(kernel).embed is not None


def places(kernel: Kernel, x: Tensor) -> Tensor:
    """Return `x` `(n, d)` with one spelling for each place on the globe, if the kernel cannot tell spellings apart."""
    if not any(map(on_sphere, kernel.modules())):
        return x
    x, parts = x.detach().clone(), Description(kernel, x).parts
    for part, (east, *others) in parts:
        if on_sphere(part) and all(on_sphere(other) or east not in seen for other, seen in parts):
            wrapped = x[:, east].remainder(360).round(decimals=11).remainder(360)
            x[:, east] = wrapped.masked_fill(x[:, others[0]].abs() == 90, 0.0)
    return x


def leaves(kernel: Kernel, x: Tensor, through_maps: bool = True) -> Iterator[tuple[Kernel, Tensor]]:
    """Yield the kernels that have no parts, each with what it sees of `x` `(n, d)`.

    Unless `through_maps`, a kernel that maps its inputs stays whole, so that each sees plain columns of `x`. So does
    one that has a part for each output.
    """
    structure, x = likely_structure(kernel, x), active_columns(kernel, x)
    if not structure.parts or ((structure.inputs or structure.per_output) and not through_maps):
        yield kernel, x
        return
    for part, seen in structure.views(x):
        yield from leaves(part, seen, through_maps)


def likely_structure(kernel: Kernel, x: Tensor) -> Structure:
    """Return `structure_of(kernel)`, or if that is silent, a guess from watching what the kernel hands its parts."""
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
    uniform = torch.rand(3, x.shape[1], dtype=torch.float64, generator=seeded_generator(0), device="cpu")
    probe = 0.1 + uniform.to(x.device) / 2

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


def task_covariances(kernel: Kernel) -> list[Any]:
    """Return the parts of `kernel` whose parameters make a covariance between tasks."""
    own = [part for part in kernel.modules() if type(part) is IndexKernel or isinstance(part, HasOutputs)]
    return [part for part in own if type(part) is IndexKernel or structure_of(part).output_root]
