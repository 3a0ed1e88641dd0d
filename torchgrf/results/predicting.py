"""How a posterior turns checked requests into moments, draws and joint distributions."""

import copy
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Self

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor, nn

from torchgrf.base.arrays import ColumnNames, ValueShape
from torchgrf.base.devices import HoldsData
from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.tasks import Labels
from torchgrf.base.transforms import Function, as_one_operation, is_transformed, refuse_transforms
from torchgrf.data.observations import Observations
from torchgrf.kernels.outputs import FEW_OUTPUTS
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Predictor
from torchgrf.results.batches import Batches, batch_covariances, is_batched
from torchgrf.results.inference import Inference
from torchgrf.results.lazy_covariance import DeferredCovariance, JointSpread, variances_of
from torchgrf.results.observed import NewRows
from torchgrf.results.prediction import LazyPrediction, Prediction
from torchgrf.results.requests import Request, RowReader


class Predicting(HoldsData, ABC):
    """The work behind `Posterior.predict`, `predict_mean`, `sample` and `distribution`, which holds no state itself."""

    field: RandomField
    _shape: ValueShape
    _names: ColumnNames
    _cache: tuple[RandomField, Predictor] | None

    @abstractmethod
    def _ready(self) -> tuple[RandomField, Predictor]:
        """Return a frozen copy of the field, and its predictor."""

    @abstractmethod
    def _data(self) -> Observations:
        """Return the training data."""

    @abstractmethod
    def _labels(self) -> Labels:
        """Return the labels of the outputs that have any."""

    @abstractmethod
    def _infer(self) -> Inference:
        """Return what is known of the parameters' errors."""

    @abstractmethod
    def _forget_if_changed(self) -> None:
        """Drop what was worked out if the field, the data or the method have been changed since."""

    def _means(self, joint: bool, task: Any, *arguments: Any) -> tuple[Tensor]:
        by_site = task is None and self._shape.outputs <= FEW_OUTPUTS
        asked = self._read(False, task, by_site, *arguments)
        with torch.set_grad_enabled(_needs_grad(x := asked.x)):
            shift = asked.predictor.means(x, joint, self._shape.outputs if by_site else 1) if len(x) else asked.noise
        return (asked.result(asked.mean + shift),)

    def _new_rows(self, x: Any, task: Any, offset: Any, trials: Any, noise: bool) -> NewRows | None:
        return NewRows.read(self._ready()[0], self._data(), self._labels(), x, task, offset, trials, noise)

    def _predict(
        self,
        x: Any,
        noise: bool,
        joint: bool | None,
        mean_uncertainty: bool,
        covariates: Any,
        noise_variance: Any,
        task: Any,
    ) -> Prediction:
        if is_batched(x):
            batches = Batches.read(x, covariates, noise_variance, task)
            return self._predict_batches(batches, noise, is_joint(joint, x), mean_uncertainty)
        arguments, names = (x, covariates, noise_variance), self._labels() or None
        moments = partial(self._moments, noise, is_joint(joint, x), mean_uncertainty, task)
        if task is not None or self._shape.outputs == 1:
            mean, variance = self._differentiably(partial(moments, False), *arguments)
            return Prediction(mean, variance)
        if self._shape.outputs <= FEW_OUTPUTS or is_transformed():
            mean, variance, between = self._differentiably(partial(moments, True), *arguments)
            return Prediction(mean, variance, between, names)
        mean, variance = self._differentiably(partial(moments, False), *arguments)
        later = partial(self._frozen()._between, noise, is_joint(joint, x), mean_uncertainty, variance)
        copies = [part.clone() if isinstance(part, Tensor) else copy.deepcopy(part) for part in arguments]
        return LazyPrediction(mean, variance, partial(later, *copies), names)

    def _predict_batches(self, batches: Batches, noise: bool, joint: bool, mean_uncertainty: bool) -> Prediction:
        joint = self._matters(joint, batches.shape[-1], batches.task)
        asked = batches.each() if joint else [batches.arguments()]
        parts = [self._predict(noise=noise, joint=joint, mean_uncertainty=mean_uncertainty, **each) for each in asked]
        return batches.prediction(parts, self._shape)

    def _matters(self, joint: bool, rows: int, task: Any) -> bool:
        """Say whether a batch of this many `rows` must be predicted by itself to be `joint`."""
        several = rows > 1 or (task is None and self._shape.outputs > 1)
        return joint and several and not self._ready()[1].is_pointwise()

    def _frozen(self) -> Self:
        """Return a posterior that shares this one's predictor, and that no later change of its field can reach."""
        twin, ready = copy.copy(self), self._ready()
        vars(twin).update(_modules={"field": copy.deepcopy(self.field)})
        twin._forget_if_changed()
        twin._cache = ready
        return twin

    def _between(self, noise: bool, joint: bool, mean_uncertainty: bool, variance: Tensor, *arguments: Any) -> Tensor:
        with torch.set_grad_enabled(variance.requires_grad):
            spread = self._moments(noise, joint, mean_uncertainty, None, True, *arguments)[2]
            return spread.diagonal_scatter(variance, dim1=-2, dim2=-1)

    def _differentiably(self, function: Function, *arguments: Any) -> tuple[Tensor, ...]:
        if is_transformed() and not all(isinstance(p, nn.Parameter) for p in self.field.parameters()):
            refuse_transforms("Changing a posterior's parameters")
        return as_one_operation(function, None, *arguments)

    def _moments(
        self, noise: bool, joint: bool, mean_uncertainty: bool, task: Any, by_site: bool, *arguments: Any
    ) -> tuple[Tensor, ...]:
        """Return the means and the variances, and `by_site` also the covariances between the outputs at each site."""
        asked = self._read(noise, task, by_site, *arguments)
        x, extra, group = asked.x, asked.noise, self._shape.outputs if by_site else 1
        shift, spread = extra, extra.new_zeros(len(extra), 0, group, group)
        if len(x):
            with torch.set_grad_enabled(_needs_grad(x)):
                shift, spread = asked.predictor.shared_moments(x, joint, group)
                if mean_uncertainty:
                    moved, wider = self._infer().mean_uncertainty(x, asked.covariates, joint, group)
                    shift, spread = shift + moved, spread + wider
        variance = spread.diagonal(dim1=2, dim2=3).clamp_min(0) + extra.reshape(spread.shape[:3])
        marginals = asked.result(asked.mean + shift), asked.result(variance.flatten(1))
        if not by_site:
            return marginals
        spread = spread.diagonal_scatter(variance, dim1=2, dim2=3)
        return *marginals, spread[0] if self._shape.replicates is None else spread

    def _sample(
        self, n: int, noise: bool, seed: int, x: Any, covariates: Any, noise_variance: Any, task: Any
    ) -> Tensor:
        if is_batched(x):
            batches = Batches.read(x, covariates, noise_variance, task)
            return batches.draws(partial(self._sample, n, noise), seed, self._shape)
        draw = partial(self._draws, n, seed, noise, task)
        return self._differentiably(draw, x, covariates, noise_variance)[0]

    def _draws(self, n: int, seed: int, noise: bool, task: Any, *arguments: Any) -> tuple[Tensor]:
        generator, asked = seeded_generator(seed), self._read(noise, task, task is None, *arguments)
        x, mean, extra = asked.x, asked.mean, asked.noise
        with torch.set_grad_enabled(_needs_grad(x)):
            draws = asked.predictor.sample(x, n, generator) if len(x) else extra.expand(n, -1, -1)
        if noise:
            draws = draws + Prediction(mean, extra).stddev * normal_draws(generator, x, *draws.shape)
        return (asked.result(mean + draws),)

    def _batch_joint(self, noise: bool, joint: bool, batches: Batches, *arguments: Any) -> tuple[Tensor, Tensor]:
        task = batches.task
        asked = self._read(noise, task, task is None and self._shape.outputs <= FEW_OUTPUTS, *arguments)
        x, size = asked.x, batches.shape[-1] * asked.shape.per_row
        joint = self._matters(joint, batches.shape[-1], task)
        with torch.set_grad_enabled(_needs_grad(x)):
            parts = [asked.predictor.moments(some, joint) for some in (x.split(size) if joint else [x])]
            shift, spread = (torch.cat(each, dim=1) for each in zip(*parts, strict=True))
            matrix = batch_covariances(asked.predictor, x, variances_of(spread), asked.noise, size)
        asked.result(asked.mean + shift + matrix.sum(3).flatten(1))
        mean = (asked.mean + shift).unflatten(1, (*batches.shape[:-1], size))
        which = 0 if self._shape.replicates is None else slice(None)
        return mean[which], matrix.unflatten(1, batches.shape[:-1])[which]

    def _dense_joint(self, *arguments: Any) -> tuple[Tensor, Tensor]:
        mean, operator = self._joint(*arguments)
        return mean, operator.to_dense()

    def _joint(self, noise: bool, joint: bool, task: Any, *arguments: Any) -> tuple[Tensor, LinearOperator]:
        asked = self._read(noise, task, task is None and self._shape.outputs <= FEW_OUTPUTS, *arguments)
        x, mean, extra = asked.x, asked.mean, asked.noise
        if not len(x):
            raise ValueError("x has no rows, but a distribution needs at least one.")
        predictor, which = asked.predictor, 0 if self._shape.replicates is None else slice(None)
        with torch.set_grad_enabled(_needs_grad(x)):
            shift, spread = predictor.moments(x, joint)
            variance = (signal := variances_of(spread)) + extra
            whole = JointSpread(
                predictor, x, shift, extra, which, None if joint or predictor.is_pointwise() else signal
            )
            operator = (
                DenseLinearOperator(whole.matrix) if _needs_grad(x) else DeferredCovariance(variance[which], whole)
            )
        asked.result(mean + shift + variance)
        return (mean + shift)[which].contiguous(), operator

    def _reader(self) -> RowReader:
        return RowReader(self._data(), self._names, self._labels())

    def _read(self, noise: bool, task: Any, by_site: bool, *arguments: Any) -> Request:
        """Check the arguments. The predictor takes the points `by_site`, or else one by one."""
        field, predictor = self._ready()
        predictor = predictor if by_site else predictor.on_points(self._shape.outputs)
        return self._reader().request(field, predictor, noise, task, *arguments)


def is_joint(joint: bool | None, x: Any) -> bool:
    """Return `joint`, or for `None` whether `x` is free of gradients."""
    return not (isinstance(x, Tensor) and x.requires_grad) if joint is None else joint


def _needs_grad(x: Tensor) -> bool:
    return torch.is_grad_enabled() and x.requires_grad
