"""Means that are linear in their parameters, which `fit` therefore finds by generalised least squares."""

from itertools import chain
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torchgrf.base.parameters import one_per_output, resize, set_coefficients, unset

Term = tuple[nn.Parameter, Tensor]  # Coefficients (k for each output), and the columns `(n, k)` that they multiply.


class ZeroMean(nn.Module):
    """The mean 0."""

    outputs = 1

    def bind(self, outputs: int) -> None:
        """Give each of these `outputs` coefficients of its own."""
        self.outputs = outputs

    def terms(self, x: Tensor) -> list[Term]:
        """Return each parameter with its columns of the design matrix at `x` `(n, d)`."""
        return []

    def forward(self, x: Tensor) -> Tensor:
        """Return the mean `(n,)`, or `(n, p)` for p outputs, at `x` `(n, d)`."""
        values = sum(map(evaluate_term, self.terms(x)), x.new_zeros(x.shape[0], self.outputs))
        return values if self.outputs > 1 else values[:, 0]


class ConstantMean(ZeroMean):
    """One unknown level, `constant`."""

    def __init__(self) -> None:
        super().__init__()
        self.raw_constant = unset()

    def bind(self, outputs: int) -> None:
        one_per_output("The mean's constant", self.raw_constant, outputs)
        super().bind(outputs)

    @property
    def constant(self) -> Tensor:
        """The level, of shape `()`, or `(p,)` for p outputs."""
        return self.raw_constant

    @constant.setter
    def constant(self, value: Any) -> None:
        level = torch.as_tensor(value, dtype=torch.float64)
        set_coefficients(self.raw_constant, "constant", level if level.ndim else level.expand(self.outputs))

    def terms(self, x: Tensor) -> list[Term]:
        return [(self.raw_constant, x.new_ones(x.shape[0], 1))]


class LinearMean(ConstantMean):
    """`constant` + x `slopes`. The slopes get their size from the first data, or from being set."""

    def __init__(self) -> None:
        super().__init__()
        self.raw_slopes = unset(0)

    def bind(self, outputs: int) -> None:
        super().bind(outputs)
        if outputs > 1 and self.raw_slopes.ndim == 1:
            resize(self.raw_slopes, (outputs, len(self.raw_slopes)), self.raw_slopes)

    @property
    def slopes(self) -> Tensor:
        """The change per unit of each column of x, of shape `(d,)`, or `(p, d)` for p outputs."""
        return self.raw_slopes

    @slopes.setter
    def slopes(self, value: Any) -> None:
        set_coefficients(self.raw_slopes, "slopes", value)

    def terms(self, x: Tensor) -> list[Term]:
        if not self.raw_slopes.numel():
            resize(self.raw_slopes, (*self.raw_slopes.shape[:-1], x.shape[-1]))
        if (count := self.raw_slopes.shape[-1]) != x.shape[-1]:
            raise ValueError(f"x has {x.shape[-1]} columns, but the linear mean has {count} slopes.")
        return [*super().terms(x), (self.raw_slopes, x)]

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if not self.raw_slopes.numel() and prefix + "raw_slopes" in state_dict:
            resize(self.raw_slopes, state_dict[prefix + "raw_slopes"].shape)
        super()._load_from_state_dict(state_dict, prefix, *args)


def terms_of(mean: nn.Module, x: Tensor, outputs: int) -> list[Term] | None:
    """Return the terms at `x` `(n, d)` of one of these means or of an unrestrained GPyTorch one, or else `None`."""
    if isinstance(mean, ZeroMean):
        return mean.terms(x)
    stock: Any = mean
    if outputs > 1 or type(mean) not in (gpytorch.means.ConstantMean, gpytorch.means.LinearMean):
        return None
    if next(chain(stock.named_priors(), stock.named_constraints()), None) is not None:
        return None
    ones = x.new_ones(len(x), 1)
    if isinstance(mean, gpytorch.means.ConstantMean):
        return None if stock.batch_shape else [(stock.raw_constant, ones)]
    if stock.weights.shape != (x.shape[1], 1):
        return None
    return [*([] if stock.bias is None else [(stock.bias, ones)]), (stock.weights, x)]


def evaluate_term(term: Term) -> Tensor:
    """Return a term's share `(n, p)` of the mean."""
    coefficients, columns = term
    return columns @ coefficients.reshape(-1, columns.shape[1]).T.to(columns.dtype)


MEANS = {"zero": ZeroMean, "constant": ConstantMean, "linear": LinearMean}
