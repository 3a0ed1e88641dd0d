"""The lengthscales of many columns, which are drawn towards a common one.

Maximum likelihood would overfit them, and would need a pass over the data for each in every step. So they are found
first, from dense blocks of rows that count as independent, and the method's own fit then leaves them as they are.

On standardised columns, their logarithms have a Student prior about a common value. Its width maximises the evidence,
as in MacKay, Bayesian Interpolation. So it is narrow where most columns are alike, and its tails let a few stand out.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.roles import bounds_of
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import measuring_parts
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.radial import RadialKernel, has_marks, spread_along
from torchgrf.model.field import RandomField
from torchgrf.numerics.kd_tree import spatial_order
from torchgrf.numerics.profiles import correlate

_MANY, _MANY_IN_A_TABLE = 24, 8  # Columns of numbers, and columns of which some are categories or have gaps
_BLOCK, _MOST_ROWS = 400, 7200
_RANGE = 8  # Spreads that a column's range counts as at most, so that a rare value does not become an outlier.
_NARROWEST, _WIDEST = 0.05, 3.0  # Of the prior
_TAIL = 4  # The prior's degrees of freedom
_MOST_FREEDOM = 0.02  # The share of the values that the lengthscales may use up
_ROUNDS, _STEPS = 3, 12  # The times that the width is found again, and the most steps in between
_DRAWS = 12  # Behind the information on each column
_COMMON_WIDTH = 1.5  # Of a weak prior that keeps the common lengthscale from drifting along with the variance
_BOUNDS = [(-5.0, 5.0), (-5.0, 7.0), (-9.0, 1.0)]  # Of the logarithms of the common relevance, variance and noise
_APART = 3.0  # Between the lengthscales of the parts of a sum

Block = tuple[Tensor, Tensor]  # Standardised coordinates (k, f), and values (k, r)


def pooled_parts(kernel: Kernel, columns: int) -> list[tuple[RadialKernel, list[int]]]:
    """Return the parts of `kernel` that have many lengthscales to learn, each with the `columns` that it sees."""
    return [
        (part, seen)
        for part, seen in (measuring_parts(kernel, columns) if columns >= _MANY_IN_A_TABLE else ())
        if isinstance(part, Matern | SquaredExponential)
        and part.metric == "diagonal"
        and part.raw_lengthscale.requires_grad
        and "lengthscale_prior" not in part._priors
        and not bounds_of(part, "raw_lengthscale")
        and len(seen) >= (_MANY_IN_A_TABLE if has_marks(part) else _MANY)
    ]


def pooled_lengthscales(field: RandomField, data: Observations) -> list[Tensor]:
    """Return the raw parameters that `fit_relevance` sets."""
    return [part.raw_lengthscale for part, _ in pooled_parts(field.kernel, data.sites.shape[1])]


@torch.no_grad()
def fit_relevance(field: RandomField, data: Observations) -> None:
    """Set the lengthscales of the `pooled_parts`, from what the mean leaves of Gaussian `data`."""
    found: dict[tuple[int, ...], list[Tensor]] = {}
    for part, seen in pooled_parts(field.kernel, data.sites.shape[1]):
        earlier = found.setdefault(tuple(seen), [])
        earlier.append(earlier[0] if earlier else _lengthscales(part, data.x[:, seen], _series(field, data)))
        part.lengthscale = earlier[0] / _APART ** ((len(earlier) - 1) * (field.outputs == 1))


def _series(field: RandomField, data: Observations) -> list[tuple[Tensor, Tensor]]:
    """Return the points `(k,)` and the standardised residuals `(k, r)` of each output in each pattern of gaps."""
    series, output = [], data.output
    for pattern in data.observed_patterns():
        for number in output[pattern.rows].unique().tolist():
            rows = pattern.rows[output[pattern.rows] == number]
            values = pattern.at(rows).residuals(field)
            if values.any():
                series.append((rows, values / values.square().mean().sqrt()))
    return sorted(series, key=lambda each: -len(each[0]))


def _lengthscales(kernel: RadialKernel, x: Tensor, series: list[tuple[Tensor, Tensor]]) -> Tensor:
    is_category = x.new_zeros(x.shape[1], dtype=torch.bool)
    if kernel.kinds is not None:
        is_category = torch.from_numpy(kernel.kinds.is_category).to(x.device)
    spread = spread_along(kernel, x)
    unit = spread.maximum((x.amax(0) - x.amin(0)).masked_fill(is_category, 1.0) / _RANGE)
    kernel.lengthscale = unit = unit.where(spread > 0, 1.0) * math.sqrt(x.shape[1])
    coordinates = kernel.embed(x, x.amin(0))
    source = np.r_[np.arange(x.shape[1]), () if kernel.kinds is None else kernel.kinds.known[0]].astype(np.int64)
    # The order depends on the names of levels only where nothing else tells two rows apart.
    keys = as_array(torch.cat([x[:, is_category], x[:, ~is_category][:, :_MANY]], dim=1)).T
    varies = coordinates.amax(0) > coordinates.amin(0)
    model = _Surrogate(coordinates[:, varies].cpu(), source[as_array(varies)], x.shape[1], kernel.smoothness().item())
    shuffled = []
    for rows, values in series:
        order = np.lexsort([*keys[:, as_array(rows)], as_array(values[:, 0])])
        order = model.generator.permutation(order)
        shuffled.append((rows[order].cpu(), values[order].cpu()))
    return unit * torch.from_numpy(-model.fit(shuffled)).exp().to(unit)


class _Surrogate:
    """A Matérn field with noise, at `coordinates` `(n, f)` that each belong to a `source` among so many `columns`.

    Its point holds the logarithms of the common relevance, the variance, the noise, and each column's own relevance.
    """

    def __init__(self, coordinates: Tensor, source: np.ndarray, columns: int, nu: float) -> None:
        self.coordinates, self.source, self.nu = coordinates, source, nu
        self.point = np.r_[0.0, 0.0, math.log(0.3), np.zeros(columns)]
        self.generator = np.random.default_rng(15)

    def fit(self, series: list[tuple[Tensor, Tensor]]) -> np.ndarray:
        """Return the logarithm `(d,)` of each column's relevance, which divides its lengthscale."""
        blocks = list(self._blocks(series, are_local=False))
        self._descend(blocks[:1], np.zeros(len(self.point) - 3), 0.0)
        information, slope = self._information(blocks), self._loss(self.point, blocks)[1][3:]
        slope = slope - self._shares() * slope.sum()
        # The slopes vary more than chance allows only if the columns differ.
        excess = (np.square(slope) - information).sum() / max(information @ information, 1e-100)
        width = min(math.sqrt(max(excess, 0.0)), 1.0)
        for number in range(_ROUNDS):
            if number:
                information, own = self._information(blocks), self.point[3:]
                determined = (information / (information + self._precisions(width))).sum()
                width *= math.sqrt(self._precisions(width) @ np.square(own) / (determined + 1e-9))
            if number == 1:
                blocks = list(self._blocks(series, are_local=True))
            width = _affordable(width, information, sum(values.numel() for _, values in blocks))
            self._descend(blocks, information, width)
        return self.point[0] + self.point[3:]

    def _precisions(self, width: float) -> np.ndarray:
        """Return those `(d,)` of the normal priors that pull on each column as the one of this `width` does."""
        return (_TAIL + 1) / (_TAIL * width**2 + np.square(self.point[3:]))

    def _blocks(self, series: list[tuple[Tensor, Tensor]], are_local: bool) -> Iterator[Block]:
        """Yield blocks of rows at random, or of rows that are near each other in the present metric."""
        each, left = max(_BLOCK, _MOST_ROWS // max(1, len(series))), _MOST_ROWS
        for rows, values in series:
            order = np.arange(len(rows))
            if are_local and len(rows) > _BLOCK:
                order = spatial_order(as_array(self.coordinates[rows] * self._scales(self.point)))
            parts = np.array_split(order, -(-len(rows) // _BLOCK))
            for place in np.linspace(0, len(parts) - 1, min(len(parts), each // _BLOCK)).round().astype(int):
                if left > 0:
                    own = self.coordinates[rows[parts[place]]]
                    left -= max(len(own), _BLOCK // 10)
                    yield own - own.mean(0), values[parts[place]]

    def _scales(self, point: np.ndarray) -> Tensor:
        return torch.from_numpy(np.exp(point[0] + point[3:])[self.source])

    def _shares(self) -> np.ndarray:
        """Return each column's share `(d,)` of the squared distances."""
        squares = np.exp(2 * self.point[3:])
        return squares / squares.sum()

    def _parts(self, point: np.ndarray, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the scaled coordinates, the signal, its slope in the squared distance, and a Cholesky factor."""
        z = coordinates * self._scales(point)
        norms = z.square().sum(1)
        signal = torch.addmm(norms, z, z.T, alpha=-2).add_(norms[:, None]).fill_diagonal_(0.0).clamp_min_(0)
        slope = torch.empty_like(signal)
        correlate(signal.numpy().reshape(-1), self.nu, slope.numpy().reshape(-1))
        if self.nu < 1:  # A rough field has no slope at a repeated row.
            slope.masked_fill_(signal > 1 - 1e-6, 0.0)
        matrix = signal.mul_(math.exp(point[1])).clone()
        matrix.diagonal().add_(math.exp(point[2]))
        slope *= math.exp(point[1])
        return z, signal, slope, torch.linalg.cholesky(matrix)

    def _by_column(self, z: Tensor, weights: Tensor) -> np.ndarray:
        """Return the derivative `(d,)`, in each logarithm, of the squared distances summed with symmetric `weights`."""
        z, weights = z.float(), weights.float()  # A gradient needs few digits.
        by_coordinate = 4 * (z * (weights.sum(1, keepdim=True) * z - weights @ z)).sum(0)
        return np.bincount(self.source, as_array(by_coordinate), len(self.point) - 3)

    def _loss(self, point: np.ndarray, blocks: list[Block]) -> tuple[float, np.ndarray]:
        """Return the negative log-likelihood, and its gradient."""
        value, gradient = 0.0, np.zeros(len(point))
        for coordinates, values in blocks:
            z, signal, slope, lower = self._parts(point, coordinates)
            inverse = torch.cholesky_inverse(lower)
            solved = inverse @ values
            value += values.shape[1] * lower.diagonal().log().sum().item() + (values * solved).sum().item() / 2
            by_matrix = inverse.addmm_(solved, solved.T, beta=values.shape[1] / 2, alpha=-0.5).T
            gradient[1] += torch.vdot(by_matrix.flatten(), signal.flatten()).item()
            gradient[2] += math.exp(point[2]) * by_matrix.trace().item()
            gradient[3:] += self._by_column(z, slope.mul_(by_matrix))
        gradient[0] = gradient[3:].sum()
        return value, gradient

    def _information(self, blocks: list[Block]) -> np.ndarray:
        """Return the Fisher information `(d,)` on each column's relevance beyond the common one, from random draws."""
        total, draws = np.zeros(len(self.point) - 3), -(-_DRAWS // max(1, len(blocks)))
        for coordinates, values in blocks:
            z, _, slope, lower = self._parts(self.point, coordinates)
            for _ in range(draws):
                white = torch.from_numpy(self.generator.standard_normal((len(z), 2)))
                pair = torch.linalg.solve_triangular(lower.T, white, upper=True)
                found = self._by_column(z, slope * (pair @ pair.flip(1).T)) / 2
                total += values.shape[1] * np.square(found - self._shares() * found.sum()) / (2 * draws)
        return total

    def _descend(self, blocks: list[Block], information: np.ndarray, width: float) -> None:
        """Move towards the mode under a prior of this `width`. At zero, the columns stay alike."""
        rows = 1 + sum(values.numel() for _, values in blocks)
        own_steps = (information + self._precisions(width)) ** -0.5 if width else 0 * information
        steps, core = np.r_[np.full(3, 4 / math.sqrt(rows)), own_steps], _TAIL * (width or 1.0) ** 2

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            point = self.point + steps * scaled
            value, gradient = self._loss(point, blocks)
            value += (point[0] / _COMMON_WIDTH) ** 2 / 2 + (_TAIL + 1) / 2 * np.log1p(np.square(point[3:]) / core).sum()
            gradient[0] += point[0] / _COMMON_WIDTH**2
            gradient[3:] += (_TAIL + 1) * point[3:] / (core + np.square(point[3:]))
            return value, gradient * steps

        limits = np.array([*_BOUNDS, *[(-8.0, 8.0)] * len(information)]) - self.point[:, None]
        bounds = limits / np.where(steps > 0, steps, 1.0)[:, None]
        options = {"maxiter": _STEPS, "gtol": 0.3, "ftol": 1e-4}
        found = scipy.optimize.minimize(
            objective, 0 * steps, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        self.point = self.point + steps * found.x


def _affordable(width: float, information: np.ndarray, values: int) -> float:
    """Return the `width`, or less if the columns would then take too many of the `values`' degrees of freedom.

    The noise is fitted as if the lengthscales were known, so it would come out too small.
    """
    width = min(width, _WIDEST)
    while width > _NARROWEST and (information / (information + width**-2)).sum() > _MOST_FREEDOM * values:
        width *= 0.9
    return max(width, _NARROWEST)
