"""Starting values, from a rough Gaussian fit to the working values."""

import copy
import math
import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from torchgrf.base.errors import GRFWarning
from torchgrf.base.parameters import HasMagnitude
from torchgrf.data.observations import Observations
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.methods.variational.bound import split_vector
from torchgrf.methods.variational.values import Values, VariationalSettings
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.foreign import LogProbFamily
from torchgrf.model.noise import Nugget
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.trainers.full_batch import FullBatchTrainer
from torchgrf.trainers.information import DenseInformation
from torchgrf.trainers.optimizer import Evaluation, Optimizer
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.periods import start_periods
from torchgrf.trainers.starting import start_groups

_ITERATIONS, _TOLERANCE = 10, 1e-4
_JUDGED = 2000  # Values
_NEWTON_STEPS = 6
_WILD = 10.0  # A step up to this long is never cut.
_MOST_SPREAD = 3.0  # The largest standard deviation, in units, that a field behind sparse values starts with.
_NUGGET_SHARE = 0.2  # Of the working values' noise, that a nugget on the latent scale starts with.
_LEAST_NOISE_SHARE = 0.1  # Of the same, that is left when the groups have taken theirs.


class _Rough(FullBatchTrainer):
    def _explains_little(self) -> bool:
        return False  # Classes are mostly noise, so a second start would always be tried.


def start(field: RandomField, values: Values, settings: VariationalSettings) -> None:
    """Give a value to each parameter of `field` that is unset. The linear mean is set in any case."""
    is_new = any(p.requires_grad and p.numel() and not p.any() for p in field.kernel.parameters())
    start_periods(field, values.gaussian(values.working, None))  # The rough fit would keep its warning back.
    with torch.no_grad():
        values.family.start_from_values(values.y, values.output)
    if not (alike := _mostly_alike(values)).any():
        trainer = _rough_fit(field, values.gaussian(values.working, None), settings, is_new)
    else:
        level, steps = _linearized(values)
        level, steps = level.where(alike, values.working), steps * alike
        kernel = ParameterVector(field.kernel, raw=True)
        blank = kernel.get()
        trainer = _rough_fit(field, values.gaussian(level + steps, None), settings, is_new)
        # Newton's step overshoots at rare values.
        if is_new and (excess := _spread(field, values, alike) / _MOST_SPREAD) > 1:
            kernel.set(blank)
            trainer = _rough_fit(field, values.gaussian(level + steps / excess, None), settings, is_new)
    twin = trainer.field
    with torch.no_grad():
        assert twin.nugget is not None
        total = trainer.totals.nan_to_num(trainer.totals.nanmean().item())
        noise = twin.nugget.variance.maximum(1e-6 * total + 1e-200)
        start_groups(field, replace(trainer.data, groups=values.data.groups))
        if field.group_variance is not None:  # The twin has taken the groups for noise.
            noise = (noise - field.group_variance.sum(-1).mean()).maximum(_LEAST_NOISE_SHARE * noise)
        values.family.start(noise)
        if isinstance(field.noise, HasMagnitude):
            field.noise.start(noise if field.likelihood is None else _NUGGET_SHARE * noise)
    kinds = [type(values.family.of_output(number)) for number in values.output[~values.discrete].unique().tolist()]
    if is_new and LogProbFamily in kinds:
        _start_own_likelihood(field, values, noise.expand(field.outputs)[values.output])


def _rough_fit(field: RandomField, data: Observations, settings: VariationalSettings, train: bool) -> _Rough:
    """Start the kernel and the mean of `field` on Gaussian `data`, and if asked to, `train` them for a few steps."""
    twin, data = gaussian_twin(field, Nugget().to(data.x.device)), replace(data, groups=None)
    loss = partial(VecchiaObjective, settings, twin, **data.design())
    with warnings.catch_warnings(action="ignore", category=GRFWarning):  # They would be about the twin.
        trainer = _Rough(twin, data, loss, _ITERATIONS, _TOLERANCE)
        if train:
            trainer.run()
    return trainer


@torch.no_grad()
def _spread(field: RandomField, values: Values, marks: Tensor) -> float:
    """Return the field's largest standard deviation at a sample of the `values` with these `marks`, in their units."""
    rows = marks.nonzero()[:: int(marks.sum()) // _JUDGED + 1, 0]
    return float((marginal_variance(field.point_kernel, values.x[rows]).sqrt() / values.unit[rows]).max())


@torch.enable_grad()
def _start_own_likelihood(field: RandomField, values: Values, noise: Tensor) -> None:
    """Fit the parameters of a user's likelihood to latent values that miss the working ones by this `noise` `(k,)`.

    From a scale that is far too small, the field would instead learn to pass through every value.
    """
    vector = split_vector(field, ParameterVector(field))[1]
    rows = slice(None, None, len(noise) // _JUDGED + 1)

    def objective() -> Evaluation:
        return Evaluation(-values.expected(values.working + values.offset, noise, rows).mean().nan_to_num(math.inf))

    identity = DenseInformation.of(vector, lambda: torch.eye(len(vector), dtype=torch.float64, device="cpu"))
    Optimizer(vector, objective, identity, 1e-3).run(3 * _ITERATIONS)


def _mostly_alike(values: Values) -> Tensor:
    """Mark the classes and the sparse counts, whose working values vary far less than the latent field does."""
    marks = torch.zeros_like(values.discrete)
    families = [values.family.of_output(number) for number in range(values.data.outputs)]
    kinds = values.output.new_tensor([families.index(family) for family in families])[values.output]
    for kind in kinds[values.discrete].unique().tolist():
        y = values.y[own := values.discrete & (kinds == kind)]
        marks |= own & (len(y) <= 2 * y.unique(return_counts=True)[1].max())
    return marks


@torch.no_grad()
def _linearized(values: Values) -> tuple[Tensor, Tensor]:
    """Return the best constant for each value's output `(k,)`, and the steps `(k,)` that Newton would regress on."""
    level = values.by_output(values.working)
    for _ in range(_NEWTON_STEPS):
        slope, curvature = values.derivatives(level + values.offset, torch.full_like(level, 0.1))
        steps = slope / values.by_output(curvature.abs()).clamp_min(1e-3)
        level = level + values.by_output(steps).clamp(-1, 1)
    most = steps.abs().kthvalue(math.ceil(0.99 * len(steps))).values.clamp_min(_WILD)
    return level, steps.clamp(-most, most)


def gaussian_twin(field: RandomField, noise: nn.Module | None) -> RandomField:
    """Return a field with this `noise`, no likelihood and no groups, which shares all else with `field`."""
    twin = copy.copy(field)
    twin.__dict__.update(_modules={"kernel": field.kernel, "mean": field.mean, "noise": noise}, likelihood=None)
    twin.__dict__.update(_parameters=field._parameters | {"raw_group_variance": None})
    twin.__dict__.pop("noise", None)
    return twin
