"""Which trainable numbers belong to one task, and what they do there."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.kernels.description import task_covariances
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.structure import structure_of
from torchgrf.model.field import RandomField
from torchgrf.trainers.parameter_vector import ParameterVector

# A number serves all tasks, or belongs to a task's variance, its correlations, its noise or its own kernel.
SHARED, VARIANCE, CORRELATION, NOISE, OWN_KERNEL = range(5)


@dataclass(frozen=True)
class TaskEntries:
    """For each of the P entries of a `ParameterVector`."""

    kind: Tensor  # (P,)
    task: Tensor  # (P,), or -1 for a shared one
    role: Tensor  # (P,), a number that entries share if they do the same for different tasks; -1 for a shared one

    @classmethod
    def of(cls, field: RandomField, vector: ParameterVector) -> "TaskEntries":
        """Sort the entries of `vector`, which holds parameters of `field`."""
        known, parts = _owners(field), [torch.empty(0, 2, dtype=torch.int64, device="cpu")]
        for parameter in vector.parameters:
            kind, task = known.get(id(parameter), (SHARED, torch.tensor(-1)))
            task = task.cpu().flatten().expand(parameter.numel())
            parts.append(torch.stack([torch.full_like(task, kind), task], dim=1))
        kinds, tasks = torch.cat(parts).T
        roles, first = torch.full_like(tasks, -1), 0
        for kind in (VARIANCE, CORRELATION, NOISE, OWN_KERNEL):
            entries = (kinds == kind).nonzero().flatten()
            own, order = tasks[entries].sort(stable=True)
            roles[entries[order]] = first + torch.arange(len(own), device="cpu") - torch.searchsorted(own, own)
            first = int(roles.max()) + 1 if len(roles) else 0
        return cls(kinds, tasks, roles)

    def roles(self, *kinds: int) -> list[int]:
        """Return the roles of the entries of these `kinds`, in order."""
        return self.role[torch.isin(self.kind, self.kind.new_tensor(kinds))].unique().tolist()


def _owners(field: RandomField) -> dict[int, tuple[int, Tensor]]:
    """Return the kind of each parameter that belongs to tasks, and the task of each of its entries or of all."""
    found: dict[int, tuple[int, Tensor]] = {}

    def by_row(parameter: Tensor, kind: int) -> None:
        rows = torch.arange(len(parameter), device="cpu")
        found[id(parameter)] = kind, rows.repeat_interleave(parameter[0].numel())

    for part in field.kernel.modules():
        if isinstance(part, Kernel) and (structure := structure_of(part)).per_output:
            for task, own in enumerate(structure.parts):
                found |= {id(parameter): (OWN_KERNEL, torch.tensor(task)) for parameter in own.parameters()}
    for part in task_covariances(field.kernel):
        if not isinstance(part, HasOutputs):
            by_row(part.get_parameter("raw_var"), VARIANCE)
            by_row(part.get_parameter("covar_factor"), CORRELATION)
            continue
        by_row(part.raw_variance, VARIANCE)
        if part.rank is None:
            rows = torch.tril_indices(part.outputs, part.outputs, -1, device="cpu")[0]
            found[id(part.raw_output_correlation)] = CORRELATION, rows
        else:
            by_row(part.raw_output_correlation, CORRELATION)
    if field.nugget and field.nugget.raw_variance.numel() > 1:
        by_row(field.nugget.raw_variance, NOISE)
    return found
