"""The table of points that every method reads, and its division into replicates that share a covariance matrix.

Wide and long data make the same kind of table. `Pattern.slots` alone decides which long rows make a site.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.arrays import ValueShape, read_matrix, read_values
from torchgrf.base.classes import Memberships
from torchgrf.base.compiling import as_array
from torchgrf.base.frames import column_labels, holds_text
from torchgrf.base.limits import check_limit
from torchgrf.base.modules import device_of
from torchgrf.base.tasks import Labels, Tasks, in_order_of, output_labels
from torchgrf.data.extras import (
    BY_ROW,
    BY_VALUE,
    EXTRAS,
    by_output_names,
    check_training_values,
    read_extras,
)
from torchgrf.data.sites import distinct_rows, first_at_site, site_labels
from torchgrf.kernels.description import places
from torchgrf.kernels.stacked import count_outputs, stack, unstack
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.choice import family_of
from torchgrf.model.likelihoods.family import Fitted
from torchgrf.model.likelihoods.mixed import Mixed

_ROUNDING = 1e-14  # Times the largest value of an output.
_MOST_PADDED = 1 << 20  # Cells of a table that is mostly gaps.
COLUMNS = ("x", "y", *EXTRAS)  # The attributes of a table that are tensors


@dataclass(frozen=True)
class Observations:
    """A table of n points, each of which is one output at one location. It is in float64 and in the caller's order.

    With p outputs, each of the caller's rows makes p points, or one in long format. `data.extras` lists what they carry
    beside their values.
    """

    x: Tensor  # (n, d), whose last column is the output if there are several
    y: Tensor  # (replicates, n), NaN where missing
    shape: ValueShape
    task_labels: Labels | None = None
    covariates: Tensor | None = None
    noise_variance: Tensor | None = None
    offset: Tensor | None = None
    trials: Tensor | None = None
    column_labels: Labels | None = None  # Of the outputs, if y was a frame with several columns
    groups: Tensor | None = None  # The codes of `data.groups`

    @classmethod
    def read(
        cls,
        x: Any,
        y: Any,
        field: RandomField | None = None,
        task: Any = None,
        may_be_empty: bool = False,
        **given: Any,
    ) -> "Observations":
        """Check and convert what the user passed, for the outputs of `field` or for one. Gradients flow back."""
        x, likelihood = read_sites(x, field), None if field is None else field.likelihood
        outputs = 1 if field is None else count_outputs(field.kernel, x.shape[1])
        tasks = None if field is None else field.read_tasks(task, x)
        if tasks and isinstance(task, str) and not field.tasks:  # type: ignore[union-attr]
            raise ValueError(
                f"task is the one label {task!r} for all rows. Pass the column itself, as in table[{task!r}]."
            )
        known = labels = None
        if field is not None and outputs > 1 and not tasks:
            known = field.output_order
            labels = output_labels(y, known)
            if isinstance(likelihood, Mixed) and not known:
                labels = likelihood.labels_for(labels)
        given = by_output_names(given, labels or known)
        if field is not None and field.has_classes:
            y, shape = _read_classes(y, field.classes, x, task)
        else:
            y, shape = read_values(in_order_of("y", y, known), x, 1 if tasks else outputs, long=task is not None)
        if y.isnan().all() and not may_be_empty:
            raise ValueError(f"y has no observed value: all {y.numel()} entries are missing (NaN). Pass at least one.")
        shape = replace(shape, outputs=outputs, long=tasks is not None)
        task_labels = tasks.labels if tasks else None
        names = task_labels or (field and field.output_order) or labels or ()
        family = None if likelihood is None else family_of(likelihood, names)
        extras = read_extras(given, x, ~y.isnan(), family)
        if family is not None:
            output = torch.arange(outputs, device=x.device) if tasks is None else tasks.numbers[:, None]
            y = check_training_values(family, y, output.expand_as(y), names, extras)
        elif "offset" in extras:  # Gaussian values are held less their offset. The zeros say that they had one.
            y, extras["offset"] = y - extras["offset"].reshape(y.shape), torch.zeros_like(extras["offset"])
        return cls(points_of(x, outputs, tasks), y.flatten(1), shape, task_labels, **extras, column_labels=labels)

    @classmethod
    def without_values(
        cls, x: Tensor, tasks: Tasks | None, like: ValueShape, family: Fitted | None, given: Mapping[str, Any]
    ) -> "Observations":
        """Return the table of rows at `x` `(n, d)` whose values are to be predicted, in a layout `like` this."""
        shape = replace(like, column=tasks is None and (like.column or like.outputs > 1), long=tasks is not None)
        y = x.new_full((like.replicates or 1, len(x), shape.per_row), torch.nan)
        extras = read_extras(given, x, y.isnan(), family, are_new=True)
        return cls(points_of(x, like.outputs, tasks), y.flatten(1), shape, None, **extras, column_labels=None)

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

    @property
    def predicted_points(self) -> Tensor:
        """The points as a predictor takes them, followed by the codes of any groups."""
        return self.x if self.groups is None else torch.cat([self.x, self.groups], dim=1)

    @property
    def count(self) -> int:
        """The number of observed values."""
        return int((~self.y.isnan()).sum())

    def by_output(self, values: Tensor) -> Tensor:
        """Return each output's mean `(p,)` of `values` `(r, n)`, skipping NaN. It is NaN if there are none."""
        if not self.shape.long:
            return values.reshape(-1, self.outputs).nanmean(0)
        parts = torch.stack([values.nansum(0), (~values.isnan()).sum(0).to(values)], dim=1)
        sums, counts = parts.new_zeros(self.outputs, 2).index_add(0, self.output, parts).T
        return sums / counts

    @property
    def seen_rows(self) -> Tensor:
        """Marks the caller's rows that have any value."""
        return ~self.y.isnan().all(0).reshape(-1, self.per_row).all(1)

    @property
    def observed_sites(self) -> Tensor:
        """The locations of the sites that have any value. In long format, rows at one place are one site."""
        sites = self.sites[self.seen_rows]
        return sites[distinct_rows(sites)[0]] if self.shape.long and len(sites) else sites

    def columns(self) -> dict[str, Any]:
        """Return the tensors that the table has, by name."""
        return {name: part for name in COLUMNS if (part := getattr(self, name)) is not None}

    def as_given(self) -> dict[str, Any]:
        """Return the arguments of `fit` that would give this table."""
        y = self.shape.restore(self.y)
        found: dict[str, Any] = {"x": self.sites, "y": Memberships(y) if self.shape.by_class else y}
        for name in self.columns().keys() & EXTRAS:
            part = getattr(self, name)
            found[name] = part[:: self.per_row] if name in BY_ROW else part.unflatten(1, (-1, self.per_row))
        return {**found, "task": Tasks(self.output, self.task_labels)} if self.shape.long else found

    def design(self) -> dict[str, Any]:
        """Return the arguments of a method's `loss` that go with this table."""
        return {name: part for name, part in self.as_given().items() if name not in ("y", "offset", "trials")}

    def bind(self, field: RandomField) -> None:
        """Size the parameters of `field` for these data, and check that it can take them."""
        seen, covariates = self.seen_rows, self.design().get("covariates")
        rows = seen if seen.any() and not seen.all() else slice(None)  # A site without values must decide nothing.
        field.bind(self.sites[rows], None if covariates is None else covariates[rows])
        field.bind_groups(self.groups)
        if self.task_labels:
            field.tasks = self.task_labels
        elif not field.output_order:
            field.column_labels = tuple(range(self.outputs)) if self.shape.long else self.column_labels

    def warn_of_unseen_levels(self, field: RandomField) -> None:
        """Warn if values have a level of a covariate that `field` has no effect for."""
        if field.encoding is not None and self.covariates is not None:
            field.encoding.warn_of_unseen_levels(self.covariates[~self.y.isnan().all(0)])

    def snapshot(self) -> "Observations":
        """Return a copy that shares neither memory nor gradients with the caller's arrays."""
        return self.mapped(lambda part: part.detach().clone())

    def mapped(self, function: Callable[[Tensor], Any]) -> "Observations":
        """Return the table with `function` of each tensor in its place."""
        return replace(self, **{name: function(part) for name, part in self.columns().items()})

    def at(self, points: Tensor | slice) -> "Observations":
        """Return the table of some `points`, which must make whole rows."""
        parts = self.columns().items()
        return replace(self, **{name: part[:, points] if _axis(name) else part[points] for name, part in parts})

    def of_replicates(self, replicates: Tensor) -> "Observations":
        """Return the Gaussian table of some `replicates` `(r,)` that have the same known variances."""
        known = self.noise_variance
        known = known if known is None or len(known) == 1 else known[replicates[:1]]
        shape = replace(self.shape, replicates=len(replicates))
        return replace(self, y=self.y[replicates], noise_variance=known, offset=None, shape=shape)

    def joined(self, more: "Observations") -> "Observations":
        """Return these rows and then `more`, in the layout of these."""
        if len(more.y) != len(self.y):
            raise ValueError(
                f"y has {len(more.y)} replicate(s), but the data so far have {len(self.y)}. Pad it with NaN."
            )
        if self.noise_variance is not None and more.noise_variance is None:
            raise ValueError(
                "The data so far have known error variances. Pass noise_variance for the new rows, even if 0."
            )
        old = self.columns()
        new = (more if self.shape.long else more.widened("A posterior of data without task=")).columns()
        if "noise_variance" in new:
            known = old.get("noise_variance", self.x.new_zeros(1, len(self.x))), new["noise_variance"]
            old["noise_variance"], new["noise_variance"] = (part.expand(max(map(len, known)), -1) for part in known)
        if lacking := old.keys() ^ new.keys():
            raise ValueError(
                f"Pass {min(lacking)} for the new rows if the data so far have one, even if it is 0, and otherwise not."
            )
        both: dict[str, Any] = {name: torch.cat([old[name], new[name]], dim=_axis(name)) for name in old}
        return replace(self, **both)

    def widened(self, user: str) -> "Observations":
        """Return the table with a row for each site and all its outputs, for the method `user`, which needs that."""
        if not self.shape.long:
            return self
        everything = Pattern(self, self.output.new_zeros(1), torch.arange(len(self.x), device=self.x.device))
        leaders, site = (everything.slots() // self.outputs).unique(return_inverse=True)
        size, cells = len(leaders) * self.outputs, site * self.outputs + self.output
        if size > max(_MOST_PADDED, 4 * len(self.x)):
            raise ValueError(
                f"{user} needs a table of sites by tasks, but these tasks hardly share their sites, so it would have "
                f"{size:,} cells for {len(self.x):,} rows. Use Vecchia(), or no method."
            )
        wide: dict[str, Any] = {"x": stack(self.sites[leaders], self.outputs)}
        for name, part in self.columns().items():
            if _axis(name):
                wide[name] = part.new_full((len(part), size), BY_VALUE.get(name, torch.nan)).index_copy(1, cells, part)
            elif name in BY_ROW:
                if not torch.equal(part[leaders][site], part):
                    raise ValueError(
                        f"{user} needs the tasks at one site to share their {name}. Use Vecchia(), or no method."
                    )
                wide[name] = part[leaders].repeat_interleave(self.outputs, dim=0)
        return replace(self, shape=replace(self.shape, column=True, long=False), **wide)

    def observed_patterns(self) -> list["Pattern"]:
        """Return the `patterns` that have any value."""
        return [pattern for pattern in self.patterns() if len(pattern.rows)]

    def patterns(self) -> list["Pattern"]:
        """Return the replicates, grouped by the sites that they observe and their known variances there."""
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


def _read_classes(y: Any, classes: Labels, x: Tensor, task: Any) -> tuple[Tensor, ValueShape]:
    """Return what `read_values` does for a categorical target, which has a replicate for each of its `classes`."""
    if task is not None:
        raise ValueError("task cannot go with a categorical likelihood. Add that column to x, as a category.")
    if len(weights := Memberships.read(y, classes, x.device)) != len(x):
        raise ValueError(f"y has {len(weights)} labels, but x has {len(x)} rows. Give it one for each.")
    return weights.T[..., None].contiguous(), ValueShape(len(classes), False, by_class=True)


def _axis(name: str) -> int:
    """Return the axis along which the tensor of this `name` in a table has its points."""
    return 0 if name == "x" or name in BY_ROW else 1


@dataclass(frozen=True)
class Pattern:
    """Some replicates at the k points that all of them observe."""

    data: Observations
    replicates: Tensor  # (r,)
    rows: Tensor  # (k,), in the table

    @property
    def x(self) -> Tensor:
        """The points `(k, d)`."""
        return self.data.x[self.rows]

    @property
    def key(self) -> bytes:
        """What all patterns with these rows have in common."""
        return b"" if len(self.rows) == len(self.data.x) else as_array(self.rows).tobytes()

    def labels(self) -> np.ndarray:
        """Return what tells the rows apart, `(k, d + 1)`: their points, and then their values.

        Sorting by it makes a result independent of the order of the rows.
        """
        return as_array(torch.cat([self.x, self.data.y[self.replicates[0], self.rows, None]], dim=1))

    def slots(self, grouped: bool = True) -> Tensor:
        """Return each point's place `(k,)` in a table with a row for each site: p times its site, plus its output.

        This is where the sites of long data are decided. The rows at one location make a site if they are `grouped`.
        A site has the number of one of its rows, and a repeat of an output there starts another site.
        """
        if not self.data.shape.long:
            return self.rows
        locations, output = unstack(self.x)
        site = as_array(self.rows)
        if grouped and len(site):
            site = site[first_at_site(site_labels(locations), as_array(output), self.labels()[:, -1])]
        return torch.from_numpy(site).to(output) * self.data.outputs + output

    def at(self, rows: Tensor) -> "CompleteData":
        """Return the data of these replicates at `rows`, which are some of `self.rows` in any order."""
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
        """Return the values less the mean, `(k, r)`."""
        return self.values - field.mean_at(self.x, self.covariates)[:, None]


def count_rows(x: Any) -> int:
    """Return the number of rows of training locations, which may be any table."""
    return len(x) if column_labels(x) or holds_text(x) else len(read_sites(x))


def read_sites(x: Any, field: RandomField | None = None) -> Tensor:
    """Return training locations `(n, d)`. Unless they are a tensor already, they go to the device of `field`."""
    sites = read_matrix("x", x, None if field is None or isinstance(x, Tensor) else device_of(field))
    if not len(sites):
        raise ValueError(f"x has shape {tuple(sites.shape)}; expected at least one row.")
    check_limit("x", sites.shape[1], "columns", "Give it a row for each point, or reduce its columns, as by PCA.")
    return sites


def points_of(x: Tensor, outputs: int, tasks: Tasks | None) -> Tensor:
    """Return the points of the sites `x` `(n, d)`: those of all `outputs`, or of each row's own if it has `tasks`."""
    return stack(x, outputs) if tasks is None else torch.cat([x, tasks.numbers[:, None].to(x)], dim=1)


def without_exact_repeats(data: Observations, field: RandomField, labels: np.ndarray | None = None) -> Observations:
    """Return `data` with the error-free repeats of a value marked as missing, if `field` has no noise.

    They would make the covariance singular, and they say nothing new. Repeats that disagree by more than rounding are
    refused. The `labels` `(n,)` that repeats share are found here, unless they are given.
    """
    if field.noise is not None or field.likelihood is not None:
        return data
    labels = site_labels(places(field.point_kernel, data.x)) if labels is None else labels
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
