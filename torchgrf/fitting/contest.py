"""Comparing models by quick fits to one sample of the training data."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError
from torchgrf.data.extras import BY_VALUE, RawData
from torchgrf.data.holdout import site_ranks
from torchgrf.data.observations import Observations
from torchgrf.fitting.candidates import FEW_COLUMNS
from torchgrf.fitting.noise_check import has_whole_rows
from torchgrf.fitting.weak_priors import set_weak_priors
from torchgrf.methods.default import choose_method
from torchgrf.methods.exact import Exact
from torchgrf.methods.variational.method import VariationalVecchia
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.choice import Choice
from torchgrf.model.field import RandomField
from torchgrf.numerics.kd_tree import spatial_order
from torchgrf.protocol.method import Method
from torchgrf.protocol.report import Report
from torchgrf.results.inference import count_parameters
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import score_terms
from torchgrf.results.standard_errors import redundant_entries

_FEWEST_SITES, _MOST_REPLICATES, _MOST_TASKS = 60, 12, 6
_CLUMP = 30  # Sites that are near each other, and so show the finest scale
_MOST_EXACT, _MOST_EXACT_IF_WIDE = 400, 1500
_ITERATIONS, _TOLERANCE = 20, 1e-4
_LEAST_HELD = 0.2  # The share of the sample
_MARGIN = 1.0  # In log-likelihood, by which a candidate must win
_PER_PART = 0.01  # The gain for each value that a further part of a sum must bring, since it slows the fit


class Contest:
    """Fits of copies of `field` to about `size` values of `data`, starting with the `first` choice.

    They are judged by Hurvich and Tsai's corrected AIC. If priors blur the number of parameters, as with many columns
    or tasks, the contest `holds_out` some values instead, and judges by how well those are predicted.

    Attributes:
        best: The best choice so far.
        winner: The field that was fitted with it, unless every fit has failed.
    """

    def __init__(
        self,
        field: RandomField,
        data: Observations,
        size: int,
        first: Choice,
        holds_out: bool,
        show: Callable[[str], None],
    ) -> None:
        self.field, self.show, self.held = field, show, None
        holds_out = holds_out and not first.correlated and field.noise_correlation is None  # Those need whole rows.
        self.data = sample_of(data, 2 * size if holds_out else size)
        if holds_out:
            self.data, self.held = _divided(self.data, max(_LEAST_HELD, 1 - size / max(self.data.count, 1)))
        self.best, (score, self.winner) = first, self._fitted(first)
        self.scores = {first: score}

    def try_in_turn(self, choices: Iterator[Choice]) -> None:
        """Fit the `choices` until one is no better than the best so far."""
        for choice in choices if self.winner is not None else ():
            self.scores[choice], field = self._fitted(choice)
            if not self.scores[choice] < self.scores[self.best] - _MARGIN:
                return
            self.best, self.winner = choice, field

    def results(self) -> list[tuple[str, float]]:
        """Return each candidate in words, with the amount by which it was worse than the best."""
        least = 0.0 if self.winner is None else self.scores[self.best]
        return [(str(choice), score - least) for choice, score in self.scores.items()]

    def _fitted(self, choice: Choice) -> tuple[float, RandomField | None]:
        """Return the score of a `choice`, for which lower is better, and its field."""
        self.show(str(choice))
        field, data = copy.deepcopy(self.field), self.data
        field.adopt(choice)
        try:
            set_weak_priors(field, data)
            method = self._method(field)
            if not (status := method.trainer(field, data).run()).history:
                return math.inf, None
            report = Report(method, True, 0, (), 0.0, "", status.jitter)
            score = self._aic(field, status.history[-1]) if self.held is None else self._held_loss(field, report)
        except (NumericalError, ValueError):  # The final fit will say what is wrong with the data, if anything is.
            return math.inf, None
        return score + _surcharge(choice, (self.held or data).count), field

    def _aic(self, field: RandomField, objective: float) -> float:
        values, count = self.data.count, count_parameters(field, self.data) - redundant_entries(field)
        return objective + count * values / max(values - count - 1, 1)

    @torch.no_grad()
    def _held_loss(self, field: RandomField, report: Report) -> float:
        """Return the log loss. For Gaussian values it comes from the CRPS, which a few outliers cannot sway."""
        assert self.held is not None
        posterior = Posterior(field, self.data, report, {"x": None, "covariates": None})
        given, output = RawData(**self.held.as_given()), self.held.output.expand_as(self.held.y)
        terms, seen = score_terms(
            posterior.predict(given.x, True, parameter_uncertainty=False, **given.options()), given.y, 0.95
        )
        if field.likelihood is not None:
            return terms["nll"].sum().item()
        spread = self.data.by_output((self.data.y - self.data.by_output(self.data.y)[self.data.output]).square()).sqrt()
        scaled = terms["crps"] / spread.where(spread > 0, torch.inf)[output.flatten()[seen.flatten()]]
        return len(scaled) * scaled.mean().log().item()

    def _method(self, field: RandomField) -> Method:
        data = self.data
        limits: dict[str, Any] = {"max_iterations": _ITERATIONS, "tolerance": _TOLERANCE}
        if isinstance(choose_method(None, field, data), VariationalVecchia):
            return VariationalVecchia(**limits)
        most = _MOST_EXACT if data.sites.shape[1] <= FEW_COLUMNS else _MOST_EXACT_IF_WIDE
        if field.noise_correlation is not None and not has_whole_rows(data):
            return Exact(**limits)
        return Exact(**limits) if (~data.y.isnan()).sum(1).max() <= most else Vecchia(merge_repeats=True, **limits)


def _surcharge(choice: Choice, values: int) -> float:
    """Return what a `choice` must gain on so many `values` beyond what its parameters cost."""
    parts = len(choice.smoothness) + len(choice.cycles)
    # A period that was searched for has had many chances, and a false trend does much harm beyond the data.
    risks = sum(is_trained for _, is_trained in choice.cycles) + choice.trend / 2
    return _PER_PART * values * parts + risks * math.log(max(values, 1))


def _divided(data: Observations, share: float) -> tuple[Observations, Observations]:
    """Return `data` without a `share` of their points, and those points, each as a row of its own."""
    shape = replace(data.shape, long=True, column=False) if data.outputs > 1 else data.shape
    ranks = site_ranks(points := replace(data, shape=shape), 1)
    is_held = torch.from_numpy((ranks >= 0) & (ranks < math.ceil(share * ranks.max()))).to(data.x.device)
    return replace(data, y=data.y.masked_fill(is_held, torch.nan)), points.at(is_held)


def sample_of(data: Observations, size: int) -> Observations:
    """Return about `size` of the values. In a few columns half lie in clumps, so that all scales have a say."""
    step = 1 if data.shape.by_class else -(-len(data.y) // _MOST_REPLICATES)
    by_value = {name: part[::step] for name, part in data.columns().items() if name in ("y", *BY_VALUE)}
    if step > 1:
        data = replace(data, shape=replace(data.shape, replicates=len(by_value["y"])), **by_value)
    ranks = site_ranks(data, 0)
    rows = np.argsort(ranks)[np.count_nonzero(ranks < 0) :]
    count = max(_FEWEST_SITES, size * len(rows) // max(data.count, 1))
    if count < len(rows) and data.sites.shape[1] <= FEW_COLUMNS:
        sites = as_array(data.sites)[rows]
        order = spatial_order(sites / np.where(np.ptp(sites, axis=0) > 0, sites.std(0), 1.0))
        clump = max(_CLUMP, 3 * data.outputs if data.shape.long else 0)
        starts = np.linspace(0, len(rows) - clump, count // (2 * clump)).astype(int)
        in_clumps = np.isin(np.arange(len(rows)), order[(starts[:, None] + np.arange(clump)).ravel()])
        rows = rows[np.argsort(~in_clumps, kind="stable")]
    points = np.sort(rows[:count])[:, None] * data.per_row + np.arange(data.per_row)
    return data.at(torch.from_numpy(points.ravel()).to(data.x.device))


def fullest_tasks(data: Observations) -> tuple[Observations, list[int]]:
    """Return the values of a few tasks that have many, in long format and numbered afresh, and their old numbers."""
    counts = data.output.bincount((~data.y.isnan()).sum(0), minlength=data.outputs)
    tasks = counts.argsort(descending=True, stable=True)[:_MOST_TASKS].sort().values
    few = data.at(torch.isin(data.output, tasks).nonzero().flatten())
    x = torch.column_stack([few.x[:, :-1], torch.searchsorted(tasks, few.output).to(few.x)])
    shape = replace(data.shape, outputs=len(tasks), long=True, column=False)
    return replace(few, x=x, shape=shape, task_labels=None, column_labels=None), tasks.tolist()
