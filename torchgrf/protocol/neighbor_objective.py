"""A likelihood whose terms condition on what is near in the kernel's metric."""

from abc import abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from torchgrf.kernels.geometry import distortion as measure_distortion
from torchgrf.kernels.geometry import search_coordinates
from torchgrf.model.field import RandomField
from torchgrf.protocol.objective import Objective


class NeighborObjective(Objective):
    """It searches in the metric as it stands now, and keeps what it found until `refresh`."""

    search_coordinates: Tensor
    data_names = (*Objective.data_names, "search_coordinates")
    saved_names: ClassVar[tuple[str, ...]] = ("search_coordinates",)

    def __init__(
        self, field: RandomField, x: Any, covariates: Any = None, noise_variance: Any = None, task: Any = None
    ) -> None:
        super().__init__(field, x, covariates, noise_variance, task)
        # Every layout follows from these, so they are all that a checkpoint needs.
        self.search_coordinates = self._coordinates()

    @abstractmethod
    def _searches(self) -> bool:
        """Whether the metric has any say in the terms."""

    def _coordinates(self) -> Tensor:
        x = self._points()
        return search_coordinates(self.field.point_kernel, x, x.amin(0))

    def refresh(self, distortion: float = 1.0) -> bool:
        if not self._searches():
            return False
        coordinates = self._coordinates()
        if self._distortion(coordinates) <= distortion + 1e-9:
            return False
        self.search_coordinates = coordinates
        self._layouts.clear()
        return True

    def _distortion(self, coordinates: Tensor) -> float:
        """Return how far the metric has moved from that of the last search, as a ratio of at least 1."""
        return measure_distortion(self.search_coordinates, coordinates)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self._layouts.clear()
        saved = state_dict.get(prefix + "search_coordinates")
        if saved is not None and len(saved) == len(self.search_coordinates):  # It may have been found in other columns.
            self.search_coordinates = self.search_coordinates.new_empty(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
