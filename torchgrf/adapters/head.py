"""A Gaussian process as the last layer of any network."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgrf.adapters.batch_loss import batch_loss, quick_nugget, start_from_batch
from torchgrf.base.arrays import as_tensor, name_rows
from torchgrf.base.devices import device_only
from torchgrf.base.errors import check_count, warn
from torchgrf.base.sharding import sharded
from torchgrf.base.tasks import Tasks, read_tasks
from torchgrf.base.unset import mark_as_set
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import condition, fit
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.separable import for_outputs
from torchgrf.kernels.stacked import stack
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.protocol.method import Method
from torchgrf.results.batches import Batches, is_batched
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import LazyPrediction, Prediction, read_truth
from torchgrf.storage.embedded import model_from_tensor, model_to_tensor

_POOLED_VALUES = 20  # The calibration of all outputs together counts for each as this many values of its own.


class GPHead(nn.Module):
    """A last layer that predicts with uncertainty. Train with `loss`, call `condition`, and then call the head.

    It computes in float64 whatever the backbone's precision, and never changes the backbone. Its parameters start from
    the first training batch, so y needs no scaling.

    Args:
        features: The width of the features z. From 4 to 16 works best.
        outputs: The number p of outputs or tasks.
        kernel: A kernel on the features; if `None`, `Matern(1.5)`. One with a single output is shared by all outputs,
            with a covariance between them.
        rank: That of this covariance, as in `Separable`. If `None`, it is full for up to ten outputs, and 5 beyond.
        tasks: The label of each output, if `task` is to hold labels rather than numbers from 0 to p - 1.

    Attributes:
        field: The `RandomField` with the kernel and the noise. The head keeps the mean itself.
    """

    center: Tensor
    scale: Tensor
    started: Tensor
    widening: Tensor
    recorder: Callable[["GPHead", Any, Any, Any], None] | None = None  # If set, `loss` only hands it its arguments.

    def __init__(
        self,
        features: int,
        outputs: int = 1,
        *,
        kernel: Kernel | None = None,
        rank: int | None = None,
        tasks: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        check_count("features", features, 1)
        check_count("outputs", outputs, 1)
        self.features = features
        self.outputs = outputs
        kernel = Matern(1.5, dims=features) if kernel is None else kernel
        self.field = RandomField(for_outputs(kernel, features, outputs, rank), "zero", quick_nugget(outputs))
        if tasks is not None:
            self.field.tasks = _read_labels(tasks, outputs)
        self.field.bind(torch.linspace(0, 1, 3, dtype=torch.float64)[:, None].repeat(1, features), None)
        # The mean is center + scale * level, so that one learning rate suits it in any units.
        self.level = nn.Parameter(torch.zeros(outputs, dtype=torch.float64))
        self.register_buffer("center", torch.zeros(outputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(outputs, dtype=torch.float64))
        self.register_buffer("started", torch.tensor(False))
        self.register_buffer("widening", torch.ones(outputs, dtype=torch.float64))  # Of the variances, by `calibrate`
        self._given: _Conditioned | None = None

    def loss(self, z: Tensor, y: Any, *, task: Any = None) -> Tensor:
        """Return the batch's negative log marginal likelihood per observed value, a scalar to minimise.

        Args:
            z: Features `(n, features)`, in any floating dtype. Gradients flow back to them.
            y: Targets `(n,)` or `(n, p)`, with NaN where missing. With `task` they are `(n,)`.
            task: Each row's output `(n,)`.
        """
        # With this, every parameter gets a gradient from every batch, which DistributedDataParallel waits for.
        zero = 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()
        if self.recorder is not None:
            self.recorder(self, z, y, task)
            return zero
        z, y, tasks = self._read(z, y, task)
        if y.isnan().all():
            return zero + 0 * z.sum()
        data = Observations.read(z, y, field=self.field, task=tasks)
        head = self
        if not self.started:
            # Without gradients these are likely to be held-out data, from which the parameters must not start.
            head = self if torch.is_grad_enabled() else self._twin()
            with sharded(head is self):
                head._start(data)
        return zero + batch_loss(head.field, data, head._mean())

    def condition(
        self, z: Tensor, y: Any, method: Method | None = None, *, task: Any = None, refit: bool | None = None
    ) -> Self:
        """Take the features `z` `(n, features)` and targets of all training rows to predict from. Returns the head.

        Call it again whenever the backbone or the head has been trained further. It undoes `calibrate`.

        Args:
            y, task: As for `loss`.
            method: What to predict with; if `None`, it is chosen as in `fit`.
            refit: Whether to fit a copy of the kernel, noise and mean to these rows first. If `None`, that is done only
                if `loss` has never trained the head, as on a frozen backbone.
        """
        with torch.inference_mode(False), sharded(False):
            z, y, tasks = self._read(z, y, task)
            refit = not self.started if refit is None else refit
            head = self._twin()
            if not (refit or head.started):
                head._start(Observations.read(z, y, field=head.field, task=tasks))
            field = RandomField(head.field.kernel).to(z.device)  # With a plain nugget and mean, which a file can hold.
            field.tasks = self.field.tasks
            if head.started:
                field.noise = Nugget(head.field.noise_at(stack(z[:1], self.outputs)).detach()).to(z.device)
                field.mean.constant = head._mean()
            with torch.set_grad_enabled(refit):
                posterior = (fit if refit else condition)(field, z, y, method, task=tasks)
            self._given = _Conditioned(posterior, self._flat_parameters())
            self.widening.fill_(1.0)
        return self

    @torch.no_grad()
    def calibrate(self, z: Tensor, y: Any, *, task: Any = None) -> Self:
        """Scale each output's variances to suit the errors on held-out rows, given as for `loss`. Returns the head.

        A network that has fitted its training rows closely makes the head overconfident, and this mends it.
        """
        z, y, tasks = self._read(z, y, task)
        found = self.posterior.predict(z, noise=True, joint=False, task=tasks)
        squares = ((read_truth(found, y) - found.mean).square() / found.variance).reshape(len(z), -1)
        if tasks is not None:
            sums, counts = (
                squares.new_zeros(self.outputs).index_add(0, tasks.numbers, part[:, 0])
                for part in (squares.nan_to_num(0.0), (~squares.isnan()).double())
            )
        else:
            sums, counts = squares.nansum(0), (~squares.isnan()).sum(0)
        if not 0 < (pooled := sums.sum() / counts.sum()) < torch.inf:
            raise ValueError("calibrate needs finite values of y that the head does not predict exactly.")
        self.widening.copy_((sums + _POOLED_VALUES * pooled) / (counts + _POOLED_VALUES))
        return self

    def forward(self, z: Tensor, noise: bool = True, *, task: Any = None) -> Prediction:
        """Predict at `z` `(..., k, features)`. Each row's result is independent of the other rows, and in float64.

        Args:
            noise: Whether to predict new observations, rather than the noise-free function.
            task: One output, or one for each row `(k,)`. The results are then `(..., k)` rather than `(..., k, p)`.
        """
        posterior = self.posterior
        if not self.is_current():
            warn("The head has been trained since it was conditioned. Call head.condition with the present features.")
        z = self._features(z, batches=True)
        found = posterior.predict(z, noise, joint=False, task=task)
        if task is not None and self.outputs > 1:
            tasks = self._tasks(Batches.read(z, None, None, task).task if is_batched(z) else task, found.mean.flatten())
            assert tasks is not None
            return Prediction(found.mean, found.variance * self.widening[tasks.numbers].reshape(found.mean.shape))
        widening = self.widening.clone()
        if self.outputs == 1:
            return Prediction(found.mean, found.variance * widening)

        def between() -> Tensor:
            assert found.output_covariance is not None
            return found.output_covariance * widening.outer(widening).sqrt()

        return LazyPrediction(found.mean, found.variance * widening, between, found.output_names)

    @property
    def posterior(self) -> Posterior:
        """The `Posterior` on the features that `condition` made. Its variances are not calibrated."""
        if self._given is None:
            raise RuntimeError(
                "The head has no data to predict from. Call head.condition(z, y) with the features and targets of the "
                "training rows first, or give the Lightning Trainer the ConditionHead callback."
            )
        return self._given.posterior

    def is_current(self) -> bool:
        """Say whether the head has been conditioned since its parameters last changed."""
        return self._given is not None and torch.equal(self._given.parameters, self._flat_parameters())

    def extra_repr(self) -> str:
        return f"features={self.features}, outputs={self.outputs}"

    def _twin(self) -> "GPHead":
        """Return a copy without the data."""
        return copy.deepcopy(self, {id(self._given): None})

    def _mean(self) -> Tensor:
        return self.center + self.scale * self.level

    def _flat_parameters(self) -> Tensor:
        return torch.cat([parameter.detach().flatten().cpu() for parameter in self.parameters()])

    @torch.no_grad()
    def _start(self, data: Observations) -> None:
        center, scale = start_from_batch(self.field, data)
        mark_as_set(self.field)
        self.center.copy_(center)
        self.scale.copy_(scale)
        self.started.fill_(True)

    def _features(self, z: Any, batches: bool = False) -> Tensor:
        z = as_tensor("z", z, None if isinstance(z, Tensor) else self.level.device)
        if z.ndim < 2 or (z.ndim > 2 and not batches) or z.shape[-1] != self.features:
            raise ValueError(f"z must have shape (n, {self.features}), the head's features; got {tuple(z.shape)}.")
        if z.device != self.level.device:
            raise ValueError(f"z is on {z.device}, but the head is on {self.level.device}. Move one with .to().")
        if not z.isfinite().all():
            rows = name_rows(~z.isfinite().all(-1).flatten())
            raise ValueError(f"z has NaN or inf in {rows}. Check the backbone's inputs, and lower its learning rate.")
        return z

    def _tasks(self, task: Any, z: Tensor) -> Tasks | None:
        return read_tasks(task, z, self.outputs, self.field.tasks or ()) if self.outputs > 1 else None

    def _read(self, z: Any, y: Any, task: Any) -> tuple[Tensor, Tensor, Tasks | None]:
        z = self._features(z)
        y, tasks = as_tensor("y", y, z.device), self._tasks(task, z)
        one_each = tasks is not None or self.outputs == 1
        expected = [(len(z),), (len(z), 1)] if one_each else [(len(z), self.outputs)]
        if y.shape not in expected:
            hint = f" For several outputs, use GPHead({self.features}, outputs)." if one_each else " Or pass task=."
            raise ValueError(f"y must have shape {expected[0]}; got {tuple(y.shape)}.{hint * (tasks is None)}")
        return z, y, tasks

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        if self._given is not None and device_only(fn)(self.level.detach()).device != self.level.device:
            self._given.posterior._apply(fn)
        return super()._apply(device_only(fn), recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._given is not None:
            destination[prefix + "posterior"] = self._given.encoded()
            destination[prefix + "conditioned_at"] = self._given.parameters

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        encoded, parameters = (state_dict.pop(prefix + key, None) for key in ("posterior", "conditioned_at"))
        self._given = None
        if encoded is not None:
            with torch.inference_mode(False):
                posterior = Posterior(*model_from_tensor(encoded, self.field)).to(self.level.device)
            self._given = _Conditioned(posterior, parameters.cpu().clone())
        super()._load_from_state_dict(state_dict, prefix, *args)


class _Conditioned:
    """A `posterior`, and the head's `parameters` when it was made. No optimiser must find it."""

    def __init__(self, posterior: Posterior, parameters: Tensor) -> None:
        self.posterior, self.parameters = posterior, parameters

    def encoded(self) -> Tensor:
        """Return the posterior as the bytes of its file."""
        posterior = self.posterior
        return model_to_tensor(posterior.field, posterior._data(), posterior.report, posterior._names)


def _read_labels(tasks: Sequence[Any], outputs: int) -> tuple[Any, ...]:
    labels = tuple(label.item() if hasattr(label, "item") else label for label in tasks)
    if len(labels) != outputs or len(set(labels)) < outputs or not all(isinstance(k, str | int) for k in labels):
        raise ValueError(f"tasks must be {outputs} different names or integers, one for each output; got {labels}.")
    return labels
