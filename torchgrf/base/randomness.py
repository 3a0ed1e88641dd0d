"""Random draws that leave torch's global generator alone."""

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
