"""Steps in the parameters of many tasks: L-BFGS that starts each time from their Fisher information."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgrf.kernels.description import task_covariances
from torchgrf.model.field import RandomField
from torchgrf.protocol.layout import GuideTerms
from torchgrf.protocol.least_squares import LeastSquares, invert_normal_equations
from torchgrf.trainers.information import prior_curvature
from torchgrf.trainers.optimizer import Information, Optimizer, lbfgs_step, shortened
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.task_entries import CORRELATION, TaskEntries
from torchgrf.trainers.task_information import Block, task_information

_RIDGE = 0.1  # The information that every entry is taken to have, about a step as long as it may take.
_EARLY = 1, 4  # Steps at which the information is found anew.
_CHEAP, _STALE = 300, 10  # Up to so many parameters it is also found at every other step; beyond, once in so many.
_DEAR, _FAR = 4000, 0.002  # Up to so many it is found at every step, while a step gains this much for each.
_TURN, _LEAST_TRUST = 0.5, 0.05  # The longest step of a loading, and the least share of it that is allowed.
_MOST_GROWTH = 1.0  # Of a nugget in one step, relative to its size
_NEW_GUIDE = 4  # The step at which the sampled terms get new neighbours, since the start has been left behind.

Guides = list[GuideTerms]


class TaskInformation(Information):
    """That on `vector`, which holds the entries of `covariance` and perhaps others, such as those of the mean.

    Args:
        guide: Returns sampled terms for the parameters as they stand.
        jitter: Returns that of the objective.
        others: Returns the inverse of the information on the other entries, given the sampled terms.
        others_reach: The longest step in one of those.
    """

    is_stale, distrust = True, (2.0, _LEAST_TRUST)
    saved = "guided_at", "measured_at"  # The terms and their information follow from these values of all parameters.

    def __init__(
        self,
        field: RandomField,
        vector: ParameterVector,
        covariance: ParameterVector,
        guide: Callable[[], Guides],
        jitter: Callable[[], float],
        others: Callable[[Guides], Tensor],
        others_reach: float = math.inf,
    ) -> None:
        self.field, self.vector, self.covariance, self.guide, self.jitter = field, vector, covariance, guide, jitter
        self.others, self.others_reach, self.entries = others, others_reach, TaskEntries.of(field, covariance)
        self.in_covariance, self.everything = vector.marks(covariance.parameters), ParameterVector(field, raw=True)
        self.guided_at = self.measured_at = self.everything.get()
        self._guides: tuple[Tensor, Guides] | None = None  # Each of these is kept with where it was found.
        self._measured: tuple[Tensor, list[Block], Tensor] | None = None

    def measure(self, optimizer: Optimizer) -> None:
        now, steps = self.everything.get(), optimizer.steps
        # As correlations grow strong, old neighbours show far too little of the curvature in the tasks' means.
        if steps in (0, _NEW_GUIDE) or (len(self.covariance) > _CHEAP and steps % _STALE == 0):
            self.guided_at = now
        # Among strongly correlated tasks, three steps make it so wrong that the next ones are cut to a tenth.
        is_far = optimizer.gain > _FAR * len(self.covariance) and _CHEAP < len(self.covariance) <= _DEAR
        if is_far or steps in _EARLY or steps % (2 if len(self.covariance) <= _CHEAP else _STALE) == 0:
            self.measured_at = now
        if self._guides is None or self._guides[0] is not self.guided_at:
            with self.everything.at(self.guided_at):
                self._guides = self.guided_at, self.guide()
        if self._measured is None or self._measured[0] is not self.measured_at:
            with self.everything.at(self.measured_at), torch.no_grad():
                self._measured = self.measured_at, self._blocks(self._guides[1]), self.others(self._guides[1])
        self._inverse = self._invert(optimizer, *self._measured[1:])

    def _blocks(self, guides: Guides) -> list[Block]:
        blocks = task_information(self.field, self.covariance, self.entries, guides, self.jitter())
        if next(self.field.named_priors(), None) is not None and len(self.covariance) <= _CHEAP:
            own = blocks[0].entries[0]
            blocks[0].matrices[0] += prior_curvature(self.field, self.covariance)[own][:, own]
        return blocks

    def _limits(self, optimizer: Optimizer) -> tuple[Tensor, Tensor]:
        """Return how far a step may go down and up. All tasks move at once, so each is allowed less than usual."""
        down, up = (limit[self.in_covariance] / 2 for limit in self.vector.limits(optimizer.point))
        if len(self.covariance) > _CHEAP:  # A nugget that had leapt up would take hundreds of steps to come down.
            up = up.clamp_max(_MOST_GROWTH).where(self.covariance.relative, up)
        loadings, turn = self.entries.kind == CORRELATION, _TURN * self._units(optimizer.point)
        down, up = (optimizer.trust * limit.where(~loadings, turn) for limit in (down, up))
        others = torch.full_like(optimizer.point, self.others_reach)
        return others.masked_scatter(self.in_covariance, down), others.masked_scatter(self.in_covariance, up)

    def _units(self, point: Tensor) -> Tensor:
        """Return a change in each entry of `covariance` that is as telling as 1 in a logarithm.

        For an entry of one of GPyTorch's factors, that is the standard deviation of its task.
        """
        sizes = self.vector.sizes(point)
        for part in task_covariances(self.field.kernel):
            if (factor := getattr(part, "covar_factor", None)) is not None:
                deviations = (factor.square().sum(1) + part.var).sqrt()[:, None].expand_as(factor)
                sizes = sizes.masked_scatter(self.vector.marks([factor]), deviations.detach().to(sizes))
        return sizes[self.in_covariance]

    def _invert(self, optimizer: Optimizer, blocks: list[Block], others: Tensor) -> Callable[[Tensor], Tensor]:
        """Damp each entry so that on its own it would stay within its limits. That fades with the gradient."""
        reach = torch.where(optimizer.gradient > 0, *self._limits(optimizer))[self.in_covariance]
        damping = optimizer.gradient[self.in_covariance].abs() / reach + _RIDGE * (optimizer.trust / reach).square()
        if self.field.steadying is not None:
            damping = damping + self.field.steadying.weights_of(self.covariance) / self._units(optimizer.point).square()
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
            result[self.in_covariance], result[~self.in_covariance] = solved, others @ vector[~self.in_covariance]
            return result

        return inverse

    def direction(self, optimizer: Optimizer) -> Tensor:
        gradient, (down, up) = optimizer.gradient, self._limits(optimizer)

        def within_limits(step: Tensor) -> Tensor:
            """Cut the entries of `step` that go too far, or shorten all if that would lose most of its promise."""
            cut = step.clamp(-down, up)
            return cut if gradient @ cut < 0.5 * gradient @ step else shortened(step, down, up)

        chain = [pair for pair in optimizer.secant_chain() if pair[0] @ pair[1] > 1e-3 * optimizer.tolerance]
        step = within_limits(wanted := lbfgs_step(gradient, chain, self._inverse))
        if gradient @ step < 0.5 * gradient @ wanted:
            return step
        # The secants may send one entry, such as a vanishing nugget, so far that its limit would halt all the others.
        return min(step, within_limits(-self._inverse(gradient)), key=lambda own: float(gradient @ own))


def mean_covariance(mean: LeastSquares, vector: ParameterVector, jitter: float, guides: Guides) -> Tensor:
    """Return the inverse of the information in the `guides` on those entries of `vector` that belong to the `mean`."""
    if not vector.marks(mean.parameters).any():
        return torch.empty(0, 0, dtype=torch.float64, device="cpu")
    moments = mean.zeros()
    for group in (guide.group for guide in guides):
        places, values = mean.columns(group.data)
        basis = values.new_zeros(len(values), mean.rank).scatter(1, places, values)
        white = group.factor(mean.field, jitter).whiten(basis) * group.weight**0.5
        moments[:, :-1] += group.data.values.shape[1] * white.T @ white
    changes = dict(zip(mean.parameters, mean.changes(torch.eye(mean.rank)), strict=True))
    to_raw = torch.cat([changes[p] for p in vector.parameters if p in changes], dim=1)
    return (to_raw.T @ invert_normal_equations(moments) @ to_raw).cpu()
