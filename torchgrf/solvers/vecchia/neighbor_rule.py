"""Which of the two ways to choose neighbours serves a kernel: by whole sites, or by single values among many tasks."""

from dataclasses import dataclass

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.kernels.geometry import search_coordinates
from torchgrf.kernels.stacked import outputs_of
from torchgrf.kernels.tasks import are_linked, task_coordinates
from torchgrf.solvers.vecchia.graph import Cloud
from torchgrf.solvers.vecchia.outputs import site_cloud
from torchgrf.solvers.vecchia.tasks import TaskCloud


@dataclass(frozen=True)
class NeighborRule:
    """With a `similarity` between tasks, as `similarity_of` gives it, neighbours are single values; else sites."""

    kernel: Kernel
    similarity: Tensor | None = None

    @property
    def outputs(self) -> int:
        """The number of points in a whole site."""
        return outputs_of(self.kernel)

    @property
    def together(self) -> int:
        """The number of points that are ordered and predicted together."""
        return self.outputs if self.similarity is None else 1

    def without_noise(self) -> "NeighborRule":
        """Return the rule for the noise-free field."""
        if self.similarity is None:
            return self
        similarity = self.similarity.clone()
        similarity[:, -2] = 0.0
        return NeighborRule(self.kernel, similarity)

    def coordinates(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return the coordinates `(n, d')` of the points `x` `(n, d)` that `cloud` takes."""
        return (search_coordinates if self.similarity is None else task_coordinates)(self.kernel, x, origin)

    def cloud(
        self, coordinates: np.ndarray, labels: np.ndarray, seed: int | tuple[int, int], rows: np.ndarray
    ) -> Cloud:
        """Return `Cloud.build` for points whose `rows` `(n,)` are numbered as by `Pattern.slots`."""
        if self.similarity is None:
            return site_cloud(coordinates, labels, seed, rows, self.outputs)
        return TaskCloud.of(coordinates, labels, seed, as_array(self.similarity), are_linked(self.kernel))
