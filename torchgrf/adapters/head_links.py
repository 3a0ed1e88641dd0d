"""How a head is trained, conditioned and calibrated if its likelihood is not Gaussian.

Its latent values are a linear function of the features plus a Gaussian field. So it contains the usual linear head, and
falls back on that where the field has nothing to add. In training, each value is scored by what the other rows of its
batch predict for it. They enter as Gaussian stand-ins, so that one inverse gives all those predictions.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchgrf.base.classes import Memberships
from torchgrf.base.parameters import is_unset, waits
from torchgrf.base.sharding import gathered
from torchgrf.data.exposures import LOG_LINKS
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import condition, fit
from torchgrf.kernels.evaluate import covariance_matrix
from torchgrf.methods.exact import Exact
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.likelihoods.choice import family_of
from torchgrf.model.likelihoods.family import Family
from torchgrf.model.likelihoods.mixed import MixedFamily
from torchgrf.model.noise import Nugget
from torchgrf.numerics.jitter import checked_cholesky
from torchgrf.numerics.quadrature import clustered_rule
from torchgrf.protocol.method import Method
from torchgrf.results.classes import ClassPrediction
from torchgrf.results.exporting import latent_of
from torchgrf.results.observed import ObservedPrediction, for_each
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import Prediction
from torchgrf.serving.exported import Adjustment, Exported
from torchgrf.serving.observing import Classifying, Observing

MOST_EXACT = 4000  # Values that are solved exactly in less time than it takes to choose an approximation.
_NOISE_POWERS = {"gaussian": 2, "student_t": 1}  # Of the unit of y, in the first parameter of these likelihoods
_NEWTON_STEPS, _LONGEST_STEP, _NODES = 2, 2.0, 25
_FIRST_STEPS, _FIRST_RATE = 40, 0.15
_LEAST_CURVATURE = 1e-4
_FIRST_GAIN, _SPEED = 4.0, 2.0  # The gain may have to grow twentyfold, at the small learning rate that suits a network.
_FACTORS, _FACTOR_SPREAD = 17, 0.5  # Those that calibration tries, and the prior's deviation for their logarithm


class Link(nn.Module, ABC):
    """What lies between a head's field and its targets. Each method takes the head's `field` and `units`."""

    first_variance = 1.0  # That the field and its noise start with

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.slopes = nn.Parameter(torch.zeros(features, outputs, dtype=torch.float64))
        self.intercepts = nn.Parameter(torch.zeros(outputs, dtype=torch.float64))

    def linear(self, z: Tensor) -> Tensor:
        """Return the linear part `(..., p)` of the latent values at the features `z` `(..., d)`."""
        return z @ self.slopes + self.intercepts

    def working_values(self, field: RandomField, data: Observations) -> Observations:
        """Return the values that the head's units are to suit."""
        return data

    def start(self, field: RandomField, units: Tensor, data: Observations) -> None:
        """Start the parameters that a Gaussian head would not have, from the first batch."""

    @abstractmethod
    def losses(self, field: RandomField, units: Tensor, data: Observations) -> Tensor:
        """Return the negative log probability `(n,)` of each point, given the other rows. It is 0 at a gap."""

    @abstractmethod
    def condition(
        self, field: RandomField, units: Tensor, data: Observations, method: Method | None, refit: bool
    ) -> Posterior:
        """Return the posterior to predict from. The `field` is a copy that it may change."""

    @abstractmethod
    def predict(self, posterior: Posterior, units: Tensor, z: Tensor, noise: bool, task: Any) -> Prediction:
        """Return the head's prediction. The last row of `units` `(3, p)` is the second times the calibrated factor."""

    @abstractmethod
    def calibration(self, posterior: Posterior, units: Tensor, data: Observations) -> Tensor:
        """Return the factor `(p,)` or `(1,)` that suits the held-out `data` best."""

    @abstractmethod
    def exported(self, posterior: Posterior, units: Tensor, noise: bool) -> Exported:
        """Return `predict` as a plain module."""

    @abstractmethod
    def possible_values(self, field: RandomField, rows: int) -> Tensor:
        """Return some targets for this many `rows`."""


class ClassLink(Link):
    """Many classes. The field regresses what the linear head misses of their indicators, and a `gain` scales that.

    All the classes then have the same noise, and so share one Cholesky factor.
    """

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__(features, outputs)
        self.raw_gain = nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.raw_spread = nn.Parameter(torch.zeros((), dtype=torch.float64))

    @property
    def gain(self) -> Tensor:
        """The logit that one unit of the field stands for."""
        return _FIRST_GAIN * (_SPEED * self.raw_gain).exp()

    @property
    def spread(self) -> Tensor:
        """The variance of a logit that one unit of the field's variance stands for."""
        return _FIRST_GAIN * self.raw_spread.exp()

    def _indicators(self, data: Observations) -> Tensor:
        y = data.y[0, :, None]
        return (y == torch.arange(len(self.intercepts), device=y.device)) + 0 * y

    def losses(self, field: RandomField, units: Tensor, data: Observations) -> Tensor:
        seen = ~data.y[0].isnan()
        z, truth = data.x[seen], self._indicators(data)[seen]
        linear, noise = self.linear(z), field.noise_at(z)
        misses = truth - linear.detach().softmax(1)
        inverse = _inverse(covariance_matrix(field.kernel, z) + noise.diag())
        variance = 1 / inverse.diagonal()[:, None]
        logits = linear + self.gain * (misses - variance * (inverse @ misses))
        logits = logits * (1 + torch.pi / 8 * self.spread * (variance - noise[:, None])).rsqrt()
        return data.y[0].nan_to_num(0.0).masked_scatter(seen, -(truth * logits.log_softmax(1)).sum(1))

    def condition(
        self, field: RandomField, units: Tensor, data: Observations, method: Method | None, refit: bool
    ) -> Posterior:
        z, truth = data.x.detach(), self._indicators(data)
        if refit:
            return fit(RandomField(field.kernel, likelihood="categorical").to(z.device), z, Memberships(truth), method)
        field.noise = Nugget(field.noise_at(z[:1]).detach()).to(z.device)  # A file cannot hold the head's own kind.
        method = method or (Exact() if data.count <= MOST_EXACT else None)
        return condition(field, z, (truth - self.linear(z).softmax(1)).T[..., None], method)

    def predict(self, posterior: Posterior, units: Tensor, z: Tensor, noise: bool, task: Any) -> Prediction:
        found = posterior.predict(z, joint=False)
        mean, variance, factor = found.mean, found.variance, units[2, 0] / units[1, 0]
        if not posterior.field.has_classes:
            mean, variance = (part[..., 0].movedim(0, -1) for part in (mean, variance))
            linear, gain = z @ self.slopes.detach() + self.intercepts.detach(), self.gain.detach()
            mean, variance = linear + gain * mean, self.spread.detach() * variance
        latent = Prediction(factor * mean, factor.square() * variance, _behind_counts=True)
        return ClassPrediction.of(latent, tuple(range(mean.shape[-1]))) if noise else latent

    def calibration(self, posterior: Posterior, units: Tensor, data: Observations) -> Tensor:
        latent, truth = self.predict(posterior, units, data.x, False, None), Memberships(self._indicators(data))

        def score(factor: Tensor) -> Tensor:
            scaled = Prediction(factor * latent.mean, factor.square() * latent.variance)
            return ClassPrediction.of(scaled, tuple(range(len(self.intercepts)))).log_prob(truth).nansum()[None]

        return _best_factor(score, data.x)

    def exported(self, posterior: Posterior, units: Tensor, noise: bool) -> Exported:
        latent, factor = latent_of(posterior, False), (units[2] / units[1]).expand_as(self.intercepts)
        latent.shape = replace(latent.shape, by_class=True)
        if isinstance(own := posterior.field.likelihood, Categorical):
            adjustment = Adjustment(factor, factor.square(), 0 * self.slopes, factor * own.intercepts)
        else:
            linear = factor * self.slopes, factor * self.intercepts
            adjustment = Adjustment(factor * self.gain, factor.square() * self.spread, *linear)
        return Exported(latent, adjustment, Classifying(len(factor), factor) if noise else None)

    def possible_values(self, field: RandomField, rows: int) -> Tensor:
        return torch.zeros(rows).to(self.intercepts)


class FamilyLink(Link):
    """One latent value for each output. The outputs' fields are independent, and share a kernel."""

    first_variance = 0.3

    def working_values(self, field: RandomField, data: Observations) -> Observations:
        family, seen = field.family(), ~data.y[0].isnan()
        if not seen.any():
            return data
        working = family.working_values(data.y[0, seen, None], *family.row_parameters(data.output[seen], None))
        return replace(data, y=data.y.masked_scatter(seen, working))

    def start(self, field: RandomField, units: Tensor, data: Observations) -> None:
        """Fit constant means and the likelihood. At the small learning rate that suits a network, that takes long."""
        seen = ~data.y[0].isnan()
        parts = gathered((data.y[0, seen].detach().cpu(), data.output[seen].cpu()))
        y, output = (torch.cat(each).to(units.device) for each in zip(*parts, strict=True))
        with torch.inference_mode(False), torch.no_grad():
            likelihood = copy.deepcopy(field.likelihood)
            assert likelihood is not None and field.likelihood is not None
            family, levels = (
                family_of(likelihood, field.output_order),
                torch.zeros_like(self.intercepts, requires_grad=True),
            )
            y, center = _in_own_units(family, units.clone(), y.clone(), output := output.clone())[:2]
            family.start_from_values(y, output)
            family.start(torch.ones_like(levels))
            trained = [parameter for parameter in likelihood.parameters() if parameter.requires_grad]
            firsts, optimizer = (
                [p.clone() for p in (levels, *trained)],
                torch.optim.Adam([levels, *trained], _FIRST_RATE),
            )
            for _ in range(_FIRST_STEPS):
                with torch.enable_grad():
                    found = family.log_density(
                        y[:, None], (center + levels[output])[:, None], *family.row_parameters(output, None)
                    )
                    prior = sum(
                        (now - first).square().sum() for now, first in zip((levels, *trained), firsts, strict=True)
                    )
                    optimizer.zero_grad()
                    (prior / 2 - found.sum()).backward()
                optimizer.step()
            self.intercepts.add_(levels)
            field.likelihood.load_state_dict(likelihood.state_dict())

    def losses(self, field: RandomField, units: Tensor, data: Observations) -> Tensor:
        family, z, output, seen = field.family(), data.sites, data.output, ~data.y[0].isnan()
        y, center, scale = _in_own_units(family, units, data.y[0], output)
        y, own = y[seen, None], family.row_parameters(output[seen], None)
        linear = self.linear(z)
        linear = (linear.gather(1, output[:, None]) if data.shape.long else linear).flatten() + center
        mean, variance, stand_in, curvature = _left_out(family, y, own, seen, linear, _matrices(field, data))
        stddev = variance.sqrt()
        width = curvature.rsqrt().minimum(stddev).detach()
        nodes, log_weights = clustered_rule(
            mean, stddev, stand_in.clamp(mean - 4 * stddev, mean + 4 * stddev).detach(), width, _NODES
        )
        found = scale[seen].log() - (family.log_density(y, nodes, *own) + log_weights).logsumexp(1)
        return data.y[0].nan_to_num(0.0).masked_scatter(seen, found) * seen

    def _offset(self, family: Family, units: Tensor, z: Tensor, output: Tensor | None) -> Tensor:
        """Return the linear part in the units of y, for all outputs or for the `output` of each row."""
        found = units[0] + _scales(family, units) * (z @ self.slopes.detach() + self.intercepts.detach())
        return found if output is None else found.gather(-1, output[..., None])[..., 0]

    def condition(
        self, field: RandomField, units: Tensor, data: Observations, method: Method | None, refit: bool
    ) -> Posterior:
        family, given = field.family(), data.snapshot().as_given()
        _to_units_of_y(field, _scales(family, units))
        offset = self._offset(family, units, given["x"], data.output if data.shape.long else None)
        if refit:
            field.mean = RandomField(copy.deepcopy(field.kernel)).mean.to(offset.device)
        return (fit if refit else condition)(field, method=method, offset=offset, **given)

    def predict(self, posterior: Posterior, units: Tensor, z: Tensor, noise: bool, task: Any) -> Prediction:
        family, output = posterior.field.family(), None if task is None else task.numbers
        offset = self._offset(family, units, z, output)
        found = posterior.predict(z, noise, joint=False, task=task, offset=offset)
        output = torch.arange(units.shape[1], device=z.device) if output is None else output
        return _calibrated(found, family, output.expand_as(found.mean), units[2] / units[1])

    def calibration(self, posterior: Posterior, units: Tensor, data: Observations) -> Tensor:
        given, seen = data.as_given(), ~data.y[0].isnan()
        found = self.predict(posterior, units, given["x"], True, given.get("task"))
        found, y, output = found._picked(lambda values: values.flatten()[seen]), data.y[0, seen], data.output[seen]

        def score(factor: Tensor) -> Tensor:
            scaled = _calibrated(found, posterior.field.family(), output, factor.expand(data.outputs))
            return y.new_zeros(data.outputs).index_add(0, output, scaled.log_prob(y))

        return _best_factor(score, y)

    def exported(self, posterior: Posterior, units: Tensor, noise: bool) -> Exported:
        family, output = posterior._ready()[0].family(), torch.arange(units.shape[1], device=units.device)
        factor, scales = units[2] / units[1], _scales(family, units)
        gain = _tempered(family, output, factor)
        linear = gain * scales * self.slopes, gain * (units[0] + scales * self.intercepts)
        own = _widened(family, output[:, None], factor[:, None], family.row_parameters(output, None))
        observing = Observing(family, own, units) if noise else None
        adjustment = Adjustment(gain, factor.square(), *linear, _lowered(family, output, factor))
        return Exported(latent_of(posterior, noise), adjustment, observing)

    def possible_values(self, field: RandomField, rows: int) -> Tensor:
        values = torch.ones(rows, field.outputs).to(self.intercepts)
        for number in range(field.outputs):
            try:
                field.family().of_output(number).read(values[None, :, number, None], values[0, 0])
            except ValueError:  # It is for shares.
                values[:, number] = 0.5
        return values


class _Inverse(torch.autograd.Function):
    """Its backward pass is two matrix products, which take a fraction of the time of the Cholesky factor's."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        ctx.save_for_backward(inverse := torch.cholesky_inverse(checked_cholesky(matrices, 0.0)))
        return inverse

    @staticmethod
    def backward(ctx: Any, by_inverse: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        return -inverse @ by_inverse @ inverse


_inverse = _Inverse.apply


def _in_own_units(family: Family, units: Tensor, y: Tensor, output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `y` `(k,)` as it is trained on, the latent value that is then typical, and what `y` was divided by."""
    is_real, center, scale = family.marks(output, *_NOISE_POWERS), units[0, output], _scales(family, units)[output]
    return (y - center * is_real) / scale, center * ~is_real, scale


def _scales(family: Family, units: Tensor) -> Tensor:
    """Return the unit `(p,)` of each output's latent value. Only real numbers lend it theirs."""
    return units[1].where(family.marks(torch.arange(units.shape[1], device=units.device), *_NOISE_POWERS), 1.0)


@torch.no_grad()
def _to_units_of_y(field: RandomField, scales: Tensor) -> None:
    family = field.family()
    if not is_unset(field.kernel.raw_variance):
        field.kernel.variance = field.kernel.variance * scales.square()
    pairs = zip(family.parts, scales, strict=True) if isinstance(family, MixedFamily) else [(family, scales)]
    for part, scale in pairs:
        if isinstance(part, BuiltIn) and part.name in _NOISE_POWERS and not waits(part, part.parameter_names[0]):
            name = part.parameter_names[0]
            setattr(part, name, getattr(part, name) * scale ** _NOISE_POWERS[part.name])


def _matrices(field: RandomField, data: Observations) -> Tensor:
    """Return the covariances `(b, n, n)` of the rows: those of each output, or in long format of the rows' own."""
    if field.outputs == 1 or data.shape.long:
        return covariance_matrix(field.point_kernel, data.x)[None]
    return field.kernel.variance[:, None, None] * covariance_matrix(field.kernel.base_kernel, data.sites)


def _left_out(
    family: Family, y: Tensor, own: tuple[Tensor, ...], seen: Tensor, linear: Tensor, matrices: Tensor
) -> tuple[Tensor, ...]:
    """Return the latent mean and variance of each value given the others, and its stand-in with that one's precision.

    All are columns `(k, 1)`, as `y` and `own` are, for the k points that are `seen` `(n b,)`. The `linear` means are
    those of all points. A few steps of Newton's method find the stand-ins, which get no gradient.
    """
    count, identity = len(matrices), torch.eye(matrices.shape[1]).to(matrices)

    def by_matrix(values: Tensor) -> Tensor:
        return values.reshape(-1, count).T

    def by_point(values: Tensor) -> Tensor:
        return values.T.flatten()[seen, None]

    def whole(root: Tensor) -> Tensor:
        return torch.addcmul(identity, root[:, :, None] * root[:, None], matrices)

    with torch.no_grad():
        latent = linear[seen, None]
        for step in range(_NEWTON_STEPS + 1):
            _, slope, curvature = family.expectations(y, latent, torch.full_like(y, 0.01), *own)
            curvature = curvature.clamp_min(_LEAST_CURVATURE)
            stand_in = latent + slope / curvature
            root, values = (
                by_matrix(linear.new_zeros(len(seen)).masked_scatter(seen, part))
                for part in (curvature.sqrt(), stand_in)
            )
            if step < _NEWTON_STEPS:
                pull = (
                    root
                    * torch.cholesky_solve(
                        (root * (values - by_matrix(linear)))[..., None], checked_cholesky(whole(root), 0.0)
                    )[..., 0]
                )
                found = linear[seen, None] + by_point((matrices @ pull[..., None])[..., 0])
                latent = latent + (found - latent).clamp(-_LONGEST_STEP, _LONGEST_STEP)
    inverse = _inverse(whole(root))
    pull, diagonal = (
        by_point((inverse @ (root * (values - by_matrix(linear)))[..., None])[..., 0]),
        by_point(inverse.diagonal(dim1=1, dim2=2)),
    )
    variance = ((1 / diagonal - 1) / curvature).clamp_min(1e-10)
    return stand_in - pull / (diagonal * curvature.sqrt()), variance, stand_in, curvature


def _calibrated(found: Prediction, family: Family, output: Tensor, factors: Tensor) -> Prediction:
    """Return what was `found` for entries of this `output`, with each output's spread or logits times its factor."""
    if (factors == 1).all():
        return found
    factor, latent = factors[output], found.latent if isinstance(found, ObservedPrediction) else found
    mean = latent.mean * _tempered(family, output, factor) + latent.variance * _lowered(family, output, factor)
    between = None if not latent._has_outputs() else (latent.variance * factor.square()).diag_embed()
    latent = Prediction(
        mean, latent.variance * factor.square(), between, latent.output_names, _behind_counts=latent._behind_counts
    )
    if not isinstance(found, ObservedPrediction):
        return latent
    own = _widened(family, output, factor, found._own)
    mean, variance = for_each(found._family.moments, latent.mean, latent.variance, *own)
    return replace(found, mean=mean, variance=variance, latent=latent, _own=own)


def _tempered(family: Family, output: Tensor, factor: Tensor) -> Tensor:
    """Return what a calibrated `factor` multiplies the latent mean of each `output` by. It leaves all but logits."""
    return factor.where(family.marks(output, "bernoulli", "BernoulliLikelihood"), 1.0)


def _lowered(family: Family, output: Tensor, factor: Tensor) -> Tensor:
    """Return the multiple of the latent variance that, added to a logarithm's mean, keeps the expected value."""
    return (1 - factor.square()) / 2 * family.marks(output, *LOG_LINKS)


def _widened(family: Family, output: Tensor, factor: Tensor, own: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Return the `own` parameters of each `output`, with the noise of real numbers times a calibrated `factor`."""
    found, place = list(own), int(isinstance(family, MixedFamily))
    for name, power in _NOISE_POWERS.items():
        if (marks := family.marks(output, name)).any():
            found[place] = found[place] * factor.where(marks, 1.0) ** power
    return tuple(found)


def _best_factor(score: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return the factors `(p,)` at which the log-likelihoods `(p,)` that `score` gives for one are highest."""
    logs = torch.linspace(-2, 2, _FACTORS).to(like)
    totals = torch.stack([score(log.exp()) - (log / _FACTOR_SPREAD).square() / 2 for log in logs])
    best = totals.argmax(0, keepdim=True).clamp(1, _FACTORS - 2)
    before, at, after = (totals.gather(0, best + side)[0] for side in (-1, 0, 1))
    beyond = ((after - before) / (2 * (2 * at - before - after)).clamp_min(1e-100)).nan_to_num(0.0).clamp(-1, 1)
    return (logs[best[0]] + beyond * (logs[1] - logs[0])).exp()
