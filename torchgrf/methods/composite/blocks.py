"""The settings of `Composite`, and the blocks that follow from them."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchgrf.base.arrays import as_tensor
from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_choice, check_count, check_flag
from torchgrf.base.partition import divide, read_partition
from torchgrf.data.sites import packed_sites
from torchgrf.numerics.kd_tree import Tree, nearest_ranks, with_ranks
from torchgrf.numerics.simd import LANES
from torchgrf.solvers.vecchia.graph import Cloud

KINDS = ("optimal", "marginal", "conditional", "pairwise", "pairwise_conditional")
_FEW_POINTS, _FEW_BLOCKS = 1000, 40  # Up to which every point uses every block, unless told otherwise.
_TO_FIT, _TO_PREDICT = 3, 8
BATCH_ENTRIES = 1 << 20  # Of the matrices that are multiplied or factorised in one call.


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
        check_flag("within_block", self.within_block, optional=True)
        check_flag("debias", self.debias)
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
        """Return how many other blocks a term uses at most, when that many `points` make that many `blocks`."""
        return _limit(self.max_blocks, _TO_FIT, points, blocks)

    def blocks_to_predict(self, points: int, blocks: int) -> int:
        """Return how many blocks a new site uses."""
        setting = self.max_blocks if self.prediction_blocks == "auto" else self.prediction_blocks
        return _limit(setting, _TO_PREDICT, points, blocks)


def _limit(setting: int | str | None, usual: int, points: int, blocks: int) -> int:
    if isinstance(setting, str):
        setting = None if points <= _FEW_POINTS and blocks <= _FEW_BLOCKS else usual
    return blocks if setting is None else min(setting, blocks)


@dataclass(frozen=True)
class Blocks:
    """Points that are numbered block by block. The block number -1 stands for a block without points."""

    starts: np.ndarray  # (k + 1,)

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> "Blocks":
        """Return blocks with `sizes` `(k,)` points."""
        return cls(np.r_[0, np.cumsum(sizes)])

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of points `(k + 1,)` in each, and a zero for block -1."""
        return np.r_[np.diff(self.starts), 0]

    @cached_property
    def classes(self) -> np.ndarray:
        """A small number `(k + 1,)` for each, shared by blocks that are cheap to pad to one size."""
        return np.log2(self.sizes.max() / np.maximum(self.sizes, min(4 * LANES, self.sizes.max()))).astype(np.int64)

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the block of each of `points`."""
        return np.searchsorted(self.starts, points, side="right") - 1

    def table(self, numbers: np.ndarray) -> np.ndarray:
        """Return the points `(g, b)` of the blocks `numbers` `(g,)`, padded with -1 to whole vectors."""
        columns = np.arange(whole_vectors(self.sizes[numbers].max(initial=0)))
        return np.where(columns < self.sizes[numbers, None], self.starts[numbers, None] + columns, -1)

    def subset(self, numbers: np.ndarray) -> tuple["Blocks", np.ndarray, np.ndarray]:
        """Return the blocks that `numbers` mentions, their points here, and `numbers` renumbered to them."""
        used = np.unique(numbers[numbers >= 0])
        kept = Blocks.of_sizes(self.sizes[used])
        points = np.arange(kept.starts[-1]) + np.repeat(self.starts[used] - kept.starts[:-1], self.sizes[used])
        return kept, points, np.where(numbers >= 0, np.searchsorted(used, numbers), -1)


def whole_vectors(count: int) -> int:
    """Return `count` rounded up to what the compiled loops take at once."""
    return int(-(-count // LANES) * LANES)


@dataclass(frozen=True)
class Division:
    """Some rows of the data, divided into blocks of whole sites."""

    order: np.ndarray  # (n,), each point's position among those rows
    blocks: Blocks
    tree: Tree  # Of the points, ranked by their blocks
    coordinates: np.ndarray  # (n, d), with ties broken as in the tree

    @classmethod
    def build(
        cls, settings: CompositeSettings, coordinates: Tensor, labels: np.ndarray, rows: Tensor, outputs: int
    ) -> "Division":
        """Of `rows` `(n,)`, from their search `coordinates` `(n, d)` and the `labels` `(n, c)` that tell them apart."""
        places, numbers, partition = as_array(coordinates), as_array(rows), settings.partition
        table, site_labels = packed_sites(numbers, labels, outputs)
        some = table.max(1)
        partition = partition if isinstance(partition, str) else partition[numbers[some] // outputs]
        generator = np.random.default_rng((settings.seed, 6))
        # In a random order, most points have earlier points of their own block on every side.
        parts = divide(partition, places[some], site_labels, settings.block_size, settings.seed)
        members = [points[points >= 0] for points in (table[generator.permutation(part)] for part in parts)]
        order, blocks = np.concatenate(members), Blocks.of_sizes(np.array([len(points) for points in members]))
        cloud = Cloud.build(places[order], labels[order], settings.seed)
        tree = with_ranks(cloud.tree, blocks.of(cloud.rows))
        return cls(order, blocks, tree, cloud.tree.points[np.argsort(cloud.rows)])

    def nearest(self, queries: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
        """Return for each query `(k, d)` the `count` blocks below its limit `(k,)` with the nearest points, or -1."""
        if count < limits.max(initial=0):
            return nearest_ranks(self.tree, queries, limits, count)
        every = np.arange(count, dtype=np.int32)
        return np.where(every < limits[:, None], every, -1)


def batches(keys: np.ndarray, classes: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Group entries by their `keys` `(e,)`, and yield the groups in batches `(g, c)` of entries, padded with -1.

    The groups of a batch share their class `(e,)`, and are alike in length. `sizes` `(e,)` is the order of the matrix
    that an entry's group needs.
    """
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts, first = np.diff(starts, append=len(keys)), order[starts]
    ranking = np.lexsort((-counts, classes[first]))
    starts, counts, first = starts[ranking], counts[ranking], first[ranking]
    done = 0
    while done < len(starts):
        longest, size = counts[done], sizes[first[done]]
        ahead = slice(done, done + max(1, BATCH_ENTRIES // (size * (size + longest))))
        # Padding is wasted work, but so are many small calls.
        waste = np.cumsum(longest - counts[ahead]) * size**2
        alike = (classes[first[ahead]] == classes[first[done]]) & (
            (4 * counts[ahead] >= 3 * longest) | (waste < 4 * BATCH_ENTRIES)
        )
        taken = slice(done, done + int(np.argmin(np.r_[alike, False])))
        columns = np.arange(longest)
        entries = order[np.minimum(starts[taken, None] + columns, len(keys) - 1)]
        yield np.where(columns < counts[taken, None], entries, -1)
        done = taken.stop
