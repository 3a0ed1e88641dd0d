"""Random draws that leave torch's global generator alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import check_count


def normal_draws(generator: torch.Generator, like: Tensor, *shape: int) -> Tensor:
    """Return standard normal draws from a CPU `generator`, with the dtype and device of `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def seeded_generator(seed: int | None) -> torch.Generator:
    """Return a generator of our own, so that torch's global one is left alone. `None` seeds it afresh."""
    generator = torch.Generator("cpu")
    if seed is None:
        generator.seed()
        return generator
    check_count("seed", seed)
    return generator.manual_seed(int(seed))


@contextmanager
def global_generators_kept(seed: int | None = None) -> Iterator[None]:
    """A block after which the global generators are as they were. Inside it they may start from a `seed`."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            if seed is not None:
                random.seed(seed)
                np.random.seed(seed)  # noqa: NPY002
                torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
