"""A kernel whose variance changes from place to place, and a function of the place that can serve as its scale."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchgrf.base.arrays import read_matrix
from torchgrf.base.errors import check_count, check_positive
from torchgrf.base.modules import evaluate_at
from torchgrf.base.parameters import (
    HasMagnitude,
    HasVariance,
    get_positive,
    is_unset,
    log_constraint,
    set_positive,
    unset,
)
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.radial import safe_sqrt, squared_distance
from torchgrf.kernels.structure import Structure


class Modulated(Kernel):
    r"""A kernel whose amplitude varies from place to place.

    $$
    k(x, x') = s(x)\, k_0(x, x')\, s(x')
    $$

    This is the covariance of a field with the kernel $k_0$, multiplied by the function $s$. It takes the fast compiled
    path whenever $k_0$ does.

    Attributes:
        base_kernel (Kernel): The kernel that was passed in.
        scale (Module): The scale that was passed in.

    Args:
        kernel: The kernel to scale, which may be any kernel. If `scale` is a `KnotWeights` and this kernel's variance
            was left as `None`, that variance is fixed at 1. The scale is then the field's standard deviation.
        scale: The function s, as a module that maps all the columns of the locations, `(n, d)`, to `(n,)` or `(n, 1)`.
            Its parameters are trained with the others.

    Examples:
        >>> scale = grf.KnotWeights([0.0, 1.0], values=[1.0, 3.0], decay=50.0)
        >>> kernel = grf.Modulated(grf.Matern(), scale)
        >>> kernel(torch.tensor([[0.0], [1.0]]), diag=True).detach().round().tolist()  # the variance at each knot
        [1.0, 9.0]
    """

    def __init__(self, kernel: Kernel, scale: nn.Module) -> None:
        if not isinstance(kernel, Kernel) or not isinstance(scale, nn.Module):
            found = f"{type(kernel).__name__} and {type(scale).__name__}"
            raise TypeError(f"Modulated takes a kernel and then a module, such as KnotWeights; got {found}.")
        super().__init__()
        has_one_variance = isinstance(kernel, HasVariance) and kernel.raw_variance.numel() == 1
        if isinstance(scale, HasMagnitude) and has_one_variance and is_unset(kernel.raw_variance):
            kernel.variance = 1.0
            kernel.raw_variance.requires_grad_(False)
        self.base_kernel, self.scale = kernel, scale
        self.double()

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure([self.base_kernel], scale=self.scale_at, start=self._start_scale)

    def _start_scale(self, x: Tensor, variance: Tensor) -> bool:
        level = (variance / marginal_variance(self, x).mean()).mean().sqrt()
        return isinstance(self.scale, HasMagnitude) and self.scale.start(level)

    def scale_at(self, x: Tensor) -> Tensor:
        """Evaluate the scale.

        Args:
            x: The locations, `(..., n, d)`.

        Returns:
            The scale at each location, `(..., n)`.
        """
        return evaluate_at("scale", self.scale, x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Compute the covariances between two sets of locations. GPyTorch runs this when you call the kernel.

        Args:
            x1: The first locations, `(..., n, d)`.
            x2: The second locations, `(..., m, d)`.
            diag: Whether to return only the diagonal.
            **params: Any further arguments of GPyTorch's call.

        Returns:
            The covariances, `(..., n * p, m * p)` for p outputs, or their diagonal. All the outputs of one site come
                before those of the next.
        """
        base = to_dense(self.base_kernel(x1, x2, diag=diag, **params))
        left, right = (self.scale_at(x).repeat_interleave(self.num_outputs_per_input(x, x), dim=-1) for x in (x1, x2))
        return base * left * right if diag else base * left[..., :, None] * right[..., None, :]

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of outputs, which is that of the base kernel."""
        return self.base_kernel.num_outputs_per_input(x1, x2)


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
