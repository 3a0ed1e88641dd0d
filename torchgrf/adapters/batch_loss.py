"""How a head is trained: the loss of one batch, and the units of its targets."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgrf.base.arrays import as_tensor
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import mark_as_set, try_setting
from torchgrf.base.sharding import gathered
from torchgrf.base.tasks import Tasks, listing
from torchgrf.data.observations import Observations
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.separable import separable_parts
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.numerics.jitter import with_jitter
from torchgrf.protocol.layout import TermGroup, negative_log_likelihood
from torchgrf.solvers.cross import dense_covariance
from torchgrf.solvers.dense import DenseLayout
from torchgrf.solvers.kronecker import deviance_with_gaps
from torchgrf.trainers.starting import start_lengthscales, start_variances

_MOST_DENSE = 2048  # The side of the largest matrix that a step factorises.
_MOST_GAPS = 0.35  # The share of the values. With more, one matrix of those that are there is quicker.
_NEIGHBORS = 60  # For larger batches
_NOISE_SHARE = 0.5  # At the start. With less, a network spreads its features until the kernel is itself white noise.
_NOISE_SPEED = 8.0  # The noise may have to fall a thousandfold, at the small learning rate that suits a network.
_NOISE_FLOOR = 1e-3  # Of the variance of y. Targets with ties would drive the noise to zero, and ruin the training.
_LEAST_SPREAD = 0.05  # Of all features together. With PyTorch's own initial weights they have more.
_STILL_TINY = 10  # Times less than that.
_ENOUGH = 8  # Different values, from which an output has units of its own rather than those of all together.
_MOST_BATCHES = 500  # That are searched for them.


def quick_nugget() -> Nugget:
    """Return a nugget whose logarithm moves several times as fast as its raw parameter, above a floor."""
    return Nugget(variance_constraint=GreaterThan(_NOISE_FLOOR, transform=_steep_exp, inv_transform=_flat_log))


def _steep_exp(raw: Tensor) -> Tensor:
    return torch.exp(_NOISE_SPEED * raw)


def _flat_log(value: Tensor) -> Tensor:
    return value.log() / _NOISE_SPEED


def weights_of(field: RandomField, y: Tensor, tasks: Tasks | None, of_rows: Any, of_tasks: Any) -> Tensor | None:
    """Return how much each of the targets `y` counts, in their shape, or `None` if no weights are given."""
    if of_rows is None and of_tasks is None:
        return None
    if field.outputs == 1 and of_tasks is not None and len(of_tasks) > 1:
        raise ValueError("task_weights is for several outputs. To weigh classes, pass weights=class_weights[y].")
    if isinstance(of_tasks, Mapping):
        labels = field.output_order or range(field.outputs)
        if unknown := [label for label in of_tasks if label not in labels]:
            raise ValueError(f"task_weights has the key {listing(unknown)}, but the tasks are {listing(labels)}.")
        of_tasks = [of_tasks.get(label, 1.0) for label in labels]
    by_row, by_task = _weights("weights", of_rows, len(y), y), _weights("task_weights", of_tasks, field.outputs, y)
    return (by_row[:, None] * by_task if tasks is None else by_row * by_task[tasks.numbers]).reshape(y.shape)


def _weights(name: str, value: Any, count: int, like: Tensor) -> Tensor:
    weights = like.new_ones(count) if value is None else as_tensor(name, value, like.device).flatten()
    if len(weights) != count or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"{name} must be {count} finite numbers, none of them negative; got {len(weights)} numbers.")
    return weights


def batch_loss(field: RandomField, data: Observations, shares: Tensor | None = None) -> Tensor:
    """Return the negative log-likelihood of `data` per value. Only for a very large batch is it not exact.

    It is a mean over each value's density given the earlier ones, in which they may have unequal `shares` `(n,)`.
    """
    count = data.count
    is_wide = not data.shape.long and data.outputs > 1 and len(data.sites) <= _MOST_DENSE
    has_few_gaps = len(data.x) - count <= min(_MOST_GAPS * len(data.x), _MOST_DENSE)
    if shares is None and is_wide and has_few_gaps and (parts := separable_parts(field.kernel)):
        spatial, noise = dense_covariance(parts[0], data.sites), field.noise_at(data.x)
        residuals = (data.y - field.mean_at(data.x, None)).T

        def attempt(jitter: float) -> Tensor:
            extra = jitter * marginal_variance(field.point_kernel, data.x).mean() if jitter else 0.0
            return deviance_with_gaps(spatial, parts[1], noise + extra, residuals)

        deviance = with_jitter(attempt)[0] + count * math.log(2 * math.pi)
        return negative_log_likelihood(field, [], [deviance]) / count
    if shares is None and count > _MOST_DENSE:
        design = data.design()
        loss = Vecchia(_NEIGHBORS).loss(field, **{**design, "x": design["x"].detach()})
        return loss(data.shape.restore(data.y), x=design["x"]) / count
    pattern = data.patterns()[0]
    group = TermGroup.of(DenseLayout(pattern.rows), pattern)
    if shares is None:
        deviance, _ = with_jitter(lambda jitter: group.deviance_alone(field, jitter))
        return negative_log_likelihood(field, [group], [deviance]) / count
    errors, variance = with_jitter(lambda extra: group.factor(field, extra))[0].evaluate(group.data.residuals(field))
    terms = errors[:, 0].square() / variance + (2 * torch.pi * variance).log()
    return shares[pattern.rows] @ terms / 2 - field.log_prior() / count


def start_from_batch(field: RandomField, z: Tensor, variance: float) -> list[Kernel]:
    """Start the unset parameters of `field` for values with this `variance` at the features `z` `(n, d)` of all ranks.

    Features that are being trained may start tiny, and outgrow a lengthscale that suits them in a single step. They
    are taken to have the least spread of an ordinary network's. The kernels that were started so are returned.
    """
    is_trained, z = any(gathered(z.requires_grad)), _of_all_ranks(z)
    stretch = _stretch(z) if is_trained else 1.0
    with torch.no_grad(), in_eval_mode(field):
        started = start_lengthscales(field.kernel, stretch * z)
        start_variances(field, z, z.new_full((field.outputs,), variance), _NOISE_SHARE)
    mark_as_set(field)
    return started if stretch > 1 else []


@torch.no_grad()
def shorten_if_still_tiny(started: list[Kernel], z: Tensor) -> None:
    """Bring the lengthscales that `start_from_batch` stretched down to features `z` `(n, d)` that have not grown."""
    if (stretch := _stretch(_of_all_ranks(z))) > _STILL_TINY:
        for kernel in started:
            try_setting(kernel, "lengthscale", kernel.lengthscale / stretch)


def _of_all_ranks(z: Tensor) -> Tensor:
    return torch.cat(gathered(z.detach().cpu())).to(z.device)


def _stretch(z: Tensor) -> float:
    spread = z.std(0).norm().item() if len(z) > 1 else 0.0
    return _LEAST_SPREAD / spread if 0 < spread < _LEAST_SPREAD else 1.0


class Constants:
    """The buffers that are settings. Weight averaging truncates `active_dims`, and turns an infinite bound to NaN."""

    def __init__(self) -> None:
        self.columns: dict[str, tuple[Tensor, list[int]]] = {}  # By name, each buffer and what it should hold

    def restore(self, field: RandomField) -> None:
        """Undo any averaging of those of `field`. A buffer that is new, or has been replaced, is taken as it is."""
        for name, buffer in field.named_buffers():
            if name.endswith("upper_bound"):
                buffer.data.masked_fill_(buffer.isnan(), torch.inf)
            elif name in self.columns and self.columns[name][0] is buffer:
                buffer.data.copy_(buffer.new_tensor(self.columns[name][1]))
            elif name.endswith("active_dims") and not buffer.is_meta:
                self.columns[name] = buffer, buffer.tolist()

    def load(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        """Take the values that the field is about to load from under this `prefix`."""
        for name, (buffer, _) in self.columns.items():
            if (saved := state_dict.get(prefix + name)) is not None and saved.shape == buffer.shape:
                self.columns[name] = buffer, saved.tolist()


class TargetUnits(nn.Module):
    """Each output's `center` and `scale` `(p,)`. They are settled once, when it has shown enough values."""

    center: Tensor
    scale: Tensor
    settled: Tensor  # 0 or 1. No buffer is a boolean, which weight averaging would refuse.
    batches: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        for name, value in (("center", 0.0), ("scale", 1.0), ("settled", 0.0)):
            self.register_buffer(name, torch.full((outputs,), value, dtype=torch.float64))
        self.register_buffer("batches", torch.zeros((), dtype=torch.float64))
        self._seen: dict[int, Tensor] = {}  # The different values so far of each output that is not settled

    def is_open(self) -> bool:
        """Say whether another batch could change anything."""
        return bool(self.batches < _MOST_BATCHES and not self.settled.all())

    @torch.no_grad()
    def learn(self, data: Observations) -> None:
        """Take in a batch. Ranks that share the work pool theirs, and so end alike."""
        parts = gathered((data.y[0].detach().cpu(), data.output.cpu()))
        values, output = (torch.cat(each) for each in zip(*parts, strict=True))
        values, output = values[~values.isnan()], output[~values.isnan()]
        if not len(values):
            return
        if not self.batches:
            self.center.fill_(values.mean().item())
            self.scale.fill_(values.std(correction=0).item() or values[0].abs().item() or 1.0)
        self.batches += 1
        for number in output[~self.settled.bool().cpu()[output]].unique().tolist():
            own = torch.cat([self._seen.pop(number, values[:0]), values[output == number]])
            if len(different := own.unique()) >= _ENOUGH or (len(different) > 1 and len(own) >= 3 * _ENOUGH):
                self.center[number], self.scale[number], self.settled[number] = own.mean().item(), own.std().item(), 1.0
            else:
                self._seen[number] = different

    def stacked(self) -> Tensor:
        """Return the `center`, the `scale`, and the `scale` again, which calibration may change, as `(3, p)`."""
        return torch.stack([self.center, self.scale, self.scale])

    def standardized(self, y: Tensor, output: Tensor | slice) -> Tensor:
        """Return `y` in standard units, given the `output` of each of its entries or columns."""
        return (y - self.center[output]) / self.scale[output]
