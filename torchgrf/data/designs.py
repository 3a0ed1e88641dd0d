"""Experimental designs, for those who choose where to measure."""

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import check_count


def sliced_latin_hypercube(slices: int, size: int, dims: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
    """Choose well-spread locations in the unit cube, in groups that are each well spread too.

    A set of n points is a Latin hypercube if, along every axis, each of n equal intervals holds exactly one point. Here
    that is true of the whole set, and also of each slice by itself. See Qian, *Sliced Latin Hypercube Designs*.

    Args:
        slices: The number of slices.
        size: The number of points in each slice.
        dims: The number of dimensions.
        seed: Makes the design repeatable. Without it, each call draws afresh.

    Returns:
        A pair of the points, `(slices * size, dims)`, listed slice by slice, and the number of each point's slice,
            `(slices * size,)`. Those numbers can serve as the `partition` of `Composite`.

    Examples:
        >>> x, labels = grf.sliced_latin_hypercube(slices=2, size=3, dims=2, seed=0)
        >>> labels
        tensor([0, 0, 0, 1, 1, 1])
        >>> (6 * x[:, 0]).long().sort().values  # one point in each sixth of the axis
        tensor([0, 1, 2, 3, 4, 5])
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
