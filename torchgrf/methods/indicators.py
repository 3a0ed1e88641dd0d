"""The `IndicatorKriging` method."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import assign, get_positive, is_free, set_positive
from torchgrf.base.sharding import sharded
from torchgrf.data.holdout import site_ranks
from torchgrf.data.observations import Observations
from torchgrf.kernels.description import leaves
from torchgrf.kernels.radial import RadialKernel, spread_along
from torchgrf.kernels.structure import structure_of
from torchgrf.methods.variational.start import gaussian_twin
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.noise import Nugget
from torchgrf.numerics.softmax import softmax_expectations
from torchgrf.protocol.method import Method, Trainer
from torchgrf.protocol.predictor import Predictor
from torchgrf.solvers.vecchia.settings import VecchiaSettings
from torchgrf.trainers.parameter_vector import ParameterVector

_FIRST_GAIN = 10.0
_LEAST_NOISE = 0.02  # Of the indicators' variance. Repeated rows would drive the noise to zero, and ruin the metric.
_HELD_SHARE, _MOST_HELD = 0.2, 2000
# The indicators are far from Gaussian, so their likelihood drops columns too readily and is too fond of short ranges.
# Held-out rows choose among these arguments of `_change_lengthscales`.
_CHANGES, _WIDEST = ((1.0, 1.0), (1.0, 3.0), (0.5, 1.0), (0.5, 3.0)), 2.0
_NEEDS = (
    "IndicatorKriging needs a categorical likelihood, no noise, no groups, no weights, and a kernel whose variances "
    "are all trained. Otherwise use VariationalVecchia()."
)


@dataclass(frozen=True, eq=False, repr=False)
class IndicatorKriging(VecchiaSettings, Method):
    r"""A quick method for a categorical likelihood, in which all the classes share one Gaussian regression.

    Each class's indicator, which is 1 in its rows and 0 elsewhere, is regressed on `x` by `Vecchia`. All have the same
    kernel and noise, so many classes cost little more than one. The results times a gain, plus an intercept for each
    class, are the logits. Those are fitted to the log loss on up to 2,000 rows that are held out for that purpose.
    The same rows decide whether the lengthscales should be longer, or more alike, than the regression makes them.

    `fit` chooses it for large data in more than three columns, where `VariationalVecchia` would take far longer. It has
    no likelihood and no standard errors, and the variances of its logits are only a rough guide. See Journel,
    *Nonparametric Estimation of Spatial Distributions*.

    Args:
        neighbors: The number of neighbours of each row.
        inducing: The inducing points, as in `Vecchia`. So are all the other settings.
        exact_means: Whether to predict the means of exact kriging.
        merge_repeats: Whether the rows at one place count as one neighbour.
        ordering: The order of the rows.
        neighbor_sets: Your own sets of neighbours.
        prediction_neighbors: The number of neighbours of a new point.
        by_site: It has no effect, since the kernel has one output.
        outputs_alike: Nor has this.
        greedy: Whether neighbours are chosen by what they say rather than by distance alone.
        seed: The seed of the rows that are held out, and of a random ordering.
        compiled: Whether to use compiled code on the CPU.
        max_iterations: The largest number of optimiser steps that a fit takes.
        tolerance: A fit has converged when a step promises to gain less than this per indicator.

    Examples:
        >>> x = torch.rand(300, 2)
        >>> field = grf.RandomField(likelihood="categorical")
        >>> posterior = grf.fit(field, x, (3 * x[:, 0]).long(), grf.IndicatorKriging())
        >>> posterior.predict([[0.1, 0.5], [0.9, 0.5]], noise=True).mean.argmax(1)
        tensor([0, 2])
    """

    _: KW_ONLY
    max_iterations: int = 200
    tolerance: float = 1e-6
    takes_any_likelihood: ClassVar[bool] = True
    to_come_closer = 'Use IndicatorKriging(inducing="auto"), or raise its inducing or prediction_neighbors.'

    def __post_init__(self) -> None:
        self.gaussian()  # It checks the settings.
        super().__post_init__()

    def gaussian(self) -> Vecchia:
        """Return the method of the regression."""
        return Vecchia(**self._settings())

    def trainer(self, field: RandomField, data: Observations) -> Trainer:
        return _IndicatorTrainer(field, data, self)

    def working_bytes(self, field: RandomField, data: Observations) -> float:
        return self.gaussian().working_bytes(field, data)

    def resolved(self, field: RandomField, data: Observations) -> "IndicatorKriging":
        found = self.gaussian().resolved(*regression_of(field, data))
        return replace(self, **{name: getattr(found, name) for name in self._settings()})

    def predictor(self, field: RandomField, data: Observations, jitter: float = 0.0) -> Predictor:
        return self.predictor_from(field, data, jitter, None)

    def predictor_from(self, field: RandomField, data: Observations, jitter: float, details: Any) -> Predictor:
        return self.gaussian().predictor(*regression_of(field, data), jitter)

    def accuracy(self, predictor: Predictor, thorough: bool) -> dict[str, Any]:
        return {"approximation_error": self.gaussian().accuracy(predictor, thorough).get("approximation_error")}


def suits_indicators(field: RandomField, data: Observations) -> bool:
    """Say whether `IndicatorKriging` can fit `field` to these `data`."""
    is_plain = field.noise is None and data.groups is None and (data.y.nansum(0) == ~data.y[0].isnan()).all()
    return field.has_classes and bool(is_plain) and bool(_variances(field.kernel))


def _variances(kernel: Kernel) -> list[tuple[Kernel, str]]:
    """Return the trained parameters that together multiply `kernel`, or none if it has no such set."""
    structure = structure_of(kernel)
    if structure.variance:
        return [(kernel, structure.variance)] if is_free(kernel, structure.variance) else []
    parts = [_variances(part) for part in structure.parts]
    if structure.product:
        return next(filter(None, parts), [])
    return [each for part in parts for each in part] if all(parts) else []


def regression_of(
    field: RandomField, data: Observations, noise: Nugget | None = None
) -> tuple[RandomField, Observations]:
    """Return the Gaussian field and its values. They are on the scale of the logits, as the kernel is."""
    if not isinstance(likelihood := field.likelihood, Categorical):
        raise ValueError(_NEEDS)
    if noise is None:
        if not likelihood.gain:
            raise ValueError("IndicatorKriging needs a field that it has fitted. Fit it, or use VariationalVecchia().")
        noise = Nugget(likelihood.indicator_noise).to(data.x.device).requires_grad_(False)
    y = likelihood.gain * (data.y - data.y.nanmean(1, keepdim=True))
    return gaussian_twin(field, noise), replace(data, y=y, shape=replace(data.shape, by_class=False))


class _IndicatorTrainer(Trainer):
    """It follows the trainer of the regression, and then calibrates."""

    def __init__(self, field: RandomField, data: Observations, method: IndicatorKriging) -> None:
        super().__init__(field)
        data.bind(field)
        if not suits_indicators(field, data):
            raise ValueError(_NEEDS)
        self.data, self.method, likelihood = data, method, field.likelihood
        assert isinstance(likelihood, Categorical)
        likelihood.gain.fill_(likelihood.gain.item() or _FIRST_GAIN)
        least = _LEAST_NOISE * regression_of(field, data, Nugget())[1].y.square().nanmean().item()
        noise = Nugget(variance_constraint=GreaterThan(least, transform=torch.exp, inv_transform=torch.log))
        plain = method.without_automatic_points()  # Only prediction needs the points.
        self.regression = plain.gaussian().trainer(*regression_of(field, data, noise.to(data.x.device)))
        self._follow()

    def _follow(self) -> None:
        likelihood: Any = self.field.likelihood
        likelihood.indicator_noise.copy_(self.regression.field.noise_at(self.data.x[:1])[0].detach())
        self.status = replace(self.regression.status, notes=[])

    def step(self) -> None:
        self.regression.step()
        self._follow()
        if self.status.finished:
            with in_eval_mode(self.field), sharded(False):
                self._calibrate()

    @torch.no_grad()
    def _calibrate(self) -> None:
        data, likelihood, ranks = self.data, self.field.likelihood, site_ranks(self.data, self.method.seed)
        assert isinstance(likelihood, Categorical)
        held = torch.from_numpy((ranks >= 0) & (ranks <= min(_HELD_SHARE * ranks.max(), _MOST_HELD))).to(data.x.device)
        rest, kernel = (
            replace(data, y=data.y.masked_fill(held, torch.nan)),
            ParameterVector(self.field.kernel, raw=True),
        )
        first = (data.y.nansum(1) + 0.5).log() * likelihood.raw_intercepts.requires_grad

        def calibrated(method: IndicatorKriging) -> tuple[float, float, Tensor]:
            mean, spread = method.predictor(self.field, rest, self.status.jitter).moments(data.x[held], False)
            return _calibration(mean.T, spread[:, :, 0, 0].T.clamp_min(0), data.y[:, held].T, first)

        fitted, tried = kernel.get(), []
        for change in _CHANGES:
            with kernel.at(fitted):
                _change_lengthscales(self.field.kernel, data.observed_sites, *change)
                tried.append((calibrated(replace(self.method, inducing=0, exact_means=False))[0], kernel.get()))
        kernel.set(min(tried, key=lambda pair: pair[0])[1])
        _, factor, intercepts = calibrated(self.method)
        if likelihood.raw_intercepts.requires_grad:
            assign(likelihood.raw_intercepts, intercepts[:-1] - intercepts[-1])
        likelihood.gain *= factor
        likelihood.indicator_noise *= factor**2
        for part, name in _variances(self.field.kernel):
            set_positive(part, name, factor**2 * get_positive(part, name))


def _change_lengthscales(kernel: Kernel, x: Tensor, kept: float, stretch: float) -> None:
    """Multiply the trained lengthscales by `stretch`, with only a share `kept` of how the columns of `x` differ."""
    for part, seen in leaves(kernel, x):
        if isinstance(part, RadialKernel) and is_free(part, "lengthscale"):
            logs = part.lengthscale.flatten().log()
            if kept < 1 and len(logs) == seen.shape[1] and (spread := spread_along(part, seen)).any():
                own = (logs - spread.log())[spread > 0]
                excess = own - own.median()
                logs[spread > 0] += kept * excess.clamp(-_WIDEST, _WIDEST) - excess
            part.lengthscale = stretch * logs.exp()


@torch.enable_grad()
def _calibration(mean: Tensor, variance: Tensor, truth: Tensor, first: Tensor) -> tuple[float, float, Tensor]:
    """Return the least loss of the `truth`, with its factor on the latent values `(k, c)` and its intercepts `(c,)`.

    The intercepts are a multiple of the `first` ones, plus changes that have a weak prior.
    """
    log_factor, share, changes = (part.requires_grad_() for part in (mean.new_zeros(()), mean.new_ones(()), 0 * first))
    optimizer = torch.optim.LBFGS(
        [log_factor, share, changes], max_iter=20, tolerance_change=1e-5, line_search_fn="strong_wolfe"
    )

    def intercepts() -> Tensor:
        return share * first + changes * first.any()

    def loss() -> Tensor:
        optimizer.zero_grad()
        chance = softmax_expectations(log_factor.exp() * mean + intercepts(), (2 * log_factor).exp() * variance, 24)[1]
        prior = 2 * changes.square().sum() + (log_factor.square() + (share - 1).square()) / 2
        (value := (prior - (truth * chance.log()).sum()) / len(mean)).backward()
        return value

    optimizer.step(loss)
    return loss().item(), log_factor.exp().item(), intercepts().detach()
