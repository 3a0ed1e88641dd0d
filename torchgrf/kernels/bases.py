"""Basis functions: modules from locations `(n, d)` to features `(n, K)`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchgrf.base.arrays import as_tensor, read_matrix
from torchgrf.base.errors import check_count, check_positive
from torchgrf.base.parameters import positive_tensor
from torchgrf.base.partition import bisect
from torchgrf.kernels.radial import squared_distance

_LEAST_SUPPORT = 2.0  # The sum of squares over the sites below which the data say too little about a function.


class Basis(nn.Module):
    """`size` functions of `dims` columns."""

    size: int
    dims: int

    def _read(self, x: Any) -> Tensor:
        x = as_tensor("x", x, times=True)
        x = x[:, None] if x.ndim == 1 else x
        if x.shape[-1] != self.dims:
            raise ValueError(f"The basis takes {self.dims} input column(s), but x has {x.shape[-1]}.")
        return x

    def extra_repr(self) -> str:
        return f"size={self.size}, dims={self.dims}"


class BisquareBasis(Basis):
    r"""Smooth bumps around given centres, as a basis for a `BasisKernel`.

    $$
    f_j(x) = \Big(1 - \big(\lVert x - c_j \rVert / \rho_j\big)^2\Big)^2
    $$

    That holds within the radius $\rho_j$ of the centre $c_j$, and the function is zero beyond it. So the basis vanishes
    away from its centres, and should not be used to extrapolate. `from_data` places the centres for you.

    Args:
        centers: The K centres, `(K, d)`, or `(K,)` in one dimension.
        radii: One radius for all the functions, or one for each, `(K,)`.

    Attributes:
        size (int): The number K of functions.
        dims (int): The number d of input columns.

    Examples:
        >>> basis = grf.BisquareBasis(centers=[0.0, 1.0], radii=1.0)
        >>> basis([0.0, 0.5])
        tensor([[1.0000, 0.0000],
                [0.5625, 0.5625]], dtype=torch.float64)
    """

    centers: Tensor
    radii: Tensor

    def __init__(self, centers: Any, radii: Any) -> None:
        super().__init__()
        centers, radii = _read_centers(centers), positive_tensor("radii", as_tensor("radii", radii))
        self.size, self.dims = centers.shape
        if radii.numel() != 1 and radii.shape != (self.size,):
            raise ValueError(f"radii takes one value or one for each of {self.size} centers; got {tuple(radii.shape)}.")
        self.register_buffer("centers", centers)
        self.register_buffer("radii", radii.flatten().expand(self.size).clone())

    @classmethod
    def from_data(cls, x: Any, resolutions: int | Sequence[int] = (3, 6)) -> "BisquareBasis":
        """Place the functions on square grids that cover the data, from coarse to fine.

        Each radius is 1.5 times the spacing of its grid. A function that covers hardly any sites is left out, because
        the data could not determine its coefficient. That is so if its squares over the sites sum to less than 2.

        Args:
            x: The sites, `(n, d)`.
            resolutions: For each grid, the number of centres along the longest side of the data, which is at least 2.

        Returns:
            The basis.

        Examples:
            >>> grf.BisquareBasis.from_data(torch.linspace(0, 1, 100), resolutions=(3, 6)).size
            9
        """
        x, centers, radii = _read_sites(x), [], []
        for count in resolutions if isinstance(resolutions, Sequence) else [resolutions]:
            check_count("Each of resolutions", count, 2)
            grid, spacing = _grid(x, count)
            centers.append(grid)
            radii.append(grid.new_full((len(grid),), 1.5 * spacing))
        whole = cls(torch.cat(centers), torch.cat(radii))
        chunks = x[:: max(1, len(x) // 50_000)].split(2048)
        support = torch.stack([whole(chunk).square().sum(0) for chunk in chunks]).sum(0)
        if not (kept := support >= _LEAST_SUPPORT).any():
            raise ValueError(f"x has too few sites, {len(x)}, for resolutions={resolutions}. Lower them.")
        return cls(whole.centers[kept], whole.radii[kept])

    def near(self, x: Tensor) -> Tensor:
        """Return the numbers of the functions that reach into the bounding box of `x` `(n, d)`."""
        x = self._read(x).detach()
        gaps = self.centers - self.centers.clamp(x.amin(0), x.amax(0))
        return (gaps.norm(dim=1) < self.radii).nonzero().flatten()

    def forward(self, x: Any, functions: Tensor | slice = slice(None)) -> Tensor:
        """Evaluate the basis.

        Args:
            x: The locations, `(..., n, d)`, or `(n,)` in one dimension.
            functions: The numbers of the functions to evaluate. By default they are all evaluated.

        Returns:
            The value of each function at each location, `(..., n, K)`.
        """
        squared = squared_distance(self._read(x), self.centers[functions].double())
        return (1 - squared / self.radii[functions].square()).clamp_min(0).square()


class ThinPlateBasis(Basis):
    r"""Thin-plate splines, a basis of smooth functions that reach everywhere, for a `BasisKernel`.

    The functions are the constant 1, each coordinate, and for each centre $c_j$

    $$
    f_j(x) = \frac{r^2 \log r^2}{16 \pi}, \qquad r = \lVert x - c_j \rVert / \text{unit}.
    $$

    With m centres, that makes K = 1 + d + m functions. They grow without bound away from the data, and so should not be
    used to extrapolate. `from_data` places the centres for you.

    Args:
        centers: The m centres, `(m, d)`, or `(m,)` in one dimension.
        origin: The location at which the coordinate functions are zero, as one number or `(d,)`.
        unit: The length in which coordinates and distances are measured.
        count: If given, the m functions of the centres are replaced by this many of their smoothest combinations. It is
            at most m - d - 1. See Tzeng and Huang, *Resolution Adaptive Fixed Rank Kriging*.

    Attributes:
        size (int): The number K of functions.
        dims (int): The number d of input columns.

    Examples:
        >>> basis = grf.ThinPlateBasis(centers=torch.rand(10, 2))
        >>> basis(torch.rand(5, 2)).shape
        torch.Size([5, 13])
    """

    centers: Tensor
    origin: Tensor
    unit: Tensor
    combinations: Tensor | None

    def __init__(self, centers: Any, *, origin: Any = 0.0, unit: float = 1.0, count: int | None = None) -> None:
        super().__init__()
        centers = _read_centers(centers)
        check_positive("unit", unit)
        self.size, self.dims = sum(centers.shape) + 1, centers.shape[1]
        self.register_buffer("centers", centers)
        self.register_buffer("origin", as_tensor("origin", origin).expand(self.dims).clone())
        self.register_buffer("unit", centers.new_tensor(unit))
        self.register_buffer("combinations", None)
        if count is not None:
            check_count("count", count, 1)
            if count > (most := len(centers.unique(dim=0)) - self.dims - 1):
                raise ValueError(f"count is {count}, but these centers have only {most} combinations. Lower it.")
            trend, bending = self(centers).tensor_split([self.dims + 1], dim=1)
            free = torch.linalg.qr(trend, mode="complete").Q[:, self.dims + 1 :]
            values, axes = torch.linalg.eigh(free.T @ bending @ free)
            self.combinations, self.size = (free @ axes / values)[:, -count:].flip(1), count + self.dims + 1

    @classmethod
    def from_data(cls, x: Any, count: int = 25) -> "ThinPlateBasis":
        """Place a thin-plate basis so that it follows the density of the data.

        The sites are divided into about twice `count` cells that hold equally many. The middles of those cells are the
        centres, and the basis keeps the smoothest combinations of their functions.

        Args:
            x: The sites, `(n, d)`.
            count: The number of combinations to keep.

        Returns:
            A basis of `count + d + 1` functions, since it also has the constant and the coordinates.

        Examples:
            >>> grf.ThinPlateBasis.from_data(torch.rand(100, 2), count=10).size
            13
        """
        check_count("count", count, 1)
        sites = np.unique(_read_sites(x).cpu().numpy(), axis=0)
        if count > (most := len(sites) - sites.shape[1] - 1):
            raise ValueError(f"count is {count}, but the {len(sites)} different sites of x allow {most}. Lower it.")
        cells = bisect(sites, np.arange(len(sites)), min(len(sites), 2 * count + sites.shape[1] + 1))
        origin, unit = (sites.min(0) + sites.max(0)) / 2, float(np.ptp(sites, axis=0).max())
        return cls(np.array([sites[cell].mean(0) for cell in cells]), origin=origin, unit=unit, count=count)

    def forward(self, x: Any) -> Tensor:
        """Evaluate the basis.

        Args:
            x: The locations, `(..., n, d)`, or `(n,)` in one dimension.

        Returns:
            The value of each function at each location, `(..., n, K)`.
        """
        x = (self._read(x) - self.origin) / self.unit
        squared = squared_distance(x, (self.centers.double() - self.origin) / self.unit).clamp_min(1e-150)
        bending = squared * squared.log() / (16 * math.pi)
        bending = bending if self.combinations is None else bending @ self.combinations.double()
        return torch.cat([torch.ones_like(x[..., :1]), x, bending], dim=-1)


class BSplineBasis(Basis):
    r"""B-splines, a basis of local piecewise polynomials, for a `BasisKernel`.

    In several dimensions, the basis holds every product of one spline along each column:

    $$
    f_{j_1, \dots, j_d}(x) = B_{j_1}(x_1) \cdots B_{j_d}(x_d).
    $$

    Beyond the first and last knots, the functions keep the values that they have there. `from_data` places the knots
    for you.

    Args:
        knots: An increasing vector of the points at which the polynomial pieces meet, ends included, or a list of one
            such vector for each dimension. The end knots count `degree + 1` times, whether or not you repeat them. So
            cubic splines on the knots 0, 0.5 and 1 are five functions.
        degree: The degree of the polynomials, which is 3 for cubic splines.

    Attributes:
        size (int): The number K of functions.
        dims (int): The number d of input columns.

    Examples:
        >>> basis = grf.BSplineBasis([0.0, 0.5, 1.0], degree=1)
        >>> basis([0.25])
        tensor([[0.5000, 0.5000, 0.0000]], dtype=torch.float64)
    """

    def __init__(self, knots: Any, degree: int = 3) -> None:
        super().__init__()
        check_count("degree", degree)
        several = isinstance(knots, list | tuple) and len(knots) and as_tensor("knots", knots[0]).ndim
        vectors = [as_tensor("knots", vector).detach() for vector in (knots if several else [knots])]
        self.degree, self.dims, self.size = degree, len(vectors), 1
        for axis, vector in enumerate(vectors):
            valid = vector.ndim == 1 and len(vector) > 1 and vector.isfinite().all()
            if not (valid and (vector.diff() >= 0).all() and vector[0] < vector[-1]):
                raise ValueError(
                    f"knots must be a finite, increasing vector, or a list of such; got {vector.tolist()}."
                )
            inner = vector[(vector > vector[0]) & (vector < vector[-1])]
            self.register_buffer(f"knots_{axis}", torch.cat([vector[:1], inner, vector[-1:]]))
            self.size *= len(inner) + degree + 1

    @classmethod
    def from_data(cls, x: Any, count: int = 7, degree: int = 3) -> "BSplineBasis":
        """Place the knots at evenly spaced quantiles of the distinct values in each column of the data.

        Args:
            x: The sites, `(n, d)`.
            count: The number of functions along each column, which is at least `degree + 1`.
            degree: The degree of the polynomials.

        Returns:
            A basis of `count ** d` functions.

        Examples:
            >>> grf.BSplineBasis.from_data(torch.rand(100, 2), count=5).size
            25
        """
        check_count("degree", degree)
        check_count("count", count, degree + 1)
        columns = [column.unique() for column in _read_sites(x).T]
        if (fewest := min(map(len, columns))) < max(2, count):
            raise ValueError(f"count is {count}, but a column of x has only {fewest} different value(s). Lower it.")
        levels = np.linspace(0, 1, count - degree + 1)
        return cls([np.quantile(column.cpu().numpy(), levels) for column in columns], degree)

    def forward(self, x: Any) -> Tensor:
        """Evaluate the basis.

        Args:
            x: The locations, `(..., n, d)`, or `(n,)` in one dimension.

        Returns:
            The value of each function at each location, `(..., n, K)`. Along the last axis, the spline of the last
                column changes fastest.
        """
        x = self._read(x)
        values = torch.ones_like(x[..., :1])
        for axis in range(self.dims):
            along = self._along(self.get_buffer(f"knots_{axis}").double(), x[..., axis, None])
            values = (values[..., :, None] * along[..., None, :]).flatten(-2)
        return values

    def _along(self, breaks: Tensor, x: Tensor) -> Tensor:
        """The recursion of Cox and de Boor."""
        knots = torch.cat([breaks[:1].expand(self.degree), breaks, breaks[-1:].expand(self.degree)])
        x = x.clamp(breaks[0], breaks[-1])
        span = torch.searchsorted(breaks[1:-1], x.detach().contiguous(), right=True) + self.degree
        values = (span == torch.arange(len(knots) - 1, device=x.device)).to(x.dtype)
        for order in range(1, self.degree + 1):
            width = knots[order:] - knots[:-order]
            rising = values * (x - knots[:-order]) / width.where(width > 0, 1.0)
            values = (rising + pad((values - rising)[..., 1:], (0, 1)))[..., :-1]
        return values


def basis_like(state: dict[str, Tensor], degree: int) -> Basis | None:
    """Return a basis that can load `state`, if that is the `state_dict` of one of these. Splines get this `degree`."""
    if state.keys() == {"centers", "radii"}:
        return BisquareBasis(state["centers"], state["radii"])
    if state.keys() - {"combinations"} == {"centers", "origin", "unit"}:
        count = state["combinations"].shape[1] if "combinations" in state else None
        return ThinPlateBasis(state["centers"], origin=state["origin"], unit=state["unit"].item(), count=count)
    if state and state.keys() == {f"knots_{axis}" for axis in range(len(state))}:
        return BSplineBasis([state[f"knots_{axis}"] for axis in range(len(state))], degree)
    return None


def _read_centers(centers: Any) -> Tensor:
    centers = read_matrix("centers", centers).detach().clone()
    if not len(centers):
        raise ValueError("centers has no rows; a basis needs at least one.")
    return centers


def _read_sites(x: Any) -> Tensor:
    x = read_matrix("x", x).detach()
    if not len(x) or (x == x[0]).all():
        raise ValueError("x must hold at least two different sites to place a basis on.")
    return x


def _grid(x: Tensor, count: int) -> tuple[Tensor, float]:
    """Centres `(K, d)` with one spacing, which is also returned, that cover the bounding box of `x`."""
    lower, upper = x.amin(0), x.amax(0)
    spacing = (upper - lower).max().item() / (count - 1)
    counts = [round(width / spacing) + 1 for width in (upper - lower).tolist()]
    if math.prod(counts) > 1e5:
        raise ValueError(f"A grid of {count} a side has {math.prod(counts):,} centres. Use ThinPlateBasis.from_data.")
    axes = [(torch.arange(size).to(x) - (size - 1) / 2) * spacing for size in counts]
    return torch.cartesian_prod(*axes).reshape(-1, x.shape[1]) + (lower + upper) / 2, spacing
