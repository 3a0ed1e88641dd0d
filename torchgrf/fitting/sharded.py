"""A fit in which each rank holds only a region of the rows.

All ranks fit the same sample, which chooses the model and gives the metric in which regions are cut. Each then sums the
terms of its own region, and a sample of all ranks' terms steers the steps as it does in one process.
"""

import pickle
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.errors import GRFWarning, warn
from torchgrf.base.files import PathLike, atomically, check_destination
from torchgrf.base.modules import in_eval_mode
from torchgrf.base.parameters import mark_as_set
from torchgrf.base.sharding import gathered, join_ranks, own_rank, rank_count, separately, sharded
from torchgrf.data.extras import RawData
from torchgrf.data.observations import Observations, without_exact_repeats
from torchgrf.fitting.cautions import warn_of_cautions
from torchgrf.fitting.choosing import choose_model
from torchgrf.fitting.fit import add_notes, outcome
from torchgrf.fitting.progress import progress_bar
from torchgrf.fitting.shares import Share
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField, safely
from torchgrf.numerics.jitter import with_jitter
from torchgrf.numerics.memory import MANY_POINTS, check_memory, release_freed_memory
from torchgrf.protocol.layout import GuideTerms, TermGroup
from torchgrf.protocol.method import Method
from torchgrf.protocol.objective import Objective
from torchgrf.protocol.report import Search
from torchgrf.results.sharded import ShardedPosterior
from torchgrf.solvers.inducing.choice import automatic_settings
from torchgrf.solvers.inducing.layout import InducingFactor, InducingLayout
from torchgrf.solvers.inducing.points import inducing_points
from torchgrf.solvers.sharded.predictor import Belief
from torchgrf.solvers.sharded.regions import Metric, as_rows, from_rows, noise_of, own_region
from torchgrf.solvers.sharded.terms import own_terms
from torchgrf.solvers.vecchia.graph import sample_terms
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.trainers.full_batch import SAMPLED_TERMS, FullBatchTrainer
from torchgrf.trainers.parameter_vector import ParameterVector

_BYTES, _BYTES_FOR_A_NEIGHBOR = 300, 12  # Of each row of a region


def sharded_method(method: Method | None, field: RandomField) -> Vecchia:
    """Return the settings by which a sharded fit follows `method`, or refuse that."""
    method = Vecchia(inducing="auto") if method is None else method
    if not isinstance(method, Vecchia):
        raise ValueError(f"{type(method).__name__} cannot fit sharded rows. Use Vecchia(), or no method.")
    named = {name: getattr(method, name) for name in ("reml", "exact_means", "merge_repeats", "by_site")}
    named |= {"neighbor_sets": method.neighbor_sets is not None}
    named |= {"ordering": not isinstance(method.ordering, str) or method.ordering != "maxmin"}
    if refused := [name for name, is_set in named.items() if is_set]:
        raise ValueError(f"A sharded fit cannot take the setting {refused[0]} of Vecchia. Leave it out.")
    return replace(method, merge_repeats=False, by_site=False if field.outputs > 1 else None)


class ShardedTrainer(FullBatchTrainer):
    """Its `data` are the sample of the `share`, and its `groups` are the terms of this rank's region.

    All ranks must build it and call it together, inside `sharded`.
    """

    method: Vecchia
    search: Search | None
    names: ColumnNames
    found: dict[str, Any]  # What `inducing="auto"` has come to
    _count: int
    rows: np.ndarray | None = None  # Those of the region, once there is one
    points: Tensor | None = None  # The inducing points, once they are chosen
    arranged_at: Tensor | None = None  # All the raw parameters, when the neighbours were last found

    def __init__(self, field: RandomField, share: Share, method: Method | None, progress: bool | None) -> None:
        sample, method = share.sample, sharded_method(method, field)
        plain, needed = replace(method, inducing=0), _BYTES + _BYTES_FOR_A_NEIGHBOR * method.neighbors
        what, progress = f"Each rank's part of {share.count:,} values", False if own_rank() else progress
        with separately():
            check_memory(what, needed * share.count / share.ranks, "Use more machines, or fewer neighbors.")
            search = choose_model(field.double(), sample, share.names, progress)
            with warnings.catch_warnings(action="ignore", category=GRFWarning):  # The fit itself will warn.
                if replace(plain, max_iterations=20, tolerance=1e-4).trainer(field, sample).run().history:
                    mark_as_set(field)
        field.load_state_dict(gathered(field.state_dict())[0])
        vars(self).update(method=method, search=search, names=share.names, found={}, _count=share.count)

        def loss() -> Objective:
            objective = plain.objective(field, sample)
            objective.guide = self._guide
            return objective

        with separately():
            super().__init__(field, sample, loss, method.max_iterations, method.tolerance)
        rows = own_region(share.rows, as_rows(sample), self._metric())
        with separately():
            is_kept = ~without_exact_repeats(from_rows(rows, sample), field).y[0].isnan()
            self.rows, self.groups, self.sample = rows[is_kept.numpy()], [], []

    @property
    def count(self) -> int:
        return self._count

    size = count

    def _metric(self) -> Metric:
        plan, sample = Plan.of(self.method, self.field.point_kernel, self.data.x), self.data
        return Metric(plan.measured(sample.x, noise_of(self.field, sample)), sample.x)

    def _guide(self, field: RandomField, sample: Observations, size: int) -> list[GuideTerms]:
        size = size // rank_count() + 1
        with separately():
            own = guide_terms(field, sample if self.rows is None else from_rows(self.rows, sample), size)
        return [terms for each in gathered(own) for terms in each]

    def _arrange(self) -> None:
        if self.rows is None:  # Starting values are judged on the sample.
            super()._arrange()
            return
        everything = ParameterVector(self.field, raw=True)
        self.arranged_at = everything.get() if self.arranged_at is None else self.arranged_at
        self.groups, self.sample, self.restriction = [], [], None
        with everything.at(self.arranged_at):
            if self.points is None and not self.method.is_automatic():
                self.found, self.points = self._choices()
            self.groups, steering = self._terms(self.points)
        self.sample = gathered(steering)

    @torch.no_grad()
    def _terms(self, points: Tensor | None) -> tuple[list[TermGroup], TermGroup]:
        """Return the terms of the region with any inducing `points` `(k, d)`, and a sample of them."""
        assert self.rows is not None
        pattern, layout, own = own_terms(self.rows, self.data, self._metric())
        size = SAMPLED_TERMS // rank_count() + 1
        with separately():
            if points is not None and len(points):
                whole = InducingLayout.around(layout.select(own), points)
                shared = InducingLayout(whole.rows, whole.sparse, points, shared=True)
                some, weight = whole.sample(size)
                return [TermGroup.of(shared, pattern)], TermGroup.of(some, pattern, weight)
            chosen, weights = sample_terms(layout.ranks[own.numpy()].argsort().argsort(), size)
            groups = [TermGroup.of(layout.select(part), pattern) for part in own.split(MANY_POINTS // 2)]
            return groups, TermGroup.of(layout.select(own[chosen]), pattern, torch.from_numpy(weights[:, None]))

    @torch.no_grad()
    def _choices(self) -> tuple[dict[str, Any], Tensor]:
        """Return the settings that `inducing="auto"` comes to in the most demanding region, and the inducing points."""
        assert self.rows is not None
        method, ranks, own = replace(self.method, exact_means=False), rank_count(), {}
        with separately():
            if method.is_automatic():
                own = automatic_settings(method, self.field, from_rows(self.rows, self.data), ranks)
        everyones = gathered(own)
        found = {name: max(each.get(name, 0) for each in everyones) for name in set().union(*everyones)}
        with separately():
            points = inducing_points(replace(method, **found), self.field, self.data)
        return found, gathered(points)[0]

    def refresh(self) -> bool:
        arranged_at, self.arranged_at = self.arranged_at, None
        if not (changed := super().refresh()):
            self.arranged_at = arranged_at
        return changed

    def _decide(self) -> bool:
        if self.points is not None or self.field.outputs > 1:  # Tasks are fitted without points, as in one process.
            return False
        self.found, self.points = self._choices()
        return len(self.points) > 0

    def _doubt_noise(self, notes: list[str]) -> None:
        """The fit of the sample has tried a second start already."""

    @torch.no_grad()
    def posterior(self, seconds: float) -> ShardedPosterior:
        """Return that at the parameters as they stand, which have taken so many `seconds` to find."""
        assert self.rows is not None
        began, report, belief = time.perf_counter(), outcome(self, self.method)[1], None
        with in_eval_mode(self.field):
            found, points = self._choices() if self.points is None else (self.found, self.points)
            jitter = report.jitter
            if len(points):
                group = (self.groups if self.points is not None and self.groups else self._terms(points)[0])[0]
                belief, jitter = with_jitter(partial(self._belief, group, points), jitter)
        if self.status.finished:  # The terms would double the memory that prediction needs.
            self.groups, self.sample = [], []
            release_freed_memory(self.size)
        report = replace(report, method=replace(self.method, **found), jitter=jitter, search=self.search)
        posterior = ShardedPosterior(self.field, self.data, report, self.names, self.rows, belief)
        with separately():
            error = self.method.accuracy(posterior._predictor.local, thorough=True)["approximation_error"]
        posterior.report = replace(report, approximation_error=max(gathered(error)))
        with separately():
            add_notes(posterior, jitter, began - seconds)
        return posterior

    def _belief(self, group: TermGroup, points: Tensor, jitter: float) -> Belief:
        with separately():
            factor = group.factor(self.field, jitter)
            assert isinstance(factor, InducingFactor)
            return points, factor.coefficients(group.data.residuals(self.field)), factor.root

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {name: getattr(self, name) for name in ("points", "arranged_at", "found")}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.points, self.arranged_at, self.found = state["points"], state["arranged_at"], dict(state["found"])
        self.groups = []


def fit_sharded(
    field: RandomField, given: RawData, method: Method | None, progress: bool | None, checkpoint: PathLike | None
) -> ShardedPosterior:
    """Do what `fit` does with `sharded=True`."""
    began = time.perf_counter()
    join_ranks()
    with sharded(), safely(field):
        sharded_method(method, field)
        share = Share.read(field, given)
        keeper = _Checkpoint(checkpoint, {"rows": share.fingerprint, "settings": repr(method)})
        saved, trainer = keeper.read(), ShardedTrainer(field, share, method, progress)
        del share
        if saved is not None:
            trainer.load_state_dict(saved)
        with progress_bar(trainer.method, False if own_rank() else progress) as show:
            while not trainer.status.finished:
                trainer.step()
                keeper.write(trainer)
                show(trainer.status)
        posterior = trainer.posterior(time.perf_counter() - began)
    if not trainer.status.converged:
        warn(f"The fit did not converge: {trainer.status.message}.")
    warn_of_cautions(posterior)
    return posterior


@dataclass(frozen=True)
class _Checkpoint:
    """The file at any `path` in which rank 0 keeps the trainer's state, for a fit with this `identity`."""

    path: PathLike | None
    identity: dict[str, str]

    def read(self) -> dict[str, Any] | None:
        """Return the state, if the file is there."""
        saved, is_first = None, not own_rank()
        with separately():
            if is_first and self.path is not None and (file := check_destination(self.path)).exists():
                try:
                    saved = torch.load(file, weights_only=True)
                    differing = [name for name, value in self.identity.items() if saved[name] != value]
                except (pickle.UnpicklingError, EOFError, RuntimeError, KeyError, TypeError, IndexError):
                    raise ValueError(f"{self.path} is not the checkpoint of a sharded fit. Name another.") from None
                if differing:
                    raise ValueError(
                        f"{self.path} is from a fit with other {differing[0]}. Delete it, or name another."
                    )
        return (gathered(saved)[0] or {}).get("trainer")

    def write(self, trainer: ShardedTrainer) -> None:
        """Replace the file."""
        is_first = not own_rank()
        with separately():
            if is_first and self.path is not None:
                with atomically(self.path) as file:
                    state = tree_map_only(np.generic, np.generic.item, trainer.state_dict())
                    torch.save({**self.identity, "trainer": state}, file)
