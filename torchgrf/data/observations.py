"""Checked training data, and its division into groups of replicates that share a covariance matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import (
    ValueShape,
    check_noise_variance,
    read_covariates,
    read_matrix,
    read_noise_variance,
    read_values,
)
from torchgrf.base.compiling import as_array
from torchgrf.base.devices import device_of
from torchgrf.base.frames import column_names, in_order_of
from torchgrf.base.tasks import Labels, Tasks
from torchgrf.data.extras import read_training_values, refuse_text
from torchgrf.data.sites import site_labels
from torchgrf.kernels.outputs import count_outputs
from torchgrf.kernels.stacked import stack, unstack
from torchgrf.model.field import RandomField

_ROUNDING = 1e-14  # Times the largest value of an output.
_MOST_PADDED = 1 << 20  # Cells of a table that is mostly gaps.


@dataclass(frozen=True)
class Observations:
    """Values in float64 and in the caller's row order, at points (see `kernels.stacked`).

    With p outputs, each of the caller's rows makes p points, or one in long format.
    """

    x: Tensor  # (n, d)
    y: Tensor  # (replicates, n), NaN where missing
    covariates: Tensor | None  # (n, q)
    noise_variance: Tensor | None  # (1, n) or (replicates, n)
    shape: ValueShape
    task_labels: Labels | None = None
    offset: Tensor | None = None  # (replicates, n)
    trials: Tensor | None = None  # (replicates, n)

    @classmethod
    def read(
        cls,
        x: Any,
        y: Any,
        covariates: Any = None,
        noise_variance: Any = None,
        field: RandomField | None = None,
        task: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> "Observations":
        """Check and convert what the user passed, for the outputs of `field` or for one. Gradients flow back."""
        x = read_sites(x, field)
        outputs = 1 if field is None else count_outputs(field.kernel, x.shape[1])
        noise_variance = in_order_of("noise_variance", noise_variance, column_names(y))
        offset, trials = in_order_of("offset", offset, column_names(y)), in_order_of("trials", trials, column_names(y))
        tasks = None if field is None else field.read_tasks(task, x)
        if tasks and isinstance(task, str) and not field.tasks:  # type: ignore[union-attr]
            raise ValueError(
                f"task is the one label {task!r} for all rows. Pass the column itself, as in table[{task!r}]."
            )
        if field is not None and field.likelihood is not None:
            refuse_text(y)
        y, shape = read_values(y, x, 1 if tasks else outputs, long=task is not None)
        y, offset, trials = read_training_values(None if field is None else field.likelihood, y, offset, trials)
        points, covariates, known = read_points(x, covariates, noise_variance, ~y.isnan(), tasks)
        shape = replace(shape, outputs=outputs, long=tasks is not None)
        extras = (None if part is None else part.flatten(1) for part in (offset, trials))
        return cls(points, y.flatten(1), covariates, known, shape, tasks.labels if tasks else None, *extras)

    @property
    def outputs(self) -> int:
        """The number p of outputs."""
        return self.shape.outputs

    @property
    def per_row(self) -> int:
        """The number of points in each of the caller's rows."""
        return self.shape.per_row

    @property
    def output(self) -> Tensor:
        """The output `(n,)` of each point."""
        return unstack(self.x)[1] if self.outputs > 1 else self.x.new_zeros(len(self.x), dtype=torch.int64)

    @property
    def sites(self) -> Tensor:
        """The location of each of the caller's rows."""
        return self.x if self.outputs == 1 else self.x[:: self.per_row, :-1]

    def by_output(self, values: Tensor) -> Tensor:
        """Return each output's mean `(p,)` of `values` `(r, n)`, skipping NaN. It is NaN if there are none."""
        if not self.shape.long:
            return values.reshape(-1, self.outputs).nanmean(0)
        parts = torch.stack([values.nansum(0), (~values.isnan()).sum(0).to(values)], dim=1)
        sums, counts = parts.new_zeros(self.outputs, 2).index_add(0, self.output, parts).T
        return sums / counts

    @property
    def observed_sites(self) -> Tensor:
        """The locations of the sites that have any value. In long format, rows at one place are one site."""
        sites = self.sites[self._seen_sites()]
        return sites[np.unique(site_labels(sites), return_index=True)[1]] if self.shape.long and len(sites) else sites

    def _seen_sites(self) -> Tensor:
        return ~self.y.isnan().all(0).reshape(-1, self.per_row).all(1)

    def design(self) -> dict[str, Any]:
        """All but the values, in the form that users pass: `x`, `covariates`, `noise_variance` and any `task`."""
        covariates = None if self.covariates is None else self.covariates[:: self.per_row]
        known = None if self.noise_variance is None else self.noise_variance.unflatten(1, (-1, self.per_row))
        tasks = {"task": Tasks(self.output, self.task_labels)} if self.shape.long else {}
        return {"x": self.sites, "covariates": covariates, "noise_variance": known, **tasks}

    def extras(self) -> dict[str, Tensor]:
        """Return the `offset` and the `trials` by name, as far as there are any."""
        return {name: part for name, part in (("offset", self.offset), ("trials", self.trials)) if part is not None}

    def bind(self, field: RandomField) -> None:
        """Size the parameters of `field` for these data, and check that it can take them."""
        seen, covariates = self._seen_sites(), self.design()["covariates"]
        rows = seen if seen.any() and not seen.all() else slice(None)  # A site without values must decide nothing.
        field.bind(self.sites[rows], None if covariates is None else covariates[rows])
        if self.task_labels:
            field.tasks = self.task_labels

    @property
    def count(self) -> int:
        """The number of observed values."""
        return int((~self.y.isnan()).sum())

    def snapshot(self) -> "Observations":
        """A copy that shares neither memory nor gradients with the caller's arrays."""
        return self.mapped(lambda part: part.detach().clone())

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """With `function` of each tensor in its place."""
        tensors = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def observed_patterns(self) -> list["Pattern"]:
        """The `patterns` that have any value."""
        return [pattern for pattern in self.patterns() if len(pattern.rows)]

    def patterns(self) -> list["Pattern"]:
        """The replicates, grouped by the sites that they observe and their known variances there."""
        observed = ~self.y.isnan()
        varying = self.noise_variance is not None and len(self.noise_variance) > 1
        groups: dict[bytes, list[int]] = {}
        if not varying and observed.eq(observed[0]).all():
            groups[b""] = list(range(len(observed)))
        else:
            known = self.noise_variance if varying else None
            keys = observed if known is None else known.detach().where(observed, -1.0)
            separate = known is not None and known.requires_grad  # Each entry then needs its own gradient.
            for replicate, key in enumerate(keys.cpu().numpy()):
                groups.setdefault(b"%d" % replicate if separate else key.tobytes(), []).append(replicate)
        return [
            Pattern(self, torch.tensor(members, device=self.x.device), observed[members[0]].nonzero().flatten())
            for members in groups.values()
        ]


@dataclass(frozen=True)
class Pattern:
    """Some replicates at the sites that all of them observe."""

    data: Observations
    replicates: Tensor  # (r,)
    rows: Tensor  # (k,)

    def labels(self, x: Tensor) -> np.ndarray:
        """What tells the rows apart, `(k, d + 1)`: their locations in `x` `(n, d)`, and then their values.

        Sorting by it makes a result independent of the order of the rows.
        """
        values = self.data.y[self.replicates[0], self.rows, None]
        return torch.cat([x[self.rows], values], dim=1).detach().cpu().numpy()

    def slots(self, x: Tensor, grouped: bool = True) -> Tensor:
        """Return each row's place `(k,)` in a table with a row for each site: p times its site, plus its output.

        In long format, the rows at one location in `x` `(n, d)` make a site if they are `grouped`. A site has the
        number of one of its rows, and a repeat of an output there starts another site.
        """
        if not self.data.shape.long:
            return self.rows
        site, output = as_array(self.rows), as_array(unstack(x[self.rows])[1])
        if grouped and len(site):
            place = site_labels(x[self.rows, :-1])
            order = np.lexsort((self.labels(x)[:, -1], output, place))
            starts = np.r_[True, (np.diff(place[order]) != 0) | (np.diff(output[order]) != 0)]
            repeat = np.empty_like(order)
            repeat[order] = np.arange(len(order)) - np.flatnonzero(starts)[starts.cumsum() - 1]
            _, first, group = np.unique(repeat * len(place) + place, return_index=True, return_inverse=True)
            site = site[first][group]
        return torch.from_numpy(site * self.data.outputs + output).to(self.rows.device)

    def at(self, rows: Tensor) -> "CompleteData":
        """The data of these replicates at `rows`, which are some of `self.rows` in any order."""
        data = self.data
        covariates = None if data.covariates is None else data.covariates[rows]
        known: Tensor | float = 0.0
        if data.noise_variance is not None:
            known = data.noise_variance[self.replicates[0] if len(data.noise_variance) > 1 else 0][rows]
        return CompleteData(data.x[rows], data.y[self.replicates[None], rows[:, None]], covariates, known)


@dataclass(frozen=True)
class CompleteData:
    """Complete data: nothing is missing, and every replicate has the same covariance."""

    x: Tensor  # (k, d)
    values: Tensor  # (k, r)
    covariates: Tensor | None  # (k, q)
    known_noise: Tensor | float  # (k,), or zero

    def residuals(self, field: RandomField) -> Tensor:
        """The values less the mean, `(k, r)`."""
        return self.values - field.mean_at(self.x, self.covariates)[:, None]


def read_sites(x: Any, field: RandomField | None = None) -> Tensor:
    """Return training locations `(n, d)`. Unless they are a tensor already, they go to the device of `field`."""
    sites = read_matrix("x", x, None if field is None or isinstance(x, Tensor) else device_of(field))
    if not len(sites):
        raise ValueError(f"x has shape {tuple(sites.shape)}; expected at least one row.")
    return sites


def read_points(
    x: Tensor, covariates: Any, noise_variance: Any, needed: Tensor, tasks: Tasks | None = None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The points of the sites `x` `(n, d)`, their covariates `(n p, q)` and known variances `(1 or replicates, n p)`.

    `needed` `(replicates, n, p)` marks the values that must have a known variance if any has. With `tasks`, p is 1.
    """
    outputs = needed.shape[2]
    known, covariates = read_noise_variance(noise_variance, x, outputs), read_covariates(covariates, x)
    check_noise_variance(known, needed)
    if covariates is not None and outputs > 1:
        covariates = covariates.repeat_interleave(outputs, dim=0)
    return points_of(x, outputs, tasks), covariates, None if known is None else known.flatten(1)


def points_of(x: Tensor, outputs: int, tasks: Tasks | None) -> Tensor:
    """Return the points of the sites `x` `(n, d)`: those of all `outputs`, or of each row's own if it has `tasks`."""
    return stack(x, outputs) if tasks is None else torch.cat([x, tasks.numbers[:, None].to(x)], dim=1)


def without_exact_repeats(data: Observations, labels: np.ndarray) -> Observations:
    """For a field without noise: `data` with error-free repeats of a value marked as missing.

    They would make the covariance singular, and they say nothing new. Repeats that disagree by more than
    rounding are refused.
    """
    shared = np.flatnonzero(np.bincount(labels)[labels] > 1) if labels.max() + 1 < len(labels) else labels[:0]
    if not len(shared):
        return data
    values = data.y[:, shared].detach().cpu().numpy()
    exact = ~np.isnan(values)
    if data.noise_variance is not None:
        exact &= (data.noise_variance[:, shared] == 0).cpu().numpy()
    replicate, position = np.nonzero(exact)
    _, first, group = np.unique(replicate * len(labels) + labels[shared[position]], True, True)
    rows, found = shared[position], values[exact]
    sizes, output = np.zeros(data.outputs), as_array(data.output)
    np.maximum.at(sizes, output, as_array(data.y.nan_to_num(0.0).abs().amax(0)))
    differs = np.abs(found - found[first[group]]) > _ROUNDING * sizes[output[rows]]
    if differs.any():
        clash = differs.argmax()
        other, sites = first[group[clash]], rows // data.per_row
        raise ValueError(
            f"x has the same location in rows {sites[other]} and {sites[clash]}, but y differs there "
            f"({found[other]:.15g} and {found[clash]:.15g}), which a field without noise cannot explain. "
            "Give it a nugget (noise='nugget'), or average the repeats."
        )
    copy = first[group] != np.arange(len(found))
    hidden = torch.zeros_like(data.y, dtype=torch.bool)
    hidden[replicate[copy], rows[copy]] = True
    return replace(data, y=data.y.masked_fill(hidden, torch.nan))


def widened(data: Observations, user: str) -> Observations:
    """Return `data` with a row for each site and all its outputs, for the method `user`, which needs that."""
    if not data.shape.long:
        return data
    slots = Pattern(data, data.output.new_zeros(1), torch.arange(len(data.x), device=data.x.device)).slots(data.x)
    leaders, site = (slots // data.outputs).unique(return_inverse=True)
    size, places = len(leaders) * data.outputs, site * data.outputs + data.output
    if size > max(_MOST_PADDED, 4 * len(data.x)):
        raise ValueError(
            f"{user} needs a table of sites by tasks, but these tasks hardly share their sites, so it would have "
            f"{size:,} cells for {len(data.x):,} rows. Use Vecchia(), or no method."
        )
    covariates = None if data.covariates is None else data.covariates[leaders]
    if covariates is not None and not torch.equal(covariates[site], data.covariates):  # type: ignore[arg-type]
        raise ValueError(f"{user} needs the tasks at one site to share their covariates. Use Vecchia(), or no method.")

    def spread(values: Tensor, gap: float) -> Tensor:
        return values.new_full((len(values), size), gap).index_copy(1, places, values)

    return Observations(
        stack(data.sites[leaders], data.outputs),
        spread(data.y, torch.nan),
        None if covariates is None else covariates.repeat_interleave(data.outputs, dim=0),
        None if data.noise_variance is None else spread(data.noise_variance, 0.0),
        replace(data.shape, column=True, long=False),
        data.task_labels,
        **{name: spread(part, 0.0) for name, part in data.extras().items()},
    )
