"""A Gaussian process as the last layer of any network."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgrf.adapters.batch_loss import (
    Constants,
    TargetUnits,
    batch_loss,
    quick_nugget,
    shorten_if_still_tiny,
    start_from_batch,
    weights_of,
)
from torchgrf.adapters.head_links import MOST_EXACT, ClassLink, FamilyLink, Link
from torchgrf.base.arrays import ValueShape, as_tensor, name_rows
from torchgrf.base.errors import check_count, warn
from torchgrf.base.limits import check_outputs
from torchgrf.base.modules import NoFloat64Error, built_with_values, device_only, has_float64, replaced
from torchgrf.base.sharding import sharded
from torchgrf.base.tasks import Tasks, in_order_of, output_labels, plain_label, read_tasks
from torchgrf.base.transforms import outside_trace
from torchgrf.data.observations import Observations
from torchgrf.fitting.fit import condition, fit
from torchgrf.kernels.matern import Matern
from torchgrf.kernels.separable import Separable, for_outputs
from torchgrf.kernels.stacked import count_outputs, stack
from torchgrf.methods.exact import Exact
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.likelihoods.choice import count_likelihoods, family_of, read_likelihood
from torchgrf.model.likelihoods.family import refuse_rows
from torchgrf.model.noise import Nugget
from torchgrf.protocol.method import Method
from torchgrf.results.exporting import latent_of
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import LazyPrediction, Prediction, read_truth
from torchgrf.results.requests import flat_tasks, is_batched
from torchgrf.serving.exported import Adjustment, Exported
from torchgrf.storage.model import model_from_tensor, model_to_tensor

_GROWING_BATCHES = 50  # In which features that start tiny are expected to grow.
_POOLED_VALUES = 20  # The calibration of all outputs together counts for each as this many values of its own.


class GPHead(nn.Module):
    r"""A Gaussian process as the last layer of a network, which predicts with uncertainty.

    It models the targets as $y = \mu + f(z) + \varepsilon$, where $z$ holds the features from your backbone, $f$ is a
    Gaussian field on those features, and $\varepsilon$ is noise. Using it takes these steps:

    - Train the backbone and the head together by minimising `loss` on ordinary shuffled batches.
    - Call `condition` with the features and targets of all training rows.
    - If you can spare some held-out rows, call `calibrate` with them.
    - Call the head on new features to get a `Prediction`.

    With another `likelihood`, the head is a linear one plus a Gaussian field on the latent scale. Its predictions are
    then probabilities, expected counts or amounts, and the variance of `head(z, noise=False)` flags unfamiliar inputs.

    In Lightning, the `ConditionHead` callback takes care of conditioning and calibrating.

    The head computes in float64 whatever the backbone's precision, and never changes the backbone. Beside a device that
    has no float64, such as Apple's, it stays on the CPU, where its predictions are too. It standardises each
    output by the first training batches, so `y` needs no scaling. The `state_dict` of a conditioned head holds the
    training features and targets, and so it restores the head completely.

    Args:
        features: The width of the features.
        outputs: The number p of outputs or tasks, or of classes for a categorical likelihood.
        kernel: A kernel on the features, in the units of the standardised targets. If `None`, it is `Matern(1.5)`. A
            kernel with a single output is shared by all outputs, with a learned covariance between them.
        rank: The rank of that covariance, as in `Separable`. If `None`, it is full for up to ten outputs, and 5 for
            more.
        tasks: The label of each output, if `task` is to hold labels rather than the numbers from 0 to p - 1.
        likelihood: As in `RandomField`, but not `"binomial"`. With `"categorical"`, `y` holds the numbers of classes,
            `(n,)`. Unless it is Gaussian, the outputs share the kernel and the features but have no `rank`.

    Attributes:
        field (RandomField): The model of the standardised targets.

    Examples:
        >>> x = torch.randn(100, 5)
        >>> y = torch.sin(x[:, 0]) + 0.1 * torch.randn(100)
        >>> backbone, head = torch.nn.Linear(5, 2), grf.GPHead(features=2)
        >>> optimizer = torch.optim.Adam([*backbone.parameters(), *head.parameters()], lr=0.01)
        >>> for batch in torch.randperm(100).split(25):
        ...     optimizer.zero_grad()
        ...     head.loss(backbone(x[batch]), y[batch]).backward()
        ...     optimizer.step()
        >>> with torch.no_grad():
        ...     prediction = head.condition(backbone(x), y)(backbone(torch.randn(3, 5)))
        >>> prediction.stddev.shape
        torch.Size([3])
    """

    link: Link | None
    _recorder: Callable[["GPHead", Any, Any, Any], None] | None = None  # If set, `loss` only calls this.
    _losses = _most_rows = 0  # The training batches since the head was built, and the rows of the largest
    _stretched: tuple[int, list[Kernel]] = -1, []  # The batch at which to check the lengthscales of these again

    @built_with_values
    def __init__(
        self,
        features: int,
        outputs: int = 1,
        *,
        kernel: Kernel | None = None,
        rank: int | None = None,
        tasks: Sequence[Any] | None = None,
        likelihood: Any = "gaussian",
    ) -> None:
        super().__init__()
        check_count("features", features, 1)
        check_outputs(outputs)
        self.features = features
        self.outputs = outputs
        kernel = Matern(1.5, dims=features) if kernel is None else kernel
        self.field, self.link = _model(features, outputs, kernel, rank, likelihood)
        if (tasks := list(likelihood) if tasks is None and isinstance(likelihood, Mapping) else tasks) is not None:
            self.field.tasks = _read_labels(tasks, self.field.outputs)
            self.field.family()  # It checks the keys of a dict.
        self.field.bind(torch.linspace(0, 1, 3, dtype=torch.float64)[:, None].repeat(1, features), None)
        self.units = TargetUnits(self.field.outputs)
        self._given: _Conditioned | None = None
        self._constants = Constants()
        self._constants.restore(self.field)

    def loss(self, z: Tensor, y: Any, *, task: Any = None, weights: Any = None, task_weights: Any = None) -> Tensor:
        r"""Return the training loss of one batch, which is its negative log marginal likelihood per observed value.

        $$
        -\frac{1}{n} \log \mathcal{N}\big(y \mid \mu,\; k(Z, Z) + D\big)
        $$

        Here $Z$ holds the batch's features, $D$ its noise variances, and $n$ is its number of observed values. The
        batch is scored by itself, in the original units of `y`. Beyond 2,048 values in a batch, Vecchia's approximation
        may take the place of the exact density.

        With another likelihood, it is the mean negative log probability of each value given the batch's other rows.

        Args:
            z: The features, `(n, features)`, in any floating dtype. Gradients flow back to them.
            y: The targets, `(n,)` or `(n, p)`, with NaN where one is missing. With `task` they are `(n,)`.
            task: For targets in long format, the output of each row, `(n,)`.
            weights: How much each row counts in the mean, `(n,)`. A row whose weight is 0 is left out altogether.
            task_weights: How much each output counts, `(p,)`, or as a dict by the labels of the tasks.

        Returns:
            A scalar to minimise. It is zero for a batch that has no rows or no values.

        Examples:
            >>> z = torch.randn(20, 4, requires_grad=True)
            >>> head = grf.GPHead(features=4, outputs=2)
            >>> head.loss(z, torch.randn(20), task=torch.arange(20) % 2).backward()
            >>> z.grad.shape
            torch.Size([20, 4])
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.loss)(z, y, task=task, weights=weights, task_weights=task_weights)
        if _lacks_float64(z):  # The result goes back, so that it can be added to the network's other losses.
            return self.loss(z.cpu(), y, task=task, weights=weights, task_weights=task_weights).float().to(z.device)
        # With this, every parameter gets a gradient from every batch, which DistributedDataParallel waits for.
        zero = 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()
        if self.link is None and not self._losses and self._recorder is None and _are_labels(y):
            warn(
                "y holds integers from 0, which a Gaussian head takes for amounts. If they are classes, give GPHead a "
                "likelihood, such as 'categorical'. Otherwise pass y.float()."
            )
        z, y, tasks = self._read(z, y, task)
        if (weights := weights_of(self.field, y, tasks, weights, task_weights)) is not None:
            y = y.where(weights > 0, torch.nan)
        if self._recorder is not None:
            self._recorder(self, z, y, tasks)
            return zero
        if len(z):
            data = self._table(z, y, tasks)
        else:  # It still has to take its turn with the other ranks.
            data = Observations.without_values(z, tasks, ValueShape(None, False, self.field.outputs), None, {})
        self._constants.restore(self.field)
        # Without gradients these are likely to be held-out data, from which nothing must start.
        head = self if torch.is_grad_enabled() or self._has_started() else self._twin()
        if torch.is_grad_enabled() or head is not self:
            with sharded(head is self):
                head._learn_from(data, z)
        if not data.count:
            return zero + 0 * z.sum()
        shares = ~data.y[0].isnan() * (data.y.new_ones(()) if weights is None else weights.flatten())
        shares = shares / shares.sum()
        if head.link is not None:
            return zero + shares @ head.link.losses(head.field, head.units.stacked(), data)
        data = replace(data, y=head.units.standardized(data.y, data.output))
        jacobian = shares @ head.units.scale[data.output].log()
        return zero + jacobian + batch_loss(head.field, data, None if weights is None else shares)

    def condition(
        self, z: Tensor, y: Any, method: Method | None = None, *, task: Any = None, refit: bool | None = None
    ) -> Self:
        """Give the head the training rows to predict from.

        Call it again whenever the backbone or the head has been trained further. It undoes `calibrate`.

        Args:
            z: The features of all training rows, `(n, features)`.
            y: Their targets, `(n,)` or `(n, p)`, with NaN where one is missing. With `task` they are `(n,)`.
            method: How to predict. If `None`, it is `Exact()` for up to 4,000 values when nothing is refitted, and is
                otherwise chosen as in `fit`.
            task: For targets in long format, the output of each row, `(n,)`.
            refit: Whether to fit a copy of the kernel, the noise and the mean to these rows first. If `None`, that is
                done only if `loss` has never trained the head, which suits a frozen backbone.

        Returns:
            The head itself.

        Examples:
            >>> z = torch.rand(40, 2)
            >>> head = grf.GPHead(features=2).condition(z, torch.sin(6 * z[:, 0]) + 0.1 * torch.randn(40))
            >>> head.is_current()
            True
        """
        if self._most_rows == 1:
            warn(
                "Every training batch had one row. The loss compares the rows of a batch, so neither the kernel nor "
                "the backbone has learned anything from it. Train on batches of at least 16 rows."
            )
        with torch.inference_mode(False), sharded(False):
            z, y, tasks = self._read(z, y, task)
            if self._losses and len(z) > 1 and (z == z[0]).all():
                warn(
                    "All rows have the same features, so the head predicts a constant. Equal features get no "
                    "gradient, so do not start the backbone's last layer at zero."
                )
            data, head = self._table(z, y, tasks), self._twin()
            refit = not self._has_started() if refit is None else refit
            if not self._has_started():
                head._learn_units(data)
                if not refit:
                    head._start(data, z.detach())
            if head.link is not None:
                with torch.set_grad_enabled(refit):
                    posterior = head.link.condition(head.field, head.units.stacked(), data, method, refit)
                self._given = _Conditioned(posterior, self._flat_parameters(), head.units.stacked().cpu())
                return self
            field = head.field
            noise = field.noise_at(stack(z[:1], self.outputs)).detach() if self._has_started() or not refit else None
            field.noise = Nugget(noise).to(z.device)  # A file cannot hold the head's own kind of nugget.
            if method is None and not refit and data.count <= MOST_EXACT:
                method = Exact()
            y = head.units.standardized(y, slice(None) if tasks is None else tasks.numbers.reshape(y.shape))
            with torch.set_grad_enabled(refit):
                posterior = (fit if refit else condition)(field, z, y, method, task=tasks)
            self._given = _Conditioned(posterior, self._flat_parameters(), head.units.stacked().cpu())
        return self

    @torch.no_grad()
    def calibrate(self, z: Tensor, y: Any, *, task: Any = None) -> Self:
        r"""Scale the predicted variances so that they suit the errors on held-out rows.

        A network fits its training rows better than new ones, which makes the head overconfident. This multiplies each
        output's variances by the mean of $(y - \text{mean})^2 / \text{variance}$ over the given rows. An output with
        few rows is drawn towards the factor of all outputs together. The predicted means do not change.

        With another likelihood, it finds for each output the factor that gives the rows the highest probability. For
        classes that multiplies the logits, as the inverse of a temperature. Otherwise it widens the latent value, and
        the noise of a real number. An expected count or amount stays as it was.

        Args:
            z: The features of rows that were not trained on, `(n, features)`.
            y: Their targets, `(n,)` or `(n, p)`, with NaN where one is missing. With `task` they are `(n,)`.
            task: For targets in long format, the output of each row, `(n,)`.

        Returns:
            The head itself.

        Examples:
            >>> z = torch.rand(60, 2)
            >>> y = torch.sin(6 * z[:, 0]) + 0.1 * torch.randn(60)
            >>> head = grf.GPHead(features=2).condition(z[:40], y[:40]).calibrate(z[40:], y[40:])
            >>> prediction = head(z[40:])
            >>> round(((y[40:] - prediction.mean) ** 2 / prediction.variance).mean().item(), 3)
            1.0
        """
        z, y, tasks = self._read(z, y, task)
        if self.link is not None:
            given, data = self._conditioned(), self._table(z, y, tasks)
            if not data.count:
                raise ValueError("calibrate needs at least one value of y that is not NaN.")
            center, scale, _ = given.units
            plain = torch.stack([center, scale, scale]).to(z.device)
            factor = self.link.calibration(given.posterior, plain, data).cpu()
            self._given = replace(given, units=torch.stack([center, scale, scale * factor]))
            return self
        found = self(z, task=tasks)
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
        given = self._conditioned()
        widening = ((sums + _POOLED_VALUES * pooled) / (counts + _POOLED_VALUES)).sqrt().cpu()
        self._given = replace(given, units=torch.stack([*given.units[:2], given.units[2] * widening]))
        return self

    def forward(self, z: Tensor, noise: bool = True, *, task: Any = None) -> Prediction:
        """Predict the targets for new features.

        The head must have been conditioned, and it warns if it has been trained since. Each row's result does not
        depend on the other rows.

        Args:
            z: The features, `(..., k, features)`.
            noise: Whether to predict new observations, rather than the noise-free function. Unlike in
                `Posterior.predict`, this is on by default.
            task: The output to predict, as one label or number for all rows, or one for each row, `(k,)`. If `None`,
                all outputs are predicted.

        Returns:
            A `Prediction` in float64 and in the units of `y`. Its mean and variance are `(..., k, p)`, or `(..., k)`
                with one output or with `task`.

        Examples:
            >>> z = torch.rand(40, 2)
            >>> head = grf.GPHead(features=2).condition(z, torch.sin(6 * z[:, 0]) + 0.1 * torch.randn(40))
            >>> lower, upper = head(torch.rand(3, 2)).interval(0.95)
            >>> lower.shape
            torch.Size([3])
        """
        if getattr(torch.compiler, "is_exporting", bool)():  # PyTorch 2.6 cannot tell.
            return self._traced(z, noise, task)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.forward)(z, noise, task=task)
        given = self._current()
        z = self._features(z, batches=True)
        units = given.units.to(z.device, copy=True)
        if self.link is not None:
            rows = z.flatten(0, -2)
            tasks = self._tasks(flat_tasks(task, z.shape[:-1]) if is_batched(z) else task, rows)
            found = self.link.predict(given.posterior, units, rows, noise, tasks)
            return found[torch.arange(len(rows), device=z.device).reshape(z.shape[:-1])] if is_batched(z) else found
        found = given.posterior.predict(z, noise, joint=False, task=task)
        if task is not None and self.outputs > 1:
            tasks = self._tasks(flat_tasks(task, tuple(z.shape[:-1])) if is_batched(z) else task, found.mean.flatten())
            assert tasks is not None
            units = units[:, tasks.numbers].reshape(3, *found.mean.shape)
        center, scale, spread = units
        mean, variance = center + scale * found.mean, spread.square() * found.variance
        if task is not None or self.outputs == 1:
            return Prediction(mean, variance)

        def between() -> Tensor:
            assert found.output_covariance is not None
            return found.output_covariance * spread.outer(spread)

        return LazyPrediction(mean, variance, between, found.output_names)

    def export(self) -> nn.Module:
        """Return a plain module that predicts as the head does now, for `torch.export` or ONNX.

        It is like that of `Posterior.export`. A network that holds a conditioned head can also be given to
        `torch.export.export` as it is, provided that its `forward` returns tensors, such as the prediction's `mean`.

        Returns:
            A module that maps features `(k, features)` to the mean and the variance of new observations.

        Examples:
            >>> z = torch.rand(40, 2)
            >>> head = grf.GPHead(features=2).condition(z, torch.sin(6 * z[:, 0]) + 0.1 * torch.randn(40))
            >>> mean, variance = head.export()(torch.rand(3, 2))
            >>> variance.shape
            torch.Size([3])
        """
        return self._exported(self._current(), True)

    @torch.no_grad()
    def _exported(self, given: "_Conditioned", noise: bool) -> Exported:
        units = given.units.to(given.posterior.x.device)
        if self.link is not None:
            return self.link.exported(given.posterior, units, noise)
        center, scale, spread = units
        adjustment = Adjustment(scale, spread.square(), units.new_zeros(self.features, self.outputs), center)
        return Exported(latent_of(given.posterior, noise), adjustment, None)

    def _traced(self, z: Tensor, noise: bool, task: Any) -> Prediction:
        """Predict while `torch.export` traces. The plain module is built aside, from the real parameters."""
        given = self._conditioned()
        stores: list[dict[str, Any]] = [own._parameters for own in self.modules()]
        places = [(store, name) for store in stores for name, value in store.items() if value is not None]
        with outside_trace():
            shapes = [store[name].shape for store, name in places]
            values = given.parameters.to(z.device).split([shape.numel() for shape in shapes])
            with replaced(places, tuple(map(Tensor.reshape, values, shapes))):
                module = self._exported(given, noise)
        if not isinstance(task, Tensor | None):
            labels = self.field.output_order or ()
            task = torch.tensor(labels.index(task) if isinstance(task, str) else task, device=z.device)
        found = module(z.flatten(0, -2), task=task)
        return Prediction(*(part.unflatten(0, z.shape[:-1]) for part in found))

    def _current(self) -> "_Conditioned":
        given = self._conditioned()
        if not self.is_current():
            warn("The head has been trained since it was conditioned. Call head.condition with the present features.")
        return given

    @property
    def posterior(self) -> Posterior:
        """The `Posterior` that `condition` made, which is useful for its `report` and its `summary`.

        It describes the standardised targets, or what the linear part misses, and knows nothing of `calibrate`.
        To predict, call the head instead.
        """
        return self._conditioned().posterior

    def _conditioned(self) -> "_Conditioned":
        if self._given is None:
            raise RuntimeError(
                "The head has no data to predict from. Call head.condition(z, y) with the features and targets of the "
                "training rows first, or give the Lightning Trainer the ConditionHead callback."
            )
        return self._given

    def is_current(self) -> bool:
        """Say whether the head is ready to predict with its present parameters.

        Returns:
            Whether it has been conditioned since its own parameters last changed. It cannot see changes to the
                backbone.
        """
        return self._given is not None and torch.equal(self._given.parameters, self._flat_parameters())

    def extra_repr(self) -> str:
        return f"features={self.features}, outputs={self.outputs}"

    def _twin(self) -> "GPHead":
        """Return a copy without the data."""
        self._constants.restore(self.field)
        return copy.deepcopy(self, {id(self._given): None})

    def _has_started(self) -> bool:
        return bool(self.units.batches)

    def _flat_parameters(self) -> Tensor:
        return torch.cat([parameter.detach().flatten().cpu() for parameter in self.parameters()])

    def _learn_from(self, data: Observations, z: Tensor) -> None:
        """Learn what is still open from a training batch: the targets' units, and the parameters' starting values."""
        self._losses += 1
        self._most_rows = max(self._most_rows, len(z))
        if self._losses == self._stretched[0]:
            shorten_if_still_tiny(self._stretched[1], z)
        if self.units.is_open():
            had_started = self._has_started()
            self._learn_units(data)
            if self._has_started() and not had_started and (stretched := self._start(data, z)):
                self._stretched = self._losses + _GROWING_BATCHES, stretched

    def _learn_units(self, data: Observations) -> None:
        with torch.no_grad():
            self.units.learn(data if self.link is None else self.link.working_values(self.field, data))

    def _start(self, data: Observations, z: Tensor) -> list[Kernel]:
        """See `start_from_batch`."""
        if self.link is not None:
            self.link.start(self.field, self.units.stacked(), data)
        return start_from_batch(self.field, z, 1.0 if self.link is None else self.link.first_variance)

    def _table(self, z: Tensor, y: Tensor, tasks: Tasks | None) -> Observations:
        return Observations.read(z, y, field=self.field, task=tasks, may_be_empty=True)

    def _condition_on_placeholders(self) -> None:
        """Let it predict before it has seen any rows."""
        z = torch.linspace(0, 1, 3).to(self.units.scale)[:, None]
        y = z.repeat(1, self.outputs) if self.link is None else self.link.possible_values(self.field, 3)
        self.condition(z.repeat(1, self.features), y, refit=False)

    def _features(self, z: Any, batches: bool = False) -> Tensor:
        z = as_tensor(
            "z", z.cpu() if _lacks_float64(z) else z, None if isinstance(z, Tensor) else self.units.scale.device
        )
        if z.ndim < 2 or (z.ndim > 2 and not batches) or z.shape[-1] != self.features:
            raise ValueError(f"z must have shape (n, {self.features}), the head's features; got {tuple(z.shape)}.")
        if z.device != self.units.scale.device:
            raise ValueError(f"z is on {z.device}, but the head is on {self.units.scale.device}. Move one with .to().")
        if not z.isfinite().all():
            rows = name_rows(~z.isfinite().all(-1).flatten())
            raise ValueError(f"z has NaN or inf in {rows}. Check the backbone's inputs, and lower its learning rate.")
        return z

    def _tasks(self, task: Any, z: Tensor) -> Tasks | None:
        if task is not None and isinstance(self.link, ClassLink):
            raise ValueError("A categorical head has one task. Give each task a head of its own.")
        return read_tasks(task, z, self.outputs, self.field.output_order or ()) if self.outputs > 1 else None

    def _read(self, z: Any, y: Any, task: Any) -> tuple[Tensor, Tensor, Tasks | None]:
        z = self._features(z)
        if (
            self.field.outputs > 1
            and not self.field.output_order
            and len(labels := output_labels(y) or ()) == self.outputs
        ):
            self.field.column_labels = labels
        y, tasks = as_tensor("y", in_order_of("y", y, self.field.output_order), z.device), self._tasks(task, z)
        one_each = tasks is not None or self.field.outputs == 1
        expected = [(len(z),), (len(z), 1)] if one_each else [(len(z), self.outputs)]
        if y.shape not in expected:
            message = f"y must have shape {expected[0]}; got {tuple(y.shape)}."
            hint = f"For several outputs, use GPHead({self.features}, outputs)." if one_each else "Or pass task=."
            hint = "Pass the number of each row's class." if isinstance(self.link, ClassLink) else hint
            raise ValueError(f"{message} {hint}" if tasks is None else message)
        if isinstance(self.link, ClassLink):
            is_class = (y == y.round()) & (y >= 0) & (y < self.outputs)
            expectation = f"the classes are 0 to {self.outputs - 1}. Number them so, and mark a missing one by NaN"
            refuse_rows((~is_class & ~y.isnan()).reshape(1, -1, 1), y.reshape(1, -1, 1), "y", expectation)
        return z, y, tasks

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        try:
            device = device_only(fn)(self.units.scale).device
        except NoFloat64Error:  # The head stays on the CPU, and fetches its features from that device.
            return self
        if self._given is not None and device != self.units.scale.device:
            self._given.posterior._apply(fn)
        super()._apply(device_only(fn), recurse)
        self._constants.restore(self.field)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_constants": Constants(), **state})  # Older pickles have none.
        if "link" not in self._modules:
            vars(self).setdefault("link", None)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        self._constants.restore(self.field)
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._given is not None:
            destination[prefix + "posterior"] = self._given.encoded()
            destination[prefix + "conditioned_at"] = self._given.parameters
            destination[prefix + "predicted_units"] = self._given.units

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        keys = "posterior", "conditioned_at", "predicted_units"
        encoded, parameters, units = (state_dict.pop(prefix + key, None) for key in keys)
        self._given = None
        self._constants.load(state_dict, prefix + "field.")
        if encoded is not None:
            like = state_dict[prefix + "units.scale"] if self.units.scale.is_meta else self.units.scale
            with torch.inference_mode(False):
                posterior = Posterior(*model_from_tensor(encoded, self.field)).to(like.device)
            self._given = _Conditioned(posterior, parameters.cpu().clone(), units.cpu().clone())
        super()._load_from_state_dict(state_dict, prefix, *args)


@dataclass(frozen=True)
class _Conditioned:
    """What a head predicts from. It stays out of the module tree, where optimisers and DDP would find it."""

    posterior: Posterior
    parameters: Tensor  # The head's, when it was conditioned
    units: Tensor  # (3, p): each output's center, its scale, and the calibrated scale of its standard deviations

    def encoded(self) -> Tensor:
        """Return the posterior as the bytes of its file."""
        posterior = self.posterior
        return model_to_tensor(posterior.field, posterior._data(), posterior.report, posterior._names)


def _model(
    features: int, outputs: int, kernel: Kernel, rank: int | None, likelihood: Any
) -> tuple[RandomField, Link | None]:
    """Return the field of a head, and for a likelihood that is not Gaussian its link."""
    if count_likelihoods(likelihood) not in (None, outputs):
        raise ValueError(f"likelihood has {len(likelihood)} entries, but the head has {outputs} outputs. Match them.")
    if (own := read_likelihood(likelihood)) is None:
        return RandomField(for_outputs(kernel, features, outputs, rank), noise=quick_nugget()), None
    if rank is not None or count_outputs(kernel, features) > 1:
        raise ValueError(
            "With this likelihood, the outputs share a kernel that has one output, and are linked by the features "
            "alone. Pass such a kernel, and no rank."
        )
    if isinstance(own, Categorical):
        check_count("outputs, which is the number of classes,", outputs, 2)
        return RandomField(kernel, "zero", quick_nugget()), ClassLink(features, outputs)
    if family_of(own).takes_trials:
        raise ValueError("A head takes no trials. Use 'bernoulli', with a weighted row for successes and for failures.")
    kernel = Separable(kernel, outputs)
    kernel.raw_output_correlation.requires_grad_(False)
    return RandomField(kernel, "zero", likelihood=own), FamilyLink(features, outputs)


def _lacks_float64(z: Any) -> bool:
    return isinstance(z, Tensor) and not has_float64(z.device)


def _are_labels(y: Any) -> bool:
    return isinstance(y, Tensor) and not y.is_floating_point() and y.numel() > 0 and bool(y.min() == 0)


def _read_labels(tasks: Sequence[Any], outputs: int) -> tuple[Any, ...]:
    labels = tuple(plain_label(label.item() if isinstance(label, Tensor) else label) for label in tasks)
    if len(labels) != outputs or len(set(labels)) < outputs:
        raise ValueError(f"tasks must be {outputs} different labels, one for each output; got {labels}.")
    return labels
