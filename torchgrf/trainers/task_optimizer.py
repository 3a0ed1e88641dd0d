"""L-BFGS for the parameters of many tasks, which starts each step from their Fisher information."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgrf.model.field import RandomField
from torchgrf.protocol.least_squares import LeastSquares, invert_normal_equations
from torchgrf.protocol.objective import GuideTerms
from torchgrf.trainers.information import prior_curvature
from torchgrf.trainers.optimizer import Evaluation, Optimizer, Outcome, secant_chain
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.task_entries import CORRELATION, TaskEntries, task_covariances
from torchgrf.trainers.task_information import Block, task_information

_RIDGE = 0.1  # The information that every entry is taken to have, about a step as long as it may take.
_EARLY = 1, 4  # Steps at which the information is found anew.
_CHEAP, _STALE = 300, 10  # Up to so many parameters it is also found at every other step; beyond, once in so many.
_TURN, _LEAST_TRUST = 0.5, 0.05  # The longest step of a loading, and the least share of it that is allowed.
_NEW_GUIDE = 4  # The step at which the sampled terms get new neighbours, since the start has been left behind.


class TaskOptimizer(Optimizer):
    """Minimises `objective` over `vector`, which holds the entries of `covariance` and those of any `mean`.

    Args:
        guide: Returns sampled terms for the parameters as they stand.
        jitter: Returns that of the objective.
        mean: The linear mean, if the objective does not profile it out.
    """

    trades, flat_gain = False, 10

    def __init__(
        self,
        field: RandomField,
        covariance: ParameterVector,
        vector: ParameterVector,
        objective: Callable[[], Evaluation],
        guide: Callable[[], list[GuideTerms]],
        jitter: Callable[[], float],
        mean: LeastSquares | None,
        tolerance: float,
    ) -> None:
        super().__init__(vector, objective, lambda: torch.empty(0), tolerance)
        self.field, self.covariance, self.guide, self.jitter, self.mean = field, covariance, guide, jitter, mean
        self.entries = TaskEntries.of(field, covariance)
        marks = [any(p is own for own in covariance.parameters) for p in vector.parameters]
        sizes = torch.tensor([p.numel() for p in vector.parameters], device="cpu")
        self.in_covariance = torch.tensor(marks, device="cpu").repeat_interleave(sizes)
        # The terms and their information follow from these values of all parameters, so a checkpoint needs no more.
        self.everything, self.steps = ParameterVector(field, raw=True), 0
        self.gain = math.inf  # Of the last step
        self.trust = 1.0  # The share of the usual limits that a step may take
        self.guided_at = self.measured_at = self.everything.get()
        self._guides: list[GuideTerms] | None = None
        self._measured: tuple[list[Block], Tensor] | None = None
        self._inverse: Callable[[Tensor], Tensor] = lambda gradient: gradient

    def takes_information(self) -> bool:
        return False

    def plan(self) -> bool:
        self.met_singular, now = False, self.everything.get()
        if self.steps in (0, _NEW_GUIDE):
            self._guides, self.guided_at = None, now
        if self.steps in _EARLY or self.steps % (2 if len(self.covariance) <= _CHEAP else _STALE) == 0:
            self._measured, self.measured_at = None, now
        try:
            if self._guides is None:
                self.everything.set(self.guided_at)
                self._guides = self.guide()
            if self._measured is None:
                self.everything.set(self.measured_at)
                self._measured = self._measure(self._guides)
        finally:
            self.everything.set(now)
        self._inverse = self._invert(*self._measured)
        self.promised = -float(self.gradient @ self._direction()) / 2
        return self.promised > self.tolerance

    def step(self) -> Outcome:
        # One modest promise after a large gain proves little, since the information may be stale.
        before, usual = self.value, self.tolerance
        self.tolerance = usual if self.gain < usual else usual / 10
        try:
            outcome = super().step()
        finally:
            self.tolerance = usual
        self.steps, self.gain = self.steps + 1, before - self.value
        self.trust = min(1.0, 1.5 * self.trust) if self.length == 1 else max(self.trust / 2, _LEAST_TRUST)
        return outcome

    @torch.no_grad()
    def _measure(self, guides: list[GuideTerms]) -> tuple[list[Block], Tensor]:
        """Return the information on the covariance, and the inverse of that on any mean."""
        blocks = task_information(self.field, self.covariance, self.entries, guides, self.jitter())
        if next(self.field.named_priors(), None) is not None and len(self.covariance) <= _CHEAP:
            own = blocks[0].entries[0]
            blocks[0].matrices[0] += prior_curvature(self.field, self.covariance)[own][:, own]
        if self.mean is None:
            return blocks, torch.empty(0, 0, dtype=torch.float64, device="cpu")
        moments = self.mean.zeros()
        for group in (guide.group for guide in guides):
            places, values = self.mean.columns(group.data)
            basis = values.new_zeros(len(values), self.mean.rank).scatter(1, places, values)
            white = group.factor(self.field, self.jitter()).whiten(basis) * group.weight**0.5
            moments[:, :-1] += group.data.values.shape[1] * white.T @ white
        changes = dict(zip(self.mean.parameters, self.mean.changes(torch.eye(self.mean.rank)), strict=True))
        to_raw = torch.cat([changes[p] for p in self.vector.parameters if p in changes], dim=1)
        return blocks, (to_raw.T @ invert_normal_equations(moments) @ to_raw).cpu()

    def _limits(self) -> tuple[Tensor, Tensor]:
        """Return how far a step may go down and up. All tasks move at once, so each is allowed less than usual."""
        down, up = (limit[self.in_covariance] / 2 for limit in self.vector.limits(self.point))
        loadings = self.entries.kind == CORRELATION
        down, up = (self.trust * limit.where(~loadings, _TURN * self._units()) for limit in (down, up))
        unlimited = torch.full_like(self.point, math.inf)  # For the mean.
        return unlimited.masked_scatter(self.in_covariance, down), unlimited.masked_scatter(self.in_covariance, up)

    def _units(self) -> Tensor:
        """Return a change in each entry of `covariance` that is as telling as 1 in a logarithm."""
        own = self._factor_sizes()
        return self.vector.sizes(self.point).where(own.isnan(), own)[self.in_covariance]

    def _factor_sizes(self) -> Tensor:
        """Return the standard deviation of its task for each entry of GPyTorch's factors, and NaN for other entries."""
        sizes = {id(p): p.new_tensor(math.nan).expand_as(p) for p in self.vector.parameters}
        for part in task_covariances(self.field):
            if (factor := getattr(part, "covar_factor", None)) is not None and id(factor) in sizes:
                sizes[id(factor)] = (factor.square().sum(1) + part.var).sqrt()[:, None].expand_as(factor)
        return torch.cat([size.detach().flatten().cpu() for size in sizes.values()])

    def _invert(self, blocks: list[Block], mean: Tensor) -> Callable[[Tensor], Tensor]:
        """Damp each entry so that on its own it would stay within its limits. That fades with the gradient."""
        down, up = self._limits()
        reach, gradient = (
            torch.where(self.gradient > 0, down, up)[self.in_covariance],
            self.gradient[self.in_covariance],
        )
        damping = gradient.abs() / reach + _RIDGE * (self.trust / reach).square()
        if self.field.steadying is not None:
            damping = damping + self.field.steadying.weights_of(self.covariance) / self._units().square()
        factors = []
        for block in blocks:
            extra = damping[block.entries] + 1e-9 * block.matrices.diagonal(dim1=1, dim2=2)
            real = block.entries >= 0
            matrices = block.matrices.clone()  # Padding has no information, and so stays apart.
            matrices.diagonal(dim1=1, dim2=2).add_(extra)
            factors.append((block.entries, real, torch.linalg.cholesky(matrices)))

        def inverse(vector: Tensor) -> Tensor:
            own, result = vector[self.in_covariance], torch.empty_like(vector)
            solved = torch.empty_like(own)
            for entries, real, lower in factors:
                half = torch.linalg.solve_triangular(lower, own[entries, None], upper=False)
                solved[entries[real]] = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0][real]
            result[self.in_covariance], result[~self.in_covariance] = solved, mean @ vector[~self.in_covariance]
            return result

        return inverse

    def _direction(self) -> Tensor:
        chain = [pair for pair in secant_chain(self._secants()) if pair[0] @ pair[1] > 1e-3 * self.tolerance]
        left, shares = self.gradient, []
        for step, change in reversed(chain):
            shares.append(step @ left / (step @ change))
            left = left - shares[-1] * change
        direction = self._inverse(left)
        for (step, change), share in zip(chain, reversed(shares), strict=True):
            direction = direction + (share - change @ direction / (step @ change)) * step
        step = self._within_limits(-direction)
        if self.gradient @ step < -0.5 * self.gradient @ direction:
            return step
        # The secants may send one entry, such as a vanishing nugget, so far that its limit would halt all the others.
        return min(step, self._within_limits(-self._inverse(self.gradient)), key=lambda own: float(self.gradient @ own))

    def _within_limits(self, step: Tensor) -> Tensor:
        """Cut the entries of `step` that go too far, or shorten all if that would lose most of its promise."""
        down, up = self._limits()
        cut = step.clamp(-down, up)
        if self.gradient @ cut < 0.5 * self.gradient @ step:
            return cut
        return step / (step / torch.where(step > 0, up, -down)).max().clamp_min(1.0)

    def state(self) -> dict[str, Any]:
        return {
            **super().state(),
            **{name: getattr(self, name) for name in ("steps", "gain", "trust", "guided_at", "measured_at")},
        }

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._guides = self._measured = None
