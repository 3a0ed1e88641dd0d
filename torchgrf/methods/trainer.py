"""The trainer of every method that minimises a `Likelihood`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgrf.errors import warn
from torchgrf.field import RandomField
from torchgrf.methods.coordinates import Coordinates
from torchgrf.methods.information import Terms, information
from torchgrf.methods.jitter import LADDER, SingularError, with_jitter
from torchgrf.methods.least_squares import LeastSquares
from torchgrf.methods.likelihood import Factor, Likelihood, Piece, negative_log_likelihood
from torchgrf.methods.optimizer import Optimizer
from torchgrf.methods.protocol import Trainer
from torchgrf.methods.starting import start_covariance, start_lengthscales
from torchgrf.observations import Observations
from torchgrf.parameters import in_eval_mode

_SAMPLED_TERMS, _SAMPLED_REPLICATES = 3000, 64  # Behind the information, which only steers.
_DISTORTION = 1.2  # Of the metric, beyond which neighbours are found again.
_EARLY_REFRESHES, _REFRESHES = 3, 6  # Before convergence, and in all.
_SETTLED = 1e-2  # The promised gain per value below which the metric is worth acting on.
_PATIENCE, _FLAT = 10, 300  # So many steps that gain under so many tolerances follow a ridge without a top.
_REASONS = {
    "converged": "no step promises more than the tolerance",
    "rounding": "no step promises more than rounding error",
    "flat": "the likelihood has become flat, so some parameters are poorly determined",
}


class LikelihoodTrainer(Trainer):
    """Fisher scoring on the covariance parameters, with the linear mean coefficients profiled out."""

    def __init__(
        self,
        field: RandomField,
        data: Observations,
        loss: Callable[[], Likelihood],
        max_iterations: int,
        tolerance: float,
    ) -> None:
        super().__init__(field)
        self.data, self.max_iterations = data, max_iterations
        seen = (~data.y.isnan()).any(0)
        self.count = int((~data.y.isnan()).sum())
        with torch.no_grad(), in_eval_mode(field):
            field.bind(data.x, data.covariates)
            x, covariates = data.x[seen], None if data.covariates is None else data.covariates[seen]
            self.least_squares = LeastSquares(field, x, covariates)
            variance = self._start_mean()
            started = start_lengthscales(field.kernel, x)
            self.loss = loss()  # Only now is there a metric to find neighbours in.
            self._arrange()
            if variance:
                start_covariance(field, started, x, variance, self._profile)
        self.coordinates = Coordinates(field, excluded=self.least_squares.parameters)
        self.optimizer = Optimizer(self.coordinates, self._objective, self._information, tolerance * self.count)
        self.refreshes = self.singular_steps = 0
        if not variance and len(self.coordinates):
            self.finish(False, "the mean explains y exactly, so the data say nothing about the covariance")

    def _start_mean(self) -> float:
        """Fit the mean by ordinary least squares, and return the variance left to explain, or zero."""
        blocks = [pattern.at(pattern.rows) for pattern in self.data.patterns() if len(pattern.rows)]
        for _ in range(2):  # The second pass removes the rounding error of a large offset.
            self.least_squares.solve(blocks, [lambda values: values] * len(blocks))
        if self.least_squares.redundant and self.count > self.least_squares.rank:
            self.status.notes.append(
                "The mean's columns are collinear (a constant column of x, or covariates that repeat each other), "
                "so its coefficients are one choice among many. Drop the redundant columns to interpret them."
            )
            warn(self.status.notes[-1])
        residuals = self.data.y - self.field.mean_at(self.data.x, self.data.covariates)
        variance = residuals.square().nanmean().item()
        known = 0.0 if self.data.noise_variance is None else self.data.noise_variance.nanmean().item()
        if variance <= 1e-28 * self.data.y.square().nanmean():
            return 0.0
        return max(variance - known, variance / 10)

    def _arrange(self) -> None:
        self.pieces, self.sample = [], []
        arranged = self.loss.arrange(self.data)
        terms = sum(len(layout.terms) for _, layout, _ in arranged)
        for pattern, layout, _ in arranged:
            self.pieces.append(Piece(layout, pattern.at(layout.rows)))
            some, weight = layout.sample(max(200, _SAMPLED_TERMS * len(layout.terms) // terms))
            few = pattern.replicates[:: -(-len(pattern.replicates) // _SAMPLED_REPLICATES)]
            weight = weight * len(pattern.replicates) / len(few)
            self.sample.append(Piece(some, replace(pattern, replicates=few).at(some.rows), weight))

    def _sampled_terms(self) -> Terms:
        factors = [(piece, piece.factor(self.field, self.status.jitter)) for piece in self.sample]
        return [(f.innovations(piece.residuals(self.field)), f.variance, piece.weight) for piece, f in factors]

    def _profile(self) -> tuple[float, float]:
        squares = logs = count = 0.0
        for left, variance, weight in self._sampled_terms():
            weights = torch.ones_like(left) * weight
            squares += float((weights * left.square() / variance[:, None]).sum())
            logs += float((weights * variance.log()[:, None]).sum())
            count += float(weights.sum())
        return count * math.log(max(squares, 1e-300)) + logs, squares / count

    def _information(self) -> Tensor:
        return information(self.field, self.coordinates, self._sampled_terms)

    def _objective(self) -> Tensor:
        factors = [piece.factor(self.field, self.status.jitter) for piece in self.pieces]
        # At their optimum the coefficients contribute nothing to the gradient, so they count as constants.
        self.least_squares.solve([piece.block for piece in self.pieces], [partial(_whiten, f) for f in factors])
        return negative_log_likelihood(self.field, self.pieces, factors)

    def _restart(self, least_jitter: float) -> None:
        def attempt(jitter: float) -> None:
            self.status.jitter = jitter
            self.optimizer.restart()

        with_jitter(attempt, least_jitter)
        self.singular_steps = 0

    def step(self) -> None:
        if self.status.finished:
            return
        with torch.enable_grad(), in_eval_mode(self.field):
            if not self.pieces:
                self._arrange()
            if not self.status.history:
                self._restart(0.0)
            self._iterate()
        self.status.history.append(self.optimizer.value)
        if not self.status.finished and len(self.status.history) >= self.max_iterations:
            self.finish(False, f"it reached max_iterations={self.max_iterations}; raise that, or fit again to go on")

    def _iterate(self) -> None:
        optimizer, jitter = self.optimizer, self.status.jitter
        try:
            with self._kept_unless_moved():
                outcome = optimizer.step()
        except SingularError:  # Even the information's small steps cross the edge.
            outcome, optimizer.met_singular = "stalled", True
        earlier = self.status.history[-_PATIENCE:]
        if outcome == "moved" and len(earlier) == _PATIENCE:
            negligible = _FLAT * optimizer.tolerance
            outcome = "flat" if max(max(earlier) - optimizer.value, optimizer.promised) < negligible else outcome
        self.singular_steps = self.singular_steps + 1 if optimizer.met_singular else 0
        # One wild trial proves nothing, but a search that keeps meeting the edge has its optimum beyond it.
        if self.singular_steps >= (2 if outcome == "moved" else 1) and jitter < LADDER[-1]:
            return self._restart(LADDER[LADDER.index(jitter) + 1])
        settled = optimizer.promised < _SETTLED * self.count and self.refreshes < _EARLY_REFRESHES
        if (settled or outcome != "moved") and self.refreshes < _REFRESHES and self.loss.refresh(_DISTORTION):
            self.refreshes += 1
            self._arrange()
            return self._restart(jitter)
        if outcome == "stalled":
            self.finish(
                False,
                f"no step raised the likelihood, though its gradient promises {optimizer.promised:.2g} more; "
                "try a nugget, a rougher kernel or other starting values",
            )
        elif outcome != "moved":
            self.finish(True, _REASONS[outcome])
            self.status.notes += boundary_notes(self.coordinates, optimizer.curvature)
        return None

    @contextmanager
    def _kept_unless_moved(self) -> Iterator[None]:
        """Undo the trial points of a step that accepts none, or that is interrupted."""
        everything, start = Coordinates(self.field), self.optimizer.point
        before = everything.get()
        try:
            yield
        finally:
            if self.optimizer.point is start:
                everything.set(before)

    def get_extra_state(self) -> dict[str, Any]:
        counters = {"refreshes": self.refreshes, "singular_steps": self.singular_steps}
        return {**super().get_extra_state(), "optimizer": self.optimizer.state(), "counters": counters}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.optimizer.load(state["optimizer"])
        vars(self).update(state["counters"])
        self.pieces = []  # The loss loads after this, so they are arranged again at the next step.


def _whiten(factor: Factor, values: Tensor) -> Tensor:
    return factor.innovations(values) * factor.variance.rsqrt()[:, None]


def boundary_notes(coordinates: Coordinates, curvature: Tensor | None) -> list[str]:
    """A note for the parameters that have stopped mattering to the likelihood."""
    if curvature is None:
        return []
    flat = curvature.diagonal() * coordinates.sizes(coordinates.get()).square() < 1e-4
    names = dict.fromkeys(name for name, is_flat in zip(coordinates.names, flat, strict=True) if is_flat)
    return [f"At a boundary, or not determined by the data: {', '.join(names)}."] if names else []
