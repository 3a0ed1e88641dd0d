"""What a kernel says about the tasks of its points.

A task is an output, or a number in the column of x that an `IndexKernel` reads.
"""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.kernels.evaluate import covariance, task_numbers
from torchgrf.kernels.geometry import columns_seen, search_coordinates
from torchgrf.kernels.stacked import outputs_of, unstack, unwarped
from torchgrf.kernels.structure import active_columns, structure_of


@dataclass(frozen=True)
class TaskColumn:
    """Where the points of a kernel hold their task, and how many tasks there are."""

    column: int
    count: int

    def of(self, x: Tensor) -> Tensor:
        """Return the task `(n,)` of each of the points `x` `(n, d)`."""
        return task_numbers(x[:, self.column, None], self.count)


def task_column(kernel: Kernel, x: Tensor) -> TaskColumn | None:
    """Return where points like `x` `(n, d)` hold their task, if `kernel` has several."""
    if outputs_of(kernel) > 1:
        return TaskColumn(x.shape[1] - 1, outputs_of(kernel))
    if not has_task_column(kernel):
        return None
    roots = ((structure_of(part).task_root, columns) for part, columns in columns_seen(kernel, x))
    found = {TaskColumn(int(columns[0]), len(root())) for root, columns in roots if root}
    return found.pop() if len(found) == 1 and x.shape[1] > 1 else None


def has_task_column(kernel: Kernel) -> bool:
    """Say whether some part of `kernel` reads tasks from a column of x."""
    structure = structure_of(kernel)
    return structure.task_root is not None or any(map(has_task_column, structure.parts))


def has_own_kernels(kernel: Kernel) -> bool:
    """Say whether some part of `kernel` has a kernel for each output."""
    return any(isinstance(part, Kernel) and structure_of(part).per_output for part in kernel.modules())


def are_linked(kernel: Kernel) -> bool:
    """Say whether the values of different tasks can be correlated under `kernel`."""
    structure = structure_of(kernel)
    if structure.per_output:
        return False
    linked = [are_linked(part) for part in structure.parts]
    return not linked or (all(linked) if structure.product else any(linked))


@torch.no_grad()
def task_coordinates(kernel: Kernel, x: Tensor, origin: Tensor) -> Tensor:
    """Return the `search_coordinates` of the points `x` `(n, d)` without regard to their tasks, and then the tasks."""
    tasks = task_column(kernel, x)
    assert tasks is not None
    if has_own_kernels(kernel) and len(x):
        with in_eval_mode(kernel):
            inner, points = unwarped(kernel, x)
        if (structure := structure_of(inner.base_kernel)).per_output:  # Each output has a metric of its own.
            sites, output = unstack(points)
            sites, order = active_columns(inner.base_kernel, sites), output.argsort(stable=True)
            corner = (
                active_columns(inner.base_kernel, origin.expand(x.shape[1])[:-1]) if inner is kernel else x[0, 0] * 0
            )
            rows = sites[order].split(output.bincount(minlength=tasks.count).tolist())
            own = [search_coordinates(part, some, corner) for part, some in zip(structure.parts, rows, strict=True)]
            return torch.cat([torch.cat(own)[order.argsort()], x[:, -1:]], dim=1)
    return torch.cat([search_coordinates(kernel, x, origin, skip_tasks=True), tasks.of(x)[:, None].to(x)], dim=1)


@torch.no_grad()
def task_covariance(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the covariance `(p, p)` between the tasks at a site in the middle of the points `x` `(n, d)`."""
    tasks = task_column(kernel, x)
    assert tasks is not None
    points = x.median(0).values.repeat(tasks.count, 1)
    points[:, tasks.column] = torch.arange(tasks.count).to(x)
    with in_eval_mode(kernel):
        return covariance(kernel, points)
