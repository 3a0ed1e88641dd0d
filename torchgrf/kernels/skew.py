"""A roughly logarithmic scale for columns with a long tail, on which one lengthscale suits all their values."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchgrf.base.errors import check_count

_KNEES = 12  # The places at which the logarithm may set in, each at half the distance of the last
_MOST_JUDGED = 5000


class Unskew(nn.Module):
    """Maps some `columns` of x to `gain * asinh((x - edge) / knee)`, which is defined for every number.

    The first data decide the rest. The edge is the end without a tail, the knee makes the column as symmetric as it can
    be, and the gain keeps its standard deviation, so that its lengthscale stays in the column's own units.
    """

    shape: Tensor

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        for column in columns:
            check_count("Each of skewed", column)
        self.columns = sorted(set(map(int, columns)))
        self.register_buffer("shape", torch.zeros(3, len(self.columns), dtype=torch.float64))

    @torch.no_grad()
    def place(self, x: Tensor) -> None:
        """Find the edges, knees and gains from `x` `(n, d)`, unless that has been done."""
        if self.shape.any():
            return
        values = x[:, self.columns].sort(0).values
        edge = torch.where(skewness(values) >= 0, values[0], values[-1])
        values = values[:: len(values) // _MOST_JUDGED + 1]
        spread = values.std(0, correction=0).clamp_min(1e-150)
        knees = 4 * spread * 0.5 ** torch.arange(_KNEES).to(x)[:, None]
        knee = knees.gather(0, skewness(((values[:, None] - edge) / knees).asinh()).abs().argmin(0)[None])[0]
        gain = spread / ((values - edge) / knee).asinh().std(0, correction=0).clamp_min(1e-150)
        self.shape.copy_(torch.stack([edge, knee, gain]))

    def forward(self, x: Tensor) -> Tensor:
        """Return `x` `(..., d)` with its skewed columns mapped. Before it has seen data, they stay as they are."""
        if not self.shape.any():
            return x
        (edge, knee, gain), columns = self.shape, torch.tensor(self.columns, device=x.device)
        mapped = gain * ((x[..., self.columns] - edge) / knee).asinh()
        return x.to(mapped.dtype).index_copy(-1, columns, mapped)


def skewness(values: Tensor) -> Tensor:
    """Return the third standardised moment of `values` `(n, ...)` along their first axis. It is 0 for a constant."""
    centered = values - values.mean(0)
    return (centered / centered.square().mean(0).sqrt().clamp_min(1e-300)).pow(3).mean(0)
