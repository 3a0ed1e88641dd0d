"""The settings of `Composite`, and the choices that follow from them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from torchgrf.base.arrays import as_tensor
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
    debias: bool = True
    prediction_block_size: int | None = None
    prediction_weights: Any = None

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
        if not isinstance(self.debias, bool):
            raise ValueError(f"debias must be True or False; got {self.debias!r}.")
        object.__setattr__(self, "partition", read_partition(self.partition))
        if self.prediction_block_size is not None:
            check_count("prediction_block_size", self.prediction_block_size, 1)
            if not isinstance(self.partition, str):
                raise ValueError("The labels in partition decide the blocks. Leave prediction_block_size out.")
        if self.prediction_weights is not None:
            object.__setattr__(self, "prediction_weights", self._read_weights())

    def _read_weights(self) -> np.ndarray:
        if self.prediction != "weighted" or isinstance(self.partition, str):
            raise ValueError("prediction_weights needs prediction='weighted', and labels as the partition.")
        weights, count = (
            as_tensor("prediction_weights", self.prediction_weights).detach().cpu().numpy().copy(),
            self.partition.max() + 1,
        )
        if weights.shape != (count,) or not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError(
                f"prediction_weights must be a positive number for each of the {count} labels, in their sorted order."
            )
        weights.flags.writeable = False
        return weights

    @property
    def is_biased(self) -> bool:
        """Whether the score can have a mean far from zero, since its blocks may each cover the whole region."""
        return self.kind == "optimal" and not self.spatial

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
