"""How summaries write numbers."""

from torch import Tensor


def rounded(value: Tensor, digits: int) -> str:
    """Return one number to some significant `digits`. Only one below 1e-4 or from 1e6 on gets an exponent."""
    nearest = float(f"{value.item():.{digits}g}")
    return f"{nearest:zg}"  # The z drops the sign of a zero.
