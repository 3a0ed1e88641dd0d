"""One step for each basis and bin size. The field holds the best estimate so far."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.data.observations import Observations
from torchgrf.kernels.basis_kernel import BasisKernel, evaluate_basis
from torchgrf.methods.fixed_rank.estimator import Errors, Estimate
from torchgrf.methods.fixed_rank.sums import SiteValues
from torchgrf.methods.fixed_rank.validation import Candidate, FixedRankSettings, assign_folds
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Trainer
from torchgrf.trainers.plain_mean import fit_mean
from torchgrf.trainers.starting import nothing_to_explain

_LEAST_NUGGET = 1e-14  # Times the variance of y. It stands for zero, which a nugget cannot be.
_MOST_MOVED = 0.25  # Of the variance that is independent from site to site.
_LEAST_FACTOR = 1e-3
_CALIBRATED = "The variances were scaled to match the cross-validated error, so they are right only on average."
_MOST_BINS = 10_000  # By default, unless the basis needs more.
_MOST_SCALE_RATIO = 10.0  # Between the outputs' standard deviations.
_MOST_INFLATION = 4.0  # Of an output's variance, where it was not seen.
_PROBED_SITES = 500


@dataclasses.dataclass(frozen=True)
class Path:
    """The cross-validation of one basis and one bin size, over all the penalties that `FixedRank` tried.

    Attributes:
        basis: The number of the basis. The kernel's own is 0, and those in `bases` follow from 1.
        bin_size: The largest number of sites in a bin.
        penalties: The penalties that were tried.
        errors: The mean squared error on held-out values for each penalty. It is empty if there was nothing to choose.
    """

    basis: int  # 0 for the kernel's own, and then those in `bases`
    bin_size: int
    penalties: list[float]
    errors: list[float]  # Mean squared errors on held-out values; empty if there was nothing to choose


@dataclasses.dataclass(frozen=True)
class Selection:
    """What `FixedRank` chose, which you find at `posterior.report.details`.

    Attributes:
        penalty: The penalty that was used.
        basis: The number of the basis that was used. The kernel's own is 0, and those in `bases` follow from 1.
        bin_size: The largest number of sites in a bin, which is 1 if there were no bins.
        eigenvalues: The eigenvalues of the low-rank part of the covariance at the training sites or bins, `(rank,)`.
        cross_validation: A `Path` for each basis and bin size that was tried.
    """

    penalty: float
    basis: int
    bin_size: int
    eigenvalues: Tensor  # (rank,), of the low-rank part of the covariance at the training sites or bins
    cross_validation: tuple[Path, ...] = ()


class FixedRankTrainer(Trainer):
    """The history holds the least cross-validated error so far or, with nothing to choose, the objective."""

    def __init__(self, field: RandomField, data: Observations, settings: FixedRankSettings) -> None:
        super().__init__(field)
        kernel, self.settings = field.kernel, settings
        self.bases = [kernel.basis, *(copy.deepcopy(basis).to(data.x).eval() for basis in settings.bases)]
        with torch.no_grad(), in_eval_mode(field):
            self.variance, self.sample = fit_mean(field, data, self.status.notes), SiteValues.read(field, data)
            self.candidates = [(basis, size) for basis in range(len(self.bases)) for size in self._bin_sizes(basis)]
        nugget = field.nugget
        free = nugget is not None and nugget.raw_variance.requires_grad
        given = 0.0 if nugget is None or free else nugget.variance.detach()
        fine = None if kernel.raw_fine_variance.requires_grad else kernel.fine_variance.detach()
        self.errors = Errors(self.sample.level + given, torch.zeros_like(self.variance), free, fine)
        choosing = len(self.candidates) > 1 or not isinstance(settings.penalty, float)
        self.paths: list[Path] = []
        self.best: Selection | None = None
        self.findings: list[str] = []  # About the best
        self.settled = True
        if not self.variance.all():
            self.finish(False, nothing_to_explain(self.variance))
        self.folds = assign_folds(self.sample, settings, len(data.sites)) if choosing and self.variance.all() else None

    def _bin_sizes(self, basis: int) -> list[int]:
        sample, given = self.sample, self.settings.bin_size
        functions, replicates = evaluate_basis(self.bases[basis], sample.x[:1]).shape[1], sample.values.shape[2]
        if functions > (sites := len(sample.x)):
            raise ValueError(
                f"The basis has {functions:,} functions, but only {sites:,} sites have values. Use fewer functions."
            )
        if isinstance(given, str):
            size = max(4, sites // max(_MOST_BINS, 20 * functions))
            return [size if replicates == 1 and sites >= 4 * size * functions else 1]
        sizes = np.atleast_1d(given).tolist()
        if max(sizes) > 1 and replicates > 1:
            raise ValueError(f"Bins are for a single replicate, but y has {replicates}. Leave bin_size at its default.")
        if functions > (bins := -(-sites // max(sizes))):
            raise ValueError(
                f"The basis has {functions:,} functions, but bin_size={max(sizes)} leaves {bins:,} bins. Lower either."
            )
        return sizes

    def step(self) -> None:
        if self.status.finished:
            return
        basis, bin_size = self.candidates[len(self.paths)]
        with torch.no_grad(), in_eval_mode(self.field):
            candidate = Candidate(self.sample, self.bases[basis], bin_size, self.folds, self.settings)
            whole = candidate.estimate(self.errors)
            whole, settled = self._within_constraint(candidate, whole), whole.converged
            penalties = candidate.penalties(whole)
            scores: list[float] = []
            if self.folds is not None:
                scores, folds_settled = candidate.cross_validate(whole.errors, penalties)
                settled = settled and folds_settled
            penalty = penalties[int(np.argmin(scores)) if scores else 0]
            fine = whole.errors.fine_variance(whole.spectrum, penalty)
            score = min(scores, default=whole.spectrum.objective(penalty, fine))
            if score < min(self.status.history, default=np.inf):
                self.best = Selection(penalty, basis, bin_size, whole.spectrum.shrunk(penalty, fine))
                self._adopt(candidate, whole, self.best, fine, min(scores, default=None))
        self.paths.append(Path(basis, bin_size, penalties, scores))
        self.status.history.append(min([score, *self.status.history]))
        self.settled = self.settled and settled
        if len(self.paths) == len(self.candidates):
            self._conclude()

    def _within_constraint(self, candidate: Candidate, whole: Estimate) -> Estimate:
        if not self.errors.free:
            return whole
        limits, found = self.field.get_submodule("noise.raw_variance_constraint"), whole.errors.nugget
        lower, upper = limits.get_buffer("lower_bound"), limits.get_buffer("upper_bound")
        inside = found.clamp(lower * (1 + 1e-9) + _LEAST_NUGGET * self.variance, upper * (1 - 1e-9))
        errors = dataclasses.replace(whole.errors, nugget=inside, free=False)
        if (found >= lower).all() and (found < upper).all():
            return dataclasses.replace(whole, errors=errors)
        return candidate.estimate(errors)

    def _adopt(self, candidate: Candidate, whole: Estimate, best: Selection, fine: Tensor, error: float | None) -> None:
        """Put the estimate into the field. `error` is its cross-validated mean squared error, if it has one."""
        kernel, features, values = self.field.kernel, candidate.features, best.eigenvalues
        calibrates = self.settings.calibrate and self.sample.values.shape[2] == 1
        factors = self._calibration(candidate, whole, fine, error) if calibrates and error is not None else None
        factor, overall = factors or (None, 1.0)
        if factor is not None:
            values, fine = overall * values, fine if self.errors.fine is not None else factor * fine
        root = features.to_basis @ whole.directions[:, :, : len(values)] * values.sqrt()
        kernel.use_basis(self.bases[best.basis])
        kernel.set_root(root.transpose(0, 1).flatten(0, 1))
        if self.errors.fine is None:
            kernel.fine_variance = fine
        if self.errors.free and self.field.nugget:
            self.field.nugget.variance = whole.errors.nugget * (
                factor if factor and self.field.nugget.is_free() else 1.0
            )
        self.findings = []
        if whole.rank < features.functions:
            self.findings.append(
                f"At these sites the {features.functions} basis functions have rank {whole.rank}. What the sites do "
                "not see gets no variance, so predictions that depend on it are too confident."
            )
        if len(values) >= (replicates := self.sample.values.shape[2]):
            self.findings.append(
                f"M has rank {len(values)} from {replicates} replicate(s), so it probably misses directions in which "
                f"the field varies. {_CALIBRATED if factor else 'Do not trust the variances of predictions.'}"
            )
        if factor is not None:
            return
        unpenalized = whole.errors.fine_variance(whole.spectrum, 0.0)
        if (moved := fine - unpenalized) > _MOST_MOVED * whole.errors.total(candidate.total(), unpenalized).min():
            self.findings.append(
                f"The penalty adds {moved.item():.3g} to the fine-scale variance, so intervals are probably too wide."
            )

    def _calibration(
        self, candidate: Candidate, whole: Estimate, fine: Tensor, error: float
    ) -> tuple[float, float] | None:
        """Return the factors, of the free variances and of M, that make the predictive variance the held-out `error`.

        One replicate determines M's one direction well, so that variance is nearly all the independent part.
        M changes in step with the whole of that part, so that the predicted means stay as they are.
        """
        sums, nugget = candidate.total(), self.field.nugget
        shares = sums.count / sums.count.sum()
        scales_nugget = self.errors.free and nugget is not None and nugget.is_free()
        free = (shares @ (whole.errors.nugget * scales_nugget + fine * (self.errors.fine is None))).item()
        held = (shares @ whole.errors.total(sums, fine)).item() - free
        if free <= _LEAST_FACTOR * held:
            return None
        factor = max((error - held) / free, _LEAST_FACTOR)
        return factor, (held + factor * free) / (held + free)

    def _conclude(self) -> None:
        assert self.best is not None
        best, rank = self.best, len(self.best.eigenvalues)
        if self.folds is not None:
            basis = "the kernel's basis" if not best.basis else f"bases[{best.basis - 1}]"
            among = f", {basis} and bin_size={best.bin_size}" if len(self.candidates) > 1 else ""
            self.status.notes.append(f"Cross-validation chose penalty={best.penalty:.4g}{among}. M has rank {rank}.")
        self.status.notes += self.findings
        with torch.no_grad(), in_eval_mode(self.field):
            for caution in cautions(self.field.kernel, self.sample, self.variance):
                self.status.notes.append(caution)
                warn(caution)
        if self.settled:
            return self.finish(True, "the estimate has a closed form")
        limit = f"max_iterations={self.settings.max_iterations}"
        return self.finish(
            False, f"filling gaps or finding the nuggets reached {limit}; raise that, or use fewer functions"
        )

    def result(self) -> tuple[RandomField, Any]:
        return self.field, self.best and dataclasses.replace(self.best, cross_validation=tuple(self.paths))

    def get_extra_state(self) -> dict[str, Any]:
        found = {"best": self.best and dict(vars(self.best)), "paths": [dict(vars(path)) for path in self.paths]}
        return {**super().get_extra_state(), **found, "findings": list(self.findings), "settled": self.settled}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.best, self.paths = state["best"] and Selection(**state["best"]), [Path(**path) for path in state["paths"]]
        self.findings, self.settled = list(state["findings"]), state["settled"]
        if self.best:  # The field loads after this, and must have the right shape.
            self.field.kernel.use_basis(self.bases[self.best.basis])


def cautions(kernel: BasisKernel, sample: SiteValues, variance: Tensor) -> Iterator[str]:
    """Yield what to warn of, given the fitted `kernel` and each output's `variance` `(p,)` about the mean."""
    if (ratio := (variance.max() / variance.min()).sqrt().item()) > _MOST_SCALE_RATIO:
        yield (
            f"The outputs' scales differ {ratio:.0f}-fold, but they share one penalty and one fine-scale variance, "
            "which drown the smaller. Divide each output by its standard deviation."
        )
    if any(_swamped(sample, output) for output in range(kernel.outputs)):
        yield (
            "A few sites have far more known noise than the rest. FixedRank weighs all sites alike, so those drown the "
            "estimate. Fit without them, or use Exact() or Vecchia()."
        )
    for output, seen in enumerate(sample.seen):
        if len(unseen := sample.x[~seen]):
            features = evaluate_basis(kernel.basis, unseen[:: len(unseen) // _PROBED_SITES + 1])
            there = (features @ kernel.root()[output :: kernel.outputs]).square().sum(1).mean()
            if there > _MOST_INFLATION * variance[output]:
                yield (
                    f"Output {output} is never seen in part of the region, and its basis functions extrapolate wildly "
                    "there. Do not predict it there, or use a Separable kernel with Exact() or Vecchia()."
                )


def _swamped(sample: SiteValues, output: int) -> bool:
    """Whether the average known noise is far above a typical site's, and above all that varies at a typical site."""
    if sample.extra is None:
        return False
    seen, level = sample.seen[output], sample.level[output]
    known, squares = level - sample.extra[output, seen], sample.values[output, seen].square().mean(1)
    return bool(level > 3 * known.median() and level > squares.median())
