"""The two stages as the two steps of a trainer."""

import copy
import dataclasses
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import mark_as_set
from torchgrf.base.sharding import sharded
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import linear_metric
from torchgrf.kernels.segmented import Regions, SegmentedKernel, SegmentedNoise
from torchgrf.methods.sps.blocks import Segment, TwoStageSettings, make_segments
from torchgrf.methods.sps.stage_one import BlockEstimate, StageOne, check_memory, solve_blocks
from torchgrf.methods.sps.stage_two import StageTwo
from torchgrf.methods.sps.validation import cross_validate, overconfidence
from torchgrf.methods.sps.weighted import fit_weighted
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Trainer
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.plain_mean import fit_mean
from torchgrf.trainers.starting import nothing_to_explain, start_lengthscales, start_variances

_MOST_OVERCONFIDENT = 4.0  # Errors twice their claimed size, at which a 95% interval covers two thirds.


class TwoStages(TwoStageSettings):
    """What the trainer needs of `SPS` and `GSPS`."""

    one_objective = False
    reduced: bool
    stationary: bool

    @abstractmethod
    def least_squares(self, field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool) -> StageTwo:
        """Run the papers' stage II on `blocks`, which changes `field` in place."""

    def fit_blocks(self, field: RandomField, blocks: Sequence[BlockEstimate], reduced: bool) -> StageTwo:
        """Run all of stage II on `blocks`."""
        found = self.least_squares(field, blocks, reduced)
        return fit_weighted(field, blocks, reduced, found) if self.weighted else found

    def fit_stage_two(self, field: RandomField, first: StageOne) -> StageTwo:
        """Stage II on all blocks together, in place, and then on each alone unless the field is `stationary`."""
        pooled = self.fit_blocks(field, first.blocks, first.reduced)
        if self.stationary:
            return pooled
        fields = tuple(copy.deepcopy(field) for _ in first.blocks)
        results = [self.fit_blocks(own, [block], False) for own, block in zip(fields, first.blocks, strict=True)]
        counts = Counter(name for result in results for name in result.at_boundary)
        at_boundary = tuple(f"{name} in {count} of {len(results)} segments" for name, count in counts.items())
        return StageTwo(pooled.misfit, all(result.converged for result in (pooled, *results)), at_boundary, fields)


class TwoStageTrainer(Trainer):
    """Least squares finds the mean beforehand. The history holds stage I's objective, and then stage II's misfit."""

    def __init__(self, field: RandomField, data: Observations, method: TwoStages) -> None:
        super().__init__(field)
        self.method, self.data = method, data
        self.first: StageOne | None = None
        self.local: list[Tensor] = []  # Each segment's parameters, for a nonstationary fit.
        with torch.no_grad(), in_eval_mode(field):
            variance = fit_mean(field, data, self.status.notes)
            if variance.all():
                start_lengthscales(field.kernel, data.observed_sites)
            self.segments = make_segments(field, data, method)
            check_memory(self.segments, method, method.reduced)
            if not variance.all():
                self.finish(False, nothing_to_explain(variance))
                return
            start_variances(field, self.segments[0].x, variance)
        self.metric = linear_metric(field.kernel, data.sites)
        if self.metric is None and not method.stationary:
            raise ValueError("stationary=False needs a kernel with a Euclidean metric. Project or warp x beforehand.")

    def step(self) -> None:
        if self.status.finished:
            return
        with in_eval_mode(self.field):
            if self.first is None:
                self.first = self._stage_one()
                self.status.history.append(sum(block.objective for block in self.first.blocks))
            else:
                self._stage_two(self.first)

    def _stage_one(self) -> StageOne:
        method = self.method

        def first(segments: Sequence[Segment], penalty: float, start: StageOne | None = None) -> StageOne:
            return solve_blocks(segments, method, penalty, method.reduced, start)

        @sharded(False)
        def second(field: RandomField, stage: StageOne) -> StageTwo:
            return method.fit_blocks(field, stage.blocks, stage.reduced)

        if not isinstance(method.penalty, str):
            return first(self.segments, method.penalty)
        scores = cross_validate(self.field, self.segments, method.seed, first, second)
        penalty = min(scores, key=scores.__getitem__)
        self.status.notes.append(f"Cross-validation chose penalty={penalty:g}.")
        return dataclasses.replace(first(self.segments, penalty), cross_validation=scores)

    @sharded(False)
    def _stage_two(self, first: StageOne) -> None:
        result = self.method.fit_stage_two(self.field, first)
        fields = result.segments or [self.field] * len(first.blocks)
        self.local = [ParameterVector(own, raw=True).get() for own in result.segments]
        self.status.history.append(result.misfit)
        if result.at_boundary:
            self.status.notes.append(f"At a boundary: {', '.join(result.at_boundary)}.")
        if (ratio := overconfidence(list(zip(fields, self.segments, strict=True)))) > _MOST_OVERCONFIDENT:
            self.status.notes.append(
                f"The fitted model's errors on the training data are {ratio**0.5:.2g} times as large as it claims, so "
                "its predictions are not to be trusted. Least squares often sets the nugget too low. Keep "
                "weighted=True, or fit the field again with Exact() or Vecchia(), which start from here."
            )
            warn(self.status.notes[-1])
        if not first.converged:
            worst = max(block.gap / len(block.covariance) for block in first.blocks)
            limit = (
                f"stage I reached max_iterations={self.method.max_iterations} at a duality gap of {worst:.2g} per row"
            )
            self.finish(False, f"{limit}; raise that or the penalty, or lower block_size")
        elif not result.converged:
            self.finish(False, "stage II's search stopped early; raise starts, or fit again to go on")
        else:
            self.finish(True, "stage II converged" if self.method.covariogram else "both stages converged")

    def result(self) -> tuple[RandomField, Any]:
        if not self.local or self.metric is None:
            return self.field, self.first
        parts = [copy.deepcopy(self.field) for _ in self.local]
        for part, point in zip(parts, self.local, strict=True):
            ParameterVector(part, raw=True).set(point)
            mark_as_set(part)
        labels = torch.cat([torch.full_like(segment.rows, k) for k, segment in enumerate(self.segments)])
        regions, field = (
            Regions(torch.cat([s.x for s in self.segments]), labels, self.metric),
            copy.deepcopy(self.field),
        )
        field.kernel = SegmentedKernel(regions, [part.kernel for part in parts])
        if field.noise is not None:
            field.noise = SegmentedNoise(regions, [part.get_submodule("noise") for part in parts])
        return field, self.first

    def get_extra_state(self) -> dict[str, Any]:
        first = None
        if self.first is not None:
            blocks = [{**vars(block), "segment": dict(vars(block.segment))} for block in self.first.blocks]
            first = {**vars(self.first), "blocks": blocks}
        return {**super().get_extra_state(), "first": first, "local": self.local}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.first, self.local = None, list(state["local"])
        if (first := tree_map_only(Tensor, lambda part: part.to(self.data.x.device), state["first"])) is not None:
            blocks = tuple(BlockEstimate(**{**each, "segment": Segment(**each["segment"])}) for each in first["blocks"])
            self.first, self.segments = StageOne(**{**first, "blocks": blocks}), [block.segment for block in blocks]
