"""Experimental designs, for those who choose where to measure."""

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import check_count


def sliced_latin_hypercube(slices: int, size: int, dims: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
    """A Latin hypercube in the unit cube, whose `slices` of `size` points are Latin hypercubes too.

    See Qian, Sliced Latin Hypercube Designs. Without a `seed` each call draws afresh.

    Returns:
        The points `(slices size, dims)`, slice by slice, and their slices' numbers `(slices size,)`, which serve as a
        `partition`.
    """
    for name, value in (("slices", slices), ("size", size), ("dims", dims)):
        check_count(name, value, 1)
    if seed is not None:
        check_count("seed", seed)
    generator = np.random.default_rng(seed)
    # Along each axis, every coarse cell deals its fine cells out to the slices, and every slice shuffles its hand.
    cells = np.tile(np.arange(size * slices).reshape(size, slices), (dims, 1, 1))
    cells = generator.permuted(generator.permuted(cells, axis=2), axis=1).T.reshape(-1, dims)
    points = (cells + generator.random(cells.shape)) / len(cells)
    return torch.from_numpy(points), torch.arange(slices, device="cpu").repeat_interleave(size)
