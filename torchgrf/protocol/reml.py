"""The term that turns a likelihood into the restricted one, which is that of the data's contrasts about the mean.

See Harville, Bayesian Inference for Variance Components Using Only Error Contrasts.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.base.sharding import separately, summed
from torchgrf.data.observations import CompleteData
from torchgrf.protocol.least_squares import LeastSquares


class Restriction:
    """(log det X' K^-1 X - log det X' X - p log 2 pi) / 2, for the p columns X of `mean` at all the `blocks`."""

    def __init__(self, mean: LeastSquares, blocks: Sequence[CompleteData]) -> None:
        mean.refuse_modules("reml=True")
        self.mean, outputs = mean, mean.field.means
        with torch.no_grad():
            # An output with few values has fewer directions than the others. Each keeps its own, since units differ.
            size, plain = mean.rank // outputs, self._gram(blocks)
            parts = plain.reshape(outputs, size, outputs, size).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
            values, axes = torch.linalg.eigh(parts)
            self.directions = torch.block_diag(*axes)[:, values.flatten() > 1e-12]
        self.blocks = blocks

    def _gram(self, blocks: Sequence[CompleteData], whiteners: Sequence[Callable[[Tensor], Tensor]] = ()) -> Tensor:
        gram = self.mean.zeros()[:, :-1]
        if not self.mean.rank:
            return gram
        for number, block in enumerate(blocks):
            columns = whiteners[number](self.mean.basis(block)) if whiteners else self.mean.basis(block)
            gram = gram + block.values.shape[1] * columns.T @ columns
        return gram

    def __call__(self, blocks: Sequence[CompleteData], whiteners: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        """Return the term, from this rank's `blocks` and the `whiteners` that `LeastSquares.solve` takes."""
        with separately():
            own = self._gram(blocks, whiteners)
        grams = self.directions.T @ torch.stack([summed(own), self._gram(self.blocks)]) @ self.directions
        lower, failed = torch.linalg.cholesky_ex(grams)
        if failed.any():
            raise NumericalError("The data no longer determine the mean's coefficients. Use fewer, or reml=False.")
        weighted, plain = lower.diagonal(dim1=1, dim2=2).log().sum(1)
        return weighted - plain - lower.shape[1] * math.log(2 * math.pi) / 2
