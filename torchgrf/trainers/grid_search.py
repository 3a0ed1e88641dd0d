"""The outer search of stage II, over the parameters that have no closed form."""

import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.base.parameters import try_setting
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.starting import start_lengthscales

_LONGEST, _RATIO = 30.0, 1.5  # Of the grid of lengthscales: its top in spreads of x, and its spacing.
_REACH = 10.0  # How far gradient steps may go, in each parameter's own size of step.
_MOST_STEPS = 1000


class Search:
    """Minimises `objective`, which reads the parameters behind `vector`, and leaves the best point in them.

    Attributes:
        converged: Whether the descent that found that point met its stopping rule.
        at_edge: The parameters that ran to the end of their range.
    """

    def __init__(self, vector: ParameterVector, objective: Callable[[], Tensor], bounded: bool = True) -> None:
        self.vector, self.objective, self.reach = vector, objective, _REACH if bounded else math.inf
        vector.pull_inside()
        self.point, self.value = vector.get(), math.inf
        self.converged = True
        self.at_edge: list[str] = []

    def run(self, kernel: Kernel | None, x: Tensor, starts: int, seed: int) -> None:
        """Scan the lengthscales of `kernel` at the sites `x`. Refine a single one by bisection, more by gradient."""
        given = self.point
        try:
            grid = [] if kernel is None else self._grid(kernel, x)
            values = [self._evaluate(point) for point in grid]
            if len(self.vector) == 1 and len(grid) > 1:
                self._refine(grid, int(np.argmin(values)))
            elif len(self.vector):
                center, generator = self.point, np.random.default_rng((seed, 6))
                points = [center] if torch.equal(center, given) else [center, given]
                points += [self.vector.scattered(center, generator) for _ in range(starts - len(points))]
                self._evaluate(given)
                for point in points[:starts]:
                    self._descend(point, center)
            else:
                self._evaluate(given)
        finally:
            self.vector.set(self.point)
        if not math.isfinite(self.value):
            raise NumericalError("The kernel is not finite at any starting value. Check its parameters and domain.")

    @torch.no_grad()
    def _grid(self, kernel: Kernel, x: Tensor) -> list[Tensor]:
        """Points with all lengthscales in proportion to the spread of `x`, from far beyond it to below its spacing."""
        parts, points = start_lengthscales(kernel, x, again=True), []
        spreads = [part.lengthscale.clone() for part in parts]
        for power in range(math.ceil(math.log(4 * _LONGEST * len(x), _RATIO)) if parts else 0):
            factor = _LONGEST / _RATIO**power
            if all(try_setting(part, "lengthscale", factor * size) for part, size in zip(parts, spreads, strict=True)):
                points.append(self.vector.get())
        return points

    def _evaluate(self, point: Tensor) -> float:
        with torch.no_grad():
            return self._at(point).item()

    def _at(self, point: Tensor) -> Tensor:
        self.vector.set(point)
        value = self.objective().nan_to_num(math.inf, math.inf)
        if value < self.value:
            self.point, self.value = point.clone(), value.item()
        return value

    def _refine(self, grid: list[Tensor], best: int) -> None:
        if best in (0, len(grid) - 1):
            self.at_edge = list(self.vector.names)
        # About the best point, since the method's tolerance is partly relative to the size of its argument.
        ends = sorted((grid[k] - grid[best]).item() for k in (max(best - 1, 0), min(best + 1, len(grid) - 1)))
        options = {"bounds": ends, "options": {"xatol": 1e-8}}
        self.converged = scipy.optimize.minimize_scalar(
            lambda step: self._evaluate(grid[best] + step), **options
        ).success

    def _descend(self, start: Tensor, center: Tensor) -> None:
        sizes, reach = self.vector.sizes(center), self.reach
        record, unit = self.value, abs(self.value) if math.isfinite(self.value) and self.value else 1.0

        def value_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                value = self._at(center + sizes * torch.from_numpy(step))
                gradient = self.vector.gradient(value)
            if not (value.isfinite() and gradient.isfinite().all()):
                return 1e10, np.zeros(len(step))
            return value.item() / unit, (sizes * gradient).numpy() / unit

        options = {"maxiter": _MOST_STEPS, "ftol": 1e-13, "gtol": 1e-8}
        bounds, step = scipy.optimize.Bounds(-reach, reach), ((start - center) / sizes).numpy()
        found = scipy.optimize.minimize(
            value_and_gradient, step, method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        if self.value < record - 1e-10 * unit:
            edge = np.abs(found.x) >= 0.999 * reach
            # A line search that fails on rounding error has converged too.
            self.converged = bool(found.success or np.abs(found.jac[~edge]).max(initial=0) < 1e-5)
            self.at_edge = [name for name, ended in zip(self.vector.names, edge, strict=True) if ended]
            # A parameter that is not a logarithm may simply have a long way to go. Its steps grow with it.
            if (self.vector.sizes(self.point) > 2 * sizes)[torch.from_numpy(edge)].any():
                self._descend(self.point, self.point)
