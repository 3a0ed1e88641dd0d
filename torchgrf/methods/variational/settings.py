"""The settings of `VariationalVecchia`."""

from dataclasses import KW_ONLY, dataclass

from torchgrf.base.errors import check_count, check_positive
from torchgrf.numerics.simd import LANES
from torchgrf.solvers.vecchia.settings import Neighborhoods

_FEWEST_PROBES, _MOST_PROBES = 16, 512
_PROBE_ENTRIES = 1 << 17  # Sites times probes, that cost less than the rest of an iteration.


@dataclass(frozen=True, eq=False, repr=False)
class VariationalSettings(Neighborhoods):
    """See `VariationalVecchia` for the meaning of each."""

    neighbors: int = 20
    _: KW_ONLY
    probes: int | None = None
    max_iterations: int = 200
    tolerance: float = 5e-6
    max_solver_iterations: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_iterations", "max_solver_iterations"):
            check_count(name, getattr(self, name), 1)
        if self.probes is not None:
            check_count("probes", self.probes, 4)
        check_positive("tolerance", self.tolerance)

    def probes_for(self, sites: int) -> int:
        """Return the number of probes for this many latent values."""
        return self.probes or min(max(_PROBE_ENTRIES // sites // LANES * LANES, _FEWEST_PROBES), _MOST_PROBES)
