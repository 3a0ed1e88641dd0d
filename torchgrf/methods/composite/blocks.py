"""Points in blocks: how they get there, which blocks are near a place, and batches of like size."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.partition import divide
from torchgrf.data.sites import packed_sites
from torchgrf.methods.composite.settings import CompositeSettings
from torchgrf.numerics.kd_tree import Tree, nearest_ranks, with_ranks
from torchgrf.numerics.simd import LANES
from torchgrf.solvers.vecchia.graph import Cloud

BATCH_ENTRIES = 1 << 20  # Of the matrices that are multiplied or factorised in one call.


@dataclass(frozen=True)
class Blocks:
    """Points that are numbered block by block. The block number -1 stands for a block without points."""

    starts: np.ndarray  # (k + 1,)

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> "Blocks":
        """Blocks with `sizes` `(k,)` points."""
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
        """The block of each of `points`."""
        return np.searchsorted(self.starts, points, side="right") - 1

    def table(self, numbers: np.ndarray) -> np.ndarray:
        """The points `(g, b)` of the blocks `numbers` `(g,)`, padded with -1 to whole vectors."""
        columns = np.arange(whole_vectors(self.sizes[numbers].max(initial=0)))
        return np.where(columns < self.sizes[numbers, None], self.starts[numbers, None] + columns, -1)

    def subset(self, numbers: np.ndarray) -> tuple["Blocks", np.ndarray, np.ndarray]:
        """The blocks that `numbers` (any shape) mentions; their points here; and `numbers` renumbered to them."""
        used = np.unique(numbers[numbers >= 0])
        kept = Blocks.of_sizes(self.sizes[used])
        points = np.arange(kept.starts[-1]) + np.repeat(self.starts[used] - kept.starts[:-1], self.sizes[used])
        return kept, points, np.where(numbers >= 0, np.searchsorted(used, numbers), -1)


def whole_vectors(count: int) -> int:
    """`count` rounded up to what the compiled loops take at once."""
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
        """For each query `(k, d)`, the `count` blocks below its limit `(k,)` that have the nearest points, or -1."""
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
