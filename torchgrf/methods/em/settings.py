"""The settings of `EMVecchia`."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchgrf.base.errors import check_count, check_positive
from torchgrf.solvers.vecchia.settings import Neighborhoods

FIRST_NEIGHBORS, MOST_NEIGHBORS = 15, 60


@dataclass(frozen=True, eq=False, repr=False)
class EMSettings(Neighborhoods):
    """See `EMVecchia` for the meaning of each."""

    neighbors: Any = None
    probes: int = 72
    _: KW_ONLY
    symmetrize: bool = True
    accelerate: bool = True
    max_iterations: int = 200
    tolerance: float = 1e-9
    max_solver_iterations: int = 1000
    most_neighbors: int | None = None
    step_tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.neighbors is None:
            object.__setattr__(self, "most_neighbors", self.most_neighbors or MOST_NEIGHBORS)
            object.__setattr__(self, "neighbors", min(FIRST_NEIGHBORS, self.most_neighbors or FIRST_NEIGHBORS))
        super().__post_init__()
        if self.most_neighbors is not None:
            check_count("most_neighbors", self.most_neighbors, self.neighbors)
        if self.step_tolerance is not None:
            check_positive("step_tolerance", self.step_tolerance)
        for name in ("probes", "max_iterations", "max_solver_iterations"):
            check_count(name, getattr(self, name), 1)
        check_positive("tolerance", self.tolerance)
