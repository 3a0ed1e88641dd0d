"""The settings that `SPS` and `GSPS` share."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchgrf.base.errors import check_choice, check_count, check_positive
from torchgrf.base.partition import read_partition
from torchgrf.methods.sps.precision import read_bounds

SMALL_BLOCKS = 32  # Sites. Stage I costs their number squared for each site, and the weighted fit needs no more.


@dataclass(frozen=True, eq=False, repr=False)
class TwoStageSettings:
    """See `SPS` for the meaning of each."""

    block_size: Any = None
    partition: Any = "spatial"
    _: KW_ONLY
    penalty: float | str = 1e-3
    scaling: str = "unit-free"
    covariogram: bool = False
    bounds: tuple[float, float] | None = None
    starts: int = 5
    seed: int = 0
    max_iterations: int = 2000
    tolerance: float = 1e-3
    weighted: bool = True

    def _usual_block_size(self) -> int:
        return SMALL_BLOCKS

    def __post_init__(self) -> None:
        if not isinstance(self.weighted, bool):
            raise ValueError(f"weighted must be True or False; got {self.weighted!r}.")
        if self.block_size is None:
            object.__setattr__(self, "block_size", self._usual_block_size())
        check_count("block_size", self.block_size, 2)
        for name, least in (("starts", 1), ("seed", 0), ("max_iterations", 1)):
            check_count(name, getattr(self, name), least)
        if not (isinstance(self.penalty, str) and self.penalty == "cv"):
            check_positive("penalty, unless it is 'cv',", self.penalty)
        check_choice("scaling", self.scaling, ("unit-free", "paper"))
        check_positive("tolerance", self.tolerance)
        if self.covariogram and (self.penalty == "cv" or self.bounds is not None):
            raise ValueError("covariogram=True skips stage I, so it has no use for bounds or penalty='cv'.")
        object.__setattr__(self, "partition", read_partition(self.partition))
        object.__setattr__(self, "bounds", read_bounds(self.bounds))
