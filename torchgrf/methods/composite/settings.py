"""The settings of `Composite`, and the choices that follow from them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchgrf.base.errors import check_choice, check_count
from torchgrf.base.partition import read_partition

KINDS = ("optimal", "marginal", "conditional", "pairwise", "pairwise_conditional")
_FEW_POINTS, _FEW_BLOCKS = 1000, 40  # Up to which every point uses every block, unless told otherwise.
_TO_FIT, _TO_PREDICT = 3, 8


@dataclass(frozen=True, eq=False, repr=False)
class CompositeSettings:
    """See `Composite` for the meaning of each."""

    kind: str = "optimal"
    block_size: int = 64
    partition: Any = "spatial"
    _: KW_ONLY
    max_blocks: int | str | None = "auto"
    prediction_blocks: int | str | None = "auto"
    within_block: bool | None = None
    neighbors: int = 10
    prediction: str = "block"
    seed: int = 0
    compiled: bool = True

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_choice("prediction", self.prediction, ("block", "weighted"))
        for name, least in (("block_size", 1), ("neighbors", 1), ("seed", 0)):
            check_count(name, getattr(self, name), least)
        for name in ("max_blocks", "prediction_blocks"):
            if getattr(self, name) not in (None, "auto"):
                check_count(f"{name}, unless it is None or 'auto',", getattr(self, name), 1)
        if not isinstance(self.within_block, bool | None):
            raise ValueError(f"within_block must be True, False or None; got {self.within_block!r}.")
        object.__setattr__(self, "partition", read_partition(self.partition))

    @property
    def spatial(self) -> bool:
        """Whether the blocks are known to be compact regions."""
        return isinstance(self.partition, str) and self.partition == "spatial"

    def blocks_to_fit(self, points: int, blocks: int) -> int:
        """How many other blocks a term uses at most, when that many `points` make that many `blocks`."""
        return _limit(self.max_blocks, _TO_FIT, points, blocks)

    def blocks_to_predict(self, points: int, blocks: int) -> int:
        """How many blocks a new site uses."""
        setting = self.max_blocks if self.prediction_blocks == "auto" else self.prediction_blocks
        return _limit(setting, _TO_PREDICT, points, blocks)


def _limit(setting: int | str | None, usual: int, points: int, blocks: int) -> int:
    if isinstance(setting, str):
        setting = None if points <= _FEW_POINTS and blocks <= _FEW_BLOCKS else usual
    return blocks if setting is None else min(setting, blocks)
