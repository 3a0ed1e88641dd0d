"""Maximising a composite likelihood."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import get_positive, set_positive
from torchgrf.base.sharding import separately, summed
from torchgrf.kernels.structure import free_scale
from torchgrf.methods.composite.bias import debias
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.method import Trainer
from torchgrf.protocol.objective import deviance, negative_log_likelihood
from torchgrf.trainers.full_batch import FullBatchTrainer
from torchgrf.trainers.information import Terms, information
from torchgrf.trainers.optimizer import Evaluation

_MOST_RATIO = 10.0  # Of the nugget to the variance at the start. Far beyond it the likelihood is flat.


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
            self._start_from(self.cheaper())
        super().step()
        if self.status.finished and self.status.converged and self.debias_seed is not None:
            with in_eval_mode(self.field), self.steadied():
                note, is_trusted = debias(self, self.debias_seed)
            self.status.notes += [note] * bool(note)
            if not is_trusted:
                warn(note)

    def _start_from(self, other: Trainer) -> None:
        while not other.status.finished:
            other.step()
        self.refresh()
        self._prepare(self.least_squares, self.tolerance)

    def _prepare(self, profiled: LeastSquares, tolerance: float, held: Sequence[Tensor] = ()) -> None:
        field, known = self.field, self.data.noise_variance
        name = free_scale(field.kernel)
        fixed_noise = field.noise is not None and not (field.nugget and field.nugget.is_free())
        has_unit = fixed_noise or (known is not None and known.any()) or next(field.named_priors(), None)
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
