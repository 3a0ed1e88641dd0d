"""What kernels of a distance share: their metric, its parameters, and how far it has changed."""

import traceback
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgrf.base.arrays import as_tensor
from torchgrf.base.errors import check_choice, check_count
from torchgrf.base.parameters import HasVariance, log_constraint, positive_tensor, resize, set_positive, unset
from torchgrf.base.roles import Role, log_limits
from torchgrf.base.transforms import is_transformed
from torchgrf.kernels.kinds import Kinds, Marks
from torchgrf.kernels.skew import Unskew
from torchgrf.kernels.structure import Structure

METRICS = ("isotropic", "diagonal", "full", "sphere")
_MOST_LOOPED = 8  # Columns.
MANY_COORDINATES = 40  # Beyond which matrix products are quicker than loops and trees.
_SPOILED = 1e-5  # A squared distance, over the points' squared norms, that a product leaves too few digits of.
EARTH_RADIUS = 6371.0  # The mean, in km.
_MOST_COMPARED = 1 << 17  # Points, which are plenty to show how a metric has changed.
_GPYTORCH_OPTIONS = ("active_dims", "batch_shape", "lengthscale_prior", "lengthscale_constraint", "ard_num_dims")


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return the squared distances `(..., n, m)` between `a` `(..., n, d)` and `b` `(..., m, d)`.

    By direct differences: the usual quadratic expansion loses half the digits at short range.
    """
    if a.shape[-1] > MANY_COORDINATES and a.ndim == b.ndim == 2 and not is_transformed():
        return _by_products(a, b)
    if a.shape[-1] > _MOST_LOOPED and not is_transformed():
        # The expansion has the right derivatives, and stores no matrix for each column.
        expanded = a.square().sum(-1)[..., :, None] + b.square().sum(-1)[..., None, :] - 2 * a @ b.mT
        direct = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist").square()
        return direct + (expanded - expanded.detach())
    total = (a[..., :, None, 0] - b[..., None, :, 0]).square()
    for axis in range(1, a.shape[-1]):
        total = total + (a[..., :, None, axis] - b[..., None, :, axis]).square()
    return total


def _by_products(a: Tensor, b: Tensor) -> Tensor:
    """Return `squared_distance` by one matrix product. The few pairs that it would spoil get direct differences."""
    left, right = a.square().sum(1), b.square().sum(1)
    squared = torch.addmm(right, a, b.T, alpha=-2).add_(left[:, None])
    with torch.no_grad():
        for pairs in (squared < _SPOILED * left[:, None] + 1e-300).nonzero().split(1 << 14):
            squared[tuple(pairs.T)] = (a[pairs[:, 0]] - b[pairs[:, 1]]).square().sum(1)
    return squared


def safe_sqrt(squared: Tensor) -> Tensor:
    """Return a square root whose gradient at zero is zero rather than infinite."""
    return squared.clamp_min(torch.finfo(squared.dtype).tiny ** 0.5).sqrt()


def on_globe(x: Tensor) -> Tensor:
    """Return the positions `(..., 3)`, in km, of the longitudes and latitudes in the first two columns of `x`."""
    degrees = x[..., :2].double()
    if (beyond := degrees[..., 1].abs() > 90).any():
        raise ValueError(
            f"metric='sphere' takes longitude and then latitude, in degrees, but x has a latitude of "
            f"{degrees[..., 1][beyond][0]:.6g}. Are the two columns swapped?"
        )
    east, north = degrees[..., 0].remainder(360).deg2rad(), degrees[..., 1].deg2rad()
    return EARTH_RADIUS * torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], dim=-1)


def shear_to_factor(shear: Tensor, dims: int) -> Tensor:
    """Return the Cholesky factor `(..., d, d)` of a correlation matrix, from `(..., d (d - 1) / 2)` free numbers.

    Unit rows keep each lengthscale the range along its own axis, whatever the shear. The sinh makes a
    long thin ellipse a few steps away, as the logarithm does for a lengthscale.
    """
    rows, columns = torch.tril_indices(dims, dims, -1, device=shear.device)
    factor = torch.eye(dims, dtype=shear.dtype, device=shear.device).repeat(*shear.shape[:-1], 1, 1)
    factor[..., rows, columns] = shear.sinh()
    return factor / factor.norm(dim=-1, keepdim=True)


def factor_to_shear(factor: Tensor) -> Tensor:
    """Return the inverse of `shear_to_factor`; the scale of each row of `factor` is ignored."""
    rows, columns = torch.tril_indices(factor.shape[-1], factor.shape[-1], -1, device=factor.device)
    return (factor[..., rows, columns] / factor[..., rows, rows]).asinh()


def positive_definite(name: str, value: Any) -> Tensor:
    """Return `value` as detached float64 matrices `(..., d, d)`, refused unless symmetric and positive definite."""
    matrix = as_tensor(name, value).detach()
    if not is_symmetric(matrix) or torch.linalg.cholesky_ex(matrix)[1].any():
        raise ValueError(
            f"{name} must be symmetric and positive definite; got {matrix.tolist()}. "
            "If it is singular, add a little to its diagonal."
        )
    return matrix


def is_symmetric(matrix: Tensor) -> bool:
    """Say whether `matrix` `(..., d, d)` is square, finite, and symmetric up to the rounding of float32."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.isfinite().all():
        return False
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    return bool(((matrix - matrix.mT).abs() <= 1e-5 * (matrix.abs() + scale[..., None] * scale[..., None, :])).all())


def distortion(old: Tensor, new: Tensor) -> float:
    """Return how much more one direction is stretched than another, from coordinates `old` `(n, d)` to `new`.

    What no linear map explains counts too, since a warp can bend without stretching.
    """
    step = len(old) // _MOST_COMPARED + 1
    old, new = old[::step], new[::step]
    before, after = ((points - points.mean(0)).cpu().numpy() for points in (old, new))
    spread, axes = np.linalg.eigh(before.T @ before)
    varied = spread > 1e-13 * spread[-1]
    if not varied.any():
        return np.inf if np.ptp(after, axis=0).any() else 1.0
    linear_map = (axes[:, varied] / spread[varied]).T @ (before.T @ after)
    stretch = np.linalg.svd(linear_map, compute_uv=False)
    bent = np.linalg.norm(after - before @ (axes[:, varied] @ linear_map)) / (np.linalg.norm(after) + 1e-300)
    return float(stretch[0] / max(stretch[-1], 1e-300) * (1 + 4 * bent * (bent > 1e-5)))


def _metric_limits(value: Tensor, steps: Tensor) -> Tensor:
    return torch.where(torch.eye(value.shape[-1]).to(value).bool(), log_limits(value, steps), value + steps)


class RadialKernel(Kernel, HasVariance):
    """variance * correlation(r), where r is the distance in lengthscales. See `Matern` for the arguments."""

    has_lengthscale = True
    ard_num_dims: int | None
    kinds: Kinds | None = None  # The field sets them, if x is a table that has categories or may have gaps.
    parameter_roles: ClassVar = {"raw_shear": Role("metric_matrix", first_diagonal=0, limits=_metric_limits)}

    def __init__(
        self,
        *,
        lengthscale: Any = None,
        variance: Any = None,
        dims: int | None = None,
        metric: str = "isotropic",
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        skewed: Sequence[int] = (),
        **options: Any,
    ) -> None:
        check_choice("metric", metric, METRICS)
        if unknown := options.keys() - _GPYTORCH_OPTIONS:
            raise TypeError(f"{type(self).__name__} has no argument {min(unknown)!r}.")
        if (ard := options.pop("ard_num_dims", None)) is not None:  # GPyTorch's spelling of a diagonal metric
            dims, metric = ard, "diagonal" if metric == "isotropic" else metric
        constraint = options.pop("lengthscale_constraint", None) or log_constraint()
        super().__init__(**options)
        if len(skewed) and metric == "sphere":
            raise ValueError("metric='sphere' takes no skewed columns. Transform those yourself.")
        self.metric, self.unskew = metric, Unskew(skewed) if len(skewed) else None
        self.dims: int | None = None
        self.raw_lengthscale = unset(*self.batch_shape, 1, 1)
        shear = nn.Parameter(torch.zeros(*self.batch_shape, 0)) if metric == "full" else None
        self.register_parameter("raw_shear", shear)
        self.register_constraint("raw_lengthscale", constraint)
        self._register_variance(self.batch_shape, variance_prior, variance_constraint)
        if dims is not None:
            check_count("dims", dims, 1)
            self.bind(dims)
        if lengthscale is not None:
            self.lengthscale = lengthscale
        if variance is not None:
            self.variance = variance

    def correlation(self, squared: Tensor) -> Tensor:
        """Return the correlation at squared distances `(..., n, m)`, in lengthscales."""
        raise NotImplementedError

    def smoothness(self) -> Tensor:
        """Return the Matérn smoothness, which is infinite for the squared exponential."""
        raise NotImplementedError

    def describe_structure(self) -> Structure:
        """See `Structure`."""
        return Structure(variance="variance", embed=self.embed, place=self.unskew and self.unskew.place)

    def _set_lengthscale(self, value: Any) -> None:
        value = positive_tensor("lengthscale", value)
        width = value.shape[-1] if value.ndim else 1
        if width > 1 and self.metric != "isotropic":
            self.bind(self._columns(width))
        elif width > 1 and not self.batch_shape:
            raise ValueError(
                f"lengthscale has {width} values, but an isotropic kernel takes one. Pass metric='diagonal'."
            )
        set_positive(self, "lengthscale", value)

    def _columns(self, lengthscales: int) -> int:
        return lengthscales + (self.metric == "sphere")  # Longitude and latitude share one.

    @property
    def metric_matrix(self) -> Tensor:
        """The matrix A `(d, d)` for which r^2 = (x - x')' A (x - x'). It can be set if the metric is full."""
        if self.metric == "sphere":
            raise ValueError("Distance on the sphere has no metric_matrix; read lengthscale instead.")
        if self.dims is None:
            raise ValueError("metric_matrix needs the number of input columns: pass dims, or fit first.")
        factor = self._embed_numbers(torch.eye(self.dims).to(self.raw_lengthscale), 0.0)
        return factor @ factor.mT

    @metric_matrix.setter
    def metric_matrix(self, value: Any) -> None:
        if self.metric != "full":
            raise ValueError("metric_matrix can be set only with metric='full'; set lengthscale instead.")
        matrix = positive_definite("metric_matrix", value)
        self.bind(matrix.shape[-1])
        self.lengthscale = matrix.diagonal(dim1=-2, dim2=-1).rsqrt().unsqueeze(-2)
        self.raw_shear.data.copy_(factor_to_shear(torch.linalg.cholesky(matrix)))

    def bind(self, dims: int) -> None:
        """Fix the number of input columns, sizing the parameters that wait for it."""
        if self.dims is not None:
            if dims != self.dims:
                raise ValueError(
                    f"The kernel has dims={self.dims}, but got {dims} input columns, or lengthscales for as many. "
                    f"Build it with dims={dims}, or choose columns with active_dims."
                )
            return
        if self.metric == "sphere" and dims < 2:
            raise ValueError("metric='sphere' needs two columns, longitude and latitude; got one. Pass both.")
        if self.metric != "isotropic" and dims > self._columns(1) and _is_being_fitted_by_botorch():
            raise ValueError(
                f"BoTorch has counted the kernel's parameters before they had their size. Build it with dims={dims}."
            )
        self.dims = dims
        if self.metric == "sphere":
            resize(self.raw_lengthscale, (*self.batch_shape, 1, dims - 1), self.raw_lengthscale)
        elif self.metric != "isotropic":
            self.ard_num_dims = dims
            resize(self.raw_lengthscale, (*self.batch_shape, 1, dims), self.raw_lengthscale)
        if self.metric == "full":
            resize(self.raw_shear, (*self.batch_shape, dims * (dims - 1) // 2), 0.0)

    def embed(self, x: Tensor, origin: Tensor | float = 0.0, marks: Marks | None = None) -> Tensor:
        """Map `x` `(..., n, d)` to coordinates in which the kernel is isotropic with lengthscale 1.

        Differences of projected coordinates keep their digits only if an `origin` near them goes before the scaling.
        Distances between levels and gaps are right only for those among the `marks`, by default those of training.
        """
        numbers = x
        if self.unskew is not None:
            numbers, origin = self.unskew(x), self.unskew(origin + x.new_zeros(x.shape[-1]))
        if self.kinds is None:
            return self._embed_numbers(numbers, origin)
        marks = marks or self.kinds.known
        numbers = self._embed_numbers(self.kinds.without_codes(numbers, origin), origin)
        own = np.zeros_like(marks[0]) if self.metric == "isotropic" else marks[0] - (self.metric == "sphere")
        added = self.kinds.coordinates(x, marks) / self.lengthscale[..., own]
        return torch.cat([numbers, added.expand(*numbers.shape[:-1], -1)], dim=-1)

    def marks_in(self, *parts: Tensor) -> Marks | None:
        """Return the `marks` with which `embed` is exact among some arrays `(..., d)`."""
        return None if self.kinds is None else self.kinds.marks_in(*parts)

    def _embed_numbers(self, x: Tensor, origin: Tensor | float) -> Tensor:
        if self.dims is not None or self.metric != "isotropic":
            self.bind(x.shape[-1])
        if self.metric == "sphere":
            place, rest = self.lengthscale.tensor_split([1], dim=-1)
            further = (x - origin)[..., 2:] / rest
            return torch.cat([(on_globe(x) / place).expand(*further.shape[:-1], 3), further], dim=-1)
        scaled = (x - origin) / self.lengthscale
        if self.metric == "full":
            return scaled @ shear_to_factor(self.raw_shear, x.shape[-1]).to(scaled.dtype)
        return scaled

    def squared_distances(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
        """In lengthscales, `(..., n, m)` from `x1` `(..., n, d)` to `x2` `(..., m, d)`; `(..., n, 1)` if `diag`."""
        origin = x1[..., :1, :].detach().to(self.raw_lengthscale.dtype) if x1.shape[-2] else 0.0
        marks = self.marks_in(x1, x2)
        a, b = self.embed(x1, origin, marks), self.embed(x2, origin, marks)
        return (a - b).square().sum(-1, keepdim=True) if diag else squared_distance(a, b)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """Return the covariances `(..., n, m)` of `x1` `(..., n, d)` with `x2` `(..., m, d)`, or their diagonal."""
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch is not supported: add kernels with active_dims instead.")
        squared = self.squared_distances(x1, x2, diag)
        covariance = self.variance[..., None, None] * self.correlation(squared)
        # GPyTorch's models need the dtype of their inputs back, whatever it was computed in.
        dtype = x1.dtype if x1.is_floating_point() else covariance.dtype
        return (covariance.squeeze(-1) if diag else covariance).to(dtype)

    def extra_repr(self) -> str:
        return f"metric={self.metric!r}, dims={self.dims}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "unskew" not in self._modules:  # Older pickles do not mention it.
            self.__dict__.setdefault("unskew", None)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "raw_lengthscale")
        if saved is not None and self.dims is None and saved.shape[-1] > 1 and self.metric != "isotropic":
            self.bind(self._columns(saved.shape[-1]))
        super()._load_from_state_dict(state_dict, prefix, *args)


def on_sphere(kernel: object) -> bool:
    """Say whether `kernel` itself takes its first two columns as longitude and latitude."""
    return isinstance(kernel, RadialKernel) and kernel.metric == "sphere"


def has_marks(kernel: object) -> bool:
    """Say whether `kernel` itself has seen categories or gaps."""
    return isinstance(kernel, RadialKernel) and kernel.kinds is not None and len(kernel.kinds.known[0]) > 0


def spread_along(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the standard deviation of each column of `x` `(n, d)`. On the sphere the first two share one, in km."""
    kinds = getattr(kernel, "kinds", None)
    spread = _deviation(x) if kinds is None else kinds.spreads(x, _deviation(x))
    return torch.cat([_deviation(on_globe(x)).norm()[None], spread[2:]]) if on_sphere(kernel) else spread


def _deviation(x: Tensor) -> Tensor:
    return torch.where(x.amax(0) > x.amin(0), x.std(0, correction=0), 0.0)


def _is_being_fitted_by_botorch() -> bool:
    """BoTorch packs the parameters into one vector before it first calls a kernel, and leaves no other sign of that."""
    return any(frame.f_code.co_name == "fit_gpytorch_mll_scipy" for frame, _ in traceback.walk_stack(None))
