"""Tasks with few values for their own parameters. A weak prior draws those towards what the other tasks have.

Left alone, such a task's likelihood is highest where it has no noise and no part of its own, and intervals are then far
too narrow. With a value or two it has no bound at all. The prior fades as a task gets more values, and then ends.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.tasks import listing
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import task_covariances
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.kernels.structure import structure_of
from torchgrf.model.field import RandomField
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.task_entries import CORRELATION, NOISE, OWN_KERNEL, TaskEntries

SCARCE = "of the tasks have few values for parameters of their own"  # How the note on the prior is recognised
_FEWEST = 3  # Values beyond its mean's coefficients that one of a few outputs needs.
_MUCH_FEWER = 0.2  # The share of the fullest output's values, below which one of a few outputs can be scarce.
_TRUSTED = 3  # Values for each parameter of a task, below which its intervals are too narrow even so.
# For a task without values: the precision of its log variances and its loadings, and the power of its own share.
_SCALES, _LOADINGS, _OWN_SHARE = 4.0, 3.0, 2.5
_PER_LOADING = 0.85
_FIRMLY = 1e6  # The precision that holds a task at its start if its values are all alike, and so have no variance.


def spare_values(mean: LeastSquares, data: Observations) -> Tensor:
    """Return the number `(p,)` of each output's values beyond the coefficients of any `mean` of its own."""
    counts, means = (~data.y.isnan()).sum(0).to(data.y), mean.field.means
    coefficients = mean.rank // means if means > 1 else 0
    return (counts.new_zeros(data.outputs).index_add(0, data.output, counts) - coefficients).clamp_min(0)


def borrowed_variances(variance: Tensor, mean: LeastSquares, data: Observations) -> Tensor:
    """Return each task's `variance` `(p,)`, moved towards the others' the more, the fewer its `spare_values`.

    A task without values, whose mean is unknown, also gets the spread of the others' means.
    """
    spare, means, many = spare_values(mean, data), data.by_output(data.y), len(variance) > FEW_OUTPUTS
    known = (variance > 0) & (spare > 0)
    if not known.any():
        return variance.nan_to_num(0.0)
    logs, weights = variance.where(known, 1.0).log(), spare * known
    typical = (weights.sqrt() * logs).sum() / weights.sqrt().sum()
    spread = ((logs - typical).square() - 2 / spare)[known].mean().clamp_min(0.1)  # Chance alone gives 2 / spare.
    borrowed = ((weights * logs + 2 / spread * typical) / (weights + 2 / spread)).exp()
    borrowed = borrowed + means.isnan() * (means - means.nanmean()).square().nanmean()
    return borrowed if many else borrowed.where((spare < _FEWEST) | ~known, variance)


def constant_outputs(variance: Tensor, mean: LeastSquares, data: Observations) -> Tensor:
    """Mark the outputs `(p,)` that have no `variance` about their `mean`, although they have values enough for one."""
    return (variance == 0) & (spare_values(mean, data) >= _FEWEST)


def _raw(vector: ParameterVector) -> Tensor:
    return torch.cat([parameter.flatten().cpu() for parameter in vector.parameters])


@dataclass(frozen=True)
class Steadying:
    """The prior. It depends on the data alone, so a second fit stays where the first one ended."""

    lack: Tensor  # (p,), from 1 for a task without values to 0 for one with enough
    anchors: Tensor  # (P,), the raw value at which each entry of `vector` is held, or NaN
    size: Tensor  # (p,), the logarithm of each task's variance in the data
    trust: Tensor  # (p,), the weight of each task in what counts as typical; they add up to 1
    covariances: list[Any]  # The trained task covariances
    vector: ParameterVector
    entries: TaskEntries
    note: str

    @classmethod
    def of(
        cls, field: RandomField, vector: ParameterVector, variance: Tensor, spare: Tensor, constant: Tensor, each: int
    ) -> "Steadying | None":
        """Return the prior, if any task has fewer `spare` values `(p,)` than `each` for every parameter of its own.

        The tasks have this `variance` `(p,)` in the data. Those whose values are all alike are `constant` `(p,)`.
        """
        entries, spare = TaskEntries.of(field, vector), spare.cpu()
        owned = int((entries.task >= 0).sum())
        if not owned or not variance.all():
            return None
        needed = spare.new_full(spare.shape, each * owned / field.outputs)
        if field.outputs <= FEW_OUTPUTS:  # A few outputs of like size have nothing to lend each other.
            needed = needed.clamp_max(_MUCH_FEWER * spare.max()).clamp_min(_FEWEST)
        lack = (1 - spare / needed).clamp_min(0)
        stuck = constant.cpu() & (spare > 0)
        scarce = int(((lack > 0) | stuck).sum())
        if not scarce:
            return None
        worst = (stuck | ((lack > 0) & (spare < _TRUSTED * owned / field.outputs))).nonzero().flatten()
        names = field.task_names(worst)
        note = (
            f"{scarce:,} {SCARCE}, so a weak prior drew those towards the other tasks'. That suits predictions, but "
            "weakens the correlations and shortens the lengthscales. share_mean=True, share_noise=True and a lower "
            "rank ask less of each task."
        )
        if not (lack * ~stuck).any():
            note = "The mean explains some outputs exactly, so their variances stay at a guess from the others'."
        if names:
            note += f" These have very few different values, so do not trust their intervals: {listing(names)}."
        trust = (spare * ~stuck).sqrt() + 1e-3
        parts = [
            part for part in task_covariances(field.kernel) if all(p.requires_grad for p in part.parameters(False))
        ]
        anchors = _raw(vector).detach().where(stuck[entries.task] & (entries.task >= 0), torch.nan)
        return cls(lack * ~stuck, anchors, variance.cpu().log(), trust / trust.sum(), parts, vector, entries, note)

    def __call__(self) -> Tensor:
        """Return what is added to the negative log-likelihood."""
        raw, entries, held = _raw(self.vector), self.entries, ~self.anchors.isnan()
        moved = (raw[held] - self.anchors[held]) / self.anchors[held].abs().clamp_min(1.0)
        total = _FIRMLY * moved.square().sum() / 2
        for role in entries.roles(NOISE, OWN_KERNEL):
            rows = (entries.role == role).nonzero().flatten()
            if len(rows) == len(self.lack):
                rows = rows[entries.task[rows].argsort()]
                total = total + self._unlike(raw[rows], float(self.vector.variances[rows[0]]))
        for part in self.covariances:
            root = (part.output_root() if isinstance(part, HasOutputs) else structure_of(part).task_root()).cpu()  # type: ignore[misc]
            if len(root) != len(self.lack):
                continue
            variance = root.square().sum(1)
            loadings, own = (root * variance.rsqrt()[:, None]).tensor_split([root.shape[1] - len(root)], dim=1)
            apart = (loadings - self.trust @ loadings).square().sum(1)
            total = total + self._unlike(variance.log(), 1.0)
            # Each loading that is fitted takes a value's worth from the own part, and adds as much to the errors.
            power = max(_OWN_SHARE, _PER_LOADING * loadings.shape[1])
            total = total + self.lack @ (_LOADINGS * apart / 2 - power * own.diagonal().square().log())
        return total.to(self.vector.parameters[0].device)

    def _unlike(self, logs: Tensor, power: float) -> Tensor:
        """Penalise `logs` `(p,)` for leaving a line in the tasks' `size`, whose slope is `power` unless they agree."""
        size, left = self.size - self.trust @ self.size, logs - power * self.size
        left = left - self.trust @ left
        left = left - size * (self.trust @ (size * left)) / (self.trust @ size.square() + 0.1)
        return _SCALES * self.lack @ left.square() / 2

    def weights_of(self, vector: ParameterVector) -> Tensor:
        """Return about the curvature of the prior in each entry of `vector`."""
        task, sizes = self.entries.task, [parameter.numel() for parameter in self.vector.parameters]
        weights = self.lack[task] * torch.where(self.entries.kind == CORRELATION, 1.0, _SCALES) * (task >= 0)
        weights = weights.where(self.anchors.isnan(), 1e30)  # So that no step moves them, whatever their units.
        own = dict(zip(self.vector.parameters, weights.split(sizes), strict=True))
        return torch.cat([own.get(p, weights.new_zeros(p.numel())) for p in vector.parameters])
