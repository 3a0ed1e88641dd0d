"""A positive function of the location with few parameters, for a kernel's scale or the noise variance."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.arrays import read_matrix
from torchgrf.base.errors import check_count, check_positive
from torchgrf.base.parameters import HasMagnitude, get_positive, log_constraint, set_positive
from torchgrf.base.unset import unset
from torchgrf.kernels.metrics import safe_sqrt, squared_distance


class KnotWeights(HasMagnitude):
    r"""A positive function of the location with few parameters, which blends the values at some fixed knots.

    $$
    s(x) = \frac{\sum_j v_j \exp(-\lambda \lVert x - c_j \rVert)}{\sum_j \exp(-\lambda \lVert x - c_j \rVert)}
    $$

    The knots $c_j$ and the decay $\lambda$ are fixed, and the values $v_j$ are trained. As the scale of `Modulated`,
    the values act as standard deviations. As the `noise` of a `RandomField`, they are variances. See Geoga and
    Stein, *A Scalable Method to Exploit Screening in Gaussian Process Models with Noise*.

    Attributes:
        knots: The knots, `(k, c)`.
        decay: The decay, as a scalar.

    Args:
        knots: The distinct locations of the k knots, `(k, c)`, or `(k,)` along one column.
        values: The positive starting values, as one number or `(k,)`. If `None`, `fit` starts them from the data.
        decay: How fast a knot's weight falls, per unit of distance. If `None`, it is 2 divided by the median distance
            from a knot to its nearest other knot.
        active_dims: The c columns of `x` that the knots lie in. If `None`, they are all the columns.

    Examples:
        >>> noise = grf.KnotWeights([0.0, 1.0], values=[0.1, 0.5])
        >>> noise(torch.tensor([[0.5]])).detach()  # halfway between the knots
        tensor([0.3000], dtype=torch.float64)
        >>> field = grf.RandomField(grf.Matern(), noise=noise)
    """

    magnitude = "values"
    knots: Tensor
    decay: Tensor

    def __init__(
        self, knots: Any, values: Any = None, *, decay: float | None = None, active_dims: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        knots = read_matrix("knots", knots).detach().clone()
        if not len(knots) or len(knots.unique(dim=0)) < len(knots):
            raise ValueError(f"knots must be one or more distinct locations; got {knots.tolist()}.")
        if decay is None:
            gaps = squared_distance(knots, knots).fill_diagonal_(torch.inf).amin(1).sqrt()
            decay = 2 / gaps.median().item() if len(knots) > 1 else 1.0
        check_positive("decay", decay)
        self.active_dims = None if active_dims is None else list(active_dims)
        for column in self.active_dims or ():
            check_count("Each of active_dims", column)
        self.register_buffer("knots", knots)
        self.register_buffer("decay", knots.new_tensor(decay))
        self.raw_values = unset(len(knots))
        self.register_constraint("raw_values", log_constraint())
        if values is not None:
            self.values = values

    @property
    def values(self) -> Tensor:
        """The positive value at each knot, `(k,)`. Assign to it to set it."""
        return get_positive(self, "values")

    @values.setter
    def values(self, value: Any) -> None:
        set_positive(self, "values", value)

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the function.

        Args:
            x: The locations, `(n, d)`.

        Returns:
            The weighted average of the values at each location, `(n,)`.
        """
        columns = range(x.shape[-1]) if self.active_dims is None else self.active_dims
        if len(columns) != self.knots.shape[1] or max(columns) >= x.shape[-1]:
            raise ValueError(
                f"The knots have {self.knots.shape[1]} columns, but x has {x.shape[-1]} and active_dims is "
                f"{self.active_dims}. Set active_dims to the columns of x that the knots lie in."
            )
        distance = safe_sqrt(squared_distance(x[..., list(columns)], self.knots))
        return torch.softmax(-self.decay * distance, dim=-1) @ self.values.to(distance.dtype)
