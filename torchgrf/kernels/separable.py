"""Several outputs that share one spatial correlation."""

from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from torchgrf.base.errors import check_count
from torchgrf.base.limits import check_outputs
from torchgrf.base.modules import built_with_values
from torchgrf.base.parameters import get_positive, set_positive
from torchgrf.kernels.outputs import HasOutputs
from torchgrf.kernels.stacked import count_outputs
from torchgrf.kernels.structure import Structure, structure_of

_MOST_FREE, _RANK = 10, 5  # Beyond this many outputs, `for_outputs` gives their covariance this rank by default.


class Separable(Kernel, HasOutputs):
    r"""A kernel for several correlated outputs that share one spatial kernel.

    $$
    \operatorname{cov}\big(f_a(x), f_b(x')\big) = k(x, x')\, \Gamma_{ab}
    $$

    The $p \times p$ matrix $\Gamma$ is the covariance between the outputs. Use this kernel when the outputs vary on the
    same spatial scale. It is the fastest kernel for correlated outputs. A sum of such kernels lets the correlation
    differ between short and long range, and is known as the linear model of coregionalisation.

    $\Gamma$ carries the scale, so the variance (or `outputscale`) of `kernel` is fixed at 1, in place. If you gave it a
    variance, that becomes the starting variance of every output. If `kernel` has no single variance, as a sum has not,
    its variances multiply $\Gamma$.

    The kernel's matrices list all the outputs of one site before those of the next, as in GPyTorch.

    Attributes:
        base_kernel (Kernel): The spatial kernel.
        output_covariance (Tensor): The covariance between the outputs, `(p, p)`. Assign to it to set it.
        variance (Tensor): Its diagonal, `(p,)`, which can be set too. To hold it fixed, turn off the gradient of
            `raw_variance`.
        output_correlation (Tensor): The correlation between the outputs, `(p, p)`. To hold it fixed, turn off the
            gradient of `raw_output_correlation`.

    Args:
        kernel: The spatial kernel, which is any kernel with one output and no batch shape.
        outputs: The number p of outputs.
        rank: If given, the covariance between outputs is `W @ W.T` plus a diagonal, with W of shape `(p, rank)`. Each
            output then mixes `rank` common fields with a field of its own. With more than a few outputs, that is faster
            and needs far less data than learning all p (p - 1) / 2 correlations freely.
        output_covariance: The starting covariance between the outputs, `(p, p)`. If `None`, `fit` starts it from the
            data.

    Examples:
        Seeing only the first output also tells us about the second.

        >>> kernel = grf.Separable(grf.Matern(lengthscale=1.0), 2, output_covariance=[[1.0, 0.8], [0.8, 1.0]])
        >>> field = grf.RandomField(kernel, mean="zero", noise=None)
        >>> posterior = grf.condition(field, x=[0.0], y=[[1.0, torch.nan]])
        >>> posterior.predict([0.0]).mean
        tensor([[1.0000, 0.8000]], dtype=torch.float64)
    """

    @built_with_values
    def __init__(self, kernel: Kernel, outputs: int, *, rank: int | None = None, output_covariance: Any = None) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Separable takes a kernel, such as Matern(), and a number of outputs; got {kernel!r}.")
        if kernel.batch_shape or count_outputs(kernel) != 1:
            raise ValueError("Separable takes a kernel with one output and no batch shape.")
        check_outputs(outputs)
        if rank is not None:
            check_count("rank", rank, 1)
            if rank > outputs:
                raise ValueError(f"rank must be at most the number of outputs, {outputs}; got {rank}.")
        super().__init__()
        self.base_kernel = kernel
        self._register_variance((), None, None)
        self._register_outputs(outputs, rank)
        while len((inner := structure_of(kernel)).parts) == 1 and not (inner.variance or inner.scale):
            kernel = inner.parts[0]
        if name := inner.variance:
            raw, given = getattr(kernel, f"raw_{name}"), get_positive(kernel, name).item()
            if raw.any() and abs(given - 1) > 1e-12:
                self.variance = given
            set_positive(kernel, name, 1.0)
            raw.requires_grad_(False)
        if output_covariance is not None:
            self.output_covariance = output_covariance

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure([self.base_kernel], variance="variance", output_root=self.output_root)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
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
        if diag:
            return (base[..., None] * self.variance.to(base.dtype)).flatten(-2)
        between = self.output_covariance.to(base.dtype).expand(*base.shape[:-2], -1, -1)
        return KroneckerProductLinearOperator(to_linear_operator(base), to_linear_operator(between))

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of outputs."""
        return self.outputs


def for_outputs(kernel: Kernel, dims: int, outputs: int, rank: int | None) -> Kernel:
    """Return `kernel` if it has this many `outputs` on `dims` columns, or if it has one, `Separable` of it."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as Matern(); got {kernel!r}.")
    own = count_outputs(kernel, dims)
    if own == 1 and outputs > 1:
        return Separable(kernel, outputs, rank=_RANK if rank is None and outputs > _MOST_FREE else rank)
    if own != outputs:
        raise ValueError(f"The kernel has {own} outputs, where {outputs} are needed. Give it as many, or just one.")
    if rank is not None:
        raise ValueError("rank is for several outputs that share a kernel with one. Leave it out.")
    return kernel


def separable_parts(kernel: Kernel) -> tuple[Kernel, Tensor] | None:
    """Return the spatial kernel and a root `(p, q)` of the outputs' covariance, if `kernel` is their product."""
    structure = structure_of(kernel)
    varies = structure.inputs or structure.scale or structure.columns or kernel.active_dims is not None
    if varies or not structure.exact or len(structure.parts) != 1:
        return None
    if structure.output_root:
        return structure.parts[0], structure.output_root().double()
    inner = separable_parts(structure.parts[0])
    return inner and (inner[0], inner[1] * structure.multiplier(kernel) ** 0.5)
