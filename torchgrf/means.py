"""Means that are linear in their parameters, which `fit` therefore finds by generalised least squares."""

from typing import Any

import torch
from torch import Tensor, nn

from torchgrf.parameters import resize, set_coefficients, unset

Term = tuple[nn.Parameter, Tensor]  # Coefficients, and the columns `(n, k)` that they multiply.


class ZeroMean(nn.Module):
    """The mean 0."""

    def terms(self, x: Tensor) -> list[Term]:
        """Each parameter with its columns of the design matrix at `x` `(n, d)`."""
        return []

    def forward(self, x: Tensor) -> Tensor:
        """The mean `(n,)` at `x` `(n, d)`."""
        return sum((evaluate_term(term) for term in self.terms(x)), x.new_zeros(len(x)))


class ConstantMean(ZeroMean):
    """One unknown level, `constant`."""

    def __init__(self) -> None:
        super().__init__()
        self.raw_constant = unset()

    @property
    def constant(self) -> Tensor:
        """The level, of shape `()`."""
        return self.raw_constant

    @constant.setter
    def constant(self, value: Any) -> None:
        set_coefficients(self.raw_constant, "constant", value)

    def terms(self, x: Tensor) -> list[Term]:
        return [(self.raw_constant, x.new_ones(len(x), 1))]


class LinearMean(ConstantMean):
    """`constant` + x `slopes`. The slopes get their size from the first data, or from being set."""

    def __init__(self) -> None:
        super().__init__()
        self.raw_slopes = unset(0)

    @property
    def slopes(self) -> Tensor:
        """The change per unit of each column of x, of shape `(d,)`."""
        return self.raw_slopes

    @slopes.setter
    def slopes(self, value: Any) -> None:
        set_coefficients(self.raw_slopes, "slopes", value)

    def terms(self, x: Tensor) -> list[Term]:
        if not len(self.raw_slopes):
            resize(self.raw_slopes, x.shape[-1:])
        if len(self.raw_slopes) != x.shape[-1]:
            raise ValueError(f"x has {x.shape[-1]} columns, but the linear mean has {len(self.raw_slopes)} slopes.")
        return [*super().terms(x), (self.raw_slopes, x)]

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if not len(self.raw_slopes) and prefix + "raw_slopes" in state_dict:
            resize(self.raw_slopes, state_dict[prefix + "raw_slopes"].shape)
        super()._load_from_state_dict(state_dict, prefix, *args)


def evaluate_term(term: Term) -> Tensor:
    """A term's share `(n,)` of the mean."""
    coefficients, columns = term
    return torch.mv(columns, coefficients.reshape(-1).to(columns.dtype))


MEANS = {"zero": ZeroMean, "constant": ConstantMean, "linear": LinearMean}
