"""The settings of `EMVecchia`."""

from dataclasses import KW_ONLY, dataclass

from torchgrf.base.errors import check_count, check_positive
from torchgrf.solvers.vecchia.settings import Neighborhoods


@dataclass(frozen=True, eq=False, repr=False)
class EMSettings(Neighborhoods):
    """See `EMVecchia` for the meaning of each."""

    neighbors: int = 10
    probes: int = 72
    _: KW_ONLY
    symmetrize: bool = True
    accelerate: bool = True
    max_iterations: int = 200
    tolerance: float = 1e-9
    max_solver_iterations: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("probes", "max_iterations", "max_solver_iterations"):
            check_count(name, getattr(self, name), 1)
        check_positive("tolerance", self.tolerance)
