"""How a posterior turns requests into moments, draws and joint distributions."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from torchgrf.base.errors import check_flag, warn
from torchgrf.base.idling import without_spinning
from torchgrf.base.randomness import normal_draws, seeded_generator
from torchgrf.base.transforms import Function, as_one_operation, is_transformed, refuse_transforms
from torchgrf.data.extras import RawData
from torchgrf.data.observations import Observations
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.model.likelihoods.family import Family
from torchgrf.model.noise import correlated, noise_covariance
from torchgrf.protocol.predictor import MeanAndSpread, Predictor
from torchgrf.results.lazy_covariance import (
    DeferredCovariance,
    DenseCovariance,
    JointSpread,
    batch_covariances,
    variances_of,
)
from torchgrf.results.observed import observed_draws, observed_prediction, row_parameters
from torchgrf.results.prediction import LazyPrediction, Prediction
from torchgrf.results.requests import Request, RowReader, is_batched, request_at
from torchgrf.results.state import Conditioned
from torchgrf.results.uncertainty import Widening

_MANY_POINTS = 1000  # Whose prediction takes far longer than starting a few threads
Doubt = Literal["mean", "parameters"] | None  # What is not taken as known


class Predicting(Conditioned):
    """The work behind `Posterior.predict`, `predict_mean`, `sample` and `distribution`."""

    @property
    def classes(self) -> tuple[Any, ...]:
        """The sorted labels of a categorical target, which is the order of their probabilities.

        With a Bernoulli likelihood they are the two labels of a target that was text, and probabilities are those of
        the second. Otherwise there are none.
        """
        return self.field.classes

    def _reader(self) -> RowReader:
        return RowReader(self._ready()[0], self._data(), self._names, self._labels())

    def _answer(self, answer: Function, given: RawData, noise: bool) -> tuple[Tensor, ...]:
        """Return the `answer` to the request that is `given`, as one operation to any transform."""
        if is_transformed() and not all(isinstance(p, nn.Parameter) for p in self.field.parameters()):
            refuse_transforms("Changing a posterior's parameters")

        def run(*arguments: Any) -> tuple[Tensor, ...]:
            with self._checked_once():
                asked = self._reader().request(RawData(**dict(zip(vars(given), arguments, strict=True))), noise)
                with without_spinning() if len(asked.rows.x) > _MANY_POINTS else nullcontext():
                    return answer(asked)

        return as_one_operation(run, None, *vars(given).values())

    def _family(self) -> Family | None:
        field = self._ready()[0]
        return None if field.likelihood is None else field.family(self.y, self._data().output)

    def _row_parameters(self, asked: Request) -> list[Tensor]:
        family = self._ready()[0].family()
        return [] if family is None else list(map(asked.result, row_parameters(family, asked.rows)))

    def _doubt(self, of_mean: bool, of_parameters: bool | None) -> Doubt:
        """Return whose error is to be included, given `mean_uncertainty` and `parameter_uncertainty`."""
        check_flag("parameter_uncertainty", of_parameters, optional=True)
        if of_parameters is None:
            of_parameters = self.field.automatic is not None and self._infer().has_few_values
        return "parameters" if of_parameters else "mean" if of_mean else None

    def _widened(self, asked: Request, joint: bool, doubt: Doubt) -> Request:
        """Return the request with the error of what is in `doubt`."""
        if doubt is None or not len(asked.rows.x):
            return asked
        if doubt == "parameters":
            return self._widened_by_draws(asked, joint)
        answer = partial(self._infer().mean_uncertainty, together=asked.together(FEW_OUTPUTS))
        shift, root = self._by_batch(asked, joint, answer)
        return replace(asked, mean=asked.mean + shift, widening=Widening(root))

    def _widened_by_draws(self, asked: Request, joint: bool) -> Request:
        together, fitted = asked.together(FEW_OUTPUTS), self._ready()[0]
        center, spread = self._moments(asked, joint, together)
        changes, signals, noises = [], [], []
        for field, predictor in self._infer().plausible:
            if field.encoding != fitted.encoding:  # These rows have brought the first gaps.
                field.use_encoding(fitted.encoding, self._data().sites)
            other = request_at(field, asked.rows, asked.is_noisy, asked.batches)
            shift, other_spread = self._moments(other, joint, together, predictor)
            changes.append(other.mean - asked.mean + shift - center)
            signals.append(variances_of(other_spread))
            noises.append(other.noise)
        widening = Widening.of_draws(center, variances_of(spread), changes, signals)
        return replace(asked, noise=torch.stack(noises).mean(0).maximum(asked.noise), widening=widening)

    def _predict(self, given: RawData, noise: bool, joint: bool, doubt: Doubt) -> Prediction:
        per_row = self._shape.outputs if given.task is None else 1
        by_site = per_row > 1 and (per_row <= FEW_OUTPUTS or is_transformed())
        requests: list[Request] = []

        def answer(asked: Request) -> tuple[Tensor, ...]:
            requests.append(self._widened(asked, joint, doubt))
            return self._marginals(requests[-1], joint, by_site)

        mean, variance, *own = self._answer(answer, given, noise)
        if per_row == 1:
            found = Prediction(mean, variance)
        elif by_site:
            found = Prediction(mean, variance, own.pop(), self._labels() or None)
        else:
            later = partial(self._frozen()._between, requests[0].copied(), joint, variance)
            found = LazyPrediction(mean, variance, later, self._labels() or None)
        if (family := self._family()) is None:
            return found
        return observed_prediction(found, family, tuple(own), noise, (len(self.y), per_row), self.field)

    def _frozen(self) -> Self:
        """Return a posterior that shares this one's predictor, and that no later change of its field can reach."""
        twin, ready = copy.copy(self), self._ready()
        vars(twin).update(_modules={"field": copy.deepcopy(self.field)})
        twin._forget_if_changed()
        twin._cache = ready
        return twin

    def _between(self, asked: Request, joint: bool, variance: Tensor) -> Tensor:
        """Return the covariances between the outputs at each site, which have this `variance`."""
        with torch.set_grad_enabled(variance.requires_grad):
            spread = self._marginals(asked, joint, by_site=True)[-1]
            return spread.diagonal_scatter(variance, dim1=-2, dim2=-1)

    def _by_batch(
        self, asked: Request, joint: bool, answer: Callable[[Observations, bool], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Return the `answer` for some rows and `joint`, for each batch apart from the others, joined along axis 1."""
        x = asked.rows.predicted_points
        joint = joint and not (asked.batches and (asked.batch_size == 1 or self._ready()[1].is_pointwise()))
        size = asked.batch_size if joint else len(x)
        with torch.set_grad_enabled(_needs_grad(x)):
            found = [answer(asked.rows.at(slice(start, start + size)), joint) for start in range(0, len(x), size)]
        firsts, seconds = zip(*found, strict=True)
        return found[0] if len(found) == 1 else (torch.cat(firsts, dim=1), torch.cat(seconds, dim=1))

    def _moments(self, asked: Request, joint: bool, together: int, other: Predictor | None = None) -> MeanAndSpread:
        """Return `Predictor.moments` by batch, from its own predictor or from an `other`."""
        if not len(asked.rows.x):
            return asked.noise, asked.noise.new_zeros(len(self.y), 0, together, together)
        predictor = other or self._ready()[1]
        return self._by_batch(
            asked, joint, lambda rows, joint: predictor.moments(rows.predicted_points, joint, together)
        )

    def _marginals(self, asked: Request, joint: bool, by_site: bool) -> tuple[Tensor, ...]:
        """Return the means, the variances, any `row_parameters`, and `by_site` the covariances within the sites."""
        shift, spread = self._moments(asked, joint, asked.together() if by_site else 1)
        spread = asked.widened(spread)
        variance = spread.diagonal(dim1=2, dim2=3).clamp_min(0) + asked.noise.reshape(spread.shape[:3])
        found = asked.result(asked.mean + shift), asked.result(variance.flatten(1)), *self._row_parameters(asked)
        if not by_site:
            return found
        spread = spread + noise_covariance(asked.noise.reshape(spread.shape[:3]), asked.noise_correlation)
        return *found, asked.in_batches(spread.diagonal_scatter(variance, dim1=2, dim2=3), 1)[self._seen_replicates()]

    def _seen_replicates(self) -> int | slice:
        """Return the index that leaves an axis of replicates only if the training values had one."""
        return 0 if self._shape.replicates is None else slice(None)

    def _means(self, joint: bool, asked: Request) -> tuple[Tensor]:
        x, together = asked.rows.predicted_points, asked.together(FEW_OUTPUTS)
        if asked.batches or not len(x):
            return (asked.result(asked.mean + self._moments(asked, joint, together)[0]),)
        with torch.set_grad_enabled(_needs_grad(x)):
            shift = self._ready()[1].means(x, joint, together)
        return (asked.result(asked.mean + shift),)

    def _sample(self, given: RawData, count: int, noise: bool, seed: int, doubt: Doubt) -> Tensor:
        draws, *own = self._answer(partial(self._draws, count, seed, doubt), given, noise)
        family = self._family()
        return observed_draws(draws, family, own, seed) if noise and family is not None else draws

    def _draws(self, count: int, seed: int, doubt: Doubt, asked: Request) -> tuple[Tensor, ...]:
        """Return draws of the latent values, and any `row_parameters`. Each batch has a seed of its own."""
        seeds, parts, size, all_points = [seed], [], max(1, asked.batch_size), asked.rows.predicted_points
        if asked.is_grid():
            warn(
                "x looks like a grid, but its leading axes count as batches, which are drawn independently. For draws "
                "of one surface, pass x.reshape(-1, x.shape[-1]), and reshape the result."
            )
        if asked.batches:
            seeds = torch.randint(2**62, asked.batches[:-1], generator=seeded_generator(seed), device="cpu").tolist()
        asked = self._widened(asked, True, doubt)
        for number, own in enumerate(np.ravel(seeds)):
            points = slice(number * size, (number + 1) * size)
            x, variance = all_points[points], asked.noise[:, points]
            generator, draws = seeded_generator(int(own)), variance.expand(count, -1, -1)
            if len(x):
                with torch.set_grad_enabled(_needs_grad(x)):
                    draws = self._ready()[1].sample(x, count, generator, asked.together())
            if (widening := asked.widening) is not None:
                center = 0.0 if widening.center is None else widening.center[:, points]
                draws = center + widening.deviations(draws - center, generator, points)
            if asked.is_noisy or variance.any():
                white = correlated(normal_draws(generator, x, *draws.shape), asked.noise_correlation)
                draws = draws + Prediction(variance, variance).stddev * white
            parts.append(draws)
        return asked.result(asked.mean + torch.cat(parts, dim=2)), *self._row_parameters(asked)

    def _joint(self, given: RawData, noise: bool, joint: bool, doubt: Doubt) -> tuple[Tensor, LinearOperator]:
        """Return the mean `([replicates,] ..., k)` and the covariance of all the points of each batch."""
        if not (is_batched(given.x) or is_transformed()):
            return self._lazy_joint(joint, self._widened(self._reader().request(given, noise), joint, doubt))
        mean, matrix = self._answer(partial(self._dense_joint, joint, doubt), given, noise)
        return mean, DenseCovariance(matrix)

    def _dense_joint(self, joint: bool, doubt: Doubt, asked: Request) -> tuple[Tensor, Tensor]:
        asked = self._widened(asked, joint, doubt)
        if not asked.batches:
            mean, operator = self._lazy_joint(joint, asked)
            return mean, operator.to_dense()
        x, size, together = asked.rows.predicted_points, asked.batch_size, asked.together(FEW_OUTPUTS)
        shift, spread = self._moments(asked, joint, together)
        with torch.set_grad_enabled(_needs_grad(x)):
            matrix = batch_covariances(self._ready()[1], x, variances_of(spread), size, together)
        matrix = asked.widened(matrix) + noise_covariance(asked.noise.unflatten(1, (-1, size)), asked.noise_correlation)
        asked.result(asked.mean + shift + matrix.sum(3).flatten(1))  # It raises unless all of them are finite.
        mean, which = (asked.mean + shift).unflatten(1, (*asked.batches[:-1], size)), self._seen_replicates()
        return mean[which], matrix.unflatten(1, asked.batches[:-1])[which]

    def _lazy_joint(self, joint: bool, asked: Request) -> tuple[Tensor, LinearOperator]:
        x, predictor, together = asked.rows.predicted_points, self._ready()[1], asked.together(FEW_OUTPUTS)
        if not len(x):
            raise ValueError("x has no rows, but a distribution needs at least one.")
        shift, spread = self._moments(asked, joint, together)
        signal, which = variances_of(spread), self._seen_replicates()
        asked.result(asked.mean + shift + signal)  # It raises unless all of them are finite.
        own_variance = None if joint or predictor.is_pointwise() else signal
        whole = JointSpread(
            predictor, x, together, shift, asked.noise, which, own_variance, asked.widening, asked.noise_correlation
        )
        mean = (asked.mean + shift)[which].contiguous()
        if _needs_grad(x):
            return mean, DenseCovariance(whole.matrix)
        return mean, DeferredCovariance((variances_of(asked.widened(spread)) + asked.noise)[which], whole)


def is_joint(joint: bool | None, x: Any) -> bool:
    """Return `joint`, or for `None` whether `x` is free of gradients."""
    return not (isinstance(x, Tensor) and x.requires_grad) if joint is None else joint


def _needs_grad(x: Tensor) -> bool:
    return torch.is_grad_enabled() and x.requires_grad
