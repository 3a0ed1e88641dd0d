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
from torchgrf.kernels.metrics import squared_distance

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
    """The functions (1 - (r / radius)^2)^2 of the distance r to a centre, which are zero beyond their radius.

    Args:
        centers: `(K, d)`, or `(K,)` in one dimension.
        radii: One value or `(K,)`.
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
        """Square grids over the sites `x` `(n, d)`, with each of `resolutions` centres along the longest side.

        A radius is 1.5 times its grid's spacing. Functions worth less than two sites are left out, since they ruin M.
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
        """The numbers of the functions that reach into the bounding box of `x` `(n, d)`."""
        x = self._read(x).detach()
        gaps = self.centers - self.centers.clamp(x.amin(0), x.amax(0))
        return (gaps.norm(dim=1) < self.radii).nonzero().flatten()

    def forward(self, x: Any, functions: Tensor | slice = slice(None)) -> Tensor:
        """The values `(..., n, K)` at `x` `(..., n, d)`, or those of some `functions` alone."""
        squared = squared_distance(self._read(x), self.centers[functions].double())
        return (1 - squared / self.radii[functions].square()).clamp_min(0).square()


class ThinPlateBasis(Basis):
    """The functions 1, each coordinate, and r^2 log(r^2) / (16 pi) of the distance r to each centre.

    Args:
        centers: `(K - d - 1, d)`, or a vector in one dimension.
        origin: Where the coordinates are zero, `(d,)`.
        unit: The length in which coordinates and distances are measured.
        count: If given, the centres' functions give way to this many of their smoothest combinations. See Tzeng and
            Huang, Resolution Adaptive Fixed Rank Kriging.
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
        """With `count` smooth combinations, from the centres of twice as many cells of equally many sites `(n, d)`."""
        check_count("count", count, 1)
        sites = np.unique(_read_sites(x).cpu().numpy(), axis=0)
        if count > (most := len(sites) - sites.shape[1] - 1):
            raise ValueError(f"count is {count}, but the {len(sites)} different sites of x allow {most}. Lower it.")
        cells = bisect(sites, np.arange(len(sites)), min(len(sites), 2 * count + sites.shape[1] + 1))
        origin, unit = (sites.min(0) + sites.max(0)) / 2, float(np.ptp(sites, axis=0).max())
        return cls(np.array([sites[cell].mean(0) for cell in cells]), origin=origin, unit=unit, count=count)

    def forward(self, x: Any) -> Tensor:
        """The values `(..., n, K)` at `x` `(..., n, d)`."""
        x = (self._read(x) - self.origin) / self.unit
        squared = squared_distance(x, (self.centers.double() - self.origin) / self.unit).clamp_min(1e-150)
        bending = squared * squared.log() / (16 * math.pi)
        bending = bending if self.combinations is None else bending @ self.combinations.double()
        return torch.cat([torch.ones_like(x[..., :1]), x, bending], dim=-1)


class BSplineBasis(Basis):
    """B-splines, and in several dimensions all their products. Beyond the end knots they keep their end values.

    Args:
        knots: An increasing vector, or a list of one for each dimension. The end knots count `degree` + 1 times,
            whether or not they are repeated, so cubic splines on (0, 0.5, 1) are five functions.
        degree: 3 for cubic splines.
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
        """With `count` functions along each column of the sites `x` `(n, d)`, and knots at its quantiles."""
        check_count("degree", degree)
        check_count("count", count, degree + 1)
        columns = [column.unique() for column in _read_sites(x).T]
        if (fewest := min(map(len, columns))) < max(2, count):
            raise ValueError(f"count is {count}, but a column of x has only {fewest} different value(s). Lower it.")
        levels = np.linspace(0, 1, count - degree + 1)
        return cls([np.quantile(column.cpu().numpy(), levels) for column in columns], degree)

    def forward(self, x: Any) -> Tensor:
        """The values `(..., n, K)` at `x` `(..., n, d)`. The last dimension's function changes fastest."""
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
