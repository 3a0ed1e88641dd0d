"""Maximising a composite likelihood, and correcting an estimate whose score does not have mean zero.

The optimal kind conditions on a combination of blocks that is not quite the best predictor, so its terms are not true
conditionals. The corrected estimate is where the score of the data equals the mean score of data simulated from it.

With one output whose variances are all free, and no priors or known errors, the overall variance is solved for. With
spatial blocks and over 2,000 values, the optimal kind starts from the marginal kind's fit.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchgrf.base.errors import NumericalError, warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import get_positive, set_positive
from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.sharding import separately, summed
from torchgrf.data.sites import site_labels
from torchgrf.kernels.structure import free_scale
from torchgrf.protocol.layout import TermGroup, deviance, negative_log_likelihood
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Trainer
from torchgrf.solvers.prior_draws import MOST_EXACT, unconditional_predictor
from torchgrf.trainers.full_batch import FullBatchTrainer
from torchgrf.trainers.information import Terms, bounded_newton_step, information
from torchgrf.trainers.optimizer import Evaluation
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector

_MOST_RATIO = 10.0  # Of the nugget to the variance at the start. Far beyond it the likelihood is flat.
_DRAWS_PER_REPLICATE = 50  # Their error then adds 1% to a standard error.
_FEWEST_DRAWS, _MOST_ENTRIES = 16, 1 << 23
_MOST_STEPS = 8
_SETTLED = 0.2  # A step, in standard errors.
_BIASED = (
    "With random blocks or slices the optimal kind is biased, and here that could not be corrected: {}. Use "
    "partition='spatial', or raise max_blocks or block_size."
)


class CompositeTrainer(FullBatchTrainer):
    """Profiles the mean coefficients, and the variance if a common factor of all variances is free.

    In that case the optimiser sees the kernel's variance as fixed, and so the nugget as a ratio. Between steps the
    field holds the best factor times both.
    """

    cheaper: Callable[[], Trainer] | None = None  # Of another objective, whose fit is a good start
    debias_seed: int | None = None  # If the estimate is to be corrected

    def step(self) -> None:
        if self.status.finished:
            return
        if self.cheaper is not None and not self.status.history:
            self.cheaper().run()
            self.refresh()
            self._prepare(self.least_squares, self.tolerance)
        super().step()
        if self.status.finished and self.status.converged and self.debias_seed is not None:
            with in_eval_mode(self.field), self.steadied():
                note, is_trusted = debias(self, self.debias_seed)
            if note:
                self.status.notes.append(note)
            if not is_trusted:
                warn(note)

    def _prepare(self, profiled: LeastSquares, tolerance: float, held: Sequence[Tensor] = ()) -> None:
        field, known = self.field, self.data.noise_variance
        name = free_scale(field.kernel)
        fixed_noise = field.noise is not None and not (field.nugget and field.nugget.is_free())
        has_unit = fixed_noise or (known is not None and known.any()) or field.has_priors()
        self.scaled: list[tuple[nn.Module, str]] = []
        if name and field.outputs == 1 and not has_unit:
            self.scaled = [(field.kernel, name), *([(field.nugget, "variance")] if field.nugget else [])]
        if len(self.scaled) == 2:
            most = _MOST_RATIO * get_positive(*self.scaled[0])
            set_positive(*self.scaled[1], torch.minimum(get_positive(*self.scaled[1]), most))
        self.held = [getattr(part, f"raw_{name}") for part, name in self.scaled[:1]]
        self.base = [parameter.detach().clone() for parameter in self.held]
        super()._prepare(profiled, tolerance, [*held, *self.held])

    def _may_step_mean(self) -> bool:
        return False

    def _objective(self) -> Evaluation:
        # A pass over the blocks is dear, so the mean's basis shares it with the residuals.
        field, rank, found = self.field, self.least_squares.rank, []
        moments = self.data.y.new_zeros(rank, rank + 1)
        with separately():
            for group in self.groups:
                columns = torch.cat([self.least_squares.basis(group.data), group.data.residuals(field)], dim=1)
                innovations, variance = group.factor(field, self.status.jitter).evaluate(columns)
                basis, left = innovations[:, :rank], innovations[:, rank:]
                moments += (basis.T / variance @ torch.cat([left.shape[1] * basis, left.sum(1, True)], dim=1)).detach()
                found.append((basis, left, variance))
        step = self.least_squares.shift(summed(moments))
        terms = [(left - (basis @ step)[:, None], variance) for basis, left, variance in found]
        scale = 1.0
        if self.scaled:
            squares = sum((left.square().sum(1) / variance).sum().item() for left, variance in terms)
            totals = summed(moments.new_tensor([squares, sum(group.count for group in self.groups)])).tolist()
            scale = max(totals[0] / totals[1], 1e-100)
        value = negative_log_likelihood(field, self.groups, [deviance(left, scale * v) for left, v in terms])
        return Evaluation(value, scale=scale)

    def _information(self) -> Tensor:
        if not self.scaled:
            return super()._information()
        levels = []

        def terms() -> Terms:
            # What a parameter does to all variances alike, the factor undoes.
            found = self._sampled_terms()
            weights = [torch.ones_like(left) * weight for left, _, weight in found]
            logs = sum((w.sum(1) * variance.log()).sum() for w, (_, variance, _) in zip(weights, found, strict=True))
            levels.append(logs / torch.stack([w.sum() for w in weights]).sum())
            scale = self.optimizer.scale * (levels[0] - levels[-1]).exp()
            return [(left, scale * variance, weight) for left, variance, weight in found]

        return information(self.field, self.vector, terms)

    @contextmanager
    def _working_scale(self) -> Iterator[None]:
        for parameter, value in zip(self.held, self.base, strict=True):
            parameter.data.copy_(value)
        self.vector.set(self.optimizer.point)
        try:
            yield
        finally:
            for part, name in self.scaled:
                set_positive(part, name, self.optimizer.scale * get_positive(part, name))

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "base": self.base}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.base = list(state["base"])


def debias(trainer: FullBatchTrainer, seed: int) -> tuple[str, bool]:
    """Correct the field of a `trainer` that has converged. Return any note on that, and whether it succeeded."""
    field = trainer.field
    vector = ParameterVector(field, excluded=trainer.least_squares.parameters)
    everything = ParameterVector(field, raw=True)
    if not len(vector) or all(len(layout.blocks) <= 2 for _, layout, _ in trainer.loss.arrange(trainer.data)):  # type: ignore[attr-defined]
        return "", True  # Two blocks give the likelihood itself.
    if len(vector) > MOST_FOR_SCORING:
        return _BIASED.format(f"the field has more than {MOST_FOR_SCORING} parameters"), False
    uncorrected, first = everything.get(), vector.get()
    try:
        for _ in range(_MOST_STEPS):
            point, curvature = vector.get(), information(field, vector, trainer._sampled_terms)
            step = bounded_newton_step(curvature, _centered_gradient(trainer, vector, seed), *vector.limits(point))
            vector.set(vector.moved(point, step))
            with torch.no_grad():
                trainer.solve_mean(trainer.status.jitter)
            if step @ curvature @ step < _SETTLED**2:
                shift = vector.get() - first
                size = (shift @ curvature @ shift).clamp_min(0).sqrt()
                return f"Simulation corrected a bias of about {size:.1f} standard errors.", True
        reason = "the correction did not settle"
    except NumericalError:
        reason = "the correction led to a singular covariance"
    everything.set(uncorrected)
    return _BIASED.format(reason), False


@torch.enable_grad()
def _centered_gradient(trainer: FullBatchTrainer, vector: ParameterVector, seed: int) -> Tensor:
    """Return the gradient `(p,)` of the loss, less its mean over data that are simulated from fixed draws."""
    field, deviances = trainer.field, []
    for group, simulated in _simulated(trainer, seed):
        with separately():
            residuals = group.data.residuals(field)
            count = residuals.shape[1]
            left, variance = group.factor(field, trainer.status.jitter).evaluate(
                torch.cat([residuals, simulated], dim=1)
            )
            squares = left[:, :count].square().sum(1) - count * left[:, count:].square().mean(1)
            deviances.append((squares / variance).sum())
    return vector.gradient(negative_log_likelihood(field, trainer.groups, deviances))


def _simulated(trainer: FullBatchTrainer, seed: int) -> Iterator[tuple[TermGroup, Tensor]]:
    """Yield each group with draws `(k, r)` of its values less the mean."""
    field, data, generator = trainer.field, trainer.data, seeded_generator(seed)
    count = max(_FEWEST_DRAWS, min(_DRAWS_PER_REPLICATE * len(data.y), _MOST_ENTRIES // len(data.x)))
    is_small = len(data.x) <= MOST_EXACT
    with torch.no_grad():
        prior = unconditional_predictor(field.point_kernel, data.x, 1, trainer.status.jitter, is_small)
        # In a fixed order of the points, so that the order of the rows does not matter.
        order = torch.from_numpy(site_labels(data.x)).to(data.x.device).argsort(stable=True)
        signal = prior.sample(data.x[order], count, generator)[:, 0].T[order.argsort()]
        white = normal_draws(generator, data.x, *signal.shape)[order.argsort()]
    for group in trainer.groups:
        noise, rows = field.noise_at(group.data.x) + group.data.known_noise, group.layout.rows
        yield group, signal[rows] + noise.detach().sqrt()[:, None] * white[rows]
