"""A sample of Vecchia's terms for many tasks, by which any likelihood can judge its curvature."""

from dataclasses import replace

import numpy as np
import torch

from torchgrf.base.compiling import as_array
from torchgrf.base.sharding import sharded
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import Description
from torchgrf.model.field import RandomField
from torchgrf.protocol.layout import GuideTerms, TermGroup
from torchgrf.solvers.vecchia.graph import compact
from torchgrf.solvers.vecchia.layout import SparseLayout
from torchgrf.solvers.vecchia.tasks import TaskCloud, own_numbering, similarity_of

_NEIGHBORS = 30
_REPLICATES, _PATTERNS = 4, 8  # The most that are sampled.


@torch.no_grad()
@sharded(False)
def guide_terms(field: RandomField, data: Observations, size: int, alike: bool = False) -> list[GuideTerms]:
    """Return about `size` terms of `data`, with neighbours that suit the parameters as they stand.

    If the tasks are treated `alike`, their order breaks no tie.
    """
    description, patterns, found = Description(field.point_kernel, data.x), data.observed_patterns(), []
    if len(patterns) > _PATTERNS:  # As many as it takes to make up the size.
        patterns = patterns[:: max(1, sum(len(pattern.rows) for pattern in patterns) // size)]
    points = sum(len(pattern.rows) for pattern in patterns)
    share = sum(len(pattern.rows) * len(pattern.replicates) for pattern in patterns) / data.count
    for pattern in patterns:
        block = pattern.at(pattern.rows)
        similarity = as_array(similarity_of(description, block.x, field.noise_at(block.x) + block.known_noise))
        coordinates = as_array(description.task_coordinates(block.x, block.x.amin(0)))
        numbering = own_numbering(coordinates, similarity) if alike else np.arange(len(similarity))
        cloud = TaskCloud.of(coordinates, pattern.labels(), 0, similarity, description.links_tasks, numbering)
        index, weights = cloud.sample(_NEIGHBORS, max(200, size * len(pattern.rows) // points))
        order = np.argsort(cloud.task[index[:, -1]], kind="stable")  # Terms of one task involve much the same others.
        used, index = compact(index[order], len(cloud.rows))
        layout = SparseLayout(pattern.rows[cloud.rows[used]], index, np.zeros(len(index)), compiled=True)
        few = pattern.replicates[:: -(-len(pattern.replicates) // _REPLICATES)]
        weight = block.x.new_tensor(weights[order, None]) * len(pattern.replicates) / (len(few) * share)
        found.append(GuideTerms(TermGroup.of(layout, replace(pattern, replicates=few), weight), index))
    return found
